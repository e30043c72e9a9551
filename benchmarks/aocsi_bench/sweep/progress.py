"""Showing how far a sweep has come, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def progress_of(title: str, total: int, shown: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function to call with the label of each finished task.

    If `shown`, it advances a bar on a terminal, and elsewhere prints a line.
    """
    console = Console(stderr=True)
    text = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), text)
    live = shown and total > 0 and console.is_terminal
    bar = Progress(*columns, console=console, disable=not live)
    task = bar.add_task(title, total=total)

    def done(label: str) -> None:
        bar.update(task, advance=1, description=f"{title}: {label}")
        if shown and not live:
            console.out(f"[{bar.tasks[0].completed:.0f}/{total}] {title}: {label}", highlight=False)

    if not live:
        yield done
        return
    with bar:
        yield done
