"""Saved agents of release 0.2 name classes in `aocsi_bench.entrants.adapters`, which has moved."""

from aocsi_gym.moved import keep_old_modules

keep_old_modules(__name__, {"adapters": {"*": "aocsi_bench.agent_specs.adapters"}})
