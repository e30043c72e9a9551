"""The measured effect of each departure from the printed formulas."""

from pathlib import Path

import numpy as np

from aocsi_agents.index.evidence import WANTED
from aocsi_agents.learners.online import OnlineMGF
from aocsi_agents.planning.arms import make_arms
from aocsi_agents.planning.prices import minimise_dual, start_value
from aocsi_bench.analysis.stats import interval
from aocsi_bench.ceilings.lagrangian import upper_bound
from aocsi_bench.display.text_table import Table, plus_minus
from aocsi_bench.paper.data import Curves, last_tenth
from aocsi_bench.paper.settings import PRINTED_WHITTLE, Scale
from aocsi_bench.sweep.evaluate import evaluate
from aocsi_gym import Scenario, load_scenario
from aocsi_gym.model.user_classes import matrix_powers, user_classes_of


class _PrintedPriceUpdate(OnlineMGF):
    """Online-MGF with the printed price update, which subtracts M, not M·H, from activations."""

    def _excess_demand(self, n_slots: int) -> float:
        return (self.evidence.totals[WANTED] - self.problem.budget) / n_slots


class _PrintedRadius(OnlineMGF):
    """Online-MGF with the printed radius, which counts only visits that found state 0 or 1."""

    def confidence_sets(self, ages: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        (centres, radius), counts = super().confidence_sets(ages), self.counts[:, :ages]
        visits, counted = counts.sum(axis=-1), counts[..., :2].sum(axis=-1)
        return centres, radius * np.sqrt(np.maximum(visits, 1) / np.maximum(counted, 1))


def departures_table(scale: Scale, out: Path, jobs: int) -> Table:
    """Return a table that compares each formula as printed in the paper and as built here.

    It gives final throughput per slot, or the formula's value. Runs are stored in `out`.
    """
    horizon = scale.horizons[1]
    small, three_state = (
        load_scenario(name, horizon=horizon) for name in ("onoff-small", "three-state")
    )
    positive = "mgf(positive_only=True)"
    comparisons = [
        (
            "Price update, with positive gains only",
            small,
            "printed price, positive only",
            "online-mgf",
        ),
        ("Price update, serving the M highest", small, "printed price", "online-mgf"),
        ("Positive gains only", small, positive, "mgf"),
        ("Positive gains only", three_state, positive, "mgf"),
        ("Whittle index", small, PRINTED_WHITTLE, "whittle"),
        ("Online Whittle index", small, 'online-whittle(formula="paper")', "online-whittle"),
        ("Visits counted in the radius", three_state, "printed radius", "online-mgf"),
    ]
    printed = {
        "printed price, positive only": _PrintedPriceUpdate(positive_only=True),
        "printed price": _PrintedPriceUpdate(),
        "printed radius": _PrintedRadius(),
    }
    rows = [["formula", "measure", "as printed", "as built"]]
    for scenario in (small, three_state):
        selected = [row for row in comparisons if row[1] is scenario]
        agents = {name: printed.get(name, name) for row in selected for name in row[2:]}
        sizes = scenario, scale.episodes, scale.seeds
        curves = Curves(evaluate(agents, *sizes, out=out, jobs=jobs, effort=0))
        for title, _, *pair in selected:
            finals = (interval(last_tenth(curves.of(scenario, agent))) for agent in pair)
            cells = [plus_minus(float(mean), float(width)) for mean, width in finals]
            rows.append([title, f"final throughput of {pair[1]} on {scenario.name}", *cells])
    (_, r), (_, p) = small.users[0].transition
    trap = load_scenario("trap", horizon=horizon, max_age=4)
    values = [
        (
            "Belief after ON",
            f"Pr(ON) one slot after ON, p = {p}, r = {r}",
            (r + (1 - p) * (1 - (p - r))) / (1 - p + r),
            p,
        ),
        (
            "Lagrangian's constant",
            f"upper bound on {small.name}",
            _truncated_bound(small, small.budget * small.n_users * horizon),
            upper_bound(small),
        ),
        (
            "Truncated ages",
            f"upper bound on trap, max_age = {trap.max_age}",
            _truncated_bound(trap, trap.budget),
            upper_bound(trap),
        ),
    ]
    rows += [[title, what, *(f"{value:.3f}" for value in pair)] for title, what, *pair in values]
    caption = f"H = {horizon}, {scale.episodes} episodes, {scale.seeds} seeds."
    return Table("Departures from the printed formulas", caption, rows)


def _truncated_bound(scenario: Scenario, budget: int) -> float:
    classes = user_classes_of(scenario.users)
    arms = make_arms(
        matrix_powers(classes.transition, scenario.max_age), classes.rates, classes.n_states
    )
    start = classes.stationary * np.bincount(classes.of_user)[:, None]
    return minimise_dual(
        lambda price: start_value(arms, start, price, scenario.horizon), budget, classes.rates.max()
    )[1]
