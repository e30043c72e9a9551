"""An SB3 model as an agent."""

import inspect
from functools import cache
from typing import Any

import numpy as np

from aocsi_agents.policy import BatchAgent
from aocsi_gym.wrappers.lanes import Lanes


class ModelAgent(BatchAgent):
    """Schedules by the deterministic policy of its `model`, which keeps its state in an episode."""

    model: Any
    _state: Any = None
    _checked = False

    def forget(self) -> None:
        self._state, self._checked = None, False

    def predict(self, observations: Any, lanes: Lanes) -> np.ndarray:
        if not self._checked:  # top-M and argmax would make an action of NaN too
            network = getattr(self.model, "policy", self.model)
            if any(weights.isnan().any() for weights in network.parameters()):
                raise ValueError("its network has diverged: some weights are NaN")
            self._checked = True
        kind: type = type(self.model)
        given = {"action_masks": lanes.form.allowed()} if _takes_masks(kind) else {}
        starts = np.full(lanes.form.n_lanes, self._state is None)
        actions, self._state = self.model.predict(
            observations, state=self._state, episode_start=starts, deterministic=True, **given
        )
        return actions


@cache
def _takes_masks(kind: type) -> bool:
    methods = [vars(base)["predict"] for base in kind.__mro__ if "predict" in vars(base)]
    return any("action_masks" in inspect.signature(method).parameters for method in methods)
