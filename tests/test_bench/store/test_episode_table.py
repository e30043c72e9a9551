import csv
import io
import json
import random
import shutil

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from aocsi_bench import evaluate, load_results
from aocsi_bench.store.folder import FolderError

AGENTS = {"maf": "maf", " Mine": "online-mgf"}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, evaluate(AGENTS, "trap", 11, 2, horizon=20, eval_episodes=2, out=folder)


@pytest.fixture
def saved(original, tmp_path):
    """Reads the folder after `change` has had the rows of its table."""
    folder = shutil.copytree(original[0], tmp_path / "run")

    def read(change, encoding="utf-8", **dialect):
        rows, text = (
            list(csv.reader(io.StringIO((folder / "episodes.csv").read_text()))),
            io.StringIO(),
        )
        csv.writer(text, **dialect).writerows(change(rows))
        (folder / "episodes.csv").write_bytes(text.getvalue().encode(encoding))
        return load_results(folder)

    return read


def cells(change):
    return lambda rows: [list(map(change, row)) for row in rows]


def shuffled(seed):
    return lambda rows: [rows[0], *random.Random(seed).sample(rows[1:], len(rows) - 1)]


COMMAS = cells(lambda cell: cell.replace(".", ","))
SAVINGS = {
    "semicolons": (COMMAS, {"delimiter": ";", "encoding": "utf-8-sig"}),
    "quoted commas": (COMMAS, {"quoting": csv.QUOTE_ALL}),
    "tabs": (list, {"delimiter": "\t", "encoding": "utf-16"}),
    "upper case": (cells(str.upper), {}),
    "padded": (cells(" {} ".format), {}),
    "empty edges": (lambda rows: [[*row, "", ""] for row in [*rows, [""] * len(rows[0])]], {}),
    "columns reversed": (lambda rows: [row[::-1] for row in rows], {}),
    "sorted as text": (lambda rows: [rows[0], *sorted(rows[1:])], {}),
} | {f"shuffled {seed}": (shuffled(seed), {}) for seed in range(4)}


@pytest.mark.parametrize("how", SAVINGS)
def test_saved_again_it_reads_the_same(original, saved, how):
    results = saved(SAVINGS[how][0], **SAVINGS[how][1])
    pd.testing.assert_frame_equal(results.episodes, original[1].episodes, check_exact=True)
    assert str(results) == str(original[1])


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        *[("regret", cell) for cell in ("#VALUE!", "", "1,5", "inf")],
        *[
            ("expected_throughput", ""),
            ("episode", "2.5"),
            ("seed", ""),
            ("agent", ""),
            ("phase", "test"),
        ],
    ],
)
def test_a_bad_cell_is_named(saved, column, cell):
    def spoil(rows):
        rows[4][rows[0].index(column)] = cell
        return rows

    with pytest.raises(FolderError, match=f"episodes.csv, row 5, column '{column}'"):
        saved(spoil)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: [*rows[:3], rows[2], *rows[4:]], "row 4, .* twice"),
        (cells(lambda cell: cell.replace("maf", "max")), "lacks rows .* rows of .*'max'"),
        (lambda rows: rows[:3] + rows[4:], "lacks rows .* train episode 3"),
        (lambda rows: [row for row in rows if row[3] != "eval"], "lacks rows .* eval episode 1"),
        (lambda rows: [*rows, [*rows[1][:4], "12", *rows[1][5:]]], "extra rows .* episode 12"),
    ],
)
def test_doubled_and_missing_rows_are_refused(saved, change, message):
    with pytest.raises(FolderError, match=message):
        saved(change)


def test_an_unranked_run_needs_no_held_out_rows(saved, tmp_path):
    content = json.loads((tmp_path / "run/run.json").read_text())
    content["runs"] = [
        run | {"unranked": "no policy", "rows": {"train": 11}} for run in content["runs"]
    ]
    (tmp_path / "run/run.json").write_text(json.dumps(content))
    results = saved(lambda rows: [row for row in rows if row[3] != "eval"])
    assert results.per_seed["unranked"].tolist() == ["no policy"] * 4


def test_runs_of_one_name_in_two_folders_are_two_trials(original, tmp_path):
    evaluate({"maf": "random"}, "trap", 11, 1, horizon=20, eval_episodes=2, out=tmp_path)
    trials = set()
    for folder in (original[0], tmp_path):
        events = EventAccumulator(str(folder / "tb/trap/maf/seed-0")).Reload()
        content = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
        trials.add(parse_session_start_info_plugin_data(content).group_name)
    assert len(trials) == 2
