"""`aocsi record` records scripts that know nothing of it."""

import errno
import os
import re
import shutil
import signal
import subprocess
import sys

import pandas as pd
import pytest

from aocsi_bench import evaluate, load_results
from aocsi_bench.store.folder import RunFolder
from aocsi_bench.sweep import recording
from conftest import scalars, wait_for

SCRIPT = """
import os, pathlib, sys, time
import gymnasium as gym

def stalest(obs):
    return (-100 * obs[..., :10] - obs[..., 10:]).argsort(kind="stable").argsort() < 2

if __name__ == "__main__":
    name, copies, steps, end = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4:]
    if copies > 1:
        makers = [lambda: gym.make(name)] * copies
        envs = gym.vector.AsyncVectorEnv(makers, context="spawn", autoreset_mode="SameStep")
    else:
        envs = gym.vector.SyncVectorEnv([lambda: gym.make(name)], autoreset_mode="SameStep")
    obs, _ = envs.reset(seed=123)
    for _ in range(steps):
        obs = envs.step(stalest(obs))[0]
    if end == ["crash"]:
        os.kill(os.getpid(), 9)
    if end == ["wait"]:
        time.sleep(100)
"""
PLAIN = "aocsi_gym:AoCSISched-v0"
RECORD = ["record", "--scenario", "trap", "--horizon", 20, "--episodes", 4, "--out", "out"]


@pytest.fixture(autouse=True)
def script(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)


def python(*arguments):
    return ["--", sys.executable, "script.py", *arguments]


def test_a_script_stands_beside_the_agents_with_the_same_numbers(cli, tmp_path):
    agents = ["script.py:stalest", "pooled-mgf"]
    evaluate(agents, "trap", 4, 2, horizon=20, eval_episodes=1, out="out")
    assert cli("record", *RECORD[1:5], "--out", "out", *python(PLAIN, 1, 80))[0] == 0
    code, out, _ = cli(*RECORD, "--seed", 1, *python(PLAIN, 2, 40))
    assert code == 0 and "script is not ranked: it was recorded" in out and "pooled-mgf" in out
    figures = load_results("out").per_seed.set_index("agent")
    same = ["train_throughput", "train_score", "regret", "regret_vs_mgf"]
    pd.testing.assert_frame_equal(
        *(figures.loc[a, same].reset_index(drop=True) for a in ("script", "stalest"))
    )
    assert figures.loc["script", "score"].isna().all()
    assert len(scalars(tmp_path / "out/tb/trap/script/seed-1")["train/regret"]) == 4


def test_a_crash_keeps_what_was_played_and_a_rerun_keeps_both(cli, tmp_path):
    code, out, _ = cli(*RECORD, *python(PLAIN, 1, 50, "crash"))
    assert code == 137 and "stopped by SIGKILL" in out
    assert load_results("out").episodes["slots"].tolist() == [20, 40, 50]
    assert "cover only its first 80 slots" in cli(*RECORD, *python(PLAIN, 1, 130))[1]
    curve = scalars(tmp_path / "out/tb/trap/script/seed-0")["train/score"]
    assert [slot for slot, _ in curve] == [20, 40, 60, 80, 100, 120, 130]
    assert load_results("out/superseded/1").runs[0]["slots_used"] == 50


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_curves_are_live_and_an_interrupted_recording_is_kept(tmp_path, how):
    quick = (
        "import aocsi_bench.sweep.recording as r, aocsi_bench.cli as c; r._KEEP_EVERY = 1; c.main()"
    )
    command = [sys.executable, "-c", quick, *map(str, [*RECORD, *python(PLAIN, 1, 50, "wait")])]
    process = subprocess.Popen(command, cwd=tmp_path, start_new_session=True)
    try:
        place = tmp_path / "out/tb/trap/script/seed-0"
        wait_for(lambda: place.exists() and len(scalars(place).get("train/score", ())) == 2)
        wait_for(
            lambda: (tmp_path / "out/episodes.csv").exists() and load_results(tmp_path / "out").runs
        )
    finally:
        os.killpg(process.pid, how)
        process.wait(60)
    played = load_results(tmp_path / "out").episodes["slots"].tolist()
    assert played == [20, 40] + [50] * (how == signal.SIGTERM)
    assert [slot for slot, _ in scalars(place)["train/score"]] == played


def test_the_scripts_own_id_names_the_scenario(cli):
    assert cli("record", *python("aocsi_gym:aocsi/trap-mask-v0", 1, 30))[0] == 0
    run = load_results("runs/recorded").runs[0]
    assert (run["scenario"], run["agent"], run["slots_used"]) == ("trap", "script", 30)


def test_what_cannot_be_recorded_is_refused(cli, tmp_path):
    (tmp_path / "out/tb").mkdir(parents=True)  # for a TensorBoard that is started first
    (tmp_path / "models").touch()
    assert "not a run folder" in cli("record", "--out", ".", "--", "touch", "started")[2]
    assert not (tmp_path / "started").exists()
    code, _, err = cli(*RECORD, *python("aocsi_gym:aocsi/bursty-mask-v0", 1, 30))
    assert code == 1 and "exited with 1 before it played a slot" in err
    assert "cannot run nowhere" in cli(*RECORD, "--", "nowhere")[2]
    evaluate("maf", "trap", 4, 1, horizon=20, out="out")
    assert "maf has changed" in cli(*RECORD, "--name", "maf", *python(PLAIN, 1, 30))[2]
    assert "episodes 4 and 5" in cli(*RECORD, "--episodes", 5, *python(PLAIN, 1, 30))[2]


@pytest.mark.parametrize("room_returns", [True, False])
def test_a_full_disk_neither_stops_the_script_nor_loses_its_run(
    cli, tmp_path, monkeypatch, room_returns
):
    add, failures = RunFolder.add, []

    def add_on_a_full_disk(folder, *arguments):
        if str(folder.path) == "out" and not (room_returns and failures):
            failures.append((tmp_path / "failed").touch())
            raise OSError(errno.ENOSPC, "No space left on device")
        add(folder, *arguments)

    (tmp_path / "script.py").write_text(
        SCRIPT + "    while not os.path.exists('failed'): time.sleep(0.1)\n"
        "    for _ in range(10): envs.step(stalest(obs))\n"
    )
    monkeypatch.setattr(RunFolder, "add", add_on_a_full_disk)
    monkeypatch.setattr(recording, "_KEEP_EVERY", 0.1)
    code, _, err = cli(*RECORD, *python(PLAIN, 1, 50))
    assert "The command goes on" in err and code == (not room_returns)
    folder = "out" if room_returns else re.search(r"is safe in (.*), which", err)[1]
    assert load_results(folder).episodes["slots"].tolist() == [20, 40, 60]
    shutil.rmtree(folder)
