"""The base of index agents that learn, and their saved form."""

import inspect
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from aocsi_agents.base import Problem
from aocsi_agents.index.agent import IndexAgent, check_table_size
from aocsi_agents.index.evidence import record_arrivals, record_services
from aocsi_gym.io.files import write_atomically
from aocsi_gym.layout import was_served

FORMAT_VERSION = 4  # the newest; a file is written in the oldest that holds it


class Learner(IndexAgent):
    """An index agent that learns from observations alone.

    A subclass keeps its options in attributes named as its arguments are. `SAVED` names the
    numbers and arrays from which it can plan again.
    """

    NAME: ClassVar[str]
    SAVED: ClassVar[tuple[str, ...]]

    def start(self, problem: Problem, seed: int = 0) -> None:
        check_table_size(problem.n_users, problem)
        super().start(problem, seed)

    def observe(
        self, obs: np.ndarray, info: dict[str, Any], reward: float, next_obs: np.ndarray
    ) -> None:
        if self.delegate is not None:  # it learns as it acts
            return
        blocks = self.problem.layout.slices
        states, ages = self._checked(next_obs[blocks["csi"]], next_obs[blocks["aocsi"]])
        self._learn_from(states, ages, self._backlog_in(next_obs))
        self._record_earnings(states, ages)

    @property
    def takes_evidence(self) -> bool:
        """Whether it learns now. Frozen, it still learns about users who last for one episode."""
        return self.training or self.problem.redraws

    def has_evidence(self) -> bool:
        """Return whether the learner has observed anything since it was started."""
        raise NotImplementedError

    def freeze(self) -> None:
        self.end_episode()
        super().freeze()
        if self.delegate is not None:
            self.delegate.freeze()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file from which `load_agent` continues exactly, even in mid-episode.

        Args:
            path: The `.npz` file to write. It is replaced atomically.

        Raises:
            ValueError: If this is a user's subclass or its `act` was replaced, since the file
                holds no code.
        """
        write_atomically(Path(path), self.to_bytes())

    def to_bytes(self) -> bytes:
        """Return the bytes that `save` writes: an `.npz` archive of arrays, with a JSON header."""
        if not type(self).__module__.startswith("aocsi_agents") or "act" in vars(self):
            raise ValueError(
                f"{type(self).__name__} is a changed {self.NAME}, and a saved learner holds no "
                f"code: it would load as the stock {self.NAME}. Use pickle for it"
            )
        problem = self.problem
        header = {
            "format_version": self._format_version(),
            "agent": self.NAME,
            "options": {
                key: getattr(self, key) for key in inspect.signature(type(self)).parameters
            },
            "problem": {
                "rates": [rates.tolist() for rates in problem.rates],
                "budget": problem.budget,
                "horizon": problem.horizon,
                "max_age": problem.max_age,
                **problem.task,
            },
            "rng": self.rng.bit_generator.state,
        }
        arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        arrays |= {key: getattr(self.delegate or self, key) for key in self._saved_keys()}
        arrays |= {"counts_in_episode": self.evidence.counts, "totals": self.evidence.totals}
        if self._served is not None:
            arrays |= {"served": self._served, "states": self._states, "ages": self._ages}
            arrays |= {} if self._backlog is None else {"backlog": self._backlog}
        file = io.BytesIO()
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
        return file.getvalue()

    def _format_version(self) -> int:
        """Return the oldest version that holds it. Version 4 has the keys of scenario version 3."""
        versions = [extension.FORMAT_VERSION for extension in self.problem.extensions]
        return {0: 1, 2: 2, 3: 4}[max(versions, default=0)]

    def _upgraded(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the arrays of a file in an older format version, with the missing ones added."""
        return arrays

    def _saved_keys(self) -> tuple[str, ...]:
        return ("slot", "training", *self.SAVED) if self.delegate is None else self.delegate.SAVED

    def _learn_from(self, states: np.ndarray, ages: np.ndarray, backlog: np.ndarray | None) -> None:
        if self.takes_evidence and self._served is not None:
            served = self._served[was_served(ages[self._served] - self.problem.feedback_delay)]
            record_services(self.evidence, served, self._states[served], self._ages[served], states)
            if backlog is not None and self._backlog is not None:
                sent = self._earnings(self._served, states, ages).astype(np.int32)
                record_arrivals(self.evidence, backlog, self._backlog - sent)

    def _restore(self, arrays: dict[str, np.ndarray]) -> None:
        holder = self.delegate or self
        for key in self._saved_keys():
            fresh, saved = np.asarray(getattr(holder, key)), arrays[key]
            # Tables have the problem's shape; only the first axis of a list may differ.
            alike = saved.shape == fresh.shape or (not fresh.size and saved.ndim == fresh.ndim)
            if not alike or saved.dtype.kind != fresh.dtype.kind:
                raise ValueError(f"{key} does not fit the problem")
            setattr(holder, key, saved if saved.ndim else saved.item())
        if not 0 <= holder.slot <= self.problem.horizon:
            raise ValueError("slot is outside the episode")
        if self.delegate is not None:
            self.training = self.delegate.training
            self.delegate.restored()
        self.evidence.counts[...] = arrays["counts_in_episode"]
        self.evidence.totals[...] = arrays["totals"]
        if "served" in arrays:
            self._states, self._ages = self._checked(arrays["states"], arrays["ages"])
            self._served = np.arange(self.problem.n_users, dtype=np.int32)[arrays["served"]]
            self._backlog = self._checked_backlog(arrays.get("backlog"))


def read_learner(path: str | os.PathLike[str], build: Callable[..., Any]) -> Learner:
    """Read a saved learner from `path`. `build(name, **options)` must make a new one."""
    try:
        with open(path, "rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not an .npz archive")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
        header = json.loads(arrays["header"].tobytes())
        if header["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"its format version is {header['format_version']} and this release reads "
                f"up to {FORMAT_VERSION}; upgrade aocsi-gym"
            )
        learner = build(header["agent"], **header["options"])
        learner.start(Problem(**header["problem"]))
        learner.rng.bit_generator.state = header["rng"]
        older = header["format_version"] < learner._format_version()
        learner._restore(learner._upgraded(arrays) if older else arrays)
    except (
        ValueError,
        KeyError,
        TypeError,
        IndexError,
        AttributeError,
        EOFError,
        NotImplementedError,  # zipfile's answer to damaged flags
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise ValueError(f"cannot read {path} as a saved learner: {error}") from None
    return learner
