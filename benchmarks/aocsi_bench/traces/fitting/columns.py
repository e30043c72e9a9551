"""Advice on columns: which hold values, and which tell apart the channels that a series mixes."""

import shlex
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from aocsi_bench.traces.fitting.values import POWER_WORDS
from aocsi_bench.traces.tables.table import (
    MISSING,
    NUMERAL,
    Columns,
    LazyTable,
    normalised,
    words_of,
)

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
# The roles of a column, from the likeliest to separate channels to the least likely.
_USER, _LINK_PART, _CELL, _TEXT, _NUMBER = range(5)


def labels(cells: Any) -> tuple[np.ndarray, list[str]]:
    """Return each row's index into the column's distinct cells, and those cells as tidy texts."""
    cells = cells if isinstance(cells, np.ndarray) else np.array(cells, object)
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    texts = [
        ("" if np.isnan(cell) else repr(float(cell)).removesuffix(".0"))
        if isinstance(cell, float)
        else unicodedata.normalize("NFC", " ".join(str(cell).split()))
        for cell in distinct
    ]
    merged, names = pd.factorize(np.array(texts, object))
    return merged[codes], list(names)


def list_columns(table: LazyTable, sample: Columns, time: int | None) -> str:
    """Return the error message for a call that names no column, which lists the candidates."""
    numeric = {}
    for i, name in enumerate(table.header):
        known = [text for text in labels(sample.cells[i])[1] if text.lower() not in MISSING]
        if name and i != time and known and all(map(NUMERAL.match, known)):
            numeric[name] = f"{shlex.quote(name)} ({', '.join(text[:12] for text in known[:3])})"
    likely = [name for name in numeric if any(word in normalised(name) for word in _VALUE_WORDS)]
    users = [name for name in table.header if _role(name) == _USER]
    parts = {
        "Likely": [numeric[name] for name in likely],
        "Other numbers" if likely else "Numbers": [
            numeric[name] for name in numeric if name not in likely + users
        ],
        "For --user-column": users,
        "Time": [] if time is None else [table.header[time]],
    }
    lines = [f"  {title}: {', '.join(entries[:30])}" for title, entries in parts.items() if entries]
    return "\n".join([f"name the values' column of {table.path} with --column", *lines])


def clash_advice(
    table: LazyTable, pairs: np.ndarray, taken: Collection[int], has_users: bool
) -> tuple[str, bool]:
    """Return advice on the column that separates simultaneous rows, and whether it is certain.

    `pairs` holds the numbers of rows that share an instant, with shape `(n_pairs, 2)`. The advice
    is empty if no column separates them.
    """
    data = table.read(range(len(table.header)), set(pairs.ravel().tolist()))
    rows, found = np.searchsorted(data.row_numbers, pairs), []
    for i, name in enumerate(table.header):
        codes, names = labels(data.cells[i])
        share, role = np.mean(codes[rows[:, 0]] != codes[rows[:, 1]]), _role(name, names)
        if (
            i not in taken
            and share > (0.3 if role < _TEXT else 0.9)
            and len(names) < 0.7 * len(codes)
        ):
            found.append((role > _CELL, -round(share, 1), role, len(names), i, names))
    if not found:
        return "", False
    _, _, role, _, i, names = min(found)
    as_users = role in (_USER, _TEXT, _NUMBER) and not has_users
    return _advice(table, i, names, as_users), role < _NUMBER


def mixing_advice(
    table: LazyTable, sample: Columns, users: np.ndarray, taken: Collection[int], has_users: bool
) -> str:
    """Return advice on a column that alternates within a user's rows, or "" if none does.

    `users` gives the user of each row of `sample`.
    """
    order = np.argsort(users, kind="stable")
    same_user = np.diff(users[order]) == 0
    for i, name in enumerate(table.header):
        if i not in taken and _role(name) < _CELL and same_user.any():
            codes, names = labels(sample.cells[i])
            changes = (np.diff(codes[order]) != 0)[same_user]
            # An RNTI or a node changes at a handover; a user's name does not.
            names_user = not has_users and set(words_of(name)) & {"user", "ue", "imsi", "userid"}
            if len(names) < len(codes) / 2 and (
                changes.mean() > 0.1 or (names_user and changes.any())
            ):
                return _advice(table, i, names, _role(name) == _USER and not has_users)
    return ""


def counter_notices(table: LazyTable, sample: Columns, taken: Collection[int]) -> list[str]:
    """Return a notice on a column that counts up unevenly, for a trace with no time column."""
    for i, name in enumerate(table.header):
        if i not in taken and _COUNTER_WORDS & {*words_of(name)}:
            steps = np.diff(pd.to_numeric(np.array(sample.cells[i], object), errors="coerce"))
            if len(steps) and (steps >= 0).mean() > 0.95 and (steps > 0).any() and np.ptp(steps):
                return [
                    f"{table.path}: column {name!r} skips or repeats. If it counts slots, pass "
                    f"--time-column {shlex.quote(name)}."
                ]
    return []


def _role(name: str, cells: Collection[str] = ()) -> int:
    """Guess what a column identifies, from its name or else from its `cells`."""
    words = set(words_of(name))
    for role, vocabulary in enumerate((_USER_WORDS, _PART_WORDS, _CELL_WORDS)):
        if words & vocabulary and words <= vocabulary | {
            "id",
            "name",
            "index",
            "idx",
            "no",
            "address",
        }:
            return role
    texts = [cell for cell in cells if cell.lower() not in MISSING]
    return _TEXT if texts and not any(map(NUMERAL.match, texts)) else _NUMBER


def _advice(table: LazyTable, column: int, names: list[str], as_users: bool) -> str:
    name = table.header[column] or str(column + 1)
    options = [f"--user-column {shlex.quote(name)}"] * as_users
    options.append(f"--where {shlex.quote(f'{name}={names[0]}')}")
    some = ", ".join(names[:4]) + ", ..." * (len(names) > 4)
    return f"column {name!r} tells them apart ({some}), so pass {' or '.join(options)}"
