"""Whittle indices of known channels, and the agent that schedules by them."""

import math
import warnings
from functools import lru_cache

import numpy as np

from aocsi_agents.base import CannotRun, checked_flag
from aocsi_agents.index.agent import known_classes
from aocsi_agents.index.baselines import ConstantIndexAgent, expected_rates
from aocsi_agents.planning.mixing import mixing_ages
from aocsi_agents.planning.price_sweep import sweep_price
from aocsi_agents.planning.relaxation import PLAYABLE_UNAWARE
from aocsi_gym import Channel
from aocsi_gym.model.checks import MAX_AGE, unknown, whole_number
from aocsi_gym.model.user_classes import matrix_powers

_MIXED_WITHIN = 1e-8
_MAX_WORK = 2e9  # the sweep costs states³ × ages²
_INDEXABILITY_TOLERANCE = 1e-6  # as a share of the top rate


class NotIndexable(CannotRun):
    """A channel has no Whittle index.

    At some state and age where idling is optimal, raising the price makes serving optimal again.
    """


def whittle_index(
    channel: Channel, max_age: int = 32, *, formula: str = "exact", check: bool = True
) -> np.ndarray:
    """Return a channel's average-reward Whittle index for each last seen state and age.

    Args:
        channel: The user's Markov channel.
        max_age: The greatest age to return. The indices are those of the untruncated chain.
        formula: `"exact"` is in closed form for two states and numerical otherwise. `"paper"` is
            Theorem 6 of Ornee, Kam and Shroff, for two states.
        check: Whether to check that the chain is indexable. Without the check the result is the
            least price at which idling is optimal.

    Returns:
        Prices per service, in the unit of the channel's rates, with shape `(n_states, max_age)`
        and indexed `[state, age - 1]`.

    Raises:
        NotIndexable: If `check` is True and the chain is not indexable.
        CannotRun: If `"paper"` is asked of a channel whose states are not OFF then ON, or
            `max_age` is too large for the numerical method with this many states.
        ValueError: If `max_age` or `formula` is not valid.
    """
    max_age = whole_number("max_age", max_age, 1, MAX_AGE)
    if checked_formula(formula) == "paper":
        return paper_index(_beliefs(channel, max_age), channel.rates).T
    if channel.n_states == 2:
        return _two_state_index(channel, max_age)
    index, violation = _numerical_index(channel, max_age)
    if check and violation.max() > _INDEXABILITY_TOLERANCE * channel.rates.max():
        age, state = np.unravel_index(violation.argmax(), violation.shape)
        raise NotIndexable(
            f"a channel is not indexable: state {state} at age {age + 1} is idle at price "
            f"{index[age, state]:.6g} and served at a higher one. Pass check=False to use the "
            "least price at which idling is optimal"
        )
    return index[:max_age].T.copy()


def checked_formula(formula: str) -> str:
    """Return `formula`, or raise a `ValueError` if there is no such formula."""
    if formula not in ("exact", "paper"):
        raise ValueError(unknown("formula", formula, ("exact", "paper")))
    return formula


def paper_index(beliefs: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return Theorem 6's index, `[age - 1, state]`: 0 after OFF, and ω / (1 − p + ω) after ON."""
    if len(rates) != 2 or rates[0] > rates[1]:
        raise CannotRun('formula="paper" needs channels with two states, OFF then ON')
    on = beliefs[:, 1, 1]
    return rates[0] + (rates[1] - rates[0]) * np.stack([0 * on, _ratio(on, 1 - on[0] + on)], 1)


def _two_state_index(channel: Channel, max_age: int) -> np.ndarray:
    """Return the closed form of Liu and Zhao (IEEE Trans. Inf. Theory, 2010) at each belief ω."""
    off, on = np.argsort(channel.rates, kind="stable")
    p, r = channel.transition[on, on], channel.transition[off, on]
    belief = _beliefs(channel, max_age)[:, :, on].T
    following = r + (p - r) * belief
    if p >= r:
        age, drift = np.arange(1, max_age + 1), belief[off] - following[off]
        index = _ratio(belief, 1 - p + belief)
        index[off] = _ratio(
            drift * (age + 1) + following[off], 1 - p + drift * age + following[off]
        )
    else:
        peak = r + (p - r) * p
        rising = (belief + r - following) / (1 + r - peak + following - belief).clip(1e-300)
        level = r / (1 + r - np.maximum(belief, peak))
        index = np.where(belief < channel.stationary[on], rising, level)
    return channel.rates[off] + (channel.rates[on] - channel.rates[off]) * index


@lru_cache(maxsize=64)
def _numerical_index(channel: Channel, max_age: int) -> tuple[np.ndarray, np.ndarray]:
    size = channel.n_states
    limit = min(MAX_AGE + 1, math.isqrt(int(_MAX_WORK) // size**3))
    if max_age >= limit:
        raise CannotRun(f"Whittle indices for {size} states need a max_age below {limit}")
    mixed = mixing_ages(channel.transition[None], channel.stationary[None], _MIXED_WITHIN, limit)[0]
    beliefs = _beliefs(channel, max(mixed, max_age + 1))
    # The nearest of the last few beliefs: a periodic chain comes back to one of them.
    unmixed = np.abs(beliefs[-size - 1 : -1] - beliefs[-1]).sum(axis=2).max(axis=1).min()
    if mixed == limit and unmixed * limit > 1e-3:
        warnings.warn(
            f"a channel has not mixed by age {limit}, so its Whittle indices are approximate",
            stacklevel=3,
        )
    return sweep_price(beliefs, channel.rates.copy())


def _beliefs(channel: Channel, max_age: int) -> np.ndarray:
    return matrix_powers(channel.transition[None].copy(), max_age)[0]


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)


class Whittle(ConstantIndexAgent):
    """Serves the highest Whittle indices. Its options are those of `whittle_index`.

    With negative correlation the exact index is flat over a range of beliefs, which any discount
    below 1 would put in order. So equal indices rank by expected rate, and only then by age.
    """

    supported_extensions = PLAYABLE_UNAWARE
    known_statistics = True

    def __init__(self, formula: str = "exact", check: bool = True) -> None:
        self.formula, self.check = checked_formula(formula), checked_flag("check", check)

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        classes, max_age = known_classes(self.problem), self.problem.max_age
        indices = np.zeros((len(classes.channels), max_age, classes.rates.shape[1]))
        for user_class, channel in enumerate(classes.channels):
            index = whittle_index(channel, max_age, formula=self.formula, check=self.check)
            indices[user_class, :, : channel.n_states] = index.T
        if self.formula == "paper":
            return indices, classes.of_user
        tie_breaks = expected_rates(classes, max_age).astype(np.float32)
        pairs = indices.astype(np.float32) + 1j * tie_breaks
        ranks = np.unique(pairs, return_inverse=True)[1]  # complex numbers sort by real part first
        return ranks.reshape(indices.shape), classes.of_user
