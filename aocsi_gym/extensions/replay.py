"""Replay: users' channels play recorded states, in place of following their chains.

Scenario keys: `recordings` (in files, `recording`) and `held_out` for each user, and `aligned`.
Each episode starts at a random row of each recording, and wraps round at its end.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aocsi_gym.extensions.base import Extension, Key
from aocsi_gym.model.checks import ScenarioError
from aocsi_gym.model.state import CSI, KEY, TRUE, EnvState
from aocsi_gym.primitives.draws import OFFSETS, draw_bits, slot_key
from aocsi_gym.primitives.jit import inlined_kernel

if TYPE_CHECKING:
    from aocsi_gym.scenario import Scenario

_STATES_PER_LINE = 50


class ReplayData(NamedTuple):
    """The recordings and each env's position in them, as the kernels read them."""

    states: np.ndarray  # all distinct recordings, end to end
    bounds: np.ndarray  # [user, 2] where its recording starts and stops in `states`
    positions: np.ndarray  # [env, user] where it is in `states`
    aligned: bool


def _read_states(text: str) -> np.ndarray:
    try:
        states = np.array(text.split(), dtype=np.uint8)
    except (ValueError, OverflowError) as error:
        raise ScenarioError(f"must be state numbers between spaces: {error}") from None
    states.flags.writeable = False
    return states


def _write_states(states: np.ndarray) -> str:
    words, step = list(map(str, states.tolist())), _STATES_PER_LINE
    lines = [" ".join(words[first : first + step]) for first in range(0, len(words), step)]
    return "\n".join(["'''", *lines, "'''"])


_RECORDING = Key(str, per_user=True, read=_read_states, write=_write_states)


@dataclass(frozen=True, eq=False)
class Replay(Extension):
    """The recordings that a scenario plays. `Scenario` describes the fields."""

    NAME, TITLE = "replay", "replay"
    KEYS: ClassVar = {
        "recordings": _RECORDING._replace(file_key="recording"),
        "held_out": _RECORDING,
        "aligned": Key(bool, False),
    }
    MARKOV = False
    FIXED_START_REFUSAL = "a replayed scenario starts at a recorded row; it takes no options"

    recordings: tuple[np.ndarray, ...]
    held_out: tuple[np.ndarray, ...] | None
    aligned: bool

    @classmethod
    def of(cls, scenario: Scenario, keys: Mapping[str, Any]) -> Replay | None:
        held_out, aligned = keys["held_out"], bool(keys["aligned"])
        if keys["recordings"] is None:
            if held_out is not None or aligned:
                raise ScenarioError("held_out and aligned need a recording for every user")
            return None
        if scenario.is_drawn or scenario.changes or scenario.is_shared:
            raise ScenarioError(
                "recordings cannot be combined with drawn users, members or changes"
            )
        recordings = _checked_recordings("recording", keys["recordings"], scenario, aligned)
        if held_out is not None:
            held_out = _checked_recordings("held-out recording", held_out, scenario, aligned)
        return cls(recordings, held_out, aligned)

    def identity(self) -> list[Any]:
        contents = [states.tobytes() for states in (*self.recordings, *(self.held_out or ()))]
        return contents + ["aligned"] * self.aligned

    def format_version(self) -> int:
        return 2 if self.held_out or self.aligned else 1

    def kernel_data(self, scenario: Scenario, num_envs: int, first_sum: int) -> ReplayData:
        distinct = {id(states): states for states in self.recordings}
        stops = dict(zip(distinct, np.cumsum(list(map(len, distinct.values()))), strict=True))
        bounds = [
            (stops[id(states)] - len(states), stops[id(states)]) for states in self.recordings
        ]
        positions = np.zeros((num_envs, scenario.n_users), np.int64)
        all_states = np.concatenate(list(distinct.values()))
        return ReplayData(all_states, np.array(bounds, np.int64), positions, self.aligned)


def _checked_recordings(
    field: str, recordings: Sequence[ArrayLike], scenario: Scenario, aligned: bool
) -> tuple[np.ndarray, ...]:
    if len(recordings) != scenario.n_users:
        raise ScenarioError(
            f"every user needs a {field}: got {len(recordings)} for {scenario.n_users} users"
        )
    checked = []
    for user, (recording, channel) in enumerate(zip(recordings, scenario.users, strict=True)):
        states = np.asarray(recording)
        if states.ndim != 1 or not states.size or states.dtype.kind not in "iu":
            raise ScenarioError(f"the {field} of user {user} must be a list of states")
        if states.min() < 0 or states.max() >= channel.n_states:
            raise ScenarioError(
                f"the {field} of user {user} has states outside 0..{channel.n_states - 1}"
            )
        checked.append(states.astype(np.uint8, copy=states.flags.writeable))
        checked[-1].flags.writeable = False
    if aligned and len(lengths := set(map(len, checked))) > 1:
        raise ScenarioError(
            f"aligned users need a {field} of one length, and these have {min(lengths)} to "
            f"{max(lengths)} rows"
        )
    return tuple(checked)


@inlined_kernel
def start(data: ReplayData | None, state: EnvState) -> None:
    """Begin an episode at a random row of each recording; if aligned, at the same one for all."""
    if data is not None:
        offsets = slot_key(state.clock[KEY], OFFSETS, 0)
        for user in range(len(data.bounds)):
            first, stop = data.bounds[user, 0], data.bounds[user, 1]
            position = first + draw_bits(offsets, 0 if data.aligned else user, 62) % (stop - first)
            data.positions[state.env, user] = position
            state.users[TRUE, user] = state.users[CSI, user] = data.states[position]


@inlined_kernel
def move_channels(data: ReplayData | None, state: EnvState) -> bool:
    """Move every user to the next row of its recording, and return whether there are recordings."""
    if data is None:
        return False
    positions = data.positions[state.env]
    for user in range(len(positions)):
        position = positions[user] + 1
        position = data.bounds[user, 0] if position == data.bounds[user, 1] else position
        positions[user], state.users[TRUE, user] = position, data.states[position]
    return True
