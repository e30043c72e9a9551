"""Results, and the statistics that tables and reports show."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from aocsi_bench.analysis.notices import run_notices
from aocsi_bench.analysis.rankings import LEGEND, ranking_tables
from aocsi_bench.analysis.scales import on_one_scale
from aocsi_bench.analysis.stats import interval
from aocsi_bench.analysis.summaries import (
    PER_SEED_COLUMNS,
    RANKED_ON,
    across_scenarios,
    ceiling_kinds,
    summarise,
)
from aocsi_bench.display.text_table import Table, as_html, as_text
from aocsi_bench.store.episode_table import (
    RUN,
    TITLED_MEASURES,
    concat_runs,
    pooled_measures,
    score_of,
    throughput_of,
)
from aocsi_bench.store.folder import Key, RunFolder

_OF_SOME_RUNS = ["sampled", "other_adjusted", "validation_slots"]


@dataclass(repr=False, eq=False)
class Results:
    """The runs that `evaluate` returns and `load_results` reads. It prints as ranked tables.

    Attributes:
        episodes: A row per scenario, agent, seed, phase and episode, as in `episodes.csv`.
        runs: For each finished run, its `seconds`, `slots_used` and `hyperparameters`, and
            under `unranked` any reason why it must not be ranked.
        scenarios: Each scenario's settings, by name.
        skipped: The reason, by (scenario, agent), where an agent does not apply.
        failed: The error, by (scenario, agent), where an agent raised.
        notices: What else a reader of the tables must know, such as how combined folders differ.
    """

    episodes: pd.DataFrame
    runs: list[dict[str, Any]]
    scenarios: dict[str, dict[str, Any]]
    skipped: dict[tuple[str, str], str] = field(default_factory=dict)
    failed: dict[tuple[str, str], str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    @cached_property
    def per_seed(self) -> pd.DataFrame:
        """A DataFrame with a row per run, that is, per scenario, agent and seed.

        The `train_*` columns and the regrets cover the training budget, or as much of it as was
        played. The other measures are of the held-out evaluation episodes. `unranked` is empty, or
        says why the agent gets no rank on that scenario.
        """
        if self.episodes.empty:
            return pd.DataFrame(columns=PER_SEED_COLUMNS)
        frame = self.episodes.assign(throughput=throughput_of(self.episodes)).sort_values("episode")
        means = ["throughput", "random", "best", "fairness", "mean_age", "dropped"]
        means += ["objective", "adjusted", "worst_throughput", *TITLED_MEASURES]
        budgets = frame["scenario"].map(
            {name: settings["episodes"] for name, settings in self.scenarios.items()}
        )
        in_budget = frame[(frame["phase"] == "train") & (frame["episode"] <= budgets)]
        train, held_out = in_budget.groupby(RUN), frame[frame["phase"] == "eval"].groupby(RUN)
        lengths = train["slots"].diff().fillna(in_budget["slots"])  # a run's last row may be short
        learning = (
            in_budget[means].mul(lengths, axis=0).join(in_budget[RUN]).groupby(RUN).sum(min_count=1)
        )
        learning = learning.div(train["slots"].last(), axis=0)
        reasons = [self._unranked_reason(run) for run in self.runs]
        table = pd.DataFrame(self.runs).set_index(RUN)
        table = table.reindex(columns=["seconds", "slots_used", *_OF_SOME_RUNS])
        table["sampled"] = (
            table["sampled"].eq(True).astype(float).where(table["other_adjusted"].notna())
        )
        table = table.join(held_out[means].mean())
        extended = self.episodes.query("phase == 'eval'").dropna(subset=TITLED_MEASURES, how="all")
        if len(extended):
            table.update(extended.groupby(RUN)[list(extended)].apply(pooled_measures))
        table["slots_used"] = pd.to_numeric(table["slots_used"])
        table = table.assign(
            score=score_of(table["adjusted"], table["random"], table["best"]),
            other_score=score_of(table["other_adjusted"], table["random"], table["best"]),
            validation_slots=table["validation_slots"].fillna(0),
            train_throughput=learning["throughput"],
            train_objective=learning["objective"],
            train_adjusted=learning["adjusted"],
            train_score=score_of(learning["adjusted"], learning["random"], learning["best"]),
            regret=train["regret"].last(),
            regret_vs_mgf=train["regret_vs_mgf"].last(),
            best_kind=frame.groupby(RUN, sort=False)["best_kind"].agg(ceiling_kinds),
            unranked=reasons,
        )
        return table.dropna(subset="best_kind").reset_index()[PER_SEED_COLUMNS]

    def _unranked_reason(self, run: dict[str, Any]) -> str:
        key = run["scenario"], run["agent"]
        if key in self.failed:
            return "it failed on some seeds"
        return run.get("unranked") or "it was skipped on some seeds" * (key in self.skipped)

    def summary(self) -> pd.DataFrame:
        """Return the means over seeds, with a row per scenario and agent, best first.

        Returns:
            The measures of `per_seed`, each averaged over all of the agent's seeds. Each `x_ci` is
                the half-width of the 95% interval of `x`. `rank`, and `lead` over the next row,
                compare agents on the seeds they share. An agent with a reason under `unranked` has
                neither. `rank_is_clear` is False where the lead of the rank above is large but
                within its interval. `trained_elsewhere` marks a policy that came already trained.
        """
        return summarise(self.per_seed)

    def paired(self) -> pd.DataFrame:
        """Return the difference between each two agents on a scenario, paired by seed.

        Returns:
            A row per `scenario`, `agent` and `other` agent. `difference` is how far `agent` is
                ahead in `adjusted` (the held-out objective per slot), over the number of `seeds`
                that they share. `difference_ci` is the half-width of its 95% interval.
                `unranked` and `trained_elsewhere` are as in `summary`, and the same with `other_`.
        """
        columns = self.per_seed[[*RUN, RANKED_ON]].dropna().rename(columns={RANKED_ON: "value"})
        pairs = columns.merge(columns.rename(columns={"agent": "other"}), on=["scenario", "seed"])
        rows = [
            (*key, len(shared), *map(float, interval(shared["value_x"] - shared["value_y"])))
            for key, shared in pairs.groupby(["scenario", "agent", "other"], sort=False)
            if key[1] != key[2]
        ]
        names = ["scenario", "agent", "other", "seeds", "difference", "difference_ci"]
        table = pd.DataFrame(rows, columns=names)
        marks = self.summary()[["scenario", "agent", "unranked", "trained_elsewhere"]]
        of_other = marks.set_axis(
            ["scenario", "other", "other_unranked", "other_trained_elsewhere"], axis=1
        )
        return table.merge(marks, on=["scenario", "agent"]).merge(
            of_other, on=["scenario", "other"]
        )

    def overall(self, measure: str = "score") -> pd.DataFrame:
        """Return each agent's interquartile mean across scenarios, best first.

        Args:
            measure: The column of `per_seed` to average, such as `"score"` or `"train_score"`.
                Higher counts as better.

        Returns:
            A row for each agent that is ranked and scored on all scenarios. `iqm` is the
                interquartile mean, and `low` and `high` are the ends of its 95% interval. `worst`
                is the agent's lowest mean, which is on `worst_scenario`. `rank` and `lead` are as
                in `summary`.
        """
        return across_scenarios(self.per_seed, measure)

    def __str__(self) -> str:
        return as_text(self._tables(), self.notices, LEGEND, "the report and in `summary()`")

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return as_html(self._tables(), self.notices, LEGEND)

    def _tables(self) -> list[Table]:
        return ranking_tables(self.per_seed, self.scenarios, self.absent)

    @property
    def absent(self) -> dict[tuple[str, str], str]:
        """The message for each (scenario, agent) that was skipped or failed."""
        skipped = {key: f"skipped: {reason}" for key, reason in self.skipped.items()}
        return skipped | {key: f"failed: {error}" for key, error in self.failed.items()}


def results_of(folder: RunFolder, only: set[Key] | None = None) -> Results:
    """Return the results of all of a folder's runs, or of those whose keys are in `only`."""
    # A stored run that could not be played again stays in the folder, but is not this result.
    keys = folder.keys_in_order(only and only.difference(*folder.absent.values()))
    skipped: dict[tuple[str, str], str] = {}
    failed: dict[tuple[str, str], str] = {}
    for first_reasons, reasons in zip((skipped, failed), folder.absent.values(), strict=True):
        for key in sorted(reasons if only is None else reasons.keys() & only):
            first_reasons.setdefault(key[:2], reasons[key])
    shown = {key[0] for key in [*keys, *skipped, *failed]}
    frames, notices = on_one_scale(folder, keys)
    runs = [folder.runs[key] for key in keys]
    return Results(
        concat_runs(frames),
        runs,
        {
            name: settings
            for name, settings in folder.settings["scenarios"].items()
            if name in shown
        },
        skipped,
        failed,
        notices + run_notices(runs),
    )
