"""What a folder records about its runs, and whether more runs may join them."""

import platform
import tomllib
import warnings
from contextlib import suppress
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from aocsi_bench.agent_specs.spec import AgentSpec
from aocsi_bench.isolation.digests import digest
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.store.folder import FolderError, RunFolder
from aocsi_bench.store.provenance import keep_fingerprint
from aocsi_bench.store.superseded import set_aside
from aocsi_gym import Scenario, SharedChain
from aocsi_gym.extensions import KEYS
from aocsi_gym.model.random_rayleigh import RandomUser
from aocsi_gym.scenario import SIZES
from aocsi_gym.scenarios.writer import format_scenario

_PACKAGES = ("aocsi-gym", "gymnasium", "numpy", "numba", "scipy", "stable-baselines3", "torch")
_COMPARED = ("n_users", *SIZES, "episodes", "eval_episodes")


def scenario_settings(scenario: Scenario, protocol: Protocol) -> dict[str, Any]:
    """Return everything about a scenario and protocol that their runs depend on."""
    return {
        **{key: getattr(scenario, key) for key in ("n_users", *SIZES)},
        **asdict(protocol),
        "held_out": scenario.is_markov or scenario.for_evaluation is not scenario,
        "task": scenario.task,
        **({"redraws": True} if scenario.redraws else {}),
        "description": scenario.description,
        "fingerprint": scenario_fingerprint(scenario),
        "definition": format_scenario(scenario),
    }


def differences(old: dict[str, Any], new: dict[str, Any]) -> str:
    """Return in words how two `scenario_settings` differ, or "" if their runs are comparable."""
    found = [f"{key} {old[key]} and {new[key]}" for key in _COMPARED if old[key] != new[key]]
    if found or old["fingerprint"] == new["fingerprint"]:
        return ", ".join(found)
    before, now = (_top_level_keys(each.get("definition", "")) for each in (old, new))
    names = sorted(before.keys() | now.keys()) if before and now else []
    values = [(name, before.get(name, "unset"), now.get(name, "unset")) for name in names]
    found = [f"{name} {one} and {other}" for name, one, other in values if one != other]
    return ", ".join(found) or "the channels or another key of the scenario"


def _top_level_keys(definition: str) -> dict[str, Any]:
    """Return the sizes and the extensions' keys at the top of a scenario's TOML text."""
    content = tomllib.loads(definition.partition("\n[[")[0])
    return {name: value for name, value in content.items() if name in (*SIZES, *KEYS)}


def effort_of(folder: RunFolder, name: str) -> int | None:
    """Return the effort of a scenario's pair ceiling search; None before format version 3."""
    return folder.settings["scenarios"][name].get("effort")


def admit(
    folder: RunFolder,
    scenarios: list[Scenario],
    specs: list[AgentSpec],
    protocol: Protocol,
    replace: bool = False,
) -> None:
    """Record these settings, or raise `FolderError` if finished runs were made under others.

    A user's agent may have changed, since it is played again. With `replace`, so may a built-in one
    or a recorded command, whose runs are then set aside.
    """
    settings, advice = folder.settings, "Its runs are untouched; choose another output folder"
    for scenario in scenarios:
        new = scenario_settings(scenario, protocol)
        if any(key[0] == scenario.name for key in folder.runs):
            if different := differences(settings["scenarios"][scenario.name], new):
                raise FolderError(
                    f"{folder.path} holds {scenario.name} with other settings (there and now: "
                    f"{different}). {advice}"
                )
        else:
            settings["scenarios"][scenario.name] = new | {"effort": 1}
    changed = []
    for spec in specs:
        keys = [key for key in folder.runs if key[1] == spec.name]
        if keys and settings["agents"][spec.name]["fingerprint"] != spec.fingerprint:
            if spec.is_users:
                keep_fingerprint(folder, keys, settings["agents"][spec.name]["fingerprint"])
            else:
                changed.append(spec.name)
    if changed and not replace:
        raise FolderError(
            f"the agent {changed[0]} has changed since it ran in {folder.path}. {advice}, "
            "or give it a new name with NAME=AGENT"
        )
    set_aside(folder, [key for key in folder.runs if key[1] in changed])
    for spec in specs:
        settings["agents"][spec.name] = {"given": spec.given, "fingerprint": spec.fingerprint}
    versions = _versions()
    if versions not in settings["versions"]:
        if folder.runs:
            warnings.warn(
                f"{folder.path} has runs made with other package versions; run.json lists both",
                stacklevel=3,
            )
        settings["versions"].append(versions)


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found


def scenario_fingerprint(scenario: Scenario) -> str:
    """Return a digest of the problem that a scenario poses, whatever its name.

    Numbers count to ten digits, since the last ones differ between platforms.
    """

    def as_text(user: Any) -> str:
        drawn = isinstance(user, RandomUser)
        numbers = np.hstack(
            list(user.file_keys().values()) if drawn else [user.transition.ravel(), user.rates]
        )
        group = f" {user.members} {user.shuffle}" if isinstance(user, SharedChain) else ""
        return " ".join(f"{number:.10g}" for number in numbers) + group

    periods = {1: scenario.templates, **scenario.changes}
    texts = {user: as_text(user) for users in periods.values() for user in set(users)}
    return digest(
        tuple(getattr(scenario, size) for size in SIZES),
        [(start, [texts[user] for user in users]) for start, users in periods.items()],
        *(part for extension in scenario.extensions for part in extension.identity()),
    )
