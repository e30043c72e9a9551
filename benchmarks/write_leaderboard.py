"""Runs every agent on the challenge suite, and rewrites the leaderboard. Rerun it to resume."""

import argparse
from pathlib import Path

import numpy as np

from aocsi_bench import Results, evaluate, load_results
from aocsi_bench.analysis.leaderboard import Leaderboard
from aocsi_bench.analysis.rankings import LEGEND
from aocsi_bench.analysis.stats import interval
from aocsi_bench.analysis.text_table import Table, as_markdown, plus_minus
from aocsi_bench.report import figures
from aocsi_bench.report.style import render, styled, styles_for
from aocsi_bench.sweep.suites import load_suite

HERE = Path(__file__).parent
DEEP, DEEP_SEEDS = ["index-ppo", "ppo", "a2c", "dqn", "maskable-ppo"], 3
COMPARED = ["online-mgf", "online-mgf(radius_scale=0.1)", "pooled-mgf(replan=False)", "pooled-mgf"]
INTRODUCTION = f"""# Leaderboard

Written by `make leaderboard`. To put your own agent beside these, without running them again:

```
aocsi leaderboard --agent my_file.py:MyAgent --jobs 2
```

Every learner gets the same slots. The Stable-Baselines3 learners have {DEEP_SEEDS} seeds, and their
defaults are tuned for ten times as many slots ([results at that size](../docs/deep-rl.md)).
`static`, `myopic`, `whittle` and `mgf` are told the channel statistics. Seconds are the wall time
of one run on a shared [2-core machine](../docs/performance.md).

![Interquartile mean scores](leaderboard.png)

"""


def cost_of_learning(results: Results) -> Table:
    """Regret against mgf of the paper's learner and of pooled-mgf, on unchanging channels."""
    last = ["its share of online-mgf's", "worst seed's", "gain in episodes 2-5"]
    rows = [["scenario", *COMPARED, *last]]
    early = results.episodes.query(
        "phase == 'train' and agent == 'pooled-mgf' and 2 <= episode <= 5"
    )
    for name, runs in results.per_seed.query("scenario != 'drift'").groupby("scenario", sort=False):
        regret = runs.pivot(index="seed", columns="agent", values="regret_vs_mgf")[COMPARED]
        ratios = regret["pooled-mgf"] / regret["online-mgf"].mean()
        own = early[early["scenario"] == name][["expected_throughput", "random", "mgf"]].mean()
        gain = (own["expected_throughput"] - own["random"]) / (own["mgf"] - own["random"])
        cells = [plus_minus(mean, width, 0) for mean, width in np.transpose(interval(regret))]
        rows.append([name, *cells, *(f"{x:.3f}" for x in (ratios.mean(), ratios.max(), gain))])
    caption = (
        "Cumulative regret against mgf over the training episodes. The last three columns are of "
        "pooled-mgf; its gain over random is given as a share of mgf's."
    )
    return Table("The cost of learning", caption, rows, left=1)


def main() -> None:
    """Run what is missing, then write the data, the page and its figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("runs/challenge"))
    options, suite = parser.parse_args(), load_suite("challenge")
    how = {"episodes": suite.episodes, "jobs": options.jobs, "progress": True}
    evaluate(suite.agents, suite.scenarios, seeds=suite.seeds, out=options.out / "index", **how)
    evaluate(COMPARED, "onoff", seeds=suite.seeds, out=options.out / "onoff", **how)
    evaluate(DEEP, suite.scenarios, seeds=DEEP_SEEDS, out=options.out / "deep", **how)
    board = Leaderboard.of(load_results(options.out / "index", options.out / "deep"))
    board.ship()
    write_page(board, cost_of_learning(load_results(options.out / "onoff", options.out / "index")))


def write_page(board: Leaderboard, learning: Table) -> None:
    """The page and its figure."""
    across, *rankings = board.tables()
    page = INTRODUCTION + as_markdown([across, learning, *rankings], board.notices, LEGEND)
    (HERE / "LEADERBOARD.md").write_text(page, encoding="utf-8")
    with styled():
        figure = figures.overall(board.per_seed, styles_for(board.per_seed["agent"]))
        (HERE / "leaderboard.png").write_bytes(render(figure))


if __name__ == "__main__":
    main()
