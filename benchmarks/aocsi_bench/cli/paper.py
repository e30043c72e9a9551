"""The `aocsi paper` command, which reproduces the paper's figures."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from aocsi_bench.cli.options import Jobs


def paper(
    quick: Annotated[bool, Option("--quick", help="Small sizes, to try it out.")] = False,
    jobs: Jobs = -1,
    out: Annotated[Path | None, Option(help="[default: runs/paper, or runs/paper-quick]")] = None,
) -> None:
    """Reproduce the figures of Ornee, Kam and Shroff, and test the paper's claims."""
    from aocsi_bench.paper.reproduce import reproduce

    typer.echo(reproduce(out or Path("runs/paper-quick" if quick else "runs/paper"), quick, jobs))
