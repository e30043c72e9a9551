"""The report's figures."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from aocsi_bench.analysis.summaries import across_scenarios, ceiling_kinds
from aocsi_bench.report.style import Styles, add_legend, band, label_of, new_figure
from aocsi_bench.store.episode_table import value_of

_MOST_POINTS = 100


def curves(episodes: pd.DataFrame, styles: Styles) -> Figure:
    """One scenario's learning curves and both regrets, with 95% bands."""
    train = episodes[episodes["phase"] == "train"].assign(value=value_of)
    figure = new_figure(13, 4)
    panels = figure.subplots(1, 3)
    titles = {
        "value": "Throughput per slot while learning",
        "regret": "Cumulative regret against the best possible",
        "regret_vs_mgf": "Cumulative regret against mgf",
    }
    shown = {agent: style for agent, style in styles.items() if agent in set(train["agent"])}
    for axes, (column, title) in zip(panels, titles.items(), strict=True):
        for agent, style in shown.items():
            band(axes, *_by_seed(train[train["agent"] == agent], column), style)
        axes.set(title=title, xlabel="slots")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    for axes in panels[1:]:
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    ceiling = {"color": "black", "linestyle": "-", "linewidth": 0.8}
    if shown:
        longest = train.loc[train["slots"].idxmax(), "agent"]
        slots, best = _by_seed(train[train["agent"] == longest], "best")
        panels[0].plot(slots, best.mean(axis=0), **ceiling)
    add_legend(figure, {f"best possible ({ceiling_kinds(episodes['best_kind'])})": ceiling} | shown)
    return figure


def _by_seed(rows: pd.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Slots that all seeds reached, and `[seed, point]`. Many episodes are taken in blocks."""
    table = rows.pivot(index="slots", columns="seed", values=column)
    table = table[table.index.isin(set.intersection(*rows.groupby("seed")["slots"].agg(set)))]
    if table.empty:
        return np.zeros(0), np.zeros((1, 0))
    blocks = table.groupby(np.arange(len(table)) // -(-len(table) // _MOST_POINTS))
    values = blocks.last() if column.startswith("regret") else blocks.mean()
    return np.array([block.index[-1] for _, block in blocks]), values.to_numpy().T


def overall(per_seed: pd.DataFrame, styles: Styles) -> Figure:
    """Interquartile means of scores across scenarios, frozen and while learning."""
    final = across_scenarios(per_seed, "score")
    learning = across_scenarios(per_seed, "train_score").set_index("agent")
    figure = new_figure(10, 1.2 + 0.27 * len(final))
    left, right = figure.subplots(1, 2, sharey=True, sharex=True)
    _dots(left, final, styles)
    left.plot(final["worst"], range(len(final)), "x", color="#555555", label="worst scenario")
    figure.legend(loc="outside lower left")
    _dots(right, learning.reindex(final["agent"]).reset_index(), styles)
    left.set_yticks(range(len(final)), list(map(label_of, final["agent"])))
    left.set_ylim(len(final) - 0.5, -0.5)
    for axes, title in ((left, "Final score"), (right, "Score while learning")):
        axes.set(title=title, xlabel="interquartile mean (0 random, 1 best possible)")
    return figure


def _dots(axes: Axes, table: pd.DataFrame, styles: Styles) -> None:
    for place, row in enumerate(table.itertuples()):
        colour = styles[row.agent]["color"]
        axes.hlines(place, row.low, row.high, color=colour, linewidth=3, alpha=0.5)
        axes.plot(row.iqm, place, "o", color=colour)
    axes.axvline(1, color="black", linewidth=0.8)
