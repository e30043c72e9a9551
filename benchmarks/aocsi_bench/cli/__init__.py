"""The `aocsi` command. Each subcommand imports what it needs, so that `--help` is quick."""

import sys
import warnings
from typing import Annotated

import typer

import aocsi_bench
from aocsi_bench.cli.bench import bench
from aocsi_bench.cli.catalogue import list_all
from aocsi_bench.cli.fit import fit
from aocsi_bench.cli.leaderboard import leaderboard
from aocsi_bench.cli.paper import paper
from aocsi_bench.cli.record import record
from aocsi_bench.cli.report import report
from aocsi_bench.cli.show import show

app = typer.Typer(
    help="Benchmark wireless schedulers that see only aged channel state.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"aocsi-gym {aocsi_bench.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


app.command()(bench)
app.command("list")(list_all)
for _command in (record, show, report, paper, leaderboard, fit):
    app.command()(_command)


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
