"""`fit`: from logs to a scenario."""

import os
from collections.abc import Collection, Sequence

import numpy as np

from aocsi_bench.logs.chains import count_pairs, estimate_chain, prediction_skill, state_shares
from aocsi_bench.logs.fitted import SKILL_AGES, Fit, FittedUser
from aocsi_bench.logs.series import Reading, read_series
from aocsi_bench.sheets.table import LogError
from aocsi_gym import Channel, Scenario
from aocsi_gym.model.checks import MAX_STATES, MAX_USERS, whole_number

_LIKE_POWER_DB = -40
_Path = str | os.PathLike[str]


def fit(
    files: _Path | Sequence[_Path],
    column: str | Sequence[str],
    *,
    budget: int,
    edges: Sequence[float] | None = None,
    states: int | None = None,
    user_column: str | None = None,
    unit: str = "db",
    noise: float | None = None,
    rates: Sequence[float] | None = None,
    pool_rates: bool = False,
    replay: bool = False,
    horizon: int = 1000,
    name: str = "fitted",
    missing: Collection[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Fit:
    """Fit a Markov channel to each user's log. Rows are taken as consecutive slots.

    Args:
        files: CSV, text or .xlsx logs. Each file, column and user value gives a user.
        column: The name of the values' column, or several.
        budget, horizon, name: Of the scenario.
        edges: Rising boundaries between states, of the SNR in `unit`. A value on an edge belongs
            to the upper state.
        states: In place of `edges`, a number of states to cut at quantiles over all users.
        user_column: A column whose values name users.
        unit: `"db"`, `"linear"`, or `"state"` for whole numbers such as CQI. Each distinct state
            value is a state, unless `edges` or `states` group them.
        noise: The noise floor in `unit`, if the values are received power.
        rates: Each state's rate. By default the user's mean of log2(1 + SNR) in the state, or of
            the value itself for `unit="state"`.
        pool_rates: Take that mean over all users.
        replay: Fit on the first half of each log, and make a scenario that plays the second.
        missing: Further cells that mean no value.
        decimal, encoding, sheet: For files that do not settle these themselves.
    """
    columns = [column] if isinstance(column, str) else list(column)
    missing = [missing] if isinstance(missing, str) else list(map(str, missing))
    how = Reading(columns, user_column, unit, noise, missing, decimal, encoding, sheet)
    series, notices = read_series([files] if isinstance(files, str | os.PathLike) else files, how)
    whole_number("the number of users in the logs", len(series), 1, MAX_USERS, LogError)
    halves = [_half(user, values) for user, values in series]
    fitted = [v[:half] if replay else v for (_, v), half in zip(series, halves, strict=True)]
    cuts = _edges(fitted, [values for _, values in series], edges, states, unit, notices)
    size = len(cuts) + 1
    pooled = _mean_rates(np.concatenate(fitted), cuts, unit, _rates_at_edges(cuts, unit))
    if rates is not None and len(rates) != size:
        raise LogError(f"there are {size} states and {len(rates)} rates")
    if rates is None and unit == "state":
        notices.append("A state's rate is its value in the log; pass --rates for real ones.")
    if unit == "db" and noise is None and np.nanmedian(np.concatenate(fitted)) < _LIKE_POWER_DB:
        notices.append("The values look like received power, not SNR; if so, pass --noise.")
    users, recordings = [], []
    for (user, values), used, half in zip(series, fitted, halves, strict=True):
        path = _states(values, cuts)
        counts, shares = count_pairs(path[: len(used)], size), state_shares(path[: len(used)], size)
        if not counts.any():
            raise LogError(f"{user} has no two consecutive values to fit a transition on")
        transition, mended = estimate_chain(counts, shares)
        notices += [f"{user} {what}." for what in mended]
        own = pooled if pool_rates else _mean_rates(used, cuts, unit, pooled)
        channel = Channel(transition, own if rates is None else rates)
        gaps, skill = int(np.isnan(values).sum()), _skill(path, half, size)
        users.append(FittedUser(user, len(values), gaps, counts, shares, channel, skill))
        recordings.append(path[half:][path[half:] >= 0])
    if replay and (shortest := min(map(len, recordings))) < horizon:
        notices.append(
            f"The shortest replayed half has {shortest} rows, so it repeats in an episode."
        )
    listed = ", ".join(f"{edge:g}" for edge in cuts)
    scenario = Scenario(
        [user.channel for user in users],
        budget,
        horizon,
        name=name,
        description=f"{'Replayed from' if replay else 'Fitted to'} {', '.join(columns)}, "
        f"cut at {listed}{' dB' * (unit == 'db')}.",
        recordings=recordings if replay else None,
    )
    return Fit(scenario, users, cuts, notices)


def _half(user: str, values: np.ndarray) -> int:
    """The row at which the second half of the values starts."""
    present = np.flatnonzero(~np.isnan(values))
    if len(present) < 2:
        raise LogError(f"{user} has {len(present)} values; a fit needs at least 2")
    return int(present[len(present) // 2])


def _edges(
    fitted: list[np.ndarray],
    whole: list[np.ndarray],
    edges: Sequence[float] | None,
    states: int | None,
    unit: str,
    notices: list[str],
) -> np.ndarray:
    if edges is not None and states is not None:
        raise LogError("give edges or states, not both")
    if edges is not None:
        cuts = np.array(edges, float)
        if cuts.ndim != 1 or not np.isfinite(cuts).all() or (np.diff(cuts) <= 0).any():
            raise LogError(f"edges must be finite and rising, got {cuts.tolist()}")
    elif states is not None:
        states = whole_number("states", states, 2, MAX_STATES, LogError)
        values = np.sort(np.concatenate(fitted))
        values = values[~np.isnan(values)]
        quantiles = values[np.arange(1, states) * len(values) // states]
        above_least = values[min(np.searchsorted(values, values[0], "right"), len(values) - 1)]
        cuts = np.unique(np.maximum(quantiles, above_least))
        if len(cuts) + 1 < states:
            notices.append(f"Values repeat, so the quantiles give {len(cuts) + 1} states.")
    elif unit == "state":
        values = np.concatenate(whole)
        cuts = np.unique(values[~np.isnan(values)])[1:]
    else:
        raise LogError("give edges, as in --edges 0,10, or a number of states, as in --states 3")
    if not 1 <= len(cuts) < MAX_STATES:
        raise LogError(f"that makes {len(cuts) + 1} states; there must be 2 to {MAX_STATES}")
    return cuts


def _states(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), -1, np.searchsorted(cuts, values, side="right"))


def _rate(values: np.ndarray, unit: str) -> np.ndarray:
    return (
        values
        if unit == "state"
        else np.log2(1 + (10 ** (values / 10) if unit == "db" else values))
    )


def _rates_at_edges(cuts: np.ndarray, unit: str) -> np.ndarray:
    """For states that nobody visits: the rate at the state's lower edge, and 0 for the lowest."""
    return np.append(0, _rate(cuts.clip(-300, 90) if unit == "db" else cuts.clip(0), unit))


def _mean_rates(values: np.ndarray, cuts: np.ndarray, unit: str, unseen: np.ndarray) -> np.ndarray:
    values = values[~np.isnan(values)]
    path = _states(values, cuts)
    visits = np.bincount(path, minlength=len(unseen))
    totals = np.bincount(path, _rate(values, unit), len(unseen))
    return np.where(visits > 0, totals / np.maximum(visits, 1), unseen)


def _skill(path: np.ndarray, half: int, size: int) -> dict[int, float]:
    shares = state_shares(path[:half], size)
    transition = estimate_chain(count_pairs(path[:half], size), shares)[0]
    return {age: prediction_skill(transition, shares, path[half:], age) for age in SKILL_AGES}
