"""The `aocsi fit` command, which fits a scenario to measured channel traces."""

import shlex
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option


def fit(
    context: typer.Context,
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE...", help="Text, JSON, .xlsx, Parquet, .npy, .mat; archives; folders."
        ),
    ],
    column: Annotated[
        list[str] | None,
        Option(
            help="The values' column: a name, 'ch*' or a number. Repeatable. Omit it for a list."
        ),
    ] = None,
    budget: Annotated[int | None, Option(help="Users served per slot (M).")] = None,
    out: Annotated[
        Path | None, Option(help="The scenario file to write; its plot goes beside it.")
    ] = None,
    edges: Annotated[
        str | None, Option(help="State boundaries, as in 0,10. An edge belongs to the upper state.")
    ] = None,
    states: Annotated[int | None, Option(help="Cut into this many states, at quantiles.")] = None,
    user_column: Annotated[str | None, Option(help="Make a user of each value in it.")] = None,
    where: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Keep only such rows. Repeatable.")
    ] = None,
    join: Annotated[bool, Option("--join", help="Make one user of its rows in all files.")] = False,
    time_column: Annotated[
        str | None, Option(help="By default it is looked for; none takes rows as they stand.")
    ] = None,
    slot: Annotated[str | None, Option(help="Resample to a longer slot, as in 10ms.")] = None,
    unit: Annotated[
        str, Option(help="What the values are: db, linear or state. The column's name may say.")
    ] = "db",
    noise: Annotated[
        float | None, Option(help="The noise floor, if the values are received power; same unit.")
    ] = None,
    rates: Annotated[str | None, Option(help="Each state's rate, as in 0.5,2,5.5.")] = None,
    pool_rates: Annotated[bool, Option("--pool-rates", help="One set of rates for all.")] = False,
    replay: Annotated[
        bool, Option("--replay", help="Fit and train on each log's first half; score on the rest.")
    ] = False,
    aligned: Annotated[
        bool, Option("--aligned", help="Replay users that were recorded together in step.")
    ] = False,
    horizon: Annotated[int, Option(help="Slots per episode (H).")] = 1000,
    missing: Annotated[
        list[str] | None, Option(help="A further cell that means no value. Repeatable.")
    ] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, if it is ambiguous.")] = None,
    encoding: Annotated[str | None, Option(help="The text encoding, such as cp1251.")] = None,
    sheet: Annotated[str | None, Option(help="The worksheet, if several fit.")] = None,
    allow_mixed: Annotated[
        bool, Option("--allow-mixed", help="Fit rows as one channel though a column splits them.")
    ] = False,
    force: Annotated[bool, Option("--force", help="Overwrite the output files.")] = False,
) -> None:
    """Fit Markov channels to measured logs, and write a scenario."""
    from aocsi_bench.traces.fitting import fit as fitting

    for path in (out, _plot_path(out)) if out else ():
        if path.resolve() in [file.resolve() for file in files]:
            raise ValueError(f"{path} is one of the logs; choose another --out")
        if path.exists() and not force:
            raise ValueError(f"{path} exists; pass --force to overwrite it")
    source = context.get_parameter_source("unit")
    fitted = fitting.fit(
        files,
        column or (),
        budget=budget,
        edges=_numbers("--edges", edges),
        states=states,
        user_column=user_column,
        where=where or (),
        join=join,
        time_column=time_column,
        slot=slot,
        unit=unit.lower() if source and source.name != "DEFAULT" else fitting.UNSTATED_UNIT,
        noise=noise,
        rates=_numbers("--rates", rates),
        pool_rates=pool_rates,
        replay=replay,
        aligned=aligned,
        horizon=horizon,
        name=out.stem if out else "fitted",
        missing=missing or (),
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        allow_mixed=allow_mixed,
    )
    if out is None:
        typer.echo(f"{fitted}\n\nNothing is written; pass --out FILE.toml to keep the scenario.")
        return
    plot = _plot_path(out)
    fitted.save(out, overwrite=force)
    fitted.plot(plot, overwrite=force)
    typer.echo(f"{fitted}\n\nScenario: {out}\nPlot: {plot}")
    typer.echo(f"Next: aocsi bench --scenario {shlex.quote(str(out))}")


def _plot_path(out: Path) -> Path:
    return out.with_name(f"{out.name}.png") if out.suffix == ".png" else out.with_suffix(".png")


def _numbers(option: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(n) for n in text.replace("−", "-").split(",")]
    except ValueError:
        raise ValueError(f"{option} takes numbers between commas, got {text!r}") from None
