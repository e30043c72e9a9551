"""Advice on columns: which hold values, and which tell apart the channels that a series mixes."""

import shlex
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from aocsi_bench.logs.values import POWER_WORDS
from aocsi_bench.sheets.table import MISSING, NUMERAL, Columns, Sheet, plain, words_of

_VALUE_WORDS = {"snr", "sinr", "snir", "sir", "cinr", "rssnr", "cqi", "lqi"} | POWER_WORDS
_USER_WORDS = {"user", "ue", "imsi", "rnti", "imei", "node", "device", "sta", "station", "src"}
_USER_WORDS |= {"userid", "ueid", "nodeid", "phone", "sender", "link", "mac", "crnti", "id"}
_PART_WORDS = {"dl", "ul", "direction", "dir", "cc", "carrier", "component", "bwp", "stream"}
_PART_WORDS |= {"antenna", "ant", "beam", "layer", "rb", "subband", "channel"}
_COUNTER_WORDS = {
    "slot",
    "timeslot",
    "frame",
    "subframe",
    "seq",
    "sequence",
    "sample",
    "index",
    "idx",
}
_CELL_WORDS = {"cell", "cellid", "pci", "band", "earfcn"}


def labels(cells: Any) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the column's distinct cells, and those as tidy texts."""
    cells = cells if isinstance(cells, np.ndarray) else np.array(cells, object)
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    texts = [
        ("" if np.isnan(own) else repr(float(own)).removesuffix(".0"))
        if isinstance(own, float)
        else unicodedata.normalize("NFC", " ".join(str(own).split()))
        for own in distinct
    ]
    merged, names = pd.factorize(np.array(texts, object))
    return merged[codes], list(names)


def list_columns(sheet: Sheet, sample: Columns, time: int | None) -> str:
    """The message for a call that names no column."""
    numeric = {}
    for at, name in enumerate(sheet.header):
        known = [text for text in labels(sample.cells[at])[1] if text.lower() not in MISSING]
        if name and at != time and known and all(map(NUMERAL.match, known)):
            numeric[name] = f"{shlex.quote(name)} ({', '.join(own[:12] for own in known[:3])})"
    likely = [name for name in numeric if any(word in plain(name) for word in _VALUE_WORDS)]
    users = [name for name in sheet.header if _kind(name) == 0]
    parts = {
        "Likely": [numeric[name] for name in likely],
        "Other numbers" if likely else "Numbers": [
            numeric[name] for name in numeric if name not in likely + users
        ],
        "For --user-column": users,
        "Time": [] if time is None else [sheet.header[time]],
    }
    lines = [f"  {title}: {', '.join(own[:30])}" for title, own in parts.items() if own]
    return "\n".join([f"name the values' column of {sheet.path} with --column", *lines])


def separating(
    sheet: Sheet, pairs: np.ndarray, taken: Collection[int], has_users: bool
) -> tuple[str, bool]:
    """Advice on the column that differs within `pairs` of row numbers, and whether it is sure."""
    table = sheet.read(range(len(sheet.header)), set(pairs.ravel().tolist()))
    rows, found = np.searchsorted(table.row_numbers, pairs), []
    for at, name in enumerate(sheet.header):
        codes, names = labels(table.cells[at])
        share, kind = np.mean(codes[rows[:, 0]] != codes[rows[:, 1]]), _kind(name, names)
        if at not in taken and share > (0.3 if kind < 3 else 0.9) and len(names) < 0.7 * len(codes):
            found.append((kind > 2, -round(share, 1), kind, len(names), at, names))
    if not found:
        return "", False
    _, _, kind, _, at, names = min(found)
    return _advice(sheet, at, names, kind in (0, 3, 4) and not has_users), kind < 4


def mixed(
    sheet: Sheet, sample: Columns, users: np.ndarray, taken: Collection[int], has_users: bool
) -> str:
    """Advice on a column of `sample` that takes turns within the rows of each of its `users`."""
    order = np.argsort(users, kind="stable")
    same_user = np.diff(users[order]) == 0
    for at, name in enumerate(sheet.header):
        if at not in taken and _kind(name) < 2 and same_user.any():
            codes, names = labels(sample.cells[at])
            turns = (np.diff(codes[order]) != 0)[same_user]
            # An RNTI or a node changes at a handover; a user's name does not.
            person = not has_users and set(words_of(name)) & {"user", "ue", "imsi", "userid"}
            if len(names) < len(codes) / 2 and (turns.mean() > 0.1 or (person and turns.any())):
                return _advice(sheet, at, names, _kind(name) == 0 and not has_users)
    return ""


def counters(sheet: Sheet, sample: Columns, taken: Collection[int]) -> list[str]:
    """A notice for a column that counts up unevenly, in a log that has no time column."""
    for at, name in enumerate(sheet.header):
        if at not in taken and _COUNTER_WORDS & {*words_of(name)}:
            steps = np.diff(pd.to_numeric(np.array(sample.cells[at], object), errors="coerce"))
            if len(steps) and (steps >= 0).mean() > 0.95 and (steps > 0).any() and np.ptp(steps):
                return [
                    f"{sheet.path}: column {name!r} skips or repeats. If it counts slots, pass "
                    f"--time-column {shlex.quote(name)}."
                ]
    return []


def _kind(name: str, cells: Collection[str] = ()) -> int:
    """0 names users, 1 parts of a link, 2 cells; 3 is other text, and 4 other numbers."""
    words = set(words_of(name))
    for kind, own in enumerate((_USER_WORDS, _PART_WORDS, _CELL_WORDS)):
        if words & own and words <= own | {"id", "name", "index", "idx", "no", "address"}:
            return kind
    texts = [cell for cell in cells if cell.lower() not in MISSING]
    return 3 if texts and not any(map(NUMERAL.match, texts)) else 4


def _advice(sheet: Sheet, at: int, names: list[str], as_users: bool) -> str:
    name = sheet.header[at] or str(at + 1)
    options = [f"--user-column {shlex.quote(name)}"] * as_users
    options.append(f"--where {shlex.quote(f'{name}={names[0]}')}")
    some = ", ".join(names[:4]) + ", ..." * (len(names) > 4)
    return f"column {name!r} tells them apart ({some}), so pass {' or '.join(options)}"
