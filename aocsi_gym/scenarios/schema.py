"""The keys and types that a scenario file may have."""

import re
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model

from aocsi_gym.extensions import KEYS
from aocsi_gym.io.toml import how_to_write
from aocsi_gym.model.checks import ScenarioError, unknown
from aocsi_gym.scenarios.writer import FORMAT_VERSION

_UNION_MEMBER = re.compile(r"float|(list|literal)\[.*")


class _TomlTable(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


def _with_extension_keys(per_user: bool) -> Any:
    fields: dict[str, Any] = {
        key.file_key or name: (key.file_type | None, None)
        for name, key in KEYS.items()
        if key.per_user == per_user
    }
    return create_model("ExtensionKeys", __base__=_TomlTable, **fields)


class _Group(_with_extension_keys(per_user=True)):  # type: ignore[misc]
    count: int = Field(1, ge=1)
    p: float | None = None
    r: float | None = None
    transition: list[list[float]] | None = None
    rates: list[float] | Literal["cqi"] | None = None
    thresholds_db: list[float] | None = None
    snr: list[float] | None = None
    snr_db: list[float] | None = None
    power: list[float] | None = None
    noise: float | None = None
    bandwidth: float | None = None
    mean_snr_db: float | list[float] | None = None
    doppler_hz: float | list[float] | None = None
    slot_s: float | None = None
    n_states: int | None = None
    mean: list[float] | None = None
    correlation: list[float] | None = None
    members: list[list[int]] | None = None
    shuffle: bool | None = None


class _Change(_TomlTable):
    episode: int
    users: list[_Group]


class _File(_with_extension_keys(per_user=False)):  # type: ignore[misc]
    format_version: int = 1
    name: str | None = None
    description: str = ""
    budget: int
    horizon: int | None = None
    max_age: int | None = None
    statistics_seed: int | None = None
    users: list[_Group]
    changes: list[_Change] | None = None


def check_schema(content: dict[str, Any]) -> None:
    """Raise `ScenarioError` unless a parsed file has known keys with values of the right types."""
    version = content.get("format_version", 1)
    if isinstance(version, int) and not 1 <= version <= FORMAT_VERSION:
        raise ScenarioError(
            f"format_version is {version} and this release reads "
            f"up to {FORMAT_VERSION}; upgrade aocsi-gym"
        )
    try:
        _File.model_validate(content)
    except ValidationError as error:
        raise ScenarioError(_explain(error)) from None


def _explain(error: ValidationError) -> str:
    # A misspelt key also makes the right one missing; the misspelling is the cause.
    problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    path = problem["loc"]
    if problem["type"] != "extra_forbidden":  # leave out the names of a union's members
        path = tuple(part for part in path if not _UNION_MEMBER.fullmatch(str(part)))

    def dotted(parts: tuple[int | str, ...]) -> str:
        return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in parts).lstrip(".")

    if problem["type"] == "extra_forbidden":
        table = _File if len(path) == 1 else _Group if path[-3] == "users" else _Change
        message = unknown("key", path[-1], table.model_fields)
        if table is not _File and path[-1] in _File.model_fields:
            message = f"{path[-1]} belongs at the top of the file, above the first [[users]]"
        elif table is _File and path[-1] in _Group.model_fields:
            message = f"{path[-1]} belongs in a [[users]] table"
        return f"{dotted(path[:-1])}: {message}" if path[:-1] else message
    if problem["type"] == "missing":
        return f"{dotted(path)} is missing"
    given = problem["input"]
    advice = f". {better}" if isinstance(given, str) and (better := how_to_write(given)) else ""
    return f"{dotted(path)}: {problem['msg'].lower()}, got {given!r:.80}{advice}"
