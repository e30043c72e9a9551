"""What every run of a scenario and seed is measured against."""

import math

import pandas as pd

from aocsi_agents import CannotRun, make_agent
from aocsi_bench.ceilings.clairvoyant import play_clairvoyant
from aocsi_bench.ceilings.lagrangian import TooLarge, upper_bound
from aocsi_bench.ceilings.optimum import optimum
from aocsi_bench.play.ledger import Ledger
from aocsi_bench.play.phase import episodes_of
from aocsi_bench.play.protocol import PHASES, Protocol, Row
from aocsi_bench.play.run import run
from aocsi_gym import Scenario


def ceiling(scenario: Scenario) -> tuple[float, str]:
    """The best possible in an unchanging Markov scenario, and which kind of figure that is."""
    for kind, compute in (("optimum", optimum), ("bound", upper_bound)):
        try:
            return compute(scenario), kind
        except TooLarge:
            continue
    return math.nan, "none"


def random_throughput(scenario: Scenario) -> float:
    """The exact mean per slot of any scheduler that ignores the states."""
    return scenario.budget * math.fsum(user.mean_rate for user in scenario.users) / scenario.n_users


def measure_yardsticks(scenario: Scenario, seed: int, protocol: Protocol) -> pd.DataFrame:
    """Per episode: random, the best possible, and `mgf` on this seed's fading."""
    rows: list[Row] = []
    markov: dict[int, tuple[float, float, str]] = {}
    for phase in PHASES:
        if scenario.is_replay:
            episodes = episodes_of(Ledger(scenario, seed, protocol, phase))
            played = (play_clairvoyant(referee.simulator) for _, referee in episodes)
            figures = [(random, best, "clairvoyant") for best, random in played]
        else:
            statistics = protocol.phase(phase, scenario, seed)[1]
            for current in statistics:
                if id(current) not in markov:
                    markov[id(current)] = (random_throughput(current), *ceiling(current))
            figures = [markov[id(current)] for current in statistics]
        rows += [
            {"phase": phase, "episode": episode, "random": random, "best": best, "best_kind": kind}
            for episode, (random, best, kind) in enumerate(figures, 1)
        ]
    try:
        column = "throughput" if scenario.is_replay else "expected_throughput"
        mgf = [row[column] for row in run(make_agent("mgf"), scenario, seed, protocol).rows]
    except CannotRun:
        mgf = [math.nan] * len(rows)
    return pd.DataFrame(rows).assign(mgf=mgf)
