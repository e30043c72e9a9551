"""What stood between a model and our environment: reading it, and doing it again."""

import re
import warnings
from collections.abc import Iterable
from itertools import takewhile
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common import vec_env

from aocsi_gym import DictObservation, FeatureObservation, SequentialAction
from aocsi_gym.env import simulator_of

Step = dict[str, Any]  # {"frames": k}, or {"moments": {key: [mean, variance]}, "epsilon", "clip"}
Blocks = dict[str, np.ndarray]  # a Dict observation, or any other under the key ""

# They leave observations and actions alone, or show in the model's spaces.
_UNDERSTOOD = {
    *("FeatureObservation", "DictObservation", "ScoresAction", "SubsetAction", "SequentialAction"),
    *("Monitor", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("ClipAction", "ClipReward", "NormalizeReward", "TransformReward", "RecordVideo"),
    *("VecMonitor", "VecCheckNan", "VecVideoRecorder", "CentredRewards"),
}


def blocks_of(observation: Any) -> dict[str, Any]:
    """An observation, its space or its statistics, by key."""
    return dict(observation.items()) if hasattr(observation, "items") else {"": observation}


def normalising(wrapper: vec_env.VecNormalize) -> Step:
    """The step that `wrapper` takes, with its statistics as they are now."""
    running = blocks_of(wrapper.obs_rms) if wrapper.norm_obs else {}
    moments = {key: [own.mean.tolist(), own.var.tolist()] for key, own in running.items()}
    return {"moments": moments, "epsilon": float(wrapper.epsilon), "clip": float(wrapper.clip_obs)}


def replayed(steps: list[Step], blocks: Blocks, stacks: dict[Any, np.ndarray]) -> Blocks:
    """`[lane, ...]` observations after `steps`. `stacks` is empty when an episode begins."""
    blocks = dict(blocks)
    for number, step in enumerate(steps):
        for key, own in blocks.items():
            if "frames" in step:
                older = stacks.get((number, key), np.tile(np.zeros_like(own), step["frames"]))
                blocks[key] = stacks[number, key] = np.hstack([older[:, own.shape[1] :], own])
            elif key in step["moments"]:
                mean, variance = np.array(step["moments"][key])
                scaled = (own - mean) / np.sqrt(variance + step["epsilon"])
                blocks[key] = scaled.clip(-step["clip"], step["clip"]).astype(np.float32)
    return blocks


def read_env(env: Any) -> dict[str, Any]:
    """The `steps` of a model's vector environment, innermost first, and if known its `sizes`.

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
        _check_single(env.envs[0], {key or "": own[0] for key, own in env.buf_obs.items()})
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


def _acts_as(env: Any, kind: type) -> bool:
    methods = ("reset", "step_wait", "normalize_obs", "_normalize_obs")
    same = (getattr(type(env), name, None) is getattr(kind, name, None) for name in methods)
    return isinstance(env, kind) and all(same)


def _check_single(env: Any, shown: Blocks) -> None:
    """Refuse wrappers by their kind. One of no telling kind must show what ours would."""
    outer, ours, others = env, [], []
    while isinstance(env, gym.Wrapper):
        name = type(env).__name__
        idle = name == "FlattenObservation" and env.observation_space == env.env.observation_space
        if isinstance(env, FeatureObservation | DictObservation):
            ours.append(env)
        if isinstance(env, gym.ObservationWrapper | gym.ActionWrapper):
            check_understood([] if idle else [name])
        elif name not in _UNDERSTOOD and not isinstance(env, gym.RewardWrapper):
            others.append(env)
        env = env.env
    if not others or not any(own.any() for own in shown.values()):  # zeros until the first reset
        return
    expected = simulator_of(outer).observations[0]
    if (picked := _picked(outer)) is not None:
        expected = np.append(expected, picked).astype(np.float32)
    expected = blocks_of(ours[0].observation(expected) if ours else expected)
    if not all(np.array_equal(own, shown.get(key, ())) for key, own in expected.items()):
        check_understood(type(other).__name__ for other in others)
    for other in others:
        if "action_masks" in dir(other):
            inner = other.env.get_wrapper_attr("action_masks")()
            if not np.array_equal(other.action_masks(), inner):  # type: ignore[attr-defined]
                check_understood([type(other).__name__])


def _picked(env: Any) -> np.ndarray | None:
    """The users picked so far in this slot, in the sequential form."""
    while isinstance(env, gym.Wrapper) and not isinstance(env, SequentialAction):
        env = env.env
    return ~env.action_masks() if isinstance(env, SequentialAction) else None
