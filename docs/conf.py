"""Sphinx's settings for the documentation site, which `make docs` builds.

The pages are plain Markdown, so that they read well in the repository too. The hooks below add what
only the site has: the scenario cards, a copy of the leaderboard, and links to the API reference.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util import logging

ROOT = Path(__file__).parents[1]
GENERATED = ROOT / "docs/generated"

project = "aocsi-gym"
release = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["site.css"]

myst_heading_anchors = 4
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600  # seconds for a cell, which is ample for a busy machine

default_role = "literal"  # docstrings mark code with single backticks
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_numpy_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"


def write_generated_pages(app: Sphinx) -> None:
    """Write the scenario cards, and copy the leaderboard into the site."""
    shutil.rmtree(GENERATED, ignore_errors=True)
    # The cards play a few slots each, which is quicker than compiling their kernels.
    subprocess.run(
        [sys.executable, ROOT / "benchmarks/write_scenario_cards.py", GENERATED],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        check=True,
    )
    page = (ROOT / "benchmarks/LEADERBOARD.md").read_text("utf-8")
    (GENERATED / "leaderboard.md").write_text(page.replace("](../docs/", "](../"), "utf-8")
    shutil.copy(ROOT / "benchmarks/leaderboard.png", GENERATED)


def link_within_the_site(app: Sphinx, page: str, source: list[str]) -> None:
    """Point a page's links at the site's leaderboard, cards and API reference."""
    text = source[0].replace("](../benchmarks/LEADERBOARD.md", "](generated/leaderboard.md")
    first_cell = re.compile(r"(?m)^\| `([\w-]+)` \|")
    if page == "scenarios":
        table, heading, rest = text.partition("\n## In Python")
        text = first_cell.sub(r"| [`\1`](generated/\1.md) |", table) + heading + rest
    elif page == "reference":
        names, heading, commands = text.partition("\n## Commands")
        text = first_cell.sub(r"| {py:obj}`.\1` |", names) + heading + commands
    source[0] = text


def adapt_docstring(
    app: Sphinx, what: str, name: str, thing: Any, options: Any, lines: list[str]
) -> None:
    """Turn the Markdown habits of our docstrings into reStructuredText, in place."""
    text = re.sub(r"(?m)^## (.*)$", r".. rubric:: \1\n", "\n".join(lines))
    # A plural such as `Channel`s needs an escaped space after its closing backtick.
    text = re.sub(r"(`[^`]+`)(\w?)", lambda code: code[1] + (code[2] and rf"\ {code[2]}"), text)
    if text and what in ("property", "attribute"):
        text = f": {text}"  # or napoleon takes whatever precedes the first colon for a type
    lines[:] = text.split("\n")


def warn_of_missing_name(app: Sphinx, environment: Any, link: Any, text: Any) -> None:
    """Warn if a public name is not in the API reference, which Sphinx would let pass."""
    if link.get("refdoc") == "reference" and link.get("refdomain") == "py":
        logging.getLogger(__name__).warning("docs/api lacks %s", link["reftarget"])


def setup(app: Sphinx) -> None:
    """Connect the hooks."""
    app.connect("builder-inited", write_generated_pages)
    app.connect("source-read", link_within_the_site)
    app.connect("autodoc-process-docstring", adapt_docstring, priority=400)  # before napoleon
    app.connect("missing-reference", warn_of_missing_name, priority=1000)
