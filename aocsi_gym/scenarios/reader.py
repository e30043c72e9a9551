"""Building a scenario from a parsed file that fits `schema`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aocsi_gym.model.channel import Channel, RandomOnOff
from aocsi_gym.model.checks import MAX_USERS, ScenarioError, whole_number
from aocsi_gym.model.scenario import Scenario
from aocsi_gym.model.shared import SharedChain

_Group = dict[str, Any]
_QUEUE = ("arrivals", "buffer")
_AT_THE_TOP = (
    *("budget", "horizon", "max_age", "description"),
    *("objective", "delay_cost", "packet_size", "aligned"),
)


def _from_snr_db(transition: Any, snr_db: list[float], bandwidth: float = 1.0) -> Channel:
    if not all(level < 300 for level in snr_db):
        raise ScenarioError(f"snr_db must hold numbers below 300, got {snr_db}")
    return Channel.from_snr(transition, 10 ** (np.array(snr_db) / 10), bandwidth)


# The keys that make up each way to give a channel, and the keys it may have besides.
_WAYS: list[tuple[tuple[str, ...], set[str], Callable[..., Any]]] = [
    (("p", "r"), set(), Channel.on_off),
    (("transition", "rates"), set(), Channel),
    (("transition", "snr"), {"bandwidth"}, Channel.from_snr),
    (("transition", "snr_db"), {"bandwidth"}, _from_snr_db),
    (("transition", "power", "noise"), {"bandwidth"}, Channel.from_power),
    (("mean_snr_db", "doppler_hz", "slot_s", "n_states"), set(), Channel.rayleigh),
    (("transition", "rates", "members"), {"shuffle"}, SharedChain),
    (("mean", "correlation"), set(), RandomOnOff),
]


def build_scenario(file: dict[str, Any], default_name: str) -> Scenario:
    """The scenario that a file describes."""
    changes: dict[int, list[Any]] = {}
    for change in file.get("changes", ()):
        episode = change["episode"]
        if episode in changes:
            raise ScenarioError(f"two changes have episode = {episode}")
        if any(group.keys() & {"recording", "held_out"} for group in change["users"]):
            raise ScenarioError(f"the change at episode {episode} cannot have a recording")
        if (queues := _queues(change["users"])) and queues != _queues(file["users"]):
            raise ScenarioError(f"the change at episode {episode} cannot alter arrivals or buffer")
        changes[episode] = _users(change["users"], f"change at episode {episode}, ")
    scenario = Scenario(
        _users(file["users"]),
        name=file.get("name", default_name),
        changes=changes,
        recordings=_recordings(file["users"], "recording"),
        held_out=_recordings(file["users"], "held_out"),
        **_queues(file["users"]),
        **{key: file[key] for key in _AT_THE_TOP if key in file},
    )
    return scenario.for_seed(file["statistics_seed"]) if "statistics_seed" in file else scenario


def _users(groups: list[_Group], context: str = "") -> list[Any]:
    whole_number("the number of users", sum(map(_size, groups)), 1, MAX_USERS)
    users: list[Any] = []
    for number, group in enumerate(groups):
        try:
            users += [_channel(group)] * group.get("count", 1)
        except ScenarioError as error:
            first = sum(map(_size, groups[:number]))
            last = first + _size(group) - 1
            who = f"user {first}" if first == last else f"user {first} to user {last}"
            raise ScenarioError(f"{context}users[{number}] ({who}): {error}") from None
    return users


def _size(group: _Group) -> int:
    return group.get("count", 1) * len(group.get("members") or [0])


def _channel(group: _Group) -> Channel | RandomOnOff | SharedChain:
    given = {
        key: value
        for key, value in group.items()
        if key not in ("count", "recording", "held_out", *_QUEUE)
    }
    for required, optional, build in _WAYS:
        if set(given) - optional == set(required):
            return build(**given)
    ways = "; ".join(" + ".join(required) for required, _, _ in _WAYS)
    raise ScenarioError(f"has {' + '.join(given) or 'no channel'}, but needs one of: {ways}")


def _queues(groups: list[_Group]) -> dict[str, Any]:
    """`arrivals` and `buffer` for each user, or neither."""
    if not any(key in group for group in groups for key in _QUEUE):
        return {}
    for number, group in enumerate(groups):
        if missing := [key for key in _QUEUE if key not in group]:
            raise ScenarioError(
                f"users[{number}] lacks {' and '.join(missing)}: with queues, every group needs "
                "both arrivals and a buffer"
            )
    counts = [min(_size(group), MAX_USERS) for group in groups]
    return {key: np.repeat([group[key] for group in groups], counts).tolist() for key in _QUEUE}


def _recordings(groups: list[_Group], key: str) -> list[np.ndarray] | None:
    if all(key not in group for group in groups):
        return None
    recordings = []
    for number, group in enumerate(groups):
        if key not in group:
            raise ScenarioError(f"users[{number}] needs a {key}, as other users have one")
        try:
            states = np.array(group[key].split(), dtype=np.uint8)
        except (ValueError, OverflowError) as error:
            raise ScenarioError(
                f"users[{number}].{key} must be state numbers between spaces: {error}"
            ) from None
        states.flags.writeable = False
        recordings += [states] * group.get("count", 1)
    return recordings
