"""New users in every episode: the scenario's ranges are drawn anew at each reset.

Scenario key: `redraw = "episode"`. The draw follows from the episode's random key and the user, as
fading does. It adds nothing to the observation, and has no stage in the slot.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from aocsi_gym.extensions.base import Extension, Key
from aocsi_gym.model.checks import MAX_TABLE_ENTRIES, ScenarioError, unknown
from aocsi_gym.model.user_classes import UserClasses, stationary_distributions, user_classes_of
from aocsi_gym.primitives.draws import statistics_draws

if TYPE_CHECKING:
    from aocsi_gym.scenario import Scenario

REDRAWS = ("seed", "episode")


@dataclass(frozen=True)
class Redraw(Extension):
    """The drawing of new users for every episode."""

    NAME, TITLE = "redraw", "new users in every episode"
    KEYS: ClassVar = {"redraw": Key(str, "seed", known_to="all")}
    COMBINES_WITH = ("queues", "fairness", "rate_choice", "acks", "feedback_delay")
    FORMAT_VERSION = 3

    redraw: str = "episode"

    @classmethod
    def asked_for(cls, redraw: Any) -> bool:
        """Return whether a value of the key asks for it, or raise `ScenarioError` if not valid."""
        if not isinstance(redraw, str) or redraw not in REDRAWS:
            raise ScenarioError(unknown("redraw", redraw, REDRAWS))
        return redraw == "episode"

    @classmethod
    def of(cls, scenario: Scenario, keys: Mapping[str, Any]) -> Redraw | None:
        if not cls.asked_for(keys["redraw"]):
            return None
        if not scenario.is_drawn:
            raise ScenarioError(
                'redraw = "episode" has nothing to draw: give some users ranges, of mean and '
                "correlation or of mean_snr_db and doppler_hz"
            )
        if scenario.changes:
            raise ScenarioError('redraw = "episode" cannot be combined with changes')
        return cls()


class DrawnUsers:
    """The channels of every env of a simulator, drawn in place without building `Channel`s.

    Attributes:
        classes: A class for each user of each env, env by env. It lists no `channels`.
    """

    def __init__(self, scenario: Scenario, num_envs: int) -> None:
        entries = num_envs * scenario.n_users * scenario.n_states**2
        if entries > MAX_TABLE_ENTRIES:
            raise ScenarioError(
                f"with new users in every episode, envs × users × states² is {entries:,}; the "
                f"limit is {MAX_TABLE_ENTRIES:,}"
            )
        sample, self._n_users = user_classes_of(scenario.users), scenario.n_users
        of_user = np.tile(sample.of_user, num_envs)
        tables = (table[of_user] for table in sample[2:])
        self.classes = UserClasses(np.arange(len(of_user)), [], *tables)
        users_of: dict[Any, list[int]] = {}
        for user, template in enumerate(scenario.templates):
            if hasattr(template, "transitions"):
                users_of.setdefault(template, []).append(user)
        self._users_of = {template: np.array(users) for template, users in users_of.items()}

    def draw(self, envs: Sequence[int], keys: Sequence[int]) -> np.ndarray:
        """Draw the users of `envs` for the episodes with these `keys`, and return their classes."""
        points = np.array([statistics_draws(key, self._n_users) for key in keys])
        firsts, classes = np.array(envs)[:, None] * self._n_users, self.classes
        for template, users in self._users_of.items():
            size = len(template.rates)
            classes.transition[firsts + users, :size, :size] = template.transitions(
                points[:, users]
            )
        drawn = (firsts + np.arange(self._n_users)).ravel()
        stationary = stationary_distributions(classes.transition[drawn], classes.n_states[drawn])
        classes.stationary[drawn] = stationary.clip(0)
        return drawn
