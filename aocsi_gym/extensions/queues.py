"""Queues: packets arrive at random, and a service sends only those that the user holds.

Scenario keys: `arrivals` and `buffer` for each user, `delay_cost` and `packet_size`.
Observation: each user's `backlog`, which is also its extra state for planners.
Reward: the packets sent, less `delay_cost` for each one that stays queued.
Info: the packets `sent` and `lost` in the slot.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy import uint32

from aocsi_gym.extensions.base import Block, Extension, Key, Measure
from aocsi_gym.extensions.shared_fading import SharedChain, leaders
from aocsi_gym.model.channel import Channel, RandomOnOff
from aocsi_gym.model.checks import (
    MAX_ARRIVALS,
    MAX_BUFFER,
    MAX_TABLE_ENTRIES,
    ScenarioError,
    for_each_user,
    number_up_to,
    whole_number,
)
from aocsi_gym.model.random_rayleigh import RandomRayleigh
from aocsi_gym.model.state import CHOSEN, EXTRA, EXTRA_LEFT, EXTRA_SERVED, KEY, SLOT, EnvState
from aocsi_gym.model.user_classes import thresholds_of
from aocsi_gym.primitives.draws import ARRIVALS, UNIFORM_BITS, draw_bits, slot_key
from aocsi_gym.primitives.jit import inlined_kernel

if TYPE_CHECKING:
    from aocsi_gym.scenario import Scenario

_GUIDE_BITS = 8


class QueueData(NamedTuple):
    """The queues' constants for the kernels. Users with the same mean arrivals form a class."""

    class_of: np.ndarray  # [user]
    buffer: np.ndarray  # [user]
    edges: np.ndarray  # [class, count] a draw at or above it brings more packets than `count`
    guide: np.ndarray  # [class, a draw's top _GUIDE_BITS] the fewest packets that it can bring
    delay_cost: float
    first_sum: int


@register_jitable
def queue_reward(sent: Any, queued: Any, delay_cost: Any) -> Any:
    """Return the reward for sending `sent` of the `queued` packets. Arrays work too."""
    return sent - delay_cost * (queued - sent)


def _full_buffer(backlogs: np.ndarray, buffer: np.ndarray) -> np.ndarray:
    return buffer


def _pooled_delay(episodes: Any) -> float:
    sent = episodes["throughput"].sum()
    return episodes["queued"].sum(min_count=1) / sent if sent else math.nan


def _pooled_loss(episodes: Any) -> float:
    arrived = episodes["arrived"].sum(min_count=1)
    return (episodes["lost"] * episodes["arrived"]).sum() / arrived if arrived else 0.0


@dataclass(frozen=True)
class Queues(Extension):
    """A queue for each user, in packets.

    Attributes:
        arrivals: Each user's mean Poisson arrivals per slot.
        buffer: The most packets that each queue holds; further arrivals are lost.
        delay_cost: What each packet costs for each slot that it stays queued.
    """

    NAME, TITLE, TASK = "queues", "queues", "queues"
    KEYS: ClassVar = {
        "arrivals": Key(float, per_user=True, known_to="known statistics", stand_in=0),
        "buffer": Key(int, per_user=True, known_to="all"),
        "delay_cost": Key(float, 0.0, known_to="all"),
        "packet_size": Key(float),  # it converts the users' rates, and is not kept
    }
    COMBINES_WITH = ("replay", "shared_fading")
    OBJECTIVE = "packets sent less the cost of delay, per slot"
    BLOCKS = (Block("backlog", bar=_full_buffer),)
    SUMS = ("queued", "sent", "arrived", "lost")
    INFO: ClassVar = {"sent": int, "lost": int}
    MEASURES = (
        Measure("mean_delay", "delay", 2, _pooled_delay, "mean delay (slots)"),
        Measure("lost", "lost", 3, _pooled_loss),
        Measure("queued"),
        Measure("arrived"),
    )

    arrivals: tuple[float, ...]
    buffer: tuple[int, ...]
    delay_cost: float

    @classmethod
    def convert_users(cls, users: tuple[Any, ...], keys: Mapping[str, Any]) -> tuple[Any, ...]:
        if keys["packet_size"] is None:
            return users
        converted = {user: _in_packets(user, keys["packet_size"]) for user in set(users)}
        return tuple(converted[user] for user in users)

    @classmethod
    def of(cls, scenario: Scenario, keys: Mapping[str, Any]) -> Queues | None:
        arrivals, buffer, n_users = keys["arrivals"], keys["buffer"], scenario.n_users
        delay_cost = number_up_to("delay_cost", keys["delay_cost"], 1e30)
        if arrivals is None and buffer is None:
            for name in filter(keys.get, ("delay_cost", "packet_size")):
                raise ScenarioError(f"{name} needs queues: give every user arrivals and a buffer")
            return None
        if arrivals is None or buffer is None:
            raise ScenarioError("a queue needs both arrivals and a buffer")
        means, sizes = (for_each_user(name, keys[name], n_users) for name in ("arrivals", "buffer"))
        queues = cls(
            tuple(number_up_to("arrivals", mean, MAX_ARRIVALS) for mean in means),
            tuple(whole_number("buffer", size, 1, MAX_BUFFER) for size in sizes),
            delay_cost,
        )
        if keys["packet_size"] is not None and not scenario.top_rate:
            raise ScenarioError(f"packet_size {keys['packet_size']} is above every rate")
        queues._check_fits(scenario)
        return queues

    def _check_fits(self, scenario: Scenario) -> None:
        for channel in dict.fromkeys(scenario.users):
            if (channel.rates % 1).any():
                raise ScenarioError(
                    "with queues, rates are whole packets a slot, and user "
                    f"{scenario.users.index(channel)} has {channel.rates.tolist()}; give a "
                    "packet_size to convert them"
                )
        settings = list(zip(self.arrivals, self.buffer, strict=True))
        if settings != [settings[first] for first in leaders(scenario.templates).tolist()]:
            raise ScenarioError("users who share a chain need the same arrivals and buffer")
        chains, sizes = set(scenario.chains), min(max(self.buffer), int(scenario.top_rate)) + 1
        entries = len(chains) * max(chain.n_states for chain in chains) * sizes
        entries += len(set(self.arrivals)) * (1 + int(max(self.arrivals)) // 32)
        if entries > MAX_TABLE_ENTRIES // 64:
            raise ScenarioError(
                f"distinct channels × states × packets that a slot can carry is about "
                f"{entries:,}; the limit is {MAX_TABLE_ENTRIES // 64:,}"
            )

    def identity(self) -> list[Any]:
        return [("throughput", self)]  # as released run folders have it

    def describe(self, scenario: Scenario) -> list[str]:
        arrivals, buffers = (
            " to ".join(f"{end:g}" for end in sorted({min(values), max(values)}))
            for values in (self.arrivals, self.buffer)
        )
        return [
            f"Objective: packets sent, less {self.delay_cost:g} for each one left queued.",
            f"Arrivals: {arrivals} a slot, in buffers of {buffers}.",
        ]

    def block_bounds(self, scenario: Scenario) -> list[Any]:
        return [self.buffer]

    def kernel_data(self, scenario: Scenario, num_envs: int, first_sum: int) -> QueueData:
        means, class_of = np.unique(self.arrivals, return_inverse=True)
        pmfs = [poisson_pmf(mean) for mean in means.tolist()]
        longest = max(map(len, pmfs))
        edges = thresholds_of(np.array([np.pad(pmf, (0, longest - len(pmf))) for pmf in pmfs]))
        lowest_draws = np.arange(2**_GUIDE_BITS) << (UNIFORM_BITS - _GUIDE_BITS)
        guide = np.array([np.searchsorted(row, lowest_draws, "right") for row in edges], np.uint16)
        buffer = np.array(self.buffer, np.int32)
        return QueueData(
            class_of.astype(np.uint32), buffer, edges, guide, self.delay_cost, first_sum
        )

    def measure_episode(self, sums: Mapping[str, float], objective: float) -> dict[str, float]:
        queued, sent, arrived, slots = sums["queued"], sums["sent"], sums["arrived"], sums["slots"]
        return {
            "objective": queue_reward(objective, queued / slots, self.delay_cost),
            "mean_delay": queued / sent if sent else math.nan,
            "lost": sums["lost"] / arrived if arrived else 0.0,
            "queued": queued / slots,
            "arrived": arrived / slots,
        }


def _in_packets(user: Any, packet_size: Any) -> Any:
    """Return the user with its rates in whole packets a slot, rounded down."""
    if not number_up_to("packet_size", packet_size, 1e30):
        raise ScenarioError("packet_size must be positive, got 0")
    if isinstance(user, RandomOnOff):
        if packet_size != 1:
            raise ScenarioError(
                "drawn ON/OFF users send one packet when ON, so packet_size must be 1"
            )
        return user
    rates = np.floor(user.rates / packet_size * (1 + 1e-12))
    if isinstance(user, RandomRayleigh):
        return RandomRayleigh(**user.file_keys() | {"rates": rates[1:]})
    if isinstance(user, SharedChain):
        return SharedChain(user.transition, rates, user.members, user.shuffle)
    return Channel(user.transition, rates)


def poisson_pmf(mean: float) -> np.ndarray:
    """Return the probability of 0, 1, 2, ... arrivals in a slot, as far as it is above 1e-17."""
    if not mean:
        return np.ones(1)
    counts = np.arange(int(mean + 10 * math.sqrt(mean) + 20))
    pmf = np.exp(counts * math.log(mean) - mean - np.log(np.maximum(counts, 1)).cumsum())
    return pmf[: np.flatnonzero(pmf > 1e-17)[-1] + 1] / pmf.sum()


@inlined_kernel
def after_service(data: QueueData | None, state: EnvState, n_served: int, reward: float) -> float:
    """Send what the served users hold, add the arrivals, and return the reward with queues."""
    if data is None:
        return reward
    users, draws = state.users, state.work[0]
    backlog, left = users[EXTRA], users[EXTRA_LEFT]
    stream = slot_key(state.clock[KEY], ARRIVALS, state.clock[SLOT])
    queued = sent = arrived = lost = 0
    for user in range(len(backlog)):  # separate from the look-ups below, so that it vectorises
        draws[user], left[user] = draw_bits(stream, user, UNIFORM_BITS), backlog[user]
        queued += backlog[user]
    for service in range(n_served):
        served = uint32(users[CHOSEN, service])
        packets = int(min(backlog[served], state.earned[service]))
        users[EXTRA_SERVED, service], left[served] = backlog[served], backlog[served] - packets
        state.earned[service] = packets
        sent += packets
    for user in range(len(backlog)):  # for now, `backlog` holds the arrivals
        row = data.class_of[user]
        count = uint32(data.guide[row, uint32(draws[user] >> (UNIFORM_BITS - _GUIDE_BITS))])
        while draws[user] >= data.edges[row, count]:
            count = uint32(count + 1)
        backlog[user] = count
    for user in range(len(backlog)):
        uncapped = left[user] + backlog[user]
        arrived += backlog[user]
        backlog[user] = min(uncapped, data.buffer[user])
        lost += uncapped - backlog[user]
    sums = state.sums[data.first_sum :]
    sums[0], sums[1], sums[2], sums[3] = queued, sent, arrived, lost
    return queue_reward(sent, queued, data.delay_cost)


@inlined_kernel
def observe(data: QueueData | None, state: EnvState, rest: np.ndarray) -> int:
    """Write the backlogs at the start of `rest`, and return how many numbers that is."""
    if data is None:
        return 0
    for user in range(len(data.buffer)):
        rest[user] = state.users[EXTRA, user]
    return len(data.buffer)
