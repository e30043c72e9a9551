"""Running users' agents under the leaderboard's settings."""

from pathlib import Path

from aocsi_bench.agent_specs.parsing import agent_specs_of
from aocsi_bench.analysis.leaderboard import SUITES, Leaderboard
from aocsi_bench.analysis.rankings import LEGEND
from aocsi_bench.display.text_table import as_text
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.store.boards import write_mean
from aocsi_bench.store.folder import FolderError, Key, RunFolder, slug
from aocsi_bench.store.settings import differences, effort_of
from aocsi_bench.sweep.evaluate import scenarios_of, seeds_of
from aocsi_bench.sweep.suites import load_suite
from aocsi_bench.sweep.sweep import Sweep
from aocsi_gym.model.checks import unknown


def leaderboard_suites() -> dict[str, list[str]]:
    """Return the names of the scenarios in each of the leaderboard's suites."""
    return {name: load_suite(name).scenarios for name in SUITES}


def run_leaderboard(
    agents: list[str],
    suite: str,
    scenarios: list[str],
    seeds: int | None,
    out: Path | None,
    jobs: int,
    scheduler: str | None,
    reuse: bool,
) -> tuple[str, bool, Path | None]:
    """Run `agents` under the leaderboard's settings, and rank them among the built-in agents.

    Returns:
        The tables as text, whether any agent failed, and the run folder (None without `agents`).
    """
    board, suites = Leaderboard.shipped(), leaderboard_suites()
    if suite not in suites:
        raise ValueError(unknown("leaderboard suite", suite, suites))
    for name in scenarios:
        if name not in board.scenarios:
            raise ValueError(unknown("leaderboard scenario", name, board.scenarios))
    board.scenarios = {name: board.scenarios[name] for name in scenarios or suites[suite]}
    max_seeds, failed = board.per_seed["seed"].nunique(), False
    notices = [f"The leaderboard has {max_seeds} seeds, so only those are used."] * (
        (seeds or 0) > max_seeds
    )
    seeds = min(seeds or max_seeds, max_seeds)
    board.per_seed = board.per_seed[board.per_seed["scenario"].isin(board.scenarios)]
    if agents:
        first = next(iter(board.scenarios.values()))
        protocol = Protocol(first["episodes"], first["eval_episodes"])
        chosen = scenarios_of(list(board.scenarios))
        sweep = Sweep(
            agent_specs_of(agents),
            chosen,
            seeds_of(seeds),
            protocol,
            first["effort"],
            reuse,
            references=board.references,
        )
        if out is not None and (out / "run.json").exists():
            _check_other_agents(RunFolder.read(out), sweep)
        results, out = sweep.run_command(out, "leaderboard", jobs, scheduler)
        notices, failed = notices + results.notices, bool(results.failed)
        for name, settings in results.scenarios.items():
            if different := differences(board.scenarios[name], settings):
                raise ValueError(f"{name} is not what the leaderboard measured: {different}")
        _write_curves(board, out, sweep.stored_keys)
        board.join(results)
    board.per_seed = board.per_seed[board.per_seed["seed"] < seeds]
    tables, see_also = board.across(suites) + board.rankings(), "a wider one, or with COLUMNS=200"
    notices += board.notices()
    return as_text(tables, notices, LEGEND, see_also), failed, out if agents else None


def _check_other_agents(folder: RunFolder, sweep: Sweep) -> None:
    """Refuse a folder in which the leaderboard's scoring would change other agents' figures."""
    names, agents = ({one.name for one in group} for group in (sweep.scenarios, sweep.specs))
    for name, agent, _ in folder.runs:
        if name in names and agent not in agents and effort_of(folder, name) != sweep.effort:
            raise FolderError(
                f"{folder.path} holds {agent} on {name}, scored in another way than the "
                "leaderboard. Its runs are untouched; choose another output folder"
            )


def _write_curves(board: Leaderboard, out: Path, stored_keys: set[Key]) -> None:
    """Write the built-in agents' mean curves into `out`, over the seeds that it has runs of."""
    played = {(name, seed) for name, _, seed in stored_keys}
    for (name, agent), runs in board.per_seed.groupby(["scenario", "agent"]):
        rows = [row for row, seed in runs["seed"].items() if (name, seed) in played]
        log_dir = out / "tb" / slug(name) / "leaderboard" / slug(agent)
        write_mean(log_dir, name, list(map(board.training, rows)), True)
