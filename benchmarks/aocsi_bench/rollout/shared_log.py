"""An episode log in a folder, which any process can record into and which outlives a crash."""

import mmap
import os
import pickle
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock, lock_descriptor, unlock_descriptor

from aocsi_bench.rollout.episode_log import CLOSED, PROCESSES, ROWS_CLOSED, THREAD_LOCK, EpisodeLog
from aocsi_bench.rollout.measures import RunningSums
from aocsi_bench.rollout.protocol import BUDGET_TOLERANCE, Protocol, Row
from aocsi_gym import Scenario
from aocsi_gym.io.files import write_atomically

_MAX_RESERVED = 2**26  # bytes
_OPEN: "weakref.WeakValueDictionary[Path, SharedEpisodeLog]" = weakref.WeakValueDictionary()


@contextmanager
def writing_temporary_files() -> Iterator[None]:
    """Re-raise any `OSError` with a message that names the temporary folder."""
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"cannot write to the temporary folder {tempfile.tempdir or ''}: "
            f"{error.strerror or error}. Make room there, or set TMPDIR",
        ) from None


class SharedEpisodeLog(EpisodeLog):
    """The episode log of a training phase, shared between processes through files.

    Its counts and running sums are a memory-mapped file, and its rows are fixed-size records in
    another. Room for the budget is reserved before training starts. If a row still cannot be
    written, the process that closed it keeps it and tries again, so a full disk never stops the
    training.

    Attributes:
        given: The scenario before its statistics were drawn.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.given, seed, protocol = self.plan_of(folder)
        super().__init__(self.given.for_seed(seed), seed, protocol, "train")
        sizes, self._record_size = _layout(self)
        with (folder / "state").open("r+b") as file:
            memory = mmap.mmap(file.fileno(), 0)
        self.counts = memoryview(memory).cast("q")
        _, *parts = np.split(np.frombuffer(memory), np.cumsum(sizes)[:-1])
        self.running = RunningSums(*map(np.reshape, parts, map(np.shape, self.running)))
        self._unwritten: dict[int, bytes] = {}
        self._open_lock()

    @staticmethod
    def begin(folder: Path, scenario: Scenario, seed: int, protocol: Protocol) -> None:
        """Create the log's files in `folder`, unless another process has just done so."""
        sizes, record_size = _layout(EpisodeLog(scenario.for_seed(seed), seed, protocol, "train"))
        reserved = min(record_size * int(BUDGET_TOLERANCE * protocol.episodes + 1), _MAX_RESERVED)
        with writing_temporary_files(), FileLock(folder / "begin.lock"):
            if not SharedEpisodeLog.has_begun(folder):
                # Real zeros: a write to a hole in a mapped file would crash on a full disk.
                for name, size in (("state", 8 * sum(sizes)), ("rows", reserved), ("lock", 0)):
                    (folder / name).write_bytes(bytes(size))
                write_atomically(folder / "plan", pickle.dumps((scenario, seed, protocol)))

    @staticmethod
    def has_begun(folder: Path) -> bool:
        """Return whether `folder` holds a log."""
        return (folder / "plan").exists()

    @staticmethod
    def plan_of(folder: Path) -> tuple[Scenario, int, Protocol]:
        """Return the scenario, the seed and the protocol that the log began with."""
        return pickle.loads((folder / "plan").read_bytes())

    @staticmethod
    def joined(folder: Path) -> "SharedEpisodeLog":
        """Return this process's own view of the log, to count into."""
        with THREAD_LOCK:
            if (log := _OPEN.get(folder)) is None:
                log = _OPEN[folder] = SharedEpisodeLog(folder)
                log._count_process()
        return log

    @property
    def rows(self) -> list[Row]:
        """The rows so far, up to the first that another process could not write."""
        with THREAD_LOCK, (self.folder / "rows").open("rb") as file:
            for number in range(len(self._rows), self.counts[ROWS_CLOSED]):
                file.seek(number * self._record_size)
                record = self._unwritten.get(number) or file.read(self._record_size)
                if record[:4] != _checksum(record[4:]) or len(record) < self._record_size:
                    break
                self._rows.append(pickle.loads(record[4:]))
        return self._rows

    @contextmanager
    def locked(self) -> Iterator[None]:
        with THREAD_LOCK:
            lock_descriptor(self._lock, poll_interval=1e-4)
            try:
                if self.is_closed:
                    raise RuntimeError(
                        "this environment's trial is over; the policy must act on its own"
                    )
                yield
            finally:
                unlock_descriptor(self._lock)

    def close(self) -> list[Row]:
        """Close the log to further slots, and return the rows of all that was played."""
        if not self.is_closed:
            self._final_rows = super().close()
            self.counts[PROCESSES] += CLOSED
        return self._final_rows

    def _open_lock(self) -> None:
        self._lock = os.open(self.folder / "lock", os.O_RDWR)
        weakref.finalize(self, os.close, self._lock)

    def _count_process(self) -> None:
        with suppress(RuntimeError), self.locked():  # it is closed
            self.counts[PROCESSES] += 1

    def _keep(self, row: Row) -> None:
        content = pickle.dumps(row).ljust(self._record_size - 4)
        self._unwritten[self.counts[ROWS_CLOSED]] = _checksum(content) + content
        with suppress(OSError), (self.folder / "rows").open("r+b") as file:
            while self._unwritten:
                number = next(iter(self._unwritten))
                file.seek(number * self._record_size)
                file.write(self._unwritten[number])
                file.flush()
                del self._unwritten[number]

    def __reduce__(self) -> tuple:
        self._count_process()  # before the other process can begin
        return SharedEpisodeLog.joined, (self.folder,)


def _layout(log: EpisodeLog) -> tuple[list[int], int]:
    """Return the sizes of the counts and of each array of running sums, and a record's bytes."""
    sizes = [len(log.counts), *(array.size for array in log.running)]
    episodes_in_a_row = min(log.running.by_episode.size, log.scenario.horizon)
    return sizes, 1024 + 10 * log.running.sums.size + 12 * episodes_in_a_row


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


def _before_fork() -> None:
    for log in list(_OPEN.values()):
        log._count_process()


def _after_fork() -> None:
    for log in list(_OPEN.values()):
        if not log.is_closed:
            log._open_lock()  # an inherited descriptor would share the parent's lock


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
