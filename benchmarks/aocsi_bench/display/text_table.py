"""Tables of text cells, and their plain, Markdown, HTML and LaTeX forms."""

import math
import re
import shutil
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

_WIDTH = 100  # where there is no terminal
_MIN_NUMBER_COLUMNS = 2  # never left out, however narrow the terminal
_CUT = "Columns that do not fit the terminal are in {}."
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "†": r"\dag{}",
    "[": "{[}",
    "]": "{]}",
    "±": r"$\pm$",
}


@dataclass
class Table:
    """A table of text cells, with a title, a caption and notes. Its first row is the header."""

    title: str
    caption: str
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)
    left: int = 2  # columns that hold text, and so align left
    sections: dict[int, str] = field(default_factory=dict)  # headings, by the row that they precede


def plus_minus(mean: float, width: float = math.nan, digits: int = 3) -> str:
    """Return "mean ± width", the mean alone if `width` is NaN, or a dash if `mean` is NaN."""
    if math.isnan(mean):
        return "-"
    text = f"{round(mean, digits) + 0.0:,.{digits}f}"
    return text if math.isnan(width) else f"{text} ± {width:,.{digits}f}"


def digits_for(scale: float) -> int:
    """Return how many decimals show about five digits of a number as large as `scale`."""
    return max(0, 4 - max(-8, math.floor(math.log10(scale)))) if scale > 0 else 4


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Return `rows` as indented plain text, in which the first `left` columns align left."""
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


def as_text(
    tables: Sequence[Table],
    notices: Sequence[str] = (),
    legend: str = "",
    see_also: str = "the report",
) -> str:
    """Return the tables as plain text that fits the terminal.

    If the last columns must be left out, a line says that they are in `see_also`.
    """
    width, parts, cut = shutil.get_terminal_size((_WIDTH, 0)).columns, [], False

    def filled(text: str, indent: str = "") -> str:
        keep_words: Any = {"break_long_words": False, "break_on_hyphens": False}
        return textwrap.indent(
            textwrap.fill(_one_line(text), width - len(indent), **keep_words), indent
        )

    for table in tables:
        lines = [filled(f"{table.title}: {table.caption}")]
        if len(table.rows) > 1:
            rows = _fitted(table, width)
            cut |= len(rows[0]) < len(table.rows[0])
            for number, line in enumerate(aligned(rows, table.left).split("\n")):
                lines += [f"  {table.sections[number]}:"] if number in table.sections else []
                lines.append(line)
        parts.append("\n".join([*lines, *(filled(note, "  ") for note in table.notes)]))
    below = [f"{legend} {_CUT.format(see_also) * cut}".strip(), *notices]
    return "\n\n".join(filter(None, [*parts, *map(filled, below)]))


def _fitted(table: Table, width: int) -> list[tuple[str, ...]]:
    """Return the table's rows, dropping empty columns and then the last ones until they fit."""
    columns, min_columns = list(zip(*table.rows, strict=True)), table.left + _MIN_NUMBER_COLUMNS
    while (
        len(columns) > min_columns and sum(2 + max(map(len, column)) for column in columns) > width
    ):
        empty = [column for column in columns[table.left :] if set(column[1:]) == {"-"}]
        columns.remove((empty or columns)[-1])
    return list(zip(*columns, strict=True))


def markdown_rows(table: Table) -> str:
    """Return the table's cells as a GitHub Markdown table, without title, caption or notes."""
    rule, lines = (
        ["---" if column < table.left else "---:" for column in range(len(table.rows[0]))],
        [],
    )
    for number, row in enumerate(table.rows):
        if number in table.sections:
            lines.append(["", f"**{table.sections[number]}**", *[""] * (len(row) - 2)])
        lines.append(list(map(_markdown, row)))
    return "\n".join(f"| {' | '.join(row)} |" for row in [lines[0], rule, *lines[1:]])


def as_html(tables: Sequence[Table], notices: Sequence[str] = (), legend: str = "") -> str:
    """Return the tables as unstyled HTML, for a notebook."""

    def line(tag: str, row: list[str], left: int) -> str:
        sides = ["left"] * left + ["right"] * len(row)
        cells = (
            f'<{tag} style="text-align: {side}; white-space: nowrap">{escape(cell)}</{tag}>'
            for cell, side in zip(row, sides, strict=False)
        )
        return f"<tr>{''.join(cells)}</tr>"

    parts = []
    for table in tables:
        header, *rows = table.rows
        parts.append(f"<p><b>{escape(table.title)}</b>: {escape(table.caption)}</p>")
        if rows:
            parts += [f"<table><thead>{line('th', header, table.left)}</thead><tbody>"]
            parts += [*(line("td", row, table.left) for row in rows), "</tbody></table>"]
        parts += [f"<p>{escape(note)}</p>" for note in table.notes]
    parts += [f"<p>{escape(text)}</p>" for text in filter(None, [legend, *notices])]
    # The classes keep MathJax from reading a $ in a name as the start of a formula.
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def as_markdown(tables: Sequence[Table], notices: Sequence[str] = (), legend: str = "") -> str:
    """Return the tables as Markdown, with a section for each."""
    parts = [legend, *map(_markdown, notices)]
    for table in tables:
        parts += [f"## {_markdown(table.title)}", _markdown(table.caption), markdown_rows(table)]
        parts.append("\n".join(f"- {_markdown(note)}" for note in table.notes))
    return "\n\n".join(filter(None, parts)) + "\n"


def as_latex(tables: Sequence[Table], notices: Sequence[str] = ()) -> str:
    """Return a LaTeX `table*` for each table. They need the booktabs and graphicx packages."""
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
