"""Every run starts from the state in which the agent was handed over, and leaves no trace."""

import functools
import random
import threading
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3 import PPO

from aocsi_agents import Agent, make_agent
from aocsi_agents.learners.pooled import PooledMGF
from aocsi_bench import AgentError, evaluate

SMALL = {"episodes": 2, "seeds": 3, "horizon": 10, "eval_episodes": 1}
SLOTS = 30
CALLS, COUNTER = [], 0


def first(count):
    """On trap, each of these earns 0.55 a slot."""
    return np.arange(10) < count


class ClassTable(Agent):
    table: ClassVar = {"calls": 0}

    def act(self, obs, info):
        self.table["calls"] += 1
        return first(1 + (self.table["calls"] > SLOTS))


class ClassCounter(Agent):
    def act(self, obs, info):
        type(self).calls = getattr(self, "calls", 0) + 1
        return first(1 + (self.calls > SLOTS))


def global_list(obs):
    CALLS.append(obs)
    return first(1 + (len(CALLS) > SLOTS))


def global_number(obs):
    global COUNTER
    COUNTER += 1
    return first(1 + (COUNTER > SLOTS))


def default_argument(obs, calls=[]):  # noqa: B006
    calls.append(obs)
    return first(1 + (len(calls) > SLOTS))


def closure(calls=0):
    def pick(obs):
        nonlocal calls
        calls += 1
        return first(1 + (calls > SLOTS))

    return pick


REMEMBERING = [ClassTable, ClassCounter, global_list, global_number, default_argument, closure()]


@pytest.mark.parametrize("jobs", [1, 2])
def test_nothing_is_carried_from_one_seed_to_the_next(jobs):
    results = evaluate(REMEMBERING, "trap", **SMALL, jobs=jobs)
    assert results.episodes["expected_throughput"].tolist() == pytest.approx([0.55] * 54)
    assert (ClassTable.table, CALLS, COUNTER) == ({"calls": 0}, [], 0)
    assert not hasattr(ClassCounter, "calls")


@pytest.mark.parametrize("jobs", [1, 2])
def test_what_was_learned_before_the_hand_over_is_kept(monkeypatch, jobs):
    monkeypatch.setitem(ClassTable.table, "calls", SLOTS)
    results = evaluate(ClassTable, "trap", **SMALL, jobs=jobs)
    assert results.per_seed["train_throughput"].tolist() == pytest.approx([1.1] * 3)


@pytest.mark.parametrize("jobs", [1, 2])
def test_views_cached_helpers_and_an_instances_own_act_survive(jobs):
    class Viewing(Agent):
        def __init__(self):
            self.whole = np.zeros((2, 3), order="F")
            self.count = self.whole[1, ::-1]

        def act(self, obs, info):
            self.whole[1, 2] = 2
            return first(self.count[0])

    cached, patched = functools.cache(lambda: 2), make_agent("mgf")
    patched.act = lambda obs, info: first(2)
    results = evaluate(
        [Viewing(), lambda obs: first(cached()), patched], "trap", **SMALL, jobs=jobs
    )
    assert results.per_seed["throughput"].tolist() == pytest.approx([1.1] * 9)


def test_a_tensor_in_an_arrays_memory_is_named():
    tensor = torch.from_numpy(array := np.zeros(1))

    def pick(obs):
        array[0] = 2
        return first(tensor.item())

    with pytest.warns(UserWarning, match="same memory"):
        assert evaluate(pick, "trap", **SMALL).summary()["throughput"].item() == pytest.approx(1.1)


def test_an_agent_file_and_its_helpers_start_afresh_and_can_be_pickled(tmp_path):
    (tmp_path / "memory.py").write_text("calls = []")
    (tmp_path / "mine.py").write_text(
        "import io, pickle, numba, torch, memory\n"
        "@numba.njit(cache=True)\n"
        "def count(calls): return 1 + (calls > 30)\n"
        "class Mine:\n"
        "    def act(self, obs, info):\n"
        "        memory.calls.append(pickle.loads(pickle.dumps(self)))\n"
        "        torch.save(self, io.BytesIO())\n"
        "        return [user < count(len(memory.calls)) for user in range(10)]\n"
    )
    results = evaluate(f"{tmp_path}/mine.py:Mine", "trap", **SMALL)
    assert results.per_seed["throughput"].tolist() == pytest.approx([0.55] * 3)


def test_what_cannot_be_copied_is_named_and_never_reused(tmp_path):
    numbers = (number for number in range(10**6))
    lock = threading.Lock()

    def pick(obs):
        with lock:
            return first(1 + (next(numbers) >= 0))

    for _ in range(2):
        with pytest.warns(UserWarning, match=r"cannot be copied \(generator\)"):
            assert "reused" not in str(evaluate(pick, "trap", **SMALL, out=tmp_path))


def test_the_harness_decides_when_learning_ends():
    class Deaf(Agent):
        seen = 0

        def act(self, obs, info):
            return first(1 + (self.seen > 20))

        def observe(self, obs, info, reward, next_obs):
            self.seen += 1

        def freeze(self):
            pass

    class DeafPooled(PooledMGF):
        def freeze(self):
            self.end_episode()

    assert evaluate(Deaf, "trap", **SMALL).summary()["throughput"].item() == pytest.approx(0.55)
    errors = evaluate(DeafPooled, "trap", 2, 1, horizon=50, eval_episodes=3).episodes
    assert errors.query("phase == 'eval'")["estimation_error"].nunique() == 1


def generator_states():
    return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002


def test_torch_is_seeded_and_the_callers_generators_stay_where_they_were(tmp_path):
    def draws(obs):
        return torch.randperm(10).numpy() < 2

    model = PPO("MlpPolicy", gym.make("AoCSISched-Scores-v0", scenario="trap"), seed=1)
    model.save(tmp_path / "m.zip")
    agents, found = [draws, model, tmp_path / "m.zip"], []
    for _ in range(2):
        torch.rand(3), np.random.random(700), random.random()  # noqa: NPY002
        before = generator_states()
        found.append(evaluate(agents, "trap", **SMALL).episodes)
        assert generator_states() == before
    pd.testing.assert_frame_equal(*found)
    assert found[0].query("agent == 'draws' and episode == 2")["mean_age"].nunique() == 3


@pytest.mark.parametrize(
    "agent",
    [
        lambda obs, info=None: first(1 + (info is not None)),
        lambda obs, *, info=None: first(1 + (info is not None)),
        lambda obs, count=1, info=None: first(count + (info is not None)),
        lambda obs, count=2: first(count),
        lambda obs, extras: first(1 + ("aocsi" in extras)),
    ],
)
def test_a_function_gets_info_if_it_has_a_place_for_it(agent):
    assert evaluate(agent, "trap", **SMALL).summary()["throughput"].item() == pytest.approx(1.1)


def test_a_subclass_of_a_learner_keeps_its_run_and_is_not_saved_as_the_stock_one(tmp_path):
    class Lazy(PooledMGF):
        def __init__(self, count=1):
            super().__init__()

        def act(self, obs, info):
            return super().act(obs, info) * 0 + first(1)

    results = evaluate(Lazy, "trap", **SMALL, out=tmp_path)
    assert results.per_seed["throughput"].tolist() == pytest.approx([0.55] * 3)
    assert "are not saved" in str(results) and not (tmp_path / "models").exists()
    agent = Lazy()
    agent.start(make_agent("maf", "trap").problem)
    with pytest.raises(ValueError, match="would load as the stock pooled-mgf"):
        agent.save(tmp_path / "lazy.npz")


def test_a_run_that_kills_its_process_is_that_agents_failure(cli, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os, signal\nfrom aocsi_agents import Agent\n"
        "class Mine(Agent):\n"
        "    def start(self, problem, seed=0):\n"
        "        if seed == 1: os.kill(os.getpid(), signal.SIGKILL)\n"
        "    def act(self, obs, info): return [1] + [0] * 9\n"
    )
    command = ["bench", "--scenario", "trap", "--episodes", 1, "--horizon", 10, "--seeds", 3]
    code, _, err = cli(*command, "--agent", "mine.py:Mine", "--agent", "maf", "--out", "out")
    assert code == 1 and "'Mine' failed on trap, seed 1: its process died (SIGKILL" in err
    runs = pd.read_csv(tmp_path / "out/episodes.csv").groupby("agent")["seed"].unique()
    assert (runs["Mine"].tolist(), runs["maf"].tolist()) == ([0, 2], [0, 1, 2])
    with pytest.raises(AgentError, match="SystemExit"):
        evaluate(lambda obs: exit(3), "trap", **SMALL)


def noisy(obs):
    return np.random.permutation(10) < 2  # noqa: NPY002


FIELD = ["random", "online-mgf", "pooled-mgf", noisy, ClassTable]


@pytest.fixture(scope="module")
def alone():
    """Each run's rows when nothing else is run with it."""
    runs = [evaluate(one, "trap", 2, [seed], horizon=10) for one in FIELD for seed in range(3)]
    return pd.concat(run.episodes for run in runs).set_index(["agent", "seed", "phase", "episode"])


def assert_as_alone(results, alone):
    rows = results.episodes.set_index(["agent", "seed", "phase", "episode"])
    pd.testing.assert_frame_equal(rows, alone.loc[rows.index], check_exact=True)


SWEEP = st.tuples(
    st.lists(st.sampled_from(FIELD), min_size=1, unique=True),
    st.sets(st.integers(0, 2), min_size=1),
)


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(st.lists(SWEEP, min_size=2, max_size=2))
def test_order_and_earlier_runs_in_the_folder_change_no_result(alone, tmp_path_factory, sweeps):
    out = tmp_path_factory.mktemp("out")
    for agents, seeds in sweeps:
        results = evaluate(agents, "trap", 2, seeds, horizon=10, out=out)
        assert len(results.runs) == len(agents) * len(seeds)
        assert_as_alone(results, alone)


def test_the_number_of_jobs_changes_no_result(alone):
    assert_as_alone(evaluate(FIELD[::-1], "trap", 2, 3, horizon=10, jobs=2), alone)
