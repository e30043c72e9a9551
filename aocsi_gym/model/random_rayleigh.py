"""A Rayleigh user whose mean SNR and Doppler shift are drawn from ranges."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aocsi_gym.model.channel import Channel, RandomOnOff, checked_range, checked_rate_table
from aocsi_gym.model.rayleigh import jakes_correlation, one_step_chain


class RandomRayleigh:
    """A user of `Channel.from_doppler` whose mean SNR and Doppler shift are drawn uniformly.

    They are drawn for each seed or, if the scenario says `redraw="episode"`, for each episode.

    Args:
        mean_snr_db: The lowest and highest mean SNR in dB, or one number.
        doppler_hz: The lowest and highest maximum Doppler shift in Hz, or one number.
        slot_s: The length of a slot in seconds.
        rates: `"cqi"`, or the rate above each threshold, as for `Channel.from_doppler`.
        thresholds_db: With rates of your own, the rising SNRs in dB from which each holds.

    Attributes:
        rates: The rate in each state, beginning with 0 below the lowest threshold.

    Raises:
        ScenarioError: If a range is not `(low, high)`, or the ranges allow an invalid channel.
    """

    def __init__(
        self,
        mean_snr_db: float | tuple[float, float],
        doppler_hz: float | tuple[float, float],
        slot_s: float,
        rates: ArrayLike | str = "cqi",
        thresholds_db: ArrayLike | None = None,
    ) -> None:
        self.mean_snr_db, self.doppler_hz = (
            checked_range(name, ends if isinstance(ends, list | tuple | np.ndarray) else [ends] * 2)
            for name, ends in (("mean_snr_db", mean_snr_db), ("doppler_hz", doppler_hz))
        )
        self.rates, self.thresholds_db = checked_rate_table(rates, thresholds_db)
        self.slot_s = slot_s
        for corner in (0, 1):
            self.at(corner, corner)

    def at(self, along_snr: float, along_doppler: float) -> Channel:
        """Return the channel at a given point of the two ranges.

        Args:
            along_snr: The position in the range of mean SNRs, from 0 (lowest) to 1 (highest).
            along_doppler: The position in the range of Doppler shifts, likewise.
        """
        snr, doppler = map(float, self._point(np.array([along_snr, along_doppler])))
        return Channel.from_doppler(snr, doppler, self.slot_s, self.rates[1:], self.thresholds_db)

    def transitions(self, points: np.ndarray) -> np.ndarray:
        """Return the matrices of `at` for many points at once, as `[..., state, next state]`.

        Args:
            points: The arguments of `at`, on the last axis.
        """
        snr, doppler = self._point(points)
        return one_step_chain(snr, jakes_correlation(doppler * self.slot_s), self.thresholds_db)

    def file_keys(self) -> dict[str, Any]:
        """Return the keys and values that give this user in a scenario file."""
        return {
            "mean_snr_db": list(self.mean_snr_db),
            "doppler_hz": list(self.doppler_hz),
            "slot_s": float(self.slot_s),
            "rates": self.rates[1:].tolist(),
            "thresholds_db": self.thresholds_db.tolist(),
        }

    def _point(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        snr, doppler = self.mean_snr_db, self.doppler_hz
        return np.interp(points[..., 0], (0, 1), snr), np.interp(points[..., 1], (0, 1), doppler)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RandomRayleigh) and self.file_keys() == other.file_keys()

    def __hash__(self) -> int:
        return hash((self.mean_snr_db, self.doppler_hz))

    def __repr__(self) -> str:
        return f"RandomRayleigh({', '.join(f'{k}={v}' for k, v in self.file_keys().items())})"


RandomUser = RandomOnOff | RandomRayleigh
