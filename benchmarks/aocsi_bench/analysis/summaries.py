"""Means and ranks over seeds and scenarios, computed from a table with a row per run."""

import math

import pandas as pd

from aocsi_bench.analysis.ranks import TIE_MARGIN, Standing, by_agent, mean_interval, standings
from aocsi_bench.analysis.stats import interval, iqm_interval
from aocsi_bench.store.episode_table import RUN, TITLED_MEASURES

MEASURES = [
    *["throughput", "score", "train_throughput", "train_score", "regret", "regret_vs_mgf"],
    *["fairness", "mean_age", "dropped", "slots_used", "seconds", "random", "best"],
    *["objective", "train_objective", "worst_throughput", *TITLED_MEASURES],
    *["adjusted", "train_adjusted"],
    *["sampled", "other_adjusted", "other_score", "validation_slots"],
]
PER_SEED_COLUMNS = [*RUN, *MEASURES, "best_kind", "unranked"]
RANKED_ON = "adjusted"  # the measure that orders the agents of a scenario; more is better


def summarise(per_seed: pd.DataFrame) -> pd.DataFrame:
    """Return `Results.summary` of a per-seed table: means, intervals and ranks by scenario."""
    rows, ci = [], [f"{measure}_ci" for measure in MEASURES]
    for scenario, runs in per_seed.groupby("scenario", sort=False):
        reasons, elsewhere = unranked(runs), trained_elsewhere(runs)
        ranked = runs[~runs["agent"].isin(reasons)]
        places = standings(
            by_agent(ranked, RANKED_ON), mean_interval, TIE_MARGIN * score_unit(runs)
        )
        for agent in [*places, *reasons]:
            agent_runs = runs[runs["agent"] == agent].sort_values("seed")
            means, widths = interval(agent_runs[MEASURES])
            standing = places.get(agent, (None, None, None, True))
            about = [scenario, agent, len(agent_runs), ceiling_kinds(agent_runs["best_kind"])]
            rows.append(
                [*about, *means, *widths, *standing, reasons.get(agent, ""), agent in elsewhere]
            )
    names = ["scenario", "agent", "seeds", "best_kind", *MEASURES, *ci]
    table = pd.DataFrame(rows, columns=[*names, *Standing._fields, "unranked", "trained_elsewhere"])
    return table.astype({"rank": "Int64", "lead": float, "lead_ci": float})


def score_unit(runs: pd.DataFrame) -> float:
    """Return the objective that one unit of score stands for, in a scenario's `runs`.

    Without a ceiling, it is the best agent's gain over random.
    """
    room = (runs["best"] - runs["random"]).mean()
    gain = (runs[RANKED_ON] - runs["random"]).groupby(runs["agent"]).mean().max()
    return float(abs(gain) if pd.isna(room) else room if room > 0 else math.inf)


def trained_elsewhere(runs: pd.DataFrame) -> set[str]:
    """Return the agents that came already trained, and so had no budget to keep."""
    return set(runs["agent"][runs["slots_used"].isna() & (runs["unranked"] == "")])


def unranked(runs: pd.DataFrame) -> dict[str, str]:
    """Return the reason why each unranked agent has no rank, by name.

    One run with a reason, or with no value to rank on, is enough.
    """
    lacking = (runs["unranked"] == "") & runs[RANKED_ON].isna()
    reasons = runs["unranked"].mask(lacking, "it has no final score")
    flagged = runs.assign(unranked=reasons)[reasons != ""].sort_values(RUN)
    return flagged.groupby("agent")["unranked"].agg(lambda texts: max(texts, key=len)).to_dict()


def comparable(per_seed: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Return the runs of agents that are ranked everywhere and have `measure` wherever any has."""
    scored = per_seed.dropna(subset=measure)
    counts = scored.groupby("agent")["scenario"].transform("nunique")
    complete = scored[counts == scored["scenario"].nunique()]
    return complete[~complete["agent"].isin(unranked(per_seed))]


def across_scenarios(per_seed: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Return `Results.overall` of a per-seed table: interquartile means across scenarios."""
    runs, rows = comparable(per_seed, measure).sort_values(RUN), []
    scores, means = by_agent(runs, measure), runs.groupby(["agent", "scenario"])[measure].mean()
    margin, elsewhere = TIE_MARGIN if "score" in measure else math.inf, trained_elsewhere(per_seed)
    for agent, standing in standings(scores, iqm_interval, margin).items():
        iqm, width = iqm_interval(scores[agent])
        ends, worst = (iqm - width, iqm + width), (means[agent].idxmin(), means[agent].min())
        rows.append((agent, iqm, *ends, *worst, *standing, agent in elsewhere))
    names = ["agent", "iqm", "low", "high", "worst_scenario", "worst", *Standing._fields]
    return pd.DataFrame(rows, columns=[*names, "trained_elsewhere"])


def ceiling_kinds(kinds: pd.Series) -> str:
    """Return the distinct types of ceiling in `kinds` as one text, such as "bound or pairs"."""
    return " or ".join(sorted({kind for both in set(kinds) for kind in both.split(" or ")}))
