"""Size limits, and the checks that settings share."""

import difflib
import re
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

MAX_USERS = 100_000
MAX_STATES = 64
MAX_AGE = 4096
MAX_BUFFER = MAX_ARRIVALS = 1000  # packets, and packets a slot
MAX_HORIZON = 10_000_000
MAX_TABLE_ENTRIES = 50_000_000  # of any table whose size multiplies users, states and ages
MAX_SCENARIO_BYTES = 64 * 2**20
MAX_NAME_LENGTH = 10_000


class ScenarioError(ValueError):
    """A channel, scenario or scenario file is not valid."""


def whole_number(
    field: str,
    value: object,
    low: int,
    high: int | None = None,
    error: type[ValueError] = ScenarioError,
) -> int:
    """Return `value` as an int, or raise `error` unless it is one in `low..high`."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= low and (high is None or number <= high):
            return number
    allowed = f"of at least {low}" if high is None else f"in {low}..{high}"
    raise error(f"{field} must be a whole number {allowed}, got {value!r}")


def check_name(field: str, name: object, error: type[ValueError] = ScenarioError) -> None:
    """Raise `error` unless `name` is a text that a CSV file can hold and give back."""
    if not isinstance(name, str) or not name.strip():
        raise error(f"{field} must be a text that is not empty, got {name!r}")
    if len(name) > MAX_NAME_LENGTH:
        raise error(f"{field} has {len(name):,} characters, and the limit is {MAX_NAME_LENGTH:,}")
    if found := re.search("[\0\ud800-\udfff]|\r(?!\n)", name):
        raise error(f"{field} {name!a} has the character {found[0]!a}, which tables cannot store")


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that does not exist, with the nearest one that does."""
    known = list(known)
    lowered = {own.lower(): own for own in known}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.5)
    hint = f"; did you mean {lowered[nearest[0]]!r}?" if nearest else "."
    return f"unknown {what} {name!r}{hint} Known: {', '.join(known) or 'none'}"


def numeric_action(action: Any, shape: tuple[int, ...]) -> np.ndarray:
    """`action` as an array of real numbers of this shape, or a `ValueError`."""
    array = np.asarray(action)
    if array.shape != shape:
        raise ValueError(f"the action must have shape {shape}, got {array.shape}")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"the action must hold numbers, got {action!r}")
    return array


def per_user_integers(field: str, values: Any, low: int, high: np.ndarray) -> np.ndarray:
    """`values` as whole numbers in `low..high[user]`, or a `ValueError` naming the user."""
    array = np.asarray(values)
    if array.shape != high.shape or array.dtype.kind not in "biuf":
        raise ValueError(f"{field} needs a number for each of {len(high)} users, got {values!r}")
    array = array.astype(np.float64)
    valid = (array >= low) & (array <= high) & (array == np.floor(array))
    if not valid.all():
        user = int(np.argmin(valid))
        raise ValueError(
            f"{field} of user {user} must be a whole number in {low}..{high[user]}, "
            f"got {array[user]:g}"
        )
    return array.astype(np.int32)
