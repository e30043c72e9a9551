"""The episode table: its columns, how they are derived, and its CSV form."""

import io
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aocsi_bench.store.adjustment import apply_control_variates
from aocsi_bench.traces.tables.numbers import decimal_mark, parse_numbers
from aocsi_bench.traces.tables.table import Columns
from aocsi_bench.traces.tables.text import text_columns
from aocsi_gym.extensions import MEASURES

RUN = ["scenario", "agent", "seed"]
REFERENCE_COLUMNS = ["random", "best", "best_kind", "mgf", "lagrangian", "mgf_luck"]
# By scenario and seed: the phase, the episode and the `REFERENCE_COLUMNS`, for each episode.
References = dict[tuple[str, int], pd.DataFrame]
_ADDED = {  # by format version
    1: [
        *RUN,
        *["phase", "episode", "throughput", "expected_throughput", "slots", "score", "regret"],
        *["regret_vs_mgf", "fairness", "mean_age", "dropped", "price", "estimation_error"],
        *REFERENCE_COLUMNS[:4],
    ],
    2: ["objective", "worst_throughput", "mean_delay", "lost", "queued", "arrived"],
    3: ["adjusted", "luck", *REFERENCE_COLUMNS[4:]],
}
FORMAT_VERSION = max(_ADDED)
_RELEASED = [column for columns in _ADDED.values() for column in columns]
_OPTIONAL = [measure.column for measure in MEASURES if measure.column not in _RELEASED]
COLUMNS = _RELEASED + _OPTIONAL  # an older file lacks the columns of a newer extension
TITLED_MEASURES = [measure.column for measure in MEASURES if measure.title]
DERIVED = ["adjusted", "score", "regret", "regret_vs_mgf"]
_TEXT_COLUMNS = ["scenario", "agent", "phase", "best_kind", "unranked"]
_ALLOWED_VALUES = {
    "phase": ["train", "eval"],
    "best_kind": ["optimum", "pairs", "bound", "clairvoyant", "none", "unproven"],
}
_INTEGER_COLUMNS = ["seed", "episode", "slots", "slots_used"]
_FORMULA = re.compile(r"[\s=+\-@']")


def throughput_of(frame: pd.DataFrame) -> pd.Series:
    """Return the throughput that tables show: the expected one, or on replay the realised one."""
    return frame["expected_throughput"].fillna(frame["throughput"])


def score_of(value: Any, random: pd.Series, best: pd.Series) -> pd.Series:
    """Return (value − random) / (best − random), or NaN where no scheduler can beat random."""
    gap = best - random
    return (value - random) / gap.where(gap > 1e-6 * best.abs())


def pooled_measures(episodes: pd.DataFrame) -> pd.Series:
    """Return, over one run's `episodes`, the extensions' measures that are not plain means."""
    pools = {measure.column: measure.pool for measure in MEASURES if measure.pool}
    return pd.Series(
        {name: pool(episodes) if episodes[name].count() else np.nan for name, pool in pools.items()}
    )


def episode_table(
    key: tuple[str, str, int], rows: Any, references: pd.DataFrame, may_learn: bool = True
) -> pd.DataFrame:
    """Return one run's rows, joined with the reference values of its scenario and seed.

    The control variate `luck` is applied only where the references have `mgf_luck`, so to all runs
    of a table or to none. `may_learn` says whether training episodes may depend on earlier ones.
    """
    frame = pd.DataFrame(rows).merge(references, on=["phase", "episode"], validate="1:1")
    frame = frame.reindex(columns=[*COLUMNS, "length"])
    value, luck, mgf_luck, training = (
        *(frame[column].to_numpy(float) for column in ("objective", "luck", "mgf_luck")),
        frame["phase"].to_numpy() == "train",
    )
    adjusted, behind_mgf = value.copy(), frame["mgf"].to_numpy(float) - value
    known, mgf_controls = ~np.isnan(luck + mgf_luck), np.c_[mgf_luck - luck, mgf_luck]
    known &= mgf_controls[known].any()  # or there is nothing to take out
    for group in frame[known].groupby(["phase", "random"]).groups.values():
        learning = may_learn and training[group[0]]
        adjusted[group] = apply_control_variates(value[group], luck[group, None], learning)
        if len(paired := group[~np.isnan(behind_mgf[group])]):
            behind_mgf[paired] = apply_control_variates(
                behind_mgf[paired], mgf_controls[paired], learning
            )

    def regret(behind: Any) -> pd.Series:
        return (behind * frame["length"]).groupby(frame["phase"]).cumsum()

    return frame.assign(
        **dict(zip(RUN, key, strict=True)),
        slots=(frame["length"] * training).cumsum(),
        adjusted=adjusted,
        score=score_of(adjusted, frame["random"], frame["best"]),
        regret=regret(frame["best"] - adjusted),
        regret_vs_mgf=regret(behind_mgf),
    )[COLUMNS]


def references_of(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the reference values that one run's episodes were scored against."""
    return frame[["phase", "episode", *REFERENCE_COLUMNS]]


def rescored(
    frame: pd.DataFrame, references: pd.DataFrame, horizon: int, may_learn: bool
) -> pd.DataFrame:
    """Return a stored run's episodes, scored against other reference values."""
    lengths = frame["slots"].diff().fillna(frame["slots"]).where(frame["phase"] == "train", horizon)
    rows = frame.drop(columns=REFERENCE_COLUMNS).assign(length=lengths.astype("int64"))
    return episode_table(tuple(frame[RUN].iloc[0]), rows, references, may_learn)


def with_lagrangian_ceiling(references: pd.DataFrame) -> pd.DataFrame:
    """Return `references` with the Lagrangian bound in place of the pair ceiling."""
    return references.assign(
        best=references["lagrangian"].fillna(references["best"]),
        best_kind=references["best_kind"].replace("pairs", "bound"),
        lagrangian=np.nan,
    )


def learns(run: dict[str, Any]) -> bool:
    """Return whether a run's training episodes may depend on each other."""
    return run["slots_used"] != 0 or bool(run.get("may_learn"))


def concat_runs(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Return the episodes of any number of runs as one table."""
    return pd.concat(frames or [pd.DataFrame(columns=COLUMNS)], ignore_index=True)


def to_csv(frame: pd.DataFrame, **options: Any) -> str:
    """Return `frame` as CSV, with a `'` before any name that a spreadsheet reads as a formula."""
    names = {
        column: frame[column].map(
            {name: "'" * bool(_FORMULA.match(name)) + name for name in frame[column].unique()}
        )
        for column in ("scenario", "agent")
    }
    return frame.assign(**names).to_csv(index=False, lineterminator="\n", **options)


def from_csv(text: str, path: Path, columns: list[str]) -> pd.DataFrame:
    """Return exactly the table that `to_csv` wrote, even if a spreadsheet has saved it again."""
    return _parse(text, path, columns)[0].reindex(columns=columns)


def runs_from_csv(
    text: str, path: Path, keys: Collection[tuple[str, str, int]], version: int = FORMAT_VERSION
) -> dict[tuple[str, str, int], pd.DataFrame]:
    """Return each run's rows by key, in the order of play. Names are spelled as in `keys`."""
    frame, table = _parse(
        text, path, [*(c for v in range(version) for c in _ADDED[v + 1]), *_OPTIONAL]
    )
    frame = frame.assign(**{column: np.nan for column in COLUMNS if column not in frame})
    if version < 2:  # throughput was the only objective
        frame["objective"] = throughput_of(frame)
    if version < 3:
        frame["adjusted"] = frame["objective"]

    def refuse(column: str, flags: pd.Series, problem: str) -> None:
        _refuse(table, frame.columns.get_loc(column), flags, problem)

    for index, column in enumerate(RUN[:2]):
        refuse(column, frame[column] == "", "is not a name")
        frame[column] = _respelled(frame[column], {str(key[index]) for key in keys})
    for column, words in _ALLOWED_VALUES.items():
        frame[column] = _respelled(frame[column], words)
        refuse(column, ~frame[column].isin(words), f"is not one of {', '.join(words)}")
    refuse("episode", frame.duplicated([*RUN, "phase", "episode"]), "is in this run twice")
    on_model = frame.groupby(RUN)["expected_throughput"].transform("count") > 0
    needed = dict.fromkeys(["throughput", "random", "objective", "adjusted"], True)
    needed |= {"expected_throughput": on_model, "lagrangian": frame["best_kind"] == "pairs"}
    for regret, against in (("regret", "best"), ("regret_vs_mgf", "mgf")):
        needed |= {regret: frame[against].notna(), against: frame[regret].notna()}
    for column, where in needed.items():
        refuse(column, frame[column].isna() & where, "is not a number")
    played = frame.sort_values(["phase", "episode"], ascending=[False, True])[COLUMNS]
    return {key: rows.reset_index(drop=True) for key, rows in played.groupby(RUN, sort=False)}


def _parse(text: str, path: Path, columns: list[str]) -> tuple[pd.DataFrame, Columns]:
    header = next((line for line in io.StringIO(text) if "scenario" in line.casefold()), "")
    columns = [
        column for column in columns if column not in _OPTIONAL or column in header.casefold()
    ]
    numeric = [column for column in columns if column not in _TEXT_COLUMNS]
    names = [*numeric, *(column for column in columns if column in _TEXT_COLUMNS)]
    table = text_columns(path, text, names)
    decimal = decimal_mark(cell for cells in table.cells[: len(numeric)] for cell in cells[:200])
    content: dict[str, Any] = dict(zip(names, table.cells, strict=True))
    for index, column in enumerate(numeric):
        content[column] = values = _numbers(table, index, decimal)
        if column in _INTEGER_COLUMNS:
            _refuse(table, index, values != values.round(), "is not a whole number")
            content[column] = values.astype("int64")
    for column in RUN[:2]:
        content[column] = [cell.removeprefix("'") for cell in content[column]]
    return pd.DataFrame(content), table


def _numbers(table: Columns, index: int, decimal: str) -> np.ndarray:
    if decimal == ".":
        with suppress(ValueError):  # as `to_csv` writes them, which is far quicker to read
            values = np.array([float(cell or "nan") for cell in table.cells[index]])
            if table.names[index].lower() == "price" or not np.isinf(values).any():
                return values
    return parse_numbers(table, index, False, decimal=decimal, advice="")


def _refuse(table: Columns, index: int, flags: Any, problem: str) -> None:
    if flags.any():
        raise table.error(index, int(flags.argmax()), problem)


def _respelled(cells: pd.Series, known: Collection[str]) -> pd.Series:
    """Replace each cell by the one `known` name that it matches, ignoring case and spaces."""

    def plain(name: str) -> str:
        return "".join(name.casefold().split()).lstrip("'")

    def spelling(cell: str) -> str:
        matches = [name for name in known if plain(name) == plain(cell)]
        return matches[0] if len(matches) == 1 else cell

    return cells.map({cell: spelling(cell) for cell in cells.unique()})
