"""Schedulers for the aocsi-gym environments, behind one small interface."""

from aocsi_agents.base import Agent, CannotRun, Problem
from aocsi_agents.index.table_agent import TableAgent
from aocsi_agents.index.whittle import NotIndexable, whittle_index
from aocsi_agents.policy import Policy
from aocsi_agents.registry import agent_names, load_agent, make_agent
from aocsi_gym import __version__ as __version__
from aocsi_gym.moved import keep_old_modules

keep_old_modules(
    __name__,
    {
        "planning.backlogs": {"*": "aocsi_agents.planning.queues"},
    },
)

__all__ = [
    "Agent",
    "CannotRun",
    "NotIndexable",
    "Policy",
    "Problem",
    "TableAgent",
    "agent_names",
    "load_agent",
    "make_agent",
    "whittle_index",
]
