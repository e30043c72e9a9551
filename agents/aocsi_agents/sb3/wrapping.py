"""Reading the wrappers that a model was trained under, and repeating their preprocessing."""

import re
import warnings
from collections.abc import Iterable
from itertools import takewhile
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common import vec_env

from aocsi_gym import DictObservation, FeatureObservation, OllaAction, SequentialAction
from aocsi_gym.env import simulator_of

# A step is {"frames": k}, or {"moments": {key: [mean, variance]}, "epsilon", "clip"}. The latter
# may have the "count" of the observations behind its moments.
Step = dict[str, Any]
Blocks = dict[str, np.ndarray]  # a Dict observation, or any other under the key ""

# These wrappers leave observations and actions alone, or show in the model's spaces.
_UNDERSTOOD = {
    *("FeatureObservation", "DictObservation", "ScoresAction", "SubsetAction", "SequentialAction"),
    "OllaAction",
    *("Monitor", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("ClipAction", "ClipReward", "NormalizeReward", "TransformReward", "RecordVideo"),
    *("VecMonitor", "VecCheckNan", "VecVideoRecorder", "CentredRewards"),
}


def blocks_of(observation: Any) -> dict[str, Any]:
    """Return an observation, its space or its statistics as a dict; under `""` if not a Dict."""
    return dict(observation.items()) if hasattr(observation, "items") else {"": observation}


def normalising(wrapper: vec_env.VecNormalize) -> Step:
    """Return the preprocessing step of a `VecNormalize`, with its statistics as they are now."""
    running = blocks_of(wrapper.obs_rms) if wrapper.norm_obs else {}
    moments = {key: [rms.mean.tolist(), rms.var.tolist()] for key, rms in running.items()}
    return {
        "moments": moments,
        "epsilon": float(wrapper.epsilon),
        "clip": float(wrapper.clip_obs),
        "count": float(min((rms.count for rms in running.values()), default=0)),
    }


def replayed(steps: list[Step], blocks: Blocks, stacks: dict[Any, np.ndarray]) -> Blocks:
    """Return a batch of observations after the preprocessing `steps`.

    `stacks` keeps the stacked frames between calls, and must be empty when an episode begins.
    """
    blocks = dict(blocks)
    for number, step in enumerate(steps):
        for key, block in blocks.items():
            if "frames" in step:
                older = stacks.get((number, key), np.tile(np.zeros_like(block), step["frames"]))
                blocks[key] = stacks[number, key] = np.hstack([older[:, block.shape[1] :], block])
            elif key in step["moments"]:
                mean, variance = np.array(step["moments"][key])
                scaled = (block - mean) / np.sqrt(variance + step["epsilon"])
                blocks[key] = scaled.clip(-step["clip"], step["clip"]).astype(np.float32)
    return blocks


def read_env(env: Any) -> dict[str, Any]:
    """Return the preprocessing of a model's vector environment.

    Returns:
        A dict of its `"steps"`, innermost first, and if known its `"sizes"`, N and M.

    Raises:
        ValueError: If it has a wrapper that cannot be reproduced.
    """
    steps: list[Step] = []
    while isinstance(env, vec_env.VecEnvWrapper):
        if _acts_as(env, vec_env.VecNormalize):
            steps.insert(0, normalising(env))  # type: ignore[arg-type]
        elif _acts_as(env, vec_env.VecFrameStack):
            steps.insert(0, {"frames": int(env.stacked_obs.n_stack)})
        elif not isinstance(env, vec_env.VecMonitor):
            check_understood([type(env).__name__])
        env = env.venv
    if isinstance(env, vec_env.DummyVecEnv):
        _check_single(env.envs[0], {key or "": block[0] for key, block in env.buf_obs.items()})
    elif isinstance(env, vec_env.SubprocVecEnv):
        if env.closed:
            warnings.warn(
                "the model's SubprocVecEnv is closed, so wrappers inside its workers cannot be "
                "checked. If one changes observations or actions, the score is wrong",
                stacklevel=2,
            )
            return {"steps": steps}
        names = re.findall(r"<(\w+)", env.env_method("__str__")[0])
        check_understood(takewhile(lambda name: name != "AoCSISchedEnv", names))
    if env is None or not env.has_attr("scenario"):
        return {"steps": steps}
    scenario = env.get_attr("scenario", [0])[0]
    return {"steps": steps, "sizes": [int(scenario.n_users), int(scenario.budget)]}


def check_understood(wrappers: Iterable[str]) -> None:
    """Raise a `ValueError` for the first of these names that might change what a model does."""
    for name in wrappers:
        if name.rpartition(".")[2] not in _UNDERSTOOD:
            raise ValueError(
                f"the model was trained under {name}, which may change its observations or actions "
                "and cannot be reproduced; do that step in a Policy(function, form=...), or train "
                "with VecNormalize or VecFrameStack"
            )


def _acts_as(env: Any, wrapper_class: type) -> bool:
    methods = ("reset", "step_wait", "normalize_obs", "_normalize_obs")
    same = (
        getattr(type(env), name, None) is getattr(wrapper_class, name, None) for name in methods
    )
    return isinstance(env, wrapper_class) and all(same)


def _check_single(env: Any, last_obs: Blocks) -> None:
    """Raise a `ValueError` if a single env has a wrapper that cannot be reproduced.

    Observation and action wrappers are judged by their class. Any other unknown wrapper must have
    left the last observation and the action masks unchanged.
    """
    outer, ours, others = env, [], []
    while isinstance(env, gym.Wrapper):
        name = type(env).__name__
        no_op = name == "FlattenObservation" and env.observation_space == env.env.observation_space
        if isinstance(env, FeatureObservation | DictObservation):
            ours.append(env)
        if isinstance(env, OllaAction) and not env.has_defaults:
            check_understood(["OllaAction with another step or target"])
        if isinstance(env, gym.ObservationWrapper | gym.ActionWrapper):
            check_understood([] if no_op else [name])
        elif name not in _UNDERSTOOD and not isinstance(env, gym.RewardWrapper):
            others.append(env)
        env = env.env
    if not others or not any(obs.any() for obs in last_obs.values()):  # zeros until the first reset
        return
    expected = simulator_of(outer).observations[0]
    if (picked := _picked(outer)) is not None:
        expected = np.append(expected, picked).astype(np.float32)
    expected = blocks_of(ours[0].observation(expected) if ours else expected)
    if not all(np.array_equal(obs, last_obs.get(key, ())) for key, obs in expected.items()):
        check_understood(type(other).__name__ for other in others)
    for other in others:
        if "action_masks" in dir(other):
            inner = other.env.get_wrapper_attr("action_masks")()
            if not np.array_equal(other.action_masks(), inner):  # type: ignore[attr-defined]
                check_understood([type(other).__name__])


def _picked(env: Any) -> np.ndarray | None:
    """Return flags of the users picked so far in this slot, or None if not the sequential form."""
    while isinstance(env, gym.Wrapper) and not isinstance(env, SequentialAction):
        env = env.env
    return env._form.picked[0] if isinstance(env, SequentialAction) else None
