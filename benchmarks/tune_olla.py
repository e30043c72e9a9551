"""Prints `olla`'s score on the suite `link` for a grid of steps and targets.

It plays a seed that no table reports. The defaults in `aocsi_gym/engine/olla.py` come from here.
"""

from itertools import product

from aocsi_bench import evaluate
from aocsi_bench.sweep.suites import load_suite

STEPS, TARGETS, SEED = (0.003, 0.01, 0.03, 0.3, 1, 1.5), (0.1, 0.15, 0.2, 0.3), 1000

if __name__ == "__main__":
    agents = [f"olla(step={step}, target={target})" for step, target in product(STEPS, TARGETS)]
    runs = evaluate(agents, load_suite("link").scenarios, 1, [SEED], eval_episodes=10).per_seed
    print(runs.pivot(index="agent", columns="scenario", values="score").round(3).to_string())
