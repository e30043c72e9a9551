"""A single-file PPO for discrete actions. It knows nothing of aocsi-gym."""

import argparse

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

STEPS, EPOCHS, BATCHES, GAMMA, LAMBDA, CLIP = 125, 4, 2, 0.95, 0.5, 0.2


class Network(nn.Module):
    """An actor and a critic, each with one hidden layer."""

    def __init__(self, high: np.ndarray, n_actions: int) -> None:
        super().__init__()
        self.register_buffer("scale", 1 / torch.as_tensor(high))
        self.actor, self.critic = (
            nn.Sequential(nn.Linear(len(high), 64), nn.Tanh(), nn.Linear(64, outputs))
            for outputs in (n_actions, 1)
        )

    def forward(self, obs: np.ndarray) -> tuple[Categorical, torch.Tensor]:
        """Return the distribution of actions and the value of each observation."""
        scaled = torch.as_tensor(obs) * self.scale
        return Categorical(logits=self.actor(scaled)), self.critic(scaled).squeeze(-1)

    def best_action(self, obs: np.ndarray) -> int:
        """Return the most likely action for one observation."""
        return int(self(obs)[0].logits.argmax())


def train(envs: gym.vector.VectorEnv, timesteps: int, seed: int) -> Network:
    """Return a network trained by PPO. `envs` must reset in the step that ends an episode."""
    torch.manual_seed(seed)
    network = Network(envs.single_observation_space.high, int(envs.single_action_space.n))
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)
    obs, _ = envs.reset(seed=seed)
    for _ in range(timesteps // (STEPS * envs.num_envs)):
        rollout = []
        with torch.no_grad():
            for _ in range(STEPS):
                policy, value = network(obs)
                action = policy.sample()
                next_obs, reward, _, ended, info = envs.step(action.numpy())
                final_obs = next_obs.copy()
                for env in np.flatnonzero(ended):  # a time limit is not the end of the rewards
                    final_obs[env] = info["final_obs"][env]
                td_error = torch.as_tensor(reward).float() + GAMMA * network(final_obs)[1] - value
                parts = obs, action, policy.log_prob(action), value, td_error, ~ended
                rollout.append([torch.as_tensor(part) for part in parts])
                obs = next_obs
        observations, action, old_log_prob, value, advantage, not_done = map(
            torch.stack, zip(*rollout, strict=True)
        )
        for step in reversed(range(STEPS - 1)):
            advantage[step] += GAMMA * LAMBDA * not_done[step] * advantage[step + 1]
        target, advantage = value + advantage, (advantage - advantage.mean()) / advantage.std()
        for batch in torch.cat([torch.randperm(STEPS) for _ in range(EPOCHS)]).chunk(
            EPOCHS * BATCHES
        ):
            policy, new_value = network(observations[batch])
            ratio = (policy.log_prob(action[batch]) - old_log_prob[batch]).exp()
            gain = torch.min(
                ratio * advantage[batch], ratio.clamp(1 - CLIP, 1 + CLIP) * advantage[batch]
            )
            optimizer.zero_grad()
            (
                0.5 * (new_value - target[batch]) ** 2 - gain - 0.01 * policy.entropy()
            ).mean().backward()
            optimizer.step()
    return network


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env-id", required=True)
    parser.add_argument("--total-timesteps", type=int, default=100_000)
    parser.add_argument("--num-envs", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    makers = [lambda: gym.make(options.env_id)] * options.num_envs
    envs = gym.vector.SyncVectorEnv(makers, autoreset_mode="SameStep")
    train(envs, options.total_timesteps, options.seed)
