"""Measures time and peak memory at 1× and 10× of N and of H, each in a process of its own."""

import resource
import subprocess
import sys
import time

from aocsi_agents import make_agent
from aocsi_bench.analysis.text_table import aligned
from aocsi_bench.play.protocol import Protocol
from aocsi_bench.play.run import run
from aocsi_gym import load_scenario

# agent, scenario, training episodes, then (N, H) at 1× and at 10×
CASES = [
    ("mgf", "three-state", 2, (10_000, 1000), (100_000, 1000)),
    ("mgf", "three-state", 2, (100, 100_000), (100, 1_000_000)),
    ("online-mgf", "onoff", 3, (10_000, 1000), (100_000, 1000)),
    ("online-mgf", "onoff", 3, (100, 100_000), (100, 1_000_000)),
    ("online-mgf", "three-state", 10, (1000, 1000), (10_000, 1000)),
]


def measure(agent: str, name: str, episodes: int, n_users: int, horizon: int) -> None:
    """Print the seconds, the peak MB, and the peak MB of a tiny run before it."""

    def peak() -> float:
        scale = 2**20 if sys.platform == "darwin" else 2**10
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / scale

    run(make_agent(agent), load_scenario(name, horizon=5), 0, Protocol(2, 1))
    idle, began = peak(), time.perf_counter()
    scenario = load_scenario(name, n_users=n_users, horizon=horizon)
    run(make_agent(agent), scenario, 0, Protocol(episodes, 1))
    print(time.perf_counter() - began, peak(), idle)


def main() -> None:
    """Print the table."""
    rows = [["agent", "scenario", "episodes", "N", "H", "seconds", "peak MB", "above idle"]]
    for *case, small, large in CASES:
        for sizes in (small, large):
            arguments = [str(value) for value in (*case, *sizes)]
            printed = subprocess.check_output([sys.executable, __file__, *arguments], text=True)
            seconds, peak, idle = map(float, printed.split())
            rows.append([*arguments, f"{seconds:.2f}", f"{peak:.0f}", f"{peak - idle:.0f}"])
    print(aligned(rows, left=2))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(sys.argv[1], sys.argv[2], *map(int, sys.argv[3:]))
    else:
        main()
