"""Agents that are named as `file.py:name`."""

import importlib
import importlib.util
import sys
import traceback
from functools import partial
from pathlib import Path
from typing import Any

from aocsi_agents.registry import split_options
from aocsi_bench.agent_specs.adapters import check_usable
from aocsi_bench.agent_specs.spec import AgentSpec, Place, check_loading
from aocsi_bench.agent_specs.trainers import trains_itself
from aocsi_bench.isolation.digests import digest
from aocsi_bench.isolation.sources import OURS, SCRIPTS, Sources, is_users_file
from aocsi_gym.model.checks import unknown


def from_agent_file(text: str, path: Path, call: str, name: str | None, place: Place) -> AgentSpec:
    """Return the agent `call`, such as `"Mine(k=3)"`, of a file that is loaded once to check it.

    Raises:
        ValueError: If the file cannot be loaded, or has no such agent.
    """
    if not path.is_file():
        raise ValueError(f"there is no agent file {path}")
    (attribute, options), folder = split_options(call), path.resolve().parent
    sources, module = Sources(folder), _module_name(path)
    sources.held[module] = str(path.resolve()), path.read_bytes()
    load = partial(_attribute_of, module, attribute)
    spec = AgentSpec(name or call, text, "", load, place, options, sources, [str(path)])
    sources.held, spec.trains_itself = check_loading(partial(_check, spec, attribute), text, place)
    sibling_sources = [
        source
        for other, (file, source) in sorted(sources.held.items())
        if other != module and Path(file).is_relative_to(folder)
    ]
    spec.fingerprint = digest(
        sources.held[module][1], *sibling_sources, attribute, sorted(options.items())
    )
    return spec


def _check(spec: AgentSpec, attribute: str) -> tuple[dict[str, tuple[str, bytes]], bool]:
    """Load the agent, and return the modules that this took and whether it trains itself."""
    try:
        with spec.loaded() as agent:
            check_usable(agent, attribute)
            return spec.sources.held, trains_itself(agent)
    except (Exception, SystemExit) as error:
        files = {file for file, _ in spec.sources.held.values()}
        frames = [
            each for each in traceback.extract_tb(error.__traceback__) if each.filename in files
        ]
        where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        cause = f"{type(error).__name__}: {error}{where}"
        raise ValueError(f"cannot load {spec.given}: {cause}") from error


def _module_name(path: Path) -> str:
    """Return the file's name, so that what it pickles can be loaded, unless a library has it."""
    name = path.stem
    if not name.isidentifier() or name in (*SCRIPTS, *OURS, *sys.stdlib_module_names):
        return f"aocsi_agent_{digest(name)[:8]}"
    spec = None if name in sys.modules else importlib.util.find_spec(name)
    file = getattr(sys.modules.get(name), "__file__", None) or (spec and spec.origin)
    return f"aocsi_agent_{name}" if file and not is_users_file(name, file) else name


def _attribute_of(module: str, attribute: str) -> Any:
    found = vars(importlib.import_module(module))
    if attribute not in found:
        names = [name for name, value in found.items() if callable(value)]
        raise LookupError(unknown("name", attribute, names))
    return found[attribute]
