import numpy as np
import pytest

from aocsi_agents import Problem, make_agent
from aocsi_bench import evaluate
from aocsi_bench.agent_specs.adapters import as_agent
from aocsi_bench.rollout.compiled import play_compiled
from aocsi_bench.rollout.episode_log import EpisodeLog
from aocsi_bench.rollout.phase import play_stepwise
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.rollout.recorder import EpisodeRecorder
from aocsi_bench.rollout.run import run
from aocsi_gym import AoCSISchedEnv, Channel, Scenario, load_scenario
from aocsi_gym.env import simulator_of
from conftest import mixed_scenario
from reference_values import SCENARIOS

AGENTS = [
    *[
        "random",
        "maf",
        "static",
        "myopic",
        "whittle(check=False)",
        "mgf",
        "mgf(positive_only=True)",
    ],
    *["online-mgf(radius_scale=0.1)", "online-whittle", "pooled-mgf", "pooled-mgf(half_life=50)"],
]
REPLAYED = Scenario(
    [Channel.on_off(0.8, 0.3)] * 5,
    2,
    40,
    recordings=np.random.default_rng(0).integers(0, 2, (5, 30)),
)


@pytest.mark.parametrize("name", AGENTS)
@pytest.mark.parametrize("scenario", [mixed_scenario(horizon=150), mixed_scenario(25, 4), REPLAYED])
def test_the_kernel_and_env_step_give_identical_trajectories(name, scenario):
    """The kernel is stopped after uneven stretches, and its whole state compared each time."""
    stepped, compiled = (make_agent(name, scenario, seed=1) for _ in range(2))
    env, twin = AoCSISchedEnv(scenario), AoCSISchedEnv(scenario)
    logs = [EpisodeLog(scenario, 0, Protocol(5, 1), "train") for _ in range(2)]
    EpisodeRecorder(logs[0], simulator_of(env))
    recorder, states, step = EpisodeRecorder(logs[1], simulator_of(twin)), [], env.step
    span, checked = compiled.span, []

    def recording_step(mask):
        states.append(simulator_of(env).users[0, :4].copy())
        return step(mask)

    def short_span():
        table, stop = span()
        checked.append((simulator_of(twin).users[0, :4] == states[compiled.slot]).all())
        return table, min(stop, compiled.slot + stretch)

    env.step, compiled.span = recording_step, short_span
    for episode, stretch in enumerate([1, 7, 1000, 1000, 1]):  # noqa: B007
        if episode == 3:
            stepped.freeze()
            compiled.freeze()
        states.clear()
        for own in (env, twin):
            own.reset(seed=None if episode else 0)
        play_stepwise(stepped, env, episode < 3)
        play_compiled(compiled, recorder, episode < 3)
        assert (simulator_of(env).users[0, :4] == simulator_of(twin).users[0, :4]).all()
        np.testing.assert_equal(*(log.rows[episode] for log in logs))
        stepped.end_episode()
        compiled.end_episode()
        assert stepped.price == compiled.price
    assert all(checked) and len(checked) > 2 * scenario.horizon


def test_reference_means():
    for name, values in SCENARIOS.items():
        agents = [*values["simulated"], "random", "maf"]
        episodes = evaluate(agents, name, episodes=1000, seeds=1, eval_episodes=1).episodes
        assert episodes["random"].iloc[0] == pytest.approx(values["random"], rel=1e-12)
        assert make_agent("mgf", name).price == pytest.approx(values["price"], abs=1e-4)
        for agent, rows in episodes.groupby("agent"):
            known = values["simulated"].get(agent, {"mean": values["random"], "stderr": 0})
            own = rows["expected_throughput"]
            error = np.hypot(own.sem(), known["stderr"]) + 5e-6  # the reference is rounded
            assert abs(own.mean() - known["mean"]) <= 4 * error, (name, agent)


def test_ties_go_to_the_oldest_then_to_the_lowest_number():
    scenario = Scenario([Channel.on_off(0.5, 0.5)] * 5, 2, max_age=4)
    for name in ("maf", "static", "myopic", "whittle", "mgf"):
        agent = make_agent(name, scenario)
        assert agent.schedule([0, 1, 0, 1, 0], [9, 3, 9, 9, 500]).tolist() == [1, 0, 0, 0, 1], name


def test_expected_throughput_follows_true_ages():
    scenario = Scenario([Channel.on_off(0.995, 0.002)] * 150, 1, horizon=400, max_age=2)
    seen = []

    def oldest(obs, info):
        user = int(info["aocsi"].argmax())
        seen.append(2 / 7 + (obs[user] - 2 / 7) * 0.993 ** int(info["aocsi"][user]))
        return np.arange(150) == user

    rows = run(as_agent(oldest, {}), scenario, 0, Protocol(1, 1)).rows
    assert rows[0]["expected_throughput"] == pytest.approx(np.mean(seen[:400]), rel=1e-6)


def test_only_known_statistics_agents_get_channels():
    assert make_agent("pooled-mgf", "trap").problem.channels is None
    assert make_agent("myopic", "trap").problem.channels == load_scenario("trap").users
    with pytest.raises(ValueError, match="needs the channels"):
        make_agent("mgf", Problem([[0, 1]] * 3, 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("online_mgf", "did you mean 'online-mgf'"),
        ("online-mgf(radius=1)", "did you mean 'radius_scale'"),
        ("online-mgf(radius_scale=-1)", "radius_scale must be"),
        ("whittle(formula=paper)", "texts in quotes"),
        ("mgf(print(1))", "cannot read the options"),
        ("ppo(learning_rat=1)", "did you mean 'learning_rate'"),
    ],
)
def test_bad_names_and_options(text, message):
    with pytest.raises(ValueError, match=message):
        make_agent(text)
