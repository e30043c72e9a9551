"""Gymnasium environments for scheduling M of N wireless users from aged channel state."""

from gymnasium.envs.registration import register

from aocsi_gym.actions import ScoresAction, SequentialAction, SubsetAction
from aocsi_gym.channel import Channel, RandomOnOff
from aocsi_gym.checks import ScenarioError
from aocsi_gym.env import AoCSISchedEnv
from aocsi_gym.observations import BeliefObservation, DictObservation, FeatureObservation
from aocsi_gym.scenario import Scenario
from aocsi_gym.scenarios import load_scenario, save_scenario, scenario_names
from aocsi_gym.vector import AoCSISchedVectorEnv

__all__ = [
    "AoCSISchedEnv",
    "AoCSISchedVectorEnv",
    "BeliefObservation",
    "Channel",
    "DictObservation",
    "FeatureObservation",
    "RandomOnOff",
    "Scenario",
    "ScenarioError",
    "ScoresAction",
    "SequentialAction",
    "SubsetAction",
    "load_scenario",
    "save_scenario",
    "scenario_names",
]

register(
    "AoCSISched-v0",
    entry_point="aocsi_gym.env:AoCSISchedEnv",
    vector_entry_point="aocsi_gym.vector:AoCSISchedVectorEnv",
)
register("AoCSISched-Sequential-v0", entry_point="aocsi_gym.actions:make_sequential")
register("AoCSISched-Subset-v0", entry_point="aocsi_gym.actions:make_subset")
register("AoCSISched-Scores-v0", entry_point="aocsi_gym.actions:make_scores")
