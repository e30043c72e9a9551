"""The `aocsi leaderboard` command, which ranks users' agents among the built-in ones."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from aocsi_bench.cli.options import Agents, Jobs, Reuse, Scheduler
from aocsi_bench.cli.output import show_curves


def leaderboard(
    agent: Agents = None,
    suite: Annotated[str, Option(help="challenge, frontier, link or new-users.")] = "challenge",
    scenario: Annotated[
        list[str] | None, Option(help="Only these scenarios, of any suite. Repeatable.")
    ] = None,
    seeds: Annotated[int | None, Option(min=1, help="Fewer seeds than the leaderboard's.")] = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    out: Annotated[
        Path | None, Option(help="The run folder for your agents. [default: under runs/]")
    ] = None,
    reuse: Reuse = False,
) -> None:
    """Print the leaderboard, with your own agents beside it. Only yours are run."""
    from aocsi_bench.sweep.challenge import run_leaderboard

    text, failed, out = run_leaderboard(
        agent or [], suite, scenario or [], seeds, out, jobs, scheduler, reuse
    )
    typer.echo(text)
    if out is not None:
        show_curves(out)
    raise typer.Exit(int(failed))
