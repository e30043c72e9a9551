from aocsi_agents import Agent
from stalest import stalest


class Mine(Agent):
    def act(self, obs, info):
        return stalest(obs, self.problem.budget)
