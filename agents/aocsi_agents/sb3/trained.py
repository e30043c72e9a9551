"""An SB3 model that was trained elsewhere, as an agent."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from gymnasium import spaces

from aocsi_agents.base import CannotRun, Problem
from aocsi_agents.policy import stand_in
from aocsi_agents.sb3.archive import unzipped, zipped
from aocsi_agents.sb3.credit.policies import CreditPolicy
from aocsi_agents.sb3.model_agent import ModelAgent
from aocsi_agents.sb3.wrapping import Blocks, Step, blocks_of, read_env, replayed
from aocsi_gym import AoCSISchedEnv, DictObservation, ScenarioError, SequentialAction
from aocsi_gym.layout import was_served
from aocsi_gym.wrappers.batch import EnvBatch
from aocsi_gym.wrappers.forms import FORMS, count_subsets

_PREPROCESSING_HINT = (
    "Give its RL Zoo folder, the live model with its environment, or name what it needs: "
    "\"model.zip(normalize='vecnormalize.pkl', frame_stack=4)\""
)


class TrainedModel(ModelAgent):
    """An agent that evaluates a trained SB3 model. Its action form is recognised from its spaces.

    Args:
        model: An SB3 algorithm or policy.
        data: The algorithm's attributes, whose last observation shows what it was trained on.
        notes: Its preprocessing steps and its N and M, as `read_env` returns them.
    """

    pretrained = True

    def __init__(self, model: Any, data: dict[str, Any], notes: dict[str, Any]) -> None:
        self.model, self._notes = model, notes
        self._steps: list[Step] = notes.get("steps", [])
        self._frames = int(np.prod([step.get("frames", 1) for step in self._steps]))
        self._last: Blocks | None = None
        if any(step.get("moments") for step in self._steps):
            return
        if not any("moments" in step for step in self._steps) and _was_normalised(data):
            raise ValueError(
                f"the model was trained on normalised observations, and lacks their statistics. "
                f"{_PREPROCESSING_HINT}"
            )
        if data.get("_last_obs") is not None:
            self._last = {
                key: block[:, -(block.shape[1] // self._frames) :]
                for key, block in blocks_of(data["_last_obs"]).items()
                if block.ndim == 2
            }

    @classmethod
    def live(cls, model: Any) -> TrainedModel:
        """Return the agent for a model in memory, with the preprocessing of its env's wrappers."""
        return cls(model, vars(model), read_env(model.get_env()))

    @classmethod
    def loaded(cls, saved: bytes, steps: list[Step] | None = None) -> TrainedModel:
        """Return the agent for a zip's content, parts of which are unpickled.

        `steps`, if given, replace any preprocessing steps that the zip holds.
        """
        model, data, notes = unzipped(saved)
        return cls(model, data, notes | ({"steps": steps} if steps else {}))

    def to_bytes(self) -> bytes:
        """Return a zip that SB3 can load, and which holds the preprocessing steps too."""
        if not hasattr(self.model, "get_env"):
            raise ValueError("it came from a file")
        return zipped(self.model, self._notes)

    @property
    def identity(self) -> list[Any]:
        """The weights and the preprocessing steps, which together decide how the model acts."""
        policy = getattr(self.model, "policy", self.model)
        return [dict(policy.state_dict()), self._steps]

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        policy = getattr(self.model, "policy", self.model)
        if isinstance(policy, CreditPolicy) and not self._steps:
            self.form, self.features = "scores", True
            if policy.identity:
                self._check_sizes(policy.n_users, policy.budget)
            if (resized := policy.for_problem(problem)) is not policy:
                self.model = resized
            return
        actions = self.model.action_space
        if isinstance(actions, spaces.Box | spaces.MultiBinary) and len(actions.shape) == 1:
            self._check_sizes(actions.shape[0], getattr(actions, "budget", problem.budget))
        self._check_sizes(*self._notes.get("sizes", (problem.n_users, problem.budget)))
        for envs, highs in self._candidates():
            if envs.form.space == actions and self._observes(highs, self._frames):
                self.features = envs.features
                self._check_last_observation(envs)
                return
        self._raise_mismatch()

    def forget(self) -> None:
        super().forget()
        self._stacks: dict[Any, np.ndarray] = {}

    def predict(self, observations: np.ndarray, lanes: EnvBatch) -> np.ndarray:
        blocks = {"": observations}
        if isinstance(self.model.observation_space, spaces.Dict):
            dicts = [self._by_name.observation(obs) for obs in observations]
            blocks = {key: np.stack([obs[key] for obs in dicts]) for key in dicts[0]}
        blocks = replayed(self._steps, blocks, self._stacks)
        return super().predict(blocks.get("", blocks), lanes)

    def _candidates(self) -> Iterator[tuple[EnvBatch, Blocks]]:
        """Yield an env and its observation bounds for each action form and type of observation.

        It sets `self.form` to each form in turn.
        """
        for self.form, features in product(FORMS, (False, True)):
            try:
                envs = stand_in(self.problem, self.form, features)
            except ScenarioError:  # too many subsets
                continue
            yield envs, {"": envs.observation_space.high}
            if not features and isinstance(self.model.observation_space, spaces.Dict):
                self._by_name = _dict_wrapper(envs, self.form)
                yield envs, self._by_name.observation(envs.observation_space.high)

    def _observes(self, highs: Blocks, frames: int) -> bool:
        """Return whether the model's observation space has these bounds, stacked `frames` times."""
        boxes = blocks_of(self.model.observation_space)
        return boxes.keys() == highs.keys() and all(
            boxes[key] == spaces.Box(0, np.repeat(high, frames)) for key, high in highs.items()
        )

    def _check_sizes(self, n_users: int, budget: int | str) -> None:
        problem = self.problem
        for name, trained, needed in (
            ("N", n_users, problem.n_users),
            ("M", budget, problem.budget),
        ):
            if trained != needed:
                raise CannotRun(
                    f"the model was trained for {name}={trained}, and this scenario has "
                    f"{name}={needed}"
                )

    def _check_last_observation(self, envs: EnvBatch) -> None:
        """Check the last training observation for rescaled ages, and for another M.

        A Discrete action space does not show M, but the number of users at age 1 does.
        """
        if not self._last:
            return
        n_users = self.problem.n_users
        if self.features:
            users = self._last[""][:, : self._last[""].shape[1] // n_users * n_users]
            served = users.reshape(len(users), n_users, -1)[..., envs.scenario.n_states] == 0
        else:
            last = {key: block[0] for key, block in self._last.items()}
            last = _dict_wrapper(envs, self.form).observation(last[""]) if "" in last else last
            if (last["aocsi"] % 1).any() or last["aocsi"].min() < 1:
                raise ValueError(
                    f"the model was trained on rescaled observations. {_PREPROCESSING_HINT}"
                )
            served = was_served(last["aocsi"][None])
        count = int(served[0].sum())
        discrete = isinstance(envs.form.space, spaces.Discrete)
        if discrete and 0 < count < n_users and "sizes" not in self._notes:
            self._check_sizes(n_users, count)

    def _raise_mismatch(self) -> None:
        """Raise the likeliest reason why no form fits."""
        problem, actions = self.problem, self.model.action_space
        boxes = blocks_of(self.model.observation_space).values()
        size, guesses = sum(int(np.prod(box.shape)) for box in boxes) // self._frames, []
        bounded = all(np.max(getattr(box, "high", 2)) <= 1 for box in boxes)
        for envs, highs in self._candidates():
            candidate_size = sum(map(len, highs.values()))
            frames = size * self._frames // candidate_size
            if envs.form.space == actions and frames and self._observes(highs, frames):
                raise ValueError(
                    f"the model's observations are as long as {frames} stacked frames, and it was "
                    f"given {self._frames}. {_PREPROCESSING_HINT}"
                )
            if isinstance(actions, spaces.Discrete) and envs.features == bounded:
                width, rest = divmod(candidate_size, problem.n_users)
                n_users, left = divmod(size - rest, width)
                if self.form == "sequential" and not left and n_users == actions.n:
                    guesses.append((n_users, problem.budget))
                if self.form == "mask" and not left:  # it observes as the subset form does
                    fits = [m for m in range(1, n_users) if count_subsets(n_users, m) == actions.n]
                    if fits and (n_users != problem.n_users or problem.budget not in fits):
                        guesses.append((n_users, " or ".join(map(str, fits))))  # type: ignore[arg-type]
        for guess in guesses:
            self._check_sizes(*guess)
        raise CannotRun(
            f"the model's spaces, {actions} and {size} observed numbers, match no form of this "
            f"scenario (N={problem.n_users}, M={problem.budget}, max_age={problem.max_age}) with "
            "raw, Dict or feature observations; for others, use a Policy"
        )


def _dict_wrapper(envs: EnvBatch, form: str) -> DictObservation:
    env = AoCSISchedEnv(envs.scenario)
    return DictObservation(SequentialAction(env) if form == "sequential" else env)


def _was_normalised(data: dict[str, Any]) -> bool:
    """Return whether the model was trained on normalised observations.

    Its last observation shows it or, if that is lost, the original that `VecNormalize` left.
    """
    last, original = data.get("_last_obs"), data.get("_last_original_obs")
    if last is None:  # an off-policy algorithm keeps the original in any case
        return original is not None and "buffer_size" not in data
    values = np.concatenate([block.ravel() for block in blocks_of(last).values()])
    raw = any(np.max(box.high) > 1 for box in blocks_of(data["observation_space"]).values())
    whole = original is not None and not any(
        (block % 1).any() for block in blocks_of(original).values()
    )
    return bool(values.min() < 0 or (raw and whole and (values % 1).any()))
