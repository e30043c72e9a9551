"""The fork server imports this module, so that each run's process starts with all this done."""

import aocsi_bench.sweep.evaluate  # noqa: F401
from aocsi_bench.agent_specs.adapters import as_agent
from aocsi_bench.isolation.seeding import seed_numba
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.rollout.run import run
from aocsi_gym import load_scenario

# One short run loads the kernels, and the libraries, that most runs need.
seed_numba(0)
run(
    as_agent(lambda obs: [1] * 2 + [0] * 8, {}), load_scenario("trap", horizon=2), 0, Protocol(1, 1)
)
