"""Suites: named lists of scenarios and agents, as data."""

import tomllib
from pathlib import Path

from pydantic import BaseModel, ConfigDict, ValidationError

from aocsi_gym import scenario_names
from aocsi_gym.io.text import decode
from aocsi_gym.io.toml import parse_toml
from aocsi_gym.model.checks import unknown


class Suite(BaseModel):
    """The scenarios, agents and sizes to run, unless the command line says otherwise."""

    model_config = ConfigDict(extra="forbid", strict=True)

    description: str = ""
    scenarios: list[str]
    agents: list[str] = []
    episodes: int = 100
    eval_episodes: int | None = None
    seeds: int = 5
    horizon: int | None = None


def built_in_suites() -> dict[str, Suite]:
    """Return the suites of `suites.toml`, by name."""
    content = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    return {name: Suite(**fields) for name, fields in content.items()}


def load_suite(name: str) -> Suite:
    """Load a built-in suite, or a TOML file whose scenario paths are relative to it."""
    suites, path = built_in_suites(), Path(name)
    if name in suites:
        return suites[name]
    if not path.is_file():
        raise ValueError(unknown("suite", name, suites))
    try:
        content = parse_toml(decode(path.read_bytes(), name=path))
        for key in content:
            if key not in Suite.model_fields:
                raise ValueError(unknown("key", key, Suite.model_fields))
        suite = Suite(**content)
    except ValidationError as error:
        problem = error.errors()[0]
        raise ValueError(f"{path}: {problem['loc'][0]}: {problem['msg'].lower()}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    suite.scenarios = [
        str(path.parent / one) if one not in scenario_names() and "." in one else one
        for one in suite.scenarios
    ]
    return suite
