"""Interpreting a column's numbers: their unit, and the sentinels that mean no reading."""

import re
from collections.abc import Collection

import numpy as np

from aocsi_bench.traces.fitting.options import ReadOptions
from aocsi_bench.traces.tables.numbers import parse_numbers
from aocsi_bench.traces.tables.table import Columns, LogError, words_of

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
_MAX_DB = 250
_POWER_BELOW_DB = -40  # lower levels look like received power, not SNR
_OUTLIER_DB = 30
_CERTAIN_SENTINELS = [2**31 - 1, 1 - 2**31, -(2**31), 2**32 - 1, 2.0**63, -(2.0**63)]
_USUAL_SENTINELS = [99, 127, 255, 32767, 65535, -1, -99, -127, -128, -200, -255, -256]
_USUAL_SENTINELS += [-999, -9999, -99999, -32767, -32768]


def read_values(
    data: Columns, column: int, options: ReadOptions, notices: list[str]
) -> tuple[np.ndarray, str]:
    """Return a column's SNRs or states, with NaN where there is no reading, and their unit."""
    name = data.names[column]
    label, where = f"{name} {data.units.get(name, '')}", f"{data.path}, column {name!r}"
    words = set(words_of(label)) | ({"watt"} if re.search(r"[(\[_ ]W\b", label) else set())
    named_unit = next((unit for unit, names in _UNIT_WORDS.items() if words & names), None)
    unit = options.unit or named_unit or "db"
    if options.unit is None and (other := _OTHER_UNIT.search(label)):
        raise LogError(
            f"{where} is in {other[0]}, not dB. Pass --unit state with --edges or --states to take "
            "the values as rates, or --unit linear or --unit db if they are an SNR"
        )
    if options.unit is None and unit != "db":
        notices.append(f"Column {name!r} is read as --unit {unit}, by its name; so are any edges.")
    elif named_unit and named_unit != unit:
        notices.append(
            f"Column {name!r} is read as --unit {unit}, though its name says {named_unit}."
        )
    if options.noise is not None and (
        unit == "state"
        or not np.isfinite(options.noise)
        or (unit == "linear" and options.noise <= 0)
    ):
        raise LogError(
            f"noise must be a finite power in the values' unit, which is {unit}: a level in dB, or "
            "a linear power above 0. States take none"
        )
    values = parse_numbers(data, column, unit == "linear", options.missing, options.decimal)
    power = bool(words & POWER_WORDS) or (options.noise or 0) < _POWER_BELOW_DB
    for sentinel in _sentinels(values, unit, power):
        marked = values == sentinel
        values[marked] = np.nan
        notices.append(
            f"{where}: {marked.sum():,} of {len(values):,} values are {sentinel:.0f}, "
            "which is taken to mean no reading."
        )
    if (
        options.unit is None
        and unit == "db"
        and (doubt := _why_not_snr(values, options, named_unit, words))
    ):
        raise LogError(
            f"{where}: {doubt}. If the values are an SNR in dB after all, pass --unit db"
        )
    if "rsrq" in words and not options.has_rates:
        notices.append(f"{where} is no SNR, yet its rates are taken as an SNR's; pass --rates.")
    _check_range(data, column, values, unit, options.has_edges)
    if options.noise is not None:
        # Rounded, so that a value that lies on an edge in decimals still does in binary.
        values = np.round(values - options.noise if unit == "db" else values / options.noise, 11)
        if unit == "db" and not _POWER_BELOW_DB < _median(values) < 80:
            notices.append(f"{where}: the median SNR is {_median(values):.0f} dB; check --noise.")
    elif unit == "db" and _median(values) < _POWER_BELOW_DB:
        notices.append("The values look like received power, not SNR; if so, pass --noise.")
    return values, unit


def _median(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan


def _sentinels(values: np.ndarray, unit: str, power: bool) -> list[float]:
    """Return the usual sentinels for no reading that occur here, far from the other values."""
    distinct = np.unique(values[~np.isnan(values)])
    sentinels = [sentinel for sentinel in _CERTAIN_SENTINELS if sentinel in distinct]
    suspects = distinct[np.isin(distinct, _USUAL_SENTINELS)]
    rest = distinct[~np.isin(distinct, [*_CERTAIN_SENTINELS, *_USUAL_SENTINELS])]
    if unit != "db":
        factor = 10 if unit == "linear" else 2
        top = factor * rest[-1] if len(rest) > 1 else np.inf
        signed = len(rest) and rest[0] < 0  # the wrong unit, which is refused
        return sentinels + [
            sentinel for sentinel in suspects if sentinel > top or (sentinel < 0 and not signed)
        ]
    levels = np.union1d(rest[rest != 0], suspects[suspects == -1])
    if (levels[-1] < -10 and _median(levels) < _POWER_BELOW_DB) if len(levels) else power:
        sentinels += [sentinel for sentinel in distinct if sentinel == 0]
    else:
        levels = np.union1d(rest, levels)
    for sentinel in suspects[suspects != -1]:
        low, high = (levels[0], levels[-1]) if len(levels) else (-130, 60)
        if (power or high < _POWER_BELOW_DB) and -130 < sentinel < 0:
            continue  # a level that received power can have
        if not low - _OUTLIER_DB <= sentinel <= high + _OUTLIER_DB:
            sentinels.append(sentinel)
    return sentinels


def _why_not_snr(
    values: np.ndarray, options: ReadOptions, named_unit: str | None, words: Collection[str]
) -> str:
    """Return why these values may not be an SNR in dB and what to pass then, or "" if they are."""
    known = values[~np.isnan(values)]
    if not len(known):
        return ""
    distinct, counts = np.unique(known, return_counts=True)
    low, high, middle = distinct[0], distinct[-1], np.median(known)
    if not named_unit and low >= 0:
        skewed = len(distinct) > 50 and 0 < low < 0.1 * middle and middle < 0.8 * known.mean()
        if 0 < high < 1e-3 or (options.noise is None and (middle > 60 or skewed)):
            return f"values from {low:g} to {high:g} look linear; if so, pass --unit linear"
    if (
        options.noise is None
        and not options.has_rates
        and middle < _POWER_BELOW_DB
        and POWER_WORDS & {*words}
    ):
        return "received power gives no rates without a noise floor; pass --noise, or --rates"
    for end, inner in ((0, 1), (-1, -2)) if len(distinct) > 5 else ():
        value = distinct[end]
        if abs(value - distinct[inner]) > _OUTLIER_DB and counts[end] > 1:
            return f"{value:g} is far from all others; for no reading, pass --missing={value:g}"
    zeros = counts[distinct == 0].sum()
    if len(distinct) > 10 and zeros > max(0.1 * len(known), 5 * counts[distinct != 0].max()):
        return f"{zeros:,} values are exactly 0; if that means no reading, pass --missing 0"
    if not named_unit and low >= 0 and options.noise is None and (known > 100).sum() > 1:
        return f"values up to {high:g} look linear; if so, pass --unit linear"
    return ""


def _check_range(
    data: Columns, column: int, values: np.ndarray, unit: str, has_edges: bool
) -> None:
    hint = "Check --unit; if it means no value, pass it to --missing"
    if unit == "db":
        checks = [(np.abs(values) > _MAX_DB, f"is no level in dB. {hint}")]
    elif unit == "linear":
        checks = [(values < 0, f"is negative, so not a linear ratio or power. {hint}")]
    else:
        between = "is not a state, a whole number. Cut averaged values with --edges or --states"
        checks = [(values < 0, f"is not a state, a number from 0. {hint}")]
        checks += [(values % 1 > 0, between)] * (not has_edges)
    for wrong, problem in checks:
        if wrong.any():
            raise data.error(column, int(wrong.argmax()), problem)
