"""Tables in a terminal and in a notebook."""

import re
from xml.etree import ElementTree

import pytest

from aocsi_bench import evaluate
from aocsi_bench.display.text_table import Table, as_text


@pytest.fixture(scope="module")
def results():
    agents = {"<b>$x$ & y": "maf", "mgf": "mgf"}
    return evaluate(agents, ["trap-small", "fair-trap"], 3, 2, horizon=20)


@pytest.mark.parametrize("width", [60, 80, 100, 120])
def test_tables_fit_the_terminal_and_keep_their_first_columns(results, width, monkeypatch):
    whole = str(results)
    monkeypatch.setenv("COLUMNS", str(width))
    fitted = str(results)
    assert width - 25 < max(map(len, fitted.splitlines())) <= width
    rows = [re.findall(r"(?m)^  [#\d].*", text) for text in (whole, fitted)]
    assert len(rows[0]) == 6 and "score" in rows[1][0]
    assert all(full.startswith(cut) for full, cut in zip(*rows, strict=True))
    assert "summary()" in fitted and "summary()" not in whole


def test_empty_columns_give_way_first(monkeypatch):
    monkeypatch.setenv("COLUMNS", "30")
    rows = [["#", "agent", "score", "earned", "regret", "age"], ["-", "a", "-", "1", "2", "3"]]
    assert as_text([Table("t", "", rows)]).split("\n")[1] == "  #  agent  earned  regret"


def test_a_notebook_shows_every_column_and_names_as_text(results):
    tables = ElementTree.fromstring(results._repr_html_()).findall("table")
    cells = [[cell.text for cell in row] for table in tables for row in table.iter("tr")]
    printed = re.findall(r"(?m)^  ([#\d].*)", str(results))
    assert cells == [re.split(" {2,}", line) for line in printed]
    assert cells[2][1] == "<b>$x$ & y"
