"""Turning whatever a user offers as an agent into something that every run can build afresh."""

import importlib.util
import os
import re
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from aocsi_agents import Agent, make_agent
from aocsi_agents.registry import AGENTS, split_options
from aocsi_bench.entrants.adapters import as_agent, check_usable, is_model
from aocsi_bench.entrants.entrant import BuiltIn, Entrant, ObjectEntrant, PerSeed
from aocsi_bench.entrants.models import from_live, from_saved, names_models
from aocsi_bench.isolation.digests import digest
from aocsi_bench.isolation.generators import seeded_globals
from aocsi_bench.isolation.sources import OURS, SCRIPTS, Sources, file_of, is_installed
from aocsi_gym.model.checks import unknown

_LABEL = re.compile(r"([^=()]+)=(.+)", re.DOTALL)
_FILE = re.compile(r"(.+?\.py):(\w+\s*(?:\(.*\))?)", re.DOTALL)


def entrants_of(agents: Any) -> list[Entrant]:
    """One agent, a list of them, or a mapping from names to them or to one for each seed."""
    listed = agents if isinstance(agents, list | tuple) else [agents]
    named = agents.items() if isinstance(agents, Mapping) else [(None, one) for one in listed]
    found = [_entrant(agent, None if name is None else str(name)) for name, agent in named]
    by_name: dict[str, Entrant] = {}
    for entrant in found:
        if not entrant.name.strip():
            raise ValueError("an agent's name must not be empty")
        if by_name.setdefault(entrant.name, entrant).fingerprint != entrant.fingerprint:
            raise ValueError(
                f"two agents are called {entrant.name!r}; name them with NAME=AGENT, or in a dict"
            )
    if not by_name:
        raise ValueError("there is no agent to evaluate")
    return list(by_name.values())


def _entrant(agent: Any, name: str | None) -> Entrant:
    if isinstance(agent, str | Path):
        with seeded_globals(0):  # loading a file or a model may draw from them, or seed them
            return _from_text(str(agent).strip(), name)
    if isinstance(agent, list | tuple) and agent and name is not None:
        each = [_entrant(one, name) for one in agent]
        return PerSeed(name, ", ".join(one.given for one in each), dict(enumerate(each)))
    built_in = {kind: known for known, kind in AGENTS.items()}
    own = built_in.get(type(agent)) or str(getattr(agent, "__name__", type(agent).__name__))
    if is_model(agent):
        return from_live(agent, name or own, own)
    check_usable(agent, own)
    return ObjectEntrant(name or own, own, agent)


def _from_text(text: str, name: str | None) -> Entrant:
    labelled = _LABEL.fullmatch(text)
    if labelled and not os.path.exists(text.rpartition(":")[0] or text):
        return _from_text(labelled[2].strip(), name or labelled[1].strip())
    if in_file := _FILE.fullmatch(text):
        return _from_file(text, Path(in_file[1]), in_file[2], name)
    if text.endswith(".py"):
        raise ValueError(f"say which agent in the file to use: {text}:MyAgent")
    if names_models(text) or (text and text not in AGENTS and os.path.isdir(text)):
        return from_saved(text, name)
    base, options = split_options(text)
    try:
        make_agent(text)  # a misspelt name or option stops the sweep before it starts
    except (ValueError, TypeError) as error:
        raise ValueError(f"agent {text!r}: {error}") from None
    return BuiltIn(
        name or text, text, digest(base, sorted(options.items())), partial(make_agent, text)
    )


def _from_file(text: str, path: Path, call: str, name: str | None) -> Entrant:
    if not path.is_file():
        raise ValueError(f"there is no agent file {path}")
    (attribute, options), folder = split_options(call), path.resolve().parent
    sources, module = Sources(folder), _module_name(path)
    sources.hold(module, str(path.resolve()))
    try:
        with sources.importing(afresh=True):
            check_usable(_load(module, attribute), attribute)
    except (Exception, SystemExit) as error:
        raise ValueError(f"cannot load {text}: {type(error).__name__}: {error}") from error
    beside = [
        source
        for own, (file, source) in sorted(sources.held.items())
        if own != module and Path(file).is_relative_to(folder)
    ]
    fingerprint = digest(sources.held[module][1], *beside, attribute, sorted(options.items()))
    build = partial(_built_from_file, module, attribute, options)
    return Entrant(name or call, text, fingerprint, build, sources)


def _module_name(path: Path) -> str:
    """The file's own name, so that what it pickles can be loaded, unless a library has that."""
    name = path.stem
    if not name.isidentifier() or name in (*SCRIPTS, *OURS, *sys.stdlib_module_names):
        return f"aocsi_agent_{digest(name)[:8]}"
    spec = None if name in sys.modules else importlib.util.find_spec(name)
    taken = is_installed(file_of(name) or (spec and spec.origin) or "")
    return f"aocsi_agent_{name}" if taken else name


def _load(module: str, attribute: str) -> Any:
    found = vars(importlib.import_module(module))
    if attribute not in found:
        names = [name for name, value in found.items() if callable(value)]
        raise LookupError(unknown("name", attribute, names))
    return found[attribute]


def _built_from_file(module: str, attribute: str, options: dict[str, Any]) -> Agent:
    return as_agent(_load(module, attribute), options)
