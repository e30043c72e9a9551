"""Prints each agent's gain over random as a share of mgf's on the same fading, from run folders."""

import argparse

import numpy as np

from aocsi_bench import load_results
from aocsi_bench.analysis.stats import interval
from aocsi_bench.display.text_table import Table, markdown_rows, plus_minus
from aocsi_bench.store.episode_table import RUN, throughput_of

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folders", nargs="+")
parser.add_argument("--from-episode", type=int, help="use phase train from here on, not phase eval")
options = parser.parse_args()

results = load_results(*options.folders)
wanted = f"phase == 'train' and episode >= {options.from_episode}"
episodes = results.episodes.query(wanted if options.from_episode else "phase == 'eval'")
means = (
    episodes.assign(throughput=throughput_of)
    .groupby(RUN, sort=False)[["throughput", "random", "mgf"]]
    .mean()
)
shares = (means["throughput"] - means["random"]) / (means["mgf"] - means["random"])
most_seeds = results.summary()["seeds"].max()


def cell(agent: str, scenario: str) -> str:
    """Return the mean share and its interval, with the number of seeds if others have more."""
    values = np.array([share for key, share in shares.items() if key[:2] == (scenario, agent)])
    fewer = f" ({len(values)} seeds)" * int(len(values) < most_seeds)
    return plus_minus(*map(float, interval(values))) + fewer if len(values) else "-"


rows = [["agent", *results.scenarios, "median s", "longest s"]]
for agent, seconds in results.per_seed.groupby("agent", sort=False)["seconds"]:
    cells = [cell(agent, scenario) for scenario in results.scenarios]
    rows.append([agent, *cells, f"{seconds.median():.0f}", f"{seconds.max():.0f}"])
print(markdown_rows(Table("", "", rows, left=1)))
