"""From episodes to a row per run, and from those to means over seeds and scenarios."""

from typing import Any

import pandas as pd

from aocsi_bench.analysis.stats import interval, stratified_iqm
from aocsi_bench.store.episode_table import RUN

MEASURES = [
    *["throughput", "score", "train_throughput", "train_score", "regret", "regret_vs_mgf"],
    *["fairness", "mean_age", "dropped", "slots_used", "seconds", "random", "best"],
]


PER_SEED_COLUMNS = [*RUN, *MEASURES, "best_kind"]


def summarise(per_seed: pd.DataFrame) -> pd.DataFrame:
    """Means and intervals over seeds, ranked within each scenario by held-out throughput."""
    rows = []
    for scenario, runs in per_seed.groupby("scenario", sort=False):
        ranking: list[list[Any]] = []
        for agent, own in runs.groupby("agent", sort=False):
            means, widths = interval(own[MEASURES])
            ranking.append(
                [scenario, agent, len(own), ceiling_kinds(own["best_kind"]), *means, *widths]
            )
        rows += sorted(ranking, key=lambda row: -row[4])
    ci = [f"{measure}_ci" for measure in MEASURES]
    return pd.DataFrame(rows, columns=["scenario", "agent", "seeds", "best_kind", *MEASURES, *ci])


def across_scenarios(per_seed: pd.DataFrame, measure: str) -> pd.DataFrame:
    """`Results.overall`, from a per-seed table."""
    scored = per_seed.dropna(subset=measure)
    rows = [
        (agent, *stratified_iqm([part.to_numpy() for _, part in own.groupby("scenario")[measure]]))
        for agent, own in scored.groupby("agent", sort=False)
        if own["scenario"].nunique() == scored["scenario"].nunique()
    ]
    rows.sort(key=lambda row: -row[1])
    return pd.DataFrame(rows, columns=["agent", "iqm", "low", "high"])


def ceiling_kinds(kinds: pd.Series) -> str:
    return " or ".join(sorted({kind for both in set(kinds) for kind in both.split(" or ")}))
