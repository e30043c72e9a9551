"""The episode table: its columns, how they are derived, and its CSV form."""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aocsi_bench.sheets.numbers import decimal_mark, parse_numbers
from aocsi_bench.sheets.table import Columns
from aocsi_bench.sheets.text import text_columns

RUN = ["scenario", "agent", "seed"]
YARDSTICKS = ["random", "best", "best_kind", "mgf"]
COLUMNS_V1 = [
    *RUN,
    *["phase", "episode", "throughput", "expected_throughput", "slots", "score", "regret"],
    *["regret_vs_mgf", "fairness", "mean_age", "dropped", "price", "estimation_error"],
    *YARDSTICKS,
]
COLUMNS = [*COLUMNS_V1, "objective", "worst_throughput", "mean_delay", "lost", "queued", "arrived"]
_TEXTS = ["scenario", "agent", "phase", "best_kind", "unranked"]
_WORDS = {
    "phase": ["train", "eval"],
    "best_kind": ["optimum", "bound", "clairvoyant", "none", "unproven"],
}
_WHOLE = ["seed", "episode", "slots", "slots_used"]
_FORMULA = re.compile(r"[\s=+\-@']")


def throughput_of(frame: pd.DataFrame) -> pd.Series:
    """The throughput that tables show: the expected one, or on replay the earned one."""
    return frame["expected_throughput"].fillna(frame["throughput"])


def score_of(value: pd.Series, random: pd.Series, best: pd.Series) -> pd.Series:
    """(agent − random) / (best − random); NaN where no scheduler can beat random."""
    room = best - random
    return (value - random) / room.where(room > 1e-6 * best.abs())


def packet_ratios(rows: pd.DataFrame) -> pd.Series:
    """The delay and the share lost over several episodes: sums over sums, not means of ratios."""
    sums = rows[["queued", "throughput", "arrived"]].sum(min_count=1)
    delay = sums["queued"] / sums["throughput"] if sums["throughput"] else np.nan
    lost = (rows["lost"] * rows["arrived"]).sum() / sums["arrived"] if sums["arrived"] else 0.0
    return pd.Series({"mean_delay": delay, "lost": lost})


def episode_table(
    key: tuple[str, str, int], rows: list[dict[str, Any]], yardsticks: pd.DataFrame
) -> pd.DataFrame:
    """One run's rows, joined with the yardsticks of its scenario and seed."""
    frame = pd.DataFrame(rows).merge(yardsticks, on=["phase", "episode"], validate="1:1")
    value, training = frame["objective"], frame["phase"] == "train"

    def regret(against: str) -> pd.Series:
        return ((frame[against] - value) * frame["length"]).groupby(frame["phase"]).cumsum()

    return frame.assign(
        **dict(zip(RUN, key, strict=True)),
        slots=(frame["length"] * training).cumsum(),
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


def from_csv(text: str, path: Path, columns: list[str] = COLUMNS) -> pd.DataFrame:
    """The table that `to_csv` wrote, to the last bit, even if a spreadsheet has saved it again."""
    return _parse(text, path, columns)[0][COLUMNS if columns is COLUMNS_V1 else columns]


def runs_from_csv(
    text: str, path: Path, keys: Collection[tuple[str, str, int]], columns: list[str] = COLUMNS
) -> dict[tuple[str, str, int], pd.DataFrame]:
    """Each run's rows, in the order of play. Names are spelled as in `keys`."""
    frame, table = _parse(text, path, columns)

    def refuse(column: str, flags: pd.Series, problem: str) -> None:
        _refuse(table, frame.columns.get_loc(column), flags, problem)

    for at, column in enumerate(RUN[:2]):
        refuse(column, frame[column] == "", "is not a name")
        frame[column] = _respelled(frame[column], {str(key[at]) for key in keys})
    for column, words in _WORDS.items():
        frame[column] = _respelled(frame[column], words)
        refuse(column, ~frame[column].isin(words), f"is not one of {', '.join(words)}")
    refuse("episode", frame.duplicated([*RUN, "phase", "episode"]), "is in this run twice")
    on_model = frame.groupby(RUN)["expected_throughput"].transform("count") > 0
    needed = dict.fromkeys(["throughput", "random", "objective"], True) | {
        "expected_throughput": on_model
    }
    for regret, against in (("regret", "best"), ("regret_vs_mgf", "mgf")):
        needed |= {regret: frame[against].notna(), against: frame[regret].notna()}
    for column, where in needed.items():
        refuse(column, frame[column].isna() & where, "is not a number")
    played = frame.sort_values(["phase", "episode"], ascending=[False, True])[COLUMNS]
    return {key: rows.reset_index(drop=True) for key, rows in played.groupby(RUN, sort=False)}


def _parse(text: str, path: Path, columns: list[str]) -> tuple[pd.DataFrame, Columns]:
    numeric = [column for column in columns if column not in _TEXTS]
    names = [*numeric, *(column for column in columns if column in _TEXTS)]
    table = text_columns(path, text, names)
    decimal = decimal_mark(cell for cells in table.cells[: len(numeric)] for cell in cells[:200])
    content: dict[str, Any] = dict(zip(names, table.cells, strict=True))
    for at, column in enumerate(numeric):
        content[column] = values = _numbers(table, at, decimal)
        if column in _WHOLE:
            _refuse(table, at, values != values.round(), "is not a whole number")
            content[column] = values.astype("int64")
    for column in RUN[:2]:
        content[column] = [cell.removeprefix("'") for cell in content[column]]
    frame = pd.DataFrame(content)
    if columns is COLUMNS_V1:  # throughput was the only objective
        later = dict.fromkeys(COLUMNS[len(columns) :], np.nan)
        frame = frame.assign(**later | {"objective": throughput_of(frame)})
    return frame, table


def _numbers(table: Columns, at: int, decimal: str) -> np.ndarray:
    if decimal == ".":
        with suppress(ValueError):  # as `to_csv` writes them, which is far quicker to read
            values = np.array([float(cell or "nan") for cell in table.cells[at]])
            if table.names[at].lower() == "price" or not np.isinf(values).any():
                return values
    return parse_numbers(table, at, False, decimal=decimal, advice="")


def _refuse(table: Columns, at: int, flags: Any, problem: str) -> None:
    if flags.any():
        raise table.error(at, int(flags.argmax()), problem)


def _respelled(cells: pd.Series, known: Collection[str]) -> pd.Series:
    """Each cell as the one known name that it is, but for letter case and spaces."""

    def plain(name: str) -> str:
        return "".join(name.casefold().split()).lstrip("'")

    def spelling(cell: str) -> str:
        alike = [name for name in known if plain(name) == plain(cell)]
        return alike[0] if len(alike) == 1 else cell

    return cells.map({cell: spelling(cell) for cell in cells.unique()})
