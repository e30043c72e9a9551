from aocsi_agents import Agent
from aocsi_bench import trainer


class Mine(Agent):
    def act(self, obs, info):
        return (-info["aocsi"]).argsort(kind="stable").argsort() < self.problem.budget


@trainer
def halves(trial):
    env, mask = trial.make(), [1, 1] + [0] * 8
    for slot in range(trial.slots):
        if slot % 20 == 0:
            env.reset()
        env.step(mask)
    return Mine()


if __name__ == "__main__":
    import gymnasium as gym

    env = gym.make("aocsi_gym:AoCSISched-v0")
    env.reset()
    for _ in range(40):
        env.step([0] * 8 + [1, 1])
