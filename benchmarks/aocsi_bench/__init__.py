"""The referee: harness, ceilings, statistics and reports."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aocsi_bench.bounds import TooLarge, upper_bound
    from aocsi_bench.combine import load_results
    from aocsi_bench.folder import FolderError
    from aocsi_bench.joint import optimum
    from aocsi_bench.logs.fitting import fit
    from aocsi_bench.logs.table import LogError
    from aocsi_bench.report.page import write_report
    from aocsi_bench.results import Results
    from aocsi_bench.sweep import AgentError, evaluate

__all__ = [
    "AgentError",
    "FolderError",
    "LogError",
    "Results",
    "TooLarge",
    "evaluate",
    "fit",
    "load_results",
    "optimum",
    "upper_bound",
    "write_report",
]

# Names load on first use, so that `aocsi --help` does not wait for numba and pandas.
_HOMES = {
    "AgentError": "sweep",
    "FolderError": "folder",
    "LogError": "logs.table",
    "Results": "results",
    "TooLarge": "bounds",
    "evaluate": "sweep",
    "fit": "logs.fitting",
    "load_results": "combine",
    "optimum": "joint",
    "upper_bound": "bounds",
    "write_report": "report.page",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
