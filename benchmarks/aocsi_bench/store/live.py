"""A run's curves in TensorBoard while it is still being played."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from aocsi_bench.rollout.protocol import Row
from aocsi_bench.store.tensorboard import (
    LIVE,
    has_events,
    header_events,
    new_file,
    point_events,
    train_points,
)

INTERVAL = 2.0  # seconds; TensorBoard reloads every five


@contextmanager
def live_curves(
    log_dir: Path, rows: Callable[[], list[Row]], table: Callable[[list[Row]], pd.DataFrame]
) -> Iterator[None]:
    """Within this context, keep appending new `rows()` to an event file in `log_dir`."""
    done = threading.Event()

    def follow() -> None:
        file, written = log_dir / "none", 0
        while not done.wait(INTERVAL):
            if len(current := list(rows())) > written:
                with suppress(OSError):  # the finished run's file is the one that counts
                    if fresh := not has_events(file):
                        log_dir.mkdir(parents=True, exist_ok=True)
                        file, written = new_file(log_dir, LIVE), 0
                    with file.open("ab") as events:
                        points = train_points(table(current).iloc[written:])
                        events.write(header_events() * fresh + point_events(points))
                    written = len(current)

    (thread := threading.Thread(target=follow, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
