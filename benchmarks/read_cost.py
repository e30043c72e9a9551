"""Measures the CPU time and memory that `fit` takes for a long log, beside another checkout.

Usage: read_cost.py [OTHER_CHECKOUT]. It needs a Unix, for the peak memory.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROWS, USERS = 5_000_000, 10
_WRITE = f"""
import sys, numpy as np
rng = np.random.default_rng(0)
snr = (10 + 8 * np.sin(rng.normal(0, 0.1, ({ROWS // USERS}, {USERS})).cumsum(axis=0))).ravel()
with open(sys.argv[1], "w") as file:
    file.write("time,ue,cell,cqi,snr\\n")
    for row, value in enumerate(snr.tolist()):
        file.write(f"{{row // {USERS} / 1000}},{{row % {USERS}}},1,{{value // 2}},{{value:.1f}}\\n")
"""
_FIT = """
import resource, sys, time
from aocsi_bench import fit
start = time.process_time()
fit(sys.argv[1], "snr", user_column="ue", edges=[5, 15], budget=1)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
peak *= 1 if sys.platform == "darwin" else 1024
print(f"{time.process_time() - start:.1f} s of CPU, {peak / 1e6:.0f} MB")
"""


def main() -> None:
    """Write the log, and fit it in a new process for each checkout."""
    checkouts = [Path(__file__).parents[1], *map(Path, sys.argv[1:])]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-c", _WRITE, "log.csv"], cwd=folder, check=True)
        for checkout in checkouts:
            paths = [str(checkout.resolve() / part) for part in ("", "agents", "benchmarks")]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
            print(checkout, end=": ", flush=True)
            command = [sys.executable, "-c", _FIT, "log.csv"]
            subprocess.run(command, cwd=folder, env=environment, check=True)


if __name__ == "__main__":
    main()
