"""A trainer that chooses when to reset picks its fading, so no ceiling holds for its training."""

import numpy as np
import pytest

from aocsi_bench import evaluate, load_results, trainer, write_report
from aocsi_gym import Channel, Scenario
from conftest import playing_in_copies

SLOW = Scenario([Channel.on_off(0.98, 0.005)] * 3, 1, 100)


def greedy(obs):
    return np.arange(3) == np.argmax(obs[:3] * 100 + obs[3:])


def resetting(when):
    @trainer
    def mine(trial):
        env = trial.make()
        obs, _ = env.reset()
        for slot in range(1, trial.slots + 1):
            obs, reward, _, truncated, _ = env.step(greedy(obs))
            if truncated or when(slot, reward):
                obs, _ = env.reset()
        return greedy

    return mine


def test_resetting_after_failures_leaves_only_the_final_score(tmp_path):
    agents = {"mine": resetting(lambda slot, reward: not reward), "frozen": greedy}
    for effort in (1, 0):
        evaluate(agents, SLOW, 10, 2, out=tmp_path, effort=effort)
        results = load_results(tmp_path)
        runs = results.per_seed.set_index(["agent", "seed"])
        mine, frozen = runs.loc["mine"], runs.loc["frozen"]
        assert (mine["train_throughput"] > mine["best"]).all()
        assert mine[["train_score", "regret", "regret_vs_mgf"]].isna().all(axis=None)
        assert mine["score"].tolist() == frozen["score"].tolist()
        assert frozen["regret"].notna().all() and "No ceiling holds" in str(results)
    assert write_report(results, tmp_path).exists()


@pytest.mark.parametrize(
    ("when", "notices"),
    [(lambda slot, _: slot % 7 == 0, 0), (lambda slot, _: slot in (2, 5, 350), 1)],
    ids=["a time limit", "a few"],
)
def test_other_resets_keep_their_learning_score(when, notices):
    results = evaluate(resetting(when), SLOW, 10, 1)
    assert results.per_seed["train_score"].notna().all() and len(results.notices) == notices


def test_episodes_that_a_change_cuts_short_are_not_the_trainers_choice():
    changing = Scenario(SLOW.users, 1, 100, changes={11: [Channel.on_off(0.5, 0.5)] * 3})
    results = evaluate(playing_in_copies(greedy, 16), changing, 32, 1)
    assert results.per_seed["train_score"].notna().all() and not results.notices
