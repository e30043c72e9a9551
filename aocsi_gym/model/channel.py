"""One user's channel: a finite Markov chain with a rate in each state."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from aocsi_gym.model.checks import MAX_STATES, ScenarioError, whole_number
from aocsi_gym.model.rayleigh import (
    CQI_RATES,
    CQI_THRESHOLDS_DB,
    MIN_DOPPLER_PER_SLOT,
    jakes_correlation,
    level_crossing_chain,
    one_step_chain,
)

ROW_SUM_TOLERANCE = 0.005


class Channel:
    """An immutable Markov channel. List states from worst to best.

    Args:
        transition: `[state, next state]` probabilities. A row within 0.005 of summing to 1 is
            normalised. The chain needs a single stationary distribution; it may be periodic.
        rates: What serving the user earns in each state, with shape `(n_states,)`. All are ≥ 0.

    Raises:
        ScenarioError: If the matrix or the rates are not valid, or there are over 64 states.
    """

    def __init__(self, transition: ArrayLike, rates: ArrayLike) -> None:
        self._transition = _checked_transition(transition)
        self._rates = _per_state("rates", rates, len(self._transition))
        self._transition.flags.writeable = self._rates.flags.writeable = False
        self._identity = self._transition.tobytes() + self._rates.tobytes()

    @classmethod
    def on_off(cls, p: float, r: float) -> Channel:
        """Return a two-state channel, in which OFF (state 0) earns 0 and ON (state 1) earns 1.

        Args:
            p: The probability of staying ON, Pr(ON | ON).
            r: The probability of turning ON, Pr(ON | OFF).

        Raises:
            ScenarioError: If either is not a probability, or if neither state can be left.
        """
        p, r = _number("p", p), _number("r", r)
        for field, value in (("p", p), ("r", r)):
            if not 0 <= value <= 1:
                raise ScenarioError(f"{field} must be a probability in 0..1, got {value}")
        return cls([[1 - r, r], [1 - p, p]], [0.0, 1.0])

    @classmethod
    def from_snr(cls, transition: ArrayLike, snr: ArrayLike, bandwidth: float = 1.0) -> Channel:
        """Return a channel with the Shannon rates `bandwidth × log2(1 + snr)`.

        Args:
            transition: `[state, next state]` probabilities, as for `Channel`.
            snr: The signal-to-noise ratio in each state, linear and not in dB.
            bandwidth: The bandwidth in Hz, for rates in bit/s. The default gives bit/s/Hz.

        Raises:
            ScenarioError: If an argument is not valid.
        """
        ratio = _per_state("snr", snr, len(_checked_transition(transition)))
        return cls(transition, _positive("bandwidth", bandwidth) * np.log2(1 + ratio))

    @classmethod
    def from_power(
        cls, transition: ArrayLike, power: ArrayLike, noise: float, bandwidth: float = 1.0
    ) -> Channel:
        """Return a channel with the Shannon rates `bandwidth × log2(1 + power / noise)`.

        Args:
            transition: `[state, next state]` probabilities, as for `Channel`.
            power: The received power in each state, in a linear unit such as mW.
            noise: The noise power, in the same unit.
            bandwidth: The bandwidth in Hz, for rates in bit/s. The default gives bit/s/Hz.

        Raises:
            ScenarioError: If an argument is not valid.
        """
        received = _per_state("power", power, len(_checked_transition(transition)))
        return cls.from_snr(transition, received / _positive("noise", noise), bandwidth)

    @classmethod
    def rayleigh(
        cls, mean_snr_db: float, doppler_hz: float, slot_s: float, n_states: int
    ) -> Channel:
        """Return Rayleigh fading, quantised into equally likely SNR states.

        The chain moves between adjacent states only. A state's rate is the mean of log2(1 + SNR)
        within it, in bit/s/Hz.

        Args:
            mean_snr_db: The mean signal-to-noise ratio in dB, in -200..200.
            doppler_hz: The maximum Doppler shift in Hz.
            slot_s: The length of a slot in seconds.
            n_states: The number of states, in 2..64.

        Raises:
            ScenarioError: If an argument is out of range, or if the fading is too fast for moves
                between adjacent states only.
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

    @classmethod
    def from_doppler(
        cls,
        mean_snr_db: float,
        doppler_hz: float,
        slot_s: float,
        rates: ArrayLike | str = "cqi",
        thresholds_db: ArrayLike | None = None,
    ) -> Channel:
        """Return Rayleigh fading whose states are the SNR bands of a table of rates.

        The matrix is the exact law of one slot under Jakes' model, so it holds at any speed.

        Args:
            mean_snr_db: The mean signal-to-noise ratio in dB, in -50..80.
            doppler_hz: The maximum Doppler shift in Hz.
            slot_s: The length of a slot in seconds.
            rates: `"cqi"` for the 4-bit CQI table of 5G NR, in bit/s/Hz, whose states are CQI 0 to
                15. Or the rate above each of `thresholds_db`; below the lowest, the rate is 0.
            thresholds_db: With rates of your own, the rising SNRs in dB from which each holds.

        Raises:
            ScenarioError: If an argument is not valid, or `doppler_hz × slot_s` is below 0.0001.

        Example:
            >>> from aocsi_gym import Channel
            >>> Channel.from_doppler(mean_snr_db=10, doppler_hz=30, slot_s=0.001).n_states
            16
        """
        band_rates, thresholds = checked_rate_table(rates, thresholds_db)
        if not -50 <= _number("mean_snr_db", mean_snr_db) <= 80:
            raise ScenarioError(f"mean_snr_db must be in -50..80, got {mean_snr_db}")
        speed = _positive("doppler_hz", doppler_hz) * _positive("slot_s", slot_s)
        if speed < MIN_DOPPLER_PER_SLOT * (1 - 1e-9):
            raise ScenarioError(
                f"doppler_hz × slot_s is {speed:.3g}, and must be at least {MIN_DOPPLER_PER_SLOT}: "
                "such a channel hardly moves in thousands of slots. Use a longer slot"
            )
        return cls(one_step_chain(mean_snr_db, jakes_correlation(speed), thresholds), band_rates)

    @property
    def transition(self) -> np.ndarray:
        """The transition probabilities, indexed `[state, next state]`. Read-only."""
        return self._transition

    @property
    def rates(self) -> np.ndarray:
        """The rate that serving the user earns in each state. Read-only."""
        return self._rates

    @property
    def n_states(self) -> int:
        """The number of states (C)."""
        return len(self._rates)

    @cached_property
    def stationary(self) -> np.ndarray:
        """The stationary distribution: the long-run share of slots in each state. Read-only."""
        distribution = stationary_distribution(self._transition)
        distribution.flags.writeable = False
        return distribution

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
    """An ON/OFF user whose statistics are drawn uniformly from ranges.

    They are drawn for each seed or, if the scenario says `redraw="episode"`, for each episode.

    Args:
        mean: The lowest and highest long-run share of slots that are ON.
        correlation: The lowest and highest correlation between consecutive slots, which is p − r
            in the terms of `Channel.on_off`.

    Raises:
        ScenarioError: If a range is not `(low, high)`, or the ranges allow an invalid channel.
    """

    mean: tuple[float, float]
    correlation: tuple[float, float]
    rates: ClassVar = np.array([0.0, 1.0])

    def __post_init__(self) -> None:
        for field in ("mean", "correlation"):
            object.__setattr__(self, field, checked_range(field, getattr(self, field)))
        try:  # p and r are bilinear in the two draws, so the corners are the extremes
            for corner in ((0, 0), (0, 1), (1, 0), (1, 1)):
                self.at(*corner)
        except ScenarioError as error:
            raise ScenarioError(
                f"mean {self.mean} and correlation {self.correlation} allow a channel "
                f"that is not valid: {error}"
            ) from None

    def at(self, along_mean: float, along_correlation: float) -> Channel:
        """Return the ON/OFF channel at a given point of the two ranges.

        Args:
            along_mean: The position in the range of means, from 0 (lowest) to 1 (highest).
            along_correlation: The position in the range of correlations, likewise.
        """
        p, r = self._p_and_r(along_mean, along_correlation)
        return Channel.on_off(round(p, 12), round(r, 12))

    def transitions(self, points: np.ndarray) -> np.ndarray:
        """Return the matrices of `at` for many points at once, as `[..., state, next state]`.

        Args:
            points: The arguments of `at`, on the last axis.
        """
        matrices = np.empty((*points.shape, 2))
        matrices[..., 1, 1], matrices[..., 0, 1] = self._p_and_r(points[..., 0], points[..., 1])
        matrices[..., 0] = 1 - matrices[..., 1]
        return matrices.clip(0, 1)

    def file_keys(self) -> dict[str, Any]:
        """Return the keys and values that give this user in a scenario file."""
        return {"mean": list(self.mean), "correlation": list(self.correlation)}

    def _p_and_r(self, along_mean: Any, along_correlation: Any) -> tuple[Any, Any]:
        mean = self.mean[0] + along_mean * (self.mean[1] - self.mean[0])
        low, high = self.correlation
        correlation = low + along_correlation * (high - low)
        r = mean * (1 - correlation)
        return r + correlation, r


def checked_range(field: str, value: Any) -> tuple[float, float]:
    """Return `value` as its two ends, or raise `ScenarioError` unless it is `[low, high]`."""
    ends = _array(field, value)
    if ends.shape != (2,) or not ends[0] <= ends[1]:
        raise ScenarioError(f"{field} must be a range [low, high], got {ends.tolist()}")
    return float(ends[0]), float(ends[1])


def checked_rate_table(rates: Any, thresholds_db: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return each SNR band's rate and the thresholds between bands, or raise `ScenarioError`.

    The arguments are those of `Channel.from_doppler`.
    """
    if isinstance(rates, str) and (rates != "cqi" or thresholds_db is not None):
        raise ScenarioError(f'rates must be "cqi" alone, or numbers with thresholds_db: {rates!r}')
    if isinstance(rates, str):
        rates, thresholds_db = CQI_RATES, CQI_THRESHOLDS_DB
    if thresholds_db is None:
        raise ScenarioError("rates of your own need thresholds_db: the SNR from which each holds")
    thresholds, given = _array("thresholds_db", thresholds_db), _array("rates", rates)
    in_range = thresholds.ndim == 1 and 0 < len(thresholds) < MAX_STATES
    if not in_range or not (np.abs(thresholds) <= 100).all() or (np.diff(thresholds) <= 0).any():
        raise ScenarioError(
            f"thresholds_db must list 1 to {MAX_STATES - 1} rising numbers in -100..100, got "
            f"{thresholds.tolist()}"
        )
    if given.shape != thresholds.shape:
        raise ScenarioError(
            f"rates needs one value for each of the {len(thresholds)} thresholds_db, got "
            f"{given.tolist()}. The rate below the lowest threshold is 0, and is not listed"
        )
    return _per_state("rates", np.append(0, given), len(given) + 1), thresholds


def stationary_distribution(transition: np.ndarray) -> np.ndarray:
    """Return the stationary distribution of a transition matrix.

    It uses state elimination, which never subtracts, so it is exact for slow chains too.
    """
    recurrent = reached_from_everywhere(transition)
    chain = transition[np.ix_(recurrent, recurrent)]
    for last in range(len(chain) - 1, 0, -1):
        chain[:last, last] /= chain[last, :last].sum()
        chain[:last, :last] += np.outer(chain[:last, last], chain[last, :last])
    weight = np.ones(len(chain))
    for state in range(1, len(chain)):
        weight[state] = weight[:state] @ chain[:state, state]
    distribution = np.zeros(len(transition))
    distribution[recurrent] = weight / weight.sum()
    return distribution


def reached_from_everywhere(transition: np.ndarray) -> np.ndarray:
    """Return a flag for each state: whether every state can reach it.

    These states are the chain's closed class if it has just one. Otherwise there are none.
    """
    reachable = transition > 0
    if not reachable.all():
        np.fill_diagonal(reachable, True)
        for _ in range(len(reachable).bit_length()):
            reachable = reachable @ reachable
    return np.asarray(reachable.all(axis=0))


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
            "transition has no single stationary distribution: its states fall into groups "
            f"that never reach each other: {matrix.tolist()}"
        )
    return matrix


def _refuse_transposed(matrix: np.ndarray) -> None:
    """Raise `ScenarioError` if the columns sum to 1 and the rows do not.

    A slow chain's rows sum nearly to 1 even then, and normalising them would give another chain.
    """
    columns, rows = (np.abs(matrix.sum(axis) - 1).max() for axis in (0, 1))
    rounding = np.clip(0.01 * (matrix.sum(axis=1) - matrix.diagonal()).max(), 1e-13, 1e-6)
    tolerance = ROW_SUM_TOLERANCE if rows > ROW_SUM_TOLERANCE + 1e-12 else rows / 10
    if rows > rounding and columns <= tolerance:
        raise ScenarioError(
            "transition's columns sum to 1 and its rows do not: row k must be the distribution of "
            f"the state after k. If you meant columns, transpose it: {matrix.T.tolist()!r:.200}"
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
