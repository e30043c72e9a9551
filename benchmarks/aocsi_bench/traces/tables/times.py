"""Finding the time column, and parsing its timestamps."""

import re
import unicodedata
import warnings
from collections.abc import Collection
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from aocsi_bench.traces.tables.numbers import parse_numbers
from aocsi_bench.traces.tables.table import NUMERAL, Columns, LazyTable, LogError, words_of

SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nsec nanos nanoseconds",
        1e-6: "us μs usec micros microseconds",
        1e-3: "ms msec millis milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min minutes",
        3600.0: "h hours",
    }.items()
    for name in names.split()
}
_TIME = {"t", "ts", "time", "times", "timestamp", "timestamps", "datetime", "simtime", "unixtime"}
_TIME |= {"timeofday", "zeit", "zeitstempel", "temps", "tiempo", "tempo", "время", "时间"}
_WEAK_TIME = {"date", "epoch", "utc", "elapsed", "clock", "seconds", "millis", "milliseconds"}
_QUALIFIERS = {"sim", "simulation", "unix", "gps", "sys", "system", "local", "rel", "relative"}
_QUALIFIERS |= {"stamp", "in", "since", "start", "of", "day", "log", "sample", "rx", "frame", "iso"}
_QUALIFIERS |= {"abs"}
_COMPACT_DATES = {12: ("%Y%m%d%H%M", "%y%m%d%H%M%S"), 17: ("%Y%m%d%H%M%S%f",)}  # by their digits
_DAY = 86400
_TTIS = 10240  # subframes, after which LTE's counter starts again
_STAMP = re.compile(
    r"(?:(?P<day>.{4,30}?)[\sT_,:-]{1,3})??"
    r"(?P<h>\d\d?)(?P<mark>[:.\-_])(?P<m>[0-5]\d|(?<=:)\d)"
    r"(?:(?P=mark)(?P<s>[0-5]\d|60|(?<=:)\d))?(?:[.,:](?P<part>\d{1,9}))?"
    r" ?(?P<half>[ap]m)? ?(?:[a-z]{1,4})? ?(?P<zone>[+-]\d\d:?\d\d)?(?P<year> \d{4})?",
    re.IGNORECASE | re.ASCII,
)
_LIKE_STAMP = re.compile(
    r"\d{1,4}[-./]\d\d?[-./]\d{1,4}[ T_]\d\d?[:.]\d|\d\d?:\d\d?:\d\d?(?![:\d])"
)


def find_time(table: LazyTable, sample: Columns, taken: Collection[int]) -> int | None:
    """Return the index of the likeliest time column that is not `taken`, or None.

    A column is judged by its name, or else by its cells in `sample`, which has all columns.
    """

    def rank(column: int) -> int:
        """Return 0 if this is no time column, and otherwise 1 (likeliest) to 4."""
        words, cells = set(words_of(table.header[column])), sample.cells[column]
        named_as_time = words <= _TIME | _WEAK_TIME | _QUALIFIERS | {*SECONDS} and words & (
            _TIME | _WEAK_TIME
        )
        if named_as_time and not re.fullmatch(r"t_?\d+", table.header[column].lower()):
            return 3 if words == {"date"} else 1 if words & _TIME - {"t", "ts"} else 2
        if words == {"tti"}:
            return 3
        typed = isinstance(cells, np.ndarray) and cells.dtype.kind == "M"
        if typed or "timestamp" in words or _LIKE_STAMP.match(str(cells[0]).strip()):
            return 2
        if "." in (name := table.header[column]) and name.rpartition(".")[2].lower() in _TIME:
            return 4  # a nested key
        if column == 0 and not table.named and len(cells) >= 8:
            steps = np.diff(parse_times(sample, 0)[0])
            # Whole numbers that mostly repeat may be ids. Fractions that do are shared instants.
            advances = (steps > 0).mean() > 0.5 or np.count_nonzero(steps % 1 > 0) >= 8
            return 4 if (steps < 0).mean() < 0.05 and advances else 0
        return 0

    ranks = {i: order for i in range(len(table.header)) if i not in taken and (order := rank(i))}
    return min(ranks, key=ranks.__getitem__, default=None)


def is_time_name(name: str) -> bool:
    """Return whether a column's name speaks of time, as a counter's does not."""
    return bool((_TIME | _WEAK_TIME) & {*words_of(name)})


def parse_times(
    data: Columns, column: int, days: int | None = None, decimal: str | None = None
) -> tuple[np.ndarray, bool]:
    """Return a column's timestamps (NaN if missing), and whether they are known to be in seconds.

    `days` is the index of a column of dates, which is used if the timestamps have none.
    """
    cells = data.cells[column]
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "Mm":
        return _seconds(cells), True
    words = words_of(f"{data.names[column]} {data.units.get(data.names[column], '')}")
    unit = next((SECONDS[word] for word in reversed(words) if word in SECONDS), None)
    first = next((str(cell).strip() for cell in cells if NUMERAL.match(str(cell))), "")
    first = unicodedata.normalize("NFKC", first[:60])
    suffix = re.fullmatch(r"[-+\d.e]{1,40}? ?([a-zμµ]+)", first)
    if suffix and suffix[1].casefold() in SECONDS:  # as ns-3 prints them: +1.5e+09ns
        return np.array([_duration(str(cell)) for cell in cells]), True
    if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d[ T_-]?[0-2]\d[0-5]\d[0-5]\d", first):
        digits = [re.sub(r"\D", "", str(cell)) for cell in cells]
        return _seconds(pd.to_datetime(digits, format="%Y%m%d%H%M%S", errors="coerce")), True
    for layout in _COMPACT_DATES.get(len(first), ()) if first.isdigit() else ():
        with suppress(ValueError):  # any cell that does not fit it shows a plain number
            return _seconds(pd.to_datetime(list(map(str, cells)), format=layout)), True
    if (
        not re.fullmatch(r"[-+−]?(\d{1,3}([.,' ]\d{3})+|\d*)([.,]\d*)?([eE][-+]?\d+)?", first)
        or not first
    ):
        return _stamps(cells, None if days is None else data.cells[days]), True
    times = _numbers(data, column, decimal)
    known = times[~np.isnan(times)]
    if unit is None and len(known) and known.min() < known.max():
        if "tti" in words and known.max() < _TTIS and np.diff(known).min() < -0.9 * _TTIS:
            times[~np.isnan(times)] = np.unwrap(known, period=_TTIS)
            return times, False
        hhmmss = re.match(r"(\d{5,6}|(\d{8,9}))(?!\d)", first)  # with or without ms
        if hhmmss and (clock := _compact_clock(known / (1000 if hhmmss[2] else 1))) is not None:
            times[~np.isnan(times)] = clock
            return times, True
        middle, step = np.median(known), np.median(np.diff(np.unique(known)))
        unit = next((scale for scale in (1, 1e-3, 1e-6, 1e-9) if 9e8 < middle * scale < 4e9), None)
        if 36526 < middle < 73050 and 0 < step < 5e-4 and abs((step * _DAY + 0.5) % 1 - 0.5) < 0.01:
            return np.round(times * _DAY, 1), True  # a spreadsheet's days
    return times * (unit or 1), unit is not None


def _compact_clock(numbers: np.ndarray) -> np.ndarray | None:
    """Convert HHMMSS to seconds, or return None unless all are valid and cross minutes evenly."""
    hours, minutes, seconds = numbers // 10_000, numbers // 100 % 100, numbers % 100
    if numbers.min() < 0 or hours.max() > 23 or minutes.max() > 59 or seconds.max() >= 60:
        return None
    clock = np.unwrap(3600 * hours + 60 * minutes + seconds, period=_DAY)
    steps, new_minute = np.abs(np.diff(clock)), np.diff(minutes) != 0
    if new_minute.all() or not new_minute.any():
        return None
    even = steps[new_minute] <= 1.5 * np.quantile(steps[~new_minute], 0.99)
    return clock if even.mean() >= 0.5 else None


def parse_duration(text: str) -> tuple[float, bool]:
    """Return a duration such as `10ms` in seconds, or a bare number, and whether it had a unit.

    The duration is NaN if `text` is neither.
    """
    with suppress(ValueError):
        return float(text), False
    return _duration(text), True


def _duration(text: str) -> float:
    text = text.strip().casefold()
    number = text.rstrip("abcdefghijklmnopqrstuvwxyzμ")
    try:
        return float(number) * SECONDS[text[len(number) :]]
    except (ValueError, KeyError):
        return np.nan


def _numbers(data: Columns, column: int, decimal: str | None) -> np.ndarray:
    """Parse numeric timestamps. All differ, so the slow parser is kept for thousands marks."""
    cells = times = data.cells[column]
    if not isinstance(cells, np.ndarray):
        marked = (cell for cell in cells if isinstance(cell, str) and "," in cell)
        commas = list(islice(marked, 1000))
        grouped = all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) for cell in commas)
        if decimal == "," or (decimal is None and not grouped):
            cells = (cell.replace(",", ".") if isinstance(cell, str) else cell for cell in cells)
        times = np.fromiter(map(_number, cells), float)
        if any(NUMERAL.match(str(data.cells[column][i])) for i in np.flatnonzero(np.isnan(times))):
            with suppress(LogError):
                times = parse_numbers(data, column, True, decimal=decimal)
    return np.where(np.abs(times) < 1e30, times, np.nan)


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except ValueError:
        tidy = unicodedata.normalize("NFKC", cell).replace("−", "-")
        return np.nan if tidy == cell else _number(tidy)


def _seconds(stamps: Any) -> np.ndarray:
    stamps = np.asarray(stamps)
    zero = np.datetime64(0, "s") if stamps.dtype.kind == "M" else np.timedelta64(0, "s")
    return (stamps - zero) / np.timedelta64(1, "s")


def _stamps(cells: Any, days: Any) -> np.ndarray:
    """Return seconds from dates with times of day, or from times alone, which may pass midnight."""
    if re.match(r"\d{4}-\d\d-\d\d[ T]\d\d:", str(cells[0])):
        with suppress(ValueError, TypeError):
            stamps = pd.to_datetime(
                np.array(cells, object), format="ISO8601", utc=True, cache=False
            )
            return _seconds(stamps.tz_convert(None))
    clock, codes = np.full(len(cells), np.nan), np.zeros(len(cells), int)
    dates = {"": 0}
    for i, cell in enumerate(cells):
        if found := _STAMP.fullmatch(str(cell).strip(" []")):
            day, hour, _, minute, second, part, half, zone, year = found.groups()
            hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
            time = 3600.0 * hours + 60 * int(minute) + int(second or 0)
            time /= 60 if part and not second else 1  # minutes and seconds, as in 07:22.5
            if zone:
                time -= int(f"{zone[0]}1") * (3600 * int(zone[1:3]) + 60 * int(zone[-2:]))
            clock[i] = time + (float(f".{part}") if part else 0)
            day = day + (year or "") if day else "" if days is None else str(days[i]).strip()
            codes[i] = dates.setdefault(day, len(dates))
    if 2 * np.count_nonzero(codes) > np.count_nonzero(~np.isnan(clock)):
        return clock + _midnights(list(dates))[codes]
    clock[codes > 0] = np.nan  # most stamps have no date, so these are the odd ones
    known = ~np.isnan(clock)
    clock[known] = np.unwrap(clock[known], period=_DAY)
    return clock


def _midnights(dates: list[str]) -> np.ndarray:
    """Return each date's midnight in seconds.

    The order of day, month and year is the one that parses most dates, closest together.
    """
    texts = [" ".join(re.findall(r"\d+|[^\W\d_]+", date)[:6]) for date in dates]
    texts = [re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)\w* | 00 00 00$", "", t.lower()) for t in texts]
    orders = ["%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y%m%d"]
    orders += [order.replace("%m", month) for order in orders[:4] for month in ("%b", "%B")]
    tries = [(texts, order) for order in orders]
    tries += [([f"2000 {text}" for text in texts], f"%Y {month} %d") for month in ("%m", "%b")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = [_seconds(pd.to_datetime(t, format=form, errors="coerce")) for t, form in tries]
        return min(
            parsed, key=lambda days: (np.isnan(days).sum(), np.nanmax(days) - np.nanmin(days))
        )
