"""Resuming, refusing and running in parallel."""

import errno
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from functools import partial

import dask
import pandas as pd
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aocsi_agents import load_agent
from aocsi_bench import FolderError, evaluate, load_results, write_report
from aocsi_bench.store.folder import writing
from aocsi_bench.sweep import executors
from aocsi_gym import Channel, load_scenario
from conftest import SAMPLES, scalars, wait_for

SMALL = {"episodes": 3, "horizon": 30}
# Waits in its second seed for as long as the file `hold` exists, and says so through `held`.
WAITING = """
import os, pathlib, time
from aocsi_agents import Agent
from helper import pick

class Waiting(Agent):
    def start(self, problem, seed=0):
        super().start(problem, seed)
        hold = pathlib.Path(os.environ.get("HOLD", "nowhere"))
        if seed == 1 and hold.exists():
            hold.with_name("pid").write_text(str(os.getpid()))
            hold.with_name("pid").rename(hold.with_name("held"))
            for _ in range(1200):
                time.sleep(0.1 * hold.exists())

    def act(self, obs, info):
        return pick(self.rng)
"""
COMMAND = ["bench", "--scenario", "trap", "--episodes", "3", "--horizon", "30", "--seeds", "3"]
COMMAND += ["--agent", "pooled-mgf", "--agent", "mine.py:Waiting", "--agent", "random"]


@pytest.fixture
def start():
    """Starts Python processes, and ends those that are left."""
    processes = []

    def begin(*arguments, hold, **options):
        environment = os.environ | {"HOLD": str(hold)}
        processes.append(subprocess.Popen([sys.executable, *arguments], env=environment, **options))
        return processes[-1]

    yield begin
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def straight(cli, tmp_path):
    """The folder of the command, run without a hitch."""
    (tmp_path / "mine.py").write_text(WAITING)
    (tmp_path / "helper.py").write_text("def pick(rng): return rng.permutation(10) < 2")
    assert cli(*COMMAND, "--out", "straight")[0] == 0
    return tmp_path / "straight"


def assert_same_results(folder, expected):
    assert (folder / "episodes.csv").read_bytes() == (expected / "episodes.csv").read_bytes()
    files = [
        sorted(
            re.sub(r"\d{19}", "", str(p.relative_to(own)))
            for p in own.rglob("[!.]*")
            if p.stat().st_size
        )
        for own in (folder, expected)
    ]
    assert files[0] == files[1]
    for events in expected.glob("tb/*/*/seed-*"):
        own = scalars(folder / events.relative_to(expected))
        assert own["train/throughput"] == scalars(events)["train/throughput"]
        assert len(own["train/throughput"]) == 3


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.new_processes
def test_an_interrupted_sweep_resumes(cli, tmp_path, straight, start, how):
    (tmp_path / "hold").touch()
    process = start(
        *["-m", "aocsi_bench", *COMMAND, "--out", "cut"],
        hold=tmp_path / "hold",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for((tmp_path / "held").exists)
    assert "another sweep is writing" in cli(*COMMAND, "--out", "cut")[2]
    process.send_signal(how)
    assert process.wait(60) != 0
    assert len(load_results(tmp_path / "cut").runs) == 4
    code, _, progress = cli(*COMMAND, "--out", "cut")
    assert code == 0 and "[5/5] runs" in progress
    assert_same_results(tmp_path / "cut", straight)


def test_a_full_disk_at_any_write_loses_nothing(tmp_path, monkeypatch):
    def sweep(name):
        evaluate(["maf", "online-mgf"], "trap", seeds=1, **SMALL, out=tmp_path / name)

    sweep("straight")
    for room in range(12):
        writes = iter(range(room))

        def fsync(descriptor, writes=writes):
            if next(writes, None) is None:
                os.ftruncate(descriptor, 5)
                raise OSError(errno.ENOSPC, "No space left on device")

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fsync)
            with pytest.raises(OSError, match="No space left"):
                sweep(str(room))
        sweep(str(room))
        assert_same_results(tmp_path / str(room), tmp_path / "straight")


@pytest.mark.new_processes
def test_two_jobs_give_the_same_results(cli, tmp_path, straight):
    assert cli(*COMMAND, "--out", "two", "--jobs", 2)[0] == 0
    assert_same_results(tmp_path / "two", straight)


def test_a_cluster_gives_the_same_results_though_a_worker_dies(tmp_path, straight, start):
    remote, hold = tmp_path / "remote", tmp_path / "remote" / "hold"
    remote.mkdir()
    hold.touch()
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", "scheduler.json"]
    start("-m", "distributed.cli.dask_scheduler", "--port", "0", *local, hold=hold, cwd=remote)
    described = wait_for(lambda: [text for p in remote.glob("*.json") if (text := p.read_text())])
    worker = ["-m", "distributed.cli.dask_worker", "--no-nanny", "--nthreads", "1", *local]
    workers = [start(*worker, "--local-directory", ".", hold=hold, cwd=remote) for _ in range(2)]
    address = json.loads(described[0])["address"]
    sweep = start("-m", "aocsi_bench", *COMMAND, "--out", "dask", "--scheduler", address, hold=hold)
    wait_for((remote / "held").exists)
    for name in ("mine.py", "helper.py"):  # workers cannot be reading the user's files
        (tmp_path / name).unlink()
    above = {parent.pid for parent in psutil.Process(int((remote / "held").read_text())).parents()}
    next(worker for worker in workers if worker.pid in above).kill()
    hold.unlink()
    assert sweep.wait(180) == 0
    assert_same_results(tmp_path / "dask", straight)


def test_a_cluster_says_that_it_has_no_workers_and_blames_the_run_that_kills_them(
    capsys, monkeypatch, start, tmp_path
):
    from distributed import LocalCluster

    def start_workers():
        wait_for(lambda: "has no workers" in capsys.readouterr().err)
        for _ in range(3):  # for both tasks, then for each alone
            worker = ["-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-nanny"]
            worker += ["--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard"]
            process = start(*worker, "--dashboard-address", "127.0.0.1:0", hold="", cwd=tmp_path)
            wait_for(lambda process=process: process.poll() is not None or len(results) == 2)
            if len(results) == 2:
                return

    monkeypatch.setattr(executors, "_PATIENCE", 0.2)
    local, results = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}, {}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=0, silence_logs=50, **local) as cluster,
        executors.executor(1, cluster.scheduler_address) as execute,
    ):
        tasks = [partial(os._exit, 1), partial(abs, -2)]
        threading.Thread(
            target=lambda: results.update(execute(tasks, ["pool"] * 2)), daemon=True
        ).start()
        start_workers()
    assert isinstance(results[0], executors.Died) and results[1] == 2


def test_more_seeds_and_agents_run_only_what_is_new(tmp_path):
    first = evaluate("maf", "trap", seeds=2, **SMALL, out=tmp_path)
    more = evaluate(["maf", "mgf"], "trap", seeds=3, **SMALL, out=tmp_path)
    assert more.runs[:2] == first.runs  # wall times included
    fresh = evaluate(["maf", "mgf"], "trap", seeds=3, **SMALL)
    pd.testing.assert_frame_equal(load_results(tmp_path).episodes, fresh.episodes, check_exact=True)


def test_changed_settings_and_built_in_agents_are_refused(tmp_path):
    evaluate({"mine": "maf"}, "trap", seeds=2, **SMALL, out=tmp_path)
    for agent, scenario, episodes, message in (
        ({"mine": "random"}, "trap", 3, "has changed"),
        ("maf", "trap", 4, "episodes 3 and 4"),
        ("maf", load_scenario("bursty", budget=2).renamed("trap"), 3, "the channels"),
    ):
        with pytest.raises(FolderError, match=message):
            evaluate(agent, scenario, episodes, 1, horizon=30, out=tmp_path)
    assert len(load_results(tmp_path).runs) == 2


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from("a'= ,\"\t\n\r\0\ud800\x85"), min_size=1, max_size=4).map("".join))
def test_a_name_is_refused_or_read_back(tmp_path_factory, name):
    out = tmp_path_factory.mktemp("out")
    try:
        evaluate({name: "maf"}, "trap", 1, 1, horizon=2, effort=0, out=out)
    except ValueError as error:
        assert "an agent's name" in str(error) and not list(out.iterdir())
    else:
        assert set(load_results(out).episodes["agent"]) == {name}


@pytest.mark.parametrize(
    "sizes",
    [
        {"episodes": 10**9},
        {"eval_episodes": 10**9},
        {"seeds": 10**9},
        {"seeds": range(10**12)},
        {"episodes": 10**5, "seeds": 10**4},
    ],
)
def test_absurd_sizes_are_refused_at_once(tmp_path, sizes):
    with pytest.raises(ValueError, match=r"limit|must be a whole number in"):
        evaluate("maf", "trap", **sizes, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_foreign_damaged_and_newer_folders_are_refused(tmp_path):
    (tmp_path / "episodes.csv").write_text("mine")
    with pytest.raises(FolderError, match="would be overwritten"), writing(tmp_path):
        pass
    folder = tmp_path / "run"
    evaluate("maf", "trap", seeds=1, **SMALL, out=folder)
    lines = (folder / "episodes.csv").read_text().splitlines(keepends=True)
    (folder / "episodes.csv").write_text("".join(lines[:-1]))
    with pytest.raises(FolderError, match="lacks rows"):
        load_results(folder)
    (folder / "run.json").write_text('{"format_version": 99}')
    with pytest.raises(FolderError, match="upgrade"):
        load_results(folder)


@pytest.mark.filterwarnings("ignore:.*other package versions")
def test_a_version_1_run_folder_opens_reports_and_resumes(tmp_path):
    folder = shutil.copytree(SAMPLES / "v1/run", tmp_path / "run")
    stored = load_results(folder)
    assert write_report(stored, tmp_path / "report").exists()
    agents = ["mgf", "online-mgf"]
    resumed = evaluate(agents, "trap-small", seeds=2, **SMALL, out=folder).runs
    assert all(old.items() <= new.items() for old, new in zip(stored.runs, resumed, strict=True))
    fresh = evaluate(agents, "trap-small", seeds=2, **SMALL)
    known = stored.episodes.dropna(axis=1, how="all")
    assert "objective" in known
    pd.testing.assert_frame_equal(fresh.episodes[known.columns], known, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*other package versions")
def test_a_version_2_run_folder_opens_and_takes_more_runs(tmp_path):
    folder = shutil.copytree(SAMPLES / "v2/run", tmp_path / "run")
    stored = load_results(folder).per_seed.set_index(["scenario", "agent"])
    assert stored["slots_used"]["latency", "short"] == 45 and stored["unranked"]["latency", "short"]
    fresh = evaluate(["maf", "myopic"], ["latency", "fair-trap"], seeds=1, **SMALL, out=folder)
    columns = ["objective", "regret", "mean_delay", "lost", "worst_throughput"]
    again = fresh.per_seed.set_index(["scenario", "agent"]).query("agent == 'maf'")[columns]
    pd.testing.assert_frame_equal(again, stored.loc[again.index, columns], rtol=1e-3)
    assert len(load_results(folder).runs) == 6


def test_version_1_scenarios_open():
    scenario = load_scenario(SAMPLES / "v1/every-channel.toml")
    assert [user.rates[-1] for user in scenario.users[:6]] == pytest.approx([1, 1, 5, 4, 1, 2])
    assert scenario.users[6] == Channel.rayleigh(10, 20, 0.001, 3)
    assert 0.4 <= scenario.for_seed(3).users[7].mean_rate <= 0.5
    assert load_scenario(SAMPLES / "v1/changing.toml").in_episode(4).users[
        0
    ].mean_rate == pytest.approx(0.2)
    assert load_scenario(SAMPLES / "v1/replayed.toml").recordings[1].tolist() == [1, 1, 0]


@pytest.mark.parametrize("name", ["online-mgf", "online-whittle", "pooled-mgf"])
def test_version_1_learners_open(name):
    agent = load_agent(SAMPLES / f"v1/{name}.npz")
    assert agent.estimated_transitions()[2, 1, 1] == pytest.approx(0.85, abs=0.03)
    assert agent.schedule([0, 0, 1, 0], [1, 1, 1, 1]).tolist() == [0, 0, 1, 0]
