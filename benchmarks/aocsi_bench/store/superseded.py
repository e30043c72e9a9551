"""Setting aside the runs of an agent that has since changed, so that nothing is lost."""

import copy
import itertools
from collections.abc import Iterable

from aocsi_bench.store.boards import write_runs
from aocsi_bench.store.episode_table import to_csv
from aocsi_bench.store.folder import Key, RunFolder, stem_of
from aocsi_gym.io.files import write_atomically


def set_aside(folder: RunFolder, keys: Iterable[Key]) -> None:
    """Move runs, with their curves and models, into a run folder under `superseded/`."""
    keys = [key for key in keys if key in folder.runs]
    if folder.path is None or not keys:
        return
    if folder.superseded is None:
        places = (folder.path / "superseded" / str(number) for number in itertools.count(1))
        folder.superseded = RunFolder(next(place for place in places if not place.exists()))
        folder.superseded.settings = copy.deepcopy(folder.settings)
    aside = folder.superseded
    assert aside.path is not None
    folder.save()  # so that none of them is pending
    moved = []
    for key in keys:
        files = list(folder.path.glob(f"models/{stem_of(key)}.*"))
        contents = {str(file.relative_to(folder.path)): file.read_bytes() for file in files}
        aside.add(
            folder.runs[key], folder.frames[key], contents, folder.provenance_of(folder.runs[key])
        )
        moved += files
    aside.save()
    write_runs(aside, keys)
    for key in keys:
        del folder.runs[key], folder.frames[key]
    folder.save()  # run.json first: rows that it does not list are ignored
    write_atomically(folder.path / "episodes.csv", to_csv(folder.episodes(folder.keys_in_order())))
    write_runs(folder, keys)
    for file in moved:
        file.unlink()
