"""Results, and the statistics that tables and reports show."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from aocsi_bench.records import RUN, score_of, value_of
from aocsi_bench.stats import interval, stratified_iqm

MEASURES = [
    *["throughput", "score", "train_throughput", "train_score", "regret", "regret_vs_mgf"],
    *["fairness", "mean_age", "dropped", "slots_used", "seconds", "random", "best"],
]
PER_SEED_COLUMNS = [*RUN, *MEASURES, "best_kind"]


@dataclass(repr=False, eq=False)
class Results:
    """What `evaluate` returns and `load_results` reads. Printing it gives the ranked tables.

    Attributes:
        episodes: A row per scenario, agent, seed, phase and episode, as in `episodes.csv`.
        runs: For each finished run, its `seconds`, `slots_used` and `hyperparameters`.
        scenarios: Each scenario's settings, by name.
        skipped: The reason, by (scenario, agent), where an agent does not apply.
        failed: The error, by (scenario, agent), where an agent raised.
        notices: Differences between combined folders.
    """

    episodes: pd.DataFrame
    runs: list[dict[str, Any]]
    scenarios: dict[str, dict[str, Any]]
    skipped: dict[tuple[str, str], str] = field(default_factory=dict)
    failed: dict[tuple[str, str], str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    @cached_property
    def per_seed(self) -> pd.DataFrame:
        """A row per run. `train_*` and the regrets are of phase train, the rest of phase eval."""
        if self.episodes.empty:
            return pd.DataFrame(columns=PER_SEED_COLUMNS)
        frame = self.episodes.assign(throughput=value_of(self.episodes))
        means = ["throughput", "random", "best", "fairness", "mean_age", "dropped"]
        train, held_out = (
            frame[frame["phase"] == phase].groupby(RUN, sort=False) for phase in ("train", "eval")
        )
        table, learning = held_out[means].mean(), train[means].mean()
        table = table.assign(
            score=score_of(table["throughput"], table["random"], table["best"]),
            train_throughput=learning["throughput"],
            train_score=score_of(learning["throughput"], learning["random"], learning["best"]),
            regret=train["regret"].last(),
            regret_vs_mgf=train["regret_vs_mgf"].last(),
            best_kind=frame.groupby(RUN, sort=False)["best_kind"].agg(_kinds),
        )
        costs = pd.DataFrame(self.runs)[[*RUN, "seconds", "slots_used"]]
        return table.reset_index().merge(costs, on=RUN)[PER_SEED_COLUMNS]

    def summary(self) -> pd.DataFrame:
        """A row per scenario and agent, best first. Each `x_ci` is the 95% half-width of `x`."""
        return summarise(self.per_seed)

    def paired(self) -> pd.DataFrame:
        """Held-out throughput of each `agent` less each `other`, on the seeds they share."""
        columns = self.per_seed[[*RUN, "throughput"]]
        pairs = columns.merge(columns.rename(columns={"agent": "other"}), on=["scenario", "seed"])
        rows = [
            (*key, len(own), *map(float, interval(own["throughput_x"] - own["throughput_y"])))
            for key, own in pairs.groupby(["scenario", "agent", "other"], sort=False)
            if key[1] != key[2]
        ]
        names = ["scenario", "agent", "other", "seeds", "difference", "difference_ci"]
        return pd.DataFrame(rows, columns=names)

    def overall(self, measure: str = "score") -> pd.DataFrame:
        """Interquartile means across scenarios, for agents that have a score on all of them."""
        return across_scenarios(self.per_seed, measure)

    def __str__(self) -> str:
        from aocsi_bench.report.tables import as_text, ranking_tables

        return as_text(ranking_tables(self.per_seed, self.scenarios, self.absent), self.notices)

    __repr__ = __str__

    @property
    def absent(self) -> dict[tuple[str, str], str]:
        """A line for each agent that is skipped or failed."""
        skipped = {key: f"skipped: {reason}" for key, reason in self.skipped.items()}
        return skipped | {key: f"failed: {error}" for key, error in self.failed.items()}


def summarise(per_seed: pd.DataFrame) -> pd.DataFrame:
    """Means and intervals over seeds, ranked within each scenario by held-out throughput."""
    rows = []
    for scenario, runs in per_seed.groupby("scenario", sort=False):
        ranking: list[list[Any]] = []
        for agent, own in runs.groupby("agent", sort=False):
            means, widths = interval(own[MEASURES])
            ranking.append([scenario, agent, len(own), _kinds(own["best_kind"]), *means, *widths])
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


def _kinds(kinds: pd.Series) -> str:
    return " or ".join(sorted({kind for both in set(kinds) for kind in both.split(" or ")}))
