"""One table has one ceiling, and folders keep the numbers that they had."""

import json
import shutil

import pandas as pd
import pytest

from aocsi_bench import FolderError, ceiling, evaluate, load_results, trainer, upper_bound
from aocsi_bench.agent_specs.parsing import agent_specs_of
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.store.episode_table import RUN, references_of
from aocsi_bench.sweep.sweep import Sweep
from aocsi_gym import load_scenario
from conftest import SAMPLES, playing_in_copies

pytestmark = pytest.mark.filterwarnings("ignore:.*other package versions")
SIZES = {"scenario": "trap", "episodes": 8, "seeds": 2}


@pytest.fixture
def old(tmp_path):
    """Version 2's run of mgf on trap, against the Lagrangian and with its luck left in."""
    return shutil.copytree(SAMPLES / "v2/bound-run", tmp_path / "old")


def assert_has_the_numbers_of(results, folder):
    stored = pd.read_csv(folder / "episodes.csv")
    keys = [*RUN, "phase", "episode"]
    now = stored[keys].merge(results.episodes, on=keys)[stored.columns]
    pd.testing.assert_frame_equal(now, stored, check_dtype=False, rtol=1e-9)


@pytest.mark.parametrize("sample", ["v1/run", "v2/run", "v2/bound-run", "v3/run"])
def test_folders_open_with_the_numbers_they_had(sample):
    assert_has_the_numbers_of(load_results(SAMPLES / sample), SAMPLES / sample)


def test_an_old_folder_takes_more_runs_on_its_own_scale(old):
    results = evaluate(["mgf", "myopic"], **SIZES | {"seeds": 3}, out=old)
    rows = load_results(old).episodes
    assert set(rows["best_kind"]) == {"bound"} and (rows["adjusted"] == rows["objective"]).all()
    assert len(results.runs) == 6 and "An `effort` of 1" in str(results)
    assert_has_the_numbers_of(results, SAMPLES / "v2/bound-run")


def test_an_agent_that_repeats_an_old_run_stays_one_agent(old):
    evaluate("mgf", **SIZES | {"seeds": [2]}, out=old)
    assert load_results(old).per_seed["agent"].nunique() == 2
    evaluate("mgf", **SIZES | {"seeds": [0]}, out=old)
    assert load_results(old).per_seed["agent"].tolist() == ["mgf"] * 3


def test_a_run_that_cannot_be_scored_again_holds_its_folder_back(old):
    content = json.loads((old / "run.json").read_text())
    content["runs"][1]["own_yardsticks"] = True
    (old / "run.json").write_text(json.dumps(content))
    with pytest.raises(FolderError, match="lengths of mgf's episodes"):
        evaluate("mgf", **SIZES | {"seeds": 1}, out=old, effort=1)
    assert_has_the_numbers_of(load_results(old), SAMPLES / "v2/bound-run")
    assert set(evaluate("mgf", **SIZES, out=old, effort=1).episodes["best_kind"]) == {"pairs"}


def test_old_and_new_folders_combine_on_one_scale(old, tmp_path):
    new = evaluate("whittle", **SIZES, out=tmp_path / "new")
    assert "the pair bound" in str(new) and (new.episodes["best"] == ceiling("trap").value).all()
    for folders in ((old, tmp_path / "new"), (tmp_path / "new", old)):
        both = load_results(*folders)
        assert both.episodes["best"].to_numpy() == pytest.approx(upper_bound("trap"))
        assert "the pair bound" not in str(both) and "different ceilings" in str(both)
        assert_has_the_numbers_of(both, old)
    alone = evaluate("whittle", **SIZES, out=old).per_seed
    combined = both.per_seed.query("agent == 'whittle'")
    for measure in ("score", "regret", "regret_vs_mgf"):
        assert combined[measure].tolist() == pytest.approx(alone[measure].tolist())


def test_an_effort_moves_an_old_folder_to_todays_scoring(old):
    evaluate("mgf", **SIZES, out=old, effort=1)
    pd.testing.assert_frame_equal(load_results(old).episodes, evaluate("mgf", **SIZES).episodes)


@trainer
def in_short_episodes(trial):
    env = trial.make()
    for slot in range(trial.slots):
        if slot % 5 == 0:
            env.reset()
        env.step([1, 1] + [0] * 9)
    return lambda obs: [1, 1] + [0] * 9


def test_another_effort_scores_stored_runs_again_and_folders_never_mix(tmp_path):
    own = load_scenario("trap", n_users=11, budget=2, horizon=30)
    sizes, agents = {"scenario": own, "episodes": 6, "seeds": 1}, ["mgf", in_short_episodes]
    loose = evaluate(agents, **sizes, out=tmp_path / "a", effort=0)
    tight = evaluate(agents, **sizes, out=tmp_path / "b")
    assert (tight.per_seed["best"] < loose.per_seed["best"]).all()
    evaluate("maf", **sizes, out=tmp_path / "a")
    mixed = load_results(tmp_path / "b", tmp_path / "a")
    assert set(mixed.episodes["best_kind"]) == {"bound"}
    for column in ("best", "score", "regret", "regret_vs_mgf"):
        shown = mixed.episodes.query("agent != 'maf'")[column]
        assert shown.tolist() == pytest.approx(loose.episodes[column].tolist())
    again = evaluate(agents, **sizes, out=tmp_path / "a", effort=1, reuse=True)
    assert "2 of 2 runs were reused" in str(again)
    pd.testing.assert_frame_equal(again.episodes, tight.episodes)
    assert set(load_results(tmp_path / "a").episodes["best_kind"]) == {"pairs"}


def test_the_leaderboard_leaves_other_agents_scores_alone(cli, tmp_path):
    evaluate("mgf", "trap", seeds=1, out="own", effort=2)
    command, before = ["leaderboard", "--scenario", "trap", "--seeds", 1], load_results("own")
    code, _, error = cli(*command, "--out", "own", "--agent", "maf")
    assert code and "holds mgf on trap, scored in another way" in error
    pd.testing.assert_frame_equal(load_results("own").episodes, before.episodes)
    assert "now scored with effort 1" in cli(*command, "--out", "own", "--agent", "mgf")[1]


def test_kept_runs_on_new_users_take_the_reference_values_that_a_sweep_is_given(tmp_path):
    scenario = load_scenario("newcomers", horizon=40)
    in_copies = playing_in_copies(lambda obs: obs[12:].argsort().argsort() >= 9, 2)
    agents = {"one env": "maf", "two envs": in_copies}
    before = evaluate(agents, scenario, 4, 1, eval_episodes=3, out=tmp_path).episodes
    given = references_of(before.query("agent == 'one env'")).eval("best = best + 1")
    sweep = Sweep(agent_specs_of(agents), [scenario], [0], Protocol(4, 3), reuse=True)
    sweep.references = {("newcomers", 0): given}
    results = sweep.run(tmp_path, 1, None, False)
    assert "2 of 2 runs were reused" in str(results)
    after = results.episodes
    mixed_rows = (before["agent"] == "two envs") & (before["phase"] == "train")
    best = before["best"].where(mixed_rows, before["best"] + 1)
    assert after["best"].tolist() == pytest.approx(best.tolist())
    scores = (before["objective"] - before["random"]) / (best - before["random"])
    assert after["score"].tolist() == pytest.approx(scores.tolist())
