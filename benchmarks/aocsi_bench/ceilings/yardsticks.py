"""What every run of a scenario and seed is measured against."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import groupby

import numpy as np
import pandas as pd

from aocsi_agents import CannotRun, make_agent
from aocsi_bench.ceilings.baseline import played_at_random, random_value
from aocsi_bench.ceilings.clairvoyant import play_clairvoyant
from aocsi_bench.ceilings.lagrangian import TooLarge, Unproven, upper_bound
from aocsi_bench.ceilings.optimum import optimum
from aocsi_bench.play.ledger import Ledger
from aocsi_bench.play.phase import episodes_of
from aocsi_bench.play.protocol import PHASES, Protocol, Row
from aocsi_bench.play.run import run
from aocsi_gym import Scenario

_KINDS = {"optimum": optimum, "bound": upper_bound}


def ceiling(scenario: Scenario) -> tuple[float, str]:
    """The best possible in an unchanging Markov scenario, and which kind of figure that is."""
    for kind, compute in _KINDS.items():
        try:
            best = compute(scenario)
        except Unproven:
            return math.nan, "unproven"
        except TooLarge:
            continue
        # Whole packets give a scale on which to tell rounding from room.
        no_room = scenario.queues and best < random_value(scenario) + 1e-6
        return random_value(scenario) if no_room else best, kind
    return math.nan, "none"


def measure_yardsticks(scenario: Scenario, seed: int, protocol: Protocol) -> pd.DataFrame:
    """Per episode: random, the best possible, and `mgf` on this seed's fading."""
    rows: list[Row] = []
    markov: dict[int, tuple[float, float, str]] = {}
    for phase in PHASES:
        if scenario.is_replay and scenario.task != "throughput":
            randoms = played_at_random(Ledger(scenario, seed, protocol, phase))
            figures = [(random, math.nan, "unproven") for random in randoms]
        elif scenario.is_replay:
            episodes = episodes_of(Ledger(scenario, seed, protocol, phase))
            played = (play_clairvoyant(referee.simulator) for _, referee in episodes)
            figures = [(random, best, "clairvoyant") for best, random in played]
        else:
            statistics = protocol.phase(phase, scenario, seed)[1]
            for current in statistics:
                if id(current) not in markov:
                    markov[id(current)] = (random_value(current), *ceiling(current))
            figures = [markov[id(current)] for current in statistics]
        rows += [
            {"phase": phase, "episode": episode, "random": random, "best": best, "best_kind": kind}
            for episode, (random, best, kind) in enumerate(figures, 1)
        ]
    try:
        mgf = [row["objective"] for row in run(make_agent("mgf"), scenario, seed, protocol).rows]
    except CannotRun:
        mgf = [math.nan] * len(rows)
    return pd.DataFrame(rows).assign(mgf=mgf)


def extended(yardsticks: pd.DataFrame, n_rows: int) -> pd.DataFrame:
    """With training rows up to `n_rows`, for a run that goes beyond its budget. `mgf` did not."""
    train = yardsticks[yardsticks["phase"] == "train"]
    last = train.iloc[-1].to_dict() | {"mgf": math.nan}
    if last["best_kind"] in ("clairvoyant", "unproven"):
        last |= train[["random", "best"]].mean().to_dict()
    more = [last | {"episode": episode} for episode in range(len(train) + 1, n_rows + 1)]
    return pd.concat([yardsticks, pd.DataFrame(more)]) if more else yardsticks


def as_played(
    yardsticks: pd.DataFrame, rows: list[Row], statistics: list[Scenario]
) -> pd.DataFrame:
    """The yardsticks of a run that did not train on whole episodes; for any other, those given.

    Each start shows all channels for nothing, so shorter episodes have another ceiling. It and
    random's value are taken at the lengths played within the budget, and `mgf` is moved by as much.
    """
    played = np.array([row["played"] for row in rows if row["phase"] == "train"])
    yardsticks = extended(yardsticks, len(played))
    if statistics[0].is_replay or not len(played):
        return yardsticks
    periods, horizon = [next(group) for _, group in groupby(statistics, id)], statistics[0].horizon
    played = played.reshape(len(played), len(periods), -1, 2)
    lengths = list(map(_lengths, played[: len(statistics)].sum(axis=0)))
    slots = played[..., 0].sum(axis=2)  # [row, period]
    whole = [[horizon * (own is period) for period in periods] for own in statistics]
    as_planned = all(own == planned for own, planned in zip(slots.tolist(), whole, strict=False))
    if as_planned and all(own.keys() <= {horizon} for own in lengths):
        return yardsticks
    train = yardsticks[yardsticks["phase"] == "train"]
    kinds = {id(own): kind for own, kind in zip(statistics, train["best_kind"], strict=False)}
    figures = [
        [
            sum(share * _at_length(figure, own, length) for length, share in shares.items())
            for figure in (random_value, _KINDS.get(kinds[id(own)]))
        ]
        for own, shares in zip(periods, (own or {horizon: 1} for own in lengths), strict=True)
    ]
    random, best = (slots / slots.sum(axis=1, keepdims=True) @ figures).T
    train = train.iloc[: len(played)]
    train = train.assign(random=random, best=best, mgf=train["mgf"] + best - train["best"])
    return pd.concat([train, yardsticks[yardsticks["phase"] == "eval"]])


def _lengths(octaves: np.ndarray) -> dict[float, float]:
    """The mean length of the episodes that ended in each octave, and their share of the slots."""
    (slots, reached), first = octaves.T, 2.0 ** np.arange(len(octaves))
    passed = np.append(reached[1:], 0)
    ended, spent = reached - passed, slots - passed * first + (reached - passed) * (first - 1)
    return {
        own / count: own / slots.sum() for own, count in zip(spent, ended, strict=True) if count
    }


def _at_length(
    figure: Callable[[Scenario], float] | None, scenario: Scenario, length: float
) -> float:
    """A figure per slot for episodes whose mean length need not be whole."""
    ends = sorted({math.floor(length), math.ceil(length)})
    with suppress(TooLarge):
        if figure is not None:
            totals = [end * figure(scenario.resized(horizon=end)) for end in ends]
            return float(np.interp(length, ends, totals)) / length
    return math.nan
