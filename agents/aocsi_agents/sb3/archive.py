"""Reading and writing SB3's model zips with their preprocessing, and reading RL Zoo's folders."""

import inspect
import io
import json
import pickle
import zipfile
from pathlib import Path
from typing import Any

import cloudpickle
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from aocsi_agents.sb3.wrapping import Step, blocks_of, check_understood, normalising
from aocsi_gym.model.checks import whole_number

_NOTES, _ALGORITHM = "aocsi.json", "aocsi_algorithm.pkl"
_POLICY = "aocsi_policy.pkl"
_LIBRARIES = ("stable_baselines3.", "sb3_contrib.", "sbx.")
# Only training needs them, and they may name modules that are not installed here.
_SKIPPED_OBJECTS = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "clip_range_vf"))


def zipped(model: Any, notes: dict[str, Any]) -> bytes:
    """Return the zip that `model.save` writes, plus `notes` as JSON.

    If the model's class overrides `predict`, the zip holds that class too. A policy without its
    model is pickled whole, in a zip that SB3 cannot load.
    """
    file = io.BytesIO()
    if has_algorithm := hasattr(model, "get_env"):
        model.save(file)
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr(_NOTES, json.dumps(notes))
        if not has_algorithm:
            archive.writestr(_POLICY, cloudpickle.dumps(model))
        elif not model.predict.__module__.startswith(_LIBRARIES):
            archive.writestr(_ALGORITHM, cloudpickle.dumps(type(model)))
    return file.getvalue()


def unzipped(saved: bytes) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """Return the policy or algorithm in a zip, the model's saved attributes, and the notes.

    A zip names its policy's class but no algorithm, and the policy alone decides how it acts.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(saved)) as archive:
            names = {_NOTES, _ALGORITHM, _POLICY} & {*archive.namelist()}
            extras = {name: archive.read(name) for name in names}
    except zipfile.BadZipFile as error:
        raise ValueError(f"it is not a valid zip-file: {error}") from None
    notes = json.loads(extras.get(_NOTES, "{}"))
    if _POLICY in extras:
        return pickle.loads(extras[_POLICY]), {}, notes
    data, weights, _ = load_from_zip_file(
        io.BytesIO(saved), custom_objects=_SKIPPED_OBJECTS, device="cpu"
    )
    if not data or "policy_class" not in data or not ("policy" in weights or "policy" in data):
        raise ValueError("it holds no SB3 model")
    if _ALGORITHM in extras:
        return pickle.loads(extras[_ALGORITHM]).load(io.BytesIO(saved), device="cpu"), data, notes
    if "policy" not in weights:  # SBX pickles the policy with its weights
        return data["policy"], data, notes
    policy_class, options = data["policy_class"], dict(data["policy_kwargs"])
    options.pop("device", None)
    if data.get("use_sde"):
        options["use_sde"] = True
    parameters = (
        inspect.signature(vars(base).get("__init__", id)).parameters
        for base in policy_class.__mro__
    )
    schedule = [_no_learning] if any("lr_schedule" in names for names in parameters) else []
    try:
        policy = policy_class(data["observation_space"], data["action_space"], *schedule, **options)
        policy.load_state_dict(weights["policy"])
    except (TypeError, RuntimeError) as error:
        raise ValueError(
            f"its {policy_class.__name__} cannot be rebuilt; use a Policy(lambda obs: "
            f"model.predict(obs, deterministic=True)[0], form=...): {error}"
        ) from None
    return policy, data, notes


def _no_learning(progress: float) -> float:
    return 0.0


def preprocessing_steps(path: Path, normalize: Any = None, frame_stack: Any = None) -> list[Step]:
    """Return the preprocessing steps that a saved model needs.

    Those that are not given are read from the RL Zoo folder around the zip, if there is one.

    Args:
        path: The model's zip.
        normalize: The file that `VecNormalize.save` wrote.
        frame_stack: The number of frames of `VecFrameStack`.
    """
    configs = [file.with_name("config.yml") for file in path.parent.glob("*/args.yml")]
    with_zip = [file for file in configs if (path.parent / f"{file.parent.name}.zip").is_file()]
    configs = with_zip or configs
    if len(configs) == 1 and configs[0].is_file():
        config, statistics = _zoo_config(configs[0]), configs[0].with_name("vecnormalize.pkl")
        for key in ("env_wrapper", "vec_env_wrapper"):
            listed = value if isinstance(value := config.get(key, "null"), list) else [value]
            names = [name for one in listed for name in ([one] if isinstance(one, str) else one)]
            check_understood(name for name in names if name != "null")
        normalize = normalize or (statistics if statistics.is_file() else None)
        if frame_stack is None and config.get("frame_stack", "null") != "null":
            frame_stack = int(config["frame_stack"])
    frames = 1 if frame_stack is None else whole_number("frame_stack", frame_stack, 1)
    steps: list[Step] = [{"frames": frames}] * (frames > 1)
    if normalize is None:
        return steps
    try:
        wrapper = pickle.loads(Path(normalize).read_bytes())
    except Exception as error:
        raise ValueError(f"cannot read the statistics {normalize}: {error}") from None
    if not isinstance(wrapper, VecNormalize):
        raise ValueError(f"{normalize} was not written by VecNormalize.save")
    data = load_from_zip_file(path, custom_objects=_SKIPPED_OBJECTS, device="cpu")[0] or {}
    shapes = [
        [getattr(box, "shape", None) for box in blocks_of(space).values()]
        for space in (wrapper.observation_space, data.get("observation_space"))
    ]
    steps.insert(len(steps) if shapes[0] == shapes[1] else 0, normalising(wrapper))
    return steps


def _zoo_config(path: Path) -> dict[str, Any]:
    import yaml

    try:
        found = yaml.load(path.read_bytes(), yaml.BaseLoader)  # texts only: no tag is run
        return dict(found[0] if isinstance(found, list) else found)
    except (yaml.YAMLError, TypeError, ValueError, IndexError) as error:
        raise ValueError(f"cannot read {path}: {error}") from None
