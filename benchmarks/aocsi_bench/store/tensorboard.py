"""TensorBoard event files: what they hold, and how one replaces another.

One file in a folder has events. A new one has a later name and opens with a restart, on
which a running TensorBoard drops the points that it had. So no point is doubled.
"""

import io
import math
import os
import time
import uuid
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import pandas as pd
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from aocsi_bench.store.episode_table import RUN, TITLED_MEASURES, pooled_measures, score_of
from aocsi_gym.io.files import write_atomically

FINISHED, LIVE = "aocsi", "live"  # how a file's name ends
_RELOAD_DELAY = 60  # seconds after which TensorBoard has found a newer file
_MEANS = ["throughput", "expected_throughput", "score", "fairness", "mean_age", "dropped"]
_MEANS += ["objective", "adjusted", "worst_throughput", *TITLED_MEASURES]
_TRAIN_TAGS = {column: f"train/{column}" for column in [*_MEANS, "regret", "regret_vs_mgf"]} | {
    "price": "learner/price",
    "estimation_error": "learner/estimation_error",
}

Points = dict[int, dict[str, float]]  # values by tag, by slot


def train_points(frame: pd.DataFrame) -> Points:
    """Return the points of a run's training curves."""
    train = frame[frame["phase"] == "train"].set_index("slots")
    return train[list(_TRAIN_TAGS)].rename(columns=_TRAIN_TAGS).to_dict("index")


def run_events(
    frame: pd.DataFrame, seconds: float, hyperparameters: dict[str, Any], budget: int
) -> bytes:
    """Return the content of a finished run's event file.

    Its held-out means and wall time are logged at its last slot, or at `budget` if it did not
    train.
    """
    points = train_points(frame) or {budget: {}}
    held_out = frame[frame["phase"] == "eval"]
    means = held_out[[*_MEANS, "random", "best"]].mean().to_frame().T
    means = means.assign(**pooled_measures(held_out))
    means["score"] = score_of(means["adjusted"], means["random"], means["best"])
    last = {f"eval/{column}": means[column].iloc[0] for column in _MEANS}
    points[max(points)] |= last | {"run/wall_seconds": seconds}
    # HParams averages the runs of one trial, and other folders may hold runs of this name.
    trial = "/".join([*(str(hyperparameters[key]) for key in RUN), uuid.uuid4().hex[:8]])
    return header_events(seconds, hparams_pb(hyperparameters, trial_id=trial)) + point_events(
        points, seconds
    )


def header_events(seconds: float = 0.0, summary: Any = None) -> bytes:
    """Return the events that start a file, dated `seconds` ago."""
    began = time.time() - seconds
    events = [Event(wall_time=began, file_version="brain.Event:2")]
    events.append(Event(wall_time=began, session_log=SessionLog(status=SessionLog.START)))
    if summary is not None:  # through bytes: with TensorFlow installed it is another class
        converted = Summary.FromString(summary.SerializeToString())
        events.append(Event(wall_time=began, summary=converted))
    return _records(events)


def point_events(points: Points, seconds: float = 0.0) -> bytes:
    """Return `points` as events, with wall times spread over the last `seconds`."""
    events, now, end = [], time.time(), max(points, default=1)
    for slot, point in points.items():
        values = [
            Summary.Value(tag=tag, simple_value=value)
            for tag, value in point.items()
            if not math.isnan(value)
        ]
        wall_time = now - seconds * (1 - slot / end)
        events.append(Event(wall_time=wall_time, step=slot, summary=Summary(value=values)))
    return _records(events)


def files_in(log_dir: Path, *endings: str) -> list[Path]:
    """Return the non-empty event files in `log_dir` whose names have one of these endings."""
    found = [file for end in endings for file in log_dir.glob(f"events.out.tfevents.*.{end}")]
    return [file for file in found if has_events(file)]


def has_events(file: Path) -> bool:
    """Return whether a file exists and has not been emptied."""
    with suppress(FileNotFoundError):
        return file.stat().st_size > 0
    return False


def clear(log_dir: Path, *endings: str) -> None:
    """Empty the event files in `log_dir` whose names have one of these endings.

    They are not deleted, since TensorBoard's Python loader would never get past a deleted one.
    """
    for file in files_in(log_dir, *endings):
        os.truncate(file, 0)


def new_file(log_dir: Path, ending: str) -> Path:
    """Empty the event files in `log_dir`, and return the path for its next one."""
    for older, newer in pairwise(sorted(log_dir.glob("events.out.tfevents.*"))):
        with suppress(FileNotFoundError, PermissionError):  # Windows removes no file that is open
            if not has_events(older) and newer.stat().st_mtime < time.time() - _RELOAD_DELAY:
                older.unlink()
    clear(log_dir, FINISHED, LIVE)
    return log_dir / f"events.out.tfevents.{time.time_ns()}.{ending}"


def replace_events(log_dir: Path, content: bytes) -> None:
    """Replace the events in `log_dir` with `content`."""
    write_atomically(new_file(log_dir, FINISHED), content)


def _records(events: list[Event]) -> bytes:
    writer = RecordWriter(file := io.BytesIO())
    for event in events:
        writer.write(event.SerializeToString())
    return file.getvalue()
