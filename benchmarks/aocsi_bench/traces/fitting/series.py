"""Turning measured traces into one series of slots per user."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from aocsi_bench.traces.fitting.checks import check_trace
from aocsi_bench.traces.fitting.clock import Slots, between_slots, resample, to_slots
from aocsi_bench.traces.fitting.options import ReadOptions
from aocsi_bench.traces.fitting.trace import Trace, read_trace
from aocsi_bench.traces.tables.sources import contents, open_table
from aocsi_bench.traces.tables.table import LogError, TableNotFound
from aocsi_bench.traces.tables.times import parse_duration

_Parts = list[tuple[Trace, np.ndarray]]  # a user's rows in each trace


@dataclass
class Series:
    """One user's value in each slot. Each gap is one more entry, whose value and time are NaN."""

    name: str
    values: np.ndarray  # SNR or state; NaN if missing
    times: np.ndarray | None
    step: float  # the slot length, in the unit of `times`
    gaps: int


@dataclass
class Recorded:
    """The users' series from all traces, with their unit and what was found in reading them."""

    series: list[Series]
    unit: str
    timing: str  # how rows became slots, in words
    slot_s: float | None
    notices: list[str]


def read_series(sources: Any, options: ReadOptions) -> Recorded:
    """Read the traces in `sources`, and return each user's values slot by slot."""
    notices: list[str] = []
    try:
        traces = list(_read_traces(sources, options, notices))
    except MemoryError:
        raise LogError("there is not enough memory to read the logs; split them") from None
    if len(units := {unit for trace in traces for unit in trace.units}) > 1:
        raise LogError(f"the columns' names say {' and '.join(sorted(units))}; pass one --unit")
    users = list(_users(traces, options, notices))
    slotted = [_slots(name, parts, options, notices) for name, parts in users]
    measured_steps, in_seconds = _slot_lengths(slotted), all(trace.in_seconds for trace in traces)
    summary = _summary(slotted, options, notices)
    if options.slot is not None:
        length = _requested_length(options.slot, traces, measured_steps, notices)
        origin = min(np.min(trace.times) for trace in traces if trace.times is not None)
        for slots in slotted:
            resample(slots, length, origin)
    series = []
    for (name, parts), slots in zip(users, slotted, strict=True):
        times = None if slots.times is None else np.insert(slots.times, slots.gaps, np.nan)
        columns = parts[0][0].names
        last = parts[-1][0]
        for i, column, values in zip(last.taken, columns, slots.values.T, strict=False):
            values = values[: len(values) - (times is None) * last.table.padding.get(i, 0)]
            label = ": ".join(filter(None, [name[0], column * (len(columns) > 1), name[1]]))
            values = np.insert(values, slots.gaps, np.nan)
            series.append(Series(label, values, times, slots.step, len(slots.gaps)))
    steps, timing = _slot_lengths(slotted), "Rows are taken as consecutive slots."
    if len(measured_steps):
        names = ", ".join(
            dict.fromkeys(repr(trace.time_name) for trace in traces if trace.time_name)
        )
        timing = f"Slot: {_describe_steps(measured_steps, in_seconds)}, by column {names}"
        timing += f"; resampled to {options.slot}" * (options.slot is not None) + f".{summary}"
    in_seconds = in_seconds or (options.slot is not None and parse_duration(options.slot)[1])
    slot_s = float(f"{np.median(steps):.6g}") if in_seconds and len(steps) else None
    return Recorded(series, units.pop(), timing, slot_s, notices)


def _read_traces(sources: Any, options: ReadOptions, notices: list[str]) -> Iterator[Trace]:
    wanted = [*options.columns, *filter(None, [options.user_column]), *options.where]
    if wanted and options.time_column and options.time_column.lower() != "none":
        wanted.append(options.time_column)
    skipped, count = [], 0
    for path, content, among_several in contents(sources):
        try:
            table = open_table(path, content, wanted, options.encoding, options.sheet)
            trace = read_trace(table, options, notices)
            notices += check_trace(trace, options)
            yield trace
            count += 1
        except TableNotFound as error:
            if not among_several:
                raise
            skipped.append(error)
    if not count:
        raise next(iter(skipped), LogError("give at least one log"))
    if skipped:
        more = f" So are {len(skipped) - 1} more." * (len(skipped) > 1)
        notices.append(f"A file is left out: {skipped[0]}.{more}")


def _users(
    traces: list[Trace], options: ReadOptions, notices: list[str]
) -> Iterator[tuple[tuple[str, str], _Parts]]:
    """Yield each user's file and name, either of which may be empty, and its rows in each trace."""
    short = len({trace.table.path.name for trace in traces}) == len(traces)
    files = [trace.table.path.name if short else str(trace.table.path) for trace in traces]
    lone = not options.user_column and len(traces[0].names) == 1
    if not options.join:
        seen = Counter(user for trace in traces for user in trace.users if user)
        if shared := [user for user, count in seen.items() if count > 1]:
            notices.append(f"{shared[0]} is in several files, and a user for each; see --join.")
        for file, trace in zip(files, traces, strict=True):
            for user, rows in trace.users.items():
                yield (file * (len(traces) > 1 or lone), user), [(trace, rows)]
        return
    if len({(len(trace.names), trace.times is None, trace.in_seconds) for trace in traces}) > 1:
        raise LogError("the files cannot be joined: they differ in their value or time columns")
    joined: dict[str, _Parts] = {}
    for trace in traces:
        for user, rows in trace.users.items():
            joined.setdefault(user, []).append((trace, rows))
    for user, parts in joined.items():
        yield ((files[0] + f" and {len(traces) - 1} more" * (len(traces) > 1)) * lone, user), parts


def _slots(name: tuple[str, str], parts: _Parts, options: ReadOptions, notices: list[str]) -> Slots:
    first, user = parts[0][0], ": ".join(filter(None, name)) or str(parts[0][0].table.path)
    values = np.concatenate([trace.values[rows] for trace, rows in parts])
    if first.times is None:
        slots = Slots(values, None, np.cumsum([len(rows) for _, rows in parts])[:-1])
    else:
        times = np.concatenate(
            [trace.times[rows] for trace, rows in parts if trace.times is not None]
        )
        if (others := between_slots(times, values)).any():
            notices.append("Rows with no value that lie between consecutive readings are left out.")
            times, values = times[~others], values[~others]
        slots = to_slots(times, values, first.is_counter, options.slot is not None)
    if slots.crowded and not slots.restarts:
        notices.append(
            "Some instants have several values, and the first is used; if the clock is just "
            "coarse, pass --time-column none."
        )
    held = np.diff(np.flatnonzero(np.diff(slots.values[:, 0]) != 0))
    if len(held) >= 20 and (rows := np.gcd.reduce(held)) > 1:
        advice = "keep one row of each" if first.times is None else "pass a --slot that long"
        notices.append(f"{user} repeats each reading for {rows} rows; {advice}.")
    if slots.shuffled and not slots.even and options.time_column is None:
        raise LogError(
            f"{user}: column {first.time_name!r} is neither in order nor evenly spaced. Pass it "
            "as --time-column to sort by it, or pass another, or none"
        )
    return slots


def _slot_lengths(slotted: list[Slots]) -> np.ndarray:
    """Return the slot lengths of the users whose traces are long enough to show one."""
    timed = [slots for slots in slotted if not np.isnan(slots.step)]
    longest = max((len(slots.values) for slots in timed), default=0)
    return np.array([slots.step for slots in timed if len(slots.values) >= min(10, longest)])


def _summary(slotted: list[Slots], options: ReadOptions, notices: list[str]) -> str:
    """Describe what was done to the rows. What needs the caller's decision goes to `notices`."""
    timed, steps = [slots for slots in slotted if slots.times is not None], _slot_lengths(slotted)
    if timed and len(timed) < len(slotted):
        notices.append("Some logs have no time column; their rows are taken as consecutive slots.")
    if options.slot is None and len(steps) and steps.max() > 1.25 * steps.min():
        notices.append("Users' rows come at different rates; pass --slot to give all one slot.")
    if options.slot is None and not all(slots.even for slots in timed):
        notices.append("Rows are unevenly spaced, and each is one slot; pass --slot to resample.")
    if skips := sum(slots.doubtful_skips for slots in timed):
        notices.append(
            f"The clock skips single ticks ({skips:,} in all), which are taken for rounding. If "
            "rows were lost there, pass --slot 1s to count each as a gap."
        )
    if restarts := sum(slots.restarts for slots in timed):
        notices.append(f"Time starts again ({restarts:,} in all); the runs are kept apart.")
    merged, gaps = sum(slots.merged for slots in timed), sum(len(slots.gaps) for slots in timed)
    if options.slot is None and gaps > max(10, 0.25 * sum(len(slots.values) for slots in timed)):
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


def _requested_length(
    slot: str, traces: list[Trace], steps: np.ndarray, notices: list[str]
) -> float:
    """Return `slot` in the unit of the traces' times."""
    length, has_unit = parse_duration(slot)
    for trace in traces:
        if trace.times is None:
            raise LogError(
                f"--slot needs times, and {trace.table.path} has none; see --time-column"
            )
        if has_unit and not trace.in_seconds:
            if len(steps) and steps.min() >= 10:
                raise LogError(
                    f"column {trace.time_name!r} steps by {steps.min():g} of an unknown unit; give "
                    f"--slot as a bare number in that unit, such as {2 * steps.min():g}"
                )
            notices.append(f"Column {trace.time_name!r} has no unit, and is taken as seconds.")
    return length


def _describe_steps(steps: np.ndarray, in_seconds: bool) -> str:
    def format_step(step: float) -> str:
        """Format one slot length."""
        step = float(f"{step:.3g}")
        if not in_seconds:
            return f"{step:g}" + f" ({step * 1e3:g} ms, if that is seconds)" * (step < 1)
        scale, unit = (1, "s") if step >= 1 else (1e3, "ms") if step >= 1e-3 else (1e6, "µs")
        return f"{step * scale:g} {unit}"

    alike = steps.max() <= 1.25 * steps.min()
    return (
        format_step(float(np.median(steps)))
        if alike
        else f"{format_step(steps.min())} to {format_step(steps.max())}"
    )
