"""Aligning users that were recorded at the same time, and measuring their correlation."""

from dataclasses import replace

import numpy as np
import pandas as pd

from aocsi_bench.traces.fitting.series import Series
from aocsi_bench.traces.tables.table import LogError

_COMPARED_USERS = 32
_COMPARED_SLOTS = 20_000
_NOTABLE = 0.2


def align(series: list[Series], notices: list[str]) -> list[Series]:
    """Put all users on the slots of the longest series, with NaN wherever any lacks a value."""
    longest, columns = max(series, key=lambda user: len(user.values)), []
    for user in series:
        if problem := _why_unalignable(user, longest):
            raise LogError(f"{user.name} and {longest.name} cannot be aligned: {problem}")
        columns.append(_at_slots_of(user, longest))
    lacking = np.isnan(columns).any(axis=0)
    kept = np.count_nonzero(~lacking)
    if kept < 4:
        worst = series[int(np.isnan(columns).sum(axis=1).argmax())]
        raise LogError(
            f"the users cannot be aligned: they have {kept} slots in common, and {worst.name} "
            "lacks most. Were they recorded at the same time?"
        )
    if kept < (most := max(np.count_nonzero(~np.isnan(user.values)) for user in series)):
        notices.append(f"Aligning keeps the {kept:,} slots that every user has, of {most:,}.")
    return [
        replace(longest, name=user.name, values=np.where(lacking, np.nan, values))
        for user, values in zip(series, columns, strict=True)
    ]


def correlation(series: list[Series], paths: list[np.ndarray]) -> tuple[float, str, bool]:
    """Return the mean correlation of users' states, a sentence on it, and whether it is notable.

    `paths` holds each user's states. A notable correlation is both sizeable and beyond chance.
    """
    series = [
        replace(user, values=np.where(path < 0, np.nan, path))
        for user, path in zip(series[:_COMPARED_USERS], paths, strict=False)
    ]
    longest, several = max(series, key=lambda user: len(user.values)), len(series) > 1
    series = [user for user in series if not _why_unalignable(user, longest)]
    stride = len(longest.values) // _COMPARED_SLOTS + 1
    frame = pd.DataFrame(dict(enumerate(_at_slots_of(user, longest)[::stride] for user in series)))
    matrix, present = frame.corr(min_periods=10).to_numpy(), frame.notna().to_numpy(float)
    pairs = np.triu(~np.isnan(matrix), 1)
    if not pairs.any():
        return (
            np.nan,
            "Correlation is unknown: users share too few slots that vary." * several,
            False,
        )
    # Slow channels agree by chance more often: Bartlett's variance for two first-order processes.
    with np.errstate(all="ignore"):
        lag_one = np.array([_autocorrelation(frame[column].to_numpy()) for column in frame])
    both = np.outer(lag_one, lag_one)[pairs].clip(0, 0.999)
    std_error = np.sqrt((1 + both) / (1 - both) / (present.T @ present)[pairs])
    values = matrix[pairs]
    mean, top = float(values.mean()), int(np.abs(values).argmax())
    notable = (np.abs(values) > np.maximum(_NOTABLE, 4 * std_error)).any()
    notable |= mean > max(_NOTABLE / 2, 4 * np.linalg.norm(std_error) / len(values))
    text = f"Correlation of users' states at the same slot: {mean:.2f}"
    if len(values) > 1:
        one, other = (series[i].name for i in np.argwhere(pairs)[top])
        text += f" on average over {len(values)} pairs, and {values[top]:.2f} for {one} and {other}"
    return mean, f"{text}.", bool(notable)


def _autocorrelation(values: np.ndarray) -> float:
    """Return the correlation of each slot with the next."""
    values = values[~np.isnan(values)]
    values = values - values.sum() / len(values) if len(values) else values
    return float(np.nan_to_num(values[1:] @ values[:-1] / (values @ values)))


def _why_unalignable(user: Series, other: Series) -> str:
    """Return why two users cannot be aligned, or "" if they can."""
    if user.times is None and other.times is None:
        lengths = len(user.values), len(other.values)
        return "they have no time column, and {} and {} rows".format(*lengths) * (
            lengths[0] != lengths[1]
        )
    if user.times is None or other.times is None:
        return "only one has a time column"
    if np.array_equal(user.times, other.times, equal_nan=True):
        return ""
    if any((np.diff(times[~np.isnan(times)]) < 0).any() for times in (user.times, other.times)):
        return "time starts again within a log"
    return "" if 0.8 <= user.step / other.step <= 1.25 else "their slots differ; pass --slot"


def _at_slots_of(user: Series, other: Series) -> np.ndarray:
    """Return the value of `user` nearest to each slot of `other`, or NaN where it has a gap."""
    if user.times is None or other.times is None or np.array_equal(user.times, other.times, True):
        return user.values
    rows = np.flatnonzero(~np.isnan(user.times))
    times, wanted = user.times[rows], other.times
    after = np.searchsorted(times, wanted).clip(1, len(times) - 1)
    early, late = wanted - times[after - 1], times[after] - wanted
    inside = (rows[after] - rows[after - 1] == 1) & (early >= 0) & (late >= 0)
    near = np.minimum(np.abs(early), np.abs(late)) <= 0.51 * user.step
    nearest = rows[after - (early <= late + 0.01 * user.step)]
    return np.where(inside | near, user.values[nearest], np.nan)
