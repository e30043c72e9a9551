"""The child's side of a new process: it adopts its caller's settings, makes one call, and ends."""

import importlib
import linecache
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle

from aocsi_gym.primitives.compile_notice import NOTICE

_given_scratch: list[Path] = []


def scratch_folder() -> Path:
    """Return a temporary folder for this process. Its caller removes it, even after a crash."""
    return _given_scratch[0] if _given_scratch else Path(_default_scratch(os.getpid()).name)


@cache
def _default_scratch(pid: int) -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="aocsi-", ignore_cleanup_errors=True)


def end_process_tree(pid: int, forcibly: bool = True) -> None:
    """End a process that `call_in_new_process` started, and all that it has started."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/T", "/F", "/PID", str(pid)], capture_output=True)
    else:
        with suppress(OSError):  # none of them is left
            os.killpg(pid, signal.SIGKILL if forcibly else signal.SIGTERM)


def main(handle: int) -> None:
    """Make the call that standard input holds, and send messages about it to the pipe `handle`."""
    if sys.platform == "win32":
        import msvcrt

        handle = msvcrt.open_osfhandle(handle, os.O_WRONLY)
    os.set_inheritable(handle, False)
    pid, lock, lifeline = os.getpid(), threading.Lock(), os.dup(0)

    def send(*message: Any) -> None:
        if os.getpid() == pid:  # and not in a worker that was forked from here
            with lock, open(handle, "wb", closefd=False) as pipe:
                pipe.write(cloudpickle.dumps(message))

    def show_warning(message: Any, category: Any, file: str, line: int, *_: Any) -> None:
        if os.getpid() != pid:
            sys.stderr.write(warnings.formatwarning(message, category, file, line))
        categories = [(base.__module__, base.__name__) for base in category.__mro__]
        modules = sys.modules.copy().items()
        names = [
            name for name, each in modules if getattr(each, "__dict__", {}).get("__file__") == file
        ]
        send("warning", str(message), categories, file, line, names[0] if names else file)

    _use_standard_streams()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    warnings.showwarning, NOTICE.say = show_warning, lambda: send("compiling")  # type: ignore[assignment]
    sys.breakpointhook = _refuse_breakpoint
    with suppress(KeyboardInterrupt, EOFError):  # the caller has given up
        with open(lifeline, "rb", closefd=False) as request:
            folder, variables, sys.path[:], cells, scratch, call = pickle.load(request)
        threading.Thread(target=_end_with_caller, args=(lifeline,), daemon=True).start()
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(variables)
        _given_scratch.append(Path(scratch))
        tempfile.tempdir = None
        linecache.cache.update(cells)
        importlib.invalidate_caches()
        try:
            result = pickle.loads(call)()
        except Exception as error:
            error.add_note(traceback.format_exc())
            send("raised", error, list(sys.modules))
        else:
            send("returned", result, list(sys.modules))


def _use_standard_streams() -> None:
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for number, name in ((1, "stdout"), (2, "stderr")):
        stream = open(number, "w", 1, "utf-8", "backslashreplace", "", closefd=False)  # noqa: SIM115
        setattr(sys, name, stream)
        setattr(sys, f"__{name}__", stream)


def _refuse_breakpoint(*_: Any, **__: Any) -> None:
    raise RuntimeError("a run's process has no terminal; pass in_process=True to debug it")


def _end_with_caller(lifeline: int) -> None:
    os.read(lifeline, 1)  # returns when the caller's end is closed
    if sys.platform == "win32":
        end_process_tree(os.getpid())
    else:
        end_process_tree(os.getpgrp())
