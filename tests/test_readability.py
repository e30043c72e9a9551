"""Public docstrings explain every argument and their examples run; class names are unique."""

import ast
import doctest
import importlib
import inspect
import re
from collections import Counter

import pytest

from conftest import ROOT
from released.observed import PACKAGES

SOURCE = [ROOT / "aocsi_gym", ROOT / "agents", ROOT / "benchmarks/aocsi_bench"]
ENTRY_POINTS = ["AoCSISchedEnv", "Scenario", "load_scenario", "Agent", "Policy", "make_agent"]
ENTRY_POINTS += ["evaluate", "trainer", "ceiling", "fit"]


def public_things():
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            found[name] = thing = getattr(package, name)
            for base in getattr(thing, "__mro__", ()):
                members = vars(base) if base.__module__.startswith("aocsi_") else ()
                for member in members:
                    if member[0] != "_" and inspect.isroutine(method := getattr(thing, member)):
                        found[f"{name}.{member}"] = method
    return found


PUBLIC = public_things()


def test_every_public_docstring_explains_every_argument():
    lacking = {}
    for name, thing in PUBLIC.items():
        docstring = (inspect.getdoc(thing) or "").split(">>>")[0]
        has_signature = callable(thing) and not (
            inspect.isclass(thing)
            and issubclass(thing, Exception)
            and "__init__" not in vars(thing)
        )
        arguments = inspect.signature(thing).parameters if has_signature else {}
        missing = [
            argument
            for argument in arguments
            if argument != "self"
            and not re.search(rf"`\**{argument}`|\b{argument}(, \w+)*:", docstring)
        ]
        if missing or not docstring:
            lacking[name] = missing
    assert not lacking


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_the_main_entry_points_have_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), {"__name__": "example"}, name, None, None
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_no_two_classes_share_a_name():
    files = [file for folder in SOURCE for file in folder.rglob("*.py")]
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_bytes()))]
    counts = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert len(counts) > 50 and [name for name, count in counts.items() if count > 1] == []
