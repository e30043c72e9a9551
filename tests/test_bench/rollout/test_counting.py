"""Every slot of a run is counted, wherever it is played, and on a full disk too."""

import errno
import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import gymnasium as gym
import joblib
import pytest

from aocsi_bench import evaluate, trainer
from aocsi_bench.rollout.capture import counting_all
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.rollout.shared_log import SharedEpisodeLog
from aocsi_gym import load_scenario

pytestmark = pytest.mark.new_processes
SMALL = {"scenario": "trap", "episodes": 4, "horizon": 10, "eval_episodes": 1}
MASK = [1, 1] + [0] * 8


def play(slots):
    env = gym.make("aocsi_gym:AoCSISched-v0")
    env.reset()
    for _ in range(slots):
        if env.step(MASK)[3]:
            env.reset()


def in_threads(shares):
    sys.setswitchinterval(1e-6)
    with ThreadPoolExecutor(len(shares)) as pool:
        list(pool.map(play, shares))


def in_pool(method, shares):
    with multiprocessing.get_context(method).Pool(len(shares)) as pool:
        pool.map(play, shares, chunksize=1)


def in_joblib(shares):
    joblib.Parallel(len(shares))(map(joblib.delayed(play), shares))


ROUTES = {"threads": in_threads, "joblib": in_joblib}
ROUTES |= {method: partial(in_pool, method) for method in multiprocessing.get_all_start_methods()}


@pytest.mark.parametrize("route", ROUTES)
def test_workers_that_play_at_once_are_counted_on_every_seed(route):
    spread = ROUTES[route]
    mine = trainer(lambda trial: spread([2000, 2000]) or (lambda obs: MASK))
    results = evaluate(mine, seeds=1 + (route == "forkserver"), **SMALL)
    for _, rows in results.episodes.query("phase == 'train'").groupby("seed"):
        assert rows["slots"].tolist() == list(range(10, 4001, 10))
        assert rows["expected_throughput"].tolist() == pytest.approx([1.1] * 400)
    assert results.per_seed["unranked"].str.contains("4,000 slots, over 5%").all()


def test_workers_that_serve_several_runs_in_the_callers_process_count_into_each():
    from conftest import run_python

    script = f"""
import gymnasium as gym, joblib
from aocsi_bench import evaluate, trainer
def play(slots):
    env = gym.make("aocsi_gym:AoCSISched-v0")
    env.reset()
    [env.step({MASK}) for _ in range(slots)]
@trainer
def mine(trial):
    joblib.Parallel(2)([joblib.delayed(play)(5 + trial.seed)])
    return lambda obs: {MASK}
print(*evaluate(mine, seeds=3, in_process=True, **{SMALL}).per_seed["slots_used"])
"""
    assert run_python("-c", script).split() == ["5", "6", "7"]


@pytest.mark.parametrize("in_process", [False, True])
def test_evaluations_in_threads_count_only_their_own_slots(in_process):
    def slots_used(slots):
        mine = trainer(lambda trial: play(slots) or (lambda obs: MASK))
        return (
            evaluate(mine, seeds=2, in_process=in_process, **SMALL).per_seed["slots_used"].tolist()
        )

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(slots_used, [3000, 5000])) == [[3000] * 2, [5000] * 2]


def test_an_environment_made_as_the_file_loads_has_the_trials_scenario(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import gymnasium as gym\nfrom aocsi_bench import trainer\n"
        "env = gym.make('aocsi_gym:AoCSISched-Subset-v0')\nenv.reset()\n"
        "@trainer\ndef mine(trial):\n"
        "    assert env.unwrapped.scenario.name == 'random-mix'\n"
        f"    return [env.step(0) for _ in range(7)] and (lambda obs: {MASK})\n"
    )
    results = evaluate(f"{tmp_path}/mine.py:mine", "random-mix", 1, 2, n_users=10, horizon=10)
    assert results.per_seed["slots_used"].tolist() == [7, 7]


def test_a_trainer_with_no_counted_slot_is_not_ranked():
    @trainer
    def elsewhere(trial):
        env = gym.make("aocsi/three-state-mask-v0")
        env.reset()
        env.step(MASK)
        return lambda obs: MASK

    results = evaluate([elsewhere, "maf"], seeds=1, **SMALL)
    assert results.summary()["rank"].isna().tolist() == [False, True]
    assert "elsewhere is not ranked: none of its training slots was counted" in str(results)


def test_a_trainer_on_dask_can_start_workers():
    from distributed import LocalCluster

    mine = trainer(lambda trial: in_pool(None, [20, 20]) or (lambda obs: MASK))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        results = evaluate(mine, seeds=1, scheduler=cluster.scheduler_address, **SMALL)
    assert results.per_seed["slots_used"].item() == 40


def fill_disk(monkeypatch, failing_mode):
    """The file of rows, if opened in this mode, takes five bytes of a write and then fails."""
    opened = Path.open

    def open_on_full_disk(path, mode="r", *arguments, **options):
        file = opened(path, mode, *arguments, **options)
        if mode == failing_mode and path.name == "rows":
            write = file.write

            def write_short(content):
                write(content[:5])
                raise OSError(errno.ENOSPC, "No space left on device")

            file.write = write_short
        return file

    monkeypatch.setattr(Path, "open", open_on_full_disk)


def test_a_full_temporary_folder_is_named_and_not_blamed_on_the_agent(monkeypatch):
    fill_disk(monkeypatch, "wb")
    with pytest.raises(OSError, match=r"temporary folder.*No space left"):
        evaluate(trainer(lambda trial: None), seeds=1, in_process=True, **SMALL)


def test_rows_that_cannot_be_written_are_kept_and_written_later(monkeypatch):
    with counting_all(load_scenario("trap", horizon=10), 0, Protocol(4, 1)) as log:
        reader = SharedEpisodeLog(log.folder)
        play(10)
        with monkeypatch.context() as patch:
            fill_disk(patch, "r+b")
            play(20)
            assert (len(log.rows), len(reader.rows), reader.slots_played()) == (3, 1, 30)
        play(10)
        assert reader.rows == log.rows and len(reader.rows) == 4
