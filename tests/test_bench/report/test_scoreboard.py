"""What the scoreboard draws, read back from the figure."""

import numpy as np
import pandas as pd
import pytest

from aocsi_bench.analysis.summaries import PER_SEED_COLUMNS
from aocsi_bench.report.scoreboard import scoreboard

SUITES = {"wide": ["c", "a", "b"], "narrow": ["d"]}
TOLD = {"steady", "uneven", "partial"}
SCORES = {  # on c, a, b and d. By its mean, "uneven" would come after "steady".
    "blind": [-0.2, -0.001, 0.3, None],
    "steady": [0.7, 0.716, 0.6, 0.8],
    "partial": [None, 0.5, None, None],
    "learner": [0.95, 0.4, 0.35, 0.85],
    "uneven": [0.9, 0.88, 0.1, 0.79],
}
# Three seeds lie at the mean and this far to each side. Only these two leads are unclear.
SPREADS = {("uneven", "d"): 0.05, ("blind", "b"): 0.1}


@pytest.fixture(scope="module")
def grid():
    """The axes, `[section, suite]`."""
    rows = [
        (scenario, agent, seed, mean + (seed - 1) * SPREADS.get((agent, scenario), 0.002))
        for agent, means in SCORES.items()
        for scenario, mean in zip("cabd", means, strict=True)
        if mean is not None
        for seed in range(3)
    ]
    table = pd.DataFrame(rows, columns=["scenario", "agent", "seed", "score"])
    table = table.assign(adjusted=2 + 3 * table["score"], best_kind="bound", unranked="")
    figure = scoreboard(table.reindex(columns=PER_SEED_COLUMNS), SUITES, TOLD)
    return np.reshape(figure.axes, (3, 2))


def texts(labels):
    return [label.get_text() for label in labels]


def cells(section):
    """{(row's label, column's label): text} across the suites."""
    agents, found = texts(section[0].get_yticklabels()), {}
    for axes, scenarios in zip(section, SUITES.values(), strict=True):
        for text in axes.texts:
            column, row = text.get_position()
            found[agents[row], scenarios[column]] = text
    return found


def numbers(section):
    found = {place: text.get_text() for place, text in cells(section).items()}
    agents = texts(section[0].get_yticklabels())
    return {agent: [found.get((agent, scenario)) for scenario in "cabd"] for agent in agents}


def test_rows_are_in_sections_by_median_score(grid):
    assert [(axes.get_ylabel(), texts(axes.get_yticklabels())) for axes in grid[:, 0]] == [
        ("Known statistics", ["uneven", "steady", "partial"]),
        ("Unknown statistics", ["learner", "blind"]),
        ("", ["1 − the best score"]),
    ]
    assert not any(axes.get_yticklabels() for axes in grid[:, 1])


def test_columns_are_in_the_order_of_the_suites(grid):
    shown = [(axes.get_title(), texts(axes.get_xticklabels())) for axes in grid[0]]
    assert shown == list(SUITES.items())


def test_cells_show_the_mean_score_or_nothing(grid):
    assert numbers(grid[0]) == {
        "uneven": ["0.90", "0.88", "0.10", "0.79"],
        "steady": ["0.70", "0.72", "0.60", "0.80"],
        "partial": [None, "0.50", None, None],
    }
    assert numbers(grid[1]) == {
        "learner": ["0.95", "0.40", "0.35", "0.85"],
        "blind": ["−0.20", "0.00", "0.30", None],
    }


def test_only_missing_cells_are_white(grid):
    for axes in grid.flat:
        white = (np.asarray(axes.images[0].get_array()) == 1).all(axis=-1)
        coloured = {(column, row) for row, column in np.argwhere(~white)}
        assert coloured == {text.get_position() for text in axes.texts}


def test_bold_is_the_best_of_a_section_or_not_clearly_behind(grid):
    told, not_told, last = (
        {place for place, text in cells(section).items() if text.get_fontweight() == "bold"}
        for section in grid
    )
    assert told == {
        ("uneven", "c"),
        ("uneven", "a"),
        ("steady", "b"),
        ("steady", "d"),
        ("uneven", "d"),
    }
    assert not_told == {("blind", "b"), *(("learner", scenario) for scenario in "cabd")}
    assert not last


def test_the_last_row_is_what_neither_section_reaches(grid):
    assert numbers(grid[2]) == {"1 − the best score": ["0.05", "0.12", "0.40", "0.15"]}
