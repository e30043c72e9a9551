"""Turning whatever a user offers as an agent into something that every run can build afresh."""

import copy
import inspect
import io
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from aocsi_agents import Agent, CannotRun, Problem, load_agent, make_agent
from aocsi_agents.learners.learner import Learner
from aocsi_agents.registry import AGENTS, split_options
from aocsi_agents.sb3.extra import require_sb3
from aocsi_bench.entrants.fingerprints import digest, object_fingerprint
from aocsi_bench.entrants.user_code import AgentFile

_LABEL = re.compile(r"([^=()]+)=(.+)", re.DOTALL)
_FILE = re.compile(r"(.+?\.py):(\w+\s*(?:\(.*\))?)", re.DOTALL)


@dataclass(frozen=True)
class Entrant:
    """An agent under its name in the tables.

    Attributes:
        given: How it was specified.
        fingerprint: Changes when its code or options do.
        build: Makes a new `Agent` that has not been started.
        folder: Where its own imports are to be found.
    """

    name: str
    given: str
    fingerprint: str
    build: Callable[[], Agent]
    folder: str | None = None


def own_fingerprints(agents: list[str]) -> list[str]:
    """Of those that come from files. A default folder's name follows them, as files get edited."""
    return sorted(
        entrant.fingerprint
        for entrant in entrants_of(agents)
        if entrant.given.partition("(")[0].strip() not in AGENTS
    )


def entrants_of(agents: Any) -> list[Entrant]:
    """One agent, a list of them, or a mapping from names to them."""
    if isinstance(agents, Mapping):
        found = [_entrant(agent, str(name)) for name, agent in agents.items()]
    else:
        found = [_entrant(a) for a in (agents if isinstance(agents, list | tuple) else [agents])]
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


def _entrant(agent: Any, name: str | None = None) -> Entrant:
    if isinstance(agent, str | Path):
        return _from_text(str(agent).strip(), name)
    built_in = {kind: known for known, kind in AGENTS.items()}
    own = built_in.get(type(agent)) or str(getattr(agent, "__name__", type(agent).__name__))
    if hasattr(agent, "predict") and hasattr(agent, "policy"):  # an SB3 model
        if getattr(agent.get_vec_normalize_env(), "norm_obs", False):
            raise ValueError(
                f"{own} was trained on normalised observations, which the harness does not "
                "give; wrap it in an Agent that normalises them"
            )
        file = io.BytesIO()
        agent.save(file)
        weights = object_fingerprint(dict(agent.policy.state_dict()))
        return Entrant(name or own, own, weights, partial(_trained_model, file.getvalue()))
    _check_usable(agent, own)
    return Entrant(name or own, own, object_fingerprint(agent), partial(_as_agent, agent, {}))


def _from_text(text: str, name: str | None) -> Entrant:
    labelled = _LABEL.fullmatch(text)
    if labelled and not _is_file(text.rpartition(":")[0] or text):
        return _from_text(labelled[2].strip(), name or labelled[1].strip())
    if in_file := _FILE.fullmatch(text):
        path, (attribute, options) = Path(in_file[1]), split_options(in_file[2])
        file = AgentFile(path)
        try:
            _check_usable(file.load(attribute), attribute)
        except (Exception, SystemExit) as error:
            raise ValueError(f"cannot load {text}: {type(error).__name__}: {error}") from error
        sources = [source for _, source in file.sources.values()]
        fingerprint = digest(*sources, attribute, sorted(options.items()))
        build = partial(_from_file, file, attribute, options)
        return Entrant(name or in_file[2], text, fingerprint, build, str(file.folder))
    if text.endswith(".py"):
        raise ValueError(f"say which agent in the file to use: {text}:MyAgent")
    if text.endswith((".zip", ".npz")):
        return _from_saved(Path(text), name)
    base, options = split_options(text)
    try:
        make_agent(text)  # a misspelt name or option stops the sweep before it starts
    except (ValueError, TypeError) as error:
        raise ValueError(f"agent {text!r}: {error}") from None
    fingerprint = digest(base, sorted(options.items()))
    return Entrant(name or text, text, fingerprint, partial(make_agent, text))


def _is_file(text: str) -> bool:
    try:
        return Path(text).is_file()
    except OSError:
        return False


def _from_saved(path: Path, name: str | None) -> Entrant:
    if not path.is_file():
        raise ValueError(f"there is no saved agent {path}")
    content = path.read_bytes()
    build: Callable[[], Agent] = partial(_trained_model, content)
    if path.suffix == ".npz":
        build = partial(_as_agent, load_agent(path), {})
    try:
        build()
    except ValueError as error:
        raise ValueError(f"cannot read {path} as a saved agent: {error}") from None
    return Entrant(name or path.stem, str(path), digest(content), build)


def _trained_model(saved: bytes) -> Agent:
    require_sb3()
    from aocsi_agents.sb3.trained import TrainedModel

    return TrainedModel(saved)


def _from_file(file: AgentFile, attribute: str, options: dict[str, Any]) -> Agent:
    return _as_agent(file.load(attribute), options)


def _check_usable(agent: Any, name: str) -> None:
    if not callable(agent) and not hasattr(agent, "act"):
        raise ValueError(
            f"{name} is not an agent: give a name, an Agent, a function obs -> mask or an SB3 model"
        )
    is_agent = issubclass(agent if isinstance(agent, type) else type(agent), Agent)
    if hasattr(agent, "observe") and not is_agent:
        raise ValueError(f"{name} has an observe method; only a subclass of Agent is taught")


def _as_agent(thing: Any, options: dict[str, Any]) -> Agent:
    if isinstance(thing, type):
        thing, options = thing(**options), {}
    elif not inspect.isfunction(thing):
        thing = copy.deepcopy(thing)
    if isinstance(thing, Learner) and _has_learned(thing):
        return _Frozen(thing)
    if isinstance(thing, Agent):
        if options:
            raise ValueError("options apply to a class or a function, not to an instance")
        return thing
    return _Function(partial(getattr(thing, "act", thing), **options))


def _has_learned(learner: Learner) -> bool:
    return hasattr(learner, "problem") and learner.has_evidence()


class _Function(Agent):
    """A function of `obs`, or of `obs` and `info`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        try:
            inspect.signature(function).bind(None)
            self._wants_info = False
        except TypeError:
            self._wants_info = True

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> Any:
        return self._function(obs, info) if self._wants_info else self._function(obs)


class _Frozen(Agent):
    """A built-in learner that comes already trained. Starting it would wipe what it knows."""

    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        learner.freeze()

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        own = self._learner.problem
        sizes = [(p.budget, p.horizon, p.max_age, p.rate_table.tolist()) for p in (own, problem)]
        if sizes[0] != sizes[1]:
            raise CannotRun("it was trained with other rates, or another N, M, H or max_age")

    def act(self, obs: np.ndarray, info: dict[str, Any]) -> Any:
        return self._learner.act(obs, info)

    def end_episode(self) -> None:
        self._learner.end_episode()
