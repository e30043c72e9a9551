"""Whittle indices of known channels, and the agent that schedules by them."""

import math
import warnings
from functools import lru_cache

import numpy as np

from aocsi_agents.base import CannotRun, checked_flag
from aocsi_agents.index.agent import known_kinds
from aocsi_agents.index.baselines import ConstantIndexAgent, expected_rates
from aocsi_agents.planning.mixing import mixing_ages
from aocsi_agents.planning.price_sweep import sweep_price
from aocsi_gym import Channel
from aocsi_gym.engine.kinds import matrix_powers
from aocsi_gym.model.checks import MAX_AGE, unknown, whole_number

_MIXED = 1e-8
_MAX_WORK = 2e9  # the sweep costs states³ × ages²
_RELAPSE = 1e-6  # of the top rate


class NotIndexable(CannotRun):
    """Raising the price makes some idle cell worth serving again."""


def whittle_index(
    channel: Channel, max_age: int = 32, *, formula: str = "exact", check: bool = True
) -> np.ndarray:
    """The untruncated chain's average-reward indices, `[state, age - 1]`, up to `max_age`.

    Args:
        formula: `"exact"` is in closed form for two states and numerical otherwise. `"paper"` is
            Theorem 6 of Ornee, Kam and Shroff, for two states.
        check: Raise `NotIndexable` if the chain is not indexable. Without the check the result
            is the least price at which idling is optimal.
    """
    max_age = whole_number("max_age", max_age, 1, MAX_AGE)
    if checked_formula(formula) == "paper":
        return paper_index(_beliefs(channel, max_age), channel.rates).T
    if channel.n_states == 2:
        return _two_state_index(channel, max_age)
    index, relapse = _numerical_index(channel, max_age)
    if check and relapse.max() > _RELAPSE * channel.rates.max():
        age, state = np.unravel_index(relapse.argmax(), relapse.shape)
        raise NotIndexable(
            f"a channel is not indexable: state {state} at age {age + 1} is idle at price "
            f"{index[age, state]:.6g} and served at a higher one. Pass check=False to use the "
            "least price at which idling is optimal"
        )
    return index[:max_age].T.copy()


def checked_formula(formula: str) -> str:
    """`formula`, or a `ValueError` if there is no such formula."""
    if formula not in ("exact", "paper"):
        raise ValueError(unknown("formula", formula, ("exact", "paper")))
    return formula


def paper_index(beliefs: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Theorem 6, `[age - 1, state]`: 0 after OFF, and ω / (1 − p + ω) after ON."""
    if len(rates) != 2 or rates[0] > rates[1]:
        raise CannotRun('formula="paper" needs channels with two states, OFF then ON')
    on = beliefs[:, 1, 1]
    return rates[0] + (rates[1] - rates[0]) * np.stack([0 * on, _ratio(on, 1 - on[0] + on)], 1)


def _two_state_index(channel: Channel, max_age: int) -> np.ndarray:
    """The closed form of Liu and Zhao (IEEE Trans. Inf. Theory, 2010), at each belief ω."""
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
    mixed = mixing_ages(channel.transition[None], channel.stationary[None], _MIXED, limit)[0]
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


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


class Whittle(ConstantIndexAgent):
    """Serves the highest Whittle indices. Its options are those of `whittle_index`.

    With negative correlation the exact index is flat over a range of beliefs, which any discount
    below 1 would put in order. So equal indices rank by expected rate, and only then by age.
    """

    known_statistics = True

    def __init__(self, formula: str = "exact", check: bool = True) -> None:
        self.formula, self.check = checked_formula(formula), checked_flag("check", check)

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        kinds, max_age = known_kinds(self.problem), self.problem.max_age
        indices = np.zeros((len(kinds.channels), max_age, kinds.rates.shape[1]))
        for kind, channel in enumerate(kinds.channels):
            own = whittle_index(channel, max_age, formula=self.formula, check=self.check)
            indices[kind, :, : channel.n_states] = own.T
        if self.formula == "paper":
            return indices, kinds.of_user
        pairs = indices.astype(np.float32) + 1j * expected_rates(kinds, max_age).astype(np.float32)
        ranks = np.unique(pairs, return_inverse=True)[1]  # complex numbers sort by real part first
        return ranks.reshape(indices.shape), kinds.of_user
