"""Pictures of recent slots: users down, time across, hidden states included."""

from collections import deque

import numpy as np

from aocsi_gym.model.layout import Layout
from aocsi_gym.model.scenario import Scenario

_SLOTS = 64
_WORST, _BEST = np.array([38, 50, 88]), np.array([150, 215, 245])
_SERVED, _BAR, _EMPTY = (230, 130, 0), (0, 130, 100), 255
_BAR_WIDTH = 96
_SHADES = "_.:-=+*#"


class History:
    """The states of the last slots, and who was served in them."""

    def __init__(self, scenario: Scenario) -> None:
        self.top_state = np.array([max(user.n_states - 1, 1) for user in scenario.users])
        self._layout = Layout.of(scenario)
        self._load = next(iter(self._layout.names[2:]), None)  # backlog, total or neither
        self.slots: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_SLOTS)

    def add(self, states: np.ndarray, served: np.ndarray) -> None:
        """Record a slot: `[user]` states and flags."""
        self.slots.append((states / self.top_state, served))

    def text(self, slot: int, obs: np.ndarray) -> str:
        """A line per user, `_` for the worst state up to `#` for the best; `[#]` was served."""
        lines = [f"slot {slot}: _ worst state, # best, [ ] served"]
        for user in range(len(self.top_state)):
            cells = []
            for quality, served in list(self.slots)[-24:]:
                shade = _SHADES[round(quality[user] * (len(_SHADES) - 1))]
                cells.append(f"[{shade}]" if served[user] else f" {shade} ")
            if self._load:
                cells.append(f"  {self._load} {self._layout.blocks(obs)[self._load][user]:.4g}")
            lines.append(f"user {user:<3}{''.join(cells)}")
        return "\n".join(lines) + "\n"

    def image(self, obs: np.ndarray) -> np.ndarray:
        """`[y, x, rgb]`, of constant size: dark is bad, light is good, orange marks service.

        A green bar on the right is the backlog within its buffer, or the total beside the largest.
        """
        n_users, width = len(self.top_state), 10
        height = int(np.clip(640 // n_users, 2, 20))
        cells = np.full((n_users, height, _SLOTS, width, 3), _EMPTY, np.uint8)
        dot = slice(height // 3, max(2 * height // 3, 1))
        for column, (quality, served) in enumerate(self.slots):
            colour = _WORST + quality[:, None] * (_BEST - _WORST)
            cells[:, : height - (height > 4), column] = colour[:, None, None]
            cells[served, dot, column, 2:-2] = _SERVED
        image = cells.reshape(n_users, height, _SLOTS * width, 3)
        if self._load:
            load, high = (self._layout.blocks(own)[self._load] for own in (obs, self._layout.high))
            full = high if self._load == "backlog" else max(load.max(), 1e-30)
            bars = np.full((n_users, height, _BAR_WIDTH, 3), _EMPTY, np.uint8)
            for user, length in enumerate((load / full * (_BAR_WIDTH - 6)).round().astype(int)):
                bars[user, : height - (height > 4), 6 : 6 + length] = _BAR
            image = np.concatenate([image, bars], axis=2)
        return image.reshape(n_users * height, -1, 3)
