import random

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from aocsi_agents import Agent, make_agent
from aocsi_bench import AgentError, evaluate
from aocsi_bench.rollout.protocol import HELD_OUT
from conftest import scalars

SMALL = {"episodes": 3, "seeds": 2, "horizon": 40}
AGENT_FILE = """
import numpy as np
from dataclasses import dataclass
from aocsi_agents import Agent
from helper import first

@dataclass
class Mine(Agent):
    count: int = 2
    def act(self, obs, info):
        return first(self.count)

def broken(obs):
    raise KeyError("oops")
"""


def first_two(obs):
    return np.arange(10) < 2


class Counting(Agent):
    """Serves one more user once it has seen a whole run's slots."""

    seen = 0

    def act(self, obs, info):
        return np.arange(10) <= (self.seen == 120)

    def observe(self, obs, info, reward, next_obs):
        self.seen += 1


class Duck:
    def act(self, obs, info):
        return first_two(obs)


def test_rows_equal_a_plain_gymnasium_loop():
    episodes = evaluate("myopic", "three-state", **SMALL).episodes
    env, agent = (
        gym.make("AoCSISched-v0", scenario="three-state", horizon=40),
        make_agent("myopic", "three-state"),
    )
    for row in episodes[episodes["seed"] == 1].itertuples():
        seed = 1 + HELD_OUT * (row.phase == "eval")
        obs, info = env.reset(seed=seed if row.episode == 1 else None)
        earned, ages = np.zeros(10), []
        for _ in range(40):
            ages.append(info["aocsi"])
            mask = agent.act(obs, info)
            obs, _, _, _, info = env.step(mask)
            earned += mask * np.log2(1 + np.array([0.5, 6.31, 39.81]))[obs[:10].astype(int)]
        assert row.throughput == pytest.approx(earned.sum() / 40)
        assert row.fairness == pytest.approx(earned.sum() ** 2 / (10 * earned @ earned))
        assert row.mean_age == pytest.approx(np.mean(ages))


def test_functions_classes_and_instances_join():
    agents = {"f": first_two, "g": lambda obs, info: first_two(obs), "class": Duck, "one": Duck()}
    summary = evaluate(agents, "trap", **SMALL).summary()
    assert summary["throughput"].tolist() == pytest.approx([1.1] * 4)


def test_a_learner_gets_its_slots_in_each_run_and_none_when_frozen():
    instance = Counting()
    results = evaluate(instance, "trap", **SMALL)
    assert results.per_seed["train_throughput"].tolist() == pytest.approx([0.55] * 2)
    assert results.per_seed["throughput"].tolist() == pytest.approx([1.1] * 2)
    assert results.per_seed["slots_used"].tolist() == [120, 120]
    assert instance.seen == 0


def test_dropped_requests_are_counted_and_global_generators_left_alone():
    state = random.getstate()
    summary = evaluate(lambda obs: [random.random() < 2] * 10, "trap", **SMALL).summary()
    assert summary["dropped"][0] == 8
    assert random.getstate() == state


@pytest.mark.parametrize(
    ("agent", "message"),
    [(lambda obs: 1 / 0, "ZeroDivisionError"), (lambda obs: [1, 0], r"bad mask.*shape \(10,\)")],
)
def test_a_failing_agent_is_named_and_the_others_are_kept(tmp_path, agent, message):
    with pytest.raises(AgentError, match=f"agent 'culprit' failed on trap.*{message}") as caught:
        evaluate({"culprit": agent, "maf": "maf"}, "trap", **SMALL, out=tmp_path)
    assert caught.value.results.summary()["agent"].tolist() == ["maf"]
    assert set(pd.read_csv(tmp_path / "episodes.csv")["agent"]) == {"maf"}


def test_scores_regrets_intervals_and_pairs():
    results = evaluate(["mgf", "myopic"], "trap-small", episodes=4, seeds=3, horizon=50)
    train = results.episodes.query("phase == 'train'")
    mgf, myopic = (train[train["agent"] == name].reset_index() for name in ("mgf", "myopic"))
    own, best = myopic["expected_throughput"], myopic["best"][0]
    assert set(train["best_kind"]) == {"optimum"} and "exact optimum" in str(results)
    assert myopic["score"].to_numpy() == pytest.approx((own - 0.475) / (best - 0.475))
    assert myopic["regret"][3] == pytest.approx(50 * (best - own[:4]).sum())
    assert myopic["regret_vs_mgf"][3] == pytest.approx(
        50 * (mgf["expected_throughput"] - own)[:4].sum()
    )
    finals = results.per_seed.pivot(index="seed", columns="agent", values="throughput")
    low, high = stats.ttest_rel(finals["mgf"], finals["myopic"]).confidence_interval()
    pair = results.paired().query("agent == 'mgf'").iloc[0]
    assert (pair["difference"], pair["difference_ci"]) == pytest.approx(
        ((low + high) / 2, (high - low) / 2)
    )
    low, high = stats.ttest_1samp(finals["mgf"], 0).confidence_interval()
    assert results.summary().query("agent == 'mgf'")["throughput_ci"].item() == pytest.approx(
        (high - low) / 2
    )


def test_tensorboard_runs_share_tags_and_steps(tmp_path):
    results = evaluate(
        ["maf", "online-mgf(radius_scale=0.5)", "ppo"], "trap", **SMALL, out=tmp_path
    )
    runs = {path.parent.name[:3]: path for path in (tmp_path / "tb/trap").glob("*/seed-1")}
    logged = {name: scalars(path) for name, path in runs.items()}
    assert (
        set(logged["ppo"])
        == set(logged["maf"])
        >= {"train/regret", "eval/score", "run/wall_seconds"}
    )
    assert set(logged["onl"]) - set(logged["maf"]) == {"learner/price", "learner/estimation_error"}
    for name, tags in logged.items():
        rows = results.episodes.query("seed == 1 and phase == 'train'")
        rows = rows[rows["agent"].str.startswith(name)]
        for column in ("throughput", "score", "regret_vs_mgf", "mean_age"):
            expected = np.column_stack([[40, 80, 120], rows[column]])
            assert np.array(tags[f"train/{column}"]) == pytest.approx(expected, rel=1e-6)
    ceiling = scalars(tmp_path / "tb/trap/ceiling")["train/throughput"]
    assert ceiling[-1] == pytest.approx((120, rows["best"].iloc[0]))
    for name, key, value in (("onl", "radius_scale", 0.5), ("ppo", "gamma", 0.95)):
        content = EventAccumulator(str(runs[name])).Reload().PluginTagToContent("hparams")
        settings = parse_session_start_info_plugin_data(content["_hparams_/session_start_info"])
        assert settings.hparams[key].number_value == value


def test_the_command_line_with_an_agent_file(cli, tmp_path):
    (tmp_path / "mine.py").write_text(AGENT_FILE)
    (tmp_path / "helper.py").write_text("def first(n): return [user < n for user in range(10)]")
    agents = ["mine.py:Mine", "one=mine.py:Mine(count=1)", "mine.py:broken"]
    code, out, err = cli(
        "bench", "--scenario", "trap", *(f"--agent={agent}" for agent in agents),
        "--episodes", 2, "--seeds", 2, "--horizon", 20, "--out", "my runs",
    )  # fmt: skip
    assert code == 1 and "agent 'broken' failed on trap, seed 0: KeyError" in err
    assert "[6/6]" in err and 'mine.py", line' in err
    assert "1  Mine   1.1000 ± 0.0000" in out and "2  one    0.5500" in out
    assert "tensorboard --logdir 'my runs/tb'" in out
    header = (tmp_path / "my runs/episodes.csv").read_text()
    assert header.startswith("scenario,agent,seed,phase,episode,throughput,expected_throughput,")
    assert (tmp_path / "my runs/report.html").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["bench", "--agent", "mfg"], "did you mean 'mgf'"),
        (["bench", "--agent", "none.py:A"], "no agent file"),
        (["bench", "--episodes", 0], "episodes must be"),
        (["bench", "--suite", "chalenge"], "did you mean 'challenge'"),
        (["bench", "--agent", "a=maf", "--agent", "a=mgf"], "two agents are called"),
        (["show", "trapp"], "did you mean 'trap'"),
        (["report", "."], "not a run folder"),
    ],
)
def test_bad_commands_get_a_message_and_write_nothing(cli, tmp_path, arguments, message):
    code, _, err = cli(*arguments)
    assert code == 1 and message in err and "Traceback" not in err
    assert not list(tmp_path.iterdir())


def test_a_learner_that_would_never_be_taught_is_refused():
    with pytest.raises(ValueError, match="subclass of Agent"):
        evaluate(type("Learner", (Duck,), {"observe": print}), "trap")


def test_list_and_show(cli):
    listed = cli("list")[1]
    assert all(name in listed for name in ("rayleigh", "index-ppo", "challenge"))
    shown = cli("show", "onoff-small")[1]
    assert all(figure in shown for figure in ("0.898235", "0.897924", "0.89820", "0.8764"))
    assert "too large for the exact optimum" in cli("show", "crowd")[1]


def test_a_suite_file(cli, tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own/pair.toml").write_text("budget = 1\nusers = [{count = 2, p = 0.9, r = 0.1}]")
    suite = "scenarios = ['pair.toml']\nagents = ['maf']\nepisodes = 2\nseeds = 1\nhorizon = 9"
    (tmp_path / "own/suite.toml").write_text(suite, encoding="utf-16")
    assert "pair: N=2, M=1, 2 episodes of 9 slots" in cli("bench", "--suite", "own/suite.toml")[1]
