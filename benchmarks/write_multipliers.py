"""Search for the multipliers that ship with the package: `make multipliers`.

With `--shares`, only print what the shipped ones prove, and the share of mgf's gap that it closes.
"""

import argparse
import time

from aocsi_bench import TooLarge, ceiling, evaluate, upper_bound
from aocsi_bench.ceilings.lagrangian import bound_and_price
from aocsi_bench.ceilings.pairs import files
from aocsi_bench.ceilings.pairs.dual import PairDual, PairProblem
from aocsi_gym import Scenario, load_scenario, scenario_names

MORE_EFFORT = {"rayleigh": 4, "spread": 2}  # their tables are large


def supported_problems() -> dict[PairProblem, Scenario]:
    """Return each distinct problem of the built-in scenarios that has a pair ceiling.

    Scenarios whose statistics are drawn at random are left out.
    """
    found: dict[PairProblem, Scenario] = {}
    for scenario in map(load_scenario, scenario_names()):
        for period in map(scenario.in_episode, [1, *scenario.changes] * (not scenario.is_drawn)):
            try:
                ceiling(period, "pairs", effort=0)
            except TooLarge:
                continue
            found.setdefault(PairProblem.of(period), period.resized(horizon=files.SHIPPED_HORIZON))
    return found


def write() -> None:
    """Search for the multipliers of every supported problem, and replace the shipped file."""
    by_key = {}
    for problem, scenario in supported_problems().items():
        print(scenario.name, flush=True)
        effort = files.SHIPPED_EFFORT * MORE_EFFORT.get(scenario.name, 1)
        found = files.searched(problem, scenario.horizon, *bound_and_price(scenario), effort)
        assert found
        by_key[files.shipped_key(problem)] = found
    files.write(files.SHIPPED, by_key)


def print_shares(episodes: int) -> None:
    """Print a Markdown table of the ceilings, and of how much of mgf's gap the pairs close."""
    print("| Scenario | `mgf` | Pairs | Lagrangian | Gap closed | Check, s |")
    print("|---|--:|--:|--:|--:|--:|")
    for problem, scenario in supported_problems().items():
        multipliers, started = files.shipped(problem), time.process_time()
        assert multipliers
        pairs = PairDual(problem, multipliers.ages).proven(multipliers.table, scenario.horizon)
        seconds, bound = time.process_time() - started, upper_bound(scenario)
        rows = evaluate("mgf", scenario, episodes=episodes, seeds=1, eval_episodes=1).episodes
        mgf, error = rows["adjusted"].mean(), 1.96 * rows["adjusted"].sem()
        share = (bound - pairs) / (bound - mgf)
        print(
            f"| `{scenario.name}` | {mgf:.4f} ± {error:.4f} | {pairs:.4f} | {bound:.4f} | "
            f"{share:.0%} ± {share * error / (bound - mgf):.0%} | {seconds:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shares", action="store_true")
    parser.add_argument("--episodes", type=int, default=4000, help="of mgf, for --shares")
    options = parser.parse_args()
    print_shares(options.episodes) if options.shares else write()
