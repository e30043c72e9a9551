from fractions import Fraction

import numpy as np
import pytest

from aocsi_agents import Agent, CannotRun, Problem, TableAgent, whittle_index
from aocsi_bench import evaluate
from aocsi_bench.rollout import phase
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.rollout.run import run
from aocsi_gym import load_scenario
from conftest import mixed_scenario

MIXED = mixed_scenario(20, 4, horizon=40)
SIZES = np.array([user.n_states for user in MIXED.users])
LEVELS = np.random.default_rng(0).integers(-3, 4, (20, 4, 6))
LACKING = np.broadcast_to(np.arange(4)[:, None] >= SIZES[:, None, None], LEVELS.shape)


class Given(TableAgent):
    def __init__(self, table):
        self.table = table

    def index_table(self):
        return self.table


class Sorting(Agent):
    def __init__(self, table):
        self.table = np.broadcast_to(table, LEVELS.shape)

    def act(self, obs, info):
        states, ages = obs.reshape(2, -1).astype(int)
        index = self.table[np.arange(20), states, ages - 1].tolist()
        order = sorted(range(20), key=lambda user: (-index[user], -info["aocsi"][user], user))
        return np.isin(np.arange(20), order[:4])


class Greedy(TableAgent):
    learns = True

    def index_table(self):
        counts = self.transition_counts()
        earned = np.einsum("usaf,uf->usa", counts, self.problem.rate_table)
        return (earned + 3) / (counts.sum(axis=-1) + 1)


def stepwise(base):
    return type("Stepwise", (base,), {"act": lambda self, obs, info: base.act(self, obs, info)})


def rows(agent, scenario=MIXED):
    return run(agent, scenario, 0, Protocol(3, 2)).rows


@pytest.mark.parametrize(
    ("table", "order"),
    [
        *[(same, LEVELS) for same in (LEVELS, LEVELS * 1e300, LEVELS * 5e-324, LEVELS.tolist())],
        (1 + LEVELS * 2.0**-52, LEVELS),
        (2**62 + LEVELS, LEVELS),
        (LEVELS.astype(object) + 10**30, LEVELS),
        (LEVELS.astype(object) * Fraction(1, 3), LEVELS),
        (np.asfortranarray(LEVELS, np.float16), LEVELS),
        (np.where(abs(LEVELS) == 3, np.copysign(np.inf, LEVELS), LEVELS), LEVELS),
        (np.copysign(0, LEVELS), 0),
        (LEVELS > 0, LEVELS > 0),
        (np.where(LACKING, np.nan, LEVELS), LEVELS),
        (np.where(LACKING, None, LEVELS), LEVELS),
        ([own[:size] for own, size in zip(LEVELS, SIZES, strict=True)], LEVELS),
        *[(part, part) for part in (LEVELS[:1], LEVELS[:, :1], LEVELS[:, :, :1], [[[7]]])],
    ],
)
def test_both_paths_serve_as_sorting_does(table, order):
    expected = rows(Sorting(order))
    np.testing.assert_equal(rows(Given(table)), expected)
    np.testing.assert_equal(rows(stepwise(Given)(table)), expected)


@pytest.mark.parametrize(
    "scenario",
    [
        MIXED,
        mixed_scenario(max_age=1),
        *[load_scenario(name, horizon=40) for name in ("latency", "fair-trap", "beams")],
    ],
)
def test_both_paths_learn_alike_and_only_in_training(scenario):
    agents = Greedy(), stepwise(Greedy)()
    np.testing.assert_equal(*(rows(agent, scenario) for agent in agents))
    np.testing.assert_equal(*(agent.transition_counts() for agent in agents))
    assert agents[0].transition_counts().sum() == 3 * scenario.horizon * scenario.budget


def test_counts_follow_the_users_that_its_own_act_served():
    class Exploring(Greedy):
        def act(self, obs, info):
            self.mask = self.rng.permutation(super().act(obs, info))
            return self.mask

        def observe(self, obs, info, reward, next_obs):
            super().observe(obs, info, reward, next_obs)
            for user in np.flatnonzero(self.mask):
                expected[user, int(obs[user]), int(obs[20 + user]) - 1, int(next_obs[user])] += 1

    agent, expected = Exploring(), np.zeros((20, 4, 6, 4))
    rows(agent)
    assert expected.any() and (agent.transition_counts() == expected).all()


@pytest.mark.parametrize(("method", "calls"), [("act", 200), ("observe", 120)])
def test_only_an_override_takes_it_off_the_compiled_path(monkeypatch, method, calls):
    seen = []

    def own(*arguments):
        seen.append(1)
        return np.zeros(20)

    patched = Given(LEVELS)
    setattr(patched, method, own)
    for agent in (patched, type("Own", (Given,), {method: own})(LEVELS)):
        rows(agent)
    assert len(seen) == 2 * calls
    monkeypatch.delattr(phase, "play_stepwise")
    assert len(rows(Given(LEVELS))) == 5


@pytest.mark.parametrize("path", [lambda base: base, stepwise])
def test_it_is_asked_each_episode_whatever_else_the_subclass_defines(path):
    class Busy(TableAgent):
        slot, plan, span, evidence, earned, asked = 999, None, None, None, 1.0, 0

        def index_table(self):
            self.asked += 1
            shared[...] = LEVELS * (-1) ** self.asked
            return shared

        def end_episode(self):
            pass

    shared, agent = np.empty(LEVELS.shape), path(Busy)()
    played, up, down = rows(agent), rows(Given(LEVELS)), rows(Given(-LEVELS))
    np.testing.assert_equal(played, [(down, up)[k % 2][k] for k in range(5)])
    assert agent.asked == 5


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (None, r"shape \(20, 4, 6\), got None"),
        (LEVELS[0], r"got shape \(4, 6\)"),
        (LEVELS.transpose(0, 2, 1), r"got shape \(20, 6, 4\)"),
        ([[[1, 2], [3]]], r"must return numbers"),
        (LEVELS.astype(str), "got str"),
        (LEVELS * 1j, "got complex"),
        ([[[1], [np.nan], [1], [1]]], "gave nan for user 0, state 1, age 1"),
        ([[[1, 1, None, 1, 1, 1]]], "gave None for user 0, state 0, age 3"),
        (np.ma.masked_equal(LEVELS, 0), "not a number"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(ValueError, match=message):
        rows(Given(table))


def test_other_mistakes():
    for change, error, message in (
        ({"learns": False}, ValueError, "set learns = True"),
        ({"observe": lambda *_: None}, ValueError, r"super\(\).observe"),
        ({"start": lambda *_: None}, RuntimeError, r"super\(\).start"),
        ({"index_table": TableAgent.index_table}, NotImplementedError, "must define index_table"),
    ):
        with pytest.raises(error, match=message):
            rows(type("Mistaken", (Greedy,), change)())
    with pytest.raises(CannotRun, match="lower max_age"):
        Given(0).start(Problem([[0, 1]] * 10_000, 1, max_age=4096))


def test_it_is_told_the_statistics_as_they_change():
    class Told(TableAgent):
        known_statistics = True

        def index_table(self):
            return [whittle_index(own, self.problem.max_age) for own in self.problem.channels]

    episodes = evaluate([Told, "whittle"], "drift", 45, 1, horizon=50, eval_episodes=1).episodes
    own, stock = (part["throughput"].tolist() for _, part in episodes.groupby("agent"))
    assert own == stock


def test_from_a_file_and_in_two_processes(cli, tmp_path):
    (tmp_path / "rule.py").write_text(
        "from aocsi_agents import TableAgent\n"
        "class Last(TableAgent):\n"
        "    def index_table(self):\n"
        "        return self.problem.rate_table[:, :, None]\n"
    )
    code, out, err = cli("bench", "--scenario", "trap", "--agent", "rule.py:Last", "--seeds", 1)
    assert code == 0 and "Last" in out, err
    one, two = (
        evaluate(["rule.py:Last", Greedy], "trap", 3, 2, jobs=jobs).summary().set_index("agent")
        for jobs in (1, 2)
    )
    assert one["throughput"].equals(two["throughput"])
    assert one["slots_used"].to_dict() == {"Last": 0, "Greedy": 3000}
