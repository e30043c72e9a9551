"""The search for good multipliers. Nothing here can make a ceiling wrong, only loose.

The search starts from the Lagrangian's price and runs in stages. Each minimises a smoothed ceiling
by L-BFGS, less smoothed than the last and on the oldest ages that it can afford. The stages do not
depend on the effort, which only says how many are run: so more is never looser.
"""

import math
from typing import NamedTuple

import numpy as np

from aocsi_agents.planning.mixing import mixing_ages
from aocsi_bench.ceilings.pairs.dual import LONGEST_PASS, Multipliers, PairDual, PairProblem
from aocsi_gym.model.user_classes import user_classes_of

MAX_AGES = (4, 6, 8, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128)
_WORK = 1_200_000  # for each unit of effort and slot of the horizon, in updates of a table's entry
_FULL_HORIZON = 1000  # longer ones get no more work
_MIN_EVALUATIONS = 12
_MAX_CHOICES = 2 * 10**7  # cells × slots of one pair, at 12 bytes each


class _Stage(NamedTuple):
    """The settings of one run of L-BFGS."""

    ages: np.ndarray
    steps: int  # the slots that an estimate follows
    softness: float
    evaluations: int  # of the estimate and its gradient
    work: float  # in updates of a table's entry


def search(
    problem: PairProblem, horizon: int, bound: float, price: float, effort: int
) -> Multipliers | None:
    """Return the best multipliers found, or None if the effort pays for no stage.

    `bound` and `price` are the Lagrangian's. Three stages share the first unit of effort, and each
    later one may take as much as all before it.
    """
    unit = _WORK * min(horizon, _FULL_HORIZON)
    work_left, done, steps_per_age = float(effort * unit), 0, 3
    best, lowest, last = None, math.inf, None
    for share in [1 / 3] * 3 + [2**doubled for doubled in range(effort.bit_length() + 1)]:
        stage = _plan(problem, horizon, done, share * unit, steps_per_age, last)
        if stage.evaluations < _MIN_EVALUATIONS:
            continue
        if (work_left := work_left - stage.work) < 0:
            break
        dual = PairDual(problem, stage.ages)
        table = dual.at_price(price) if last is None else dual.warm_start(last)
        table, gain = _descend(dual, table, horizon, stage)
        last = Multipliers(stage.ages, table.astype(np.float32))
        if (proven := dual.proven(last.table, horizon)) < lowest:
            best, lowest = last, proven
        if not done and gain < 1e-6:  # the Lagrangian's price is already the best
            break
        estimate = dual.per_slot(dual.estimate(table, horizon, stage.steps, 0.0)[0])
        if proven - estimate > 0.01 * abs(bound - estimate):  # it was fitted to too few slots
            steps_per_age = min(2 * steps_per_age, 48)
        done += 1
    return best


def _plan(
    problem: PairProblem,
    horizon: int,
    done: int,
    work: float,
    steps_per_age: int,
    last: Multipliers | None,
) -> _Stage:
    """Plan the stage after `done` others, on the oldest ages that `work` can evaluate enough."""
    classes, softness = user_classes_of(problem.channels), 0.04 / (1 + done) ** 2
    mixing = mixing_ages(classes.transition, classes.stationary, 2 * softness, min(horizon, 1000))
    for oldest in reversed(MAX_AGES):
        allotted = np.ceil(oldest * np.sqrt(mixing / mixing.max())).astype(np.int64)
        allotted = np.clip(allotted, min(oldest, 16), oldest)  # faster chains need fewer
        ages = np.maximum(np.minimum(mixing, allotted), last.ages if last else 1)
        wanted = min(horizon, steps_per_age * max(int(ages.max()), 16))
        steps = min(wanted, _MAX_CHOICES // int(problem.sizes(ages).max()) ** 2)
        per_evaluation, proof = _cost(problem, ages, steps), _cost(problem, ages, horizon) / 2
        evaluations = min(int((work - proof) / per_evaluation), int(100 * 1.4**done))
        if steps == wanted and evaluations >= 35 * 1.2**done:
            break
    return _Stage(ages, steps, softness, evaluations, evaluations * per_evaluation + proof)


def _cost(problem: PairProblem, ages: np.ndarray, steps: int) -> float:
    """Return the work of both passes over `steps` slots, with the overheads of rows and calls."""
    sizes, work = problem.sizes(ages).tolist(), 100_000.0
    for classes in problem.pairs:
        rows, columns = sorted(sizes[user_class] for user_class in classes)
        states = sum(problem.channels[user_class].n_states for user_class in classes)
        work += 25_000 + min(steps, LONGEST_PASS) * (rows + 2) * (columns + 70) * (states + 2) / 6
    return work


def _descend(
    dual: PairDual, table: np.ndarray, horizon: int, stage: _Stage
) -> tuple[np.ndarray, float]:
    """Run a stage of L-BFGS, and return the improved table and how much it lowers the estimate."""
    from scipy.optimize import minimize

    _, steps, softness, evaluations, _ = stage
    before, _, usage = dual.estimate(table, horizon, steps, softness)
    scale = np.sqrt(
        softness / (usage + usage.mean(axis=1, keepdims=True) + 1e-6)
    )  # evens curvature

    def moved(move: np.ndarray) -> np.ndarray:
        """Return the table after a move in scaled coordinates."""
        return table + scale * move.reshape(table.shape)

    def estimate(move: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the smoothed ceiling and its gradient in scaled coordinates."""
        value, gradient, _ = dual.estimate(moved(move), horizon, steps, softness)
        return value, (scale * gradient).ravel()

    options = {"maxfun": evaluations, "maxcor": 20, "ftol": 1e-10, "gtol": 1e-9}
    found = minimize(estimate, np.zeros(table.size), jac=True, method="L-BFGS-B", options=options)
    return moved(found.x), before - found.fun
