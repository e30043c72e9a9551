"""From logs to one series of slots per user."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from aocsi_bench.logs.clock import Slots, resample, to_slots
from aocsi_bench.logs.columns import separating
from aocsi_bench.logs.files import Log, read_log
from aocsi_bench.logs.reading import Reading
from aocsi_bench.sheets.sources import contents, open_sheet
from aocsi_bench.sheets.table import LogError, NotTheLog
from aocsi_bench.sheets.times import parse_duration

_Parts = list[tuple[Log, np.ndarray]]  # a user's rows in each log


@dataclass
class Series:
    """One user's slots. Each gap is one more entry, whose value and time are NaN."""

    name: str
    values: np.ndarray  # SNR or state; NaN if missing
    times: np.ndarray | None
    step: float  # the slot length, in the unit of `times`
    gaps: int


@dataclass
class Recorded:
    """What the logs hold."""

    series: list[Series]
    unit: str
    timing: str  # how rows became slots, in words
    slot_s: float | None
    notices: list[str]


def read_series(sources: Any, how: Reading) -> Recorded:
    """Each user's values, slot by slot."""
    notices: list[str] = []
    try:
        logs = list(_logs(sources, how, notices))
    except MemoryError:
        raise LogError("there is not enough memory to read the logs; split them") from None
    if len(units := {unit for log in logs for unit in log.units}) > 1:
        raise LogError(f"the columns' names say {' and '.join(sorted(units))}; pass one --unit")
    users = list(_users(logs, how, notices))
    slotted = [_slots(name, parts, how, notices) for name, parts in users]
    found, seconds = _found_steps(slotted), all(log.in_seconds for log in logs)
    summary = _summary(slotted, how, notices)
    if how.slot is not None:
        length = _slot_length(how.slot, logs, found, notices)
        origin = min(np.min(log.times) for log in logs if log.times is not None)
        for slots in slotted:
            resample(slots, length, origin)
        seconds = seconds or parse_duration(how.slot)[1]
    series = []
    for (name, parts), slots in zip(users, slotted, strict=True):
        times = None if slots.times is None else np.insert(slots.times, slots.gaps, np.nan)
        columns = parts[0][0].names
        for column, values in zip(columns, slots.values.T, strict=True):
            label = [*name[:1], column * (len(columns) > 1), *name[1:]]
            values = np.insert(values, slots.gaps, np.nan)
            own = ": ".join(filter(None, label))
            series.append(Series(own, values, times, slots.step, len(slots.gaps)))
    steps, timing = _found_steps(slotted), "Rows are taken as consecutive slots."
    if len(found):
        names = ", ".join(dict.fromkeys(repr(log.time_name) for log in logs if log.time_name))
        timing = f"Slot: {_length(found, all(log.in_seconds for log in logs))}, by column {names}"
        timing += f"; resampled to {how.slot}" * (how.slot is not None) + f".{summary}"
    slot_s = float(f"{np.median(steps):.6g}") if seconds and len(steps) else None
    return Recorded(series, units.pop(), timing, slot_s, notices)


def _logs(sources: Any, how: Reading, notices: list[str]) -> Iterator[Log]:
    wanted = [*how.columns, *filter(None, [how.user_column]), *how.where]
    passed_over, count = [], 0
    for path, content, found in contents(sources):
        try:
            yield read_log(open_sheet(path, content, wanted, how.encoding, how.sheet), how, notices)
            count += 1
        except NotTheLog as error:
            if not found:
                raise
            passed_over.append(error)
    if not count:
        raise next(iter(passed_over), LogError("give at least one log"))
    if passed_over:
        more = f" So are {len(passed_over) - 1} more." * (len(passed_over) > 1)
        notices.append(f"A file is left out: {passed_over[0]}.{more}")


def _users(
    logs: list[Log], how: Reading, notices: list[str]
) -> Iterator[tuple[tuple[str, str], _Parts]]:
    """Each user's file and name, either of which may be empty, and rows."""
    short = len({log.sheet.path.name for log in logs}) == len(logs)
    files = [log.sheet.path.name if short else str(log.sheet.path) for log in logs]
    lone = not how.user_column and len(logs[0].names) == 1
    if not how.join:
        seen = Counter(user for log in logs for user in log.users if user)
        if shared := [user for user, count in seen.items() if count > 1]:
            notices.append(f"{shared[0]} is in several files, and a user for each; see --join.")
        for file, log in zip(files, logs, strict=True):
            for user, rows in log.users.items():
                yield (file * (len(logs) > 1 or lone), user), [(log, rows)]
        return
    if len({(len(log.names), log.times is None, log.in_seconds) for log in logs}) > 1:
        raise LogError("the files cannot be joined: they differ in their value or time columns")
    joined: dict[str, _Parts] = {}
    for log in logs:
        for user, rows in log.users.items():
            joined.setdefault(user, []).append((log, rows))
    for user, parts in joined.items():
        yield ((files[0] + f" and {len(logs) - 1} more" * (len(logs) > 1)) * lone, user), parts


def _slots(name: tuple[str, str], parts: _Parts, how: Reading, notices: list[str]) -> Slots:
    first, user = parts[0][0], ": ".join(filter(None, name)) or str(parts[0][0].sheet.path)
    values = np.concatenate([log.values[rows] for log, rows in parts])
    if first.times is None:
        slots = Slots(values, None, np.cumsum([len(rows) for _, rows in parts])[:-1])
    else:
        times = [log.times[rows] for log, rows in parts if log.times is not None]
        slots = to_slots(np.concatenate(times), values)
    if len(slots.clashes) > max(2, 0.05 * len(slots.values)):
        advice, sure = _clash_advice(parts, slots.clashes, how)
        if sure and how.slot is None:
            raise LogError(
                f"{user} has several values at one instant: {advice}. "
                "To take the rows as they stand, pass --time-column none"
            )
        if not slots.restarts:
            advice = advice or "if the clock is just coarse, pass --time-column none"
            notices.append(f"Some instants have several values, and the first is used; {advice}.")
    elif first.mixing:
        notices.append(f"The rows seem to mix channels: {first.mixing}.")
    held = np.diff(np.flatnonzero(np.diff(slots.values[:, 0]) != 0))
    if len(held) >= 20 and (rows := np.gcd.reduce(held)) > 1:
        notices.append(f"{user} repeats each reading for {rows} rows; pass a --slot that long.")
    if slots.shuffled and not slots.even and how.time_column is None:
        raise LogError(
            f"{user}: column {first.time_name!r} is neither in order nor evenly spaced. Pass it "
            "as --time-column to sort by it, or pass another, or none"
        )
    return slots


def _clash_advice(parts: _Parts, clashes: np.ndarray, how: Reading) -> tuple[str, bool]:
    log, rows = parts[0]
    pairs = log.row_numbers[rows[clashes[(clashes < len(rows)).all(axis=1)][:500]]]
    if not len(pairs):
        return "", False
    if log.clash_advice is None:  # once for a file, which is read again for it
        log.clash_advice = separating(log.sheet, pairs, log.taken, bool(how.user_column))
    return log.clash_advice


def _found_steps(slotted: list[Slots]) -> np.ndarray:
    """The slot lengths of the users whose logs are long enough to tell."""
    timed = [slots for slots in slotted if not np.isnan(slots.step)]
    longest = max((len(slots.values) for slots in timed), default=0)
    return np.array([slots.step for slots in timed if len(slots.values) >= min(10, longest)])


def _summary(slotted: list[Slots], how: Reading, notices: list[str]) -> str:
    """What was done to the rows, as sentences. What needs a decision goes to `notices`."""
    timed, steps = [slots for slots in slotted if slots.times is not None], _found_steps(slotted)
    if timed and len(timed) < len(slotted):
        notices.append("Some logs have no time column; their rows are taken as consecutive slots.")
    if how.slot is None and len(steps) and steps.max() > 1.25 * steps.min():
        notices.append("Users' rows come at different rates; pass --slot to give all one slot.")
    if how.slot is None and not all(slots.even for slots in timed):
        notices.append("Rows are unevenly spaced, and each is one slot; pass --slot to resample.")
    if restarts := sum(slots.restarts for slots in timed):
        notices.append(f"Time starts again ({restarts:,} in all); the runs are kept apart.")
    merged, gaps = sum(own.merged for own in timed), sum(len(own.gaps) for own in timed)
    if how.slot is None and gaps > max(10, 0.25 * sum(len(own.values) for own in timed)):
        notices.append("Many rows are followed by a gap; a longer --slot would use more of them.")
    return "".join(
        [
            " Rows are sorted by it." * any(slots.reordered for slots in timed),
            " The clock is rounded, so rows that repeat or skip a tick are consecutive slots."
            * any(slots.rounded for slots in timed),
            f" Repeats of an instant merged: {merged:,}." * bool(merged),
            f" Gaps: {gaps:,}." * bool(gaps),
        ]
    )


def _slot_length(slot: str, logs: list[Log], found: np.ndarray, notices: list[str]) -> float:
    """`slot` in the unit of the logs' times."""
    length, has_unit = parse_duration(slot)
    for log in logs:
        if log.times is None:
            raise LogError(f"--slot needs times, and {log.sheet.path} has none; see --time-column")
        if has_unit and not log.in_seconds:
            if len(found) and found.min() >= 10:
                raise LogError(
                    f"column {log.time_name!r} steps by {found.min():g} of an unknown unit; give "
                    f"--slot as a bare number in that unit, such as {2 * found.min():g}"
                )
            notices.append(f"Column {log.time_name!r} has no unit, and is taken as seconds.")
    return length


def _length(steps: np.ndarray, in_seconds: bool) -> str:
    def one(step: float) -> str:
        step = float(f"{step:.3g}")
        if not in_seconds:
            return f"{step:g}" + f" ({step * 1e3:g} ms, if that is seconds)" * (step < 1)
        scale, unit = (1, "s") if step >= 1 else (1e3, "ms") if step >= 1e-3 else (1e6, "µs")
        return f"{step * scale:g} {unit}"

    alike = steps.max() <= 1.25 * steps.min()
    return one(float(np.median(steps))) if alike else f"{one(steps.min())} to {one(steps.max())}"
