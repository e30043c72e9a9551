"""The `aocsi show` command, which describes a scenario."""

from typing import Annotated

import typer
from typer import Argument, Option

from aocsi_bench.cli.options import Budget, Horizon, MaxAge, Objective, Users


def show(
    scenario: Annotated[str, Argument(help="A built-in name or a TOML file.")],
    n_users: Users = None,
    budget: Budget = None,
    horizon: Horizon = None,
    max_age: MaxAge = None,
    objective: Objective = None,
    seed: Annotated[int, Option(min=0, help="The seed to show, if statistics are drawn.")] = 0,
    episode: Annotated[int, Option(min=1, help="The episode to show, if statistics change.")] = 1,
) -> None:
    """Print a scenario's channels, ceiling, price and index tables."""
    from aocsi_bench.report.describe import describe
    from aocsi_gym import load_scenario

    loaded = load_scenario(
        scenario,
        n_users=n_users,
        budget=budget,
        horizon=horizon,
        max_age=max_age,
        objective=objective,
    )
    typer.echo(describe(loaded, seed, episode))
