"""The report's figures."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from aocsi_bench.analysis.stats import interval
from aocsi_bench.analysis.summaries import across_scenarios, ceiling_kinds
from aocsi_bench.display.style import Styles, add_legend, label_of, new_figure
from aocsi_gym.extensions import extensions_of_task

_MAX_POINTS = 100


def curves(
    episodes: pd.DataFrame,
    per_seed: pd.DataFrame,
    task: str,
    styles: Styles,
    as_scores: bool = False,
) -> Figure:
    """Plot one scenario's learning curves and regrets, with 95% bands, and its trade-off.

    `as_scores` suits new users in every episode, whose draws would hide the learning.
    """
    train, measure = (
        episodes[episodes["phase"] == "train"],
        "Throughput" if task == "throughput" else "Objective",
    )
    if as_scores and train["score"].notna().any():
        train, measure = train.assign(adjusted=train["score"], best=train["best"] * 0 + 1), "Score"
    figure = new_figure(12, 7)
    panels = figure.subplots(2, 2).ravel()[[0, 2, 3, 1]]
    _plot_trade_off(panels[3], per_seed, task, styles)
    titles = {
        "adjusted": f"{measure} while learning",
        "regret": "Cumulative regret against the ceiling",
        "regret_vs_mgf": "Cumulative regret against mgf",
    }
    shown = {agent: style for agent, style in styles.items() if agent in set(train["agent"])}
    for axes, (column, title) in zip(panels[:3], titles.items(), strict=True):
        for agent, style in shown.items():
            band(axes, *_by_seed(train[train["agent"] == agent], column), style)
        axes.set(title=title, xlabel="slots")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        if train[column].isna().all():
            axes.set(xticks=[], yticks=[])
            axes.text(0.5, 0.5, "not available", ha="center", transform=axes.transAxes)
    for axes in panels[1:3]:
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    ceiling = {"color": "black", "linestyle": "-", "linewidth": 0.8}
    if len(bounded := train.dropna(subset="best")):
        longest = bounded.loc[bounded["slots"].idxmax(), "agent"]
        slots, best = _by_seed(train[train["agent"] == longest], "best")
        panels[0].plot(slots, best.mean(axis=0), **ceiling)
    listed = {agent: style for agent, style in styles.items() if agent in set(episodes["agent"])}
    if train["best"].notna().any():
        listed = {f"ceiling ({ceiling_kinds(train['best_kind'])})": ceiling} | listed
    add_legend(figure, listed)
    return figure


def band(axes: Axes, x: Any, by_seed: np.ndarray, style: dict[str, Any]) -> None:
    """Plot the mean of `by_seed[seed, x]` over seeds, with its 95% band."""
    mean, width = interval(by_seed)
    axes.plot(x, mean, marker="o" if len(mean) < 12 else "", markersize=3, **style)
    axes.fill_between(x, mean - width, mean + width, color=style["color"], alpha=0.15, linewidth=0)


def _plot_trade_off(axes: Axes, per_seed: pd.DataFrame, task: str, styles: Styles) -> None:
    """Plot each frozen agent's throughput against its delay or fairness, with 95% intervals."""
    measures = [measure for extension in extensions_of_task(task) for measure in extension.MEASURES]
    labelled = ((measure.column, measure.axis_label) for measure in measures if measure.axis_label)
    other, label = next(labelled, ("fairness", "fairness (Jain's index)"))
    for agent, runs in per_seed.dropna(subset=["throughput", other]).groupby("agent", sort=False):
        (x, y), (x_error, y_error) = interval(runs[[other, "throughput"]])
        colour = styles[agent]["color"]
        axes.errorbar(x, y, y_error, x_error, "o", color=colour, elinewidth=1, alpha=0.8)
    axes.set(title="The frozen policies' trade-off", xlabel=label, ylabel="throughput per slot")


def _by_seed(rows: pd.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the slots that all seeds reached, and `[seed, point]` values, binned if many."""
    table = rows.pivot(index="slots", columns="seed", values=column)
    table = table[rows["slots"].value_counts().sort_index().to_numpy() == table.shape[1]]
    if table.empty:
        return np.zeros(0), np.zeros((1, 0))
    values, size = table.to_numpy(float).T, -(-len(table) // _MAX_POINTS)
    starts = np.arange(0, len(table), size)
    lasts = np.minimum(starts + size, len(table)) - 1
    means = np.add.reduceat(values, starts, axis=1) / (lasts + 1 - starts)
    return table.index.to_numpy()[lasts], values[:, lasts] if "regret" in column else means


def overall(per_seed: pd.DataFrame, styles: Styles) -> Figure:
    """Plot the interquartile mean scores across scenarios, frozen and while learning."""
    final = across_scenarios(per_seed, "score")
    learning = across_scenarios(per_seed, "train_score").set_index("agent")
    figure = new_figure(10, 1.2 + 0.27 * len(final))
    left, right = figure.subplots(1, 2, sharey=True, sharex=True)
    _plot_intervals(left, final, styles)
    left.plot(final["worst"], range(len(final)), "x", color="#555555", label="worst scenario")
    figure.legend(loc="outside lower left")
    _plot_intervals(right, learning.reindex(final["agent"]).reset_index(), styles)
    left.set_yticks(range(len(final)), list(map(label_of, final["agent"])))
    left.set_ylim(len(final) - 0.5, -0.5)
    for axes, title in ((left, "Final score"), (right, "Score while learning")):
        axes.set(title=title, xlabel="interquartile mean (0 random, 1 the ceiling)")
    return figure


def _plot_intervals(axes: Axes, table: pd.DataFrame, styles: Styles) -> None:
    for y, row in enumerate(table.itertuples()):
        colour = styles[row.agent]["color"]
        axes.hlines(y, row.low, row.high, color=colour, linewidth=3, alpha=0.5)
        axes.plot(row.iqm, y, "o", color=colour)
    axes.axvline(1, color="black", linewidth=0.8)
