"""Reading the scenario file format."""

import tomllib
from collections.abc import Callable
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from aocsi_gym.channel import Channel, RandomOnOff
from aocsi_gym.checks import MAX_USERS, ScenarioError, unknown, whole_number
from aocsi_gym.scenario import Scenario
from aocsi_gym.scenario_writer import FORMAT_VERSION


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _Group(_Table):
    count: int = Field(1, ge=1)
    p: float | None = None
    r: float | None = None
    transition: list[list[float]] | None = None
    rates: list[float] | None = None
    snr: list[float] | None = None
    snr_db: list[float] | None = None
    power: list[float] | None = None
    noise: float | None = None
    bandwidth: float | None = None
    mean_snr_db: float | None = None
    doppler_hz: float | None = None
    slot_s: float | None = None
    n_states: int | None = None
    mean: list[float] | None = None
    correlation: list[float] | None = None
    recording: str | None = None


class _Change(_Table):
    episode: int
    users: list[_Group]


class _File(_Table):
    format_version: int = 1
    name: str | None = None
    description: str = ""
    budget: int
    horizon: int = 1000
    max_age: int = 32
    statistics_seed: int | None = None
    users: list[_Group]
    changes: list[_Change] = []


def _from_snr_db(transition: Any, snr_db: list[float], bandwidth: float = 1.0) -> Channel:
    if not all(level < 300 for level in snr_db):
        raise ScenarioError(f"snr_db must hold numbers below 300, got {snr_db}")
    return Channel.from_snr(transition, 10 ** (np.array(snr_db) / 10), bandwidth)


# The keys that make up each way to give a channel, and the keys it may have besides.
_WAYS: list[tuple[tuple[str, ...], set[str], Callable[..., Channel | RandomOnOff]]] = [
    (("p", "r"), set(), Channel.on_off),
    (("transition", "rates"), set(), Channel),
    (("transition", "snr"), {"bandwidth"}, Channel.from_snr),
    (("transition", "snr_db"), {"bandwidth"}, _from_snr_db),
    (("transition", "power", "noise"), {"bandwidth"}, Channel.from_power),
    (("mean_snr_db", "doppler_hz", "slot_s", "n_states"), set(), Channel.rayleigh),
    (("mean", "correlation"), set(), RandomOnOff),
]


def parse_scenario(text: str, default_name: str) -> Scenario:
    """The scenario that a file's text describes."""
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ScenarioError(f"not valid TOML: {error}") from None
    if content.get("format_version", 1) != FORMAT_VERSION:
        raise ScenarioError(
            f"format_version is {content['format_version']!r} and this release reads "
            f"{FORMAT_VERSION}; upgrade aocsi-gym"
        )
    try:
        file = _File.model_validate(content)
    except ValidationError as error:
        raise ScenarioError(_explain(error)) from None
    changes: dict[int, list[Any]] = {}
    for change in file.changes:
        if change.episode in changes:
            raise ScenarioError(f"two changes have episode = {change.episode}")
        if any(group.recording is not None for group in change.users):
            raise ScenarioError(f"the change at episode {change.episode} cannot have a recording")
        changes[change.episode] = _users(change.users, f"change at episode {change.episode}, ")
    scenario = Scenario(
        _users(file.users),
        file.budget,
        file.horizon,
        file.max_age,
        name=default_name if file.name is None else file.name,
        description=file.description,
        changes=changes,
        recordings=_recordings(file.users),
    )
    return scenario if file.statistics_seed is None else scenario.for_seed(file.statistics_seed)


def _users(groups: list[_Group], context: str = "") -> list[Any]:
    whole_number("the number of users", sum(group.count for group in groups), 1, MAX_USERS)
    users: list[Any] = []
    for number, group in enumerate(groups):
        try:
            users += [_channel(group)] * group.count
        except ScenarioError as error:
            first, last = len(users), len(users) + group.count - 1
            who = f"user {first}" if first == last else f"user {first} to user {last}"
            raise ScenarioError(f"{context}users[{number}] ({who}): {error}") from None
    return users


def _channel(group: _Group) -> Channel | RandomOnOff:
    given = group.model_dump(exclude_none=True, exclude={"count", "recording"})
    for required, optional, build in _WAYS:
        if set(given) - optional == set(required):
            return build(**given)
    ways = "; ".join(" + ".join(required) for required, _, _ in _WAYS)
    raise ScenarioError(f"has {' + '.join(given) or 'no channel'}, but needs one of: {ways}")


def _recordings(groups: list[_Group]) -> list[np.ndarray] | None:
    if all(group.recording is None for group in groups):
        return None
    recordings = []
    for number, group in enumerate(groups):
        if group.recording is None:
            raise ScenarioError(f"users[{number}] needs a recording, as other users have one")
        try:
            states = np.array(group.recording.split(), dtype=np.uint8)
        except (ValueError, OverflowError) as error:
            raise ScenarioError(
                f"users[{number}].recording must be state numbers between spaces: {error}"
            ) from None
        states.flags.writeable = False
        recordings += [states] * group.count
    return recordings


def _explain(error: ValidationError) -> str:
    # A misspelt key also makes the right one missing; the misspelling is the cause.
    problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    path = problem["loc"]

    def spelt(parts: tuple[int | str, ...]) -> str:
        return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in parts).lstrip(".")

    if problem["type"] == "extra_forbidden":
        table = _File if len(path) == 1 else _Group if path[-3] == "users" else _Change
        message = unknown("key", path[-1], table.model_fields)
        return f"{spelt(path[:-1])}: {message}" if path[:-1] else message
    if problem["type"] == "missing":
        return f"{spelt(path)} is missing"
    return f"{spelt(path)}: {problem['msg'].lower()}, got {problem['input']!r:.80}"
