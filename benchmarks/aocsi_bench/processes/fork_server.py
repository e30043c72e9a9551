"""A process that has our imports loaded, and forks a new process for each run in milliseconds.

It never runs a user's code. It is used on Linux, where forking after these imports is safe.
"""

import atexit
import gc
import importlib
import io
import os
import signal
import socket
import subprocess
import sys
import threading
import types
from collections.abc import Collection, Sequence
from contextlib import suppress

from aocsi_bench.processes import child

assert sys.platform == "linux"

_OUR_IMPORTS = "aocsi_bench.sweep.preload"
# The server imports these too, once the caller or a run has been seen to need them.
_SLOW_IMPORTS = ("torch", "torch._dynamo", "stable_baselines3", "sb3_contrib")
# Libraries read variables with these prefixes as they are imported.
_READ_ON_IMPORT = ("NUMBA", "OMP", "MKL", "OPENBLAS", "TORCH", "PYTORCH", "CUDA", "PYTHON", "LD_")


class ForkServer:
    """The caller's side of the server, which starts on first use and ends with the caller."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._wanted: set[str] = set()
        self._process: subprocess.Popen | None = None
        self._started_with: dict[str, str] = {}
        atexit.register(self._stop)
        os.register_at_fork(after_in_child=self._disown)

    def want(self, modules: Collection[str]) -> None:
        """Note which modules were needed, so that later processes start with the slow ones."""
        self._wanted.update(name for name in _SLOW_IMPORTS if name in modules)

    def request(self, command: list[str], variables: dict[str, str], pipes: Sequence[int]) -> None:
        """Ask the server to fork a process on these pipes. With no pipes, only start the server.

        The pipes are for standard input, output and error, for messages, and for two lines: the id
        of the process group and, later, the exit code. `command` runs the code that is added to it.
        """
        self.want(sys.modules)
        settings = {
            key: value for key, value in variables.items() if key.startswith(_READ_ON_IMPORT)
        }
        with self._lock:
            if (
                not self._process
                or self._process.poll() is not None
                or settings != self._started_with
            ):
                self._stop(at_once=False)
                self._socket, servers_end = socket.socketpair()
                with servers_end:
                    self._process = subprocess.Popen(
                        [*command, f"from {__name__} import serve; serve()"],
                        stdin=servers_end.fileno(),
                        stdout=subprocess.DEVNULL,
                        # Without this variable, CUDA would not work after a fork.
                        env=variables | {"PYTORCH_NVML_BASED_CUDA_CHECK": "1"},
                        start_new_session=True,
                    )
                self._started_with = settings
            flags = bytes(name in self._wanted for name in _SLOW_IMPORTS)
            socket.send_fds(self._socket, [flags], pipes)

    def _stop(self, at_once: bool = True) -> None:
        if self._process is not None:
            self._socket.close()  # it ends once it has served the requests before this
            if at_once:
                self._process.kill()
            self._process.wait()
            self._process = None

    def _disown(self) -> None:
        if self._process is not None:
            self._socket.close()
            self._process.returncode = 0  # it is not this process's child
        self._lock, self._process = threading.Lock(), None


def serve() -> None:
    """Serve the requests that arrive on standard input, until the caller ends."""
    requests = socket.socket(fileno=os.dup(0))
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    importlib.import_module(_OUR_IMPORTS)
    while True:
        flags, pipes, *_ = socket.recv_fds(requests, len(_SLOW_IMPORTS), 5)
        if not flags:
            os._exit(0)
        for name, wanted in zip(_SLOW_IMPORTS, flags, strict=True):
            with suppress(Exception):  # the run will meet the same error, and report it
                wanted and importlib.import_module(name)
        gc.freeze()  # or each run's collector would touch, and so copy, all of this memory
        if pipes and os.fork() == 0:
            requests.close()
            _run_and_report(*pipes)
        for pipe in pipes:
            os.close(pipe)
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass


def _run_and_report(stdin: int, stdout: int, stderr: int, messages: int, status: int) -> None:
    os.setsid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    pid = os.fork()
    for number, pipe in enumerate((stdin, stdout, stderr)):
        if pid == 0:
            os.dup2(pipe, number)
        os.close(pipe)
    os.close(status if pid == 0 else messages)
    if pid == 0:
        sys.modules["__main__"] = sys.modules["__mp_main__"] = types.ModuleType("__main__")
        child.main(messages)
        _exit_quickly()
    try:
        os.write(status, b"%d\n" % os.getpid())
        os.write(status, b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    finally:
        os._exit(0)


def _exit_quickly() -> None:
    """End a run as Python would, but without taking the server's modules apart, which is slow."""
    threading._shutdown()  # type: ignore[attr-defined]  # as multiprocessing's forked workers do
    atexit._run_exitfuncs()
    for obj in gc.get_objects():  # those of the run: the server's are frozen
        if issubclass(type(obj), io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom):
            with suppress(OSError, ValueError):
                obj.flush()
    del sys.modules["__main__"], sys.modules["__mp_main__"]
    gc.collect()
    os._exit(0)
