"""What an agent that trains itself is given."""

from __future__ import annotations

import math
from itertools import groupby
from typing import TYPE_CHECKING

from aocsi_bench.play.ledger import Ledger
from aocsi_bench.play.referee import MeteringReferee

if TYPE_CHECKING:
    from aocsi_agents.sb3 import AoCSIVecEnv


class Trial:
    """One run's training budget, and the metered environments to spend it in.

    Attributes:
        slots: The budget, over all environments together.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.slots = len(ledger.statistics) * ledger.scenario.horizon

    def even_lanes(self, most: int) -> int:
        """The most copies, up to `most`, that share each stretch of the budget evenly.

        They are no more than the episodes, since each start shows all channels for nothing.
        """
        most = min(most, len(self._ledger.statistics))
        periods = [len(list(group)) for _, group in groupby(self._ledger.statistics, id)]
        slots = math.gcd(*periods) * self._ledger.scenario.horizon
        return max(lanes for lanes in range(1, most + 1) if slots % lanes == 0)

    def make_sb3(self, num_envs: int, *, form: str = "mask", features: bool = False) -> AoCSIVecEnv:
        """Copies in Stable-Baselines3's kind of vector environment."""
        from aocsi_agents.sb3 import AoCSIVecEnv

        env = AoCSIVecEnv(self._ledger.scenario, num_envs, form=form, features=features)
        MeteringReferee(self._ledger, env.simulator)
        return env
