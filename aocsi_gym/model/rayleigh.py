"""Markov models of Rayleigh fading: by level crossings, and by the exact law of one slot."""

from typing import Any

import numpy as np

from aocsi_gym.model.checks import ScenarioError

# In a simulated Jakes process 4% of moves skip a state at this chance of leaving, and 17% at 0.9.
MAX_LEAVE_PROBABILITY = 0.5
# CQI 1 to 15: the spectral efficiencies of 3GPP TS 38.214, table 5.2.2.1-2, in bit/s/Hz. The
# standard sets no SNRs; these are the conventional ones for a block error rate of 10%.
CQI_RATES = (0.1523, 0.2344, 0.377, 0.6016, 0.877, 1.1758, 1.4766, 1.9141)
CQI_RATES += (2.4063, 2.7305, 3.3223, 3.9023, 4.5234, 5.1152, 5.5547)  # type: ignore[assignment]
CQI_THRESHOLDS_DB = (
    -6.7,
    -4.7,
    -2.3,
    0.2,
    2.4,
    4.3,
    5.9,
    8.1,
    10.3,
    11.7,
    14.1,
    16.3,
    18.7,
    21,
    22.7,
)
MIN_DOPPLER_PER_SLOT = 1e-4  # below it, the noncentral χ² is slow to evaluate
_NEVER_REACHED = 60.0  # times the mean SNR, which is exceeded with a probability of 1e-26
_DECIMALS = 9  # later digits are rounding noise, which differs between platforms


def level_crossing_chain(
    mean_snr: float, doppler_per_slot: float, n_states: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the transition matrix and rates of `n_states` equally likely SNR bands.

    The SNR is exponential and crosses the level x·mean, in each direction,
    sqrt(2πx)·doppler·exp(−x) times a second. Crossings per slot, divided by a band's share of
    the time, give the probability of leaving the band that way.
    """
    from scipy.integrate import quad

    edges = -np.log1p(-np.arange(n_states) / n_states)  # lower edges, in units of the mean
    move = n_states * np.sqrt(2 * np.pi * edges[1:]) * doppler_per_slot * np.exp(-edges[1:])
    transition = np.diag(move, 1) + np.diag(move, -1)
    leave = transition.sum(axis=1)
    if leave.max() > MAX_LEAVE_PROBABILITY:
        allowed = doppler_per_slot * MAX_LEAVE_PROBABILITY / leave.max()
        raise ScenarioError(
            f"fading is too fast for moves between adjacent states: doppler_hz × slot_s is "
            f"{doppler_per_slot:.3g}, and {n_states} states allow at most {allowed:.3g}. "
            "Use a shorter slot or fewer states"
        )
    rates = [
        n_states * quad(lambda x: np.log1p(mean_snr * x) / np.log(2) * np.exp(-x), low, high)[0]
        for low, high in zip(edges, [*edges[1:], np.inf], strict=True)
    ]
    return transition + np.diag(1 - leave), np.array(rates)


def jakes_correlation(doppler_per_slot: Any) -> Any:
    """Return the correlation of the complex gain from one slot to the next, by Jakes' model."""
    from scipy.special import j0

    return j0(2 * np.pi * doppler_per_slot)


def one_step_chain(mean_snr_db: Any, correlation: Any, thresholds_db: np.ndarray) -> np.ndarray:
    """Return the exact probabilities of moving between SNR bands in one slot of Rayleigh fading.

    The SNRs X and Y of two slots, in units of their mean, have the power correlation r. For a ≤ b,
    with F(x; λ) the noncentral χ² distribution of two degrees of freedom and c = 2 / (1 − r),

        Pr(X > a, Y > b) = exp(−a) F(c r a; c b) + exp(−b) (1 − F(c a; c r b)).

    Args:
        mean_snr_db: The mean SNR. It may be an array, whose axes come first in the result.
        correlation: The correlation of the complex gain between slots, with the same shape.
        thresholds_db: The rising SNRs between the bands.

    Returns:
        Probabilities indexed `[..., band, next band]`.
    """
    from scipy.stats import ncx2

    edges = 10 ** ((thresholds_db - np.asarray(mean_snr_db)[..., None]) / 10)
    edges = np.minimum(edges, _NEVER_REACHED)
    r, (rows, columns) = np.square(correlation)[..., None], np.triu_indices(len(thresholds_db))
    a, b, c = edges[..., rows], edges[..., columns], 2 / (1 - r)
    both = np.exp(-a) * ncx2.cdf(c * r * a, 2, c * b) + np.exp(-b) * ncx2.sf(c * a, 2, c * r * b)
    above = np.zeros((*edges.shape[:-1], *(len(thresholds_db) + 2,) * 2))  # with 0 and ∞ as edges
    above[..., rows + 1, columns + 1] = above[..., columns + 1, rows + 1] = both
    above[..., 0, 1:-1] = above[..., 1:-1, 0] = np.exp(-edges)
    above[..., 0, 0] = 1
    joint = np.diff(np.diff(above, axis=-1), axis=-2).clip(0)
    shares = joint.sum(axis=-1, keepdims=True)
    n_bands = len(thresholds_db) + 1
    never = np.pad(edges, [(0, 0)] * (edges.ndim - 1) + [(1, 0)])[..., None] >= _NEVER_REACHED
    transition = np.where(never, np.eye(n_bands, k=-1), joint / np.maximum(shares, 1e-300))
    transition = transition.round(_DECIMALS)
    return transition / transition.sum(axis=-1, keepdims=True)
