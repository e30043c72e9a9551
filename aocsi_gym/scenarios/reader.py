"""Building a scenario from a parsed file that fits `schema`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aocsi_gym.extensions import KEYS
from aocsi_gym.extensions.shared_fading import SharedChain
from aocsi_gym.model.channel import Channel, RandomOnOff
from aocsi_gym.model.checks import MAX_USERS, ScenarioError, whole_number
from aocsi_gym.model.random_rayleigh import RandomRayleigh, RandomUser
from aocsi_gym.scenario import SIZES, Scenario

_Group = dict[str, Any]
_TOP_LEVEL_KEYS = (*SIZES, "description", *(name for name, key in KEYS.items() if not key.per_user))
_PER_USER_KEYS = {key.file_key or name: name for name, key in KEYS.items() if key.per_user}


def _from_snr_db(transition: Any, snr_db: list[float], bandwidth: float = 1.0) -> Channel:
    if not all(level < 300 for level in snr_db):
        raise ScenarioError(f"snr_db must hold numbers below 300, got {snr_db}")
    return Channel.from_snr(transition, 10 ** (np.array(snr_db) / 10), bandwidth)


def _from_doppler(**keys: Any) -> Channel | RandomRayleigh:
    return RandomRayleigh(**keys) if _has_ranges(keys) else Channel.from_doppler(**keys)


def _level_crossing(**keys: Any) -> Channel:
    if _has_ranges(keys):
        raise ScenarioError(
            "with n_states the rates depend on the SNR, so it cannot be drawn; write "
            'rates = "cqi", or rates and thresholds_db, in place of n_states'
        )
    return Channel.rayleigh(**keys)


def _has_ranges(keys: dict[str, Any]) -> bool:
    return isinstance(keys["mean_snr_db"], list) or isinstance(keys["doppler_hz"], list)


# Each way to specify a channel: its required keys, its optional keys, and its constructor.
_CHANNEL_FORMATS: list[tuple[tuple[str, ...], set[str], Callable[..., Any]]] = [
    (("p", "r"), set(), Channel.on_off),
    (("transition", "rates"), set(), Channel),
    (("transition", "snr"), {"bandwidth"}, Channel.from_snr),
    (("transition", "snr_db"), {"bandwidth"}, _from_snr_db),
    (("transition", "power", "noise"), {"bandwidth"}, Channel.from_power),
    (("mean_snr_db", "doppler_hz", "slot_s", "n_states"), set(), _level_crossing),
    (("mean_snr_db", "doppler_hz", "slot_s", "rates"), {"thresholds_db"}, _from_doppler),
    (("transition", "rates", "members"), {"shuffle"}, SharedChain),
    (("mean", "correlation"), set(), RandomOnOff),
]


def build_scenario(file: dict[str, Any], default_name: str) -> Scenario:
    """Return the scenario that a parsed file describes, named `default_name` if it has no name."""
    changes: dict[int, list[Any]] = {}
    for change in file.get("changes", ()):
        episode = change["episode"]
        if episode in changes:
            raise ScenarioError(f"two changes have episode = {episode}")
        for key in _PER_USER_KEYS:
            if _values(change["users"], key) not in (None, _values(file["users"], key)):
                raise ScenarioError(f"the change at episode {episode} cannot alter {key}")
        changes[episode] = _users(change["users"], f"change at episode {episode}, ")
    keys = {key: file[key] for key in _TOP_LEVEL_KEYS if key in file}
    for key, name in _PER_USER_KEYS.items():
        if (values := _read_values(file["users"], key)) is not None:
            keys[name] = values
    scenario = Scenario(
        _users(file["users"]),
        name=file.get("name", default_name),
        changes=changes,
        **keys,
    )
    if scenario.redraws and "statistics_seed" in file:
        raise ScenarioError(
            'statistics_seed fixes the users, and redraw = "episode" draws new ones'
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


def _channel(group: _Group) -> Channel | RandomUser | SharedChain:
    given = {key: value for key, value in group.items() if key not in ("count", *_PER_USER_KEYS)}
    for required, optional, build in _CHANNEL_FORMATS:
        if set(given) - optional == set(required):
            return build(**given)
    formats = "; ".join(" + ".join(required) for required, _, _ in _CHANNEL_FORMATS)
    raise ScenarioError(f"has {' + '.join(given) or 'no channel'}, but needs one of: {formats}")


def _values(groups: list[_Group], key: str) -> list[Any] | None:
    """Return a key's value for each user, or None if no group has it."""
    if all(key not in group for group in groups):
        return None
    for number, group in enumerate(groups):
        if key not in group:
            raise ScenarioError(f"users[{number}] lacks {key}, which other users have")
    return [group[key] for group in groups for _ in range(min(_size(group), MAX_USERS))]


def _read_values(groups: list[_Group], key: str) -> list[Any] | None:
    """Return `_values` in the form that `Scenario` takes. A group's users share one object."""
    read, converted = KEYS[_PER_USER_KEYS[key]].read, []
    for number, group in enumerate(groups):
        try:
            converted.append(group | {key: read(group[key])} if read and key in group else group)
        except ScenarioError as error:
            raise ScenarioError(f"users[{number}].{key} {error}") from None
    return _values(converted, key)
