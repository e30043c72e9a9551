"""`fit`, which turns measured channel traces into a scenario."""

from collections.abc import Collection, Sequence

import numpy as np

from aocsi_bench.traces.fitting.alignment import align, correlation
from aocsi_bench.traces.fitting.chains import (
    count_pairs,
    estimate_chain,
    prediction_skill,
    state_shares,
)
from aocsi_bench.traces.fitting.fitted import SKILL_AGES, Fit, FittedUser
from aocsi_bench.traces.fitting.options import ReadOptions, Where, conditions
from aocsi_bench.traces.fitting.series import Series, read_series
from aocsi_bench.traces.tables.sources import Source
from aocsi_bench.traces.tables.table import LogError
from aocsi_gym import Channel, Scenario
from aocsi_gym.model.checks import MAX_STATES, MAX_USERS, whole_number


class _Unstated(str):
    """A default string that can be distinguished from the same word passed by the caller."""


UNSTATED_UNIT = _Unstated("db")


def fit(
    files: Source | Sequence[Source],
    column: str | int | Sequence[str | int] = (),
    *,
    budget: int | None = None,
    edges: Sequence[float] | None = None,
    states: int | None = None,
    user_column: str | int | None = None,
    where: Where = (),
    join: bool = False,
    time_column: str | int | None = None,
    slot: str | float | None = None,
    unit: str = UNSTATED_UNIT,
    noise: float | None = None,
    rates: Sequence[float] | None = None,
    pool_rates: bool = False,
    replay: bool = False,
    aligned: bool = False,
    horizon: int = 1000,
    name: str = "fitted",
    missing: Collection[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    allow_mixed: bool = False,
) -> Fit:
    """Fit a Markov channel to each user's measured trace, and build a scenario of them.

    Args:
        files: Trace files, folders or archives of them, DataFrames or arrays. Each table, value
            column and name in `user_column` gives a user.
        column: The values' column, or several: a name, a pattern such as `"ch*"`, or a number
            from 1. Without it, an array gives all columns, and a table an error that lists them.
        budget: The number of users served per slot. It is required.
        edges: Rising boundaries between states, of the SNR in `unit`. A value on an edge belongs
            to the upper state.
        states: In place of `edges`, a number of states to cut at quantiles over all users.
        user_column: A column whose values name users.
        where: The rows to keep, as in `{"direction": "DL"}`. A list allows several values.
        join: Make one user of each name across files, or of all files if there are no names.
        time_column: The column of timestamps, which is detected by default. With `"none"`, rows
            are consecutive slots.
        slot: A longer slot than the trace's, as in `"10ms"`. Each takes its first reading.
        unit: `"db"`, `"linear"`, or `"state"` for numbers such as CQI. Each distinct state value is
            a state, unless `edges` or `states` group them. If it is not given, the column's name
            may say another, and values that do not look like an SNR in dB are refused.
        noise: The noise floor in `unit`, if the values are received power.
        rates: Each state's rate. By default the user's mean of log2(1 + SNR) in the state, or of
            the value itself for `unit="state"`.
        pool_rates: Take that mean over all users.
        replay: Fit on the first half of each trace. Training plays that half, and scoring the
            second.
        aligned: Replay all users from the same instant, on the slots that all of them have.
        horizon: The number of slots per episode.
        name: The scenario's name.
        missing: Further cells that mean no value.
        decimal: The decimal mark, `"."` or `","`, if the file leaves it ambiguous.
        encoding: The text encoding, such as `"cp1251"`, if it is not detected.
        sheet: The worksheet of a workbook, if several have the columns.
        allow_mixed: Fit a user's rows as one channel even if another column seems to split them
            into several. By default that is an error, which names the column.

    Returns:
        A `Fit`, which holds the `scenario`, each user's statistics in `users`, the `edges` between
        states, and `notices` of what was assumed. It can be printed, saved and plotted.

    Raises:
        LogError: If a trace cannot be read, is ambiguous or too short, or the options do not fit.
        ValueError: If the scenario is invalid, as with a `budget` above the number of users.

    Example:
        >>> import pandas as pd
        >>> from aocsi_bench import fit
        >>> snr_db = pd.DataFrame({"near": [15, 18, 16, 4] * 25, "far": [2, 5, 12, 3] * 25})
        >>> fitted = fit(snr_db, ["near", "far"], edges=[10], budget=1)
        >>> fitted.scenario.n_users
        2
        >>> fitted.users[0].shares.tolist()
        [0.25, 0.75]
    """
    if aligned and not replay:
        raise LogError("--aligned needs --replay: fitted chains are independent of each other")
    column = () if column is None else column
    options = ReadOptions(
        list(map(str, [column] if isinstance(column, str | int | np.integer) else column)),
        None if user_column is None else str(user_column),
        None if unit is UNSTATED_UNIT else unit,
        noise,
        [missing] if isinstance(missing, str) else list(map(str, missing)),
        decimal,
        encoding,
        sheet,
        None if time_column is None else str(time_column),
        None if slot is None else str(slot),
        conditions(where or ()),
        join,
        has_edges=edges is not None or states is not None,
        has_rates=rates is not None,
        allow_mixed=allow_mixed,
    )
    recorded = read_series(files, options)
    unit, notices = recorded.unit, recorded.notices
    if budget is None:
        raise LogError("give the number of users served per slot, as in --budget 2")
    series = _long_enough(recorded.series, replay, notices)
    series = _long_enough(align(series, notices), replay, notices) if aligned else series
    whole_number("the number of users in the logs", len(series), 1, MAX_USERS, LogError)
    halves = [_midpoint(user.values) for user in series]
    fitted = [
        user.values[: half if replay else None] for user, half in zip(series, halves, strict=True)
    ]
    cuts = _edges(fitted, [user.values for user in series], edges, states, unit, notices)
    if unit == "linear" and options.unit is None and edges is not None and cuts[0] <= 0:
        raise LogError("the values are linear, and so are the edges: give 1 for 0 dB, and so on")
    n_states = len(cuts) + 1
    pooled = _mean_rates(np.concatenate(fitted), cuts, unit, _rates_at_edges(cuts, unit))
    if rates is not None and len(rates) != n_states:
        raise LogError(
            f"there are {n_states} states, cut at {cuts.tolist()}, and {len(rates)} rates; "
            "see --edges"
        )
    if rates is None and unit == "state":
        notices.append("A state's rate is its value in the log; pass --rates for real ones.")
    users, paths = [], [_states(user.values, cuts) for user in series]
    for user, path, used, half in zip(series, paths, fitted, halves, strict=True):
        counts, shares = (
            count_pairs(path[: len(used)], n_states),
            state_shares(path[: len(used)], n_states),
        )
        transition, repairs = estimate_chain(counts, shares)
        notices += [f"{user.name} {what}." for what in repairs]
        means = pooled if pool_rates else _mean_rates(used, cuts, unit, pooled)
        channel = Channel(transition, means if rates is None else rates)
        rows, absent = len(path) - user.gaps, int((path < 0).sum()) - user.gaps
        skill = _skill(path, half, n_states)
        users.append(FittedUser(user.name, rows, absent, counts, shares, channel, skill))
    mean, sentence, notable = correlation(series, paths)
    if notable and not aligned:
        notices.append("Users are correlated, which only --replay --aligned keeps.")
    first, second = _halves(paths, halves, horizon, notices) if replay else (None, None)
    listed, columns = (
        ", ".join(f"{edge:g}" for edge in cuts),
        ", ".join(options.columns) or "an array",
    )
    scenario = Scenario(
        [user.channel for user in users],
        budget,
        horizon,
        name=name,
        description=f"{'Replayed from' if replay else 'Fitted to'} {columns}, "
        f"cut at {listed}{' dB' * (unit == 'db')}.",
        recordings=first,
        held_out=second,
        aligned=aligned,
    )
    findings = list(filter(None, [recorded.timing, sentence]))
    return Fit(scenario, users, cuts, list(dict.fromkeys(notices)), recorded.slot_s, mean, findings)


def _long_enough(series: list[Series], replay: bool, notices: list[str]) -> list[Series]:
    """Return the users that can be fitted. Beside long traces, a few stray rows do not count."""
    counts = [int(np.count_nonzero(~np.isnan(user.values))) for user in series]
    least, kept, problems = max(2, min(10, max(counts) // 20)), [], []
    for user, count in zip(series, counts, strict=True):
        present = ~np.isnan(user.values[: _midpoint(user.values) if replay and count else None])
        if count < least:
            problems.append(f"{user.name} has {count} value{'s' * (count != 1)}, too few for a fit")
        elif not (present[1:] & present[:-1]).any():
            advice = "; for sparse ones, pass a longer --slot" * (user.times is not None)
            problems.append(f"{user.name} has no two consecutive values{advice}")
        else:
            kept.append(user)
    if not kept:
        raise LogError(" ".join([f"{problems[0]}.", *notices[:3]]))
    notices += [f"{problem}, and is left out." for problem in problems[:10]]
    notices += [f"So are {len(problems) - 10:,} more users."] * (len(problems) > 10)
    return kept


def _midpoint(values: np.ndarray) -> int:
    """Return the index at which the second half of the non-missing values starts."""
    present = np.flatnonzero(~np.isnan(values))
    return int(present[len(present) // 2])


def _halves(
    paths: list[np.ndarray], halves: list[int], horizon: int, notices: list[str]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each user's states to train on and those to score on, without the missing ones."""
    split = [np.split(path, [half]) for path, half in zip(paths, halves, strict=True)]
    first, second = ([parts[k][parts[k] >= 0] for parts in split] for k in (0, 1))
    if (shortest := min(map(len, first))) < horizon:
        notices.append(
            f"The shortest replayed half has {shortest} rows, so it repeats in an episode."
        )
    return first, second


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
    """Return the rates of unvisited states: that at the lower edge, and 0 for the lowest state."""
    return np.append(0, _rate(cuts.clip(-300, 90) if unit == "db" else cuts.clip(0), unit))


def _mean_rates(values: np.ndarray, cuts: np.ndarray, unit: str, unseen: np.ndarray) -> np.ndarray:
    values = values[~np.isnan(values)]
    path = _states(values, cuts)
    visits = np.bincount(path, minlength=len(unseen))
    totals = np.bincount(path, _rate(values, unit), len(unseen))
    return np.where(visits > 0, totals / np.maximum(visits, 1), unseen)


def _skill(path: np.ndarray, half: int, n_states: int) -> dict[int, float]:
    shares = state_shares(path[:half], n_states)
    transition = estimate_chain(count_pairs(path[:half], n_states), shares)[0]
    return {age: prediction_skill(transition, shares, path[half:], age) for age in SKILL_AGES}
