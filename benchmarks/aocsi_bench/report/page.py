"""The self-contained HTML report, and the files beside it."""

import base64
import os
from itertools import pairwise
from pathlib import Path

import jinja2
import pandas as pd

from aocsi_bench.analysis.rankings import (
    LEGEND,
    across_table,
    mark_notes,
    rank_and_name,
    ranking_tables,
)
from aocsi_bench.analysis.results import Results
from aocsi_bench.analysis.summaries import RANKED_ON
from aocsi_bench.display.style import save_figure, styled, styles_for
from aocsi_bench.display.text_table import Table, as_latex, as_markdown, digits_for, plus_minus
from aocsi_bench.report import figures
from aocsi_bench.store.folder import FolderError, slug
from aocsi_gym.io.files import write_atomically


def write_report(results: Results, folder: str | os.PathLike[str]) -> Path:
    """Write a self-contained HTML report of `results`, with its tables and figures beside it.

    Args:
        results: What `evaluate` or `load_results` returned.
        folder: Where to write `report.html`, `table.md`, `table.tex` and `figures/`. It is created
            if need be, and an earlier report in it is overwritten.

    Returns:
        The path of `report.html`.

    Raises:
        FolderError: If `results` has no finished run.
    """
    if not results.runs:
        raise FolderError("there is no finished run to report on")
    folder, per_seed = Path(folder), results.per_seed
    styles = styles_for(per_seed["agent"])
    tables = ranking_tables(per_seed, results.scenarios, results.absent)
    summary, paired, sections = results.summary(), results.paired(), []
    across = across_table(per_seed)
    with styled():
        for table in tables:
            name = table.title
            section = {"ranking": table, "description": results.scenarios[name]["description"]}
            episodes = results.episodes[results.episodes["scenario"] == name]
            if len(episodes):
                runs = per_seed[per_seed["scenario"] == name]
                task = results.scenarios[name].get("task", "throughput")
                redraws = results.scenarios[name].get("redraws", False)
                figure = figures.curves(episodes, runs, task, styles, redraws)
                png = save_figure(figure, folder / "figures", slug(name))
                frames = [frame[frame["scenario"] == name] for frame in (summary, paired)]
                section |= {"image": _data_url(png), "differences": _differences(*frames)}
            sections.append(section)
        overall = across and figures.overall(per_seed, styles)
        png = save_figure(overall, folder / "figures", "all.scenarios") if overall else b""
    source = Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
    page = jinja2.Template(source, autoescape=True, trim_blocks=True).render(
        sections=sections,
        across=across,
        across_image=_data_url(png),
        notices=results.notices,
        legend=LEGEND,
        styles=styles,
    )
    tables += [across] if across else []
    write_atomically(folder / "table.md", as_markdown(tables, results.notices, LEGEND))
    write_atomically(folder / "table.tex", as_latex(tables, results.notices))
    write_atomically(folder / "report.html", page)
    return folder / "report.html"


def _data_url(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _differences(summary: pd.DataFrame, paired: pd.DataFrame) -> Table | None:
    ranked = {row["agent"]: row for row in summary.dropna(subset="rank").to_dict("records")}
    agents, digits = list(ranked), digits_for(summary[RANKED_ON].abs().max())
    if len(agents) < 2:
        return None
    pairs = {(row.agent, row.other): row for row in paired.itertuples()}

    def cell(agent: str, other: str) -> str:
        if (agent, other) not in pairs:
            return "no shared seed"
        pair = pairs[agent, other]
        clear = abs(pair.difference) > pair.difference_ci
        return "* " * clear + plus_minus(pair.difference, pair.difference_ci, digits)

    rows = [
        [*rank_and_name(ranked[agent]), cell(agent, agents[0]), cell(agent, above)]
        for above, agent in pairwise(agents)
    ]
    caption = (
        "In the held-out objective, paired by seed; below 0 is behind. "
        "* marks an interval that excludes 0."
    )
    header = ["#", "agent", f"difference from {agents[0]}", "difference from the row above"]
    notes = mark_notes(list(ranked.values()))
    if left_out := ", ".join(summary["agent"][summary["rank"].isna()]):
        notes.append(f"Left out, as not ranked: {left_out}.")
    return Table("Paired differences", caption, [header, *rows], notes)
