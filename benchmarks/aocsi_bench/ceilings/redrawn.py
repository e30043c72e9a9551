"""The reference values where every episode has new users, and so a ceiling of its own."""

import math

import numpy as np
import pandas as pd

from aocsi_bench.ceilings.baseline import random_value
from aocsi_bench.ceilings.lagrangian import ROUGH, TooLarge, Unproven, bound_and_price
from aocsi_bench.rollout.protocol import Row
from aocsi_gym import Scenario

_SAMPLED_EPISODES = 8  # on which the effect of shorter episodes is measured


def episode_references(scenario: Scenario, episode: int) -> Row:
    """Return the random value and the Lagrangian bound for one episode's users.

    `scenario` is that of a seed, as `for_seed` returns it.
    """
    users = scenario.in_episode(episode)
    values = {"random": random_value(users, episode), "best": math.nan}
    try:
        return values | {"best": bound_and_price(users, ROUGH)[0], "best_kind": "bound"}
    except TooLarge as error:
        return values | {"best_kind": "unproven" if isinstance(error, Unproven) else "none"}


def by_episodes_played(references: pd.DataFrame, rows: list[Row], n_planned: int) -> pd.DataFrame:
    """Return `references` with each training row's averaged over the episodes that it has slots of.

    With several envs a row has slots of several episodes. Episodes beyond the `n_planned` of the
    budget have no references of their own, and get the mean of those.
    """
    columns, train = ["random", "best", "mgf"], np.flatnonzero(references["phase"] == "train")
    values = references[columns].to_numpy(float, copy=True)
    planned = values[train[:n_planned]]
    planned = np.vstack([planned, planned.mean(axis=0)])
    for position, row in zip(train, rows, strict=False):
        if slots := row.get("episodes"):
            values[position] = np.average(planned[list(slots)], 0, list(slots.values()))
    return references.assign(**dict(zip(columns, values.T, strict=True)))


def for_other_lengths(
    references: pd.DataFrame, scenario: Scenario, lengths: list[list[float]], n_planned: int
) -> pd.DataFrame:
    """Return `references` for training in episodes of these [mean length, share of slots].

    Each start shows all channels for free. The factor by which that moves random and the ceiling is
    measured on the first few episodes. `mgf` has played whole episodes, so it is left out.
    """
    train, factors = references["phase"] == "train", np.zeros(2)
    sample = references[train].iloc[: min(n_planned, _SAMPLED_EPISODES)]
    for length, share in lengths:
        if (horizon := round(length)) == scenario.horizon:
            factors += share
            continue
        shorter = scenario.resized(horizon=horizon)
        values = pd.DataFrame([episode_references(shorter, k) for k in sample["episode"]])
        factors += share * (values[["random", "best"]].mean() / sample[["random", "best"]].mean())
    scaled = references.assign(mgf=references["mgf"].mask(train))
    scaled.loc[train, ["random", "best"]] *= np.asarray(factors)
    return scaled
