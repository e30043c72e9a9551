"""The parts that need Stable-Baselines3: a native `VecEnv` and the index policy."""

from aocsi_agents.deep import require_sb3

require_sb3()

from aocsi_agents.sb3.index_policy import IndexPolicy  # noqa: E402
from aocsi_agents.sb3.vec_env import AoCSIVecEnv  # noqa: E402

__all__ = ["AoCSIVecEnv", "IndexPolicy"]
