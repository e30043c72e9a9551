"""Writing the scenario file format."""

import json
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from aocsi_gym.extensions import EXTENSIONS, KEYS
from aocsi_gym.extensions.shared_fading import SharedChain, leaders
from aocsi_gym.model.channel import Channel
from aocsi_gym.model.random_rayleigh import RandomRayleigh, RandomUser
from aocsi_gym.scenario import SIZES, Scenario

FORMAT_VERSION = max(extension.FORMAT_VERSION for extension in EXTENSIONS)
_RAYLEIGH_RANGES_VERSION = 3


def format_scenario(scenario: Scenario, user_notes: Sequence[str] | None = None) -> str:
    """Return TOML that reads back as this scenario, in the oldest format version that can hold it.

    Each of `user_notes` becomes a comment above its user.
    """
    version = max((extension.format_version() for extension in scenario.extensions), default=1)
    if RandomRayleigh in map(type, scenario.templates):
        version = max(version, _RAYLEIGH_RANGES_VERSION)
    lines = [f"format_version = {version}", f"name = {_toml(scenario.name)}"]
    if scenario.description:
        lines.append(f"description = {_toml(scenario.description)}")
    lines += [f"{size} = {getattr(scenario, size)}" for size in SIZES]
    keys = {name: v for name, v in scenario.extension_keys.items() if v != KEYS[name].default}
    per_user = {name: values for name, values in keys.items() if KEYS[name].per_user}
    lines += [_assignment(name, value) for name, value in keys.items() if name not in per_user]
    lines += _groups("users", scenario.templates, per_user, user_notes)
    for episode, users in scenario.changes.items():
        lines += ["", "[[changes]]", f"episode = {episode}", *_groups("changes.users", users, {})]
    return "\n".join(lines) + "\n"


def _groups(
    table: str,
    users: Sequence[Any],
    per_user: Mapping[str, Sequence[Any]],
    notes: Sequence[str] | None = None,
) -> list[str]:
    """Return the lines of a TOML table for each run of consecutive equal users."""
    firsts = np.unique(leaders(users)).tolist()

    def settings(unit: int) -> tuple:
        values = [np.asarray(column[firsts[unit]]).tobytes() for column in per_user.values()]
        return users[unit], values, notes and notes[unit]

    lines = []
    for _, members in groupby(range(len(users)), settings):
        first, *others = members
        lines += ["", f"# {_toml(notes[first])[1:-1]}"] if notes else [""]
        keys = [_assignment(name, values[firsts[first]]) for name, values in per_user.items()]
        short, long = (
            [key for key in keys if ("\n" in key) == multiline] for multiline in (False, True)
        )
        lines += [
            f"[[{table}]]",
            f"count = {1 + len(others)}",
            *short,
            *_channel(users[first]),
            *long,
        ]
    return lines


def _assignment(name: str, value: Any) -> str:
    key = KEYS[name]
    return f"{key.file_key or name} = {(key.write or _toml)(value)}"


def _channel(user: Channel | RandomUser | SharedChain) -> list[str]:
    if isinstance(user, RandomUser):
        return [f"{key} = {value}" for key, value in user.file_keys().items()]
    rows, rates = user.transition.tolist(), user.rates.tolist()
    lines = ["transition = [", *(f"    {row}," for row in rows), "]", f"rates = {rates}"]
    if isinstance(user, SharedChain):
        lines += ["members = [", *(f"    {list(row)}," for row in user.members), "]"]
        return lines + ["shuffle = true"] * user.shuffle
    if rates == [0, 1] and all(off == 1 - on for off, on in rows):
        return [f"p = {rows[1][1]}", f"r = {rows[0][1]}"]
    return lines


def _toml(value: Any) -> str:
    """Return a text, number or flag in TOML. That is JSON, but JSON leaves DEL unescaped."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
