"""Which episodes a run plays."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any

from aocsi_gym import Scenario

HELD_OUT = 2**40  # phase eval of seed s is the environment's seed s + HELD_OUT
PHASES = ("train", "eval")
OVERDRAFT = 1.05  # of the budget is still ranked: most libraries round it up to a whole rollout

Row = dict[str, Any]


@dataclass(frozen=True)
class Protocol:
    """How many episodes each phase has."""

    episodes: int
    eval_episodes: int

    def phase(self, name: str, scenario: Scenario, seed: int) -> tuple[int, list[Scenario]]:
        """The environment's seed, and the statistics in force in each episode of the phase."""
        if name == "train":
            return seed, [scenario.in_episode(k + 1) for k in range(self.episodes)]
        return seed + HELD_OUT, [
            scenario.in_episode(self.episodes).for_evaluation
        ] * self.eval_episodes


def periods_of(statistics: list[Scenario]) -> list[Scenario]:
    """The episodes' statistics, without repeats."""
    return [next(group) for _, group in groupby(statistics, id)]
