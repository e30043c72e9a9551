"""An agent of your own.

aocsi bench --scenario trap --agent mgf --agent examples/my_agent.py:MyAgent
"""

import numpy as np

from aocsi_agents import Agent


class MyAgent(Agent):
    """Stays with users last seen in a good state, and otherwise tries the stalest."""

    def act(self, obs, info):
        last_state = obs[: self.problem.n_users]
        best_first = np.lexsort((-info["aocsi"], -last_state))
        return np.isin(np.arange(self.problem.n_users), best_first[: self.problem.budget])


if __name__ == "__main__":
    from aocsi_bench import evaluate

    print(evaluate([MyAgent, "mgf", "random"], "trap", episodes=5, seeds=3))
