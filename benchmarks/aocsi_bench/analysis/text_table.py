"""Tables of text cells, and their plain, Markdown and LaTeX forms."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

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


def as_text(tables: Sequence[Table], notices: Sequence[str] = (), legend: str = "") -> str:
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


def as_markdown(tables: Sequence[Table], notices: Sequence[str] = (), legend: str = "") -> str:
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
