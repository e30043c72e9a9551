"""What a command prints when its runs are done."""

import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

import typer


def show_results(results: Any, out: Path) -> None:
    """Print the tables, write the report, and say where it and the curves are."""
    from aocsi_bench.report.page import write_report

    typer.echo(f"\n{results}")
    if results.runs:
        typer.echo(f"\nReport: {write_report(results, out)}")
        show_curves(out)


def show_curves(out: Path) -> None:
    """Print the command that shows a folder's curves in TensorBoard."""
    typer.echo(f"Curves: {_tensorboard()} --logdir {shlex.quote(str(out / 'tb'))}")


def _tensorboard() -> str:
    """Return the command that starts the TensorBoard installed beside this Python."""
    program = Path(sys.executable).with_name("tensorboard")
    if shutil.which("tensorboard") == str(program) or not program.exists():
        return "tensorboard"
    inside = program.is_relative_to(Path.cwd())
    return shlex.quote(str(program.relative_to(Path.cwd()) if inside else program))
