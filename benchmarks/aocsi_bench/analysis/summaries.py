"""Means and ranks over seeds and scenarios, computed from a table with a row per run."""

import pandas as pd

from aocsi_bench.analysis.ranks import by_agent, mean_interval, standings
from aocsi_bench.analysis.stats import interval, iqm_interval
from aocsi_bench.store.episode_table import RUN, TITLED_MEASURES

MEASURES = [
    *["throughput", "score", "train_throughput", "train_score", "regret", "regret_vs_mgf"],
    *["fairness", "mean_age", "dropped", "slots_used", "seconds", "random", "best"],
    *["objective", "train_objective", "worst_throughput", *TITLED_MEASURES],
    *["adjusted", "train_adjusted"],
]
PER_SEED_COLUMNS = [*RUN, *MEASURES, "best_kind", "unranked"]
RANKED_ON = "adjusted"  # the measure that orders the agents of a scenario; more is better


def summarise(per_seed: pd.DataFrame) -> pd.DataFrame:
    """Return `Results.summary` of a per-seed table: means, intervals and ranks by scenario."""
    rows, ci = [], [f"{measure}_ci" for measure in MEASURES]
    for scenario, runs in per_seed.groupby("scenario", sort=False):
        reasons = unranked(runs)
        ranked = runs[~runs["agent"].isin(reasons)]
        places = standings(by_agent(ranked, RANKED_ON), mean_interval)
        for agent in [*places, *reasons]:
            agent_runs = runs[runs["agent"] == agent].sort_values("seed")
            means, widths = interval(agent_runs[MEASURES])
            standing = places.get(agent, (None, None, None))
            about = [scenario, agent, len(agent_runs), ceiling_kinds(agent_runs["best_kind"])]
            rows.append([*about, *means, *widths, *standing, reasons.get(agent, "")])
    names = ["scenario", "agent", "seeds", "best_kind", *MEASURES, *ci]
    table = pd.DataFrame(rows, columns=[*names, "rank", "lead", "lead_ci", "unranked"])
    return table.astype({"rank": "Int64", "lead": float, "lead_ci": float})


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
    for agent, standing in standings(scores, iqm_interval).items():
        (iqm, width), by_scenario = iqm_interval(scores[agent]), means[agent]
        rows.append(
            (
                agent,
                iqm,
                iqm - width,
                iqm + width,
                by_scenario.idxmin(),
                by_scenario.min(),
                *standing,
            )
        )
    names = ["agent", "iqm", "low", "high", "worst_scenario", "worst", "rank", "lead", "lead_ci"]
    return pd.DataFrame(rows, columns=names)


def ceiling_kinds(kinds: pd.Series) -> str:
    """Return the distinct types of ceiling in `kinds` as one text, such as "bound or pairs"."""
    return " or ".join(sorted({kind for both in set(kinds) for kind in both.split(" or ")}))
