"""Tables of text cells, and their plain, Markdown and LaTeX forms."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from aocsi_bench.results import across_scenarios, summarise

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
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "±": r"$\pm$",
}


@dataclass
class Table:
    """A title, a caption, rows of which the first is the header, and notes below."""

    title: str
    caption: str
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)
    left: int = 2  # columns that hold text, and so align left


def plus_minus(mean: float, width: float = math.nan, digits: int = 3) -> str:
    """`mean ± width`; the mean alone without an interval, and a dash without a mean."""
    if math.isnan(mean):
        return "-"
    text = f"{round(mean, digits) + 0.0:,.{digits}f}"
    return text if math.isnan(width) else f"{text} ± {width:,.{digits}f}"


def digits_for(scale: float) -> int:
    """Decimals that show about five digits of a throughput of this size."""
    return max(0, 4 - max(-8, math.floor(math.log10(scale)))) if scale > 0 else 4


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


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Indented plain text; the first `left` columns align left."""
    rows = [[_one_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  "
        + "  ".join(
            cell.ljust(width) if column < left else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def as_text(tables: Sequence[Table], notices: Sequence[str] = (), legend: str = LEGEND) -> str:
    """For a terminal."""
    parts = [
        "\n".join(
            [
                f"{_one_line(table.title)}: {table.caption}",
                *[aligned(table.rows, table.left)] * (len(table.rows) > 1),
                *(f"  {_one_line(note)}" for note in table.notes),
            ]
        )
        for table in tables
    ]
    return "\n\n".join(filter(None, [*parts, legend, *map(_one_line, notices)]))


def markdown_rows(table: Table) -> str:
    """The cells alone, as a GitHub table."""
    header, *rows = ([_markdown(cell) for cell in row] for row in table.rows)
    rule = ["---" if column < table.left else "---:" for column in range(len(header))]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])


def as_markdown(tables: Sequence[Table], notices: Sequence[str] = (), legend: str = LEGEND) -> str:
    """A section for each table."""
    parts = [legend, *map(_markdown, notices)]
    for table in tables:
        parts += [f"## {_markdown(table.title)}", _markdown(table.caption), markdown_rows(table)]
        parts.append("\n".join(f"- {_markdown(note)}" for note in table.notes))
    return "\n\n".join(filter(None, parts)) + "\n"


def as_latex(tables: Sequence[Table], notices: Sequence[str] = ()) -> str:
    """A `table*` for each; they need the booktabs and graphicx packages."""
    parts = [r"% Needs \usepackage{booktabs,graphicx}."]
    for table in tables:
        header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in table.rows)
        columns = "l" * table.left + "r" * (len(table.rows[0]) - table.left)
        caption = " ".join([f"{table.title}: {table.caption}", *table.notes, *notices])
        parts += [r"\begin{table*}", rf"\caption{{{_latex(caption)}}}"]
        parts += [rf"\resizebox{{\textwidth}}{{!}}{{\begin{{tabular}}{{{columns}}}", r"\toprule"]
        parts += [header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}}", "\\end{table*}\n"]
    return "\n".join(parts)


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def _markdown(text: str) -> str:
    text = _one_line(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", text)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in _one_line(text))
