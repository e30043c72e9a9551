"""Running users' agents under the leaderboard's settings."""

from pathlib import Path

import pandas as pd

from aocsi_bench.analysis.leaderboard import Leaderboard
from aocsi_bench.analysis.rankings import LEGEND
from aocsi_bench.analysis.text_table import as_text
from aocsi_bench.entrants.fingerprints import digest
from aocsi_bench.entrants.offers import own_fingerprints
from aocsi_bench.store.settings import differences
from aocsi_bench.sweep.evaluate import evaluate
from aocsi_gym.model.checks import unknown


def beside(
    agents: list[str],
    scenarios: list[str],
    seeds: int | None,
    out: Path | None,
    jobs: int,
    scheduler: str | None,
) -> str:
    """The leaderboard as text, after running `agents` under its settings and seeds."""
    board = Leaderboard.shipped()
    for name in scenarios:
        if name not in board.scenarios:
            raise ValueError(unknown("leaderboard scenario", name, board.scenarios))
    board.scenarios = {name: board.scenarios[name] for name in scenarios or board.scenarios}
    seeds = min(seeds or 2**32, board.per_seed["seed"].nunique())
    kept = board.per_seed["scenario"].isin(board.scenarios) & (board.per_seed["seed"] < seeds)
    board.per_seed = board.per_seed[kept]
    if agents:
        first = next(iter(board.scenarios.values()))
        results = evaluate(
            agents,
            list(board.scenarios),
            first["episodes"],
            seeds,
            eval_episodes=first["eval_episodes"],
            out=out or Path("runs", f"leaderboard-{digest(own_fingerprints(agents))[:6]}"),
            jobs=jobs,
            scheduler=scheduler,
            progress=True,
        )
        for name, settings in results.scenarios.items():
            if different := differences(board.scenarios[name], settings):
                raise ValueError(f"{name} is not what the leaderboard measured: {different}")
        own = results.per_seed.assign(agent=results.per_seed["agent"] + " (yours)")
        board.per_seed = pd.concat([board.per_seed, own]) if len(own) else board.per_seed
        board.absent |= {
            (name, f"{who} (yours)"): why for (name, who), why in results.absent.items()
        }
    return as_text(board.tables(), legend=LEGEND)
