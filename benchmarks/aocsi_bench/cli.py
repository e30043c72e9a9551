"""The `aocsi` command. Each subcommand imports what it needs, so that `--help` is quick."""

import shlex
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import aocsi_bench

app = typer.Typer(
    help="Benchmark wireless schedulers that see only aged channel state.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Agents = Annotated[
    list[str] | None,
    Option(
        "--agent",
        help="A name, name(option=value), file.py:Class or a saved .zip or .npz; "
        "NAME=AGENT labels it. Repeatable.",
    ),
]
Jobs = Annotated[int, Option(help="Local processes; -1 for one per core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Users = Annotated[int | None, Option("--n-users", help="N, scaling the scenario's groups.")]
Budget = Annotated[int | None, Option(help="M, in place of the scenario's.")]
Horizon = Annotated[int | None, Option(help="H, in place of the scenario's.")]
MaxAge = Annotated[int | None, Option(help="The cap on observed ages.")]


@app.command()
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
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    out: Annotated[
        Path | None, Option(help="The run folder. [default: under runs/, named by the settings]")
    ] = None,
) -> None:
    """Run agents on scenarios, rank them, and write logs and a report. Rerun it to resume."""
    from aocsi_bench.combine import load_results
    from aocsi_bench.entrants import own_fingerprints
    from aocsi_bench.fingerprints import digest, scenario_fingerprint
    from aocsi_bench.folder import slug
    from aocsi_bench.report.page import write_report
    from aocsi_bench.suites import load_suite
    from aocsi_bench.sweep import AgentError, evaluate, protocol_of, scenarios_of

    plan = load_suite(suite or "starter")
    if suite is None:  # the defaults must not need torch
        plan.agents.remove("ppo")
    agents = agent or plan.agents
    sizes = {"n_users": n_users, "budget": budget, "max_age": max_age}
    scenarios = scenarios_of(
        scenario or plan.scenarios, horizon=_or(horizon, plan.horizon), **sizes
    )
    protocol = protocol_of(_or(episodes, plan.episodes), _or(eval_episodes, plan.eval_episodes))
    if out is None:
        name = Path(suite).stem if suite else scenarios[0].name
        settings = digest(protocol, *map(scenario_fingerprint, scenarios), own_fingerprints(agents))
        out = Path("runs", f"{slug(name)}-{settings[:6]}")
    failure = None
    try:
        evaluate(
            agents,
            scenarios,
            protocol.episodes,
            range(first_seed, first_seed + _or(seeds, plan.seeds)),
            eval_episodes=protocol.eval_episodes,
            out=out,
            jobs=jobs,
            scheduler=scheduler,
            progress=True,
        )
    except AgentError as error:
        failure = error
    results = load_results(out)
    typer.echo(f"\n{results}")
    if results.runs:
        typer.echo(f"\nReport: {write_report(results, out)}")
        typer.echo(f"Curves: {_tensorboard()} --logdir {shlex.quote(str(out / 'tb'))}")
    if failure:
        typer.echo(f"\n{failure.__notes__[0]}\nerror: {failure}", err=True)
        raise typer.Exit(1)


@app.command("list")
def list_all() -> None:
    """List the built-in scenarios, agents and suites."""
    from aocsi_bench.show import catalogue

    typer.echo(catalogue())


@app.command()
def show(
    scenario: Annotated[str, Argument(help="A built-in name or a TOML file.")],
    n_users: Users = None,
    budget: Budget = None,
    horizon: Horizon = None,
    max_age: MaxAge = None,
    seed: Annotated[int, Option(min=0, help="Whose statistics, if they are drawn.")] = 0,
    episode: Annotated[int, Option(min=1, help="Whose statistics, if they change.")] = 1,
) -> None:
    """Print a scenario's channels, ceiling, price and index tables."""
    from aocsi_bench.show import describe
    from aocsi_gym import load_scenario

    loaded = load_scenario(
        scenario, n_users=n_users, budget=budget, horizon=horizon, max_age=max_age
    )
    typer.echo(describe(loaded, seed, episode))


@app.command()
def report(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="Run folders to combine.")],
    out: Annotated[
        Path | None,
        Option(help="The folder to write to. [default: DIR if there is one, else runs/report]"),
    ] = None,
) -> None:
    """Write an HTML report, figures and tables from run folders, without running anything."""
    from aocsi_bench.combine import load_results
    from aocsi_bench.report.page import write_report

    results = load_results(*folders)
    page = write_report(results, out or (folders[0] if len(folders) == 1 else Path("runs/report")))
    typer.echo(f"{results}\n\nReport: {page}")


@app.command()
def paper(
    quick: Annotated[bool, Option("--quick", help="Small sizes, to try it out.")] = False,
    jobs: Jobs = -1,
    out: Annotated[Path | None, Option(help="[default: runs/paper, or runs/paper-quick]")] = None,
) -> None:
    """Reproduce the figures of Ornee, Kam and Shroff, and test the paper's claims."""
    from aocsi_bench.paper.reproduce import reproduce

    typer.echo(reproduce(out or Path("runs/paper-quick" if quick else "runs/paper"), quick, jobs))


@app.command()
def leaderboard(
    agent: Agents = None,
    scenario: Annotated[
        list[str] | None, Option(help="Only these scenarios of the challenge suite. Repeatable.")
    ] = None,
    seeds: Annotated[int | None, Option(min=1, help="Fewer seeds than the leaderboard's.")] = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    out: Annotated[
        Path | None, Option(help="The run folder for your agents. [default: under runs/]")
    ] = None,
) -> None:
    """Print the leaderboard, with your own agents beside it. Only yours are run."""
    from aocsi_bench.leaderboard import beside

    typer.echo(beside(agent or [], scenario or [], seeds, out, jobs, scheduler))


@app.command()
def fit(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="CSV, text or .xlsx logs.")],
    column: Annotated[list[str], Option(help="The values' column. Repeat it for a user each.")],
    budget: Annotated[int, Option(help="Users served per slot (M).")],
    out: Annotated[Path, Option(help="The scenario file to write; its plot goes beside it.")],
    edges: Annotated[
        str | None, Option(help="State boundaries, as in 0,10. An edge belongs to the upper state.")
    ] = None,
    states: Annotated[int | None, Option(help="Cut into this many states, at quantiles.")] = None,
    user_column: Annotated[str | None, Option(help="Make a user of each value in it.")] = None,
    unit: Annotated[str, Option(help="What the values are: db, linear or state.")] = "db",
    noise: Annotated[
        float | None, Option(help="The noise floor, if the values are received power; same unit.")
    ] = None,
    rates: Annotated[str | None, Option(help="Each state's rate, as in 0.5,2,5.5.")] = None,
    pool_rates: Annotated[bool, Option("--pool-rates", help="One set of rates for all.")] = False,
    replay: Annotated[
        bool, Option("--replay", help="Fit on each log's first half, and replay the second.")
    ] = False,
    horizon: Annotated[int, Option(help="Slots per episode (H).")] = 1000,
    missing: Annotated[
        list[str] | None, Option(help="A further cell that means no value. Repeatable.")
    ] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, if it is ambiguous.")] = None,
    encoding: Annotated[str | None, Option(help="The text encoding, such as cp1251.")] = None,
    sheet: Annotated[str | None, Option(help="The worksheet, if several fit.")] = None,
    force: Annotated[bool, Option("--force", help="Overwrite the output files.")] = False,
) -> None:
    """Fit Markov channels to logs, whose rows are consecutive slots, and write a scenario."""
    from aocsi_bench.logs import fitting

    plot = out.with_name(f"{out.name}.png") if out.suffix == ".png" else out.with_suffix(".png")
    for path in (out, plot):
        if path.resolve() in [file.resolve() for file in files]:
            raise ValueError(f"{path} is one of the logs; choose another --out")
        if path.exists() and not force:
            raise ValueError(f"{path} exists; pass --force to overwrite it")
    fitted = fitting.fit(
        files,
        column,
        budget=budget,
        edges=_numbers("--edges", edges),
        states=states,
        user_column=user_column,
        unit=unit.lower(),
        noise=noise,
        rates=_numbers("--rates", rates),
        pool_rates=pool_rates,
        replay=replay,
        horizon=horizon,
        name=out.stem,
        missing=missing or (),
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    fitted.save(out, overwrite=force)
    fitted.plot(plot, overwrite=force)
    typer.echo(f"{fitted}\n\nScenario: {out}\nPlot: {plot}")
    typer.echo(f"Next: aocsi bench --scenario {shlex.quote(str(out))}")


def _or(given: Any, default: Any) -> Any:
    return default if given is None else given


def _numbers(option: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(n) for n in text.replace("−", "-").split(",")]
    except ValueError:
        raise ValueError(f"{option} takes numbers between commas, got {text!r}") from None


def _tensorboard() -> str:
    """How to start the TensorBoard that is installed beside this Python."""
    import shutil

    beside = Path(sys.executable).with_name("tensorboard")
    if shutil.which("tensorboard") == str(beside) or not beside.exists():
        return "tensorboard"
    inside = beside.is_relative_to(Path.cwd())
    return shlex.quote(str(beside.relative_to(Path.cwd()) if inside else beside))


def main() -> None:
    """Run the command, turning bad input into a message."""
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    for stream in (sys.stdout, sys.stderr):  # a legacy console must not choke on ± or a name
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app()
    except Exception as error:
        expected = isinstance(error, ValueError | OSError | ImportError)
        if not (expected or isinstance(error, aocsi_bench.AgentError)):
            raise
        typer.echo(f"error: {error}", err=True)
        sys.exit(1)
