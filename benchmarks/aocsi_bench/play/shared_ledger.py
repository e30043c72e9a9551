"""A training ledger in a folder, which any process can meter into and which outlives a crash."""

import mmap
import os
import pickle
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from aocsi_bench.play.ledger import ROWS_IN, USERS, Ledger
from aocsi_bench.play.meter import Tally
from aocsi_bench.play.protocol import Protocol, Row
from aocsi_gym import Scenario
from aocsi_gym.io.files import write_atomically

_CLOSED = 2**40  # users
_OPEN: "weakref.WeakValueDictionary[Path, SharedLedger]" = weakref.WeakValueDictionary()
_THREADS = threading.RLock()  # a file lock is the whole process's


class SharedLedger(Ledger):
    """Its counts and its tally are a mapped file, and its rows are appended to another.

    Attributes:
        given: The scenario before its statistics were drawn.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.given, seed, protocol = pickle.loads((folder / "plan").read_bytes())
        super().__init__(self.given.for_seed(seed), seed, protocol, "train")
        sizes = [len(self.counts), *(array.size for array in self.tally)]
        self._file = self._opened("state")
        os.ftruncate(self._file, 8 * sum(sizes))
        memory = mmap.mmap(self._file, 0)
        self.counts = memoryview(memory).cast("q")
        _, *parts = np.split(np.frombuffer(memory), np.cumsum(sizes)[:-1])
        self.tally = Tally(*map(np.reshape, parts, map(np.shape, self.tally)))
        self._log, self._read = self._opened("rows", os.O_APPEND), 0

    @staticmethod
    def begin(folder: Path, scenario: Scenario, seed: int, protocol: Protocol) -> None:
        """Say what the ledger in this folder is of, unless another process has just done so."""
        mine = folder / f"plan-{os.getpid()}"
        write_atomically(mine, pickle.dumps((scenario, seed, protocol)))
        with suppress(FileExistsError):
            os.link(mine, folder / "plan")

    @staticmethod
    def joined(folder: Path) -> "SharedLedger":
        """This process's own, to meter into."""
        if (ledger := _OPEN.get(folder)) is None:
            ledger = _OPEN[folder] = SharedLedger(folder)
            ledger._count_user()
        return ledger

    @property
    def rows(self) -> list[Row]:
        with _THREADS:
            if len(self._rows) < self.counts[ROWS_IN]:
                with (self.folder / "rows").open("rb") as file:
                    file.seek(self._read)
                    for _ in range(self.counts[ROWS_IN] - len(self._rows)):
                        self._rows.append(pickle.load(file))
                    self._read = file.tell()
        return self._rows

    @contextmanager
    def locked(self) -> Iterator[None]:
        if self.counts[USERS] >= _CLOSED:
            raise RuntimeError("this environment's trial is over; the policy must act on its own")
        with _THREADS:
            os.lockf(self._file, os.F_LOCK, 0)
            try:
                yield
            finally:
                os.lockf(self._file, os.F_ULOCK, 0)

    def close(self) -> list[Row]:
        """All that was played. No further slot can be."""
        rows = self.rows_and_rest()
        self.counts[USERS] += _CLOSED
        return rows

    def _opened(self, name: str, flags: int = 0) -> int:
        flags |= os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0)
        weakref.finalize(self, os.close, file := os.open(self.folder / name, flags, 0o600))
        return file

    def _count_user(self) -> None:
        if self.counts[USERS] < _CLOSED:
            with self.locked():
                self.counts[USERS] += 1

    def _keep(self, row: Row) -> None:
        os.write(self._log, pickle.dumps(row))

    def __reduce__(self) -> tuple:
        self._count_user()  # before the other process can begin
        return SharedLedger.joined, (self.folder,)


def _before_fork() -> None:
    for ledger in list(_OPEN.values()):
        ledger._count_user()


def _in_child() -> None:
    global _THREADS
    _THREADS = threading.RLock()  # another thread may have held it


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
