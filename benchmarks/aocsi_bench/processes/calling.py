"""The caller's side of a new process: starting it, relaying its output, and ending it."""

import codecs
import linecache
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from aocsi_bench.processes import child
from aocsi_gym.io.active_run import HARNESS_VARIABLE
from aocsi_gym.primitives.compile_notice import NOTICE

START_METHOD_VARIABLE = "AOCSI_START_METHOD"  # "spawn" avoids the fork server
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
_TIME_TO_EXIT = 10.0  # seconds after its result, for exit handlers such as a logger's upload
_TIME_TO_STOP = 3.0  # seconds after a signal
_SHOWN_WARNINGS: dict[Any, Any] = {}

_Result = TypeVar("_Result")
_fork_server: Any = None
if sys.platform == "linux":
    from aocsi_bench.processes.fork_server import ForkServer

    _fork_server = ForkServer()


class ProcessDied(OSError):
    """Raised when a process ends without a result."""


def prepare_for_calls() -> None:
    """Start the fork server, if there is one, so that it loads while the caller does other work."""
    if _forks():
        _fork_server.request(_python(), _variables(), [])


def call_in_new_process(
    function: Callable[[], _Result], stop: threading.Event | None = None
) -> _Result:
    """Return `function()`, called in a new process. Its output and warnings appear here.

    Args:
        function: It must be picklable by plain pickle.
        stop: Setting it acts as Ctrl-C does, for a call that is made in another thread.

    Raises:
        ProcessDied: If the process crashed. An exception of `function` is raised as it is.
    """
    with tempfile.TemporaryDirectory(prefix="aocsi-", ignore_cleanup_errors=True) as scratch:
        # A notebook's cells are in no file, and tracebacks need their text.
        cells = {
            name: text for name, text in linecache.cache.copy().items() if text[1:2] == (None,)
        }
        request = (os.getcwd(), _variables(), sys.path, cells, scratch, pickle.dumps(function))
        process = _Process()
        try:
            with suppress(OSError):  # its exit code will say why it does not read
                process.stdin.write(pickle.dumps(request))
                process.stdin.flush()
            process.relay_until(lambda: process.has_ended() or (stop is not None and stop.is_set()))
            if not process.has_ended():
                raise KeyboardInterrupt
        finally:
            process.close()
    if process.outcome is None:
        code = process.exit_code
        how = f"exit code {code}" if code is None or code >= 0 else signal.Signals(-code).name
        raise ProcessDied(f"its process died ({how}: a crash, or out of memory)")
    event, value, modules = process.outcome
    if _fork_server is not None:
        _fork_server.want(modules)
    if event == "raised":
        raise value
    return value


class _Process:
    """A new process. Threads read its pipes, and the caller's thread acts on what they read."""

    def __init__(self) -> None:
        self.outcome: tuple | None = None
        self.exit_code: int | None = None
        self._pid: int | None = None
        self._events: queue.SimpleQueue = queue.SimpleQueue()
        self._running = {"stdout", "stderr", "messages", "exit"}
        (stdin, ours), *outputs = (os.pipe() for _ in range(4))
        self.stdin = open(ours, "wb")  # noqa: SIM115
        childs_ends = [stdin, *(write for _, write in outputs)]
        for name, (pipe, _) in zip(("stdout", "stderr", "messages"), outputs, strict=True):
            self._start_thread(
                name, self._read_messages if name == "messages" else self._read_text, pipe
            )
        try:
            self._fork(childs_ends) if _forks() else self._spawn(*childs_ends)
        finally:
            for pipe in childs_ends:
                os.close(pipe)

    def has_ended(self) -> bool:
        """Return whether the process has sent its outcome, or exited."""
        return self.outcome is not None or "exit" not in self._running

    def relay_until(self, done: Callable[[], bool], seconds: float = float("inf")) -> None:
        """Relay the process's output and warnings until `done()`, or for at most `seconds`."""
        deadline = time.monotonic() + seconds
        while not done() and time.monotonic() < deadline:
            try:
                event, *details = self._events.get(timeout=0.1)
            except queue.Empty:
                continue
            if event in ("stdout", "stderr"):
                print(details[0], end="", file=getattr(sys, event), flush=True)
            elif event == "warning":
                _warn_again(*details)
            elif event == "compiling":
                NOTICE.give()
            elif event == "closed":
                self._running.remove(details[0])
            else:
                self.outcome = (event, *details)

    def close(self) -> None:
        """Let the process exit, interrupting it if it is still busy, and end its descendants."""
        try:
            if self._pid is not None:
                if not self.has_ended() and sys.platform != "win32":  # there, it has had Ctrl-C
                    with suppress(OSError):
                        os.killpg(self._pid, signal.SIGINT)
                timeout = _TIME_TO_EXIT if self.has_ended() else _TIME_TO_STOP
                self.relay_until(lambda: "exit" not in self._running, timeout)
                child.end_process_tree(self._pid, forcibly=False)
                self.relay_until(lambda: not self._running, _TIME_TO_STOP)
        finally:
            if self._pid is not None:
                child.end_process_tree(self._pid)
            with suppress(OSError):
                self.stdin.close()

    def _fork(self, pipes: list[int]) -> None:
        def read_status(_: str, pipe: int) -> None:
            with open(pipe, "rb") as lines, suppress(ValueError):  # it was killed with its group
                self._pid = int(lines.readline())
                self.exit_code = int(lines.readline())

        status, servers_end = os.pipe()
        self._start_thread("exit", read_status, status)
        try:
            _fork_server.request(_python(), _variables(), [*pipes, servers_end])
        finally:
            os.close(servers_end)

    def _spawn(self, stdin: int, stdout: int, stderr: int, messages: int) -> None:
        def wait(_: str, process: subprocess.Popen) -> None:
            self.exit_code = process.wait()

        options: dict[str, Any] = {"pass_fds": [messages], "start_new_session": True}
        if sys.platform == "win32":
            import msvcrt

            os.set_handle_inheritable(messages := msvcrt.get_osfhandle(messages), True)
            handles = {"handle_list": [messages]}
            options = {"startupinfo": subprocess.STARTUPINFO(lpAttributeList=handles)}
        command = [*_python(), f"from {child.__name__} import main; main({messages})"]
        streams = {"stdin": stdin, "stdout": stdout, "stderr": stderr}
        process = subprocess.Popen(command, env=_variables(), **streams, **options)  # type: ignore[call-overload]
        self._pid = process.pid
        self._start_thread("exit", wait, process)

    def _start_thread(self, name: str, read: Callable[[str, Any], None], source: Any) -> None:
        def read_to_the_end() -> None:
            try:
                read(name, source)
            finally:
                self._events.put(("closed", name))

        threading.Thread(target=read_to_the_end, daemon=True).start()

    def _read_text(self, name: str, pipe: int) -> None:
        decoder = codecs.getincrementaldecoder("utf-8")("replace")
        with open(pipe, "rb", buffering=0) as stream:
            while content := stream.read(65536):
                self._events.put((name, decoder.decode(content)))

    def _read_messages(self, _: str, pipe: int) -> None:
        with open(pipe, "rb") as stream, suppress(EOFError, pickle.UnpicklingError):
            while True:
                self._events.put(pickle.load(stream))


def _warn_again(
    text: str, categories: list[tuple[str, str]], file: str, line: int, module: str
) -> None:
    """Issue a warning under the caller's filters, in its nearest category that is loaded here."""
    found = (getattr(sys.modules.get(home), name, None) for home, name in categories)
    category = next(each for each in found if isinstance(each, type) and issubclass(each, Warning))
    warnings.warn_explicit(text, category, file, line, module, _SHOWN_WARNINGS.setdefault(file, {}))


def _forks() -> bool:
    method = os.environ.get(START_METHOD_VARIABLE) or "forkserver"
    if method not in ("forkserver", "spawn"):
        raise ValueError(f"{START_METHOD_VARIABLE} must be forkserver or spawn, got {method!r}")
    return _fork_server is not None and method == "forkserver"


def _python() -> list[str]:
    """Return a command that runs the code of its next argument, with the caller's `sys.path`."""
    path = [os.path.abspath(entry) for entry in sys.path]
    return [sys.executable, "-c", f"import sys; sys.path[:] = {path!a}; exec(sys.argv.pop(), {{}})"]


def _variables() -> dict[str, str]:
    """Return a new process's environment variables. It is no part of any run that calls it."""
    variables = {"PYTHONHASHSEED": "0"} | ONE_THREAD | dict(os.environ)
    variables.pop(HARNESS_VARIABLE, None)
    return variables
