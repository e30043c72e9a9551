"""The result of `fit`: the scenario, each user's statistics, and their table and plot."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from aocsi_bench.display.text_table import Table, as_text, plus_minus
from aocsi_gym import Channel, Scenario
from aocsi_gym.io.files import write_atomically
from aocsi_gym.scenarios import write_scenario_text
from aocsi_gym.scenarios.writer import format_scenario

SKILL_AGES = (1, 2, 4, 8, 16, 32)
_PRINTED_AGES = (1, 4, 16)
_PLOTTED_USERS = 16


@dataclass(frozen=True)
class FittedUser:
    """One user's fitted Markov channel, and statistics of its measured trace.

    Attributes:
        name: The user's file, column and name in the trace, as far as they tell users apart.
        rows: The number of slots, including missing ones.
        missing: The number of slots that have no value.
        counts: Transition counts in the fitted part, with shape `(n_states, n_states)`.
        shares: The fraction of the fitted part spent in each state, with shape `(n_states,)`.
        channel: The fitted channel.
        skill: By age in slots, the Brier skill on the trace's second half of a chain fitted on its
            first. 1 is perfect, and 0 is no better than the state shares.
    """

    name: str
    rows: int
    missing: int
    counts: np.ndarray
    shares: np.ndarray
    channel: Channel
    skill: dict[int, float]


@dataclass(frozen=True, repr=False)
class Fit:
    """The result of `fit`. Printing it gives a table of the users.

    Attributes:
        scenario: The fitted scenario.
        users: Each user's channel and statistics, in the scenario's order.
        edges: The boundaries between states, in the values' unit, with shape `(n_states - 1,)`.
        notices: What was assumed, repaired or left out, as sentences.
        slot_s: The slot length in seconds, or None if the traces do not give it.
        correlation: The correlation of users' states at the same slot, as a mean over pairs. NaN if
            it is unknown.
    """

    scenario: Scenario
    users: list[FittedUser]
    edges: np.ndarray
    notices: list[str]
    slot_s: float | None = None
    correlation: float = np.nan
    _findings: list[str] = field(default_factory=list)  # slot and correlation, in words

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the scenario as a TOML file, which holds any replayed recordings too.

        Args:
            path: The file to write.
            overwrite: Whether to replace an existing file.

        Raises:
            FileExistsError: If `path` exists and `overwrite` is false.
        """
        notes = [f"{user.name}: {user.rows} rows, {user.missing} missing" for user in self.users]
        write_scenario_text(format_scenario(self.scenario, notes), Path(path), overwrite)

    def plot(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a PNG of the first 16 users' state shares and prediction skill.

        Args:
            path: The file to write.
            overwrite: Whether to replace an existing file.

        Raises:
            FileExistsError: If `path` exists and `overwrite` is false.
        """
        from matplotlib import colormaps

        from aocsi_bench.display.style import add_legend, new_figure, render, styled, styles_for

        if Path(path).exists() and not overwrite:
            raise FileExistsError(f"{path} exists; pass overwrite=True to replace it")
        users = {f"{k}: {user.name}": user for k, user in enumerate(self.users[:_PLOTTED_USERS])}
        styles, shares = styles_for(users), np.array([user.shares for user in users.values()])
        with styled():
            figure = new_figure(11, 4)
            left, right = figure.subplots(1, 2)
            colours = colormaps["cividis"](np.linspace(0, 1, shares.shape[1]))
            for column, below, colour in zip(shares.T, shares.cumsum(1).T, colours, strict=True):
                left.bar(range(len(users)), column, bottom=below - column, color=colour)
            left.set(title="State shares, worst (dark) to best", xlabel="user")
            left.set_xticks(range(len(users)))
            left.grid(False)
            for label, user in users.items():
                right.plot(SKILL_AGES, list(user.skill.values()), marker=".", **styles[label])
            right.axhline(0, color="black", linewidth=0.8)
            right.set_xscale("log", base=2)
            right.set_xticks(SKILL_AGES, list(map(str, SKILL_AGES)))
            right.set(title="Prediction on held-out rows", xlabel="age", ylabel="Brier skill")
            add_legend(figure, styles)
            write_atomically(Path(path), render(figure))

    def __str__(self) -> str:
        header = ["user", "rows used", "missing", "state shares", "rates"]
        rows = [
            [
                user.name,
                str(user.rows - user.missing),
                str(user.missing),
                " ".join(f"{share:.2f}" for share in user.shares),
                " ".join(f"{rate:.3f}" for rate in user.channel.rates),
                *(plus_minus(user.skill[age], digits=2) for age in _PRINTED_AGES),
            ]
            for user in self.users
        ]
        header += [f"skill at age {age}" for age in _PRINTED_AGES]
        legend = (
            "No transition is counted across a gap or a missing value. Skill is how well a chain "
            "fitted on the first half of a log predicts the second: 1 is perfect, and 0 is no "
            "better than the state shares."
        )
        if self.scenario.is_replay:
            legend += " Shares, rates and training use the first half; scores use the second."
        notes = [*self._findings, *(f"notice: {notice}" for notice in self.notices)]
        table = Table(self.scenario.name, self.scenario.description, [header, *rows], notes, 1)
        return as_text([table], legend=legend)

    __repr__ = __str__
