"""What a column's numbers mean: their unit, and which of them stand for no reading."""

import re
from collections.abc import Collection

import numpy as np

from aocsi_bench.logs.reading import Reading
from aocsi_bench.sheets.numbers import parse_numbers
from aocsi_bench.sheets.table import Columns, LogError, words_of

POWER_WORDS = {"dbm", "rsrp", "rssi", "rscp", "rss", "rxlev"}
_UNIT_WORDS = {
    "db": {"db", "dbm"},
    "linear": {"linear", "lin", "mw", "watt", "watts"},
    "state": {"cqi", "mcs"},
}
_OTHER_UNIT = re.compile(
    r"(?<![a-z])([kmg]?(bps|bits?(/s)?|b/s|bytes?)|asu|percent)(?![a-z])|%"
    r"|[(\[](ms|s|m|[kmg]?hz)[)\]]|(0[.,]\d+|1/\d+|x ?10+|tenths? of( a)?)[ _]?db",
    re.IGNORECASE,
)
_LOUDEST_DB = 250
_LIKE_POWER_DB = -40
_APART_DB = 30
_ALWAYS_MARKS = [2**31 - 1, 1 - 2**31, -(2**31), 2**32 - 1, 2.0**63, -(2.0**63)]
_MARKS = [99, 127, 255, 32767, 65535, -1, -99, -127, -128, -200, -255, -256, -999, -9999, -99999]
_MARKS += [-32767, -32768]


def read_values(
    table: Columns, column: int, how: Reading, notices: list[str]
) -> tuple[np.ndarray, str]:
    """The column's SNRs or states, NaN where there is no reading, and their unit."""
    name = table.names[column]
    label, where = f"{name} {table.units.get(name, '')}", f"{table.path}, column {name!r}"
    words = set(words_of(label)) | ({"watt"} if re.search(r"[(\[_ ]W\b", label) else set())
    said = next((unit for unit, own in _UNIT_WORDS.items() if words & own), None)
    unit = how.unit or said or "db"
    if how.unit is None and (other := _OTHER_UNIT.search(label)):
        raise LogError(
            f"{where} is in {other[0]}, not dB. Pass --unit state with --edges or --states to take "
            "the values as rates, or --unit linear or --unit db if they are an SNR"
        )
    if how.unit is None and unit != "db":
        notices.append(f"Column {name!r} is read as --unit {unit}, by its name; so are any edges.")
    elif said and said != unit:
        notices.append(f"Column {name!r} is read as --unit {unit}, though its name says {said}.")
    if how.noise is not None and (
        unit == "state" or not np.isfinite(how.noise) or (unit == "linear" and how.noise <= 0)
    ):
        raise LogError(
            f"noise must be a finite power in the values' unit, which is {unit}: a level in dB, or "
            "a linear power above 0. States take none"
        )
    values = parse_numbers(table, column, unit == "linear", how.missing, how.decimal)
    power = bool(words & POWER_WORDS) or (how.noise or 0) < _LIKE_POWER_DB
    for mark in _marks(values, unit, power):
        marked = values == mark
        values[marked] = np.nan
        notices.append(
            f"{where}: {marked.sum():,} of {len(values):,} values are {mark:.0f}, "
            "which is taken to mean no reading."
        )
    if how.unit is None and unit == "db" and (doubt := _doubt(values, how, said, words)):
        raise LogError(
            f"{where}: {doubt}. If the values are an SNR in dB after all, pass --unit db"
        )
    if "rsrq" in words and not how.own_rates:
        notices.append(f"{where} is no SNR, yet its rates are taken as an SNR's; pass --rates.")
    _check_range(table, column, values, unit, how.cut)
    if how.noise is not None:
        # Rounded, so that a value that lies on an edge in decimals still does in binary.
        values = np.round(values - how.noise if unit == "db" else values / how.noise, 11)
        if unit == "db" and not _LIKE_POWER_DB < _median(values) < 80:
            notices.append(f"{where}: the median SNR is {_median(values):.0f} dB; check --noise.")
    elif unit == "db" and _median(values) < _LIKE_POWER_DB:
        notices.append("The values look like received power, not SNR; if so, pass --noise.")
    return values, unit


def _median(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan


def _marks(values: np.ndarray, unit: str, power: bool) -> list[float]:
    """The usual marks for no reading that occur here, far from the other values."""
    distinct = np.unique(values[~np.isnan(values)])
    marks = [mark for mark in _ALWAYS_MARKS if mark in distinct]
    suspects = distinct[np.isin(distinct, _MARKS)]
    rest = distinct[~np.isin(distinct, [*_ALWAYS_MARKS, *_MARKS])]
    if unit != "db":
        factor = 10 if unit == "linear" else 2
        top = factor * rest[-1] if len(rest) > 1 else np.inf
        signed = len(rest) and rest[0] < 0  # the wrong unit, which is refused
        return marks + [mark for mark in suspects if mark > top or (mark < 0 and not signed)]
    levels = np.union1d(rest[rest != 0], suspects[suspects == -1])
    if (levels[-1] < -10 and _median(levels) < _LIKE_POWER_DB) if len(levels) else power:
        marks += [mark for mark in distinct if mark == 0]
    else:
        levels = np.union1d(rest, levels)
    for mark in suspects[suspects != -1]:
        low, high = (levels[0], levels[-1]) if len(levels) else (-130, 60)
        if (power or high < _LIKE_POWER_DB) and -130 < mark < 0:
            continue  # a level that received power can have
        if not low - _APART_DB <= mark <= high + _APART_DB:
            marks.append(mark)
    return marks


def _doubt(values: np.ndarray, how: Reading, said: str | None, words: Collection[str]) -> str:
    """Why these values may not be an SNR in dB, and what to pass then. Empty if they are one."""
    known = values[~np.isnan(values)]
    if not len(known):
        return ""
    distinct, counts = np.unique(known, return_counts=True)
    low, high, middle = distinct[0], distinct[-1], np.median(known)
    if not said and low >= 0:
        skewed = len(distinct) > 50 and 0 < low < 0.1 * middle and middle < 0.8 * known.mean()
        if 0 < high < 1e-3 or (how.noise is None and (middle > 60 or skewed)):
            return f"values from {low:g} to {high:g} look linear; if so, pass --unit linear"
    if (
        how.noise is None
        and not how.own_rates
        and middle < _LIKE_POWER_DB
        and POWER_WORDS & {*words}
    ):
        return "received power gives no rates without a noise floor; pass --noise, or --rates"
    for end, inner in ((0, 1), (-1, -2)) if len(distinct) > 5 else ():
        value = distinct[end]
        if abs(value - distinct[inner]) > _APART_DB and counts[end] > 1:
            return f"{value:g} is far from all others; for no reading, pass --missing={value:g}"
    zeros = counts[distinct == 0].sum()
    if len(distinct) > 10 and zeros > max(0.1 * len(known), 5 * counts[distinct != 0].max()):
        return f"{zeros:,} values are exactly 0; if that means no reading, pass --missing 0"
    if not said and low >= 0 and how.noise is None and (known > 100).sum() > 1:
        return f"values up to {high:g} look linear; if so, pass --unit linear"
    return ""


def _check_range(table: Columns, column: int, values: np.ndarray, unit: str, cut: bool) -> None:
    hint = "Check --unit; if it means no value, pass it to --missing"
    if unit == "db":
        checks = [(np.abs(values) > _LOUDEST_DB, f"is no level in dB. {hint}")]
    elif unit == "linear":
        checks = [(values < 0, f"is negative, so not a linear ratio or power. {hint}")]
    else:
        between = "is not a state, a whole number. Cut averaged values with --edges or --states"
        checks = [(values < 0, f"is not a state, a number from 0. {hint}")]
        checks += [(values % 1 > 0, between)] * (not cut)
    for wrong, problem in checks:
        if wrong.any():
            raise table.error(column, int(wrong.argmax()), problem)
