"""Specs of trained models: in memory, in files or folders, and one model for each seed."""

import copy
import glob
import pickle
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from aocsi_agents import Agent, Policy, load_agent
from aocsi_agents.registry import split_options
from aocsi_agents.sb3.extra import require_sb3
from aocsi_bench.agent_specs.adapters import Frozen, as_agent, check_usable
from aocsi_bench.agent_specs.spec import AgentSpec, Place, check_loading, one_for_each_seed
from aocsi_bench.isolation.contents import Contents
from aocsi_bench.isolation.digests import digest
from aocsi_bench.isolation.packing import users_code_by_value
from aocsi_gym.model.checks import unknown

_SUFFIXES = (".zip", ".npz", ".pkl")
_WITH_OPTIONS = re.compile(r"(.+\.zip)\s*(\(.*\))", re.DOTALL)
_OPTIONS = ("normalize", "frame_stack", "sample")


def names_models(text: str) -> bool:
    """Return whether `text` names a saved agent, a folder of them or a glob pattern."""
    pattern = "*" in text and "(" not in text
    return pattern or text.endswith(_SUFFIXES) or bool(_WITH_OPTIONS.fullmatch(text))


def live_model(model: Any) -> tuple[Contents, Callable[[], Agent]]:
    """Return what decides how an SB3 model plays, and a function that loads a copy of it.

    `model` may also be its policy, or a `Policy` of either. The copy has the model's wrappers as
    they are now.
    """
    agent: Any = as_agent(model, {})
    with users_code_by_value():
        return Contents(agent.identity), partial(_trained_model, agent.to_bytes())


def from_saved(text: str, name: str | None, place: Place) -> AgentSpec:
    """Return the spec of the saved agents that `text` names.

    That is a file, an RL Zoo run, a folder with a model for each seed, or a glob of files or runs.

    Raises:
        ValueError: If none is found, one cannot be read, or an option does not apply.
    """
    with_options = _WITH_OPTIONS.fullmatch(text)
    location, options = (
        (with_options[1], split_options(f"zip{with_options[2]}")[1]) if with_options else (text, {})
    )
    for option in options.keys() - set(_OPTIONS):
        raise ValueError(f"{text}: {unknown('option', option, _OPTIONS)}")
    path = Path(location)
    if path.is_file() or _zoo_model(path):
        return _from_file(
            path, name or (path.stem if path.is_file() else path.name), options, place
        )
    found = list(path.iterdir()) if path.is_dir() else map(Path, glob.glob(location))
    paths = [file for file in found if file.suffix in _SUFFIXES or _zoo_model(file)]
    if path.is_dir():
        paths = [file for file in paths if _seed_of(file) is not None or _zoo_model(file)]
    if not paths:
        hint = ": a folder holds seed-N files, or is an RL Zoo run" * path.is_dir()
        raise ValueError(f"there is no saved agent {location}{hint}")
    if len(paths) > 1 and "normalize" in options:
        raise ValueError(f"{text}: each model has statistics of its own; list them under one name")
    paths.sort(key=lambda file: re.sub(r"\d+", lambda number: number[0].zfill(20), str(file)))
    seeds: Any = [_seed_of(file) for file in paths]
    if None in seeds:
        seeds = range(len(paths))
    elif len(set(seeds)) < len(seeds):
        raise ValueError(f"{location} has several models for one seed")
    name = name or (path.resolve().name if path.is_dir() else location)
    specs = [_from_file(file, name, options, place) for file in paths]
    return one_for_each_seed(name, text, dict(zip(seeds, specs, strict=True)))


def _seed_of(path: Path) -> int | None:
    numbered = re.fullmatch(r"seed-(\d+)", path.stem)
    return int(numbered[1]) if numbered else None


def _zoo_model(folder: Path) -> Path | None:
    """Return the final model of an RL Zoo run, or the best one if it has not finished."""
    for config in folder.glob("*/config.yml"):
        for stem in (config.parent.name, "best_model"):
            if (folder / f"{stem}.zip").is_file():
                return folder / f"{stem}.zip"
    return None


def _from_file(given: Path, name: str, options: dict[str, Any], place: Place) -> AgentSpec:
    path = given if given.is_file() else _zoo_model(given) or given
    content = path.read_bytes()
    if path.suffix == ".npz":  # it holds no code
        load = partial(copy.deepcopy, load_agent(path))
        return AgentSpec(name, str(given), digest(content), load, place)
    if path.suffix == ".zip":
        require_sb3()
    spec = AgentSpec(name, str(given), "", partial(_unpickled, content), place)
    return check_loading(partial(_checked, spec, path, content, options), str(given), place)


def _checked(spec: AgentSpec, path: Path, content: bytes, options: dict[str, Any]) -> AgentSpec:
    """Load a saved agent once, and return its spec with the wrappers and modules it needs."""
    steps, options = [], dict(options)
    sample = options.pop("sample", None)
    try:
        if path.suffix == ".zip":
            from aocsi_agents.sb3.archive import preprocessing_steps

            steps = preprocessing_steps(path, **options)
            spec.load = partial(_trained_model, content, steps, sample)
        with spec.loaded():
            spec.fingerprint = digest(content, *steps, *([] if sample is None else [sample]))
    except (ValueError, ModuleNotFoundError) as error:
        raise ValueError(f"cannot read {path} as a saved agent: {error}") from None
    return spec


def _unpickled(content: bytes) -> Agent:
    try:
        loaded = pickle.loads(content)
    except Exception as error:
        raise ValueError(f"{type(error).__name__}: {error}") from None
    check_usable(loaded, "its content")
    agent = as_agent(loaded, {})
    if hasattr(agent, "problem") and not isinstance(agent, Policy | Frozen):
        agent = agent if agent.known_statistics else Frozen(agent)
    agent.pretrained = True
    return agent


def _trained_model(
    saved: bytes, steps: list[dict[str, Any]] | None = None, sample: bool | None = None
) -> Agent:
    from aocsi_agents.sb3.trained import TrainedModel

    return TrainedModel.loaded(saved, steps, sample)
