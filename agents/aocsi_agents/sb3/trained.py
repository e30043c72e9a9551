"""An SB3 model that was trained elsewhere, as an agent."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from gymnasium import spaces

from aocsi_agents.base import CannotRun, Problem, checked_flag, uses_olla
from aocsi_agents.policy import stand_in
from aocsi_agents.sb3.archive import unzipped, zipped
from aocsi_agents.sb3.credit.policies import CreditPolicy
from aocsi_agents.sb3.model_agent import ModelAgent, jax_weights
from aocsi_agents.sb3.wrapping import Blocks, Step, blocks_of, read_env, replayed
from aocsi_gym import AoCSISchedEnv, DictObservation, ScenarioError, SequentialAction
from aocsi_gym.layout import was_served
from aocsi_gym.spaces import block_names
from aocsi_gym.wrappers.batch import EnvBatch
from aocsi_gym.wrappers.forms import FORMS, count_subsets

_PREPROCESSING_HINT = (
    "Give its RL Zoo folder, the live model with its environment, or name what it needs: "
    "\"model.zip(normalize='vecnormalize.pkl', frame_stack=4)\""
)
_STATISTICS_HINT = (
    "Load those that it was trained with, by VecNormalize.load or by "
    "\"model.zip(normalize='vecnormalize.pkl')\""
)
_UNTRAINED = (
    "it has never been trained: the model counts no update, so unless its weights were set in "
    "another way, this is the score of a random network"
)
_WITHOUT_MODEL = (
    "it is a policy without its model, so it is played without any wrapper. If it was trained "
    "under VecNormalize, the score is wrong: give the model"
)
_LOST_OBSERVATION = (
    "it was given a new environment after training, which erases the sign of whether it was "
    "trained under VecNormalize. If it was, the score is wrong: give its zip, which is checked"
)
_NOTHING_TO_SAMPLE = "it has no distribution to sample from, so sample=True changes nothing"
_DETERMINISTIC = {"DQNPolicy", "QNetwork", "QRDQNPolicy", "TD3Policy", "ARSPolicy"}


class TrainedModel(ModelAgent):
    """An agent that evaluates a trained SB3 model. Its action form is recognised from its spaces.

    Args:
        model: An SB3 or SBX algorithm or policy.
        data: The algorithm's attributes, whose last observation shows what it was trained on.
            They are empty for a policy that came without its model.
        notes: Its preprocessing steps and its N and M, as `read_env` returns them, and `"sample"`.

    Raises:
        ValueError: If its `VecNormalize` statistics are missing, or are not those of its training.
    """

    pretrained = True
    _exploration_rate: float | None = None
    _without_model = False

    def __init__(self, model: Any, data: dict[str, Any], notes: dict[str, Any]) -> None:
        self.model, self._notes = model, notes
        self.sample = checked_flag("sample", notes.get("sample", False))
        self._exploration_rate, self._without_model = data.get("exploration_rate"), not data
        self._steps: list[Step] = notes.get("steps", [])
        self._frames = int(np.prod([step.get("frames", 1) for step in self._steps]))
        self._last: Blocks | None = None
        normalising = [step for step in self._steps if step.get("moments")]
        if normalising:
            self.notices = _check_statistics(normalising[-1], data)
        else:
            self.notices = _check_without_statistics(self._steps, data)
        if data.get("_n_updates") == 0:
            self.notices += (_UNTRAINED,)
        classes = {base.__name__ for base in type(getattr(model, "policy", model)).__mro__}
        if self.sample and not self._exploration_rate and classes & _DETERMINISTIC:
            self.notices += (_NOTHING_TO_SAMPLE,)
        if normalising:
            return
        if data.get("_last_obs") is not None:
            self._last = {
                key: block[:, -(block.shape[1] // self._frames) :]
                for key, block in blocks_of(data["_last_obs"]).items()
                if block.ndim == 2
            }

    @classmethod
    def live(cls, model: Any, sample: bool = False) -> TrainedModel:
        """Return the agent for a model in memory, with the preprocessing of its env's wrappers.

        A policy without its model has no env, and so no preprocessing.
        """
        if not hasattr(model, "get_env"):
            return cls(model, {}, {"sample": sample})
        return cls(model, vars(model), read_env(model.get_env()) | {"sample": sample})

    @classmethod
    def loaded(
        cls, saved: bytes, steps: list[Step] | None = None, sample: bool | None = None
    ) -> TrainedModel:
        """Return the agent for a zip's content, parts of which are unpickled.

        `steps` and `sample`, if given, replace those that the zip holds.
        """
        model, data, notes = unzipped(saved)
        notes |= {"steps": steps} if steps else {}
        return cls(model, data, notes | ({} if sample is None else {"sample": sample}))

    def to_bytes(self) -> bytes:
        """Return the model's zip, which holds the preprocessing steps and `sample` too."""
        if not hasattr(self.model, "get_env") and not self._without_model:
            raise ValueError("it came from a file")
        return zipped(self.model, self._notes | {"sample": self.sample})

    @property
    def exploration_rate(self) -> float | None:
        """The share of random actions with which a DQN samples, or None for another algorithm."""
        return self._exploration_rate

    @property
    def identity(self) -> list[Any]:
        """The weights, the preprocessing steps and the sampling, which decide how it acts."""
        policy = getattr(self.model, "policy", self.model)
        weights = [dict(policy.state_dict()), jax_weights(policy)]
        return [weights, self._steps, self.sample, self.exploration_rate, self.notices]

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        policy = getattr(self.model, "policy", self.model)
        if isinstance(policy, CreditPolicy) and not self._steps:
            self.form, self.features, self.chooses_levels = "scores", True, True
            if policy.identity:
                self._check_sizes(policy.n_users, policy.budget)
            if (resized := policy.for_problem(problem)) is not policy:
                self.model = resized
            return
        actions = self.model.action_space
        if isinstance(actions, spaces.Box | spaces.MultiBinary) and len(actions.shape) == 1:
            self._check_sizes(
                getattr(actions, "n_users", actions.shape[0]),
                getattr(actions, "budget", problem.budget),
            )
        self._check_sizes(*self._notes.get("sizes", (problem.n_users, problem.budget)))
        for envs, highs in self._candidates():
            if envs.form.space == actions and self._observes(highs, self._frames):
                self.features = envs.features
                self._check_blocks(envs)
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

        It sets `self.form` and `self.chooses_levels` to each in turn.
        """
        levels = {self.problem.rate_choice, False}
        for self.form, features, self.chooses_levels in product(FORMS, (False, True), levels):
            try:
                envs = stand_in(self.problem, self.form, features, uses_olla(self, self.problem))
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

    def _check_blocks(self, envs: EnvBatch) -> None:
        """Refuse observations that have the model's size and bounds, but another meaning."""
        trained, given = map(block_names, (self.model.observation_space, envs.observation_space))
        if trained and trained != given:
            raise CannotRun(
                f"the model was trained to observe {', '.join(trained)}, and this scenario shows "
                f"{', '.join(given)}"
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
            "raw, Dict or feature observations; for others, use a Policy(lambda obs: "
            "model.predict(prepared(obs), deterministic=True)[0], form=...)"
        )


def _dict_wrapper(envs: EnvBatch, form: str) -> DictObservation:
    env = AoCSISchedEnv(envs.scenario)
    return DictObservation(SequentialAction(env) if form == "sequential" else env)


def _check_without_statistics(steps: list[Step], data: dict[str, Any]) -> tuple[str, ...]:
    """Return the notices for a model that is to be played on observations as they come.

    Raises:
        ValueError: If it was trained on normalised ones.
    """
    if not data:
        return (_WITHOUT_MODEL,)
    if data.get("_last_obs") is not None:
        if _was_normalised(data):
            raise ValueError(
                f"the model was trained on normalised observations, and lacks their statistics. "
                f"{_PREPROCESSING_HINT}"
            )
        return ()
    # `load(env=...)` and `set_env` erase the last observation, and leave the original.
    if data.get("_last_original_obs") is None or any("moments" in step for step in steps):
        return ()
    if "buffer_size" in data:  # an off-policy algorithm keeps it without `VecNormalize` too
        return (_LOST_OBSERVATION,)
    raise ValueError(
        f"the model was trained under VecNormalize, and lacks its statistics. "
        f"{_PREPROCESSING_HINT}. If only rewards were normalised, load it without env="
    )


def _check_statistics(step: Step, data: dict[str, Any]) -> tuple[str, ...]:
    """Return the notices for a model that is to be played with the `VecNormalize` of `step`.

    Statistics that ran throughout the last `learn` have counted each of its timesteps. Those that
    were frozen turn the model's last observation back into one of the environment's.

    Raises:
        ValueError: If it was trained without statistics, or with others.
    """
    timesteps = data.get("num_timesteps", 0) - data.get("_num_timesteps_at_start", 0)
    if timesteps <= 0:
        return ()
    last, count = data.get("_last_obs"), step.get("count", np.inf)
    moments = [np.array(pair) for pair in step["moments"].values()]
    initial = all(not mean.any() and (variance == 1).all() for mean, variance in moments)
    by_hand = count < 1 and not initial
    normalised = last is not None and _was_normalised(data)
    seen = {key: block for key, block in blocks_of(last).items() if key in step["moments"]}
    if last is not None and not seen:
        raise ValueError(f"the statistics are of other observations. {_STATISTICS_HINT}")
    plain = last is not None and _is_plain(_values(seen))
    # The initial statistics only clip, so a model that did train with them saw plain observations.
    only_clipped = initial and plain and _values(seen).max() <= step["clip"]
    never_wrapped = data.get("_last_original_obs") is None and not normalised
    if never_wrapped or (plain and not only_clipped and not by_hand):
        raise ValueError(
            "the model was trained on observations that were not normalised, and is given "
            "VecNormalize statistics. Give it without them"
        )
    if by_hand or count >= timesteps or (not initial and _restores(step, data)):
        return ()
    counted = f"{round(count):,} observations, and the model was trained on {timesteps:,}"
    unused = count < data.get("n_envs", 1) + 1  # at most one reset
    if not only_clipped and (unused or (last is not None and count < timesteps / 2)):
        raise ValueError(
            f"the model is given new VecNormalize statistics: they have counted {counted}. "
            f"{_STATISTICS_HINT}"
        )
    return (
        f"it has VecNormalize statistics that have counted {counted}. Unless it was trained with "
        "these, frozen, the score is wrong",
    )


def _restores(step: Step, data: dict[str, Any]) -> bool:
    """Return whether undoing `step` turns the last observation into one of the environment's.

    At least a third of those is whole numbers: states and ages, or one-hot states.
    """
    if data.get("_last_obs") is None:
        return False
    for key, (mean, variance) in step["moments"].items():
        block = blocks_of(data["_last_obs"]).get(key, np.empty((0, 0)))[:, -len(mean) :]
        if block.shape[1] != len(mean):
            return False
        original = block * np.sqrt(np.add(variance, step["epsilon"])) + mean
        original = original[np.abs(block) < step["clip"]]
        whole = np.abs(original - original.round()) < 1e-3
        if (original < -1e-3).any() or (key in ("", "aocsi") and 3 * whole.sum() < whole.size):
            return False
    return True


def _values(observation: Any) -> np.ndarray:
    return np.concatenate([block.ravel() for block in blocks_of(observation).values()])


def _is_plain(values: np.ndarray) -> bool:
    """Return whether `values` are as the environment gives them, with an age or a one-hot state."""
    return bool(values.min() >= 0 and ((values > 0) & (values % 1 == 0)).any())


def _was_normalised(data: dict[str, Any]) -> bool:
    """Return whether the model's last observation, which it must have, was normalised."""
    values, original = _values(data["_last_obs"]), data.get("_last_original_obs")
    raw = any(np.max(box.high) > 1 for box in blocks_of(data["observation_space"]).values())
    whole = original is not None and not (_values(original) % 1).any()
    return bool(values.min() < 0 or (raw and whole and not _is_plain(values)))
