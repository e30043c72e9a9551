"""The scheduling environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from aocsi_gym.engine.simulator import Simulator
from aocsi_gym.engine.state import AGE, SENT, SLOT
from aocsi_gym.model.checks import unknown
from aocsi_gym.model.scenario import Scenario
from aocsi_gym.render import History
from aocsi_gym.scenarios import DEFAULT, ScenarioLike, load_scenario
from aocsi_gym.spaces import BudgetMask, observation_space

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 10}


class AoCSISchedEnv(gym.Env[np.ndarray, np.ndarray]):
    """A base station serves M of N users a slot, and sees a channel only by serving it.

    ## Description
    Each user's channel is a Markov chain with a rate per state, or follows a chain that a group
    shares. In a step every channel moves. Served users earn the rate of the new state, reveal it
    and get age 1; the others age by 1. A channel's path never depends on actions.

    ## Actions
    A `MultiBinary(N)` mask of users to serve. Of more than M, a uniform choice of M is served.
    A wrong shape or any value but 0 and 1 raises `ValueError` and changes nothing.

    ## Observations
    `Box((2N,), float32)`: each user's last seen state, then its age, capped at `max_age`.
    `info["aocsi"]` has the true ages, and `info["dropped"]` the requests beyond the budget.
    With queues, N backlogs follow, and `info` counts the packets `"sent"` and `"lost"`. Under the
    fair objective, each user's total so far over H follows, then the share of the episode played.

    ## Rewards
    The sum of the served users' rates. With queues, the packets sent, less `delay_cost` for each
    one still queued. Under the fair objective, the rise of Σ log(ε + total).

    ## Episode start and end
    Channels start from their stationary law, seen at age 1; `options={"csi": ..., "aocsi": ...}`
    fixes the start instead. Slot H sets `truncated`. `terminated` is never set.

    ## Arguments
    - `scenario`: a built-in name, a TOML file or a `Scenario`.
    - `n_users`, `budget`, `horizon`, `max_age`: N, M, H and Γ, in place of the scenario's.
    - `objective`: `"throughput"` or `"fair"`, likewise.
    - `strict`: raise `ValueError` on more than M requests.
    - `render_mode`: `"ansi"` or `"rgb_array"`.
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
        )
        self.render_mode = render_mode
        self.observation_space = observation_space(self.scenario)
        self.action_space = BudgetMask(self.scenario.n_users, self.scenario.budget)
        self._simulator = Simulator(self.scenario, 1, strict)
        self._shape = (self.scenario.n_users,)
        self._history = History(self.scenario) if render_mode else None
        self._started = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start the next episode or, with a seed, that seed's first."""
        seed = int(seed) if isinstance(seed, np.integer) else seed
        super().reset(seed=seed)
        simulator = self._simulator
        simulator.reset({0: self.np_random}, {0: seed}, options)
        self._started = True
        if self._history is not None:
            self._history.slots.clear()
            self._history.add(simulator.true_states(0), np.zeros(self._shape, bool))
        info = {"aocsi": simulator.users[0, AGE].copy(), "dropped": 0}
        info |= dict.fromkeys(simulator.packets(), 0)
        return simulator.observations[0].copy(), info

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Play one slot."""
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        simulator = self._simulator
        simulator.step(action, self._shape)
        ((reward, _, dropped, truncated),) = simulator.outcome.tolist()
        ages = simulator.users[0, AGE].copy()
        if self._history is not None:
            self._history.add(simulator.true_states(0), ages == 1)
        info: dict[str, Any] = {"aocsi": ages, "dropped": int(dropped)}
        if self.scenario.queues is not None:
            info["sent"], _, info["lost"] = simulator.clock[0, SENT:].tolist()
        return simulator.observations[0].copy(), reward, False, truncated > 0, info

    def action_masks(self) -> np.ndarray:
        """2N flags, as sb3-contrib wants for `MultiBinary`. All True: they cannot say "M of N"."""
        return np.ones(2 * self.scenario.n_users, bool)

    def render(self) -> Any:
        """The recent slots as text or as an image, by `render_mode`."""
        if self._history is None:
            gym.logger.warn("render() needs a render_mode, given to gym.make")
            return None
        obs = self._simulator.observations[0]
        if self.render_mode == "ansi":
            return self._history.text(self._simulator.clock[0, SLOT], obs)
        return self._history.image(obs)


def simulator_of(env: gym.Env) -> Simulator:
    """The simulator under any stack of wrappers. It holds the hidden states: not for agents."""
    if not isinstance(env.unwrapped, AoCSISchedEnv):
        raise TypeError(f"expected an AoCSISched environment, got {env}")
    return env.unwrapped._simulator
