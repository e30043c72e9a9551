"""Tables in JSON and JSON lines, whose nested keys become columns."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from aocsi_bench.traces.tables.arrays import ArrayTable, array_table, frame_table, vectors_table
from aocsi_bench.traces.tables.table import DATAFRAME_ADVICE, LogError, TableNotFound, matches
from aocsi_gym.model.checks import unknown

_BETWEEN = re.compile(r"(?:[\s,]|(?:#|//|```).*)*+")  # documents: spaces and comment lines


def json_table(path: Path, text: str, wanted: Sequence[str]) -> ArrayTable | None:
    """Return the table in `text` that has the `wanted` keys, or None if the text is not JSON."""
    start = _skip(text, 0)
    if not text.startswith(("[", "{"), start):
        return None
    try:
        records = list(_documents(text))
    except (ValueError, RecursionError) as error:
        if re.match(r"""[\s\[]*\{\s*["']""", text[start : start + 1000]):
            raise LogError(f"{path} is not valid JSON: {error}. {DATAFRAME_ADVICE}") from None
        return None  # such as a table whose rows start with [12:00:00]
    if len(records) == 1 and isinstance(whole := records[0], list):
        records = whole
    elif len(records) == 1 and {"columns", "data"} <= {*whole} <= {"columns", "data", "index"}:
        return frame_table(path, pd.DataFrame(**whole).rename_axis("index"))  # orient="split"
    elif len(records) == 1 and all(
        isinstance(cells, dict) and all(map(str.isdigit, cells)) for cells in whole.values()
    ):
        return frame_table(path, pd.DataFrame(whole).rename_axis("index"))  # pandas' default
    if not all(isinstance(record, dict) for record in records):
        return array_table(path, pd.DataFrame(records).to_numpy())
    return _records_table(path, records, wanted)


def _skip(text: str, position: int) -> int:
    return found.end() if (found := _BETWEEN.match(text, position)) else position


def _documents(text: str) -> Iterator[Any]:
    # Long ids stay texts, since a float column would round them into one.
    decoder, end = json.JSONDecoder(parse_int=lambda n: int(n) if len(n) < 16 else n), 0
    while (start := _skip(text, end)) < len(text):
        document, end = decoder.raw_decode(text, start)
        yield document


def _records_table(path: Path, records: list[Any], wanted: Sequence[str]) -> ArrayTable:
    """Return a row for each record, or for each item of the lists that hold the `wanted` keys."""
    keys = list(dict.fromkeys(_keys(records)))
    if not wanted:
        raise LogError(f"name the values' key of {path} with --column: {', '.join(keys[:100])}")
    asked = {key: alias for name in wanted for key, alias in _find(path, keys, name).items()}
    read = {key: alias for key, alias in asked.items() if alias in wanted} or asked
    ends = {key.rpartition(".")[2].casefold(): key for key in read}
    notices = [
        f"{path}: {ends[end]!r} is read, and {key!r} is not."
        for key in keys
        if key not in read and (end := key.rpartition(".")[2].casefold()) in ends
    ]
    frame, outer = pd.json_normalize(records), ""
    while lists := [name for name in frame if any(key.startswith(f"{name}.") for key in asked)]:
        name, before = lists[0], len(frame)
        frame = frame.explode(name, ignore_index=True)
        if len(frame) > before:
            if not name.startswith(outer):  # each item of one would be paired with all of the other
                raise LogError(f"{path}: {outer[:-1]} and {name} are separate lists; choose one")
            outer = f"{name}."
            notices += [f"{path}: each item of a record's list {name!r} is a row."] * (before > 1)
        items = [item if isinstance(item, dict) else {} for item in frame.pop(name)]
        inner = pd.json_normalize(items).add_prefix(f"{name}.")
        frame = frame.combine_first(inner)[list(dict.fromkeys([*frame, *inner]))]
    uses = Counter(key.rpartition(".")[2] for key in keys)
    short = {key: last for key in keys if uses[last := key.rpartition(".")[2]] == 1}
    frame = frame.rename(columns=short | asked)
    vectors = {name: cells[0] for name, cells in frame.items() if isinstance(cells[0], list)}
    if len(frame) == 1 and vectors:
        return vectors_table(path, vectors)
    table = frame_table(path, frame)
    table.notices = notices
    return table


def _keys(value: Any, prefix: str = "") -> Iterator[str]:
    """Yield the key of each value in `value`, with those of the objects around it, as in `a.b`."""
    for item in value if isinstance(value, list) else [value]:
        if isinstance(item, dict):
            for key, inner in item.items():
                yield from _keys(inner, f"{prefix}{key}.")
        else:
            yield prefix[:-1]


def _find(path: Path, keys: list[str], name: str) -> dict[str, str]:
    """Return the `keys` that `name` matches, in whole or at their end, each with that part."""
    ends = [".".join(key.split(".")[-1 - name.count(".") :]) for key in keys]
    if whole := matches(keys, name):
        return {keys[i]: keys[i] for i in whole}
    found = {keys[i]: ends[i] for i in matches(ends, name)}
    if not found:
        raise TableNotFound(f"{path}: {unknown('key', name, keys[:100])}")
    if len(set(found.values())) < len(found):
        raise LogError(
            f"{path}: {name!r} ends several keys, so give one in full: {', '.join([*found][:10])}. "
            f"Are those the rows? {DATAFRAME_ADVICE}"
        )
    return found
