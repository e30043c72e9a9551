"""Results, and the statistics that tables and reports show."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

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
from aocsi_bench.analysis.text_table import Table, as_html, as_text
from aocsi_bench.ceilings.yardsticks import is_unbounded
from aocsi_bench.store.episode_table import RUN, joined, packet_ratios, score_of, throughput_of
from aocsi_bench.store.folder import Key, RunFolder


@dataclass(repr=False, eq=False)
class Results:
    """What `evaluate` returns and `load_results` reads. It displays as the ranked tables.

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
        """A row per run. `train_*` and the regrets are of phase train, the rest of phase eval.

        They cover the training budget, or as much of it as was played.
        `unranked` is empty, or says why the agent gets no rank on that scenario.
        """
        if self.episodes.empty:
            return pd.DataFrame(columns=PER_SEED_COLUMNS)
        frame = self.episodes.assign(throughput=throughput_of(self.episodes)).sort_values("episode")
        means = ["throughput", "random", "best", "fairness", "mean_age", "dropped"]
        means += ["objective", "adjusted", "worst_throughput", "mean_delay", "lost"]
        budgets = frame["scenario"].map({n: own["episodes"] for n, own in self.scenarios.items()})
        within = frame[(frame["phase"] == "train") & (frame["episode"] <= budgets)]
        train, held_out = within.groupby(RUN), frame[frame["phase"] == "eval"].groupby(RUN)
        lengths = train["slots"].diff().fillna(within["slots"])  # a run's last row may be short
        learning = (
            within[means].mul(lengths, axis=0).join(within[RUN]).groupby(RUN).sum(min_count=1)
        )
        learning = learning.div(train["slots"].last(), axis=0)
        reasons = [self._unranked(run) for run in self.runs]
        table = pd.DataFrame(self.runs).set_index(RUN)[["seconds", "slots_used"]]
        table = table.join(held_out[means].mean())
        queued = self.episodes.query("phase == 'eval'").dropna(subset="arrived")
        if len(queued):
            table.update(queued.groupby(RUN)[list(queued)].apply(packet_ratios))
        table["slots_used"] = pd.to_numeric(table["slots_used"])
        table = table.assign(
            score=score_of(table["adjusted"], table["random"], table["best"]),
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

    def _unranked(self, run: dict[str, Any]) -> str:
        who = run["scenario"], run["agent"]
        if who in self.failed:
            return "it failed on some seeds"
        return run.get("unranked") or "it was skipped on some seeds" * (who in self.skipped)

    def summary(self) -> pd.DataFrame:
        """A row per scenario and agent, best first. Each `x_ci` is the 95% half-width of `x`.

        Means are over the agent's own seeds. `rank`, and `lead` over the next row, compare agents
        on the seeds they share. An agent with a reason under `unranked` has neither.
        """
        return summarise(self.per_seed)

    def paired(self) -> pd.DataFrame:
        """How far each `agent` is ahead of each `other` in `adjusted`, on the seeds they share."""
        columns = self.per_seed[[*RUN, RANKED_ON]].dropna().rename(columns={RANKED_ON: "value"})
        pairs = columns.merge(columns.rename(columns={"agent": "other"}), on=["scenario", "seed"])
        rows = [
            (*key, len(own), *map(float, interval(own["value_x"] - own["value_y"])))
            for key, own in pairs.groupby(["scenario", "agent", "other"], sort=False)
            if key[1] != key[2]
        ]
        names = ["scenario", "agent", "other", "seeds", "difference", "difference_ci"]
        return pd.DataFrame(rows, columns=names)

    def overall(self, measure: str = "score") -> pd.DataFrame:
        """Interquartile means across scenarios, for agents ranked and scored on all of them.

        `low` and `high` end the 95% interval, and `worst` is the mean on `worst_scenario`, the
        lowest. `rank` and `lead` are as in `summary`.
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
        """A line for each agent that is skipped or failed."""
        skipped = {key: f"skipped: {reason}" for key, reason in self.skipped.items()}
        return skipped | {key: f"failed: {error}" for key, error in self.failed.items()}


def results_of(folder: RunFolder, only: set[Key] | None = None) -> Results:
    """The results of all of a folder's runs, or of `only` some."""
    # A stored run that could not be played again stays in the folder, but is not this result.
    keys = folder.keys_in_order(only and only.difference(*folder.absent.values()))
    skipped: dict[tuple[str, str], str] = {}
    failed: dict[tuple[str, str], str] = {}
    for firsts, reasons in zip((skipped, failed), folder.absent.values(), strict=True):
        for key in sorted(reasons if only is None else reasons.keys() & only):
            firsts.setdefault(key[:2], reasons[key])
    shown = {key[0] for key in [*keys, *skipped, *failed]}
    frames, notices = on_one_scale(folder, keys)
    runs = [folder.runs[key] for key in keys]
    return Results(
        joined(frames),
        runs,
        {name: own for name, own in folder.settings["scenarios"].items() if name in shown},
        skipped,
        failed,
        notices + _irregular(runs),
    )


def _irregular(runs: list[dict[str, Any]]) -> list[str]:
    """A notice for each agent that may have chosen when to reset."""
    notices = {}
    for run in sorted(runs, key=lambda run: is_unbounded(run.get("irregular", []))):
        if counts := run.get("irregular"):
            said = f"{run['agent']} reset at irregular lengths ({counts[0]} shorter than the last)"
            notices[run["scenario"], run["agent"]] = f"On {run['scenario']}, {said}. " + (
                "No ceiling holds for that, so it has no learning score or regret."
                if is_unbounded(counts)
                else "Its learning score and regrets are too good if it did so after bad luck."
            )
    return list(notices.values())
