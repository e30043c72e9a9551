"""`aocsi paper`: run the experiments, draw the six figures, and judge the claims."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from aocsi_bench.display.style import (
    Styles,
    add_legend,
    new_figure,
    save_figure,
    styled,
    styles_for,
)
from aocsi_bench.display.text_table import as_markdown, as_text
from aocsi_bench.paper.claims import claims_table
from aocsi_bench.paper.data import Curves
from aocsi_bench.paper.departures import departures_table
from aocsi_bench.paper.settings import AGENTS, FULL, PRINTED_WHITTLE, QUICK, SIZES, figures
from aocsi_bench.report.figures import band
from aocsi_bench.sweep.evaluate import evaluate
from aocsi_gym import Scenario
from aocsi_gym.io.files import write_atomically


def reproduce(out: Path, quick: bool, jobs: int) -> str:
    """Run the paper's experiments into the run folder `out`, and return the text to print."""
    scale = QUICK if quick else FULL
    settings = figures(scale)
    all_scenarios = [scenario for group in settings.values() for scenario in group]
    results = [
        evaluate(
            agents,
            scenarios,
            scale.episodes,
            scale.seeds,
            eval_episodes=1,  # the paper's figures are all of phase train
            effort=0,  # and none has a score
            out=out,
            jobs=jobs,
            progress=True,
        )
        for agents, scenarios in (
            (AGENTS, all_scenarios),
            ([PRINTED_WHITTLE], settings["onoff-p1"]),
        )
    ]
    curves, styles = Curves(*results), styles_for([*AGENTS, PRINTED_WHITTLE])
    with styled():
        for name, scenarios in settings.items():
            shown = {
                agent: style for agent, style in styles.items() if curves.has(scenarios[0], agent)
            }
            draw = _over_budgets if name == "onoff-budget" else _over_episodes
            figure = draw(curves, scenarios, shown)
            add_legend(figure, shown)
            save_figure(figure, out / "figures", name)
    tables = [
        departures_table(scale, out / "departures", jobs),
        claims_table(curves, settings, scale),
    ]
    sizes = ", ".join(map(str, SIZES))
    notes = [f"The paper does not give N and M for its figures over N; these use {sizes}."]
    notes += ["These are --quick sizes: the verdicts say little about the paper."] * quick
    write_atomically(out / "claims.md", as_markdown(tables, notes))
    return "\n".join([f"\nFigures: {out / 'figures'}", *notes, "", as_text(tables)])


def _over_episodes(curves: Curves, scenarios: list[Scenario], styles: Styles) -> Figure:
    figure = new_figure(3.4 * len(scenarios) + 1.8, 3.2)
    for axes, scenario in zip(figure.subplots(1, len(scenarios)), scenarios, strict=True):
        for agent, style in styles.items():
            by_seed = curves.of(scenario, agent)
            band(axes, np.arange(1, by_seed.shape[1] + 1), by_seed, style)
        axes.set(title=scenario.name, xlabel="episode")
    figure.axes[0].set_ylabel("throughput per slot")
    return figure


def _over_budgets(curves: Curves, scenarios: list[Scenario], styles: Styles) -> Figure:
    figure, budgets = new_figure(9, 3.2), [scenario.budget for scenario in scenarios]
    left, right = figure.subplots(1, 2)
    means = {
        agent: np.array([curves.of(scenario, agent).mean(axis=1) for scenario in scenarios]).T
        for agent in styles
    }
    for agent, style in styles.items():
        band(left, budgets, means[agent], style)
        band(right, budgets, means[agent] - means["maf"], style)
    title = f"onoff N={scenarios[0].n_users} H={scenarios[0].horizon}"
    left.set(title=title, xlabel="M", ylabel="throughput per slot")
    right.set(title="Lead over maf", xlabel="M")
    return figure
