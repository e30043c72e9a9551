"""The parts that need Stable-Baselines3. torch is imported only when one of them is used."""

import importlib
from typing import TYPE_CHECKING, Any

from aocsi_agents.sb3.extra import require_sb3

if TYPE_CHECKING:
    from aocsi_agents.sb3.index_policy import IndexPolicy
    from aocsi_agents.sb3.vec_env import AoCSIVecEnv

__all__ = ["AoCSIVecEnv", "IndexPolicy"]
_MODULES = {"AoCSIVecEnv": "vec_env", "IndexPolicy": "index_policy"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_sb3()
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
