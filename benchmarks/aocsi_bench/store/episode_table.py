"""The episode table: its columns, how they are derived, and its CSV form."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

RUN = ["scenario", "agent", "seed"]
YARDSTICKS = ["random", "best", "best_kind", "mgf"]
COLUMNS = [
    *RUN,
    *["phase", "episode", "throughput", "expected_throughput", "slots", "score", "regret"],
    *["regret_vs_mgf", "fairness", "mean_age", "dropped", "price", "estimation_error"],
    *YARDSTICKS,
]
_TEXTS = ["scenario", "agent", "phase", "best_kind"]
_WHOLE = ["seed", "episode", "slots", "slots_used"]
_FORMULA = re.compile(r"^\s*[=+\-@']|^[\t\r]")


def value_of(frame: pd.DataFrame) -> pd.Series:
    """The throughput that figures rest on: the expected one, or on replay the earned one."""
    return frame["expected_throughput"].fillna(frame["throughput"])


def score_of(value: pd.Series, random: pd.Series, best: pd.Series) -> pd.Series:
    """(agent − random) / (best − random); NaN where no scheduler can beat random."""
    room = best - random
    return (value - random) / room.where(room > 1e-6 * best)


def episode_table(
    key: tuple[str, str, int], rows: list[dict[str, Any]], yardsticks: pd.DataFrame, horizon: int
) -> pd.DataFrame:
    """One run's rows, joined with the yardsticks of its scenario and seed."""
    frame = pd.DataFrame(rows).merge(yardsticks, on=["phase", "episode"], validate="1:1")
    value, training = value_of(frame), frame["phase"] == "train"

    def regret(against: str) -> pd.Series:
        return ((frame[against] - value) * horizon).groupby(frame["phase"]).cumsum()

    return frame.assign(
        **dict(zip(RUN, key, strict=True)),
        slots=np.where(training, frame["episode"], training.sum()) * horizon,
        score=score_of(value, frame["random"], frame["best"]),
        regret=regret("best"),
        regret_vs_mgf=regret("mgf"),
    ).reindex(columns=COLUMNS)


def to_csv(frame: pd.DataFrame, **options: Any) -> str:
    """CSV in which a name that a spreadsheet would run as a formula has a leading `'`."""
    names = {
        column: frame[column].map(
            {name: "'" * bool(_FORMULA.match(name)) + name for name in frame[column].unique()}
        )
        for column in ("scenario", "agent")
    }
    return frame.assign(**names).to_csv(index=False, lineterminator="\n", **options)


def from_csv(text: str, columns: list[str] = COLUMNS) -> pd.DataFrame:
    """The table that `to_csv` wrote, to the last bit."""
    frame = pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)
    if missing := [column for column in columns if column not in frame]:
        raise ValueError(f"it lacks the comma-separated columns {', '.join(missing)}")
    if "phase" in frame and (odd := set(frame["phase"]) - {"train", "eval"}):
        raise ValueError(f"{odd.pop()!r} is not a phase")
    for column in columns:
        if column in _WHOLE:
            frame[column] = frame[column].astype("int64")
        elif column not in _TEXTS:  # not by pandas' own parser, which may lose the last bit
            frame[column] = [float(cell or "nan") for cell in frame[column].tolist()]
    return frame.assign(**{c: frame[c].str.removeprefix("'") for c in ("scenario", "agent")})
