"""An SB3 model as an agent."""

import inspect
from functools import cache
from typing import Any

import numpy as np

from aocsi_agents.policy import BatchAgent
from aocsi_gym.wrappers.batch import EnvBatch


class ModelAgent(BatchAgent):
    """An agent that acts by its SB3 `model`, deterministically, with any recurrent state kept."""

    model: Any
    _state: Any = None
    _checked = False

    def forget(self) -> None:
        self._state, self._checked = None, False

    def predict(self, observations: Any, lanes: EnvBatch) -> np.ndarray:
        if not self._checked:  # top-M and argmax would make an action of NaN too
            network = getattr(self.model, "policy", self.model)
            if any(weights.isnan().any() for weights in network.parameters()):
                raise ValueError("its network has diverged: some weights are NaN")
            self._checked = True
        model_class: type = type(self.model)
        kwargs = {"action_masks": lanes.form.allowed()} if _takes_masks(model_class) else {}
        starts = np.full(lanes.form.num_envs, self._state is None)
        actions, self._state = self.model.predict(
            observations, state=self._state, episode_start=starts, deterministic=True, **kwargs
        )
        return actions


@cache
def _takes_masks(model_class: type) -> bool:
    methods = [vars(base)["predict"] for base in model_class.__mro__ if "predict" in vars(base)]
    return any("action_masks" in inspect.signature(method).parameters for method in methods)
