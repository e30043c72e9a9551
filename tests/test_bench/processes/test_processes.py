"""A user's code runs in a process of its own, which reports back and leaves nothing behind."""

import os
import signal
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import pandas as pd
import psutil
import pytest

from aocsi_agents import Agent
from aocsi_bench import AgentError, evaluate, load_results, trainer
from conftest import run_python, wait_for

pytestmark = pytest.mark.new_processes
SMALL = {"scenario": "trap", "episodes": 1, "horizon": 10}
MASK = [1, 1] + [0] * 8
posix_only = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


@pytest.fixture(params=["forkserver", "spawn"])
def start_method(request, monkeypatch):
    monkeypatch.setenv("AOCSI_START_METHOD", request.param)


def spend(trial):
    env = trial.make()
    env.reset()
    for _ in range(trial.slots):
        env.step(MASK)
    return lambda obs: MASK


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_output_warnings_and_tracebacks_reach_the_caller(capsys, start_method):
    @trainer
    def talking(trial):
        print("from Python ±")
        os.write(2, b"from C\n")
        subprocess.run([sys.executable, "-c", "print('from a child')"])
        warnings.warn("careful", type("Mine", (RuntimeWarning,), {}), stacklevel=1)
        raise KeyError("oops")

    with pytest.warns(RuntimeWarning, match="careful"), pytest.raises(AgentError) as caught:
        evaluate(talking, seeds=1, **SMALL)
    out, err = capsys.readouterr()
    assert out.splitlines() == ["from Python ±", "from a child"] and err == "from C\n"
    assert "in talking\n    raise KeyError(" in caught.value.__notes__[0]


def test_a_run_has_the_callers_present_folder_and_variables(tmp_path, monkeypatch):
    @trainer
    def noting(trial):
        global left_open
        left_open = open("note.txt", "a")  # noqa: SIM115
        left_open.write(f"{os.environ['NOTE']} {os.getpid()}\n")
        return spend(trial)

    for name in "ab":
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        monkeypatch.setenv("NOTE", name)
        evaluate(noting, seeds=2, **SMALL)
        notes, pids = zip(*map(str.split, (tmp_path / name / "note.txt").open()), strict=True)
        assert notes == (name, name) and len({*pids, str(os.getpid())}) == 3


@posix_only
@pytest.mark.parametrize("crashes", [False, True])
def test_what_a_run_leaves_running_is_ended(tmp_path, start_method, crashes):
    @trainer
    def littering(trial):
        sleeper = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
        (tmp_path / "pids").write_text(f"{os.getpid()} {sleeper.pid}")
        return os._exit(7) if crashes else spend(trial)

    if crashes:
        with pytest.raises(AgentError, match="exit code 7"):
            evaluate(littering, seeds=1, **SMALL)
    else:
        evaluate(littering, seeds=1, **SMALL)
    for pid in (tmp_path / "pids").read_text().split():
        wait_for(lambda pid=pid: is_gone(int(pid)))


WAITING = """
import pathlib, subprocess, sys, time
from aocsi_bench import evaluate, trainer
@trainer
def waiting(trial):
    subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    try:
        pathlib.Path("started").touch()
        time.sleep(600)
    finally:
        pathlib.Path("cleaned").touch()
evaluate(waiting, "trap", 1, 1, horizon=10, jobs=int(sys.argv[1]))
"""


@posix_only
@pytest.mark.parametrize(("name", "jobs"), [("SIGINT", 2), ("SIGKILL", 1)])
def test_no_process_outlives_an_interrupted_caller(tmp_path, name, jobs):
    process = subprocess.Popen(
        [sys.executable, "-c", WAITING, str(jobs)],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_for((tmp_path / "started").exists)
        started = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(getattr(signal, name))
        errors = process.communicate(timeout=60)[1].decode()
    finally:
        process.kill()
    if name == "SIGINT":
        assert errors.endswith("KeyboardInterrupt\n") and (tmp_path / "cleaned").exists()
    wait_for(lambda: all(is_gone(child.pid) for child in started))


UNGUARDED = """
import collections, multiprocessing, pickle
import gymnasium as gym
from aocsi_bench import evaluate, trainer
print("top")
Played, MASK = collections.namedtuple("Played", "slots"), None

def prepare():
    global MASK
    MASK = [1, 1] + [0] * 8

def work(slots):
    env = gym.make("aocsi_gym:AoCSISched-v0")
    env.reset()
    return Played(len([env.step(MASK) for _ in range(slots)]))

@trainer
def mine(trial):
    with multiprocessing.get_context("spawn").Pool(1, prepare) as pool:
        assert pickle.loads(pickle.dumps(pool.map(work, [4, 6]))) == [Played(4), Played(6)]
    return lambda obs: [1] + [0] * 9

print(evaluate(mine, "trap", 1, 1, horizon=10).per_seed["slots_used"].item())
"""


def test_a_script_without_a_guard_runs_once_and_its_workers_find_its_functions(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    assert run_python("script.py", cwd=tmp_path).split() == ["top", "10"]


def test_an_agent_file_that_starts_a_benchmark_as_it_loads_is_refused(tmp_path):
    (tmp_path / "mine.py").write_text(
        f"from aocsi_bench import evaluate\npick = len\nevaluate(__file__ + ':pick', **{SMALL})"
    )
    with pytest.raises(ValueError, match=r"under if __name__.*mine.py, line 3"):
        evaluate(f"{tmp_path}/mine.py:pick")


def test_an_agent_file_sees_no_arguments_and_imports_a_library_once(cli, tmp_path, monkeypatch):
    (tmp_path / "libraries/once-1.dist-info").mkdir(parents=True)
    (tmp_path / "libraries/once.py").write_text(
        "import builtins, threading\nassert not hasattr(builtins, 'once')\n"
        "builtins.once = lock = threading.Lock()"
    )
    monkeypatch.syspath_prepend(tmp_path / "libraries")
    (tmp_path / "mine.py").write_text(
        "import os, shutil, sys, once\nfrom aocsi_bench import trainer\n"
        "assert sys.argv == ['mine.py']\n"
        "@trainer\ndef mine(trial):\n"
        "    shutil.copy2('mine.py', 'copy.py', follow_symlinks=False)\n"
        "    return lambda obs: once and [1] + [0] * 9\n"
    )
    command = ["bench", "--scenario", "trap", "--episodes", 1, "--horizon", 10, "--seeds", 2]
    code, out, err = cli(*command, "--agent", "mine.py:mine")
    assert code == 0 and "not saved" not in out, err
    assert "once" not in sys.modules and "mine" not in sys.modules


class Locked(Agent):
    def __init__(self):
        self.lock, self.calls = threading.Lock(), []

    def act(self, obs, info):
        self.calls.append(obs)
        return [user <= (len(self.calls) > 20) for user in range(10)]


@pytest.mark.parametrize("jobs", [1, 2])
def test_what_cannot_be_pickled_runs_here_with_a_warning_and_a_copy_for_each_seed(jobs):
    with pytest.warns(UserWarning, match="'Locked' cannot be pickled.*runs in this process"):
        results = evaluate([agent := Locked(), "maf"], seeds=2, jobs=jobs, **SMALL)
    assert results.per_seed["throughput"][:2].tolist() == pytest.approx([0.55] * 2)
    assert not agent.calls


def test_in_process_shares_the_callers_objects_and_lets_exceptions_through(tmp_path):
    seen = []

    @trainer
    def pruned(trial):
        seen.append(os.getpid())
        os.chdir(tmp_path)
        if trial.seed == 1:
            raise LookupError("pruned")
        return spend(trial)

    before = dict(os.environ)
    with pytest.raises(LookupError, match="pruned"):
        evaluate(pruned, seeds=3, in_process=True, **SMALL)
    assert seen == [os.getpid()] * 2 and dict(os.environ) == before and Path.cwd() != tmp_path


def test_a_breakpoint_says_how_to_debug():
    with pytest.raises(AgentError, match="in_process=True"):
        evaluate(lambda obs: breakpoint(), seeds=1, **SMALL)


def test_spawning_gives_the_results_of_the_fork_server(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(
        "import random, numpy as np\nrng = np.random.default_rng()\n"
        "def pick(obs):\n"
        "    import torch\n"
        "    draws = torch.rand(10).numpy() + rng.random(10) + np.random.rand(10)\n"
        "    return np.roll(draws.argsort() < 2, random.randrange(9) + hash('text') % 9)\n"
    )
    found = []
    for method, seeds in (("forkserver", 2), ("spawn", [1])):
        monkeypatch.setenv("AOCSI_START_METHOD", method)
        rows = evaluate(f"{tmp_path}/mine.py:pick", seeds=seeds, **SMALL).episodes
        found.append(rows.query("seed == 1").reset_index(drop=True))
    pd.testing.assert_frame_equal(*found, check_exact=True)


NO_POSIX = """
import os, signal, socket
for module, names in [
    (os, "fork forkpty setsid getpgid getppid mkfifo"),
    (signal, "SIGHUP SIGCHLD SIGUSR1 SIGALRM"),
    (socket, "send_fds recv_fds"),
]:
    for name in names.split():
        vars(module).pop(name, None)
"""
SPAWNING = """
import gymnasium as gym
from aocsi_bench import trainer

def train(steps=10):
    makers = [lambda: gym.make("aocsi_gym:AoCSISched-v0")] * 2
    envs = gym.vector.AsyncVectorEnv(makers, context="spawn")
    envs.reset()
    for _ in range(steps):
        envs.step(envs.action_space.sample())
    envs.close()

@trainer
def mine(trial):
    train()
    return lambda obs: [1] * 2 + [0] * 8

if __name__ == "__main__":
    train()
"""


def test_a_trainer_and_a_recording_need_neither_fork_nor_posix_signals(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(NO_POSIX)
    (tmp_path / "mine.py").write_text(SPAWNING)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    variables = os.environ | {"PYTHONPATH": path, "AOCSI_START_METHOD": "spawn"}
    sizes = ["--scenario", "trap", "--horizon", 10, "--episodes", 2, "--out", "out"]
    for command in (
        ["bench", *sizes, "--seeds", 1, "--effort", 0, "--agent", "mine.py:mine"],
        ["record", *sizes, "--name", "recorded", "--", sys.executable, "mine.py"],
    ):
        run_python("-m", "aocsi_bench", *command, cwd=tmp_path, env=variables)
    assert load_results(tmp_path / "out").per_seed["slots_used"].tolist() == [20, 20]
