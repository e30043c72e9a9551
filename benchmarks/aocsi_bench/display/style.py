"""One look for all figures, and one colour per agent."""

import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aocsi_gym.io.files import write_atomically

# From the colour-blind-safe palettes of Okabe and Ito and of Paul Tol. No palette keeps this many
# apart by colour alone, so each family of agents also has its own dashes.
_BUILT_IN = {
    "random": ("#999999", ":"),
    "maf": ("#DDCC77", ":"),
    "static": ("#CC6677", "--"),
    "myopic": ("#E69F00", "--"),
    "joint-myopic": ("#000000", "--"),
    "pf": ("#EE7733", "--"),
    "longest-queue": ("#8C6D31", ":"),
    "max-weight": ("#AA3377", "--"),
    "olla": ("#8C6D31", ":"),
    "whittle": ("#56B4E9", "--"),
    "mgf": ("#0072B2", "--"),
    "online-mgf": ("#D55E00", "-"),
    "online-whittle": ("#CC79A7", "-"),
    "pooled-mgf": ("#009E73", "-"),
    "wiql": ("#222255", "-"),
    "ppo": ("#332288", "-."),
    "a2c": ("#999933", "-."),
    "dqn": ("#882255", "-."),
    "maskable-ppo": ("#44AA99", "-."),
    "recurrent-ppo": ("#88CCEE", "-."),
    "index-ppo": ("#AA4499", "-."),
    "memory-ppo": ("#BB5566", "-."),
    "attention-ppo": ("#EE7733", "-."),
}
_OTHERS = ["#661100", "#6699CC", "#117733", "#EE3377", "#555555", "#997700", "#004488", "#EE8866"]
_RC = {
    "text.parse_math": False,  # a $ in a name is text
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "font.size": 9,
    "lines.linewidth": 1.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,
}

Styles = dict[str, dict[str, Any]]


def styles_for(agents: Iterable[str]) -> Styles:
    """Return each agent's line colour and dashes. A built-in agent always has the same ones."""
    names = list(dict.fromkeys(agents))
    spare = cycle([(colour, dash) for dash in ("-", "--", ":", "-.") for colour in _OTHERS])
    others = {name: next(spare) for name in sorted(names) if name not in _BUILT_IN}
    pairs = _BUILT_IN | others
    styles: Styles = {
        name: {"color": pairs[name][0], "linestyle": pairs[name][1]} for name in names
    }
    for name in styles.keys() & {"random", "whittle"}:  # these often lie under maf and mgf
        styles[name]["linewidth"] = 3
    return styles


@contextmanager
def styled() -> Iterator[None]:
    """Apply the project's Matplotlib style. Draw and render figures inside this context."""
    with matplotlib.rc_context(_RC), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_figure(width: float, height: float) -> Figure:
    """Return a figure that needs no display, with its size in inches."""
    return Figure(figsize=(width, height), layout="constrained")


def add_legend(figure: Figure, styles: Styles) -> None:
    """Add one legend to the right of the figure's panels."""
    handles = [Line2D([], [], **style) for style in styles.values()]
    figure.legend(handles, list(map(label_of, styles)), loc="outside right center", handlelength=3)


def label_of(name: str) -> str:
    """Return `name` shortened for a figure.

    A leading underscore gets a space before it, or Matplotlib would hide the label.
    """
    name = " ".join(name.split())
    return " " * name.startswith("_") + (name if len(name) <= 44 else f"{name[:24]}…{name[-19:]}")


def render(figure: Figure, suffix: str = "png") -> bytes:
    """Return the figure as the content of a file of type `suffix`."""
    file = io.BytesIO()
    figure.savefig(
        file, format=suffix, dpi=110, metadata={"CreationDate": None} if suffix == "pdf" else {}
    )
    figure.set_layout_engine("none")  # the layout is found; do not search again
    return file.getvalue()


def save_figure(figure: Figure, folder: Path, stem: str) -> bytes:
    """Write the figure as a PNG and a PDF file, and return the PNG's content."""
    png = render(figure)
    write_atomically(folder / f"{stem}.png", png)
    write_atomically(folder / f"{stem}.pdf", render(figure, "pdf"))
    return png
