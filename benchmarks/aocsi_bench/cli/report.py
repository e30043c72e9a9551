"""The `aocsi report` command, which writes a report from run folders."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option


def report(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="Run folders to combine.")],
    out: Annotated[
        Path | None,
        Option(help="The folder to write to. [default: DIR if there is one, else runs/report]"),
    ] = None,
) -> None:
    """Write an HTML report, figures and tables from run folders, without running anything."""
    from aocsi_bench.analysis.combine import load_results
    from aocsi_bench.report.page import write_report

    results = load_results(*folders)
    page = write_report(results, out or (folders[0] if len(folders) == 1 else Path("runs/report")))
    typer.echo(f"{results}\n\nReport: {page}")
