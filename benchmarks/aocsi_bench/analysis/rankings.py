"""The ranked tables that the terminal, the report and the leaderboard show."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from aocsi_bench.analysis.summaries import across_scenarios, summarise
from aocsi_bench.analysis.text_table import Table, digits_for, plus_minus

LEGEND = (
    "± is a 95% interval over seeds. Throughput (per slot), score, fairness, age and dropped are "
    "of the frozen policy on held-out fading; learning score and the cumulative regrets are of "
    "the training episodes. Score 0 is random and 1 is the best possible."
)


_CEILINGS = {
    "optimum": "the exact optimum",
    "bound": "the upper bound",
    "bound or optimum": "the exact optimum where it can be computed, else the upper bound",
    "clairvoyant": "the clairvoyant top M",
}


def ranking_tables(
    per_seed: pd.DataFrame,
    scenarios: Mapping[str, Mapping[str, Any]],
    absent: Mapping[tuple[str, str], str],
) -> list[Table]:
    """A ranked table for each scenario."""
    summary, tables = summarise(per_seed), []
    header = ["#", "agent", "throughput", "score", "learning score", "regret", "regret vs mgf"]
    header += ["fairness", "age", "dropped", "seeds", "slots used", "seconds"]
    for name, settings in scenarios.items():
        ranked = summary[summary["scenario"] == name].to_dict("records")
        digits = digits_for(max((row["throughput"] for row in ranked), default=1))
        regret_digits = max(0, digits - 4)
        shown = {"throughput": digits, "score": 3, "train_score": 3}
        shown |= {"regret": regret_digits, "regret_vs_mgf": regret_digits}
        rows = [
            [
                str(rank),
                row["agent"],
                *(plus_minus(row[key], row[f"{key}_ci"], places) for key, places in shown.items()),
                *(plus_minus(row[key], digits=2) for key in ("fairness", "mean_age", "dropped")),
                str(row["seeds"]),
                plus_minus(row["slots_used"], digits=0),
                plus_minus(row["seconds"], digits=2),
            ]
            for rank, row in enumerate(ranked, 1)
        ]
        caption = "N={n_users}, M={budget}, {episodes} episodes of {horizon} slots.".format(
            **settings
        )
        if ranked:
            caption += _yardsticks(max(ranked, key=lambda row: row["seeds"]), digits)
        notes = [f"{agent} {why}" for (scenario, agent), why in absent.items() if scenario == name]
        tables.append(Table(name, caption, [header, *rows], notes))
    return tables


def _yardsticks(row: dict[str, Any], digits: int) -> str:
    text = f" Random earns {row['random']:,.{digits}f}"
    if math.isnan(row["best"]):
        return f"{text}; the scenario is too large for a ceiling, so there is no score."
    kind = _CEILINGS.get(row["best_kind"], row["best_kind"])
    text += f" and the best possible, {kind}, is {row['best']:,.{digits}f}."
    return text + " They coincide, so there is no score." * math.isnan(row["score"])


def across_table(per_seed: pd.DataFrame) -> Table | None:
    """The ranking by interquartile mean score; None if no agent has a score everywhere."""
    final = across_scenarios(per_seed, "score")
    learning = across_scenarios(per_seed, "train_score").set_index("agent")
    scored = per_seed.dropna(subset="score")
    if final.empty:
        return None

    def cell(row: pd.Series) -> str:
        ends = "" if pd.isna(row["low"]) else f" ({row['low']:z.3f} to {row['high']:z.3f})"
        return plus_minus(row["iqm"]) + ends

    learning = learning.reindex(final["agent"])
    rows = [
        [str(rank), row["agent"], cell(row), cell(learning.loc[row["agent"]])]
        for rank, (_, row) in enumerate(final.iterrows(), 1)
    ]
    left_out = [agent for agent in scored["agent"].unique() if agent not in learning.index]
    return Table(
        "Across scenarios",
        f"Interquartile mean of scores on {', '.join(scored['scenario'].unique())}, with a 95% "
        "bootstrap interval that resamples seeds within each scenario.",
        [["#", "agent", "final score", "score while learning"], *rows],
        [f"Left out, for lack of a score on each: {', '.join(left_out)}."] * bool(left_out),
    )
