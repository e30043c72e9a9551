"""Every run starts from the state in which the agent was handed over, and leaves no trace."""

import functools
import importlib
import random
import sys
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

from aocsi_agents import Agent, make_agent
from aocsi_agents.learners.pooled import PooledMGF
from aocsi_bench import AgentError, evaluate

pytestmark = pytest.mark.new_processes
SMALL = {"episodes": 2, "seeds": 2, "horizon": 10, "eval_episodes": 1}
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


def test_nothing_is_carried_from_one_seed_to_the_next():
    results = evaluate(REMEMBERING, "trap", **SMALL)
    assert results.episodes["expected_throughput"].tolist() == pytest.approx([0.55] * 36)
    assert (ClassTable.table, CALLS, COUNTER) == ({"calls": 0}, [], 0)
    assert not hasattr(ClassCounter, "calls")


def test_what_was_learned_before_the_hand_over_is_kept(monkeypatch):
    monkeypatch.setitem(ClassTable.table, "calls", SLOTS)
    results = evaluate(ClassTable, "trap", **SMALL)
    assert results.per_seed["train_throughput"].tolist() == pytest.approx([1.1] * 2)


def test_views_cached_helpers_and_an_instances_own_act_survive():
    class Viewing(Agent):
        def __init__(self):
            self.whole = np.zeros((2, 3), order="F")
            self.count = self.whole[1, ::-1]

        def act(self, obs, info):
            self.whole[1, 2] = 2
            return first(self.count[0])

    cached, patched = functools.cache(lambda: 2), make_agent("mgf")
    patched.act = lambda obs, info: first(2)
    results = evaluate([Viewing(), lambda obs: first(cached()), patched], "trap", **SMALL)
    assert results.per_seed["throughput"].tolist() == pytest.approx([1.1] * 6)


def test_a_tensor_in_an_arrays_memory_is_named():
    import torch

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
    assert results.per_seed["throughput"].tolist() == pytest.approx([0.55] * 2)


def test_a_module_and_its_functions_keep_one_set_of_variables(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "knobs.py").write_text(
        "import pickle\nLOW, HIGH = 0, 0\nclass Net: pass\n"
        "def count(): return pickle.loads(pickle.dumps(Net())) and LOW + HIGH\n"
        "def by_name(obs): return [user < eval('LOW') + globals()['HIGH'] for user in range(10)]"
    )
    knobs = importlib.import_module("knobs")
    knobs.LOW = 1

    def pick(obs):
        knobs.HIGH = 1
        return first(knobs.count())

    def importing(obs):
        from knobs import HIGH, LOW

        return first(LOW + HIGH)

    try:
        assert evaluate(pick, "trap", **SMALL).summary()["throughput"].item() == pytest.approx(1.1)
        assert knobs.HIGH == 0
        knobs.HIGH = 1
        results = evaluate([importing, knobs.by_name], "trap", **SMALL)
        assert results.summary()["throughput"].tolist() == pytest.approx([1.1] * 2)
    finally:
        del sys.modules["knobs"]


def test_a_filled_cache_is_not_lost_in_silence():
    (settings := functools.cache(lambda: {"count": 1}))()["count"] = 2
    with pytest.warns(UserWarning, match="has cached cannot be pickled"):
        evaluate(lambda obs: first(settings()["count"]), "trap", **SMALL)


def test_generators_that_were_seeded_alike_stay_alike():
    one, twin, other = map(np.random.default_rng, (5, 5, 6))
    results = evaluate(
        lambda obs: first(1 + (one.random() == twin.random() != other.random())), "trap", **SMALL
    )
    assert results.summary()["throughput"].item() == pytest.approx(1.1)


@pytest.mark.parametrize("kind", ["numpy", "spawned", "sequence", "legacy", "python", "torch"])
def test_a_generator_that_travels_draws_by_the_seed(kind):
    def drawing():
        if kind == "torch":
            import torch

            rng = torch.Generator()
            rng.seed()
            return lambda obs: torch.randperm(10, generator=rng).numpy() < 2
        if kind == "sequence":
            seeds = np.random.SeedSequence(0)
            return lambda obs: np.random.default_rng(seeds.spawn(1)[0]).permutation(10) < 2
        if kind == "python":
            rng = random.Random()
            return lambda obs: np.array(rng.sample(range(10), 10)) < 2
        rng = np.random.RandomState() if kind == "legacy" else np.random.default_rng()
        return lambda obs: (rng.spawn(1)[0] if kind == "spawned" else rng).permutation(10) < 2

    both, second = (evaluate(drawing(), "trap", 1, seeds, horizon=50) for seeds in (2, [1]))
    ages = both.per_seed["mean_age"].tolist()
    assert ages[0] != ages[1] == second.per_seed["mean_age"].item()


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
    import torch

    return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002


def test_torch_is_seeded_and_the_callers_generators_stay_where_they_were(tmp_path):
    import gymnasium as gym
    import torch
    from stable_baselines3 import PPO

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
    assert found[0].query("agent == 'draws' and episode == 2")["mean_age"].nunique() == 2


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
    results = evaluate(agent, "trap", **SMALL, in_process=True)
    assert results.summary()["throughput"].item() == pytest.approx(1.1)


def test_a_subclass_of_a_learner_keeps_its_run_and_is_not_saved_as_the_stock_one(tmp_path):
    class Lazy(PooledMGF):
        def __init__(self, count=1):
            super().__init__()

        def act(self, obs, info):
            return super().act(obs, info) * 0 + first(1)

    results = evaluate(Lazy, "trap", **SMALL, out=tmp_path)
    assert results.per_seed["throughput"].tolist() == pytest.approx([0.55] * 2)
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


def test_order_and_earlier_runs_in_the_folder_change_no_result(alone, tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(3):
        agents, seeds = [FIELD[at] for at in rng.permutation(5)[:3]], rng.permutation(3)[:2]
        results = evaluate(agents, "trap", 2, seeds, horizon=10, out=tmp_path)
        assert len(results.runs) == 6
        assert_as_alone(results, alone)


def test_the_number_of_jobs_changes_no_result(alone):
    assert_as_alone(evaluate(FIELD[::-1], "trap", 2, 3, horizon=10, jobs=2), alone)
