"""Replayed rows are held out, and stay aligned."""

from collections import Counter, defaultdict

import gymnasium as gym
import numpy as np
import pytest

from aocsi_agents import Agent
from aocsi_bench import evaluate, load_results
from aocsi_gym import Channel, Scenario, ScenarioError, load_scenario, save_scenario
from conftest import SAMPLES

COIN = Channel.on_off(0.5, 0.5)
FLIPS = np.random.default_rng(0).integers(2, size=(2, 2, 300))


class Memorising(Agent):
    """Learns what follows each stretch of user 0's states, and serves it only if that is ON."""

    def start(self, problem, seed=0):
        super().start(problem, seed)
        self.after, self.recent = defaultdict(Counter), ()

    def act(self, obs, info):
        self.recent = (
            (*self.recent[-11:], obs[0]) if info["aocsi"][0] == 1 else (*self.recent[-11:], 0)
        )
        known = self.after[self.recent]
        return [0, 1] if known[0] > known[1] and not self.training else [1, 0]

    def observe(self, obs, info, reward, next_obs):
        self.after[self.recent][next_obs[0]] += 1


def test_memorising_coin_flips_gains_nothing():
    same = Scenario([COIN] * 2, 1, 300, recordings=FLIPS[0], name="same")
    apart = Scenario([COIN] * 2, 1, 300, recordings=FLIPS[0], held_out=FLIPS[1], name="apart")
    results = evaluate(Memorising, [same, apart], 5, 2)
    scores = results.summary().set_index("scenario")["score"]
    assert scores["same"] > 0.8 and abs(scores["apart"]) < 0.15
    assert str(results).count("not held out") == 1


def test_each_phase_plays_its_own_rows_for_agents_and_yardsticks():
    scenario = Scenario([COIN] * 2, 1, 20, recordings=[[0, 0], [0, 0]], held_out=[[1], [1, 1]])
    rows = evaluate(["mgf", "ppo"], scenario, 2, 1, n_users=4, budget=1).episodes
    for column in ("throughput", "random", "best", "mgf"):
        assert (rows[column] == (rows["phase"] == "eval")).all()


def test_aligned_users_start_at_one_row(tmp_path):
    for aligned in (False, True):
        scenario = Scenario(
            [COIN] * 2, 2, recordings=[FLIPS[0, 0], 1 - FLIPS[0, 0]], aligned=aligned
        )
        save_scenario(scenario, tmp_path / "own.toml", overwrite=True)
        env = gym.make("AoCSISched-v0", scenario=tmp_path / "own.toml")
        firsts = {env.reset(seed=seed)[0][0] for seed in range(9)}
        assert ({env.step([1, 1])[1] for _ in range(400)} == {1}) == aligned and firsts == {0, 1}
    with pytest.raises(ScenarioError, match="one length"):
        Scenario([COIN] * 2, 1, recordings=[[0], [0, 1]], aligned=True)


def test_files_of_both_versions(tmp_path):
    later = load_scenario(SAMPLES / "v2/replayed.toml")
    save_scenario(later, tmp_path / "own.toml")
    assert load_scenario(tmp_path / "own.toml") == later and later.aligned
    assert (tmp_path / "own.toml").read_text().startswith("format_version = 2")
    assert later.for_evaluation.recordings[1].tolist() == [0, 0]
    evaluate("maf", SAMPLES / "v1/replayed.toml", 1, 1, out=tmp_path / "run")
    stored = load_results(tmp_path / "run")
    assert "not held out" in str(stored)
    next(iter(stored.scenarios.values())).pop("held_out")  # as version 1 of run folders has it
    assert "not held out" in str(stored)
