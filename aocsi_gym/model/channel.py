"""One user's channel: a finite Markov chain with a rate in each state."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from aocsi_gym.model.checks import MAX_STATES, ScenarioError, whole_number
from aocsi_gym.model.rayleigh import level_crossing_chain

ROW_SUM_TOLERANCE = 0.005


class Channel:
    """An immutable Markov channel. List states from worst to best.

    Args:
        transition: `[state, next state]` probabilities. A row within 0.005 of summing to 1 is
            normalised. The chain needs a single stationary law; it may be periodic.
        rates: What serving the user earns in each state.
    """

    def __init__(self, transition: ArrayLike, rates: ArrayLike) -> None:
        self._transition = _checked_transition(transition)
        self._rates = _per_state("rates", rates, len(self._transition))
        self._transition.flags.writeable = self._rates.flags.writeable = False
        self._identity = self._transition.tobytes() + self._rates.tobytes()

    @classmethod
    def on_off(cls, p: float, r: float) -> Channel:
        """OFF (state 0) earns 0 and ON earns 1; `p` = Pr(ON | ON), `r` = Pr(ON | OFF)."""
        p, r = _number("p", p), _number("r", r)
        for field, value in (("p", p), ("r", r)):
            if not 0 <= value <= 1:
                raise ScenarioError(f"{field} must be a probability in 0..1, got {value}")
        return cls([[1 - r, r], [1 - p, p]], [0.0, 1.0])

    @classmethod
    def from_snr(cls, transition: ArrayLike, snr: ArrayLike, bandwidth: float = 1.0) -> Channel:
        """Shannon rates, `bandwidth × log2(1 + snr)`, from each state's linear SNR."""
        ratio = _per_state("snr", snr, len(_checked_transition(transition)))
        return cls(transition, _positive("bandwidth", bandwidth) * np.log2(1 + ratio))

    @classmethod
    def from_power(
        cls, transition: ArrayLike, power: ArrayLike, noise: float, bandwidth: float = 1.0
    ) -> Channel:
        """Shannon rates from each state's received power and the noise, in one linear unit."""
        received = _per_state("power", power, len(_checked_transition(transition)))
        return cls.from_snr(transition, received / _positive("noise", noise), bandwidth)

    @classmethod
    def rayleigh(
        cls, mean_snr_db: float, doppler_hz: float, slot_s: float, n_states: int
    ) -> Channel:
        """Rayleigh fading cut into equally likely SNR states, with moves to neighbours only.

        A state's rate is the mean of log2(1 + SNR) within it. Fading too fast for moves between
        adjacent states is refused.
        """
        if abs(_number("mean_snr_db", mean_snr_db)) > 200:
            raise ScenarioError(f"mean_snr_db must be in -200..200, got {mean_snr_db}")
        return cls(
            *level_crossing_chain(
                10 ** (mean_snr_db / 10),
                _positive("doppler_hz", doppler_hz) * _positive("slot_s", slot_s),
                whole_number("n_states", n_states, 2, MAX_STATES),
            )
        )

    @property
    def transition(self) -> np.ndarray:
        """`[state, next state]` probabilities."""
        return self._transition

    @property
    def rates(self) -> np.ndarray:
        """`[state]` earnings."""
        return self._rates

    @property
    def n_states(self) -> int:
        """The number of states (C)."""
        return len(self._rates)

    @cached_property
    def stationary(self) -> np.ndarray:
        """`[state]` long-run shares."""
        law = stationary_law(self._transition)
        law.flags.writeable = False
        return law

    @property
    def mean_rate(self) -> float:
        """The long-run mean rate."""
        return float(self.stationary @ self._rates)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Channel) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __deepcopy__(self, memo: dict) -> Channel:
        return self

    def __repr__(self) -> str:
        return f"Channel({self._transition.tolist()}, {self._rates.tolist()})"


@dataclass(frozen=True)
class RandomOnOff:
    """An ON/OFF user whose statistics are drawn uniformly from ranges, anew for each seed.

    Args:
        mean: Lowest and highest long-run share of ON.
        correlation: Lowest and highest p − r.
    """

    mean: tuple[float, float]
    correlation: tuple[float, float]

    def __post_init__(self) -> None:
        for field in ("mean", "correlation"):
            ends = _array(field, getattr(self, field))
            if ends.shape != (2,) or not ends[0] <= ends[1]:
                raise ScenarioError(f"{field} must be a range [low, high], got {ends.tolist()}")
            object.__setattr__(self, field, tuple(ends.tolist()))
        try:  # p and r are bilinear in the two draws, so the corners are the extremes
            for corner in ((0, 0), (0, 1), (1, 0), (1, 1)):
                self.at(*corner)
        except ScenarioError as error:
            raise ScenarioError(
                f"mean {self.mean} and correlation {self.correlation} allow a channel "
                f"that is not valid: {error}"
            ) from None

    def at(self, along_mean: float, along_correlation: float) -> Channel:
        """The channel at these fractions of the two ranges."""
        mean = self.mean[0] + along_mean * (self.mean[1] - self.mean[0])
        low, high = self.correlation
        correlation = low + along_correlation * (high - low)
        r = mean * (1 - correlation)
        return Channel.on_off(round(r + correlation, 12), round(r, 12))


def stationary_law(transition: np.ndarray) -> np.ndarray:
    """The stationary law, by state elimination: it never subtracts, so slow chains are exact."""
    inside = reached_from_everywhere(transition)
    chain = transition[np.ix_(inside, inside)]
    for last in range(len(chain) - 1, 0, -1):
        chain[:last, last] /= chain[last, :last].sum()
        chain[:last, :last] += np.outer(chain[:last, last], chain[last, :last])
    weight = np.ones(len(chain))
    for state in range(1, len(chain)):
        weight[state] = weight[:state] @ chain[:state, state]
    law = np.zeros(len(transition))
    law[inside] = weight / weight.sum()
    return law


def reached_from_everywhere(transition: np.ndarray) -> np.ndarray:
    """`[state]` flags: the chain's closed class if it has just one, else no state at all."""
    reach = transition > 0
    if not reach.all():
        np.fill_diagonal(reach, True)
        for _ in range(len(reach).bit_length()):
            reach = reach @ reach
    return np.asarray(reach.all(axis=0))


def _checked_transition(transition: ArrayLike) -> np.ndarray:
    if isinstance(transition, list | tuple | np.ndarray) and getattr(transition, "ndim", 1) > 0:
        if len(transition) > MAX_STATES:
            raise ScenarioError(
                f"transition has {len(transition)} states; the limit is {MAX_STATES}"
            )
        for row, entries in enumerate(transition):
            if hasattr(entries, "__len__") and len(entries) != len(transition):
                raise ScenarioError(
                    f"transition must be square: row {row} has {len(entries)} entries "
                    f"and there are {len(transition)} rows"
                )
    matrix = _array("transition", transition)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ScenarioError(f"transition must be a square matrix, got shape {matrix.shape}")
    for row, entries in enumerate(matrix.tolist()):
        if not all(0 <= entry < math.inf for entry in entries):
            raise ScenarioError(
                f"transition row {row} has a negative, NaN or infinite entry: {entries}"
            )
    _refuse_transposed(matrix)
    for row, entries in enumerate(matrix.tolist()):
        total = math.fsum(entries)
        if abs(total - 1) > ROW_SUM_TOLERANCE + 1e-12:
            raise ScenarioError(
                f"transition row {row} sums to {total:.6g}, not 1 "
                f"(roundings within {ROW_SUM_TOLERANCE} are normalised): {entries}"
            )
        if abs(total - 1) > 1e-13:  # leaves a normalised row as it is, so files round-trip
            matrix[row] /= total
    if not reached_from_everywhere(matrix).any():
        raise ScenarioError(
            "transition has no single stationary law: its states fall into groups "
            f"that never reach each other: {matrix.tolist()}"
        )
    return matrix


def _refuse_transposed(matrix: np.ndarray) -> None:
    """A slow chain's rows are near 1 even then, and normalising them would give another chain."""
    columns, rows = (np.abs(matrix.sum(axis) - 1).max() for axis in (0, 1))
    rounding = np.clip(0.01 * (matrix.sum(axis=1) - matrix.diagonal()).max(), 1e-13, 1e-6)
    fit = ROW_SUM_TOLERANCE if rows > ROW_SUM_TOLERANCE + 1e-12 else rows / 10
    if rows > rounding and columns <= fit:
        raise ScenarioError(
            f"transition's columns sum to 1 and its rows do not: row k must be the law of the "
            f"state after k. If you meant columns, transpose it: {matrix.T.tolist()!r:.200}"
        )


def _array(field: str, value: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "fiu":
            return array.astype(np.float64, order="C") + 0.0  # -0.0 would hash apart from 0.0
    except ValueError:
        pass
    raise ScenarioError(f"{field} must hold numbers only, got {value!r}")


def _per_state(field: str, value: ArrayLike, n_states: int) -> np.ndarray:
    array = _array(field, value)
    if array.shape != (n_states,):
        raise ScenarioError(
            f"{field} needs one value for each of the {n_states} states, got {array.tolist()}"
        )
    for state, entry in enumerate(array.tolist()):
        if not 0 <= entry < 1e30:
            raise ScenarioError(
                f"{field}[{state}] must be finite (below 1e30) and not negative, got {entry}"
            )
    return array


def _number(field: str, value: object) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise ScenarioError(f"{field} must be a finite number, got {value!r}")
    return float(value)


def _positive(field: str, value: object) -> float:
    number = _number(field, value)
    if number <= 0:
        raise ScenarioError(f"{field} must be positive, got {number}")
    return number
