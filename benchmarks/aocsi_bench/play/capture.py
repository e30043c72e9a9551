"""Metering the environments that code makes by itself, in this process and in those it starts."""

import json
import os
from pathlib import Path

from aocsi_bench.play.protocol import Protocol
from aocsi_bench.play.referee import MeteringReferee
from aocsi_bench.play.shared_ledger import SharedLedger
from aocsi_gym import Scenario
from aocsi_gym.engine.refereeing import REFEREE_VARIABLE
from aocsi_gym.engine.simulator import Simulator

_VARIABLE = "AOCSI_CAPTURE"


def capturing(folder: Path, seed: int, protocol: Protocol, only: bool) -> dict[str, str]:
    """The environment variables under which simulators meter into the ledger in `folder`.

    If it has not begun, the first simulator gives it its scenario. One of another scenario is
    refused; but without `only`, one with other channels, such as a learned model, is left alone.
    """
    plan = [str(folder), seed, protocol.episodes, protocol.eval_episodes, only]
    return {REFEREE_VARIABLE: f"{__name__}:capture", _VARIABLE: json.dumps(plan)}


def capture(simulator: Simulator) -> None:
    """Set a referee on the simulator, as `capturing` says."""
    place, seed, *counts, only = json.loads(os.environ[_VARIABLE])
    folder, own = Path(place), simulator.scenario
    if not folder.is_dir():  # this process has outlived the run
        return
    if not (folder / "plan").exists():
        SharedLedger.begin(folder, own, seed, Protocol(*counts))
    ledger = SharedLedger.joined(folder)
    drawn, wanted = own.for_seed(seed), ledger.scenario
    if drawn == wanted:
        MeteringReferee(ledger, simulator)
    elif only or own.name == wanted.name != "custom" or set(drawn.units) == set(wanted.units):
        advice = "pass the script the same sizes" if only else "use trial.make"
        raise ValueError(
            f"this run is on {_described(wanted)}, and cannot count the slots of an environment "
            f"of {_described(own)}; {advice}"
        )


def _described(scenario: Scenario) -> str:
    sizes = f"N={scenario.n_users}, M={scenario.budget}, H={scenario.horizon}"
    return f"{scenario.name} ({sizes}, max_age={scenario.max_age}, {scenario.task})"
