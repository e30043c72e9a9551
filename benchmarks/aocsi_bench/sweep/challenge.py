"""Running users' agents under the leaderboard's settings."""

from pathlib import Path

from aocsi_bench.analysis.leaderboard import SUITES, Leaderboard
from aocsi_bench.analysis.rankings import LEGEND
from aocsi_bench.analysis.text_table import as_text
from aocsi_bench.entrants.offers import entrants_of
from aocsi_bench.play.protocol import Protocol
from aocsi_bench.store.boards import write_mean
from aocsi_bench.store.folder import FolderError, RunFolder, slug
from aocsi_bench.store.settings import differences, effort_of
from aocsi_bench.sweep.evaluate import scenarios_of, seeds_of
from aocsi_bench.sweep.suites import load_suite
from aocsi_bench.sweep.sweep import Sweep
from aocsi_gym.model.checks import unknown


def leaderboard_suites() -> dict[str, list[str]]:
    """The scenarios of each."""
    return {name: load_suite(name).scenarios for name in SUITES}


def beside(
    agents: list[str],
    suite: str,
    scenarios: list[str],
    seeds: int | None,
    out: Path | None,
    jobs: int,
    scheduler: str | None,
    reuse: bool = False,
) -> tuple[str, bool, Path | None]:
    """The leaderboard as text, with `agents` run under its settings; if any failed; and where."""
    board, suites = Leaderboard.shipped(), leaderboard_suites()
    if suite not in suites:
        raise ValueError(unknown("leaderboard suite", suite, suites))
    for name in scenarios:
        if name not in board.scenarios:
            raise ValueError(unknown("leaderboard scenario", name, board.scenarios))
    board.scenarios = {name: board.scenarios[name] for name in scenarios or suites[suite]}
    most, failed = board.per_seed["seed"].nunique(), False
    notices = [f"The leaderboard has {most} seeds, so only those are used."] * ((seeds or 0) > most)
    seeds = min(seeds or most, most)
    board.per_seed = board.per_seed[board.per_seed["scenario"].isin(board.scenarios)]
    if agents:
        first = next(iter(board.scenarios.values()))
        protocol = Protocol(first["episodes"], first["eval_episodes"])
        chosen = scenarios_of(list(board.scenarios))
        sweep = Sweep(
            entrants_of(agents), chosen, seeds_of(seeds), protocol, first["effort"], reuse
        )
        if out is not None and (out / "run.json").exists():
            _check_others(RunFolder.read(out), sweep)
        results, out = sweep.run_command(out, "leaderboard", jobs, scheduler)
        notices, failed = notices + results.notices, bool(results.failed)
        for name, settings in results.scenarios.items():
            if different := differences(board.scenarios[name], settings):
                raise ValueError(f"{name} is not what the leaderboard measured: {different}")
        _write_curves(board, out)
        board.join(results)
    board.per_seed = board.per_seed[board.per_seed["seed"] < seeds]
    tables, rest = board.across(suites) + board.rankings(), "a wider one, or with COLUMNS=200"
    return as_text(tables, notices, LEGEND, rest), failed, out if agents else None


def _check_others(folder: RunFolder, sweep: Sweep) -> None:
    """Refuse a folder in which the leaderboard's scoring would change other agents' figures."""
    names, agents = ({one.name for one in own} for own in (sweep.scenarios, sweep.entrants))
    for name, agent, _ in folder.runs:
        if name in names and agent not in agents and effort_of(folder, name) != sweep.effort:
            raise FolderError(
                f"{folder.path} holds {agent} on {name}, scored in another way than the "
                "leaderboard. Its runs are untouched; choose another output folder"
            )


def _write_curves(board: Leaderboard, out: Path) -> None:
    """Our agents' means beside the user's, over the seeds that the folder has."""
    played = {(name, seed) for name, _, seed in RunFolder.read(out).runs}
    for (name, agent), runs in board.per_seed.groupby(["scenario", "agent"]):
        rows = [row for row, seed in runs["seed"].items() if (name, seed) in played]
        place = out / "tb" / slug(name) / "leaderboard" / slug(agent)
        write_mean(place, name, list(map(board.training, rows)), True)
