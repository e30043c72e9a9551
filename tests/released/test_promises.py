"""Programs and files of earlier releases keep working. Each release wrote its own samples."""

import json
import shutil
import sys

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.envs.registration import EnvSpec

from aocsi_bench import ceiling, evaluate, load_results
from aocsi_gym import load_scenario
from conftest import SAMPLES
from released import observed

V1, V2 = SAMPLES / "v1", SAMPLES / "release-0.2"
FIRST, SECOND = (json.loads((folder / "observed.json").read_text()) for folder in (V1, V2))
each_release = pytest.mark.parametrize("then", [FIRST, SECOND], ids=["0.1", "0.2"])


def assert_accepts_old_calls(name, old, new):
    if old is None:
        return
    positional = [argument[0] for argument in old if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert [argument[0] for argument in new[: len(positional)]] == positional, name
    now = {argument[0]: argument[1:] for argument in new}
    for argument, kind, default in old:
        new_kind, new_default = now.pop(argument)
        assert new_kind in (kind, "POSITIONAL_OR_KEYWORD"), (name, argument)
        assert default in (None, new_default), (name, argument)
    assert all(default or kind.startswith("VAR") for kind, default in now.values()), name


@each_release
def test_names_and_arguments(then):
    for path, old in then["surface"].items():
        assert_accepts_old_calls(path, old, observed.arguments(observed.resolve(path)))
    options = observed.agent_options()
    for name, old in then["agents"].items():
        assert_accepts_old_calls(name, old, options[name])


@each_release
def test_commands(then):
    commands = observed.commands()
    for name, options in then["commands"].items():
        for option, (*shape, required, default) in options.items():
            *new_shape, now_required, new_default = commands[name].pop(option)
            assert new_shape == shape and now_required <= required, (name, option)
            assert required or new_default == default, (name, option)
        assert not any(added[2] for added in commands[name].values()), name


@each_release
def test_trajectories(then):
    for case, digest in then["trajectories"].items():
        assert observed.trajectory(observed.environment(*case.split("/"))) == digest, case


def test_trajectories_of_vector_environments():
    for case, digest in SECOND["vectors"].items():
        assert observed.vector_trajectory(*case.split("/")) == digest, case


def test_agents_give_the_same_results_with_fairness_queues_and_shared_fading():
    results = observed.results_by_task()
    for case, old in SECOND["tasks"].items():
        if case.startswith("fair-trap"):  # random's value, which was simulated less exactly
            old, results[case] = np.delete(old, 4), np.delete(results[case], 4)
        assert results[case] == pytest.approx(old, rel=1e-6, abs=1e-9), case


@pytest.mark.parametrize("file", SECOND["saved"])
def test_saved_agents_play_as_they_did(file):
    if file.endswith(".pkl") and sys.version_info[:2] != (3, 11):
        pytest.skip("the pickle holds bytecode of Python 3.11")
    scenario, old = SECOND["saved"][file]
    assert observed.saved_agent_results(V2 / "agents" / file, scenario) == pytest.approx(old)


def test_the_papers_agents_give_the_same_results():
    results = observed.agent_results()
    for case, old in FIRST["results"].items():
        assert results[case] == pytest.approx(old, rel=1e-7), case


@pytest.mark.parametrize("name", FIRST["models"])
def test_sb3_zips(name):
    from stable_baselines3 import PPO

    form, digest = FIRST["models"][name]
    assert observed.model_trajectory(PPO.load(V1 / f"{name}.zip"), form) == digest
    assert len(evaluate(V1 / f"{name}.zip", "trap-small", 1, 1, horizon=12).runs) == 1


@each_release
def test_env_specs_saved_as_json(then):
    for text, digest in then["specs"].items():
        assert observed.trajectory(gym.make(EnvSpec.from_json(text))) == digest


@pytest.mark.filterwarnings("ignore:.*other package versions")
def test_a_run_folder_with_an_agent_file_takes_more_seeds_and_agents(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(V1 / "own-run", tmp_path / "run"))
    stored, agents = load_results("."), ["mine.py:Mine", "whittle", "maf"]
    evaluate(agents, "trap-small", 3, 3, horizon=30, out=".")
    grown, fresh = load_results("."), evaluate(agents, "trap-small", 3, 3, horizon=30)
    then = pd.read_csv(V1 / "own-run/episodes.csv").columns
    pd.testing.assert_frame_equal(grown.episodes[then], fresh.episodes[then])
    seconds = {(run["agent"], run["seed"]): run["seconds"] for run in grown.runs}
    assert all(seconds[run["agent"], run["seed"]] == run["seconds"] for run in stored.runs)


@pytest.mark.filterwarnings("ignore:.*other package versions")
def test_a_version_3_run_folder_opens_whole_and_takes_more_seeds(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(V2 / "run", tmp_path / "run"))
    stored, agents = pd.read_csv("episodes.csv"), ["mine.py:Mine", "mine.py:halves", "whittle"]
    keys = ["scenario", "agent", "seed", "phase", "episode"]
    for n_runs in (7, 10):
        results = load_results(".")
        assert len(results.runs) == n_runs and results.per_seed["agent"].nunique() == 4
        now = stored[keys].merge(results.episodes, on=keys)[stored.columns]
        pd.testing.assert_frame_equal(now, stored, check_dtype=False, rtol=1e-7)
        evaluate(agents, "trap", 3, 3, horizon=40, out=".")
        # Played again, the trainer on half episodes has its regret against mgf corrected.
        stored = stored.query("agent != 'halves' or phase == 'eval'").reset_index(drop=True)
        # The search for the ceiling is also run again, and where it ends depends on the processor.
        found = ceiling(load_scenario("trap", horizon=40)).value
        old, new = stored["best"], stored["best"].where(stored["agent"] == "script", found)
        assert new.to_numpy() == pytest.approx(old.to_numpy(), rel=1e-3)
        stored["score"] *= (old - stored["random"]) / (new - stored["random"])
        stored["regret"] += (new - old) * 40 * stored["episode"]
        stored["best"] = new
