"""A stored result of a user's agent is shown only when asked for, or to resume its sweep."""

import json
import os
import sys

import pandas as pd
import pytest

from aocsi_bench import AgentError, evaluate, load_results
from aocsi_bench.agent_specs import spec
from aocsi_bench.sweep import sweep, tasks
from conftest import run_python

pytestmark = pytest.mark.new_processes
SMALL = {"scenario": "trap", "episodes": 2, "horizon": 20}
# On trap, each of the first users earns 0.55 a slot, so the throughput says which count was used.
FIRST = "import numpy as np\n{}\ndef pick(obs):\n    {}\n    return np.arange(10) < count\n"
CHILD = "count = int(subprocess.check_output([sys.executable, 'child.py']))"
WAYS = {
    "a module beside it": ("from knob import COUNT", "count = COUNT"),
    "an import in a function": ("", "from knob import COUNT as count"),
    "a package": ("from pack import inner", "count = inner.COUNT"),
    "an installed package": ("from installed import COUNT", "count = COUNT"),
    "a data file": ("import pathlib", "count = int(pathlib.Path('count.txt').read_text())"),
    "a child script": (f"import subprocess, sys; {CHILD}", "pass"),
    "an environment variable": ("import os", "count = int(os.environ['COUNT'])"),
}


@pytest.fixture
def set_count(tmp_path, monkeypatch):
    """Rewrites the helpers. The user's own keep the size and time by which a `.pyc` is trusted."""
    for folder in ("pack", "site-packages"):
        (tmp_path / folder).mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "site-packages")

    def write(count):
        texts = dict.fromkeys(["knob.py", "pack/inner.py"], f"COUNT = {count}")
        for name, text in (
            texts | {"count.txt": str(count), "child.py": f"print({count})"}
        ).items():
            (tmp_path / name).write_text(text)
            os.utime(tmp_path / name, (1e9, 1e9))
        (tmp_path / "site-packages/installed.py").write_text(f"COUNT = {count}" + "\n" * count)
        monkeypatch.setenv("COUNT", str(count))

    write(2)
    return write


def write_agent(way):
    with open("mine.py", "w") as file:
        file.write(FIRST.format(*WAYS[way]))


def mine(seeds=2, out="out", **options):
    return evaluate("mine.py:pick", seeds=seeds, out=out, **SMALL, **options)


def throughputs(results):
    return results.per_seed["throughput"].round(6).tolist()


@pytest.mark.parametrize("way", WAYS)
def test_an_edit_gives_the_new_result_and_nothing_is_lost(tmp_path, set_count, way):
    write_agent(way)
    assert throughputs(mine()) == [1.1, 1.1]
    set_count(1)
    assert throughputs(mine([0])) == [0.55]
    assert throughputs(load_results("out")) == [0.55] and not list(
        tmp_path.glob("out/tb/*/*/seed-1")
    )
    assert throughputs(load_results("out/superseded/1")) == [1.1, 1.1]


def test_an_edited_file_is_read_again_in_the_callers_process_too(set_count):
    write_agent("a module beside it")
    assert throughputs(mine(in_process=True)) == [1.1, 1.1]
    set_count(1)
    assert throughputs(mine(in_process=True)) == [0.55, 0.55]


def test_playing_again_is_announced_first_and_an_equal_result_supersedes_nothing(tmp_path, capsys):
    def talking(obs):
        print("playing", file=sys.stderr)
        return [1] + [0] * 9

    for _ in range(2):
        capsys.readouterr()
        results = evaluate([talking, "maf"], seeds=2, out=tmp_path, **SMALL)
    said = capsys.readouterr().err.splitlines()
    assert "stored runs of talking on trap (seeds 0, 1) again" in said[0] and said[1] == "playing"
    assert "2 of 4 runs were reused" in str(results) and not (tmp_path / "superseded").exists()


def test_reuse_keeps_stored_runs_and_says_when_their_source_differs(set_count):
    write_agent("a module beside it")
    mine()
    assert mine(reuse=True).notices == ["2 of 2 runs were reused from out."]
    set_count(1)
    assert "with other code or options than it has now" in str(mine(reuse=True))
    assert load_results("out").notices == []
    grown = mine(3, reuse=True)
    assert throughputs(grown) == [1.1, 1.1, 0.55] and "played by different source" in str(grown)
    assert load_results("out").per_seed["agent"].nunique() == 2


def test_a_run_that_fails_replaces_nothing(tmp_path, set_count):
    write_agent("a data file")
    mine()
    (tmp_path / "count.txt").write_text("a typo")
    with pytest.raises(AgentError) as caught:
        mine(1)
    assert not caught.value.results.runs and throughputs(mine(reuse=True)) == [1.1, 1.1]


def test_new_seeds_of_an_edited_function_are_shown_apart(tmp_path):
    for count in (1, 2):
        agent = {"mine": lambda obs, count=count: [user < count for user in range(10)]}
        evaluate(agent, seeds=[count], out=tmp_path, **SMALL)
    assert load_results(tmp_path).per_seed["agent"].nunique() == 2


def test_folders_with_different_helpers_are_not_pooled(set_count):
    write_agent("an import in a function")
    for count in (1, 2):
        set_count(count)
        mine([count], out=f"out-{count}")
    both = load_results("out-1", "out-2")
    assert both.per_seed["agent"].nunique() == 2 and "module knob" in str(both)


def test_a_sweep_does_not_resume_under_other_arguments(tmp_path, monkeypatch):
    def by_argument(obs):
        return [user < int(sys.argv[1]) for user in range(10)]

    monkeypatch.setattr(sys, "argv", ["train.py", "1"])
    with monkeypatch.context() as patch:
        patch.setattr(sweep.StoredRuns, "finish", lambda self: None)
        evaluate(by_argument, seeds=1, out=tmp_path, **SMALL)
    sys.argv[1] = "2"
    assert throughputs(evaluate(by_argument, seeds=2, out=tmp_path, **SMALL)) == [1.1, 1.1]


@pytest.mark.parametrize("edited", [False, True])
def test_an_unfinished_sweep_resumes_once_if_its_source_is_the_same(set_count, monkeypatch, edited):
    def interrupted(spec, scenario, seed, *rest):
        if seed == 2:
            raise KeyboardInterrupt
        return tasks.run_task(spec, scenario, seed, *rest)

    write_agent("an import in a function")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sweep, "run_task", interrupted)
        mine(3)
    set_count(1 if edited else 2)
    resumed = mine(3)
    assert throughputs(resumed) == [0.55 if edited else 1.1] * 3
    assert ("keeping pick on trap (seeds 0, 1)" in str(resumed)) != edited
    assert "3 stored runs were played again" in str(mine(3))


def test_a_scripts_agent_has_one_fingerprint_in_every_process(tmp_path):
    script = """
import dataclasses, enum, numba, numpy as np
from aocsi_bench.agent_specs.parsing import agent_specs_of
Kind, names, rng = enum.Enum("Kind", "A B"), {"a", "b", "c", "d"}, np.random.default_rng()
count = numba.njit(lambda: COUNT)
@dataclasses.dataclass
class Mine:
    kind: Kind = Kind.A
    def act(self, obs, info): return rng.permutation(10) < count() * bool(names)
for COUNT in (1, 2):
    print(agent_specs_of(Mine(), in_process=True)[0].fingerprint)
"""
    first, second = (run_python("-c", blank + script).split() for blank in ("", "\n\n"))
    assert first == second and first[0] != first[1]


def test_the_commands_play_again_unless_told_to_reuse(cli, tmp_path):
    command = ["leaderboard", "--scenario", "trap", "--seeds", 1, "--agent", "mine.py:pick"]
    (tmp_path / "mine.py").write_text(
        "from aocsi_agents import TableAgent\n"
        "import numpy as np\n"
        "class pick(TableAgent):\n"
        "    def index_table(self):\n"
        "        from knob import SIGN\n"
        "        return SIGN * np.arange(10.0).reshape(10, 1, 1)\n"
    )
    lines = []
    for sign, flags in (("-1", []), ("+1", ["--reuse"]), ("+1", [])):
        (tmp_path / "knob.py").write_text(f"SIGN = {sign}")
        code, out, _ = cli(*command, *flags)
        assert code == 0 and ("reused" in out) == bool(flags)
        lines += [line for line in out.splitlines() if "pick (yours)" in line][-1:]
    assert ["1.1000" in line for line in lines] == [True, True, False]
    assert len(list(tmp_path.glob("runs/*"))) == 1


def test_runs_of_an_edited_built_in_agent_are_run_again(tmp_path, monkeypatch):
    from aocsi_agents.index.baselines import MaxAgeFirst, Random

    before = evaluate("maf", seeds=2, **SMALL, out=tmp_path)
    monkeypatch.setattr(MaxAgeFirst, "plan", Random.plan)
    for module in (spec, tasks):
        monkeypatch.setattr(module, "OUR_DIGEST", "edited")
    after = evaluate("maf", seeds=2, **SMALL, out=tmp_path)
    assert throughputs(after) == throughputs(evaluate("random", seeds=2, **SMALL))
    assert throughputs(after) != throughputs(before)


def test_a_command_reports_what_it_was_asked_for(cli, tmp_path):
    command = ["bench", "--scenario", "trap", "--episodes", 2, "--horizon", 20, "--seeds", 2]
    cli(*command, "--agent", "myopic", "--agent", "maf", "--first-seed", 1000, "--out", "shared")
    tables = []
    for out in ("shared", "alone"):
        cli(*command, "--agent", "myopic", "--out", out)
        lines = (tmp_path / out / "table.md").read_text().splitlines()
        rows = [line.split("|") for line in lines]
        seconds = next(row for row in rows if len(row) > 1).index(" seconds ")
        tables.append([row[:seconds] + row[seconds + 1 :] for row in rows])
    assert tables[0] == tables[1]
    assert len(json.loads((tmp_path / "shared/run.json").read_text())["runs"]) == 6
    assert set(pd.read_csv(tmp_path / "shared/episodes.csv")["seed"]) == {0, 1, 1000, 1001}
