import re

import numpy as np
import pytest

from aocsi_gym import (
    Channel,
    RandomOnOff,
    Scenario,
    ScenarioError,
    load_scenario,
    save_scenario,
    scenario_names,
)
from conftest import ROOT, mixed_scenario

GOOD = "budget = 1\n[[users]]\ncount = 2\np = 0.6\nr = 0.5\n[[users]]\n"
HALF = [[0.5, 0.5], [0.5, 0.5]]


def load_text(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "own.toml"
    path.write_bytes(text.encode(encoding))
    return load_scenario(path)


@pytest.mark.parametrize("name", scenario_names())
def test_built_in_files_pass_as_users_files(name):
    assert load_scenario(ROOT / f"aocsi_gym/scenarios/{name}.toml") == load_scenario(name)


def test_rates_from_snr_db_and_power(tmp_path):
    assert Channel.from_snr(HALF, [1, 7], bandwidth=2).rates.tolist() == [2, 6]
    assert Channel.from_power(HALF, [2, 14], noise=2).rates.tolist() == [1, 3]
    user = load_text(tmp_path, f"{GOOD}transition = {HALF}\nsnr_db = [0, 10]").users[2]
    assert user.rates == pytest.approx([1, np.log2(11)])


def test_roundings_are_normalised():
    assert Channel([[0.333] * 3] * 3, [0, 1, 2]).transition == pytest.approx(1 / 3, abs=1e-15)


@pytest.mark.parametrize(
    ("p", "r", "on"),
    [(0, 1, 0.5), (0.3, 0.3, 0.3), (1, 0.2, 1), (0.4, 0, 0), (1 - 3e-12, 1e-12, 0.25)],
)
def test_periodic_memoryless_absorbing_and_slow_chains_are_valid(p, r, on):
    assert Channel.on_off(p, r).stationary[1] == pytest.approx(on, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "transition = [[0.5, 0.5], [0.5, 0.4]]\nrates = [0, 1]",
            "(user 2): transition row 1 sums",
        ),
        ("transition = [[1.1, -0.1], [0.5, 0.5]]\nrates = [0, 1]", "row 0 has a negative"),
        ("transition = [[nan, 1], [0.5, 0.5]]\nrates = [0, 1]", "row 0 has a negative, NaN"),
        ("transition = [[1, 0], [0, 1]]\nrates = [0, 1]", "no single stationary distribution"),
        ("transition = [[1], [0, 1]]\nrates = [0, 1]", "row 0 has 1 entries"),
        (f"transition = {HALF}\nrates = [0, -1]", "rates[1]"),
        (f"transition = {HALF}\nsnr = [1]", "snr needs one value"),
        (f"transition = {HALF}\nrates = [0, 1]\nsnr = [1, 2]", "needs one of"),
        (f"transition = {HALF}\npower = [1, 2]\nnoise = 0", "noise must be positive"),
        ("p = 1.2\nr = 0.5", "p must be a probability"),
        ("p = '0.5'\nr = 0.5", "users[1].p"),
        ("p = 0.5", "needs one of"),
        ("transitoin = 1", "did you mean 'transition'"),
        ("count = 1000000000000\np = 0.5\nr = 0.5", "1..100000"),
        ("mean = [0.1, 0.9]\ncorrelation = [-0.9, 0]", "not valid"),
        ("p = ", "not valid TOML"),
        ("p = 0.5\nr = 0.5\nrecording = '0 1'", "users[0] lacks recording"),
        (
            "p = 0.5\nr = 0.5\n[[changes]]\nepisode = 5\nusers = [{p = 0.5, r = 0.5}]",
            "1 users, not 3",
        ),
    ],
)
def test_errors_name_the_cause(tmp_path, text, message):
    with pytest.raises(ScenarioError, match=f"own.toml: .*{re.escape(message)}"):
        load_text(tmp_path, GOOD + text)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 0}, "budget"),
        ({"budget": 11}, "budget .* 1..10"),
        ({"horizon": 1.5}, "horizon"),
        ({"max_age": 10**6}, "max_age"),
        ({"n_users": 10**12}, "n_users"),
        ({"scenario": "three_state"}, "did you mean 'three-state'"),
        ({"scenario": "nowhere.toml"}, "no scenario file"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ScenarioError, match=message):
        load_scenario(**{"scenario": "onoff"} | arguments)


def test_limits_of_states_file_size_and_version(tmp_path):
    with pytest.raises(ScenarioError, match="limit is 64"):
        Channel(np.full((65, 65), 1 / 65), np.ones(65))
    with pytest.raises(ScenarioError, match="upgrade"):
        load_text(tmp_path, f"format_version = 99\n{GOOD}")
    with (tmp_path / "big.toml").open("wb") as file:
        file.truncate(65 * 2**20)
    with pytest.raises(ScenarioError, match="64 MiB"):
        load_scenario(tmp_path / "big.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_from_windows(tmp_path, encoding):
    text = f"name = 'café'\n{GOOD}p = 0.9\nr = 0.1\n"
    scenario = load_text(tmp_path, text.replace("\n", "\r\n"), encoding)
    assert scenario == load_text(tmp_path, text)
    assert scenario.name == "café"


def test_scaling_keeps_proportions():
    first, *_, second = load_scenario("onoff").users
    scenario = load_scenario("onoff", n_users=100)
    assert scenario.users == (first,) * 50 + (second,) * 50
    assert scenario.budget == 40
    assert load_scenario("onoff", n_users=4, budget=1) == load_scenario("onoff-small")


@pytest.mark.parametrize("scenario", [*scenario_names(), mixed_scenario().renamed('a"\\\n\x7f😀')])
def test_saved_scenarios_read_back_exactly(tmp_path, scenario):
    scenario, path = load_scenario(scenario), tmp_path / "saved.toml"
    save_scenario(scenario, path)
    assert (load_scenario(path), load_scenario(path).name) == (scenario, scenario.name)
    with pytest.raises(FileExistsError):
        save_scenario(scenario, path)


def test_drawn_statistics_follow_the_seed_and_the_ranges():
    scenario = Scenario([RandomOnOff((0.3, 0.6), (0.1, 0.9))] * 300, 3)
    assert scenario.for_seed(1) == scenario.for_seed(1) != scenario.for_seed(2)
    means = np.array([user.mean_rate for user in scenario.for_seed(1).users])
    assert 0.3 <= means.min() < 0.32 and 0.58 < means.max() <= 0.6
    crowd = load_scenario("crowd")
    assert len(set(crowd.users)) == 1000
    assert crowd.for_seed(1) == crowd.for_seed(2)


def test_changes_hold_from_their_episode():
    drift = load_scenario("drift")
    assert drift.in_episode(27).users == drift.users != drift.in_episode(28).users
    assert drift.in_episode(63) == drift.in_episode(1000)
