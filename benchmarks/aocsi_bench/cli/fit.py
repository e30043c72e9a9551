"""`aocsi fit`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option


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


def _numbers(option: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(n) for n in text.replace("−", "-").split(",")]
    except ValueError:
        raise ValueError(f"{option} takes numbers between commas, got {text!r}") from None
