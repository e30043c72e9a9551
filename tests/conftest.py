import gc
import importlib.util
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from aocsi_gym import Channel, Scenario

# With torch and numba loaded, each pass of the garbage collector is slow, so make fewer of them.
gc.set_threshold(100_000)

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
SAMPLES = ROOT / "tests" / "samples"
# Each combination compiles kernels of its own, so the tests share these.
LINKS = {
    "late": {"rate_choice": True, "feedback_delay": 3},
    "ack": {"rate_choice": True, "feedback": "ack"},
    "late ack": {"rate_choice": True, "feedback": "ack", "feedback_delay": 2},
    "fair": {"rate_choice": True, "feedback_delay": 2, "objective": "fair"},
    "delay alone": {"feedback_delay": 5},
}


LACKS_SB3 = re.compile(r"No module named '(torch|stable_baselines3|sb3_contrib)'|needs Stable-Bas")


def skipped_if_it_lacks_sb3(report):
    """Without the extra sb3, turns a failure for lack of it into a skip."""
    if report.failed and not importlib.util.find_spec("stable_baselines3"):
        text = report.longreprtext + report.capstdout + report.capstderr
        if LACKS_SB3.search(text):
            report.outcome, report.longrepr = "skipped", (report.fspath, 0, "needs the extra sb3")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return skipped_if_it_lacks_sb3((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return skipped_if_it_lacks_sb3((yield))


@pytest.fixture(scope="session", autouse=True)
def private_cache_and_wide_terminal(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COLUMNS", "2000")
        patch.setenv("AOCSI_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def agents_run_in_the_tests_process(request, monkeypatch):
    """That is far quicker. Tests of what a user's process does are marked `new_processes`."""
    from aocsi_bench.agent_specs import parsing

    if not request.node.get_closest_marker("new_processes"):
        spec = parsing._spec
        monkeypatch.setattr(parsing, "_spec", lambda agent, name, _: spec(agent, name, "caller"))


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "traces").is_dir():
        pytest.skip("needs the real drive logs in ../shared/traces")
    return SHARED


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Runs `aocsi` in this process, in a scratch folder; gives exit code, stdout and stderr."""
    from aocsi_bench.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["aocsi", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return (stopped.value.code or 0, *capsys.readouterr())

    return run


def run_python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def check_sb3(env):
    from stable_baselines3.common.env_checker import check_env

    check_env(env)


def wait_for(condition):
    for _ in range(1200):
        if result := condition():
            return result
        time.sleep(0.1)
    raise TimeoutError


def random_channel(rng, n_states):
    rows = rng.dirichlet(np.full(n_states, 0.7), n_states)
    stay = rng.choice([0, 0.6])
    return Channel(stay * np.eye(n_states) + (1 - stay) * rows, np.sort(rng.random(n_states) * 3))


def mixed_scenario(n_users=7, budget=3, horizon=60, max_age=6, seed=0):
    """Users with one to four states, a periodic one and twins."""
    rng = np.random.default_rng(seed)
    users = [Channel.on_off(0, 1), Channel([[1]], [0.7]), *[Channel.on_off(0.9, 0.1)] * 2]
    users += [random_channel(rng, 2 + k % 3) for k in range(n_users - len(users))]
    return Scenario(users, budget, horizon, max_age, name="mixed")


def play(agent, env, n_slots, replaced=None):
    """The rewards of a learner in the plain loop. `replaced[slot](agent)` plays from that slot."""
    (obs, info), rewards = env.reset(seed=0), []
    for slot in range(n_slots):
        agent = replaced[slot](agent) if slot in (replaced or ()) else agent
        next_obs, reward, _, truncated, next_info = env.step(agent.act(obs, info))
        agent.observe(obs, info, reward, next_obs), rewards.append(reward)
        obs, info = next_obs, next_info
        if truncated:
            agent.end_episode()
            obs, info = env.reset()
    return rewards


def scalars(folder):
    """{tag: [(step, value)]} of one TensorBoard run."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder), purge_orphaned_data=False).Reload()
    return {
        tag: [(e.step, e.value) for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]
    }


def playing_in_copies(rule, copies):
    """A trainer that spends its budget on `rule` in a vector environment, and returns it."""
    from aocsi_bench import trainer

    @trainer
    def in_copies(trial):
        envs = trial.make_vec(copies, autoreset_mode="SameStep")
        obs, _ = envs.reset()
        for _ in range(trial.slots // copies):
            obs = envs.step(np.array(list(map(rule, obs))))[0]
        return rule

    return in_copies
