"""Writing the scenario file format."""

import json
from collections.abc import Mapping, Sequence
from itertools import groupby
from types import MappingProxyType
from typing import Any

import numpy as np

from aocsi_gym.model.channel import Channel, RandomOnOff
from aocsi_gym.model.queues import Queues
from aocsi_gym.model.scenario import Scenario
from aocsi_gym.model.shared import SharedChain, leaders

FORMAT_VERSION = 2
_STATES_PER_LINE = 50


def format_scenario(scenario: Scenario, user_notes: Sequence[str] | None = None) -> str:
    """TOML that reads back as exactly this scenario, with a comment above each user if given."""
    later = scenario.is_shared or scenario.held_out or scenario.aligned
    version = 2 if later or scenario.task != "throughput" else 1  # the oldest that can say it
    lines = [f"format_version = {version}", f"name = {_quoted(scenario.name)}"]
    if scenario.description:
        lines.append(f"description = {_quoted(scenario.description)}")
    lines += [f"{key} = {getattr(scenario, key)}" for key in ("budget", "horizon", "max_age")]
    if scenario.objective != "throughput":
        lines.append(f"objective = {_quoted(scenario.objective)}")
    if scenario.queues:
        lines.append(f"delay_cost = {scenario.queues.delay_cost}")
    lines += ["aligned = true"] * scenario.aligned
    replayed = {"recording": scenario.recordings, "held_out": scenario.held_out}
    recordings = {key: own for key, own in replayed.items() if own}
    lines += _groups("users", scenario.templates, recordings, user_notes, scenario.queues)
    for episode, users in scenario.changes.items():
        lines += ["", "[[changes]]", f"episode = {episode}", *_groups("changes.users", users)]
    return "\n".join(lines) + "\n"


def _groups(
    table: str,
    users: Sequence[Any],
    recordings: Mapping[str, Sequence[np.ndarray]] = MappingProxyType({}),
    notes: Sequence[str] | None = None,
    queues: Queues | None = None,
) -> list[str]:
    firsts = np.unique(leaders(users)).tolist()

    def queue(user: int) -> list[str]:
        keys = ("arrivals", "buffer") if queues else ()
        return [f"{key} = {getattr(queues, key)[firsts[user]]}" for key in keys]

    def alike(user: int) -> tuple:
        recording = [own[user].tobytes() for own in recordings.values()]
        return users[user], recording, notes and notes[user], queue(user)

    lines = []
    for _, members in groupby(range(len(users)), alike):
        first, *others = members
        lines += ["", f"# {_quoted(notes[first])[1:-1]}"] if notes else [""]
        lines += [
            f"[[{table}]]",
            f"count = {1 + len(others)}",
            *queue(first),
            *_channel(users[first]),
        ]
        for key, own in recordings.items():
            states = list(map(str, own[first].tolist()))
            starts = range(0, len(states), _STATES_PER_LINE)
            rows = (" ".join(states[start : start + _STATES_PER_LINE]) for start in starts)
            lines += [f"{key} = '''", *rows, "'''"]
    return lines


def _channel(user: Channel | RandomOnOff | SharedChain) -> list[str]:
    if isinstance(user, RandomOnOff):
        return [f"mean = {list(user.mean)}", f"correlation = {list(user.correlation)}"]
    rows, rates = user.transition.tolist(), user.rates.tolist()
    lines = ["transition = [", *(f"    {row}," for row in rows), "]", f"rates = {rates}"]
    if isinstance(user, SharedChain):
        lines += ["members = [", *(f"    {list(row)}," for row in user.members), "]"]
        return lines + ["shuffle = true"] * user.shuffle
    if rates == [0, 1] and all(off == 1 - on for off, on in rows):
        return [f"p = {rows[1][1]}", f"r = {rows[0][1]}"]
    return lines


def _quoted(text: str) -> str:
    """A TOML basic string: JSON's escapes, and DEL, which JSON leaves bare."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
