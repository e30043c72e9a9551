"""Rendering of recent slots, with a row per user and time across. Hidden states are shown."""

from collections import deque

import numpy as np

from aocsi_gym.layout import Layout
from aocsi_gym.scenario import Scenario

_SLOTS = 64  # the width of the image
_WORST, _BEST = np.array([38, 50, 88]), np.array([150, 215, 245])
_SERVED, _FAILED, _BAR, _EMPTY = (230, 130, 0), (200, 0, 60), (0, 130, 100), 255
_BAR_WIDTH = 96
_SHADES = "_.:-=+*#"


class History:
    """The true states of the most recent slots, and who was served in them."""

    def __init__(self, scenario: Scenario) -> None:
        self.top_state = np.array([max(user.n_states - 1, 1) for user in scenario.users])
        self._layout, self._rate_choice = Layout.of(scenario), scenario.rate_choice
        self.slots: deque[tuple[np.ndarray, np.ndarray, np.ndarray]] = deque(maxlen=_SLOTS)

    def add(self, states: np.ndarray, levels: np.ndarray) -> None:
        """Record a slot, given each user's true state and its level, which is 0 if not served."""
        self.slots.append((states / self.top_state, levels, states < levels - 1))

    def text(self, slot: int, obs: np.ndarray) -> str:
        """Return a line per user, with `_` for the worst state up to `#`; brackets mark service."""
        lines = [f"slot {slot}: _ worst state, # best, [ ] served"]
        lines[0] += ", x x packet lost" * self._rate_choice
        for user in range(len(self.top_state)):
            cells = []
            for quality, levels, failed in list(self.slots)[-24:]:
                shade = _SHADES[round(quality[user] * (len(_SHADES) - 1))]
                left, right = "xx" if failed[user] else "[]" if levels[user] else "  "
                cells.append(f"{left}{shade}{right}")
            cells += (
                [f"  level {self.slots[-1][1][user]}"] if self._rate_choice and self.slots else []
            )
            cells += [f"  {name} {values[user]:.4g}" for name, values, _ in self._layout.bars(obs)]
            lines.append(f"user {user:<3}{''.join(cells)}")
        return "\n".join(lines) + "\n"

    def image(self, obs: np.ndarray) -> np.ndarray:
        """Return a `[y, x, rgb]` image of constant size: dark is bad, light good, orange served.

        A lost packet is red. A green bar on the right shows the backlog as a share of its buffer
        or, under the fair objective, the user's total as a share of the largest.
        """
        n_users, width = len(self.top_state), 10
        height = int(np.clip(640 // n_users, 2, 20))
        cells = np.full((n_users, height, _SLOTS, width, 3), _EMPTY, np.uint8)
        dot = slice(height // 3, max(2 * height // 3, 1))
        for column, (quality, levels, failed) in enumerate(self.slots):
            colour = _WORST + quality[:, None] * (_BEST - _WORST)
            cells[:, : height - (height > 4), column] = colour[:, None, None]
            cells[levels > 0, dot, column, 2:-2] = _SERVED
            cells[failed, dot, column, 2:-2] = _FAILED
        image = cells.reshape(n_users, height, _SLOTS * width, 3)
        for _, values, full in self._layout.bars(obs):
            bars = np.full((n_users, height, _BAR_WIDTH, 3), _EMPTY, np.uint8)
            for user, length in enumerate((values / full * (_BAR_WIDTH - 6)).round().astype(int)):
                bars[user, : height - (height > 4), 6 : 6 + length] = _BAR
            image = np.concatenate([image, bars], axis=2)
        return image.reshape(n_users * height, -1, 3)
