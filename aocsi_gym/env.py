"""The scheduling environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.layout import Layout
from aocsi_gym.model.checks import unknown
from aocsi_gym.model.state import AGE, SLOT
from aocsi_gym.render import History
from aocsi_gym.scenario import Scenario
from aocsi_gym.scenarios import DEFAULT, ScenarioLike, load_scenario
from aocsi_gym.spaces import action_space_of, box_of, count_choices

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 10}


class AoCSISchedEnv(gym.Env[np.ndarray, np.ndarray]):
    """A base station serves M of N users per slot, and sees a channel only by serving it.

    ## Description
    Each user's channel is a Markov chain with a rate per state, or follows a chain that a group
    shares. In a step every channel moves. Served users earn the rate of the new state, reveal it
    and get age 1; the others age by 1. A channel's path never depends on actions.

    ## Actions
    A `MultiBinary(N)` mask of users to serve. If it has more than M, a random M are served.
    With rate choice it is a `MultiDiscrete` level for each user: 0 is not served, and k + 1 sends
    at the rate of state k. A wrong shape or another value raises `ValueError` and changes nothing.

    ## Observations
    `Box((2N,), float32)`: each user's last seen state, then its age, capped at `max_age`.
    `info["aocsi"]` has the uncapped ages, and `info["dropped"]` counts requests beyond the budget.
    With queues, N backlogs follow, and `info` counts the packets `"sent"` and `"lost"`. Under the
    fair objective, each user's total so far over H follows, then the share of the episode played.
    With ACK-only feedback, the state shown is that whose rate was last answered, and N flags follow
    for whether it got through. With a feedback delay of d, d blocks of N levels in flight follow.
    With rate choice or a delay, `info` has each user's level `"served"` in this slot and
    `"answered"` in this step; with rate choice, also whether that packet `"failed"`.

    ## Rewards
    The sum of the served users' rates. With queues, the packets sent, less `delay_cost` for each
    one still queued. Under the fair objective, the rise of Σ log(ε + total). With rate choice, a
    packet earns its rate only if the state is at least as good. With a feedback delay, it is paid
    when it is answered, or in the last step.

    ## Episode start and end
    Channels start from their stationary distribution, seen at age 1. To fix the start instead, pass
    `options={"csi": ..., "aocsi": ...}`. Slot H sets `truncated`. `terminated` is never set.

    ## Arguments
    - `scenario`: a built-in name, the path of a TOML file or a `Scenario`. The default is
      `"onoff"`, or the run's scenario inside a benchmark run.
    - `n_users`: the number of users (N), in place of the scenario's. The budget scales with it.
    - `budget`: the users served per slot (M), in place of the scenario's.
    - `horizon`: the slots per episode (H), in place of the scenario's.
    - `max_age`: the cap on observed ages (Γ), in slots, in place of the scenario's.
    - `strict`: raise `ValueError` on more than M requests, instead of dropping some.
    - `render_mode`: `"ansi"`, `"rgb_array"` or None. Any other raises `ValueError`.
    - `objective`: `"throughput"` or `"fair"`, in place of the scenario's.
    - `**settings`: `rate_choice`, `feedback`, `feedback_delay` or `redraw`, as for
      `load_scenario`.

    A scenario, size or objective that is not valid raises `ScenarioError`.

    ## Example
    >>> from aocsi_gym import AoCSISchedEnv
    >>> env = AoCSISchedEnv("onoff", n_users=4, budget=2)
    >>> obs, info = env.reset(seed=0)
    >>> obs.shape
    (8,)
    >>> obs, reward, terminated, truncated, info = env.step([1, 0, 0, 1])
    >>> info["aocsi"].tolist()
    [1, 2, 2, 1]
    """

    metadata = METADATA

    def __init__(
        self,
        scenario: ScenarioLike = DEFAULT,
        n_users: int | None = None,
        budget: int | None = None,
        horizon: int | None = None,
        max_age: int | None = None,
        strict: bool = False,
        render_mode: str | None = None,
        objective: str | None = None,
        **settings: Any,
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise ValueError(unknown("render_mode", render_mode, self.metadata["render_modes"]))
        self.scenario: Scenario = load_scenario(
            scenario,
            n_users=n_users,
            budget=budget,
            horizon=horizon,
            max_age=max_age,
            objective=objective,
            **settings,
        )
        self.render_mode = render_mode
        self.observation_space = box_of(Layout.of(self.scenario))
        self.action_space = action_space_of(self.scenario)
        self._simulator = Simulator(self.scenario, 1, strict)
        self._shape = (self.scenario.n_users,)
        self._history = History(self.scenario) if render_mode else None
        self._started = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start the next episode or, with a seed, that seed's first episode.

        Args:
            seed: Seeds the channels' paths, and their statistics if the scenario draws them.
            options: Fixes the start. `"csi"` gives each user's last seen state, and `"aocsi"` its
                age in slots. Either may be left out.

        Returns:
            The first observation, and `info` with the keys that `step` gives.

        Raises:
            ValueError: If an option is not valid. Replay, shared fading and benchmark runs accept
                no options.
        """
        seed = int(seed) if isinstance(seed, np.integer) else seed
        super().reset(seed=seed)
        simulator = self._simulator
        simulator.reset({0: self.np_random}, {0: seed}, options)
        self._started = True
        if self._history is not None:
            self._history.slots.clear()
            self._history.add(simulator.true_states(0), simulator.served(0))
        return simulator.observations[0].copy(), simulator.info_between_slots()

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Play one slot.

        Args:
            action: A mask of shape `(n_users,)`, with 1 for each user to serve and 0 elsewhere.
                With rate choice, each user's level.

        Returns:
            `(observation, reward, terminated, truncated, info)`, as the class describes them.

        Raises:
            ValueError: If `action` is not valid or, with `strict`, exceeds the budget.
            gymnasium.error.ResetNeeded: If `reset` has not been called.
        """
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        simulator = self._simulator
        simulator.step(action, self._shape)
        ((reward, _, dropped, truncated),) = simulator.outcome.tolist()
        if self._history is not None:
            self._history.add(simulator.true_states(0), simulator.served(0))
        info: dict[str, Any] = {"aocsi": simulator.users[0, AGE].copy(), "dropped": int(dropped)}
        for name, position, to_type in simulator.info_sums:
            info[name] = to_type(simulator.sums.item(position))
        for name, row in simulator.info_rows:
            info[name] = simulator.users[0, row].copy()
        return simulator.observations[0].copy(), reward, False, truncated > 0, info

    @property
    def episode_scenario(self) -> Scenario:
        """The current episode's scenario, with its users drawn. PRIVILEGED: it has statistics."""
        if not self._started:
            raise gym.error.ResetNeeded("call reset() first, which draws the episode's users")
        return self._simulator.episode_scenario(0)

    def action_masks(self) -> np.ndarray:
        """Return a flag for each value of each user's action, as sb3-contrib expects them.

        All are True, because flags for single users cannot express "M of N".
        """
        return np.ones(count_choices(self.action_space), bool)

    def render(self) -> Any:
        """Draw the recent slots, hidden states included.

        Returns:
            A string for `"ansi"`, or a `(height, width, 3)` uint8 image for `"rgb_array"`. Without
            a `render_mode`, it warns and returns None.
        """
        if self._history is None:
            gym.logger.warn("render() needs a render_mode, given to gym.make")
            return None
        obs = self._simulator.observations[0]
        if self.render_mode == "ansi":
            return self._history.text(self._simulator.clock[0, SLOT], obs)
        return self._history.image(obs)


def simulator_of(env: gym.Env) -> Simulator:
    """Return the simulator under any wrappers. Agents must not use it: it holds hidden states."""
    if not isinstance(env.unwrapped, AoCSISchedEnv):
        raise TypeError(f"expected an AoCSISched environment, got {env}")
    return env.unwrapped._simulator
