"""Agents that act on many environments at once, and agents that train in a loop of their own."""

from typing import Any

import numpy as np

from aocsi_agents.base import Agent, Problem
from aocsi_gym import Channel, Scenario
from aocsi_gym.wrappers.lanes import Lanes


class BatchAgent(Agent):
    """A policy over batches of observations. The harness plays its episodes side by side.

    Attributes:
        form: Its action form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
        features: Whether it sees per-user features, in place of the raw observation.
    """

    form: str
    features: bool

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        self._stand_in: Lanes | None = None

    def predict(self, observations: np.ndarray, lanes: Lanes) -> np.ndarray:
        """An action for each of the observations that `lanes` show."""
        raise NotImplementedError

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        lanes = self._stand_in = self._stand_in or stand_in(self.problem, self.form, self.features)
        lanes.simulator.show(obs, int(self.rng.integers(2**63)))  # the key is for ties among scores
        masks = None
        while masks is None:
            masks = lanes.form.masks(self.predict(lanes.observations(), lanes))
        return np.asarray(masks[0], np.int8)


class SelfTraining(Agent):
    """An agent that is handed the training budget, and is not taught slot by slot."""

    def train(self, trial: Any) -> Any:
        """Learn in the environments that `trial` makes, and return what is to be evaluated."""
        raise NotImplementedError

    def shown_settings(self) -> dict[str, Any]:
        """Its hyperparameters, once it has trained."""
        return {}


def stand_in(problem: Problem, form: str, features: bool) -> Lanes:
    """A lane that is never stepped: it has the problem's shapes and no statistics."""
    users = [Channel(np.full((len(own),) * 2, 1 / len(own)), own) for own in problem.rates]
    scenario = Scenario(users, problem.budget, problem.horizon, problem.max_age)
    return Lanes(scenario, 1, form, features)
