"""Loading and saving scenarios. The built-in ones are the TOML files of this folder."""

import os
import tomllib
from functools import cache
from pathlib import Path

from aocsi_gym.io.active_run import active_harness
from aocsi_gym.io.files import write_atomically
from aocsi_gym.io.text import decode
from aocsi_gym.io.toml import parse_toml
from aocsi_gym.model.checks import MAX_SCENARIO_BYTES, ScenarioError, unknown
from aocsi_gym.scenario import Scenario
from aocsi_gym.scenarios.reader import build_scenario
from aocsi_gym.scenarios.writer import format_scenario

ScenarioLike = str | os.PathLike[str] | Scenario

_FOLDER = Path(__file__).parent


class _Default(str):
    """The type of `DEFAULT`, which tells an omitted scenario from an explicit `"onoff"`."""


DEFAULT = _Default("onoff")


def scenario_names() -> list[str]:
    """Return the names of the built-in scenarios, in alphabetical order."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def load_scenario(
    scenario: ScenarioLike,
    *,
    n_users: int | None = None,
    budget: int | None = None,
    horizon: int | None = None,
    max_age: int | None = None,
    objective: str | None = None,
    rate_choice: bool | None = None,
    feedback: str | None = None,
    feedback_delay: int | None = None,
    redraw: str | None = None,
) -> Scenario:
    """Return a built-in scenario or the one in a file, optionally with other settings.

    Args:
        scenario: A built-in name (see `scenario_names`), the path of a TOML file or a `Scenario`.
        n_users: The number of users (N). Each user class is scaled to it, and so is the budget
            unless that is given. Here and below, None keeps the scenario's value.
        budget: The users served per slot (M).
        horizon: The slots per episode (H).
        max_age: The cap on observed ages (Γ), in slots.
        objective: `"throughput"` or `"fair"`.
        rate_choice: Whether the action chooses a rate for each user.
        feedback: `"state"` or `"ack"`.
        feedback_delay: The slots by which answers come late.
        redraw: When users with ranges are drawn: for each `"seed"`, or for each `"episode"`.

    Raises:
        ScenarioError: If there is no such scenario, or if the file or a setting is not valid.

    Example:
        >>> from aocsi_gym import load_scenario
        >>> load_scenario("onoff")
        <Scenario 'onoff': N=10, M=4, H=1000>
        >>> load_scenario("onoff", n_users=20, horizon=200)
        <Scenario 'onoff': N=20, M=8, H=200>
    """
    found = _find(scenario).resized(n_users, budget, horizon)
    keys = {"max_age": max_age, "objective": objective, "rate_choice": rate_choice}
    keys |= {"feedback": feedback, "feedback_delay": feedback_delay, "redraw": redraw}
    changed = {name: value for name, value in keys.items() if value is not None}
    return found.replaced(**changed) if changed else found


def save_scenario(
    scenario: Scenario, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a scenario to a TOML file that `load_scenario` can read.

    Args:
        scenario: The scenario to save.
        path: The file to write. Its folder is created if need be.
        overwrite: Replace the file if it exists.

    Raises:
        FileExistsError: If `path` exists and `overwrite` is not set.
        ScenarioError: If the file would exceed the size limit for scenario files, 64 MiB.
    """
    write_scenario_text(format_scenario(scenario), Path(path), overwrite)


def write_scenario_text(text: str, path: Path, overwrite: bool) -> None:
    """Write a scenario's TOML text, with the checks that `save_scenario` describes."""
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass overwrite=True to replace it")
    _check_size(path, len(text.encode()))
    write_atomically(path, text)


def _find(scenario: ScenarioLike) -> Scenario:
    if isinstance(scenario, _Default) and (harness := active_harness()):
        scenario = harness.default_scenario() or scenario
    if isinstance(scenario, Scenario):
        return scenario
    if not isinstance(scenario, str | os.PathLike):
        raise ScenarioError(f"scenario must be a name, a path or a Scenario, got {scenario!r}")
    if isinstance(scenario, str) and scenario in scenario_names():
        return _built_in(str(scenario))
    path = Path(scenario)
    if path.is_file():
        return _read(path)
    if path.suffix or len(path.parts) > 1:
        raise ScenarioError(f"there is no scenario file {path}")
    raise ScenarioError(unknown("scenario", str(scenario), scenario_names()))


@cache
def _built_in(name: str) -> Scenario:
    return build_scenario(tomllib.loads((_FOLDER / f"{name}.toml").read_text("utf-8")), name)


def _read(path: Path) -> Scenario:
    from aocsi_gym.scenarios.schema import check_schema

    _check_size(path, path.stat().st_size)
    try:
        content = parse_toml(decode(path.read_bytes(), name=path))
        check_schema(content)
        return build_scenario(content, path.stem)
    except UnicodeError as error:
        raise ScenarioError(f"{path} is not a text file: {error}") from None
    except ValueError as error:
        raise ScenarioError(f"{path}: {error}") from None


def _check_size(path: Path, size: int) -> None:
    if size > MAX_SCENARIO_BYTES:
        raise ScenarioError(
            f"{path}: {size:,} bytes is over the limit for scenario files, "
            f"{MAX_SCENARIO_BYTES // 2**20} MiB"
        )
