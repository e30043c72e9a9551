"""TensorBoard event files. A run's file is written whole, so a rerun cannot double its points."""

import io
import math
import time
import uuid
from collections.abc import Iterable
from typing import Any

import pandas as pd
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from aocsi_bench.store.episode_table import RUN, score_of, value_of

FILE_NAME = "events.out.tfevents.0.aocsi"
_MEANS = ["throughput", "expected_throughput", "score", "fairness", "mean_age", "dropped"]
_TRAIN_TAGS = {column: f"train/{column}" for column in [*_MEANS, "regret", "regret_vs_mgf"]} | {
    "price": "learner/price",
    "estimation_error": "learner/estimation_error",
}


def run_events(frame: pd.DataFrame, seconds: float, hyperparameters: dict[str, Any]) -> bytes:
    """A run's curves over slots; its held-out means and wall time stand at the last slot."""
    train, held_out = (frame[frame["phase"] == phase] for phase in ("train", "eval"))
    means = held_out[[*_MEANS, "random", "best"]].mean().to_frame().T
    means["score"] = score_of(value_of(means), means["random"], means["best"])
    last = {f"eval/{column}": means[column].iloc[0] for column in _MEANS}
    curves = train[list(_TRAIN_TAGS)].rename(columns=_TRAIN_TAGS).to_dict("records")
    curves[-1] |= last | {"run/wall_seconds": seconds}
    # HParams averages the runs of one trial, and other folders may hold runs of this name.
    trial = "/".join([*(str(hyperparameters[key]) for key in RUN), uuid.uuid4().hex[:8]])
    settings = hparams_pb(hyperparameters, trial_id=trial)
    return _encode(train["slots"].tolist(), curves, seconds, [settings])


def ceiling_events(frame: pd.DataFrame) -> bytes:
    """The best possible as a run of its own, from any run of that scenario and seed."""
    train = frame[frame["phase"] == "train"]
    best = train["best"]
    curves = pd.DataFrame(
        {
            "train/throughput": best,
            "train/expected_throughput": best.where(train["expected_throughput"].notna()),
            "train/score": score_of(best, train["random"], best),
            "train/regret": 0 * best,
        }
    )
    return _encode(train["slots"].tolist(), curves.to_dict("records"), 0.0, [])


def _encode(
    slots: list[int], points: list[dict[str, float]], seconds: float, first: Iterable[Any]
) -> bytes:
    began, file = time.time() - seconds, io.BytesIO()
    events = [Event(wall_time=began, file_version="brain.Event:2")]
    for summary in first:  # through bytes: with TensorFlow installed it is another class
        events.append(
            Event(wall_time=began, summary=Summary.FromString(summary.SerializeToString()))
        )
    for slot, point in zip(slots, points, strict=True):
        values = [
            Summary.Value(tag=tag, simple_value=value)
            for tag, value in point.items()
            if not math.isnan(value)
        ]
        at = began + seconds * slot / slots[-1]
        events.append(Event(wall_time=at, step=slot, summary=Summary(value=values)))
    writer = RecordWriter(file)
    for event in events:
        writer.write(event.SerializeToString())
    return file.getvalue()
