"""PPO in which the choice to serve a user is evaluate by what that user earns.

A user's value is what it earns less a price for each service: the index of the user that it
displaces. Its advantage is net of its own index, which acts as an entropy bonus does: an index
stops moving when it equals the gain from serving. So indices keep the order of the gains, and the
frozen policy loses nothing but the noise.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor

from aocsi_agents.base import Problem, checked_number
from aocsi_agents.sb3.credit.cells import Cells
from aocsi_agents.sb3.credit.policies import CreditPolicy


class Rollout(NamedTuple):
    """The collected experience, as arrays indexed `[slot, user]`.

    `rivals` holds the noisy index that each user had to beat, as `draw` returns it.
    """

    cells: np.ndarray
    served: np.ndarray
    rivals: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    advantages: np.ndarray


def draw(
    indices: np.ndarray, temperature: float, budget: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw `budget` users in each env from the Plackett-Luce distribution of their indices.

    Returns:
        Whether each user is served, and the noisy index that it had to beat, both `[env, user]`.
    """
    waits = rng.standard_exponential(indices.shape, np.float32) + 1e-30
    noisy, cut = indices - temperature * np.log(waits), indices.shape[1] - budget
    envs, picks = np.arange(len(noisy))[:, None], noisy.argpartition(cut)[:, cut:]
    served, last_in = np.zeros(noisy.shape, bool), noisy[envs, picks[:, :1]]
    served[envs, picks], noisy[envs, picks] = True, -np.inf
    return served, np.where(served, noisy.max(1, keepdims=True), last_in)


def service_log_prob(margins: Tensor, served: Tensor) -> Tensor:
    """Return the log-probability of each user's `served` flag, given the other users' noise.

    A margin is (index - rival) / temperature.
    """
    rate = margins.clamp(-30, 4).exp()
    return torch.where(served, (-(-rate).expm1()).log(), -rate)


def surplus(indices: np.ndarray, budget: int) -> np.ndarray:
    """Return how much each user adds to the sum of the `budget` highest indices, `[env, user]`."""
    cut = indices.shape[1] - budget - 1
    if cut < 0:
        return indices
    return np.maximum(indices - np.partition(indices, cut)[:, cut, None], 0)


class CreditPPO(PPO):
    """PPO with a ratio, a value and an advantage for each user, on feature observations.

    Args:
        problem: Gives the rates, by which earnings are read from observations.
        temperature: The initial sampling temperature, in units of the users' mean top rate.
        last_temperature: The final temperature, to which it falls linearly.
    """

    policy: CreditPolicy  # type: ignore[assignment]
    _last_obs: Any

    def __init__(
        self,
        *arguments: Any,
        problem: Problem | None = None,
        temperature: float = 0.15,
        last_temperature: float = 0.003,
        **kwargs: Any,
    ) -> None:
        self.problem = problem
        self.temperature = checked_number("temperature", temperature, 1e-6)
        self.last_temperature = checked_number("last_temperature", last_temperature, 1e-6)
        if problem is not None:  # it is None while loading
            cell_arguments = {"kind": Cells.arguments_for(problem)}
            kwargs["policy_kwargs"] = (kwargs.get("policy_kwargs") or {}) | cell_arguments
        super().__init__(*arguments, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "problem", "_rollout"]

    @torch.no_grad()
    def collect_rollouts(
        self, env: VecEnv, callback: BaseCallback, rollout_buffer: Any, n_rollout_steps: int
    ) -> bool:
        if self.problem is None:
            raise ValueError("CreditPPO learns only with problem=, which a zip does not keep")
        cells, network = self.policy.cells, self.policy.network
        rng = np.random.default_rng(np.random.randint(2**31))  # noqa: NPY002 (SB3 seeds that one)
        remaining = self._current_progress_remaining
        temperature = remaining * self.temperature + (1 - remaining) * self.last_temperature
        self.policy.temperature.fill_(temperature)
        unit = np.float32(self.problem.rate_table.max(1).mean() or 1)
        few_cells = cells.count <= n_rollout_steps * env.num_envs * cells.n_users
        table = network.table(np.arange(cells.count)) if few_cells else None

        def evaluate(observations: Any) -> tuple[np.ndarray, ...]:
            """Return each user's cell, index and value."""
            user_cells = cells.read(observations)
            outputs = network(user_cells) if table is None else network.look_up(table, user_cells)
            return user_cells, *outputs.cpu().numpy()

        callback.on_rollout_start()
        steps, decays, now = [], [], evaluate(self._last_obs)
        for _ in range(n_rollout_steps):
            before, indices, values = now
            served, rivals = draw(indices, temperature, cells.budget, rng)
            new_obs, _, dones, infos = env.step(served.astype(np.float32))
            self._last_obs, self._last_episode_starts = new_obs, dones
            self.num_timesteps += env.num_envs
            callback.update_locals(locals())
            if not callback.on_step():
                return False
            after = now = evaluate(new_obs)
            if dones.any():
                self._update_info_buffer(infos, dones)
                pairs = zip(infos, new_obs, strict=True)
                after = evaluate(np.stack([i.get("terminal_observation", obs) for i, obs in pairs]))
            earned = cells.credit(self.problem, before, served, after[0]) / unit
            next_values = after[2] + surplus(after[1], cells.budget)
            td_errors = earned + self.gamma * next_values - values - served * indices
            steps.append(Rollout(before, served, rivals, indices, values, td_errors))
            decays.append(np.float32(self.gamma * self.gae_lambda) * ~dones[:, None])
        for at in reversed(range(len(steps) - 1)):
            steps[at].advantages[:] += decays[at] * steps[at + 1].advantages
        self._rollout = Rollout(*map(np.concatenate, zip(*steps, strict=True)))
        callback.on_rollout_end()
        return True

    def train(self) -> None:
        optimizer, slots = self.policy.optimizer, len(self._rollout.cells)
        self._update_learning_rate(optimizer)
        for _ in range(self.n_epochs):
            self._n_updates += 1
            order = np.random.permutation(slots)  # noqa: NPY002
            for batch in np.split(order, range(self.batch_size, slots, self.batch_size)):
                loss = self._loss(Rollout(*(array[batch] for array in self._rollout)))
                if loss is None:
                    return
                optimizer.zero_grad()
                loss.backward()
                torch.nn.utils.clip_grad_norm_(self.policy.parameters(), self.max_grad_norm)
                optimizer.step()
                self.logger.record("train/loss", loss.item())

    def _loss(self, batch: Rollout) -> Tensor | None:
        """Return PPO's loss as a mean over users, or None if the policy is beyond `target_kl`."""
        served, rivals, old_indices, old_values, advantages = (
            torch.as_tensor(array, device=self.device) for array in batch[1:]
        )
        indices, values = self.policy.network(batch.cells)
        temperature, remaining = float(self.policy.temperature), self._current_progress_remaining
        margins, old_margins = ((array - rivals) / temperature for array in (indices, old_indices))
        log_ratios = service_log_prob(margins, served) - service_log_prob(old_margins, served)
        ratios = log_ratios.clamp(max=3).exp()  # at a low temperature they could overflow
        if self.target_kl is not None and (ratios - 1 - log_ratios).mean() > 1.5 * self.target_kl:
            return None
        # With the index in it, as the ratio has no gradient where a user is served for certain.
        value_change = values - old_values + served * (indices - old_indices)
        if self.clip_range_vf is not None:
            clip = self.clip_range_vf(remaining)  # type: ignore[operator]
            value_change = value_change.clamp(-clip, clip)
        value_loss = (advantages - value_change).square().mean()
        if self.normalize_advantage and advantages.numel() > 1:
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        clip = self.clip_range(remaining)  # type: ignore[operator]
        gain = torch.min(ratios * advantages, ratios.clamp(1 - clip, 1 + clip) * advantages)
        for flags in (served, ~served) if self.ent_coef else ():
            log_prob = service_log_prob(margins, flags)
            gain = gain - self.ent_coef * log_prob.exp() * log_prob
        return self.vf_coef * value_loss - temperature * gain.mean()
