"""The evaluation protocol: which episodes a run plays."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any

from aocsi_gym import Scenario

HELD_OUT = 2**40  # phase eval of seed s is the environment's seed s + HELD_OUT
VALIDATION = 3 * HELD_OUT  # likewise for validation; the simulated baseline has 2 * HELD_OUT
VALIDATION_EPISODES = 10  # on which a built-in learner chooses between sampled and greedy actions
PHASES = ("train", "eval")
# A run that trains on this multiple of its budget is still ranked, since most libraries round the
# budget up to a whole rollout.
BUDGET_TOLERANCE = 1.05

Row = dict[str, Any]


@dataclass(frozen=True)
class Protocol:
    """The numbers of training episodes and of evaluation episodes in a run."""

    episodes: int
    eval_episodes: int

    def phase(self, name: str, scenario: Scenario, seed: int) -> tuple[int, list[Scenario]]:
        """Return the environment's seed for a phase, and the statistics of each of its episodes.

        A scenario with new users in every episode stands for all of them: each env draws its own.
        """
        in_episode = (lambda _: scenario) if scenario.redraws else scenario.in_episode
        if name == "train":
            return seed, [in_episode(k + 1) for k in range(self.episodes)]
        last = in_episode(self.episodes)
        if name == "validation":
            return seed + VALIDATION, [last] * VALIDATION_EPISODES
        return seed + HELD_OUT, [last.for_evaluation] * self.eval_episodes


def periods_of(statistics: list[Scenario]) -> list[Scenario]:
    """Return the episodes' statistics, without consecutive repeats."""
    return [next(group) for _, group in groupby(statistics, id)]
