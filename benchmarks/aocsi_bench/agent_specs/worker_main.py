"""The main module of a worker that an agent spawns: what the agent took from the user's script."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from aocsi_bench.agent_specs.objects import PACKED_AGENT_VARIABLE
from aocsi_bench.isolation.packing import unpack_in_run

if __name__ == "__mp_main__":
    with suppress(KeyError, OSError):  # it could not be written
        unpack_in_run(Path(os.environ[PACKED_AGENT_VARIABLE]).read_bytes())
    globals().update(
        {name: value for name, value in vars(sys.modules["__main__"]).items() if name[:2] != "__"}
    )
