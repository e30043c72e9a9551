import shutil

import gymnasium as gym
import numpy as np
import pytest

from aocsi_agents import agent_names
from aocsi_bench import LogError, evaluate, fit, optimum, upper_bound
from aocsi_gym import Channel, Scenario, load_scenario
from conftest import ROOT
from reference_values import DRIVES

SYNTHETIC = ROOT / "examples" / "synthetic_drive.csv"
FIT = [
    "fit",
    SYNTHETIC,
    "--column",
    "SNR",
    "--user-column",
    "user",
    "--edges",
    "0,10",
    "--budget",
    2,
]


def fit_values(tmp_path, values, **options):
    path = tmp_path / "log.csv"
    path.write_text("t,x\n" + "".join(f"{t},{value}\n" for t, value in enumerate(values)))
    return fit(path, "x", budget=1, **options)


def test_the_eight_drives_match_the_reference(shared):
    fitted = fit([shared / "traces" / name for name in DRIVES], "SNR", edges=[0, 10], budget=2)
    assert [user.name for user in fitted.users] == list(DRIVES)
    for user, known in zip(fitted.users, DRIVES.values(), strict=True):
        assert (user.rows, user.missing) == (known["rows"], known["missing"])
        assert user.counts.tolist() == known["counts"]
        assert user.channel.rates == pytest.approx(known["rates"], rel=1e-12)


def test_a_long_log_gives_back_its_matrix(tmp_path):
    truth, rng, states = (
        load_scenario("three-state").users[0].transition,
        np.random.default_rng(0),
        [0],
    )
    for chance in rng.random(100_000):
        states.append(int(np.searchsorted(truth[states[-1]].cumsum(), chance)))
    values = np.where(rng.random(len(states)) < 0.1, "NA", np.array(["-3", "8", "16"])[states])
    user = fit_values(tmp_path, values, edges=[0, 10]).users[0]
    assert user.channel.transition == pytest.approx(truth, abs=0.01)
    assert user.counts[0, 2] == 0  # only a transition across a gap could skip a state
    shares = np.array([0.25, 0.5, 0.25])
    sharpness = shares @ np.square(truth).sum(axis=1)
    assert user.skill[1] == pytest.approx(1 - (1 - sharpness) / (1 - shares @ shares), abs=0.02)
    assert abs(user.skill[32]) < 0.02


def test_units_agree_and_an_edge_goes_up(tmp_path):
    db = np.array([-10, 0, 10, 20, 10, 0, -10, 10, -10])
    expected = fit_values(tmp_path, db, edges=[0, 10]).users[0]
    assert expected.shares == pytest.approx(np.array([3, 2, 4]) / 9)
    for values, options in (
        ((db - 100.3).round(1), {"edges": [0, 10], "noise": -100.3}),
        (10.0 ** (db // 10), {"edges": [1, 10], "unit": "linear"}),
        (3e-13 * 10.0 ** (db // 10), {"edges": [1, 10], "unit": "linear", "noise": 3e-13}),
        (np.digitize(db, [0, 10]) * 5 + 1, {"unit": "state", "rates": expected.channel.rates}),
        (db, {"states": 3}),
    ):
        user = fit_values(tmp_path, values, **options).users[0]
        assert (user.counts == expected.counts).all()
        assert user.channel.rates == pytest.approx(expected.channel.rates)


def test_received_power_without_a_noise_floor_gets_a_notice(tmp_path):
    assert "--noise" in str(fit_values(tmp_path, [-90, -100, -90], edges=[-95]))
    assert "--noise" not in str(fit_values(tmp_path, [-90, -100, -90], edges=[5], noise=-100))


def test_users_by_column_and_by_value(tmp_path):
    a, b = [1, -1, 1, 1], [-1, -1, 1, -1]
    (tmp_path / "wide.csv").write_text(
        "a,b\n" + "".join(f"{x},{y}\n" for x, y in zip(a, b, strict=True))
    )
    rows = "".join(f"NA,{x}\n b ,{y}\n" for x, y in zip(a, b, strict=True))
    (tmp_path / "long.csv").write_text("ue,x\n" + rows)
    wide = fit(tmp_path / "wide.csv", ["a", "b"], edges=[0], budget=1)
    long = fit(tmp_path / "long.csv", "x", user_column="UE", edges=[0], budget=1)
    assert wide.scenario == long.scenario
    assert [user.name for user in long.users] == ["NA", "b"]


@pytest.mark.parametrize(
    ("values", "notice"),
    [
        ([-1, 1, -1, 1], "never visits state 2"),
        ([-1, 1, -1, 11, 11], "never leaves state 2"),
        ([-1, 1, -1, 11], "never leaves state 2"),
        ([1, 1, 1], "never leaves state 1"),
        ([-1, 1, -1, "", 11, 21, 11], "only a gap connects"),
    ],
)
def test_sparse_logs_give_valid_chains_with_a_notice(tmp_path, values, notice):
    fitted = fit_values(tmp_path, values, edges=[0, 10, 20])
    assert notice in str(fitted)
    user = fitted.users[0]
    assert ((user.channel.stationary > 0) == (user.shares > 0)).all()
    assert (np.diff(user.channel.rates) > 0).all()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, 2], {}, "give edges"),
        ([1, 2], {"edges": [10, 0]}, "rising"),
        ([1, 2], {"edges": [0], "states": 2}, "not both"),
        ([1, "", 2], {"edges": [0]}, "no two consecutive"),
        (["-", "-"], {"edges": [0]}, "0 values"),
        ([1, -2], {"edges": [1], "unit": "linear"}, "row 3.*negative"),
        ([1, 2.5], {"unit": "state"}, "row 3.*not a state"),
    ],
)
def test_bad_fits(tmp_path, values, options, message):
    with pytest.raises(LogError, match=message):
        fit_values(tmp_path, values, **options)


def test_the_command_writes_once(cli, tmp_path):
    code, out, _ = cli(*FIT, "--out", "my.toml")
    assert code == 0 and "consecutive slots" in out and "skill at age 16" in out
    assert load_scenario("my.toml").n_users == 6
    assert (tmp_path / "my.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "my.toml").write_text("edited")
    assert "--force" in cli(*FIT, "--out", "my.toml")[2]
    assert (tmp_path / "my.toml").read_text() == "edited"
    assert cli(*FIT, "--out", "my.toml", "--force")[0] == 0


def test_replay_fits_on_one_half_and_plays_the_other(tmp_path):
    fitted = fit_values(tmp_path, [-1, 1, -1, 1, -1, 5, 5, "-", -5, 5, -5], edges=[0], replay=True)
    assert fitted.scenario.users[0].transition.tolist() == [[0, 1], [1, 0]]
    assert fitted.scenario.recordings[0].tolist() == [0, 1, 0, 1, 0]
    env, starts = gym.make("AoCSISched-v0", scenario=fitted.scenario.for_evaluation), set()
    for seed in range(40):
        states = [env.reset(seed=seed)[0][0], *(env.step([1])[0][0] for _ in range(9))]
        starts.add("".join(str(int(state)) for state in states))
    assert starts == {("11010" * 3)[offset : offset + 10] for offset in range(5)}


def test_replay_runs_every_agent_after_a_move_and_claims_no_markov_figure(cli, tmp_path):
    cli(*FIT, "--replay", "--horizon", 50, "--out", "here/replay.toml")
    scenario = shutil.move(tmp_path / "here", tmp_path / "there") / "replay.toml"
    results = evaluate(agent_names(), scenario, episodes=2, seeds=1)
    episodes = results.episodes
    assert set(episodes["agent"]) == set(agent_names()) - {"longest-queue", "max-weight", "olla"}
    assert episodes[["expected_throughput", "estimation_error"]].isna().all(axis=None)
    assert (results.per_seed["train_score"] < 1).all() and "clairvoyant" in str(results)
    for ceiling in (upper_bound, optimum):
        with pytest.raises(ValueError, match="clairvoyant"):
            ceiling(scenario)


def test_the_clairvoyant_yardstick():
    rng = np.random.default_rng(0)
    users = [Channel(np.full((3, 3), 1 / 3), rng.random(3)) for _ in range(5)]
    scenario = Scenario(users, 2, horizon=30, recordings=rng.integers(0, 3, (5, 17)))
    env = gym.make("AoCSISched-v0", scenario=scenario, budget=5)
    env.reset(seed=0)
    states = np.array([env.step([1] * 5)[0][:5] for _ in range(30)], int)
    rates = np.array([user.rates for user in users])[range(5), states]
    row = evaluate("maf", scenario, 1, 1).episodes.iloc[0]
    assert row["best"] == pytest.approx(np.sort(rates)[:, -2:].sum() / 30)
    assert row["random"] == pytest.approx(2 * rates.mean())
