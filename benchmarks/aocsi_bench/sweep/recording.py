"""Recording a command: all the episodes that its envs play become one run of a folder."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from aocsi_agents import Agent
from aocsi_bench.agent_specs.spec import AgentSpec
from aocsi_bench.isolation.digests import OUR_DIGEST, content_digest
from aocsi_bench.rollout.capture import announce, log_folder
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.rollout.run import Outcome
from aocsi_bench.rollout.shared_log import SharedEpisodeLog
from aocsi_bench.store.boards import write_ceiling, write_runs
from aocsi_bench.store.folder import FolderBusy, FolderError, RunFolder, writing
from aocsi_bench.store.settings import admit, effort_of
from aocsi_bench.store.superseded import set_aside
from aocsi_bench.sweep.tasks import finished_run, reference_task, show_live, stored_references
from aocsi_gym import Scenario
from aocsi_gym.model.checks import check_name

# Files in a command that decide what it does.
_SOURCE_SUFFIXES = (".py", ".sh", ".yml", ".yaml", ".toml")
_KEEP_EVERY = 10.0  # seconds, in case this process is killed too
_RETRY_EVERY = 2.0  # seconds, while the last save fails


@dataclass
class Recording:
    """A command to record as an agent's run. With no `scenario`, its first env sets it."""

    command: list[str]
    name: str
    scenario: Scenario | None
    seed: int
    protocol: Protocol
    out: Path

    def run(self) -> int:
        """Run the command, keep what it played, and return its exit code.

        Raises:
            ValueError: If it played no slot, or the folder holds runs with other settings.
                Also if the run had to be saved elsewhere than in `out`; the message says where.
        """
        self._provenance = {"aocsi-gym": OUR_DIGEST} | {
            f"file {os.path.abspath(word)}": content_digest(Path(word).read_bytes())
            for word in self.command
            if word.endswith(_SOURCE_SUFFIXES) and os.path.isfile(word)
        }
        self._log: SharedEpisodeLog | None = None
        self._references: pd.DataFrame | None = None
        self._effort: int | None = 1
        self._replaces, self._last_message = True, ""
        with log_folder() as self._log_dir, ExitStack() as self._live:
            variables = os.environ | announce(self._log_dir, self.seed, self.protocol, only=True)
            if self.scenario is not None:
                SharedEpisodeLog.begin(self._log_dir, self.scenario, self.seed, self.protocol)
                self._admit()
            else:
                with suppress(FolderBusy), writing(self.out, 0):
                    pass  # a folder that is not ours is refused before the command starts
            self._began = time.monotonic()
            with _started(self.command, variables) as process:
                self._follow(process)
                self._seconds = time.monotonic() - self._began
                self._live.close()
                if (
                    not SharedEpisodeLog.has_begun(self._log_dir)
                    or not self._open_log().slots_played()
                ):
                    raise ValueError(
                        f"{_exit_text(process.returncode) or 'the command ended'} before it "
                        "played a slot of an aocsi-gym environment, so nothing is recorded"
                    )
                failure = self._try_to_save(process.returncode)
            if failure is not None:
                self._rescue(process.returncode, failure)
        return process.returncode

    def _follow(self, process: subprocess.Popen) -> None:
        """Wait for the command, saving what it has played now and then."""
        due, admitting = self._began + _KEEP_EVERY, self._references is None
        while process.poll() is None:
            time.sleep(0.1)
            if admitting and SharedEpisodeLog.has_begun(self._log_dir):
                admitting = False
                with suppress(OSError):  # the next save tries again
                    self._admit()
            if self._log is not None and (now := time.monotonic()) > due:
                self._seconds = now - self._began
                failure = self._try_to_save(None)
                if failure is not None and not isinstance(failure, FolderBusy):
                    self._print_once(
                        f"Cannot save to {self.out} for now: {failure}. The command goes on."
                    )
                due = now + _KEEP_EVERY + 20 * (time.monotonic() - now)

    def _rescue(self, code: int, failure: Exception) -> None:
        """Save the run in a temporary folder, or else wait until either place has room."""
        requested, replaces = self.out, self._replaces
        while True:
            with suppress(OSError):
                self.out = Path(tempfile.mkdtemp(prefix="aocsi-recorded-"))
                if self._try_to_save(code) is None:
                    raise ValueError(
                        f"cannot save to {requested}: {failure}. The run is safe in {self.out}, "
                        "which aocsi report can combine with other folders"
                    )
                shutil.rmtree(self.out)
            self.out, self._replaces = requested, replaces
            self._print_once(
                f"Cannot save to {self.out}: {failure}. Waiting for room; Ctrl-C gives up."
            )
            time.sleep(_RETRY_EVERY)
            if self._try_to_save(code) is None:
                return
            replaces = self._replaces

    def _print_once(self, message: str) -> None:
        if message != self._last_message:
            self._last_message = message
            with suppress(OSError):  # standard error may go to a file that is on the full disk
                print(message, file=sys.stderr)

    def _open_log(self) -> SharedEpisodeLog:
        self._log = self._log or SharedEpisodeLog(self._log_dir)
        return self._log

    def _admit(self, live: bool = True) -> pd.DataFrame:
        """Check that the folder takes the run, and return its reference values.

        With `live`, also start showing its curves in TensorBoard.
        """
        log = self._open_log()
        check_name("a scenario's name", name := log.given.name)
        with self._locked_folder(log.given, -1) as folder:
            known, self._effort = stored_references(folder), effort_of(folder, name)
            folder.save()
        if (name, self.seed) not in known:
            known[name, self.seed] = reference_task(
                log.given, self.seed, self.protocol, self._effort
            )
        write_ceiling(folder, log.given, known)
        self._references = known[name, self.seed]
        if live:
            key = name, self.name, self.seed
            self._live.enter_context(show_live(self.out, key, self._references, log))
        return self._references

    def _try_to_save(self, code: int | None) -> Exception | None:
        """Store what has been played, and return what prevented that, if anything."""
        try:
            self._save(code)
        except (OSError, FolderError) as error:
            return error
        return None

    def _save(self, code: int | None) -> None:
        """Store what has been played, if anything. With no exit `code`, the command goes on."""
        log = self._open_log()
        references = self._admit(code is None) if self._references is None else self._references
        rows = list(log.rows) if code is None else log.close()
        if not rows:
            return
        outcome = Outcome(seconds=self._seconds)
        outcome.take_training(log, rows)
        outcome.hyperparameters = {"command": shlex.join(self.command)}
        reasons = ["it was recorded, so it has no frozen policy and no final score"]
        if code is None:
            outcome.slots_used = sum(row["length"] for row in rows)
            reasons.append(f"on seed {self.seed} it had not ended")
        else:
            reasons += [
                f"on seed {self.seed} {why}" for why in (_exit_text(code), outcome.unranked) if why
            ]
        outcome.unranked = "; ".join(reasons)
        scenario, key = log.given, (log.given.name, self.name, self.seed)
        run = finished_run(
            key, outcome, scenario, self.protocol, self._effort, references, self._provenance
        )
        with self._locked_folder(scenario, 0 if code is None else -1) as folder:
            if not folder.runs:  # such as a temporary one
                folder.settings["scenarios"][scenario.name]["effort"] = self._effort
            if self._replaces:
                set_aside(folder, [key])
            if folder.superseded is not None:
                self._print_once(f"The earlier run is now in {folder.superseded.path}.")
            self._replaces = False
            folder.add(run.entry, run.frame, {}, run.provenance)
            folder.save()
            if code is not None:
                write_runs(folder, [key])

    @contextmanager
    def _locked_folder(self, scenario: Scenario, timeout: float) -> Iterator[RunFolder]:
        """Yield the locked run folder. Hold it briefly, so that recordings can run side by side."""
        with ExitStack() as stack:
            try:
                folder = stack.enter_context(writing(self.out, 5 if timeout else 0))
            except FolderBusy:
                if not timeout:
                    raise
                print(f"Waiting for the sweep that is writing to {self.out}.", file=sys.stderr)
                folder = stack.enter_context(writing(self.out, timeout))
            spec = AgentSpec(self.name, shlex.join(self.command), "recorded", Agent)
            admit(folder, [scenario], [spec], self.protocol)
            yield folder


@contextmanager
def _started(command: list[str], variables: dict[str, str]) -> Iterator[subprocess.Popen]:
    """Start the command and yield its process, forwarding any signal to stop to it."""
    try:
        process = subprocess.Popen(command, env=variables)
    except OSError as error:
        raise OSError(f"cannot run {command[0]}: {error.strerror}") from None

    def forward(number: int, _: object) -> None:
        if number == signal.SIGINT:  # from a terminal, the command has had it too
            with suppress(subprocess.TimeoutExpired):
                process.wait(2)
        # Windows can send a process only the signal to terminate.
        process.send_signal(signal.SIGTERM if sys.platform == "win32" else number)

    numbers = [getattr(signal, name, signal.SIGINT) for name in ("SIGINT", "SIGTERM", "SIGHUP")]
    handled = {number for number in numbers if signal.getsignal(number) != signal.SIG_IGN}
    before = {number: signal.signal(number, forward) for number in handled}
    try:
        yield process
    finally:
        process.terminate()
        process.wait()
        for number, handler in before.items():
            signal.signal(number, handler)


def _exit_text(code: int) -> str:
    if code < 0:
        return f"the command was stopped by {signal.Signals(-code).name}"
    return f"the command exited with {code}" if code else ""
