"""The options that say how measured traces are read."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aocsi_bench.traces.tables.table import LogError
from aocsi_bench.traces.tables.times import parse_duration
from aocsi_gym.model.checks import unknown

UNITS = ("db", "linear", "state")

Where = Mapping[str, Any] | str | Sequence[str]


@dataclass(frozen=True)
class ReadOptions:
    """The options for reading measured traces. `fit` documents them."""

    columns: Sequence[str]
    user_column: str | None = None
    unit: str | None = None  # None if the caller has not said
    noise: float | None = None
    missing: Collection[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    time_column: str | None = None
    slot: str | None = None
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    join: bool = False
    has_edges: bool = False  # edges or states are given, so a state need not be a whole number
    has_rates: bool = False
    allow_mixed: bool = False

    def __post_init__(self) -> None:
        if self.unit is not None and self.unit not in UNITS:
            raise LogError(unknown("unit", self.unit, UNITS))
        if self.decimal not in (None, ".", ","):
            raise LogError(f"decimal must be '.' or ',', got {self.decimal!r}")
        if not all(name.strip() for name in self.columns):
            raise LogError("name the column that holds the values")
        if self.slot is not None and not 0 < parse_duration(self.slot)[0] < np.inf:
            raise LogError(f"slot must be a length of time, as in 10ms or 2s, got {self.slot!r}")


def conditions(where: Where) -> dict[str, list[str]]:
    """Return the values that `where` allows in each column that it names."""
    if isinstance(where, Mapping):
        return {
            str(name): list(
                map(str, values if isinstance(values, list | tuple | set | range) else [values])
            )
            for name, values in where.items()
        }
    allowed: dict[str, list[str]] = {}
    for condition in [where] if isinstance(where, str) else where:
        name, equals, value = condition.partition("=")
        if not equals or not name.strip() or name[-1] in "!<>":
            raise LogError(f"where takes NAME=VALUE, got {condition!r}")
        allowed.setdefault(name.strip(), []).append(value.removeprefix("="))
    return allowed
