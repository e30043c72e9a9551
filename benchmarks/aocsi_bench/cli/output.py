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
    """Say how to see a folder's curves."""
    typer.echo(f"Curves: {_tensorboard()} --logdir {shlex.quote(str(out / 'tb'))}")


def _tensorboard() -> str:
    """How to start the TensorBoard that is installed beside this Python."""
    beside = Path(sys.executable).with_name("tensorboard")
    if shutil.which("tensorboard") == str(beside) or not beside.exists():
        return "tensorboard"
    inside = beside.is_relative_to(Path.cwd())
    return shlex.quote(str(beside.relative_to(Path.cwd()) if inside else beside))
