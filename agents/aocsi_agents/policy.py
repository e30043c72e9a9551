"""Agents that act on many environments at once, and agents that train in a loop of their own."""

import inspect
import reprlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from aocsi_agents.base import Agent, Problem, checked_flag, uses_olla
from aocsi_gym.model.checks import unknown
from aocsi_gym.wrappers.batch import EnvBatch
from aocsi_gym.wrappers.forms import FORMS

_DISCRETE_FORMS = ("subset", "sequential")
_PROBABILITIES = (
    "it returns what look like probabilities, and they are sampled as logits; return their "
    "logarithms instead"
)


class BatchAgent(Agent):
    """A policy over batches of observations, whose episodes the harness runs in parallel.

    Attributes:
        form: Its action form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
        features: Whether it sees per-user features, in place of the raw observation.
        most_lanes: The largest number of envs that it can act in at once.
        sample: Whether it draws its actions, as `predict(deterministic=False)` does in SB3. It may
            be changed between episodes.
        can_sample: Whether it can be played both with and without `sample`.
        notices: Sentences about what may make its score misleading. Each begins with "it".
    """

    form: str
    features: bool
    most_lanes = 100
    sample: bool = False
    can_sample: bool = False
    notices: tuple[str, ...] = ()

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
        if self._stand_in is None:
            olla = uses_olla(self, self.problem)
            self._stand_in = stand_in(self.problem, self.form, self.features, olla)
        envs, key_for_ties = self._stand_in, int(self.rng.integers(2**63))
        envs.simulator.set_observations(obs, key_for_ties)
        masks = None
        while masks is None:
            masks = envs.form.masks(self.predict(envs.observations(), envs))
        return np.asarray(masks[0], np.int8)


class Policy(BatchAgent):
    """An agent made from a trained policy, in any action form. It runs one episode at a time.

    Args:
        function: Maps one observation to one action of `form`, as an array, a number or a tensor.
            If it has a parameter `action_masks`, that gets the flags of the allowed actions. A
            torch module is given tensors. In the subset and sequential forms it may return a logit
            or a Q-value for each action, and the highest of the allowed actions is played. It may
            also be an SB3 model or its `policy`, whose spaces then decide `form` and `features`.
        form: The action form: `"mask"`, `"scores"`, `"subset"` or `"sequential"`.
        features: Whether it observes as through `FeatureObservation`.
        reset: Called before each episode, to clear memory. By default `function.reset`, if any.
        sample: Whether to draw each action: from the softmax of the function's logits, or as an
            SB3 model does with `deterministic=False`.
        chooses_levels: Under rate choice, whether its actions choose levels too, as those of the
            environment do. By default they choose only users, as under `OllaAction`.

    Raises:
        ValueError: If `function` or `reset` is not a function, if `form`, `features` or `sample`
            is invalid, or if a function is to be sampled in a form that has no logits.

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
    _only_logits = True  # whether the function has returned logits every time
    _only_probabilities = True  # whether all the logits sampled so far could be probabilities

    def __init__(
        self,
        function: Any,
        form: str = "mask",
        features: bool = False,
        reset: Callable[[], Any] | None = None,
        sample: bool = False,
        chooses_levels: bool = False,
    ) -> None:
        of_model = is_model(function)
        if not of_model and (isinstance(function, type) or not can_be_called(function)):
            raise ValueError(
                f"Policy needs a function obs -> action or an SB3 model, got "
                f"{reprlib.repr(function)}. Write {policy_to_write(function)}"
            )
        if of_model and reset is not None:
            raise ValueError("reset is for a function: an SB3 model's state is cleared without it")
        if reset is not None and not callable(reset):
            raise ValueError(f"reset must be a function without arguments, got {reset!r}")
        if form not in FORMS:
            raise ValueError(unknown("form", form, FORMS))
        self.function, self.form, self.reset = function, form, reset
        self.features = checked_flag("features", features)
        self.chooses_levels = checked_flag("chooses_levels", chooses_levels)
        self.sample = self.can_sample = checked_flag("sample", sample)
        if sample and not of_model and form not in _DISCRETE_FORMS:
            raise ValueError(
                'sample=True needs an SB3 model, or a function that returns logits in the "subset" '
                f'or "sequential" form. In the {form} form, draw the action inside the function'
            )
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._masked = not of_model and (
            "action_masks" in inspect.signature(getattr(function, "forward", function)).parameters
        )

    def start(self, problem: Problem, seed: int = 0) -> None:
        if is_model(self.function):
            raise ValueError(
                "a Policy of an SB3 model is for evaluate(), or for a trainer to return. In a loop "
                "of your own, call model.predict"
            )
        super().start(problem, seed)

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
            ValueError: If `function` returns anything but one action of the form's shape or valid
                logits, or if it returns an action that was to be sampled.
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
        count = int(lanes.form.space.n) if isinstance(lanes.form.space, Discrete) else None
        is_logits = array.shape in ((count,), (1, count)) and array.dtype.kind in "fiu"
        self.can_sample = self._only_logits = self._only_logits and is_logits
        if is_logits:
            return self._chosen(array.reshape(1, -1).astype(float), lanes.form.allowed())
        if array.shape not in (shape, (1, *shape)):
            logits = f", or {count} logits or Q-values" if count else ""
            first = (
                ". If its first item is the action, write "
                f'Policy(lambda obs: function(obs)[0], form="{self.form}")'
            )
            raise ValueError(
                f"in the {self.form} form the function must return one action of "
                f"{lanes.form.space}{logits}, got {action!r}{first * isinstance(action, tuple)}"
            )
        if self.sample:
            raise ValueError(
                f"with sample=True the function must return {count} logits, and it returned the "
                f"action {action!r}. Return the logits, or leave out sample=True"
            )
        return array.reshape(1, *shape)

    def _chosen(self, logits: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Return the allowed action with the highest logit, or one drawn from their softmax."""
        if np.isnan(logits).any():
            raise ValueError("the function returned NaN among its logits or Q-values")
        if self.sample:
            self._only_probabilities &= bool(logits.min() >= 0 and abs(logits.sum() - 1) < 1e-4)
            self.notices = (_PROBABILITIES,) * self._only_probabilities
            logits = logits + self.rng.gumbel(size=logits.shape)
        logits = np.where(allowed, logits, -np.inf)
        if logits.max() == -np.inf:
            raise ValueError("the function returned -inf for every allowed action")
        return logits.argmax(axis=1)


class SelfTraining(Agent):
    """An agent that runs its own training loop within a budget of slots, without `observe`."""

    def train(self, trial: Any) -> Any:
        """Train in the environments that `trial` makes, and return the policy to evaluate."""
        raise NotImplementedError

    def shown_settings(self) -> dict[str, Any]:
        """Return the hyperparameters to record with the run. Call it after training."""
        return {}


def is_model(candidate: Any) -> bool:
    """Return whether `candidate` is an SB3 or SBX model in memory, or the policy of one."""
    policies = sys.modules.get("stable_baselines3.common.policies")
    if policies is not None and isinstance(candidate, policies.BasePolicy):
        return True
    methods = ("predict", "policy", "get_env")
    return not isinstance(candidate, type) and all(hasattr(candidate, name) for name in methods)


def can_be_called(candidate: Any) -> bool:
    """Return whether `candidate` is callable, and is not a network that cannot be called as it is.

    Those are a torch module without `forward`, and a Flax module without its parameters.
    """
    torch, flax = sys.modules.get("torch"), sys.modules.get("flax.linen")
    if torch is not None and isinstance(candidate, torch.nn.Module):
        own_call = type(candidate).__call__ is not torch.nn.Module.__call__
        forward = getattr(candidate.forward, "__func__", None)
        return own_call or forward is not torch.nn.Module.forward
    if flax is not None and isinstance(candidate, flax.Module):
        return candidate.scope is not None
    return callable(candidate)


def policy_to_write(candidate: Any) -> str:
    """Return the `Policy(...)` that is likeliest to play `candidate`, for an error message."""
    functions = {
        "actor": "agent.actor",
        "apply_fn": "lambda obs: state.apply_fn(state.params, obs)",
        "init_with_output": "lambda obs: network.apply(params, obs)",
        "compute_single_action": "lambda obs: agent.compute_single_action(obs)",
        "predict": "lambda obs: model.predict(obs[None])[0]",
    }
    found = (function for name, function in functions.items() if hasattr(candidate, name))
    return (
        f"Policy({next(found, 'lambda obs: action')}, form=...), with the form that it was "
        'trained in: "mask", "scores", "subset" or "sequential"'
    )


def stand_in(problem: Problem, form: str, features: bool, olla: bool = False) -> EnvBatch:
    """Return a batch of one env that has the problem's spaces and made-up channels.

    It is never stepped: it only converts observations and actions.
    """
    return EnvBatch(problem.stand_in(), 1, form, features, olla=olla)
