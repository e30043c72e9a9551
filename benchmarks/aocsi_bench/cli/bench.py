"""The `aocsi bench` command, which runs and ranks agents."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from aocsi_bench.cli.options import (
    Agents,
    Budget,
    Horizon,
    Jobs,
    MaxAge,
    Objective,
    Reuse,
    Scheduler,
    Users,
)
from aocsi_bench.cli.output import show_results


def bench(
    scenario: Annotated[
        list[str] | None, Option(help="A built-in name or a TOML file. Repeatable.")
    ] = None,
    agent: Agents = None,
    suite: Annotated[
        str | None, Option(help="A built-in suite or a TOML file; other options override it.")
    ] = None,
    episodes: Annotated[int | None, Option(help="Episodes of learning. [default: 100]")] = None,
    eval_episodes: Annotated[
        int | None, Option(help="Held-out episodes. [default: as many, up to 20]")
    ] = None,
    seeds: Annotated[int | None, Option(min=1, help="How many seeds. [default: 5]")] = None,
    first_seed: Annotated[int, Option(help="Where seeds start; tune away from 0.")] = 0,
    n_users: Users = None,
    budget: Budget = None,
    horizon: Horizon = None,
    max_age: MaxAge = None,
    objective: Objective = None,
    effort: Annotated[
        int | None,
        Option(
            help="How hard to search for a tighter ceiling; 0 for no search. "
            "[default: the folder's, or 1]"
        ),
    ] = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    out: Annotated[
        Path | None, Option(help="The run folder. [default: under runs/, named by the settings]")
    ] = None,
    reuse: Reuse = False,
) -> None:
    """Run agents on scenarios, rank them, and write curves and a report. Rerun to resume."""
    from aocsi_bench.agent_specs.parsing import agent_specs_of
    from aocsi_bench.sweep.evaluate import protocol_of, scenarios_of, seeds_of
    from aocsi_bench.sweep.suites import load_suite
    from aocsi_bench.sweep.sweep import Sweep

    plan = load_suite(suite or "starter")
    if suite is None:  # the defaults must not need torch
        plan.agents.remove("ppo")
    overrides = {"n_users": n_users, "budget": budget, "max_age": max_age, "objective": objective}
    scenarios = scenarios_of(
        scenario or plan.scenarios, horizon=_or(horizon, plan.horizon), **overrides
    )
    protocol = protocol_of(_or(episodes, plan.episodes), _or(eval_episodes, plan.eval_episodes))
    chosen_seeds = seeds_of(range(first_seed, first_seed + _or(seeds, plan.seeds)))
    specs = agent_specs_of(agent or plan.agents)
    sweep = Sweep(specs, scenarios, chosen_seeds, protocol, effort, reuse, report_follows=True)
    title = Path(suite).stem if suite else scenarios[0].name
    results, out = sweep.run_command(out, title, jobs, scheduler)
    show_results(results, out)
    if results.failed:
        raise typer.Exit(1)


def _or(given: Any, default: Any) -> Any:
    return default if given is None else given
