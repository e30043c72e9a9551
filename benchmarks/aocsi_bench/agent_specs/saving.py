"""Saving a trained agent as a file that `--agent` accepts."""

from aocsi_agents import Agent
from aocsi_agents.learners.learner import Learner
from aocsi_agents.sb3.model_agent import ModelAgent
from aocsi_bench.agent_specs.adapters import Frozen
from aocsi_bench.isolation.packing import pack, users_code_by_value


def saved(agent: Agent, anything: bool = False) -> tuple[str, bytes] | None:
    """Return the suffix and content of the agent's file, or None if it has nothing to save.

    Args:
        anything: Pickle an agent that has no format of its own, with the user's code in it.

    Raises:
        ValueError: If it cannot be saved faithfully.
    """
    inner = agent.learner if isinstance(agent, Frozen) else agent
    try:
        with users_code_by_value():
            if isinstance(inner, Learner | ModelAgent) and hasattr(inner, "to_bytes"):
                try:
                    return ".npz" if isinstance(inner, Learner) else ".zip", inner.to_bytes()
                except ValueError:
                    if not anything:
                        raise
            return (".pkl", pack(agent)) if anything else None
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(f"it cannot be pickled ({type(error).__name__}: {error})") from error
