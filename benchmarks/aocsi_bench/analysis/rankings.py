"""The ranked tables that the terminal, the report and the leaderboard show."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from aocsi_bench.analysis.ranks import TIE_MARGIN
from aocsi_bench.analysis.stats import interval
from aocsi_bench.analysis.summaries import (
    RANKED_ON,
    across_scenarios,
    ceiling_kinds,
    comparable,
    score_unit,
    summarise,
    unranked,
)
from aocsi_bench.display.text_table import Table, digits_for, plus_minus
from aocsi_gym.extensions import MEASURES, extensions_of_task

LEGEND = (
    "Score 0 is random scheduling, and 1 is a ceiling that no scheduler beats on average. The "
    "learning score and the regrets cover training. The other results are the final policy's, on "
    "held-out episodes. ± is a 95% confidence interval over seeds. Agents share a rank if all "
    "their scores differ by less than 0.02, and not significantly."
)
SECTIONS = ("Known statistics", "Unknown statistics")

_LARGE_DIFFERENCE = 0.1  # of score: it gets a note even with too few seeds to be significant
_NOT_HELD_OUT = (
    "These results are not held out: training and evaluation replay the same rows, so a learner "
    "can memorise them. Fit the traces again to get separate rows for evaluation."
)
_NEW_USERS = (
    "Every episode has new users, and is scored against their own random value and ceiling. The "
    "ceiling assumes known statistics, so an agent that must learn them cannot reach it."
)
_CEILINGS = {
    "optimum": "the exact optimum",
    "pairs": "the pair bound",
    "bound": "the Lagrangian bound",
    "clairvoyant": "the clairvoyant top M",
}


def ranking_tables(
    per_seed: pd.DataFrame,
    scenarios: Mapping[str, Mapping[str, Any]],
    absent: Mapping[tuple[str, str], str],
    known_statistics: Collection[str] | None = None,
) -> list[Table]:
    """Return a table for each scenario that ranks its agents.

    Args:
        per_seed, scenarios, absent: The attributes of `Results` of these names.
        known_statistics: The agents to rank in a separate section. With None there are no sections.
    """
    summary, tables = rank_in_sections(summarise, per_seed, known_statistics), []
    for name, settings in scenarios.items():
        means, task = summary[summary["scenario"] == name], settings.get("task", "throughput")
        ranked, digits = (means.to_dict("records"), digits_for(means[RANKED_ON].abs().max()))
        columns = _columns(task, digits, means)
        if means["seconds"].isna().all():
            del columns["seconds"]
        for key in ("other_score", "validation_slots"):
            if not means[key].fillna(0).any():
                del columns[key]
        header = ["#", "agent", *(title for title, _, _ in columns.values())]
        rows = [
            [
                *rank_and_name(row),
                *(
                    plus_minus(row[key], row[f"{key}_ci"] if has_interval else math.nan, places)
                    for key, (_, places, has_interval) in columns.items()
                ),
            ]
            for row in ranked
        ]
        caption = "N={n_users}, M={budget}, {episodes} episodes of {horizon} slots".format(
            **settings
        )
        counts = " to ".join(map(str, sorted({means["seeds"].min(), means["seeds"].max()})))
        caption += f", {counts} seed{'s' * (counts != '1')}." if ranked else "."
        runs = per_seed[per_seed["scenario"] == name]
        caption += "".join(
            f" The objective is {extension.OBJECTIVE}." for extension in extensions_of_task(task)
        )
        caption += _reference_caption(runs, digits)
        notes = [f"{agent} {why}" for (scenario, agent), why in absent.items() if scenario == name]
        reasons = unranked(runs)
        notes += [f"{agent} is not ranked: {why}" for agent, why in reasons.items()]
        if not settings.get("held_out", "recording = '''" not in settings.get("definition", "")):
            notes.append(_NOT_HELD_OUT)
        notes += _new_users_notes(runs) if settings.get("redraws") else []
        notes += _budget_notes(runs, settings["episodes"] * settings["horizon"])
        notes += _sampling_notes(runs)
        table = Table(name, caption, [header, *rows], notes, sections=_headings(ranked))
        _explain_ranks(table, runs[~runs["agent"].isin(reasons)], ranked, header[2], digits)
        tables.append(table)
    return tables


def rank_in_sections(
    ranking: Callable[[pd.DataFrame], pd.DataFrame],
    per_seed: pd.DataFrame,
    known_statistics: Collection[str] | None,
) -> pd.DataFrame:
    """Apply `ranking` to the runs of `known_statistics` agents, and separately to the rest.

    The result's column `section` holds the heading from `SECTIONS`, or "" if there is no split.
    """
    if known_statistics is None or per_seed.empty:
        return ranking(per_seed).assign(section="")
    knows = per_seed["agent"].isin(known_statistics)
    parts = zip(SECTIONS, (per_seed[knows], per_seed[~knows]), strict=True)
    return pd.concat([ranking(part).assign(section=name) for name, part in parts if len(part)])


def _headings(rows: list[dict[str, Any]]) -> dict[int, str]:
    sections = [row["section"] for row in rows]
    return {sections.index(name) + 1: name for name in sections if name}


def _columns(task: str, digits: int, means: pd.DataFrame) -> dict[str, tuple[str, int, bool]]:
    """Return each column's title, decimals and whether it has an interval, by importance."""
    is_throughput, regret_digits = task == "throughput", max(0, digits - 4)
    rate_digits, worst_digits = map(digits_for, means[["throughput", "worst_throughput"]].max())
    measures = [each for each in MEASURES if each.title and means[each.column].count()]
    return {
        "adjusted": ("throughput" if is_throughput else "objective", digits, True),
        "score": ("score", 3, True),
        "train_score": ("learning score", 3, True),
        "regret_vs_mgf": ("regret vs mgf", regret_digits, True),
        "other_score": ("other way", 3, False),
        "seconds": ("seconds", 2, False),
        "regret": ("regret", regret_digits, True),
        **({} if is_throughput else {"throughput": ("throughput", max(0, rate_digits - 1), False)}),
        **{each.column: (each.title, each.decimals, False) for each in measures},
        "worst_throughput": ("worst user", max(0, worst_digits - 2), False),
        "fairness": ("fairness", 2, False),
        "mean_age": ("mean age", 2, False),
        "dropped": ("dropped", 2, False),
        "seeds": ("seeds", 0, False),
        "slots_used": ("slots used", 0, False),
        "validation_slots": ("validation slots", 0, False),
    }


def _new_users_notes(runs: pd.DataFrame) -> list[str]:
    """Return the note on new users, and one for each agent that lacks a regret against mgf."""
    lacking = runs["regret_vs_mgf"].isna()
    agents = [] if lacking.all() else runs.loc[lacking & runs["regret"].notna(), "agent"].unique()
    note = "{} has no regret against mgf, because some of its training episodes were cut short."
    return [_NEW_USERS, *map(note.format, agents)]


def _budget_notes(runs: pd.DataFrame, budget: int) -> list[str]:
    """Return a note for each agent that did not train for exactly `budget` slots."""
    notes = []
    for agent, used in runs.groupby("agent")["slots_used"]:
        prefix = f"{agent}'s learning score and regrets cover only"
        if 0 < used.min() < budget:
            notes.append(
                f"{prefix} the slots that it played, as few as {used.min():,.0f} of {budget:,}."
            )
        elif used.max() > budget:
            notes.append(f"{prefix} its first {budget:,} slots.")
    return notes


def _sampling_notes(runs: pd.DataFrame) -> list[str]:
    """Return a note on who samples, and one for each agent that clearly differs the other way."""
    notes, unit = [], score_unit(runs)
    for agent, both in runs.dropna(subset="other_adjusted").groupby("agent"):
        gain, width = map(float, interval((both["other_adjusted"] - both[RANKED_ON]) / unit))
        sampled = int(both["sampled"].sum())
        if 0 < sampled < len(both):
            notes.append(f"{agent} samples its actions on {sampled} of {len(both)} seeds.")
        elif abs(gain) > max(TIE_MARGIN, np.fmin(width, _LARGE_DIFFERENCE)):
            ways = ("samples", "Acting greedily") if sampled else ("acts greedily", "Sampling")
            advice = " To sample, use Policy(..., sample=True)." * (gain > 0 and not sampled)
            notes.append(
                f"{agent} {ways[0]}. {ways[1]} would change its score by {gain:+.2f}.{advice}"
            )
        elif sampled:
            notes.append(f"{agent} samples its actions.")
    return notes


def rank_and_name(row: Mapping[str, Any]) -> list[str]:
    """Return the first two cells of a row of `summary` or `overall`, with their marks."""
    rank = "-" if row.get("unranked") else f"{row['rank']}{'' if row['rank_is_clear'] else '?'}"
    return [rank, f"{row['agent']}{' †' if row['trained_elsewhere'] else ''}"]


def mark_notes(rows: list[dict[str, Any]]) -> list[str]:
    """Return the notes that explain the marks of `rank_and_name` in these rows."""
    notes = [
        f"† {row['agent']} was not trained here, so it had no slot limit and has no learning score."
        for row in rows
        if row["trained_elsewhere"]
    ]
    unclear = "A ? means that the gap to the rank above is not significant. Run more seeds."
    return notes + [unclear] * (not all(row["rank_is_clear"] for row in rows))


def _explain_ranks(
    table: Table, runs: pd.DataFrame, rows: list[dict[str, Any]], measure: str, digits: int
) -> None:
    """Add to `table` what explains the ranks where the means alone do not."""
    agents = runs["agent"].nunique()
    table.notes += mark_notes(rows)
    if (runs.groupby(["scenario", "seed"]).size() < agents).any():
        table.caption += (
            " Seeds differ between agents. Each mean uses all of an agent's seeds. The ranks, and "
            f"the lead in {measure} over the next row, use the seeds that two agents share, if any."
        )
        leads = [plus_minus(row["lead"], row["lead_ci"], digits) for row in rows]
        for cells, lead in zip(table.rows, ["lead", *leads], strict=True):
            cells.insert(3, lead)
    if agents > 1 and runs.groupby(["scenario", "agent"]).size().min() == 1:
        table.caption += " One seed gives no interval."


def _reference_caption(runs: pd.DataFrame, digits: int) -> str:
    runs = runs.dropna(subset="random").sort_values(["seed", "agent"]).drop_duplicates("seed")
    if runs.empty:
        return ""
    row = runs[["random", "best", "score"]].mean(skipna=False)
    subject = "Averaged over all seeds, random" if runs["random"].nunique() > 1 else "Random"
    text = f" {subject} earns {row['random']:,.{digits}f}"
    if math.isnan(row["best"]):
        unproven = "unproven" in set(runs["best_kind"])
        why = (
            "no ceiling is proven for it" if unproven else "the scenario is too large for a ceiling"
        )
        return f"{text}; {why}, so there is no score."
    kinds = ceiling_kinds(runs["best_kind"]).split(" or ")
    description = " or else ".join(words for kind, words in _CEILINGS.items() if kind in kinds)
    text += f", and the ceiling is {row['best']:,.{digits}f} ({description})."
    return text + " They coincide, so there is no score." * math.isnan(row["score"])


def across_table(
    per_seed: pd.DataFrame, known_statistics: Collection[str] | None = None
) -> Table | None:
    """Return the table that ranks agents by their interquartile mean score across scenarios.

    It is None unless several scenarios have scores, and some agent has a score on all of them.
    """
    scored = comparable(per_seed, "score")
    final = rank_in_sections(lambda part: across_scenarios(part, "score"), scored, known_statistics)
    learning = across_scenarios(per_seed, "train_score").set_index("agent")
    if final.empty or scored["scenario"].nunique() < 2:
        return None

    def cell(row: pd.Series) -> str:
        ends = "" if pd.isna(row["low"]) else f" ({row['low']:z.3f} to {row['high']:z.3f})"
        return plus_minus(row["iqm"]) + ends

    learning = learning.reindex(final["agent"])
    rows = [
        [
            *rank_and_name(row),
            cell(row),
            f"{plus_minus(row['worst'])} on {row['worst_scenario']}",
            cell(learning.loc[row["agent"]]),
        ]
        for _, row in final.iterrows()
    ]
    reasons = unranked(per_seed)
    lacking = sorted(set(per_seed["agent"]) - {*final["agent"], *reasons})
    left_out = {"have no score": lacking, "are not ranked": list(reasons)}
    table = Table(
        "Across scenarios",
        f"Interquartile mean of scores on {', '.join(scored['scenario'].unique())}, with a 95% "
        "interval over seeds. This mean can hide one bad scenario, so the worst is shown too.",
        [["#", "agent", "score", "worst scenario", "learning score"], *rows],
        [
            f"Left out, because they {why} on some scenarios: {', '.join(agents)}."
            for why, agents in left_out.items()
            if agents
        ],
    )
    ranked = final.to_dict("records")
    table.sections = _headings(ranked)
    _explain_ranks(table, scored, ranked, "score", 3)
    return table
