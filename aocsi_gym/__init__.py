"""Gymnasium environments for scheduling M of N wireless users from aged channel state."""

from typing import Any

from gymnasium.envs.registration import register

from aocsi_gym.env import AoCSISchedEnv
from aocsi_gym.extensions.shared_fading import SharedChain
from aocsi_gym.model.channel import Channel, RandomOnOff
from aocsi_gym.model.checks import ScenarioError
from aocsi_gym.model.random_rayleigh import RandomRayleigh
from aocsi_gym.moved import keep_old_modules
from aocsi_gym.scenario import Scenario
from aocsi_gym.scenarios import load_scenario, save_scenario, scenario_names
from aocsi_gym.vector import AoCSISchedVectorEnv
from aocsi_gym.wrappers.actions import OllaAction, ScoresAction, SequentialAction, SubsetAction
from aocsi_gym.wrappers.forms import id_of
from aocsi_gym.wrappers.observations import BeliefObservation, DictObservation, FeatureObservation

__version__ = "0.3.0"

__all__ = [
    "AoCSISchedEnv",
    "AoCSISchedVectorEnv",
    "BeliefObservation",
    "Channel",
    "DictObservation",
    "FeatureObservation",
    "OllaAction",
    "RandomOnOff",
    "RandomRayleigh",
    "Scenario",
    "ScenarioError",
    "ScoresAction",
    "SequentialAction",
    "SharedChain",
    "SubsetAction",
    "load_scenario",
    "save_scenario",
    "scenario_names",
]

keep_old_modules(
    __name__,
    {
        "actions": {"*": "aocsi_gym.wrappers.actions"},
        "observations": {"*": "aocsi_gym.wrappers.observations"},
        "channel": {"*": "aocsi_gym.model.channel"},
        "model.scenario": {"*": "aocsi_gym.scenario"},
        "model.layout": {"*": "aocsi_gym.layout"},
        "model.queues": {"*": "aocsi_gym.extensions.queues"},
        "model.shared": {"*": "aocsi_gym.extensions.shared_fading"},
        "engine.kinds": {"Kinds": "aocsi_gym.model.user_classes:UserClasses"},
        "engine.state": {"*": "aocsi_gym.moved:Discarded"},  # a simulator builds its tables anew
        "wrappers.lanes": {"Lanes": "aocsi_gym.wrappers.batch:EnvBatch"},
    },
)
for _wrapper in (ScoresAction, SequentialAction, SubsetAction):
    _wrapper.__module__ = f"{__name__}.actions"  # gym.make compares it with the saved spec's

_ENTRY_POINTS: dict[str, dict[str, Any]] = {
    "mask": {
        "entry_point": "aocsi_gym.env:AoCSISchedEnv",
        "vector_entry_point": "aocsi_gym.vector:AoCSISchedVectorEnv",
    },
    "sequential": {"entry_point": "aocsi_gym.wrappers.actions:make_sequential"},
    "subset": {"entry_point": "aocsi_gym.wrappers.actions:make_subset"},
    "scores": {"entry_point": "aocsi_gym.wrappers.actions:make_scores"},
}
for _form, _entry in _ENTRY_POINTS.items():
    register(id_of(_form), **_entry)
    for _name in scenario_names():
        register(f"aocsi/{_name}-{_form}-v0", kwargs={"scenario": _name}, **_entry)
