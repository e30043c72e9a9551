"""Users that were recorded at the same time: aligning them, and how correlated they are."""

from dataclasses import replace

import numpy as np
import pandas as pd

from aocsi_bench.logs.series import Series
from aocsi_bench.sheets.table import LogError

_COMPARED_USERS = 32
_COMPARED_SLOTS = 20_000
_NOTABLE = 0.2


def align(series: list[Series], notices: list[str]) -> list[Series]:
    """The users on the slots of the longest, without the slots that any of them lacks."""
    longest, columns = max(series, key=lambda own: len(own.values)), []
    for own in series:
        if problem := _obstacle(own, longest):
            raise LogError(f"{own.name} and {longest.name} cannot be aligned: {problem}")
        columns.append(_at_slots_of(own, longest))
    lacking = np.isnan(columns).any(axis=0)
    kept = np.count_nonzero(~lacking)
    if kept < 4:
        worst = series[int(np.isnan(columns).sum(axis=1).argmax())]
        raise LogError(
            f"the users cannot be aligned: they have {kept} slots in common, and {worst.name} "
            "lacks most. Were they recorded at the same time?"
        )
    if kept < (most := max(np.count_nonzero(~np.isnan(own.values)) for own in series)):
        notices.append(f"Aligning keeps the {kept:,} slots that every user has, of {most:,}.")
    return [
        replace(longest, name=own.name, values=np.where(lacking, np.nan, values))
        for own, values in zip(series, columns, strict=True)
    ]


def correlation(series: list[Series], paths: list[np.ndarray]) -> tuple[float, str, bool]:
    """The mean correlation of users' states, a sentence on it, and whether it is beyond chance."""
    series = [
        replace(own, values=np.where(path < 0, np.nan, path))
        for own, path in zip(series[:_COMPARED_USERS], paths, strict=False)
    ]
    longest, several = max(series, key=lambda own: len(own.values)), len(series) > 1
    series = [own for own in series if not _obstacle(own, longest)]
    stride = len(longest.values) // _COMPARED_SLOTS + 1
    frame = pd.DataFrame(dict(enumerate(_at_slots_of(own, longest)[::stride] for own in series)))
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
        memory = np.array([_memory(frame[own].to_numpy()) for own in frame])
    both = np.outer(memory, memory)[pairs].clip(0, 0.999)
    spread = np.sqrt((1 + both) / (1 - both) / (present.T @ present)[pairs])
    values = matrix[pairs]
    mean, top = float(values.mean()), int(np.abs(values).argmax())
    notable = (np.abs(values) > np.maximum(_NOTABLE, 4 * spread)).any()
    notable |= mean > max(_NOTABLE / 2, 4 * np.linalg.norm(spread) / len(values))
    text = f"Correlation of users' states at the same slot: {mean:.2f}"
    if len(values) > 1:
        one, other = (series[at].name for at in np.argwhere(pairs)[top])
        text += f" on average over {len(values)} pairs, and {values[top]:.2f} for {one} and {other}"
    return mean, f"{text}.", bool(notable)


def _memory(values: np.ndarray) -> float:
    """The correlation of one slot with the next."""
    values = values[~np.isnan(values)]
    values = values - values.sum() / len(values) if len(values) else values
    return float(np.nan_to_num(values[1:] @ values[:-1] / (values @ values)))


def _obstacle(own: Series, other: Series) -> str:
    if own.times is None and other.times is None:
        lengths = len(own.values), len(other.values)
        return "they have no time column, and {} and {} rows".format(*lengths) * (
            lengths[0] != lengths[1]
        )
    if own.times is None or other.times is None:
        return "only one has a time column"
    if np.array_equal(own.times, other.times, equal_nan=True):
        return ""
    if any((np.diff(times[~np.isnan(times)]) < 0).any() for times in (own.times, other.times)):
        return "time starts again within a log"
    return "" if 0.8 <= own.step / other.step <= 1.25 else "their slots differ; pass --slot"


def _at_slots_of(own: Series, other: Series) -> np.ndarray:
    """For each slot of `other`, the nearest value of `own`, unless that has a gap there."""
    if own.times is None or other.times is None or np.array_equal(own.times, other.times, True):
        return own.values
    rows = np.flatnonzero(~np.isnan(own.times))
    times, wanted = own.times[rows], other.times
    after = np.searchsorted(times, wanted).clip(1, len(times) - 1)
    early, late = wanted - times[after - 1], times[after] - wanted
    inside = (rows[after] - rows[after - 1] == 1) & (early >= 0) & (late >= 0)
    near = np.minimum(np.abs(early), np.abs(late)) <= 0.51 * own.step
    nearest = rows[after - (early <= late + 0.01 * own.step)]
    return np.where(inside | near, own.values[nearest], np.nan)
