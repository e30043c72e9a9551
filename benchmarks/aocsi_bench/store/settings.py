"""What a folder records about its runs, and whether more runs may join them."""

import platform
import warnings
from contextlib import suppress
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from aocsi_bench.entrants.entrant import Entrant
from aocsi_bench.isolation.digests import digest
from aocsi_bench.play.protocol import Protocol
from aocsi_bench.store.folder import FolderError, RunFolder
from aocsi_bench.store.provenance import keep_fingerprint
from aocsi_bench.store.superseded import set_aside
from aocsi_gym import RandomOnOff, Scenario, SharedChain
from aocsi_gym.scenarios.writer import format_scenario

_PACKAGES = ("aocsi-gym", "gymnasium", "numpy", "numba", "scipy", "stable-baselines3", "torch")
_COMPARED = ("n_users", "budget", "horizon", "max_age", "episodes", "eval_episodes")


def scenario_settings(scenario: Scenario, protocol: Protocol) -> dict[str, Any]:
    """Everything about a scenario that its runs depend on."""
    sizes = {key: getattr(scenario, key) for key in ("n_users", "budget", "horizon", "max_age")}
    return {
        **sizes,
        **asdict(protocol),
        "held_out": bool(scenario.held_out) or not scenario.is_replay,
        "task": scenario.task,
        "description": scenario.description,
        "fingerprint": scenario_fingerprint(scenario),
        "definition": format_scenario(scenario),
    }


def differences(old: dict[str, Any], new: dict[str, Any]) -> str:
    """How two `scenario_settings` differ, in words; empty if runs under them can be compared."""
    found = [f"{key} {old[key]} and {new[key]}" for key in _COMPARED if old[key] != new[key]]
    return ", ".join(found) or (
        "the channels, queues or objective" if old["fingerprint"] != new["fingerprint"] else ""
    )


def effort_of(folder: RunFolder, name: str) -> int | None:
    """What a scenario's pair ceiling was sought with; None if it is scored as before version 3."""
    return folder.settings["scenarios"][name].get("effort")


def admit(
    folder: RunFolder,
    scenarios: list[Scenario],
    entrants: list[Entrant],
    protocol: Protocol,
    replace: bool = False,
) -> None:
    """Record these settings, or raise `FolderError` if finished runs were made under others.

    A user's agent may have changed, since it is played again. With `replace`, so may a built-in one
    or a recorded command, whose runs are then set aside.
    """
    settings, kept = folder.settings, "Its runs are untouched; choose another output folder"
    for scenario in scenarios:
        new = scenario_settings(scenario, protocol)
        if any(key[0] == scenario.name for key in folder.runs):
            if different := differences(settings["scenarios"][scenario.name], new):
                raise FolderError(
                    f"{folder.path} holds {scenario.name} with other settings (there and now: "
                    f"{different}). {kept}"
                )
        else:
            settings["scenarios"][scenario.name] = new | {"effort": 1}
    changed = []
    for entrant in entrants:
        keys = [key for key in folder.runs if key[1] == entrant.name]
        if keys and settings["agents"][entrant.name]["fingerprint"] != entrant.fingerprint:
            if entrant.is_users:
                keep_fingerprint(folder, keys, settings["agents"][entrant.name]["fingerprint"])
            else:
                changed.append(entrant.name)
    if changed and not replace:
        raise FolderError(
            f"the agent {changed[0]} has changed since it ran in {folder.path}. {kept}, "
            "or give it a new name with NAME=AGENT"
        )
    set_aside(folder, [key for key in folder.runs if key[1] in changed])
    for entrant in entrants:
        entry = {"given": entrant.given, "fingerprint": entrant.fingerprint}
        settings["agents"][entrant.name] = entry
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
    """Of the problem, not its name, and to ten digits: the last ones differ between platforms."""

    def spelt(user: Any) -> str:
        drawn = isinstance(user, RandomOnOff)
        numbers = [*user.mean, *user.correlation] if drawn else [*user.transition.flat, *user.rates]
        group = f" {user.members} {user.shuffle}" if isinstance(user, SharedChain) else ""
        return " ".join(f"{number:.10g}" for number in numbers) + group

    periods = {1: scenario.templates, **scenario.changes}
    texts = {user: spelt(user) for users in periods.values() for user in set(users)}
    return digest(
        (scenario.budget, scenario.horizon, scenario.max_age),
        [(start, [texts[user] for user in users]) for start, users in periods.items()],
        *(states.tobytes() for states in scenario.recordings or ()),
        *(states.tobytes() for states in scenario.held_out or ()),
        *["aligned"] * scenario.aligned,
        *[(scenario.objective, scenario.queues)] * (scenario.task != "throughput"),
    )
