"""Where tasks run: here, in local processes, or on a Dask cluster. None of them writes a file."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cloudpickle

from aocsi_bench.entrants.user_code import portable

Task = Callable[[], Any]
Executor = Callable[[Sequence[Task]], Iterator[tuple[int, Any]]]

# SB3 and users' agents draw from generators that a process shares among its threads.
_ONE_AT_A_TIME = threading.Lock()


@contextmanager
def executor(jobs: int, scheduler: str | None) -> Iterator[Executor]:
    """A function that runs tasks and yields each one's position and result, as they finish."""
    if scheduler is not None:
        with _connect(scheduler) as client:
            yield lambda tasks: _on_cluster(client, tasks)
    elif jobs == 1:
        yield lambda tasks: ((number, task()) for number, task in enumerate(tasks))
    else:
        yield lambda tasks: _in_processes(jobs, tasks)


def _call(number: int, packed: bytes) -> tuple[int, Any]:
    with _ONE_AT_A_TIME:
        return number, cloudpickle.loads(packed)()


def _in_processes(jobs: int, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
    from joblib import Parallel, delayed, parallel_config

    with parallel_config("loky", inner_max_num_threads=1):
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1)
        yield from pool(delayed(_call)(k, portable(task)) for k, task in enumerate(tasks))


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


def _on_cluster(client: Any, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
    from distributed import as_completed

    futures = [client.submit(_call, k, portable(task), pure=False) for k, task in enumerate(tasks)]
    for future in as_completed(futures, loop=client.loop):
        yield future.result()  # Dask runs a task again if its worker dies
        future.release()
