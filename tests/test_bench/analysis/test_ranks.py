from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from aocsi_bench import Policy, evaluate, write_report
from aocsi_bench.analysis.leaderboard import Leaderboard
from aocsi_bench.analysis.summaries import MEASURES, across_scenarios, summarise

LUCK = np.array([0.0, 0.1, 0.2, 5.0, 6.0, 7.0])  # of each seed, the same for all agents


def per_seed(scenarios="ab", **agents):
    rows = [
        {"scenario": name, "agent": agent, "seed": seed} | dict.fromkeys(MEASURES, value)
        for name in scenarios
        for agent, values in agents.items()
        for seed, value in enumerate(values)
        if not np.isnan(value)
    ]
    return pd.DataFrame(rows).assign(random=0, best=1, best_kind="bound", unranked="")


def ranks(table):
    return dict(zip(table["agent"], table["rank"], strict=True))


def assert_ranks(runs, expected):
    assert ranks(summarise(runs).query("scenario == 'a'")) == expected
    assert ranks(across_scenarios(runs, "score")) == expected


@pytest.fixture(scope="module")
def results():
    return evaluate(["random", "maf", "myopic"], ["trap", "spread"], 3, 3, horizon=40)


def test_agents_are_compared_on_the_seeds_they_share():
    runs = per_seed(lucky=LUCK, better=LUCK[:3] + 1, poor=LUCK - 1)
    assert_ranks(runs, {"better": 1, "lucky": 2, "poor": 3})
    assert summarise(runs)["lead"][:2].tolist() == pytest.approx([1, 1])


def test_agents_with_no_shared_seed_are_compared_unpaired():
    runs = per_seed(low=LUCK[:3], high=[np.nan] * 3 + list(LUCK[:3] + 9))
    assert_ranks(runs, {"high": 1, "low": 2})


def test_agents_that_cannot_be_told_apart_share_a_rank():
    noise = np.array([1, -1, 1, -1, 1, -0.9]) / 100
    runs = per_seed(one=LUCK, twin=LUCK * (1 + 1e-12), near=LUCK + noise, poor=LUCK - 1)
    assert_ranks(runs, {"near": 1, "one": 1, "twin": 1, "poor": 4})


def test_two_agents_share_a_rank_only_if_they_are_close_and_the_paired_t_test_agrees():
    cases = set()
    for one, other in np.random.default_rng(0).normal([[0], [0.018]], 0.015, (60, 2, 6)):
        summary = summarise(per_seed("a", one=one, other=other))
        clear, large = stats.ttest_rel(one, other).pvalue < 0.05, abs(np.mean(one - other)) >= 0.02
        assert summary["adjusted"].is_monotonic_decreasing
        assert (summary["rank"].max() == 2) == (clear or large)
        assert summary["rank_is_clear"].all() == (clear or not large)
        cases.add((clear, large))
    assert len(cases) == 4


def test_noise_earns_no_rank():
    board = Leaderboard.shipped()
    (drift,) = (table for table in board.rankings() if table.title == "drift")
    learners = drift.rows[list(drift.sections)[1] :]
    scores = summarise(board.per_seed).query("scenario == 'drift'").set_index("agent")["score"]
    first = scores[[row[1] for row in learners if row[0] == "1"]]
    assert first.max() - first.min() < 0.02
    assert any(row[0].endswith("?") for row in learners) and "more seeds" in " ".join(drift.notes)


def test_an_agent_that_was_trained_elsewhere_is_marked_in_every_table(tmp_path):
    agents = {"maf": "maf", "finished": Policy(lambda obs: obs[10:], "scores")}
    results = evaluate(agents, ["trap", "bursty"], 1, 2, horizon=10, effort=0)
    for table in (results.summary(), results.overall(), results.paired()):
        assert table["trained_elsewhere"].tolist() == (table["agent"] == "finished").tolist()
    assert str(results).count("finished †") == 2
    page = write_report(results, tmp_path).read_text("utf-8")
    assert page.count("finished †") >= 3
    assert r"finished \dag{}" in (tmp_path / "table.tex").read_text("utf-8")


def test_the_worst_scenario_is_named():
    runs = per_seed("abcde", one=[0.9, 0.9])
    runs.loc[runs["scenario"] == "d", "score"] = [0.1, 0.3]
    row = across_scenarios(runs, "score").iloc[0]
    assert (row["iqm"], row["worst_scenario"], row["worst"]) == (pytest.approx(0.9), "d", 0.2)


def test_the_shipped_board_ranks_the_told_apart_and_all_on_the_same_seeds():
    board = Leaderboard.shipped()
    assert set(board.per_seed.groupby(["scenario", "agent"])["seed"].agg(tuple)) == {
        (0, 1, 2, 3, 4)
    }
    assert {"mgf", "pf"} <= board.known_statistics and not {
        "pf(stale=True)",
        "pooled-mgf",
    } & board.known_statistics
    for table in board.rankings():
        first, second = table.sections
        assert table.rows[first][0] == table.rows[second][0] == "1"
        assert all(
            (row[1] in board.known_statistics) == (at < second)
            for at, row in enumerate(table.rows)
            if at
        )


@pytest.mark.parametrize("case", range(8))
def test_the_order_of_agents_and_rows_changes_no_rank(case):
    generator = np.random.default_rng(case)
    values = generator.integers(0, 4, (6, 5)) + generator.integers(0, 6, (6, 1)) * 1.0
    values[generator.random(values.shape) < 0.2], values[1] = np.nan, values[0]
    runs = per_seed(**dict(zip("uvwxyz", values, strict=True)))
    shuffled = runs.sample(frac=1, random_state=case)
    one, other = (
        summarise(own).sort_values("scenario", kind="stable", ignore_index=True)
        for own in (runs, shuffled)
    )
    pd.testing.assert_frame_equal(one, other, check_exact=True)
    one, other = (across_scenarios(own, "score") for own in (runs, shuffled))
    pd.testing.assert_frame_equal(one, other, check_exact=True)


def test_the_order_of_episodes_changes_nothing(results):
    for case in range(4):
        shuffled = replace(results, episodes=results.episodes.sample(frac=1, random_state=case))
        pd.testing.assert_frame_equal(shuffled.per_seed, results.per_seed, check_exact=True)


@pytest.mark.parametrize("state", ["failed", "skipped"])
def test_an_agent_is_not_ranked_on_the_seeds_it_survived(results, state):
    results = replace(results, **{state: {("trap", "myopic"): "no"}})
    summary = results.summary().set_index("scenario")
    last = summary.loc["trap"].iloc[-1]
    assert last["agent"] == "myopic" and pd.isna(last["rank"]) and state in last["unranked"]
    assert summary.loc["spread", "rank"].notna().all()
    assert set(results.overall()["agent"]) == {"random", "maf"}
    assert "  -  myopic" in str(results) and "myopic is not ranked" in str(results)


@pytest.mark.parametrize("agents", [["myopic"], ["myopic", "maf", "random"]])
def test_runs_with_no_final_policy_are_listed_and_not_ranked(results, agents, tmp_path):
    runs = [
        run | {"unranked": "no policy"} if run["agent"] in agents else run for run in results.runs
    ]
    episodes = results.episodes.query("phase == 'train' or agent not in @agents")
    bare = replace(results, runs=runs, episodes=episodes)
    own = bare.per_seed.query("agent == 'myopic'")
    assert own["throughput"].isna().all() and set(own["unranked"]) == {"no policy"}
    assert own["regret"].equals(results.per_seed.query("agent == 'myopic'")["regret"])
    for table in (bare.paired(), bare.overall(), bare.overall("train_score")):
        assert "myopic" not in set(table["agent"])
    assert "myopic is not ranked: no policy" in write_report(bare, tmp_path).read_text("utf-8")
