"""The benchmark harness: it evaluates agents, bounds their scores, and writes reports."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aocsi_agents import Policy
    from aocsi_bench.agent_specs.trainers import trainer
    from aocsi_bench.analysis.combine import load_results
    from aocsi_bench.analysis.results import Results
    from aocsi_bench.ceilings.lagrangian import TooLarge, upper_bound
    from aocsi_bench.ceilings.optimum import optimum
    from aocsi_bench.ceilings.tightest import Ceiling, ceiling
    from aocsi_bench.report.page import write_report
    from aocsi_bench.store.folder import FolderError
    from aocsi_bench.sweep.evaluate import evaluate
    from aocsi_bench.sweep.sweep import AgentError
    from aocsi_bench.traces.fitting.fit import fit
    from aocsi_bench.traces.tables.table import LogError

__all__ = [
    "AgentError",
    "Ceiling",
    "FolderError",
    "LogError",
    "Policy",
    "Results",
    "TooLarge",
    "ceiling",
    "evaluate",
    "fit",
    "load_results",
    "optimum",
    "trainer",
    "upper_bound",
    "write_report",
]

# Names load on first use, so that `aocsi --help` does not wait for numba and pandas.
_MODULES = {
    "AgentError": "sweep.sweep",
    "Ceiling": "ceilings.tightest",
    "FolderError": "store.folder",
    "LogError": "traces.tables.table",
    "Policy": "agent_specs.adapters",
    "Results": "analysis.results",
    "TooLarge": "ceilings.lagrangian",
    "ceiling": "ceilings.tightest",
    "evaluate": "sweep.evaluate",
    "fit": "traces.fitting.fit",
    "load_results": "analysis.combine",
    "optimum": "ceilings.optimum",
    "trainer": "agent_specs.trainers",
    "upper_bound": "ceilings.lagrangian",
    "write_report": "report.page",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("aocsi_gym").__version__
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
