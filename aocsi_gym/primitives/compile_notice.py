"""Telling the user, once, that a first run is slow because kernels are being compiled."""

import multiprocessing
import sys
from collections.abc import Callable
from contextlib import suppress

from numba.core import event


def _print_notice() -> None:
    stream = getattr(sys.stderr, "rich_proxied_file", sys.stderr)  # behind a live progress bar
    with suppress(AttributeError, OSError, ValueError):  # there is none, or it is closed
        if stream.isatty() and multiprocessing.parent_process() is None:
            print("Compiling kernels: a first run takes some seconds longer.", file=sys.stderr)


class Notice(event.Listener):
    """The notice that kernels are being compiled. A worker replaces `say` to tell its parent."""

    def __init__(self) -> None:
        self.say: Callable[[], object] = _print_notice
        self._given = False

    def give(self) -> None:
        """Show the notice, unless it has been shown already."""
        if not self._given:
            self._given = True
            self.say()

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("aocsi_"):
            self.give()

    def on_end(self, ended: event.Event) -> None:
        pass


NOTICE = Notice()
