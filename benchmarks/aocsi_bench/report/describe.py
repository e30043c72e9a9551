"""A scenario in words and numbers: the text of `aocsi show`."""

import numpy as np

from aocsi_agents import CannotRun, whittle_index
from aocsi_bench.ceilings.baseline import exact_random_value, random_value
from aocsi_bench.ceilings.clairvoyant import has_clairvoyant
from aocsi_bench.ceilings.lagrangian import TooLarge, bound_and_price
from aocsi_bench.ceilings.optimum import optimum
from aocsi_bench.ceilings.tightest import ceiling
from aocsi_bench.display.text_table import aligned
from aocsi_gym import Channel, Scenario
from aocsi_gym.model.user_classes import user_classes_of

_AGES = (1, 2, 3, 4, 5, 8, 16, 32)
_MAX_CLASSES = 12


def describe(scenario: Scenario, seed: int, episode: int) -> str:
    """Return as text a scenario's sizes, reference values, channels and Whittle indices."""
    current = scenario.for_seed(seed).in_episode(episode)
    lines = [
        f"{scenario.name}: N={scenario.n_users}, M={scenario.budget}, H={scenario.horizon}, "
        f"max_age={scenario.max_age}",
        *[scenario.description] * bool(scenario.description),
    ]
    lines += [
        line for extension in reversed(current.extensions) for line in extension.describe(current)
    ]
    if scenario.redraws:
        lines.append(f"Every episode has new users; these are seed {seed}'s in episode {episode}.")
        lines.append(
            "The ceiling assumes that their statistics are known, so no learner reaches it."
        )
    elif scenario.is_drawn:
        lines.append(f"Statistics are drawn for each seed; these are seed {seed}'s.")
    if scenario.changes:
        starts = ", ".join(map(str, scenario.changes))
        lines.append(f"Statistics change at episodes {starts}; these are episode {episode}'s.")
    lines += ["", _reference_table(current, scenario.redraws)]
    if scenario.task != "throughput" or scenario.rate_choice or scenario.feedback_delay:
        lines += [
            "",
            "The Whittle indices below are those for throughput alone, in the plain model.",
        ]
    classes = user_classes_of(current.users)
    for user_class, channel in enumerate(classes.channels[:_MAX_CLASSES]):
        users = np.flatnonzero(classes.of_user == user_class).tolist()
        members = (
            ", ".join(map(str, users))
            if len(users) <= 8
            else f"{users[0]} and {len(users) - 1} more"
        )
        lines += ["", f"Users {members}: mean rate {channel.mean_rate:.4f}"]
        lines.append(_channel_tables(channel, scenario.max_age))
    if len(classes.channels) > _MAX_CLASSES:
        lines += ["", f"... and {len(classes.channels) - _MAX_CLASSES} more channels."]
    return "\n".join(lines)


def _reference_table(scenario: Scenario, is_one_episode: bool) -> str:
    if not scenario.is_markov and not has_clairvoyant(scenario):
        return "Replayed: no ceiling is proven for this objective."
    if not scenario.is_markov:
        return "Replayed: the ceiling is the clairvoyant top M, which `aocsi bench` measures."
    simulated = ", simulated" * (exact_random_value(scenario) is None)
    rows = [["random", f"{random_value(scenario):.6f} per slot{simulated}"]]
    try:
        bound, price = bound_and_price(scenario)
        best = ceiling(scenario, "bound" if is_one_episode else None)
        rows.append(["ceiling", f"{best.value:.6f} per slot ({best.kind})"])
        rows += [["upper bound", f"{bound:.6f} per slot"], ["price", f"{price:.6f}"]]
        rows.append(["optimum", f"{optimum(scenario):.6f} per slot"])
    except TooLarge as error:
        rows.append(["not computed", str(error)])
    return aligned(rows, left=2)


def _channel_tables(channel: Channel, max_age: int) -> str:
    states = range(channel.n_states)
    rows = [["state", "rate", "share", *(f"to {state}" for state in states)]]
    for state in states:
        numbers = [channel.rates[state], channel.stationary[state], *channel.transition[state]]
        rows.append([str(state), *(f"{number:.4f}" for number in numbers)])
    try:
        index = whittle_index(channel, max_age)
    except CannotRun as error:
        return f"{aligned(rows)}\n  No Whittle index: {error}"
    ages = [age for age in _AGES if age <= max_age]
    indices = [["Whittle index at age", *map(str, ages)]]
    indices += [[f"after state {s}", *(f"{index[s, age - 1]:.4f}" for age in ages)] for s in states]
    return f"{aligned(rows)}\n{aligned(indices)}"
