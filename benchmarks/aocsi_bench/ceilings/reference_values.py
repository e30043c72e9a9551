"""The reference values against which every run of a scenario and seed is scored."""

import math
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from aocsi_agents import CannotRun, make_agent
from aocsi_agents.planning.relaxation import Relaxation
from aocsi_bench.ceilings.baseline import exact_random_value, played_at_random, random_value
from aocsi_bench.ceilings.clairvoyant import has_clairvoyant, play_clairvoyant
from aocsi_bench.ceilings.lagrangian import TooLarge, Unproven, upper_bound
from aocsi_bench.ceilings.optimum import random_is_optimal
from aocsi_bench.ceilings.redrawn import episode_references, for_other_lengths
from aocsi_bench.ceilings.tightest import at_horizon, ceiling
from aocsi_bench.rollout.episode_log import EpisodeLog
from aocsi_bench.rollout.phase import episodes_of, play_phase
from aocsi_bench.rollout.protocol import PHASES, Protocol, Row, periods_of
from aocsi_bench.rollout.run import run
from aocsi_gym import Scenario

_VALUE_COLUMNS = ["random", "best", "lagrangian"]
_MOST_MGF_EPISODES = 2000  # of one length; beyond that they are repeated
_FEW_RESETS, _FEW_OF_ALL = 5, 0.1  # as an environment checker or a restart of training makes
# How a run trained, if not on whole episodes. "lengths"[period]: [mean length, share of slots] of
# its episodes; "shares"[row][period]: of each row's slots, if there are several periods.
PlayedEpisodes = dict[str, list]


def _figures(scenario: Scenario, effort: int | None) -> Row:
    """Return the values of random scheduling and the ceiling, in an unchanging Markov scenario."""
    values = {"random": random_value(scenario), "best": math.nan, "lagrangian": math.nan}
    if random_is_optimal(scenario) and exact_random_value(scenario) is None:
        return values | {"best_kind": "unproven"}  # a bound's room above random would all be slack
    try:
        best, kind = ceiling(scenario, effort=effort or 0)
    except TooLarge as error:
        return values | {"best_kind": "unproven" if isinstance(error, Unproven) else "none"}
    if kind == "pairs" and effort is None:
        best, kind = ceiling(scenario, "bound")
    elif kind == "pairs":
        values["lagrangian"] = upper_bound(scenario)
    resolutions = [planner.RESOLUTION for planner in Relaxation(scenario.extensions).planners]
    equals_random = any(resolutions) and best < values["random"] + max(resolutions)
    return values | {"best": values["random"] if equals_random else best, "best_kind": kind}


def measure_references(
    scenario: Scenario, seed: int, protocol: Protocol, effort: int | None = 1
) -> pd.DataFrame:
    """Return each episode's reference values: random, the ceiling, and `mgf` on the same fading.

    With no `effort` they are those of run folders before version 3: no pair ceiling, and no
    control variate.
    """
    rows: list[Row] = []
    by_statistics: dict[int, Row] = {}
    for phase in PHASES:
        if not scenario.is_markov and not has_clairvoyant(scenario):
            randoms = played_at_random(EpisodeLog(scenario, seed, protocol, phase))
            values = [{"random": random, "best_kind": "unproven"} for random in randoms]
        elif not scenario.is_markov:
            episodes = episodes_of(EpisodeLog(scenario, seed, protocol, phase))
            values = [
                {"random": random, "best": best, "best_kind": "clairvoyant"}
                for best, random in (
                    play_clairvoyant(recorder.simulator) for _, recorder in episodes
                )
            ]
        elif scenario.redraws:
            env_seed, statistics = protocol.phase(phase, scenario, seed)
            seeded = scenario.for_seed(env_seed)
            values = [episode_references(seeded, k + 1) for k in range(len(statistics))]
        else:
            statistics = protocol.phase(phase, scenario, seed)[1]
            for current in statistics:
                if id(current) not in by_statistics:
                    by_statistics[id(current)] = _figures(current, effort)
            values = [by_statistics[id(current)] for current in statistics]
        rows += [
            {"phase": phase, "episode": k, **episode_values}
            for k, episode_values in enumerate(values, 1)
        ]
    frame = pd.DataFrame(rows, columns=["phase", "episode", *_VALUE_COLUMNS, "best_kind"])
    try:
        mgf = pd.DataFrame(run(make_agent("mgf"), scenario, seed, protocol).rows)
    except CannotRun:
        mgf = pd.DataFrame({"objective": math.nan, "luck": 0.0}, frame.index)
    return frame.assign(mgf=mgf["objective"], mgf_luck=math.nan if effort is None else mgf["luck"])


def beyond_budget(references: pd.DataFrame, n_rows: int) -> pd.DataFrame:
    """Return the references padded to `n_rows` training rows, for a run beyond its budget.

    The added rows have no value for `mgf`, which did not play them.
    """
    train = references[references["phase"] == "train"]
    last = train.iloc[-1].to_dict() | {"mgf": math.nan}
    if last["best_kind"] in ("clairvoyant", "unproven"):
        last |= train[["random", "best"]].mean().to_dict()
    more = [last | {"episode": episode} for episode in range(len(train) + 1, n_rows + 1)]
    return pd.concat([references, pd.DataFrame(more)]) if more else references


def how_played(rows: list[Row], statistics: list[Scenario]) -> PlayedEpisodes | None:
    """Return the lengths of a run's training episodes, and under which statistics it played them.

    It is None for a run that trained on whole episodes, each under the statistics planned for it.
    """
    played = np.array([row["played"] for row in rows if row["phase"] == "train"])
    if not len(played):
        return None
    periods, horizon = periods_of(statistics), statistics[0].horizon
    played = played.reshape(len(played), len(periods), -1, 2)
    lengths = list(map(_lengths, played[: len(statistics)].sum(axis=0)))
    slots = played[..., 0].sum(axis=2)  # [row, period]
    whole = [[horizon * (current is period) for period in periods] for current in statistics]
    as_planned = all(
        actual == planned for actual, planned in zip(slots.tolist(), whole, strict=False)
    )
    if as_planned and all(shares.keys() <= {horizon} for shares in lengths):
        return None
    how: PlayedEpisodes = {
        "lengths": [list(map(list, (shares or {horizon: 1}).items())) for shares in lengths]
    }
    if len(periods) > 1:
        how["shares"] = (slots / slots.sum(axis=1, keepdims=True)).tolist()
    return how


def references_as_played(
    references: pd.DataFrame,
    n_rows: int,
    how: PlayedEpisodes | None,
    statistics: list[Scenario],
    effort: int | None,
    seed: int,
) -> pd.DataFrame:
    """Return the references for a run with `n_rows` training rows, which were played as `how`.

    Each start shows all channels for free, so shorter episodes have another ceiling. It and
    random's value are taken at the lengths played within the budget, and `mgf` plays those lengths.
    """
    references = beyond_budget(references, n_rows)
    if how is None:
        return references
    if statistics[0].redraws:
        return for_other_lengths(references, statistics[0], how["lengths"][0], len(statistics))
    train, periods = references[references["phase"] == "train"], periods_of(statistics)
    kinds = {
        id(current): kind for current, kind in zip(statistics, train["best_kind"], strict=False)
    }
    train, mgf, values = train.iloc[:n_rows], np.zeros((2, n_rows)), []
    row_shares = np.array(how.get("shares", [[1]] * n_rows))
    for period, lengths, in_row in zip(periods, how["lengths"], row_shares.T, strict=True):
        mgf += in_row * sum(share * _mgf_at(period, seed, n_rows, n) for n, share in lengths)
        if period.is_markov:
            at_length = partial(_values_at, period, kinds[id(period)], effort or 0)
            values.append(sum(share * at_length(length) for length, share in lengths))
    # Adding zeros keeps a missing value missing.
    train = train.assign(mgf=0 * train["mgf"] + mgf[0], mgf_luck=0 * train["mgf_luck"] + mgf[1])
    if values:
        random, best, lagrangian = (row_shares @ values).T
        lagrangian = np.where(train["best_kind"] == "pairs", lagrangian, math.nan)
        train = train.assign(random=random, best=best, lagrangian=lagrangian)
    return pd.concat([train, references[references["phase"] == "eval"]])


def picks_its_fading(irregular: list[int]) -> bool:
    """Return whether a run reset so irregularly that its training has no ceiling.

    One that ends an episode when things go badly picks its fading, and can beat even a clairvoyant.
    So can one that looks ahead in a copy of its environment.
    """
    shorter, n_rows, *copies = irregular or [0, 0]
    return bool(copies) or shorter > max(_FEW_RESETS, _FEW_OF_ALL * n_rows)


def without_training_ceiling(references: pd.DataFrame) -> pd.DataFrame:
    """Return the references with no ceiling and no `mgf` value in the training phase."""
    blanked, train = references.copy(), (references["phase"] == "train").to_numpy()
    blanked.loc[train, ["best", "lagrangian", "mgf"]] = math.nan
    blanked.loc[train, "best_kind"] = "unproven"
    return blanked


def _lengths(octaves: np.ndarray) -> dict[float, float]:
    """Map the mean length of the episodes that ended in each octave to their share of the slots.

    The octaves of an episode are its slots 1, 2 to 3, 4 to 7, and so on.
    """
    (slots, reached), first = octaves.T, 2.0 ** np.arange(len(octaves))
    passed = np.append(reached[1:], 0)
    ended, spent = reached - passed, slots - passed * first + (reached - passed) * (first - 1)
    return {
        total / count: total / slots.sum()
        for total, count in zip(spent, ended, strict=True)
        if count
    }


def _values_at(scenario: Scenario, kind: str, effort: int, length: float) -> np.ndarray:
    """Return the `_VALUE_COLUMNS` per slot, for episodes whose mean length need not be whole."""
    ends = sorted({math.floor(length), math.ceil(length)})
    totals = np.full((len(_VALUE_COLUMNS), len(ends)), math.nan)
    for column, end in enumerate(ends):
        totals[0, column] = end * random_value(scenario.resized(horizon=end))
        if kind not in ("none", "unproven"):
            with suppress(TooLarge):
                kinds = (kind, "bound" if kind == "pairs" else kind)
                totals[1:, column] = [
                    end * at_horizon(scenario, each, end, effort) for each in kinds
                ]
    return np.array([np.interp(length, ends, row) for row in totals]) / length


def _mgf_at(scenario: Scenario, seed: int, n_rows: int, length: float) -> np.ndarray:
    """Return `mgf`'s objective and luck in each of `n_rows` rows, in episodes of a mean `length`.

    A single env that plays this length meets the same fading.
    """
    edges, low = scenario.horizon * np.arange(n_rows + 1), math.floor(length)
    totals = np.zeros((2, n_rows))
    for end, weight in ((low, low + 1 - length), (low + 1, length - low)):
        if weight:
            n_episodes, short = -(-int(edges[-1]) // end), scenario.resized(horizon=end)
            log = EpisodeLog(short, seed, Protocol(min(n_episodes, _MOST_MGF_EPISODES), 1), "train")
            try:
                play_phase(make_agent("mgf", short, seed=seed), log)
            except CannotRun:
                return np.array([[math.nan], [0.0]])
            for total, column in zip(totals, ("objective", "luck"), strict=True):
                so_far = np.cumsum([0, *(end * row[column] for row in log.rows)])
                repeats, rest = np.divmod(edges / end, len(log.rows))
                by_edge = repeats * so_far[-1] + np.interp(rest, range(len(so_far)), so_far)
                total += weight * end * np.diff(by_edge) / scenario.horizon
    return totals / length
