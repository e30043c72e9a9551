"""The control variate: it moves no mean, keeps coverage, and narrows intervals."""

import numpy as np
import pytest

from aocsi_agents import Agent
from aocsi_bench import evaluate
from aocsi_bench.analysis.stats import interval
from aocsi_bench.store.adjustment import apply_control_variates
from aocsi_gym import Channel, Scenario
from conftest import mixed_scenario, playing_in_copies


def errors_from(value, samples):
    samples = np.asarray(samples)
    return abs(samples.mean() - value) / samples.std() * len(samples) ** 0.5


def chase(obs):
    """Stays with users who were on, and else takes the stalest."""
    return np.argsort(np.argsort(-(100 * obs[:10] + obs[10:20]), kind="stable")) < 2


class Sulky(Agent):
    """Learns from its luck: after a poor episode, it serves nobody for half of the next."""

    earned, slot, sulks = 0, 0, False

    def act(self, obs, info):
        self.slot += 1
        return chase(obs) & (not self.sulks or self.slot > 10)

    def observe(self, obs, info, reward, next_obs):
        self.earned += reward

    def end_episode(self):
        self.sulks, self.earned, self.slot = self.earned < 30, 0, 0


in_copies = playing_in_copies(chase, 8)


@pytest.mark.parametrize("agent", ["random", "myopic", "online-mgf", chase, Sulky, in_copies])
def test_no_agents_mean_moves(agent):
    rows = evaluate(agent, "trap", 40, 20, eval_episodes=40, horizon=20, effort=0).episodes
    for _, own in rows.groupby("phase"):
        assert errors_from(0, own["luck"]) < 3.5
        moved = (own["adjusted"] - own["objective"]).groupby(own["seed"]).mean()
        assert moved.any() and errors_from(0, moved) < 3.5


@pytest.mark.parametrize("scenario", ["fair-trap", "latency", mixed_scenario()], ids=str)
def test_luck_has_mean_zero(scenario):
    rows = evaluate(["mgf", "maf"], scenario, 400, 1, horizon=200, effort=0).episodes
    for _, own in rows.groupby("agent"):
        assert own["luck"].any() and errors_from(0, own["luck"]) < 3.5


def test_luck_has_mean_zero_at_ages_beyond_the_tables():
    scenario = Scenario([Channel([[0.995, 0.005], [0.01, 0.99]], [1, 4])] * 20, 8, 150)
    rows = evaluate(lambda obs, info: info["aocsi"] == 140, scenario, 300, 1, effort=0).episodes
    assert rows["luck"].any() and errors_from(0, rows["luck"]) < 3.5


def test_scores_cover_an_exact_value():
    """Myopic is optimal for identical bursty users, so its score against the optimum is 1."""
    scenario = Scenario([Channel.on_off(0.9, 0.1)] * 3, 1, 100)
    results = evaluate("myopic", scenario, 4000, 1, eval_episodes=1)
    rows = results.episodes.query("phase == 'train'")
    assert set(rows["best_kind"]) == {"optimum"} and errors_from(1, rows["score"]) < 3.5
    runs = rows[["objective", "luck"]].to_numpy().reshape(-1, 10, 2)
    for learning in (False, True):
        means = [apply_control_variates(run[:, 0], run[:, 1:], learning).mean() for run in runs]
        shuffled = np.random.default_rng(0).permuted(np.tile(means, (20, 1)), axis=1)
        mean, width = interval(shuffled.reshape(-1, 5).T)
        assert 0.93 < np.mean(abs(mean - rows["best"].iloc[0]) <= width) < 0.97


def narrowing(agents, scenario):
    """By agent: how many times narrower the interval of a mean of 20 episodes is."""
    rows = evaluate(agents, scenario, 1, 16, eval_episodes=20).per_seed.groupby("agent")
    return rows["objective"].std() / rows["adjusted"].std()


@pytest.mark.parametrize("scenario", ["trap", "three-state", "spread"])
def test_intervals_narrow_fourfold_for_mgf_and_widen_for_none(scenario):
    times = narrowing(["mgf", "random", "maf", "myopic"], scenario)
    assert times["mgf"] >= 4 and times.min() > 0.97


@pytest.mark.parametrize("scenario", ["fair-trap", "busy"])
def test_they_narrow_under_fairness_and_queues(scenario):
    assert narrowing("mgf", scenario)["mgf"] > 1.5


def test_a_control_that_explains_nothing_costs_next_to_nothing():
    rng = np.random.default_rng(0)
    for episodes in (3, 5, 20):
        values, controls = rng.normal(size=(2, 1500, episodes))
        means = [
            apply_control_variates(*own, False).mean()
            for own in zip(values, controls[..., None], strict=True)
        ]
        assert np.std(means) < 1.03 * values.mean(axis=1).std()


@pytest.mark.parametrize("learning", [False, True])
def test_no_episode_has_a_say_in_its_own_coefficient(learning):
    rng = np.random.default_rng(0)
    controls = rng.normal(size=(30, 1))
    values = controls[:, 0] + 0.1 * rng.normal(size=30)
    changed = values + 0.5 * (np.arange(30) == 20)
    before, after = (
        apply_control_variates(own, controls, learning) - own for own in (values, changed)
    )
    same = np.isclose(before, after, rtol=1e-9, atol=0)
    assert same.tolist() == [k <= 20 if learning else k == 20 for k in range(30)]


def test_regrets_and_differences_use_it():
    results = evaluate(["myopic", "mgf"], "trap", 30, 6)
    runs = results.per_seed.set_index(["agent", "seed"])
    own, mgf = runs.loc["myopic"], runs.loc["mgf"]
    paired = results.paired().set_index("agent").loc["mgf"]
    assert paired["difference"] == pytest.approx((mgf["adjusted"] - own["adjusted"]).mean())
    assert paired["difference_ci"] < interval(mgf["objective"] - own["objective"])[1] / 2
    plain = 30_000 * (mgf["train_objective"] - own["train_objective"])
    assert own["regret_vs_mgf"].std() < plain.std() / 2 and not mgf["regret_vs_mgf"].any()
    assert np.allclose(mgf["regret"], 30_000 * (mgf["best"] - mgf["train_adjusted"]))


class LearnsInAct(Agent):
    """Serves the best mean so far, so its early luck decides its later episodes."""

    def start(self, problem, seed=0):
        super().start(problem, seed)
        self.total, self.tries = np.ones((2, 4))

    def act(self, obs, info):
        self.total += obs[:4] * (obs[4:] == 1) * self.training
        self.tries += (obs[4:] == 1) * self.training
        return np.arange(4) == (self.total / self.tries).argmax()


class SaysSo(LearnsInAct):
    def observe(self, *slot):
        pass


def test_an_agent_that_learns_in_act_is_fitted_on_earlier_episodes_too():
    rows = evaluate([LearnsInAct, SaysSo], "trap-small", 12, 3, horizon=20).episodes
    one, other = (own["adjusted"].to_numpy() for _, own in rows.groupby("agent"))
    assert (one == other).all() and (rows["adjusted"] != rows["objective"]).any()
