"""Parsing what a user passes as agents into specs, from which every run loads a fresh agent."""

import os
import re
import sys
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from aocsi_agents import make_agent
from aocsi_agents.registry import AGENTS, split_options
from aocsi_bench.agent_specs.adapters import check_usable, holds_model
from aocsi_bench.agent_specs.agent_files import from_agent_file
from aocsi_bench.agent_specs.models import from_saved, live_model, names_models
from aocsi_bench.agent_specs.objects import CopyInCaller, copy_in_new_process
from aocsi_bench.agent_specs.spec import LOADING, AgentSpec, Place, one_for_each_seed
from aocsi_bench.agent_specs.trainers import trains_itself
from aocsi_bench.isolation.contents import Contents
from aocsi_bench.isolation.digests import digest
from aocsi_bench.isolation.packing import pack_for_run
from aocsi_gym.model.checks import check_name

_LABEL = re.compile(r"([^=()]+)=(.+)", re.DOTALL)
_FILE = re.compile(r"(.+?\.py):(\w+\s*(?:\(.*\))?)", re.DOTALL)


def agent_specs_of(agents: Any, in_process: bool = False) -> list[AgentSpec]:
    """Return the specs for what `evaluate` takes as its `agent`.

    Args:
        agents: One agent, a list of them, or a mapping from names to them or to one for each seed.
        in_process: Whether users' code runs in this process, in place of a new one for each run.

    Raises:
        ValueError: If one is not an agent, or two different ones have the same name.
    """
    if loading := getattr(LOADING, "agent", None):
        raise ValueError(
            f"loading the agent {loading!r} starts another benchmark; "
            'put that call under if __name__ == "__main__"'
        )
    listed = agents if isinstance(agents, list | tuple) else [agents]
    named = agents.items() if isinstance(agents, Mapping) else [(None, one) for one in listed]
    place: Place = "caller" if in_process else "new process"
    by_name: dict[str, AgentSpec] = {}
    for name, agent in named:
        spec = _spec(agent, None if name is None else str(name), place)
        check_name("an agent's name", spec.name, ValueError)
        if by_name.setdefault(spec.name, spec).fingerprint != spec.fingerprint:
            raise ValueError(
                f"two agents are called {spec.name!r}; name them with NAME=AGENT, or in a dict"
            )
    if not by_name:
        raise ValueError("there is no agent to evaluate")
    return list(by_name.values())


def _spec(agent: Any, name: str | None, place: Place) -> AgentSpec:
    if isinstance(agent, str | Path):
        return _from_text(str(agent).strip(), name, place)
    if isinstance(agent, list | tuple) and agent and name is not None:
        specs = [_spec(one, name, place) for one in agent]
        return one_for_each_seed(
            name, ", ".join(one.given for one in specs), dict(enumerate(specs))
        )
    built_in = {agent_class: built_in_name for built_in_name, agent_class in AGENTS.items()}
    given = built_in.get(type(agent)) or str(getattr(agent, "__name__", type(agent).__name__))
    check_usable(agent, given)
    return _from_object(agent, name or given, given, place)


def _from_object(agent: Any, name: str, given: str, place: Place) -> AgentSpec:
    load: Any = CopyInCaller(agent)
    if holds_model(agent):
        contents, load = live_model(agent)
    else:
        contents = Contents(agent)
        try:
            if place == "new process":
                if contents.shares_memory_with_torch():
                    raise ValueError("a tensor and an array are in the same memory")
                load = partial(copy_in_new_process, pack_for_run(agent))
        except Exception as error:
            place = "caller"
            warnings.warn(
                f"agent {name!r} cannot be pickled ({error}), so it runs in this process, where "
                "one seed can leave things behind for the next. Create such objects in its start "
                "method or in the trainer, or pass in_process=True",
                stacklevel=5,
            )
    spec = AgentSpec(name, given, contents.fingerprint, load, place, argv=list(sys.argv))
    spec.trains_itself = trains_itself(agent)
    return spec


def _from_text(text: str, name: str | None, place: Place) -> AgentSpec:
    labelled = _LABEL.fullmatch(text)
    if labelled and not os.path.exists(text.rpartition(":")[0] or text):
        return _from_text(labelled[2].strip(), name or labelled[1].strip(), place)
    if in_file := _FILE.fullmatch(text):
        return from_agent_file(text, Path(in_file[1]), in_file[2], name, place)
    if text.endswith(".py"):
        raise ValueError(f"say which agent in the file to use: {text}:MyAgent")
    if names_models(text) or (text and text not in AGENTS and os.path.isdir(text)):
        return from_saved(text, name, place)
    base, options = split_options(text)
    try:
        make_agent(text)  # a misspelt name or option stops the sweep before it starts
    except (ValueError, TypeError) as error:
        raise ValueError(f"agent {text!r}: {error}") from None
    fingerprint = digest(base, sorted(options.items()))
    return AgentSpec(name or text, text, fingerprint, partial(make_agent, text))
