"""Options that several commands share."""

from typing import Annotated

from typer import Option

Agents = Annotated[
    list[str] | None,
    Option(
        "--agent",
        help="A name, name(option=value), file.py:name, a saved agent or a folder of them; "
        "NAME=AGENT labels it. Repeatable.",
    ),
]
Jobs = Annotated[int, Option(help="Local processes; -1 for one per core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Users = Annotated[int | None, Option("--n-users", help="N, scaling the scenario's groups.")]
Budget = Annotated[int | None, Option(help="M, in place of the scenario's.")]
Horizon = Annotated[int | None, Option(help="H, in place of the scenario's.")]
Objective = Annotated[str | None, Option(help="throughput or fair, in place of the scenario's.")]
MaxAge = Annotated[int | None, Option(help="The cap on observed ages.")]
Reuse = Annotated[
    bool, Option("--reuse", help="Keep your agents' stored runs, in place of playing them again.")
]
