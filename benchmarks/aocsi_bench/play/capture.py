"""Counting the environments that a user's code makes itself, in its process and in its workers."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from aocsi_bench.play.protocol import Protocol
from aocsi_bench.play.referee import MeteringReferee
from aocsi_bench.play.shared_ledger import SharedLedger, writing_temporary_files
from aocsi_bench.processes.child import scratch_folder
from aocsi_gym import Scenario
from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.io.active_run import HARNESS_VARIABLE

# It names a file that describes the present run. So a worker that serves several runs of one
# process, as joblib's may with `in_process=True`, counts into each in turn.
_RUN_FILE_VARIABLE = "AOCSI_RUN_FILE"


def announce(folder: Path, seed: int, protocol: Protocol, only: bool) -> dict[str, str]:
    """Return the environment variables under which simulators count into the ledger in `folder`.

    If it has not begun, the first simulator gives it its scenario. One of another scenario is
    refused; but without `only`, one with other channels, such as a learned model, is left alone.
    """
    file = folder.with_name("run.json")
    with writing_temporary_files():
        file.write_text(
            json.dumps([str(folder), seed, protocol.episodes, protocol.eval_episodes, only])
        )
    return {HARNESS_VARIABLE: __name__, _RUN_FILE_VARIABLE: str(file)}


@contextmanager
def ledger_folder() -> Iterator[Path]:
    """Yield an empty temporary folder for a shared ledger."""
    with writing_temporary_files():
        folder = tempfile.TemporaryDirectory(dir=scratch_folder(), ignore_cleanup_errors=True)
    with folder:
        yield Path(folder.name)


@contextmanager
def counting_all(scenario: Scenario, seed: int, protocol: Protocol) -> Iterator[SharedLedger]:
    """Yield a ledger that counts every environment of `scenario`, here and in new workers."""
    with ledger_folder() as folder:
        SharedLedger.begin(folder, scenario, seed, protocol)
        variables = announce(folder, seed, protocol, only=False)
        before = {name: os.environ[name] for name in variables.keys() & os.environ.keys()}
        os.environ |= variables
        try:
            yield SharedLedger.joined(folder)
        finally:
            for name in variables:
                os.environ.pop(name, None)
            os.environ |= before


def default_scenario() -> Scenario | None:
    """Return the run's scenario, for an environment that names none; None if it has none yet."""
    folder, seed, *_ = _present_run()
    return (
        SharedLedger.plan_of(folder)[0].for_seed(seed)
        if folder and SharedLedger.has_begun(folder)
        else None
    )


def capture(simulator: Simulator) -> None:
    """Set a referee on the simulator, as `announce` says."""
    folder, seed, protocol, only = _present_run()
    if folder is None:
        return
    made = simulator.scenario
    if not SharedLedger.has_begun(folder):
        SharedLedger.begin(folder, made, seed, protocol)
    ledger = SharedLedger.joined(folder)
    if ledger.is_closed:  # a frozen policy may plan in environments of its own
        return
    drawn, wanted = made.for_seed(seed), ledger.scenario
    if drawn == wanted:
        MeteringReferee(ledger, simulator)
    elif only or made.name == wanted.name != "custom" or set(drawn.units) == set(wanted.units):
        advice = "pass the script the same sizes" if only else "use trial.make"
        raise ValueError(
            f"this run is on {_described(wanted)}, and cannot count the slots of an environment "
            f"of {_described(made)}; {advice}"
        )


def _present_run() -> tuple[Path | None, int, Protocol, bool]:
    """Return the arguments of `announce`. There is no folder if this process outlives the run."""
    with suppress(FileNotFoundError):
        folder, seed, *counts, only = json.loads(Path(os.environ[_RUN_FILE_VARIABLE]).read_text())
        if os.path.isdir(folder):
            return Path(folder), seed, Protocol(*counts), only
    return None, 0, Protocol(1, 1), False


def _described(scenario: Scenario) -> str:
    sizes = f"N={scenario.n_users}, M={scenario.budget}, H={scenario.horizon}"
    return f"{scenario.name} ({sizes}, max_age={scenario.max_age}, {scenario.task})"
