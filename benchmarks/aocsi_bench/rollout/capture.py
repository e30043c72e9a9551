"""Counting the environments that a user's code makes itself, in its process and in its workers."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from aocsi_agents import Problem
from aocsi_bench.processes.child import scratch_folder
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.rollout.recorder import EpisodeRecorder
from aocsi_bench.rollout.shared_log import SharedEpisodeLog, writing_temporary_files
from aocsi_gym import Scenario
from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.io.active_run import HARNESS_VARIABLE

# It names a file that describes the present run. So a worker that serves several runs of one
# process, as joblib's may with `in_process=True`, counts into each in turn.
_RUN_FILE_VARIABLE = "AOCSI_RUN_FILE"


def announce(folder: Path, seed: int, protocol: Protocol, only: bool) -> dict[str, str]:
    """Return the environment variables under which simulators record into the log in `folder`.

    If that episode log has not begun, the first simulator gives it its scenario. A simulator of
    another scenario is refused; but without `only`, one with other channels, such as a learned
    model, is left alone.
    """
    file = folder.with_name("run.json")
    with writing_temporary_files():
        file.write_text(
            json.dumps([str(folder), seed, protocol.episodes, protocol.eval_episodes, only])
        )
    return {HARNESS_VARIABLE: __name__, _RUN_FILE_VARIABLE: str(file)}


@contextmanager
def log_folder() -> Iterator[Path]:
    """Yield an empty temporary folder for a shared episode log."""
    with writing_temporary_files():
        folder = tempfile.TemporaryDirectory(dir=scratch_folder(), ignore_cleanup_errors=True)
    with folder:
        yield Path(folder.name)


@contextmanager
def counting_all(scenario: Scenario, seed: int, protocol: Protocol) -> Iterator[SharedEpisodeLog]:
    """Yield an episode log that counts every environment of `scenario`, also in new workers."""
    with log_folder() as folder:
        SharedEpisodeLog.begin(folder, scenario, seed, protocol)
        variables = announce(folder, seed, protocol, only=False)
        before = {name: os.environ[name] for name in variables.keys() & os.environ.keys()}
        os.environ |= variables
        try:
            yield SharedEpisodeLog.joined(folder)
        finally:
            for name in variables:
                os.environ.pop(name, None)
            os.environ |= before


def default_scenario() -> Scenario | None:
    """Return the run's scenario, for an environment that names none; None if it has none yet."""
    folder, seed, *_ = _present_run()
    return (
        SharedEpisodeLog.plan_of(folder)[0].for_seed(seed)
        if folder and SharedEpisodeLog.has_begun(folder)
        else None
    )


def capture(simulator: Simulator) -> None:
    """Attach a recorder to a new simulator, if it belongs to the run that `announce` describes.

    Raises:
        ValueError: If the simulator has another scenario, and `announce` says to refuse it.
    """
    folder, seed, protocol, only = _present_run()
    if folder is None:
        return
    made = simulator.scenario
    if not SharedEpisodeLog.has_begun(folder):
        SharedEpisodeLog.begin(folder, made, seed, protocol)
    log = SharedEpisodeLog.joined(folder)
    if log.is_closed:  # a frozen policy may plan in environments of its own
        return
    drawn, wanted = made.for_seed(seed), log.scenario
    if drawn == wanted:
        EpisodeRecorder(log, simulator)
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
    keys = Problem.of(scenario).task.items()
    settings = ", ".join([scenario.task, *(f"{k}={v}" for k, v in keys if not isinstance(v, list))])
    return f"{scenario.name} ({sizes}, max_age={scenario.max_age}, {settings})"
