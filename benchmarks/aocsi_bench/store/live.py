"""A run's curves in TensorBoard while it is still being played."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from aocsi_bench.play.protocol import Row
from aocsi_bench.store.tensorboard import LIVE, encoded, has_events, new_file, opening, train_points

INTERVAL = 2.0  # seconds; TensorBoard looks every five


@contextmanager
def live_curves(
    place: Path, rows: Callable[[], list[Row]], table: Callable[[list[Row]], pd.DataFrame]
) -> Iterator[None]:
    """Meanwhile, append the points of new `rows()` to an event file in `place`."""
    done = threading.Event()

    def follow() -> None:
        file, written = place / "none", 0
        while not done.wait(INTERVAL):
            if len(now := list(rows())) > written:
                with suppress(OSError):  # the finished run's file is the one that counts
                    if fresh := not has_events(file):
                        place.mkdir(parents=True, exist_ok=True)
                        file, written = new_file(place, LIVE), 0
                    with file.open("ab") as events:
                        points = train_points(table(now).iloc[written:])
                        events.write(opening() * fresh + encoded(points))
                    written = len(now)

    (thread := threading.Thread(target=follow, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
