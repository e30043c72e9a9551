"""Agents that act on many environments at once, and agents that train in a loop of their own."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from aocsi_agents.base import Agent, Problem, checked_flag
from aocsi_gym.model.checks import unknown
from aocsi_gym.wrappers.forms import FORMS
from aocsi_gym.wrappers.lanes import Lanes


class BatchAgent(Agent):
    """A policy over batches of observations. The harness plays its episodes side by side.

    Attributes:
        form: Its action form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
        features: Whether it sees per-user features, in place of the raw observation.
        most_lanes: How many episodes it can play at once.
    """

    form: str
    features: bool
    most_lanes = 100

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        self._stand_in: Lanes | None = None
        self.forget()

    def forget(self) -> None:
        """Drop all memory: the next observations begin new episodes."""

    def end_episode(self) -> None:
        self.forget()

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


class Policy(BatchAgent):
    """A finished policy in any action form. It plays one episode at a time.

    Args:
        function: From one observation to one action of `form`, as an array, a number or a tensor.
            If it has a parameter `action_masks`, that gets the flags of the allowed actions. A
            torch module is given tensors.
        form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
        features: Whether it observes as through `FeatureObservation`.
        reset: Called before each episode, to clear memory. By default `function.reset`, if any.
    """

    pretrained = True
    most_lanes = 1  # the function may remember, and its memory has no lanes

    def __init__(
        self,
        function: Callable[..., Any],
        form: str = "mask",
        features: bool = False,
        reset: Callable[[], Any] | None = None,
    ) -> None:
        if not callable(function) or isinstance(function, type):
            raise ValueError(f"Policy needs a function obs -> action, got {function!r}")
        if reset is not None and not callable(reset):
            raise ValueError(f"reset must be a function without arguments, got {reset!r}")
        if form not in FORMS:
            raise ValueError(unknown("form", form, FORMS))
        self.function, self.form, self.reset = function, form, reset
        self.features = checked_flag("features", features)
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        signature = inspect.signature(getattr(function, "forward", function))
        self._masked = "action_masks" in signature.parameters

    def forget(self) -> None:
        self._fresh = True

    def predict(self, observations: np.ndarray, lanes: Lanes) -> np.ndarray:
        if self._fresh and callable(reset := self.reset or getattr(self.function, "reset", None)):
            reset()
        self._fresh = False
        obs: Any = observations[0]
        given = {"action_masks": lanes.form.allowed()[0]} if self._masked else {}
        if (torch := sys.modules.get("torch")) and isinstance(self.function, torch.nn.Module):
            device = next(self.function.parameters(), torch.empty(0)).device
            obs = torch.as_tensor(obs, device=device)
            given = {key: torch.as_tensor(own, device=device) for key, own in given.items()}
        action = self.function(obs, **given)
        shape = lanes.form.space.shape or ()
        try:
            array = np.asarray(action.detach().cpu() if hasattr(action, "detach") else action)
        except ValueError:  # such as an action and a state
            array = np.empty(0)
        if array.shape not in (shape, (1, *shape)):
            raise ValueError(
                f"in the {self.form} form the function must return one action of "
                f"{lanes.form.space}, got {action!r}"
            )
        return array.reshape(1, *shape)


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
    return Lanes(problem.stand_in(), 1, form, features)
