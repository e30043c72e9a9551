"""The check that the `sb3` extra is installed."""

import importlib.util


def require_sb3() -> None:
    """Raise an `ImportError` with the install command if the `sb3` extra is missing."""
    if not all(map(importlib.util.find_spec, ("torch", "stable_baselines3", "sb3_contrib"))):
        raise ImportError(
            'this needs Stable-Baselines3: run pip install ".[sb3]" in the aocsi-gym checkout'
        )
