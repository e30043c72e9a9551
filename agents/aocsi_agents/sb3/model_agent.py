"""An SB3 model as an agent."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np

from aocsi_agents.policy import BatchAgent
from aocsi_gym.wrappers.batch import EnvBatch


class ModelAgent(BatchAgent):
    """An agent that acts by its SB3 or SBX `model`, with any recurrent state kept.

    It is deterministic unless `sample` is set. Its samples follow the seed given to `start`.
    """

    model: Any
    can_sample = True
    _state: Any = None
    _checked = False

    @property
    def exploration_rate(self) -> float | None:
        """The share of random actions with which a DQN samples, or None for another algorithm."""
        return getattr(self.model, "exploration_rate", None)

    def forget(self) -> None:
        self._state, self._checked = None, False

    def predict(self, observations: Any, lanes: EnvBatch) -> np.ndarray:
        policy, num_envs = getattr(self.model, "policy", self.model), lanes.form.num_envs
        begins = not self._checked
        if begins:  # top-M and argmax would make an action of NaN too
            jax_nan = any(np.isnan(weights).any() for weights in jax_weights(policy))
            if jax_nan or any(weights.isnan().any() for weights in policy.parameters()):
                raise ValueError("its network has diverged: some weights are NaN")
            self._checked = True
        model_class: type = type(self.model)
        kwargs = {"action_masks": lanes.form.allowed()} if _takes_masks(model_class) else {}
        starts = np.full(num_envs, self._state is None)
        draws = self.sample and self.exploration_rate is None
        with _seeded(policy, int(self.rng.integers(2**31))) if draws else nullcontext():
            if draws and begins and _uses_sde(policy):
                policy.reset_noise(num_envs)
            actions, self._state = self.model.predict(
                observations,
                state=self._state,
                episode_start=starts,
                deterministic=not draws,
                **kwargs,
            )
        # A zip's policy lacks DQN's epsilon-greedy step, which also tosses one coin for all envs.
        if self.sample and (rate := self.exploration_rate):
            at_random = self.rng.integers(self.model.action_space.n, size=num_envs)
            return np.where(self.rng.random(num_envs) < rate, at_random, actions)
        return actions


def is_sbx(policy: Any) -> bool:
    """Return whether `policy` is one of SBX's, whose networks are in JAX."""
    policies = sys.modules.get("sbx.common.policies")
    return policies is not None and isinstance(policy, policies.BaseJaxPolicy)


def jax_weights(policy: Any) -> list[np.ndarray]:
    """Return the weights of an SBX policy, which its `state_dict` lacks. Others have none."""
    if not is_sbx(policy):
        return []
    states = [state for _, state in sorted(vars(policy).items()) if hasattr(state, "apply_fn")]
    trees = [(state.params, getattr(state, "batch_stats", None)) for state in states]
    return [np.array(leaf) for leaf in sys.modules["jax"].tree_util.tree_leaves(trees)]


@contextmanager
def _seeded(policy: Any, seed: int) -> Iterator[None]:
    """Make the policy's samples follow `seed`, whatever seed the model was trained with."""
    import torch

    if is_sbx(policy):
        policy.key = sys.modules["jax"].random.PRNGKey(seed)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        yield


def _uses_sde(policy: Any) -> bool:
    return any(getattr(part, "use_sde", False) for part in (policy, getattr(policy, "actor", None)))


@cache
def _takes_masks(model_class: type) -> bool:
    methods = [vars(base)["predict"] for base in model_class.__mro__ if "predict" in vars(base)]
    return any("action_masks" in inspect.signature(method).parameters for method in methods)
