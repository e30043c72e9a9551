"""Where tasks run: here, in local processes, or on a Dask cluster. None of them stores a result."""

import multiprocessing
import os
import queue
import re
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import cloudpickle

from aocsi_bench.agent_specs.spec import Place
from aocsi_bench.processes.calling import ONE_THREAD
from aocsi_gym.primitives.compile_notice import NOTICE

Task = Callable[..., Any]
_Results = Iterator[tuple[int, Any]]
# Takes tasks and where each must run. Yields each one's index and result as it finishes.
Executor = Callable[[Sequence[Task], Sequence[Place]], _Results]

_PATIENCE = 10  # seconds without a worker before a warning is printed


class Died(NamedTuple):
    """The result of a task that took its process down."""

    reason: str


@contextmanager
def executor(jobs: int, scheduler: str | None) -> Iterator[Executor]:
    """Yield a function that runs tasks: in turn for one job, else in parallel.

    A task whose place is a new process starts that itself, and takes an event `stop`.
    """
    if scheduler is not None:
        with _connect(scheduler) as client:
            yield partial(_parallel_then_caller, partial(_on_cluster, client))
    elif jobs == 1:
        yield lambda tasks, _: ((index, task()) for index, task in enumerate(tasks))
    else:
        from joblib import cpu_count

        (parent_end, workers_end), stop = multiprocessing.Pipe(), threading.Event()
        workers = [_Worker(workers_end, stop) for _ in range(cpu_count() if jobs == -1 else jobs)]
        try:
            yield partial(_parallel_then_caller, partial(_in_processes, workers, parent_end))
        finally:
            stop.set()
            for worker in workers:
                worker.stop()
            parent_end.close()
            workers_end.close()


def _parallel_then_caller(
    in_parallel: Callable[[dict[int, tuple[Task, Place]]], _Results],
    tasks: Sequence[Task],
    places: Sequence[Place],
) -> _Results:
    placed = dict(enumerate(zip(tasks, places, strict=True)))
    yield from in_parallel(
        {index: entry for index, entry in placed.items() if entry[1] != "caller"}
    )
    yield from ((index, task()) for index, (task, place) in placed.items() if place == "caller")


def _call(packed: bytes) -> Any:
    return cloudpickle.loads(packed)()


class _Worker:
    """A worker with a pool of one process, so that a crash is the fault of one known task."""

    def __init__(self, to_parent: Any, stop: threading.Event) -> None:
        self._pool: Any = None
        self._setup, self._stop = (warnings.formatwarning, to_parent), stop
        self._thread: futures.Executor | None = None

    def submit(self, task: Task, place: Place) -> futures.Future:
        """Start a task, in the pool or in a thread that waits for the task's new process."""
        from joblib.externals.loky import ProcessPoolExecutor

        if place == "new process":
            self._thread = self._thread or futures.ThreadPoolExecutor(1)
            return self._thread.submit(task, stop=self._stop)
        self._pool = self._pool or ProcessPoolExecutor(
            1, initializer=_init_worker, initargs=self._setup, env=ONE_THREAD
        )
        return self._pool.submit(_call, cloudpickle.dumps(task))

    def stop(self) -> None:
        """Kill the worker's process and end its thread. The next task starts new ones."""
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
        if self._thread is not None:
            self._thread.shutdown()
        self._pool = self._thread = None


def _init_worker(format_warning: Any, to_parent: Any) -> None:
    """Set up a worker process. It leaves the terminal to its parent, who draws a bar there."""
    from joblib.externals.loky import process_executor

    process_executor._USE_PSUTIL = False  # or it takes importing torch for a memory leak
    warnings.formatwarning = format_warning
    NOTICE.say = partial(to_parent.send_bytes, b"")

    def follow_parent() -> None:
        with suppress(EOFError, OSError):
            to_parent.recv_bytes()  # nothing is ever sent, so this lasts until the parent ends
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _in_processes(
    workers: list[_Worker], from_workers: Any, tasks: dict[int, tuple[Task, Place]]
) -> _Results:
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    waiting, free = deque(tasks.items()), workers[::-1]
    running: dict[futures.Future, tuple[int, _Worker]] = {}

    def submit_waiting() -> None:
        while waiting and free:
            (index, (task, place)), worker = waiting.popleft(), free.pop()
            running[worker.submit(task, place)] = index, worker

    submit_waiting()
    while running:
        finished = futures.wait(running, 0.2, futures.FIRST_COMPLETED).done
        while from_workers.poll():
            from_workers.recv_bytes()
            NOTICE.give()
        for future in finished:
            index, worker = running.pop(future)
            try:
                result = future.result()
            except TerminatedWorkerError as error:
                worker.stop()
                code = re.search(r"{(.+?)}", str(error))
                how = f"{code[1]}: " if code else ""
                result = Died(f"its process died ({how}a crash, or out of memory)")
            free.append(worker)
            submit_waiting()  # first, so that it works while its result is stored
            yield index, result


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            'a scheduler needs Dask: run pip install ".[cluster]" in the aocsi-gym checkout'
        ) from None
    try:
        return Client(address, set_as_default=False)
    except OSError as error:
        raise OSError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def _on_cluster(client: Any, placed: dict[int, tuple[Task, Place]]) -> _Results:
    """Run tasks on Dask, and retry one at a time those that it blames for a worker's death.

    Dask retries a task whose worker dies, and in the end blames all that the worker held.
    """
    tasks, blamed = {index: task for index, (task, _) in placed.items()}, []
    for index, result in _gather(client, tasks):
        if isinstance(result, Died):
            blamed.append(index)
        else:
            yield index, result
    for index in blamed:
        yield from _gather(client, {index: tasks[index]})


def _gather(client: Any, tasks: dict[int, Task]) -> _Results:
    from distributed import KilledWorker

    done: queue.Queue = queue.Queue()
    running = {}
    for index, task in tasks.items():
        future = client.submit(_call, cloudpickle.dumps(task), pure=False)
        running[future.key] = index, future
        future.add_done_callback(lambda finished: done.put(finished.key))
    warned = False
    while running:
        try:
            index, future = running.pop(done.get(timeout=_PATIENCE))
        except queue.Empty:
            no_workers = not client.nthreads()
            if no_workers and not warned:
                print(
                    f"The Dask cluster at {client.scheduler.address} has no workers, and "
                    f"{len(running)} tasks wait. Start some, or press Ctrl-C: finished runs "
                    "are kept.",
                    file=sys.stderr,
                )
            warned = no_workers
            continue
        try:
            result = future.result()
        except KilledWorker:
            result = Died("it killed each Dask worker that ran it (a crash, or out of memory)")
        yield index, result
        future.release()
