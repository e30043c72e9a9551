"""`ceiling`: which kind it picks, what it refuses, and its files of multipliers."""

import numpy as np
import pytest

from aocsi_bench import Ceiling, TooLarge, ceiling, optimum, upper_bound
from aocsi_bench.ceilings.lagrangian import Unproven
from aocsi_bench.ceilings.pairs import bound, files, search
from aocsi_bench.ceilings.pairs.dual import PairProblem
from aocsi_bench.ceilings.tightest import at_horizon
from aocsi_gym import Channel, Scenario, load_scenario, scenario_names
from conftest import random_channel
from reference_values import SCENARIOS

OWN = Scenario([Channel.on_off(0.9, 0.1)] * 9 + [Channel.on_off(0.55, 0.55)] * 9, 3, 20)


@pytest.fixture
def stages(monkeypatch, tmp_path):
    """The stages of search that are run, starting from an empty cache."""
    run, descend = [], search._descend
    monkeypatch.setenv("AOCSI_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(search, "_descend", lambda *own: run.append(own[-1]) or descend(*own))
    bound._best.cache_clear()
    yield run
    bound._best.cache_clear()


def afresh(*arguments, **options):
    bound._best.cache_clear()
    return ceiling(*arguments, **options)


@pytest.mark.parametrize(
    ("name", "most"), [("trap", 1.665), ("alternating", 2.416), ("bursty", 2.476)]
)
def test_shipped_multipliers_are_tight(name, most, stages):
    value, kind = ceiling(name)
    assert kind == "pairs" and value <= most and not stages


def test_small_scenarios_get_their_optimum_and_pairs_come_close():
    for name in ("trap-small", "onoff-small"):
        assert ceiling(name) == Ceiling(optimum(name), "optimum")
        assert 0 <= ceiling(name, "pairs").value - optimum(name) <= 0.002


def test_every_fixed_built_in_scenario_ships_multipliers(stages):
    for scenario in map(load_scenario, scenario_names()):
        fixed = not (scenario.extensions or scenario.is_drawn)
        if scenario.task == "throughput" and fixed and scenario.n_users <= 100:
            for episode in [1, *scenario.changes]:
                value = ceiling(scenario, "pairs", episode=episode).value
                assert value < upper_bound(scenario, episode=episode), scenario.name
    assert not stages


def test_no_simulated_scheduler_beats_a_shipped_ceiling():
    for name, values in SCENARIOS.items():
        for agent in values["simulated"].values():
            assert agent["mean"] - 3 * agent["stderr"] <= ceiling(name, "pairs").value


def test_shipped_multipliers_follow_the_statistics_and_not_the_name():
    trap = load_scenario("trap")
    assert ceiling(Scenario(trap.users[::-1], 2, name="mine"), effort=0) == ceiling("trap")
    edited = Scenario([*trap.users[:5], *[Channel.on_off(0.98, 0.02)] * 5], 2, name="trap")
    for other in (edited, trap.resized(budget=3), trap.resized(n_users=12, budget=2)):
        assert ceiling(other, effort=0) == (upper_bound(other), "bound")


def test_other_lengths_need_no_search(stages):
    trap = load_scenario("trap")
    for horizon in (200, 1000, 10**7):
        bound = upper_bound(trap.resized(horizon=horizon))
        assert at_horizon(trap, "bound", horizon) == bound
        assert 1.62 < at_horizon(trap, "pairs", horizon) < bound - 0.02
    assert at_horizon(trap, "optimum", 1) == optimum(trap.resized(horizon=1))
    assert not stages


def test_more_effort_only_adds_stages(stages):
    values, runs = [], []
    for effort in (0, 1, 2, 3, 8):
        values.append(ceiling(OWN, effort=effort).value)
        runs.append([(stage.softness, stage.evaluations) for stage in stages])
        assert sum(stage.work for stage in stages) <= effort * search._WORK * OWN.horizon
        stages.clear()
    assert values == sorted(values, reverse=True) and values[0] > values[1] > values[-1]
    assert all(run == runs[-1][: len(run)] for run in runs)


def test_nothing_is_spent_where_nothing_can_be_gained(stages):
    good, poor = Channel.on_off(0.9, 0.9), Channel.on_off(0.4, 0.2)
    for scenario in (
        Scenario([good], 1),
        Scenario([good, poor] * 10, 10),
        Scenario([poor] * 20, 20),
    ):
        assert ceiling(scenario, "pairs").value == upper_bound(scenario)
    assert ceiling(Scenario([good, poor] * 10, 10)).kind == "bound"
    assert not stages


@pytest.mark.parametrize(
    ("scenario", "why"),
    [
        ("crowd", "1,000 users"),
        (load_scenario("random-mix", n_users=17), "17 distinct channels"),
        (Scenario([random_channel(np.random.default_rng(0), 9)] * 20, 2), "9 states"),
        (load_scenario("fair-trap", horizon=20), "it has fairness"),
        (load_scenario("busy", horizon=20), "queues"),
        (load_scenario("rotation", horizon=20), "shared fading"),
    ],
)
def test_pairs_out_of_reach_say_why_and_leave_the_bound(scenario, why):
    with pytest.raises(TooLarge, match=why):
        ceiling(scenario, "pairs")
    assert ceiling(scenario) == (upper_bound(scenario), "bound")


def test_bad_requests_are_named():
    with pytest.raises(ValueError, match="did you mean 'pairs'"):
        ceiling("trap", "pair")
    for effort in (-1, 1.5, True, "2", 10**9):
        with pytest.raises(ValueError, match="effort must be"):
            ceiling("trap-small", effort=effort)
    with pytest.raises(TooLarge, match="exact optimum"):
        ceiling("trap", "optimum")
    for kind in (None, "pairs", "bound"):
        with pytest.raises(Unproven):
            ceiling(load_scenario("rotation").with_task(arrivals=0.1, buffer=2), kind)


def test_the_cache_saves_the_search_and_changes_nothing(stages, tmp_path, monkeypatch):
    first = ceiling(OWN)
    assert first.kind == "pairs" and stages
    stages.clear()
    assert afresh(OWN) == first and not stages
    (tmp_path / "file").touch()
    monkeypatch.setenv("AOCSI_CACHE", str(tmp_path / "file"))  # no folder can be made there
    assert afresh(OWN) == first and stages


def test_a_damaged_cache_is_searched_again(stages, tmp_path):
    first = ceiling(OWN)
    (path,) = (tmp_path / "cache").rglob("*.npz")
    whole, stored = path.read_bytes(), files._read(path, path.stem, PairProblem.of(OWN))
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    for content in (b"", b"text", whole[:-30], flipped, files.SHIPPED.read_bytes()):
        path.write_bytes(content)
        assert afresh(OWN) == first
    tables = (stored.table * np.nan, stored.table * 1e30, stored.table[:, 1:])
    for wrong in (
        *(stored._replace(table=own) for own in tables),
        stored._replace(ages=-stored.ages),
    ):
        files.write(path, {path.stem: wrong})
        assert afresh(OWN) == first
    files.write(path, {path.stem: stored._replace(table=stored.table * 0)})
    assert afresh(OWN) == (upper_bound(OWN), "bound")  # checked, and found to prove less


def test_show_gives_the_tightest_ceiling_and_its_kind(cli):
    for name in ("trap", "trap-small"):
        value, kind = ceiling(name)
        assert f"{value:.6f} per slot ({kind})" in cli("show", name)[1]
