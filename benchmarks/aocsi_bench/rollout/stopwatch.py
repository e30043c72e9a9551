"""A clock that stands still while numba compiles or loads code."""

import threading
from time import perf_counter

from numba.core import event


class _Pauses(threading.local, event.Listener):
    """Each thread's time with numba's compiler lock, the wait for it included.

    Numba takes that lock to compile and to load from its cache, and again for each callee.
    """

    depth, began, total = 0, 0.0, 0.0

    def on_start(self, _: event.Event) -> None:
        """Start a pause, unless this thread already holds numba's lock."""
        if not self.depth:
            self.began = perf_counter()
        self.depth += 1

    def on_end(self, _: event.Event) -> None:
        """End the pause when this thread's outermost hold of the lock ends."""
        if self.depth == 1:
            self.total += perf_counter() - self.began
        self.depth = max(self.depth - 1, 0)  # a thread may have held the lock before we listened


_PAUSES = _Pauses()
event.register("numba:compiler_lock", _PAUSES)


def working_time() -> float:
    """Return this thread's seconds without numba's pauses. Only differences have a meaning."""
    return perf_counter() - _PAUSES.total
