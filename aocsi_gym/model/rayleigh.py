"""The level-crossing Markov model of Rayleigh fading."""

import numpy as np

from aocsi_gym.model.checks import ScenarioError

# In a simulated Jakes process 4% of moves skip a state at this chance of leaving, and 17% at 0.9.
MAX_LEAVE_PROBABILITY = 0.5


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
