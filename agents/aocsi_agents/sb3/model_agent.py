"""An SB3 model as an agent."""

import inspect
from typing import Any

import numpy as np

from aocsi_agents.policy import BatchAgent
from aocsi_gym.wrappers.lanes import Lanes


class ModelAgent(BatchAgent):
    """Schedules by the deterministic policy of its `model`."""

    model: Any

    def predict(self, observations: np.ndarray, lanes: Lanes) -> np.ndarray:
        masked = "action_masks" in inspect.signature(self.model.predict).parameters
        masks = {"action_masks": lanes.form.allowed()} if masked else {}
        return self.model.predict(observations, deterministic=True, **masks)[0]
