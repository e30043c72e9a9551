"""Setting aside the runs of an agent that has since changed, so that nothing is lost."""

import copy
import itertools
from collections.abc import Iterable

from aocsi_bench.store.boards import write_runs
from aocsi_bench.store.folder import Key, RunFolder, stem_of


def set_aside(folder: RunFolder, keys: Iterable[Key]) -> None:
    """Move runs, with their curves and models, into a run folder under `superseded/`."""
    keys = [key for key in keys if key in folder.runs]
    if folder.path is None or not keys:
        return
    if folder.superseded is None:
        paths = (folder.path / "superseded" / str(number) for number in itertools.count(1))
        folder.superseded = RunFolder(next(path for path in paths if not path.exists()))
        folder.superseded.settings = copy.deepcopy(folder.settings)
    archive = folder.superseded
    folder.save()  # so that none of them is pending
    moved = []
    for key in keys:
        files = list(folder.path.glob(f"models/{stem_of(key)}.*"))
        contents = {str(file.relative_to(folder.path)): file.read_bytes() for file in files}
        archive.add(
            folder.runs[key], folder.frames[key], contents, folder.provenance_of(folder.runs[key])
        )
        moved += files
    archive.save()
    write_runs(archive, keys)
    for key in keys:
        del folder.runs[key], folder.frames[key]
    folder.save()  # run.json first: rows that it does not list are ignored
    folder.write_episodes()
    write_runs(folder, keys)
    for file in moved:
        file.unlink()
