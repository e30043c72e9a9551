"""Writes docs/extensions.md from what extensions, ceilings and agents declare."""

import importlib
from collections.abc import Collection
from pathlib import Path

from aocsi_agents.planning.relaxation import PLANNERS
from aocsi_agents.registry import AGENTS
from aocsi_bench.ceilings.clairvoyant import SUPPORTED_EXTENSIONS as CLAIRVOYANT
from aocsi_gym.extensions import EXTENSIONS, can_combine
from aocsi_gym.extensions.base import Extension

PAGE = Path(__file__).parents[1] / "docs/extensions.md"
CEILING_MODULES = {
    "Exact optimum": "optimum",
    "Pair bound": "pairs.bound",
    "Clairvoyant": "clairvoyant",
}
TEXT = """# What combines with what

An extension adds something to the paper's model. [Scenarios](scenarios.md),
[Environment](environment.md#fairness-and-queues), [Link adaptation](link-adaptation.md) and
[New users](new-users.md) describe them. Anything that this page does not
mark "yes" is refused by name. `python benchmarks/write_extensions_page.py` writes it from the
declarations in the code.

## In one scenario

Without a ceiling, agents are still ranked, but they have no score.

{pairs}

## Ceilings

The clairvoyant is only for scenarios with replay, and the others hold for the paper's model too.
With M = N, the optimum is also known wherever serving everyone is best and has an exact value.

{ceilings}

## Built-in agents

"Yes" means that the agent plays. [Agents](agents.md#fairness-and-queues) says which ones plan for
the objective. `longest-queue` and `max-weight` need queues, and `olla` needs rate choice.
`pooled-mgf` does not take new users together with queues or ACKs. Your own agent plays
everything, unless it sets `supported_extensions`.

{agents}
"""


def heading(extension: type[Extension]) -> str:
    """Return an extension's title with a capital first letter."""
    return extension.TITLE[0].upper() + extension.TITLE[1:]


def table(rows: dict[str, list[str]]) -> str:
    """Return a Markdown table with a column for each extension."""
    header = ["", *(heading(extension) for extension in EXTENSIONS)]
    lines = [header, ["---"] * len(header), *([name, *cells] for name, cells in rows.items())]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def supported(names: Collection[str]) -> list[str]:
    """Return a cell for each extension, which says whether it is among `names`."""
    return ["yes" if extension.NAME in names else "no" for extension in EXTENSIONS]


def combination(one: type[Extension], other: type[Extension]) -> str:
    """Return the cell that says whether a scenario can have both extensions."""
    if one is other or not can_combine(one, other):
        return "" if one is other else "no"
    if "replay" in (names := {one.NAME, other.NAME}) and names <= {*CLAIRVOYANT}:
        return "yes"
    planners = [PLANNERS.get(extension.NAME) for extension in (one, other)]
    return "yes" if all(planners) and can_combine(*planners) else "yes, without a ceiling"


def page() -> str:
    """Return the page's text."""
    pairs = {heading(one): [combination(one, other) for other in EXTENSIONS] for one in EXTENSIONS}
    ceilings = {"Lagrangian bound": supported(PLANNERS)} | {
        title: supported(
            importlib.import_module(f"aocsi_bench.ceilings.{name}").SUPPORTED_EXTENSIONS
        )
        for title, name in CEILING_MODULES.items()
    }
    agents = {f"`{name}`": supported(agent.supported_extensions) for name, agent in AGENTS.items()}
    return TEXT.format(pairs=table(pairs), ceilings=table(ceilings), agents=table(agents))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
