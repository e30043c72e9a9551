"""The weights of the control variate, which takes most of the fading's noise out of a score.

An episode's control variate, the column `luck`, sums over every random draw that is revealed its
weight minus its expected weight. That has mean 0 for any agent and any weights, so they need only
be roughly right. They are single users' values in the Lagrangian relaxation.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aocsi_agents.planning.arms import Arms
from aocsi_agents.planning.planner import ExtraStateWeights
from aocsi_agents.planning.prices import values_after
from aocsi_agents.planning.relaxation import Relaxation
from aocsi_gym import Scenario
from aocsi_gym.model.user_classes import user_classes_of

_MAX_AGE, _MAX_HORIZON = 64, 512  # as far as the planning looks
_MAX_WORK = 2**21  # classes × ages × (states × extra states)²; beyond it, all weights are 0
_TOLERANCE = 1e-3
NO_EXTRA_WEIGHTS = ExtraStateWeights(np.zeros(0, np.uint32), np.zeros((2, 0)))


class ControlWeights(NamedTuple):
    """The control variate's weights for each class of chain, in units of objective × slots."""

    found: np.ndarray  # [extra state, class, state] of finding that state in a service
    start: np.ndarray  # [class, state] of starting in that state, minus the mean
    taper: np.ndarray  # [slots left] the share of a weight that there is still time to realise
    extra: ExtraStateWeights | None  # None if users have no extra state


@lru_cache(maxsize=16)
def control_weights_of(scenario: Scenario) -> ControlWeights:
    """Return the weights for an unchanging scenario. All are 0 where none can be worked out."""
    planners, chains = Relaxation(scenario.extensions).planners, user_classes_of(scenario.chains)
    relaxation = Relaxation([each.extension for each in planners if each.IN_CONTROL_VARIATE])
    classes, planners = relaxation.user_classes(scenario.chains), relaxation.planners
    (n_classes, width), levels = classes.rates.shape, relaxation.n_extra_states
    extra = NO_EXTRA_WEIGHTS if levels > 1 else None
    too_large = n_classes * _MAX_AGE * (width * levels) ** 2 > _MAX_WORK
    if too_large or not scenario.is_markov or not all(p.HAS_CONTROL_VARIATE for p in planners):
        return ControlWeights(0 * chains.rates[None], 0 * chains.rates, np.zeros(1), extra)
    users = relaxation.users(classes, _MAX_AGE, horizon := min(scenario.horizon, _MAX_HORIZON))
    arms = users.arms._replace(settled=_TOLERANCE)
    dual = relaxation.solve([users._replace(arms=arms)], scenario.budget, _TOLERANCE)
    arms, slots_left = arms.weighted(dual.weights), np.unique(np.geomspace(1, horizon, 12).round())
    fresh = _values_at_age_one(arms, dual.price, slots_left, levels)  # [left, class, extra, state]
    fresh -= np.einsum("tks,ks->tk", fresh[:, :, 0], classes.stationary)[..., None, None]
    earned = np.zeros((n_classes, 1, width))
    if any(planner.SCORED_ON_EARNINGS for planner in planners):
        earned = relaxation.earnings(arms.rates, 1).swapaxes(0, 1)
    taper = _taper(np.concatenate([0 * fresh[:1], fresh]) + earned, users.start)
    taper = np.interp(range(horizon + 1), [0, *slots_left], taper)
    found = fresh[-1] + earned
    for planner in planners:
        found, extra = planner.service_values(found, classes) or (found, extra)
    scale = math.prod(planner.objective_scale(scenario.n_users) for planner in planners)
    of_chain = classes.of_user[chains.first_users]  # one class for each distinct chain
    found, start = scale * found[of_chain].swapaxes(0, 1), scale * fresh[-1, of_chain, 0]
    return ControlWeights(found, start, taper, extra)


def _values_at_age_one(arms: Arms, price: float, slots_left: np.ndarray, levels: int) -> np.ndarray:
    values, fresh, (n_classes, width) = None, [], arms.rates.shape
    for steps in np.diff(slots_left, prepend=0).astype(int).tolist():
        values = values_after(arms, price, steps, values)
        fresh.append(values.reshape(n_classes, levels, -1)[..., :width].copy())
    return np.array(fresh)


def _taper(values: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return the regression slope of each `values[time, class, backlog, state]` on the last."""
    means = np.einsum("tkbs,ks->tk", values, start) / start.sum(axis=1) / values.shape[2]
    spread = values - means[..., None, None]
    shared = np.einsum("tkbs,kbs,ks->t", spread, spread[-1], start)
    return (shared / shared[-1]).clip(0, 1) if shared[-1] > 0 else np.zeros(len(values))
