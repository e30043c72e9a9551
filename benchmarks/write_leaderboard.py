"""Runs every agent on the leaderboard's suites, and rewrites it. Rerun it to resume."""

import argparse
from pathlib import Path

import numpy as np

from aocsi_bench import Results, evaluate, load_results
from aocsi_bench.analysis.leaderboard import SUITES, Leaderboard
from aocsi_bench.analysis.rankings import LEGEND, SECTIONS
from aocsi_bench.analysis.stats import interval
from aocsi_bench.display.style import render, styled
from aocsi_bench.display.text_table import Table, as_markdown, plus_minus
from aocsi_bench.report.scoreboard import scoreboard
from aocsi_bench.sweep.challenge import leaderboard_suites
from aocsi_bench.sweep.suites import load_suite

HERE, SEEDS = Path(__file__).parent, 5
NETWORKS = {
    "new-users": ["memory-ppo", "ppo"],
    "link": ["index-ppo", "ppo"],
    "challenge": ["index-ppo", "attention-ppo", "ppo", "a2c", "dqn", "maskable-ppo"],
    "frontier": ["index-ppo", "attention-ppo", "recurrent-ppo", "ppo"],
}
COMPARED = ["online-mgf", "online-mgf(radius_scale=0.1)", "pooled-mgf(replan=False)", "pooled-mgf"]
INTRODUCTION = f"""# Leaderboard

These are the scores to beat. Every agent plays seeds 0 to {SEEDS - 1}. Every learner trains for
100 episodes, which is 100,000 slots (50,000 on `newcomers`). The networks' defaults are tuned for
[a million slots](../docs/deep-rl.md#results). A network is scored on sampled actions where
[that is better](../docs/harness.md#what-is-measured). Agents that know the channel statistics are
ranked apart from those that must learn them or do without.

`make leaderboard` writes this page. This command puts your own agent beside these, without running
them again. The other suites are `frontier`, `link` and `new-users`.

```sh
aocsi leaderboard --agent my_file.py:MyAgent --suite challenge --jobs 2
```

"""
PICTURE = """
## Every score

![Each agent's score on each scenario](leaderboard.png)

"""


def left_to_win(board: Leaderboard, suites: dict[str, list[str]]) -> Table:
    """Return the table of each scenario's best agents, with the lowest best learner first."""
    leaders = board.leaders().set_index(["section", "scenario"])
    known, unknown = (leaders.loc[section] for section in SECTIONS)
    suite_of = {name: suite for suite, names in suites.items() for name in names}
    header = ["scenario", "suite", "best with unknown statistics", "best with known statistics"]
    rows = [[*header, "left to win"]]
    for name in unknown.sort_values("score").index:
        best = [section.loc[name] for section in (unknown, known)]
        cells = [f"{plus_minus(row['score'], row['score_ci'])} {row['agent']}" for row in best]
        rows.append([name, suite_of[name], *cells, f"{1 - best[0]['score']:z.2f}"])
    caption = (
        "Score 0 is random scheduling, and 1 is a proven ceiling. The last column is 1 minus the "
        "best score with unknown statistics, which is the most that a better learner could add. "
        "Part of it may be slack in the ceiling, and on new-users part of it needs the statistics."
    )
    return Table("Where there is most left to win", caption, rows, left=4)


def cost_of_learning(results: Results) -> Table:
    """Return the table of regret against mgf, for the paper's learner and for pooled-mgf."""
    last = ["its share of online-mgf's", "worst seed's", "gain in episodes 2-5"]
    rows = [["scenario", *COMPARED, *last]]
    early = results.episodes.query(
        "phase == 'train' and agent == 'pooled-mgf' and 2 <= episode <= 5"
    )
    for name in load_suite("challenge").scenarios:
        runs = results.per_seed[results.per_seed["scenario"] == name]
        regret = runs.pivot(index="seed", columns="agent", values="regret_vs_mgf")[COMPARED]
        ratios = regret["pooled-mgf"] / regret["online-mgf"].mean()
        means = early[early["scenario"] == name][["objective", "random", "mgf"]].mean()
        gain = (means["objective"] - means["random"]) / (means["mgf"] - means["random"])
        cells = [plus_minus(mean, width, 0) for mean, width in np.transpose(interval(regret))]
        rows.append([name, *cells, *(f"{x:.3f}" for x in (ratios.mean(), ratios.max(), gain))])
    caption = (
        "Cumulative regret against mgf over the training episodes. The last three columns are of "
        "pooled-mgf; its gain over random is given as a share of mgf's."
    )
    return Table("The cost of learning", caption, rows, left=1)


def publish(results: Results) -> None:
    """Write the leaderboard's data, its page and its picture."""
    board, suites = Leaderboard.of(results), leaderboard_suites()
    board.ship()
    tables = [*board.across(suites), cost_of_learning(results), *board.rankings()]
    page = INTRODUCTION + as_markdown([left_to_win(board, suites)])
    page += PICTURE + as_markdown(tables, results.notices, LEGEND)
    (HERE / "LEADERBOARD.md").write_text(page, encoding="utf-8")
    with styled():
        picture = render(scoreboard(board.per_seed, suites, board.known_statistics))
    (HERE / "leaderboard.png").write_bytes(picture)


def main() -> None:
    """Play the runs that are missing, and publish the leaderboard."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("runs/leaderboard"))
    options = parser.parse_args()
    for name in SUITES:
        suite, run_options = load_suite(name), {"jobs": options.jobs, "progress": True}
        agents = suite.agents + NETWORKS[name]
        evaluate(
            agents, suite.scenarios, suite.episodes, SEEDS, out=options.out / name, **run_options
        )
    publish(load_results(*(options.out / name for name in SUITES)))


if __name__ == "__main__":
    main()
