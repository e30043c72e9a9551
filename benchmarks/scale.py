"""Measures CPU time and peak memory as N or H grows tenfold, each run in a process of its own."""

import resource
import subprocess
import sys
import time

from aocsi_agents import make_agent
from aocsi_bench.display.text_table import aligned
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.rollout.run import run
from aocsi_gym import load_scenario

ROUNDS = 2
USERS = [(1000, 1000), (10_000, 1000), (100_000, 1000)]
SLOTS = [(100, 100_000), (100, 1_000_000)]
# agent, scenario, training episodes, and each (N, H)
CASES = [
    ("mgf", "three-state", 2, USERS),
    ("mgf", "three-state", 2, SLOTS),
    ("online-mgf", "onoff", 3, USERS),
    ("online-mgf", "onoff", 3, SLOTS),
    ("online-mgf", "three-state", 10, USERS),
]


def measure(agent: str, name: str, episodes: int, n_users: int, horizon: int) -> None:
    """Print the seconds, the peak MB, and the peak MB of a tiny run before it."""

    def peak() -> float:
        scale = 2**20 if sys.platform == "darwin" else 2**10
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / scale

    run(make_agent(agent), load_scenario(name, horizon=5), 0, Protocol(2, 1))
    idle, began = peak(), time.process_time()
    scenario = load_scenario(name, n_users=n_users, horizon=horizon)
    run(make_agent(agent), scenario, 0, Protocol(episodes, 1))
    print(time.process_time() - began, peak(), idle)


def in_a_process(arguments: list[str]) -> list[float]:
    """Run `measure` in a new process, and return the numbers that it prints."""
    printed = subprocess.check_output([sys.executable, __file__, *arguments], text=True)
    return [float(word) for word in printed.split()]


def main() -> None:
    """Measure every case, and print the table."""
    rows = [["agent", "scenario", "episodes", "N", "H", "seconds", "×", "peak MB", "above idle"]]
    for *case, sizes in CASES:
        runs = [[str(value) for value in (*case, *size)] for size in sizes]
        rounds = [[in_a_process(arguments) for arguments in runs] for _ in range(ROUNDS)]
        before = None
        for arguments, *results in zip(runs, *rounds, strict=True):
            seconds, peak, idle = min(results)
            growth, before = f"{seconds / before:.1f}" if before else "", seconds
            rows.append([*arguments, f"{seconds:.3f}", growth, f"{peak:.0f}", f"{peak - idle:.0f}"])
    print(aligned(rows, left=2))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(sys.argv[1], sys.argv[2], *map(int, sys.argv[3:]))
    else:
        main()
