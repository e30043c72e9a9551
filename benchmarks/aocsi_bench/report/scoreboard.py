"""One picture of every agent's score on every scenario."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from aocsi_bench.analysis.rankings import SECTIONS, rank_in_sections
from aocsi_bench.analysis.summaries import summarise
from aocsi_bench.display.style import label_of, new_figure

_SCORE_SCALE, _GAP_SCALE = PowerNorm(3, 0, 1, clip=True), PowerNorm(1, 0, 0.25, clip=True)


def scoreboard(
    per_seed: pd.DataFrame, suites: Mapping[str, list[str]], known_statistics: Collection[str]
) -> Figure:
    """Plot a heatmap of mean scores per suite and section, and the best one's gap to 1."""
    summary = rank_in_sections(summarise, per_seed, known_statistics)
    parts = [summary[summary["section"] == section] for section in SECTIONS]
    scores = [part.pivot(index="agent", columns="scenario", values="score") for part in parts]
    scores = [
        table.loc[table.median(axis=1).sort_values(ascending=False).index] for table in scores
    ]
    heights, widths = [*map(len, scores), 1], list(map(len, suites.values()))
    figure = new_figure(2.6 + 0.5 * sum(widths), 2.0 + 0.25 * sum(heights))
    grid = figure.subplots(3, len(suites), height_ratios=heights, width_ratios=widths)
    for (suite, names), column in zip(suites.items(), grid.T, strict=True):
        for axes, part, table in zip(column, parts, scores, strict=False):
            first = part.loc[part["rank"] == 1, ["agent", "scenario"]].itertuples(index=False)
            _heatmap(
                axes, table.reindex(columns=names), "Blues", _SCORE_SCALE, set(map(tuple, first))
            )
        gap = 1 - pd.concat(scores)[names].max().to_frame("1 − the best score").T
        _heatmap(column[2], gap, "Oranges", _GAP_SCALE, set())
        column[0].set_title(suite, fontweight="bold", y=1, pad=60)  # above the slanted names
        column[0].set_xticks(range(len(names)), names, rotation=40, ha="left")
        column[0].xaxis.tick_top()
    for axes in grid[:, 1:].flat:
        axes.set_yticks([])
    for axes, section in zip(grid[:, 0], SECTIONS, strict=False):
        axes.set_ylabel(section, fontweight="bold")
    figure.align_ylabels()
    figure.supxlabel(
        "Score 0 is random and 1 is the ceiling. Bold: shares the first rank in its section. "
        "Blank: does not apply, or not run.\nAgents are in the order of their median score.",
        fontsize=9,
    )
    return figure


def _heatmap(
    axes: Axes, table: pd.DataFrame, colours: str, scale: PowerNorm, bold: set[tuple[str, str]]
) -> None:
    values = table.to_numpy(float)
    shades = 0.04 + 0.76 * np.asarray(scale(np.nan_to_num(values)))
    axes.imshow(np.where(np.isnan(values)[..., None], 1, colormaps[colours](shades)), aspect="auto")
    for row, column in np.argwhere(~np.isnan(values)):
        axes.text(
            column,
            row,
            f"{values[row, column]:z.2f}".replace("-", "−"),
            ha="center",
            va="center_baseline",
            color="white" if shades[row, column] > 0.6 else "black",
            fontweight="bold" if (table.index[row], table.columns[column]) in bold else "normal",
        )
    axes.set_xticks([])
    axes.set_yticks(range(len(table)), list(map(label_of, table.index)))
    axes.tick_params(length=0)
    axes.grid(False)
    axes.spines[:].set_visible(False)
