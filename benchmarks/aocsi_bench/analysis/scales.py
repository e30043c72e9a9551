"""Making runs comparable: those scored in different ways fall back on what they all have."""

from itertools import groupby

import numpy as np
import pandas as pd

from aocsi_bench.store.episode_table import (
    concat_runs,
    learns,
    references_of,
    rescored,
    with_lagrangian_ceiling,
)
from aocsi_bench.store.folder import Key, RunFolder

# As a share of the gap from random to the ceiling. A search may differ this much between machines.
_TOLERANCE = 2e-4


def on_one_scale(folder: RunFolder, keys: list[Key]) -> tuple[list[pd.DataFrame], list[str]]:
    """Return the runs' episodes, scored alike in each scenario, and notices of any rescoring."""
    frames, notices, outdated = {key: folder.frames[key] for key in keys}, [], []
    for name, group in groupby(keys, lambda key: key[0]):
        scenario_keys = list(group)
        rows = concat_runs([frames[key] for key in scenario_keys])
        outdated += [name] * bool(rows["mgf_luck"].isna().all())
        adjusted = (rows["luck"] + rows["mgf_luck"]).notna()
        lacks_luck = not adjusted.all() and rows["luck"][adjusted].any()
        if lacks_luck:
            notices.append(
                f"Some runs on {name} are from before luck was taken out, so it is left in all. "
                "Repeat their commands with an `effort` of 1 to take it out."
            )
        # Training in episodes of other lengths has ceilings of its own, which prove nothing.
        comparable = [
            frames[key][(frames[key]["phase"] == "eval") | ("played" not in folder.runs[key])]
            for key in scenario_keys
        ]
        if mixed := _mixes_ceilings(concat_runs(comparable)):
            notices.append(
                f"The runs on {name} were scored against different ceilings, so all are shown "
                "against the Lagrangian bound. Give their folders the same `effort` to tighten it."
            )
        for key in scenario_keys if mixed or lacks_luck else ():
            references = references_of(frames[key])
            references = with_lagrangian_ceiling(references) if mixed else references
            references = references.assign(mgf_luck=np.nan) if lacks_luck else references
            horizon = folder.settings["scenarios"][name]["horizon"]
            frames[key] = rescored(frames[key], references, horizon, learns(folder.runs[key]))
    if outdated:
        notices.append(
            f"{', '.join(outdated)}: scored as in the release that began the folder, with no pair "
            "bound and with luck left in. An `effort` of 1 moves it to today's scoring."
        )
    return list(frames.values()), notices


def _mixes_ceilings(rows: pd.DataFrame) -> bool:
    """Return whether some rows have the pair ceiling while others lack it or have another."""
    if rows["lagrangian"].isna().all():
        return False
    values = (
        rows[["random", "best"]]
        .assign(bound=with_lagrangian_ceiling(rows)["best"])
        .drop_duplicates()
    )
    random, best, bound = values.sort_values(["bound", "random"]).to_numpy().T
    tolerance = _TOLERANCE * (bound - random)[1:]
    same_problem = np.abs(np.diff(bound)) + np.abs(np.diff(random)) < tolerance / 10
    return bool(
        rows["mgf_luck"].isna().any() or (same_problem & (abs(np.diff(best)) > tolerance)).any()
    )
