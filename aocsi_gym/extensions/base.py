"""What an extension of the paper's model declares. `docs/development.md` adds one, step by step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from aocsi_gym.model.user_classes import UserClasses

if TYPE_CHECKING:
    from aocsi_gym.scenario import Scenario


class Key(NamedTuple):
    """An argument of `Scenario`, which is also a key of scenario files.

    Attributes:
        file_type: The type of its value in a file.
        default: Its value when it is not given.
        per_user: Whether it has a value for each user. A file gives it in each `[[users]]` table.
        known_to: Which agents find it in their `Problem`: `"all"`, `"known statistics"` for those
            that are given the channels, or `"none"`.
        stand_in: A valid value to use in its place for the agents that do not know it.
        file_key: Its name in files, if that is another.
        read: Turns a value from a file into the argument's.
        write: Turns the argument's value into TOML.
    """

    file_type: Any
    default: Any = None
    per_user: bool = False
    known_to: Literal["all", "known statistics", "none"] = "none"
    stand_in: Any = None
    file_key: str | None = None
    read: Callable[[Any], Any] | None = None
    write: Callable[[Any], str] | None = None


class Block(NamedTuple):
    """A named part of the observation.

    Attributes:
        name: Its key in `DictObservation`.
        feature: Scales its values into 0..1 for networks, given them and their upper bounds.
        per_user: Whether it has a number for each user. Otherwise it is one number.
        bar: If rendering draws it as a bar, gives the value of a full bar from the same arguments.
    """

    name: str
    feature: Callable[[np.ndarray, np.ndarray], np.ndarray] = np.divide
    per_user: bool = True
    bar: Callable[[np.ndarray, np.ndarray], Any] | None = None


class Measure(NamedTuple):
    """A column of `episodes.csv`.

    Attributes:
        column: Its name, as `Extension.measure_episode` returns it.
        title: Its heading in ranked tables. With one, it is in summaries and TensorBoard too.
        decimals: How many those tables show.
        pool: Gives its value over a DataFrame of several episodes, where that is not their mean.
        axis_label: If given, reports plot throughput against it.
    """

    column: str
    title: str = ""
    decimals: int = 2
    pool: Callable[[Any], float] | None = None
    axis_label: str = ""


class Extension:
    """An extension of the model, with the settings that one scenario gives it.

    A subclass is a frozen dataclass with a field for each of its keys. It overrides only what it
    needs, and is listed in `aocsi_gym.extensions.EXTENSIONS`.

    Attributes:
        NAME: What ceilings and agents declare to support it, and its member of the kernels' tables.
        TITLE: Its name in messages and docs.
        KEYS: Its scenario keys.
        COMBINES_WITH: The earlier extensions in `EXTENSIONS` that a scenario may have beside it.
        FORMAT_VERSION: The first version of scenario files that has its keys.
        TASK: If it changes what is maximised, the value of `Scenario.task`.
        OBJECTIVE: With a task, what its objective is, as the end of "The objective is ...".
        BLOCKS: What it appends to the observation. If its settings decide that, override `blocks`.
        SUMS: The names of the numbers that its stage writes to `EnvState.sums` in each slot.
        INFO: Those of `SUMS` that `info` shows, with their types.
        USER_INFO: The rows of `EnvState.users` that `info` shows, by their keys there.
        MEASURES: The columns that it adds to a run's episodes.
        MARKOV: False if users' channels do not follow their stated chains.
        FIXED_START_REFUSAL: Why `reset` can take no options, if it cannot.
    """

    NAME: ClassVar[str]
    TITLE: ClassVar[str]
    KEYS: ClassVar[dict[str, Key]] = {}
    COMBINES_WITH: ClassVar[tuple[str, ...]] = ()
    FORMAT_VERSION: ClassVar[int] = 2
    TASK: ClassVar[str] = ""
    OBJECTIVE: ClassVar[str] = ""
    BLOCKS: ClassVar[tuple[Block, ...]] = ()
    SUMS: ClassVar[tuple[str, ...]] = ()
    INFO: ClassVar[dict[str, type]] = {}
    USER_INFO: ClassVar[dict[str, int]] = {}
    MEASURES: ClassVar[tuple[Measure, ...]] = ()
    MARKOV: ClassVar[bool] = True
    FIXED_START_REFUSAL: ClassVar[str] = ""

    @classmethod
    def convert_users(cls, users: tuple[Any, ...], keys: Mapping[str, Any]) -> tuple[Any, ...]:
        """Return a new scenario's users, changed as its `keys` ask."""
        return users

    @classmethod
    def of(cls, scenario: Scenario, keys: Mapping[str, Any]) -> Self | None:
        """Return the extension as `keys` set it up, or None if they do not ask for it.

        Args:
            scenario: The scenario that is being built. It has its users, sizes and changes.
            keys: The value of every extension's keys, given or by default.

        Raises:
            ScenarioError: If a value is not valid.
        """
        raise NotImplementedError

    def arguments(self) -> dict[str, Any]:
        """Return the keys that give a scenario this extension."""
        return {name: value for name, value in vars(self).items() if name in self.KEYS}

    def identity(self) -> list[Any]:
        """Return hashable values that are equal for equal settings. Run folders store a digest."""
        return [(self.NAME, *self.arguments().values())]

    def format_version(self) -> int:
        """Return the oldest version of scenario files that can hold these settings."""
        return self.FORMAT_VERSION

    def describe(self, scenario: Scenario) -> list[str]:
        """Return the lines that `aocsi show` prints: by default, its objective and its keys."""
        settings = [f"{name}: {value}" for name, value in self.arguments().items()]
        return [f"Objective: {self.OBJECTIVE}.", *settings] if self.TASK else []

    def blocks(self) -> tuple[Block, ...]:
        """Return what it appends to the observation."""
        return self.BLOCKS

    def block_bounds(self, scenario: Scenario) -> list[Any]:
        """Return the upper bound of each of its blocks: one number, or one for each user."""
        return []

    def kernel_data(self, scenario: Scenario, num_envs: int, first_sum: int) -> Any:
        """Return a NamedTuple of the constants and the state that its kernels need, if any.

        `first_sum` is where its `SUMS` begin in `EnvState.sums`.
        """
        return None

    def for_channels(self, data: Any, classes: UserClasses) -> Any:
        """Return its kernel data for when the simulator's tables hold these channels."""
        return data

    def measure_episode(self, sums: Mapping[str, float], objective: float) -> dict[str, float]:
        """Return its `MEASURES`, and an `"objective"` per slot if it has a task.

        Args:
            sums: Totals over the episode of `"slots"`, `"throughput"`, `"utility"` (see
                `episode_utility` in the engine) and its own `SUMS`.
            objective: The objective per slot without this extension, with expected earnings.
        """
        return {}
