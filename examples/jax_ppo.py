"""PPO as one compiled JAX program, which steps the vector environment through `io_callback`."""

import argparse
from typing import Any, NamedTuple

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.experimental import io_callback

from aocsi_bench import Policy, evaluate, trainer

COPIES, STEPS, EPOCHS, BATCHES, WIDTH = 50, 20, 4, 2, 32
GAMMA, LAMBDA, CLIP, ENTROPY = 0.9, 0.5, 0.2, 0.01

Layers = list[tuple[Array, Array]]


class Step(NamedTuple):
    """A slot in each copy. `users` are those served, in the order in which they were drawn."""

    obs: Array
    users: Array
    reward: Array
    reached: Array  # the next observation, from before any reset
    ended: Array


def new_network(key: Array, n_features: int) -> Layers:
    """Return the weights of a network from one user's features to its score and value."""
    shapes = [(n_features, WIDTH), (WIDTH, WIDTH), (WIDTH, 2)]
    gains, keys = [1.0, 1.0, 0.01], jax.random.split(key, len(shapes))
    return [
        (jax.nn.initializers.orthogonal(gain)(key, shape), jnp.zeros(shape[1]))
        for key, shape, gain in zip(keys, shapes, gains, strict=True)
    ]


def forward(network: Layers, obs: Array) -> tuple[Array, Array]:
    """Return each user's score, and the sum of the users' values. All users share the network."""
    x = obs.reshape(*obs.shape[:-1], -1, len(network[0][0]))  # [..., user, feature]
    for weights, bias in network[:-1]:
        x = jnp.tanh(x @ weights + bias)
    x = x @ network[-1][0] + network[-1][1]
    return x[..., 0], x[..., 1].sum(-1)


def choose(scores: Array, budget: int) -> tuple[Array, Array]:
    """Return the users with the highest scores, best first, and their mask."""
    users = lax.top_k(scores, budget)[1]
    return users, jax.nn.one_hot(users, scores.shape[-1], dtype=bool).any(-2)


def log_prob(scores: Array, users: Array) -> Array:
    """Return the log-probability of drawing `users` in turn, each in proportion to exp(score)."""
    drawn = jax.nn.one_hot(users, scores.shape[-1])  # [..., draw, user]
    left = jnp.where(drawn.cumsum(-2) > drawn, -1e9, scores[..., None, :])
    return (jax.nn.log_softmax(left) * drawn).sum((-2, -1))


def rollout(
    envs: gym.vector.VectorEnv, budget: int, network: Layers, obs: Array, keys: Array
) -> tuple[Array, Step]:
    """Play a slot for each key, and return the last observation and the steps."""

    def on_host(mask: Array) -> tuple[np.ndarray, ...]:
        obs, reward, _, ended, info = envs.step(np.asarray(mask))
        reached = obs.copy()
        for copy in np.flatnonzero(ended):
            reached[copy] = info["final_obs"][copy]
        return obs, reward.astype(np.float32), reached, ended

    def step(obs: Array, key: Array) -> tuple[Array, Step]:
        scores = forward(network, obs)[0]
        # With Gumbel noise, the highest scores are a draw from the distribution of log_prob.
        users, mask = choose(scores + jax.random.gumbel(key, scores.shape), budget)
        like = obs, jnp.zeros(len(obs), jnp.float32), obs, jnp.zeros(len(obs), bool)
        next_obs, *outcome = io_callback(on_host, like, mask, ordered=True)
        return next_obs, Step(obs, users, *outcome)

    return lax.scan(step, obs, keys)


def advantages(steps: Step, value: Array, next_value: Array) -> Array:
    """Return GAE. An episode's end is a time limit, so the value beyond it still counts."""

    def back(later: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        error, ended = now
        advantage = error + GAMMA * LAMBDA * ~ended * later
        return advantage, advantage

    errors = steps.reward + GAMMA * next_value - value
    return lax.scan(back, jnp.zeros_like(value[0]), (errors, steps.ended), reverse=True)[1]


def loss(network: Layers, batch: tuple[Array, ...]) -> Array:
    """Return PPO's clipped loss, with the value's error and the entropy of the first draw."""
    obs, users, old_log_prob, advantage, target = batch
    scores, value = forward(network, obs)
    ratio = jnp.exp(log_prob(scores, users) - old_log_prob)
    gain = jnp.minimum(ratio * advantage, ratio.clip(1 - CLIP, 1 + CLIP) * advantage)
    entropy = -(jax.nn.softmax(scores) * jax.nn.log_softmax(scores)).sum(-1)
    return (0.5 * (value - target) ** 2 - gain - ENTROPY * entropy).mean()


@trainer
def jax_ppo(trial: Any, learning_rate: float = 3e-3) -> Policy:
    """Train for as many whole rollouts as fit in `trial.slots`, and return the greedy policy."""
    copies, budget = trial.even_lanes(COPIES), trial.problem.budget
    length = min(STEPS, trial.slots // copies)
    size = length * copies
    envs = trial.make_vec(copies, features=True, autoreset_mode="SameStep")
    optimizer = optax.adam(learning_rate)

    def descend(learner: tuple, batch: tuple[Array, ...]) -> tuple[tuple, None]:
        network, moments = learner
        change, moments = optimizer.update(jax.grad(loss)(network, batch), moments)
        return (optax.apply_updates(network, change), moments), None

    def iterate(carry: tuple, key: Array) -> tuple[tuple, None]:
        (network, moments), obs = carry
        play_key, shuffle_key = jax.random.split(key)
        obs, steps = rollout(envs, budget, network, obs, jax.random.split(play_key, length))
        scores, value = forward(network, steps.obs)
        advantage = advantages(steps, value, forward(network, steps.reached)[1])
        scaled = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
        data = steps.obs, steps.users, log_prob(scores, steps.users), scaled, value + advantage
        order = jnp.tile(jnp.arange(size), (EPOCHS, 1))
        order = jax.random.permutation(shuffle_key, order, axis=1, independent=True)
        order = jnp.resize(order, (EPOCHS * BATCHES, -(-size // BATCHES)))
        batches = tuple(part.reshape(size, *part.shape[2:])[order] for part in data)
        return (lax.scan(descend, (network, moments), batches)[0], obs), None

    @jax.jit
    def train(key: Array, obs: Array) -> Layers:
        first_key, key = jax.random.split(key)
        network = new_network(first_key, obs.shape[1] // trial.problem.n_users)
        start = (network, optimizer.init(network)), obs
        ((network, _), _), _ = lax.scan(iterate, start, jax.random.split(key, trial.slots // size))
        return network

    # JAX returns before it has computed. Wait, so that every slot is played within the trial.
    network = jax.block_until_ready(train(jax.random.key(trial.seed), envs.reset()[0]))
    return Policy(jax.jit(lambda obs: choose(forward(network, obs)[0], budget)[1]), features=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", default="bursty")
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    print(evaluate([jax_ppo, "mgf"], options.scenario, options.episodes, options.seeds))
