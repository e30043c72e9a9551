"""Multipliers on disk: those that ship with the package, and the user's cache.

Files hold multipliers and never a ceiling, so a wrong file cannot give a wrong number.
"""

import hashlib
import io
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from aocsi_bench.ceilings.pairs.dual import Multipliers, PairProblem, numbers_of
from aocsi_bench.ceilings.pairs.search import MAX_AGES, search
from aocsi_gym.io.files import write_atomically

CACHE_VARIABLE = "AOCSI_CACHE"
SHIPPED = Path(__file__).with_name("multipliers.npz")
SHIPPED_HORIZON, SHIPPED_EFFORT = 1000, 16  # the least that they were searched for
_MAX_MULTIPLIER = 1e4  # larger multipliers would cancel with rounding errors that matter


def shipped(problem: PairProblem) -> Multipliers | None:
    """Return the multipliers that ship with the package for `problem`, or None."""
    return _read(SHIPPED, shipped_key(problem), problem)


def shipped_key(problem: PairProblem) -> str:
    """Return the key of `problem` among the shipped multipliers.

    It is rounded, since computed statistics differ in their last bits between platforms.
    """
    return _key(problem, np.float32)


def searched(
    problem: PairProblem, horizon: int, bound: float, price: float, effort: int
) -> Multipliers | None:
    """Return the result of `search`, from the user's cache if it is there."""
    code = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    key, folder = _key(problem, np.float64, horizon, bound, price, effort, code), _cache_folder()
    path = folder and folder / "pairs" / f"{key}.npz"
    if path and (found := _read(path, key, problem)):
        return found
    found = search(problem, horizon, bound, price, effort)
    if path and found:
        with suppress(OSError):
            write(path, {key: found})
    return found if found and _is_valid(found, problem) else None


def write(path: Path, by_key: dict[str, Multipliers]) -> None:
    """Write multipliers by key to `path`, replacing the file."""
    content = io.BytesIO()
    arrays = {
        f"{key}-{field}": array
        for key, multipliers in by_key.items()
        for field, array in multipliers._asdict().items()
    }
    np.savez_compressed(content, **arrays)
    write_atomically(path, content.getvalue())


def _read(path: Path, key: str, problem: PairProblem) -> Multipliers | None:
    # Damage shows as errors of many types, from zipfile, zlib and NumPy. All mean "not stored".
    with suppress(Exception), path.open("rb") as file, np.load(file) as arrays:
        found = Multipliers(*(arrays[f"{key}-{field}"] for field in Multipliers._fields))
        return found if _is_valid(found, problem) else None
    return None


def _is_valid(multipliers: Multipliers, problem: PairProblem) -> bool:
    (ages, table), n_classes = multipliers, len(problem.channels)
    return bool(
        (ages.dtype, ages.shape, table.dtype) == (np.int64, (n_classes,), np.float32)
        and 1 <= ages.min() <= ages.max() <= MAX_AGES[-1]
        and table.shape == (2 + n_classes, problem.sizes(ages).sum())
        and np.abs(table).max() <= _MAX_MULTIPLIER
    )


def _key(problem: PairProblem, precision: type, *more: object) -> str:
    numbers = [numbers_of(channel).astype(precision).tolist() for channel in problem.channels]
    return hashlib.sha256(repr((numbers, *problem[1:], *more)).encode()).hexdigest()[:24]


def _cache_folder() -> Path | None:
    with suppress(RuntimeError):  # there is no home folder
        if chosen := os.environ.get(CACHE_VARIABLE):
            return Path(chosen).expanduser()
        usual = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
        return Path(usual).expanduser() / "aocsi-gym"
    return None
