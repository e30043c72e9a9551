"""How environments find the benchmark run that their process belongs to.

The benchmark harness names one of its modules in an environment variable, which worker processes
inherit. So the slots that a training script plays are recorded without any change to the script.
"""

import importlib
import os
from typing import Any

HARNESS_VARIABLE = "AOCSI_HARNESS"


def active_harness() -> Any:
    """Return the module that records this process's slots, or None outside a run.

    It has `default_scenario()`, for an environment that was given none, and `capture(simulator)`.
    """
    name = os.environ.get(HARNESS_VARIABLE)
    return importlib.import_module(name) if name else None
