"""Measures what one more run costs, in wall time, beside the checkout of an earlier release.

Usage: run_cost.py [OTHER_CHECKOUT]
"""

import os
import subprocess
import sys
from pathlib import Path

from aocsi_bench.display.text_table import aligned

ROUNDS = 3
_SCRIPT = """
import time
import numpy as np
from aocsi_bench import evaluate, trainer

def function(obs):
    return np.arange(10) < 2

@trainer
def loop(trial):
    env = trial.make()
    env.reset()
    for _ in range(trial.slots):
        env.step(function(None))
    return function

@trainer
def sb3(trial):
    from stable_baselines3 import PPO
    env = trial.make_sb3(1, "scores")
    return PPO("MlpPolicy", env, n_steps=100, batch_size=100, n_epochs=1).learn(trial.slots)

def seconds(seeds):
    began = time.perf_counter()
    evaluate({agent}, "{scenario}", seeds=seeds, {sizes})
    return time.perf_counter() - began

first, _ = seconds(1), seconds(1)
print(first, seconds(5) / 5)
"""
_SHORT = "episodes=1, horizon=100, effort=0"
CASES = {
    "a function": ("function", "trap", _SHORT),
    "a function, with queues": ("function", "latency", _SHORT),
    "a trainer without torch": ("loop", "trap", _SHORT),
    "a trainer with SB3": ("sb3", "trap", _SHORT),
    "three built-in agents": ('["maf", "mgf", "online-mgf"]', "trap", "episodes=20"),
}


def measure(checkout: Path, agent: str, scenario: str, sizes: str) -> list[float]:
    """Return the seconds of a process's first `evaluate`, and of each seed in a later one."""
    path = os.pathsep.join(str(checkout / part) for part in ("", "agents", "benchmarks"))
    script = _SCRIPT.format(agent=agent, scenario=scenario, sizes=sizes)
    done = subprocess.run(
        [sys.executable, "-P", "-c", script],
        env=os.environ | {"PYTHONPATH": path},
        check=True,
        capture_output=True,
    )
    return list(map(float, done.stdout.split()))


if __name__ == "__main__":
    checkouts = [Path(__file__).parents[1], *map(Path, sys.argv[1:2])]
    rows = [["", *["first evaluate", "each run", "other: first", "each run"][: 2 * len(checkouts)]]]
    for name, case in CASES.items():
        rounds = [
            [time for checkout in checkouts for time in measure(checkout, *case)]
            for _ in range(ROUNDS)
        ]
        rows.append([name, *(f"{min(times):.3f} s" for times in zip(*rounds, strict=True))])
    print(aligned(rows))
