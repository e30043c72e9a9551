"""The `aocsi record` command, which records an unchanged training script."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from aocsi_bench.cli.options import Budget, Horizon, MaxAge, Objective, Users
from aocsi_bench.cli.output import show_results


def record(
    command: Annotated[list[str], Argument(metavar="-- COMMAND...", help="The script to run.")],
    name: Annotated[str | None, Option(help="Its name in tables. [default: the script's]")] = None,
    scenario: Annotated[
        str | None,
        Option(help="For environments made without one. [default: whichever the script makes]"),
    ] = None,
    seed: Annotated[int, Option(help="The run's seed, which picks the fading.")] = 0,
    episodes: Annotated[
        int | None, Option(help="The training budget to score. [default: the folder's, or 100]")
    ] = None,
    n_users: Users = None,
    budget: Budget = None,
    horizon: Horizon = None,
    max_age: MaxAge = None,
    objective: Objective = None,
    out: Annotated[Path, Option(help="The run folder.")] = Path("runs/recorded"),
) -> None:
    """Run an unchanged training script, and store all that its environments play as one run."""
    from aocsi_bench.analysis.combine import load_results
    from aocsi_bench.store.folder import RunFolder
    from aocsi_bench.sweep.evaluate import protocol_of, scenarios_of, seeds_of
    from aocsi_bench.sweep.recording import Recording
    from aocsi_gym.model.checks import check_name

    overrides: dict[str, Any] = {
        "n_users": n_users,
        "budget": budget,
        "horizon": horizon,
        "max_age": max_age,
        "objective": objective,
    }
    if scenario is None and any(value is not None for value in overrides.values()):
        raise ValueError(
            "--n-users, --budget, --horizon, --max-age and --objective need a --scenario"
        )
    name = _name_of(command) if name is None else name
    check_name("--name", name, ValueError)
    loaded = None if scenario is None else scenarios_of(scenario, **overrides)[0]
    stored = RunFolder.read(out).settings["scenarios"] if (out / "run.json").exists() else {}
    settings: dict = stored.get(loaded and loaded.name) or next(iter(stored.values()), {})
    if episodes is None or episodes == settings.get("episodes"):
        protocol = protocol_of(settings.get("episodes", 100), settings.get("eval_episodes"))
    else:
        protocol = protocol_of(episodes, None)
    code = Recording(command, name, loaded, seeds_of([seed])[0], protocol, out).run()
    show_results(load_results(out), out)
    raise typer.Exit(code if code >= 0 else 128 - code)


def _name_of(command: list[str]) -> str:
    scripts = [Path(word).stem for word in command if word.endswith((".py", ".sh"))]
    modules = [word for flag, word in pairwise(command) if flag == "-m"]
    return [*modules, *scripts, Path(command[0]).stem][0]
