"""Measures first runs, with no compiled kernels, beside later ones. Times are CPU seconds."""

import os
import subprocess
import sys
import tempfile

from aocsi_bench.display.text_table import aligned

ROUNDS = 3
_ENV = "import gymnasium as gym; env = gym.make('aocsi_gym:AoCSISched-v0'); env.reset(seed=0)"
_EVALUATE = """
from aocsi_bench import evaluate
def my_agent(obs):
    return (-100 * obs[:10] - obs[10:]).argsort().argsort() < 2
print(evaluate([my_agent, "mgf", "pooled-mgf"], "trap", episodes=10, seeds=3))
"""
CASES = {  # what comes before, and what is timed
    "import, make and reset": ("", _ENV),
    "first env.step": (_ENV, "env.step(env.action_space.sample())"),
    "first env.step, over the budget": (_ENV, "env.step([1] * 10)"),
    "evaluate a function, mgf and pooled-mgf": ("", _EVALUATE),
}


def cold_and_warm(before: str, timed: str) -> list[float]:
    """Return the CPU seconds of `timed` in two new processes, whose shared caches start empty."""
    lines = ["import time", before, "began = time.process_time()", timed]
    command = [sys.executable, "-c", "\n".join([*lines, "print(time.process_time() - began)"])]
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {"NUMBA_CACHE_DIR": folder, "AOCSI_CACHE": folder}
        runs = (
            subprocess.run(command, env=env, cwd=folder, check=True, capture_output=True)
            for _ in range(2)
        )
        return [float(run.stdout.split()[-1]) for run in runs]


if __name__ == "__main__":
    rows = [["", "cold", "warm"]]
    for what, case in CASES.items():
        rounds = [cold_and_warm(*case) for _ in range(ROUNDS)]
        rows.append([what, *(f"{min(times):.3g} s" for times in zip(*rounds, strict=True))])
    print(aligned(rows))
