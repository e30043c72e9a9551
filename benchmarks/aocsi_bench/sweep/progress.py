"""Showing how far a sweep has come, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_LINES = 8


@contextmanager
def progress_of(title: str, total: int, shown: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function to call with the label of each finished task.

    If `shown`, it advances a bar on a terminal, and elsewhere prints up to eight lines.
    """
    console = Console(stderr=True)
    text = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), text)
    live = shown and total > 0 and console.is_terminal
    bar = Progress(*columns, console=console, disable=not live)
    task = bar.add_task(title, total=total)

    def done(label: str) -> None:
        bar.update(task, advance=1, description=f"{title}: {label}")
        count = int(bar.tasks[0].completed)
        if shown and not live and count * _LINES // total > (count - 1) * _LINES // total:
            console.out(f"[{count}/{total}] {title}: {label}", highlight=False)

    if not live:
        yield done
        return
    with bar:
        yield done
