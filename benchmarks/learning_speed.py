"""Prints index-ppo's slots a second on trap in this checkout and in another, taking turns."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

_RUN = """
import time, torch
from aocsi_agents import make_agent
from aocsi_agents.sb3 import AoCSIVecEnv

torch.set_num_threads(1)
for slots in (2000, {slots}):  # the first loads the kernels
    agent = make_agent("index-ppo", "trap")
    env = AoCSIVecEnv("trap", 100, form="scores", features=True)
    began = time.process_time()
    agent.fit(env, slots)
print(slots / (time.process_time() - began))
"""


def speed(checkout: Path, slots: int) -> float:
    """Slots for each second of processor time, in a process of its own."""
    folders = [str(checkout / folder) for folder in (".", "agents")]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
    command = [sys.executable, "-c", _RUN.format(slots=slots)]
    return float(subprocess.check_output(command, cwd=checkout, env=variables))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("other", type=Path, help="a checkout of the version to compare with")
parser.add_argument("--slots", type=int, default=100_000)
parser.add_argument("--rounds", type=int, default=3)
options = parser.parse_args()
if not (options.other / "agents/aocsi_agents").is_dir():
    parser.error(f"{options.other} is not a checkout of aocsi-gym")

checkouts = [Path(__file__).resolve().parents[1], options.other.resolve()]
rounds = [[speed(own, options.slots) for own in checkouts] for _ in range(options.rounds)]
here, there = map(max, zip(*rounds, strict=True))
print(f"index-ppo on trap: {here:,.0f} slots a second, {here / there:.2f} times {there:,.0f}")
