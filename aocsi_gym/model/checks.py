"""Size limits, and the input checks that the packages share."""

import difflib
import re
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from aocsi_gym.primitives.jit import lean_kernel

MAX_USERS = 100_000
MAX_STATES = 64
MAX_AGE = 4096
MAX_BUFFER = MAX_ARRIVALS = 1000  # packets, and packets per slot
MAX_HORIZON = 10_000_000
MAX_TABLE_ENTRIES = 50_000_000  # of any table whose size multiplies users, states and ages
MAX_SCENARIO_BYTES = 64 * 2**20
MAX_NAME_LENGTH = 10_000


class ScenarioError(ValueError):
    """The error raised when a channel, scenario or scenario file is not valid."""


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


def number_up_to(field: str, value: object, high: float) -> float:
    """Return `value` as a float, or raise `ScenarioError` unless it is a number in `0..high`."""
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 <= float(value) <= high:
        raise ScenarioError(f"{field} must be a number in 0..{high:g}, got {value!r}")
    return float(value)


def for_each_user(field: str, value: Any, n_users: int) -> list[Any]:
    """Return a value for each user, from one for all or from a list; or raise `ScenarioError`."""
    values = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value] * n_users
    if len(values) != n_users:
        raise ScenarioError(f"{field} has {len(values)} values for {n_users} users")
    return values


def check_name(field: str, name: object, error: type[ValueError] = ScenarioError) -> None:
    """Raise `error` unless `name` is a string that survives a round trip through a CSV file."""
    if not isinstance(name, str) or not name.strip():
        raise error(f"{field} must be a text that is not empty, got {name!r}")
    if len(name) > MAX_NAME_LENGTH:
        raise error(f"{field} has {len(name):,} characters, and the limit is {MAX_NAME_LENGTH:,}")
    if found := re.search("[\0\ud800-\udfff]|\r(?!\n)", name):
        raise error(f"{field} {name!a} has the character {found[0]!a}, which tables cannot store")


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """Return the error message for an unknown name, which suggests the nearest known one."""
    known = list(known)
    lowered = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.5)
    hint = f"; did you mean {lowered[nearest[0]]!r}?" if nearest else "."
    return f"unknown {what} {name!r}{hint} Known: {', '.join(known) or 'none'}"


def numeric_action(action: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return `action` as an array, or raise `ValueError` unless it is real and of this shape."""
    array = np.asarray(action)
    if array.shape != shape:
        raise ValueError(f"the action must have shape {shape}, got {array.shape}")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"the action must hold numbers, got {action!r}")
    return array


def check_levels(actions: np.ndarray, top_levels: np.ndarray | None) -> None:
    """Raise `ValueError` unless `actions[env, user]` are levels or, with no `top_levels`, masks."""
    top = 1 if top_levels is None else top_levels
    valid = (actions >= 0) & (actions <= top) & (actions == np.floor(actions, dtype=float))
    for env, user in np.argwhere(~valid):
        wanted = "a mask of 0s and 1s"
        if top_levels is not None:
            wanted = f"a whole level for each user, from 0 (not served) to {top_levels[user]}"
        raise ValueError(f"the action must be {wanted}, got {actions[env, user]} for user {user}")


def per_user_integers(field: str, values: Any, low: int, high: np.ndarray) -> np.ndarray:
    """Return `values` as a new int32 array, or raise a `ValueError` that names the user.

    Each must be a whole number in `low..high[user]`. Agents call this in every slot.
    """
    array = np.asarray(values)
    if array.shape != high.shape or array.dtype.kind not in "biuf":
        raise ValueError(f"{field} needs a number for each of {len(high)} users, got {values!r}")
    whole = np.empty(len(high), np.int32)
    if (user := _copy_whole_numbers(array.astype(np.float64), low, high, whole)) >= 0:
        raise ValueError(
            f"{field} of user {user} must be a whole number in {low}..{high[user]}, "
            f"got {float(array[user]):g}"
        )
    return whole


@lean_kernel
def _copy_whole_numbers(values: np.ndarray, low: int, high: np.ndarray, whole: np.ndarray) -> int:
    """Copy `values` into `whole`, and return the first user whose value is not valid, or -1."""
    for user in range(len(values)):
        if not low <= values[user] <= high[user] or values[user] != int(values[user]):
            return user
        whole[user] = values[user]
    return -1
