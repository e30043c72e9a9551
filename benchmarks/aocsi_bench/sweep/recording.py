"""Recording a command: its environments are counted into one run of a folder."""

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
from aocsi_bench.entrants.entrant import Entrant
from aocsi_bench.isolation.digests import OUR_DIGEST, content_digest
from aocsi_bench.play.capture import announce, ledger_folder
from aocsi_bench.play.protocol import Protocol
from aocsi_bench.play.run import Outcome
from aocsi_bench.play.shared_ledger import SharedLedger
from aocsi_bench.store.boards import write_ceiling, write_runs
from aocsi_bench.store.folder import FolderBusy, FolderError, RunFolder, writing
from aocsi_bench.store.settings import admit, effort_of
from aocsi_bench.store.superseded import set_aside
from aocsi_bench.sweep.tasks import finished, stored_yardsticks, watching, yardstick_task
from aocsi_gym import Scenario
from aocsi_gym.model.checks import check_name

_CODE = (".py", ".sh", ".yml", ".yaml", ".toml")  # files in a command that decide what it does
_KEEP_EVERY = 10.0  # seconds, in case this process is killed too
_RETRY_EVERY = 2.0  # seconds, while the last save fails


@dataclass
class Recording:
    """A command as an agent's run. With no `scenario`, its first environment says which."""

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
            if word.endswith(_CODE) and os.path.isfile(word)
        }
        self._ledger: SharedLedger | None = None
        self._yardsticks: pd.DataFrame | None = None
        self._effort: int | None = 1
        self._replaces, self._said = True, ""
        with ledger_folder() as self._spool, ExitStack() as self._live:
            variables = os.environ | announce(self._spool, self.seed, self.protocol, only=True)
            if self.scenario is not None:
                SharedLedger.begin(self._spool, self.scenario, self.seed, self.protocol)
                self._admit()
            else:
                with suppress(FolderBusy), writing(self.out, 0):
                    pass  # a folder that is not ours is refused before the command starts
            self._began = time.monotonic()
            with _started(self.command, variables) as process:
                self._follow(process)
                self._seconds = time.monotonic() - self._began
                self._live.close()
                if not SharedLedger.has_begun(self._spool) or not self._opened().slots_played():
                    raise ValueError(
                        f"{_ending(process.returncode) or 'the command ended'} before it played "
                        "a slot of an aocsi-gym environment, so nothing is recorded"
                    )
                failure = self._try_to_keep(process.returncode)
            if failure is not None:
                self._rescue(process.returncode, failure)
        return process.returncode

    def _follow(self, process: subprocess.Popen) -> None:
        """Wait for the command, saving what it has played now and then."""
        due, admitting = self._began + _KEEP_EVERY, self._yardsticks is None
        while process.poll() is None:
            time.sleep(0.1)
            if admitting and SharedLedger.has_begun(self._spool):
                admitting = False
                with suppress(OSError):  # the next save tries again
                    self._admit()
            if self._ledger is not None and (now := time.monotonic()) > due:
                self._seconds = now - self._began
                failure = self._try_to_keep(None)
                if failure is not None and not isinstance(failure, FolderBusy):
                    self._say(f"Cannot save to {self.out} for now: {failure}. The command goes on.")
                due = now + _KEEP_EVERY + 20 * (time.monotonic() - now)

    def _rescue(self, code: int, failure: Exception) -> None:
        """Save the run in a temporary folder, or else wait until either place has room."""
        asked_for, replaces = self.out, self._replaces
        while True:
            with suppress(OSError):
                self.out = Path(tempfile.mkdtemp(prefix="aocsi-recorded-"))
                if self._try_to_keep(code) is None:
                    raise ValueError(
                        f"cannot save to {asked_for}: {failure}. The run is safe in {self.out}, "
                        "which aocsi report can combine with other folders"
                    )
                shutil.rmtree(self.out)
            self.out, self._replaces = asked_for, replaces
            self._say(f"Cannot save to {self.out}: {failure}. Waiting for room; Ctrl-C gives up.")
            time.sleep(_RETRY_EVERY)
            if self._try_to_keep(code) is None:
                return
            replaces = self._replaces

    def _say(self, message: str) -> None:
        if message != self._said:
            self._said = message
            with suppress(OSError):  # a log file may be on the full disk too
                print(message, file=sys.stderr)

    def _opened(self) -> SharedLedger:
        self._ledger = self._ledger or SharedLedger(self._spool)
        return self._ledger

    def _admit(self, live: bool = True) -> pd.DataFrame:
        """Check that the folder takes the run, go `live` in it, and return the run's yardsticks."""
        ledger = self._opened()
        check_name("a scenario's name", name := ledger.given.name)
        with self._folder(ledger.given, -1) as folder:
            known, self._effort = stored_yardsticks(folder), effort_of(folder, name)
            folder.save()
        if (name, self.seed) not in known:
            known[name, self.seed] = yardstick_task(
                ledger.given, self.seed, self.protocol, self._effort
            )
        write_ceiling(folder, ledger.given, known)
        self._yardsticks = known[name, self.seed]
        if live:
            key = name, self.name, self.seed
            self._live.enter_context(watching(self.out, key, self._yardsticks, ledger))
        return self._yardsticks

    def _try_to_keep(self, code: int | None) -> Exception | None:
        """Store what has been played, and return what prevented that, if anything."""
        try:
            self._keep(code)
        except (OSError, FolderError) as error:
            return error
        return None

    def _keep(self, code: int | None) -> None:
        """Store what has been played, if anything. With no exit `code`, the command goes on."""
        ledger = self._opened()
        yardsticks = self._admit(code is None) if self._yardsticks is None else self._yardsticks
        rows = list(ledger.rows) if code is None else ledger.close()
        if not rows:
            return
        outcome = Outcome(seconds=self._seconds)
        outcome.take_training(ledger, rows)
        outcome.hyperparameters = {"command": shlex.join(self.command)}
        reasons = ["it was recorded, so it has no frozen policy and no final score"]
        if code is None:
            outcome.slots_used = sum(row["length"] for row in rows)
            reasons.append(f"on seed {self.seed} it had not ended")
        else:
            reasons += [
                f"on seed {self.seed} {why}" for why in (_ending(code), outcome.unranked) if why
            ]
        outcome.unranked = "; ".join(reasons)
        scenario, key = ledger.given, (ledger.given.name, self.name, self.seed)
        run = finished(
            key, outcome, scenario, self.protocol, self._effort, yardsticks, self._provenance
        )
        with self._folder(scenario, 0 if code is None else -1) as folder:
            if not folder.runs:  # such as a temporary one
                folder.settings["scenarios"][scenario.name]["effort"] = self._effort
            if self._replaces:
                set_aside(folder, [key])
            if folder.superseded is not None:
                self._say(f"The earlier run is now in {folder.superseded.path}.")
            self._replaces = False
            folder.add(run.entry, run.frame, {}, run.provenance)
            folder.save()
            if code is not None:
                write_runs(folder, [key])

    @contextmanager
    def _folder(self, scenario: Scenario, patience: float) -> Iterator[RunFolder]:
        """Held only for moments, so that several commands can be recorded side by side."""
        with ExitStack() as stack:
            try:
                folder = stack.enter_context(writing(self.out, 5 if patience else 0))
            except FolderBusy:
                if not patience:
                    raise
                print(f"Waiting for the sweep that is writing to {self.out}.", file=sys.stderr)
                folder = stack.enter_context(writing(self.out, patience))
            entrant = Entrant(self.name, shlex.join(self.command), "recorded", Agent)
            admit(folder, [scenario], [entrant], self.protocol)
            yield folder


@contextmanager
def _started(command: list[str], variables: dict[str, str]) -> Iterator[subprocess.Popen]:
    """The command's process. Meanwhile a signal to stop is the command's to act on, not ours."""
    try:
        process = subprocess.Popen(command, env=variables)
    except OSError as error:
        raise OSError(f"cannot run {command[0]}: {error.strerror}") from None

    def pass_on(number: int, _: object) -> None:
        if number == signal.SIGINT:  # from a terminal, the command has had it too
            with suppress(subprocess.TimeoutExpired):
                process.wait(2)
        # Windows can send a process only the signal to terminate.
        process.send_signal(signal.SIGTERM if sys.platform == "win32" else number)

    numbers = [getattr(signal, name, signal.SIGINT) for name in ("SIGINT", "SIGTERM", "SIGHUP")]
    heard = {number for number in numbers if signal.getsignal(number) != signal.SIG_IGN}
    before = {number: signal.signal(number, pass_on) for number in heard}
    try:
        yield process
    finally:
        process.terminate()
        process.wait()
        for number, handler in before.items():
            signal.signal(number, handler)


def _ending(code: int) -> str:
    if code < 0:
        return f"the command was stopped by {signal.Signals(-code).name}"
    return f"the command exited with {code}" if code else ""
