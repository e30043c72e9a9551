"""SB3's zips, with notes on what the model needs around it, and RL Zoo's folders."""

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
# Only training needs them, and they may name modules that are not installed here.
_UNREAD = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "clip_range_vf"))


def zipped(model: Any, notes: dict[str, Any]) -> bytes:
    """What `model.save` writes, with `notes`, and with its class if that predicts its own way."""
    file = io.BytesIO()
    model.save(file)
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr(_NOTES, json.dumps(notes))
        if not model.predict.__module__.startswith(("stable_baselines3.", "sb3_contrib.")):
            archive.writestr(_ALGORITHM, cloudpickle.dumps(type(model)))
    return file.getvalue()


def unzipped(saved: bytes) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """What predicts, the model's attributes, and the notes.

    A zip names its policy's class but no algorithm, and the policy alone decides how it plays.
    """
    data, weights, _ = load_from_zip_file(io.BytesIO(saved), custom_objects=_UNREAD, device="cpu")
    if not data or "policy_class" not in data or "policy" not in weights:
        raise ValueError("it holds no SB3 model")
    with zipfile.ZipFile(io.BytesIO(saved)) as archive:
        own = {name: archive.read(name) for name in {_NOTES, _ALGORITHM} & {*archive.namelist()}}
    notes = json.loads(own.get(_NOTES, "{}"))
    if _ALGORITHM in own:
        return pickle.loads(own[_ALGORITHM]).load(io.BytesIO(saved), device="cpu"), data, notes
    kind, options = data["policy_class"], dict(data["policy_kwargs"])
    options.pop("device", None)
    if data.get("use_sde"):
        options["use_sde"] = True
    takes = (inspect.signature(vars(base).get("__init__", id)).parameters for base in kind.__mro__)
    schedule = [_no_learning] if any("lr_schedule" in names for names in takes) else []
    try:
        policy = kind(data["observation_space"], data["action_space"], *schedule, **options)
        policy.load_state_dict(weights["policy"])
    except (TypeError, RuntimeError) as error:
        raise ValueError(f"its {kind.__name__} cannot be rebuilt; use a Policy: {error}") from None
    return policy, data, notes


def _no_learning(progress: float) -> float:
    return 0.0


def supplied(path: Path, normalize: Any = None, frame_stack: Any = None) -> list[Step]:
    """The steps that the zip at `path` needs: as given, else as an RL Zoo folder around it says.

    Args:
        normalize: The file that `VecNormalize.save` wrote.
        frame_stack: The frames of `VecFrameStack`.
    """
    configs = [own.with_name("config.yml") for own in path.parent.glob("*/args.yml")]
    configs = [
        own for own in configs if (path.parent / f"{own.parent.name}.zip").is_file()
    ] or configs
    if len(configs) == 1 and configs[0].is_file():
        config, statistics = _zoo_config(configs[0]), configs[0].with_name("vecnormalize.pkl")
        for key in ("env_wrapper", "vec_env_wrapper"):
            listed = own if isinstance(own := config.get(key, "null"), list) else [own]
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
    data = load_from_zip_file(path, custom_objects=_UNREAD, device="cpu")[0] or {}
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
