"""Agents that act on many environments at once, and agents that train in a loop of their own."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from aocsi_agents.base import Agent, Problem, checked_flag
from aocsi_gym.model.checks import unknown
from aocsi_gym.wrappers.batch import EnvBatch
from aocsi_gym.wrappers.forms import FORMS


class BatchAgent(Agent):
    """A policy over batches of observations, whose episodes the harness runs in parallel.

    Attributes:
        form: Its action form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
        features: Whether it sees per-user features, in place of the raw observation.
        most_lanes: The largest number of envs that it can act in at once.
    """

    form: str
    features: bool
    most_lanes = 100

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        self._stand_in: EnvBatch | None = None
        self.forget()

    def forget(self) -> None:
        """Clear any recurrent state, because the next observations begin new episodes."""

    def end_episode(self) -> None:
        self.forget()

    def predict(self, observations: np.ndarray, lanes: EnvBatch) -> np.ndarray:
        """Return an action for each env, in this agent's action form.

        Args:
            observations: The current observations, with shape `(num_envs, observation_size)`.
            lanes: The batch of envs that gave them. `lanes.form.allowed()` gives its action masks.

        Returns:
            The actions, with shape `(num_envs, *action_shape)`.
        """
        raise NotImplementedError

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        envs = self._stand_in = self._stand_in or stand_in(self.problem, self.form, self.features)
        envs.simulator.set_observations(
            obs, int(self.rng.integers(2**63))
        )  # the key is for ties among scores
        masks = None
        while masks is None:
            masks = envs.form.masks(self.predict(envs.observations(), envs))
        return np.asarray(masks[0], np.int8)


class Policy(BatchAgent):
    """An agent made from a trained policy, in any action form. It runs one episode at a time.

    Args:
        function: Maps one observation to one action of `form`, as an array, a number or a tensor.
            If it has a parameter `action_masks`, that gets the flags of the allowed actions. A
            torch module is given tensors.
        form: The action form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
        features: Whether it observes as through `FeatureObservation`.
        reset: Called before each episode, to clear memory. By default `function.reset`, if any.

    Raises:
        ValueError: If `function` or `reset` is not a function, or `form` or `features` is invalid.

    Example:
        >>> from aocsi_agents import Policy, Problem
        >>> from aocsi_gym import AoCSISchedEnv, Channel, Scenario
        >>> scenario = Scenario([Channel.on_off(0.9, 0.1)] * 3, budget=1)
        >>> policy = Policy(lambda obs: [0.1, 0.9, 0.5], form="scores")
        >>> policy.start(Problem.of(scenario))
        >>> policy.act(*AoCSISchedEnv(scenario).reset(seed=0)).tolist()
        [0, 1, 0]
    """

    pretrained = True
    most_lanes = 1  # the function may remember, and it has one memory for all envs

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

    def predict(self, observations: np.ndarray, lanes: EnvBatch) -> np.ndarray:
        """Call `function` on the observation of a single env, and return its action as a batch.

        Args:
            observations: A batch of one observation, with shape `(1, observation_size)`.
            lanes: The batch of one env that gave it, which has the action space and action masks.

        Returns:
            The action, with shape `(1, *action_shape)`.

        Raises:
            ValueError: If `function` returns anything but one action of the form's shape.
        """
        if self._fresh and callable(reset := self.reset or getattr(self.function, "reset", None)):
            reset()
        self._fresh = False
        obs: Any = observations[0]
        kwargs = {"action_masks": lanes.form.allowed()[0]} if self._masked else {}
        if (torch := sys.modules.get("torch")) and isinstance(self.function, torch.nn.Module):
            device = next(self.function.parameters(), torch.empty(0)).device
            obs = torch.as_tensor(obs, device=device)
            kwargs = {key: torch.as_tensor(mask, device=device) for key, mask in kwargs.items()}
        action = self.function(obs, **kwargs)
        shape = lanes.form.space.shape or ()
        try:
            array = np.asarray(action.detach().cpu() if hasattr(action, "detach") else action)
        except ValueError:  # such as a tuple of action and state
            array = np.empty(0)
        if array.shape not in (shape, (1, *shape)):
            raise ValueError(
                f"in the {self.form} form the function must return one action of "
                f"{lanes.form.space}, got {action!r}"
            )
        return array.reshape(1, *shape)


class SelfTraining(Agent):
    """An agent that runs its own training loop within a budget of slots, without `observe`."""

    def train(self, trial: Any) -> Any:
        """Train in the environments that `trial` makes, and return the policy to evaluate."""
        raise NotImplementedError

    def shown_settings(self) -> dict[str, Any]:
        """Return the hyperparameters to record with the run. Call it after training."""
        return {}


def stand_in(problem: Problem, form: str, features: bool) -> EnvBatch:
    """Return a batch of one env that has the problem's spaces and made-up channels.

    It is never stepped: it only converts observations and actions.
    """
    return EnvBatch(problem.stand_in(), 1, form, features)
