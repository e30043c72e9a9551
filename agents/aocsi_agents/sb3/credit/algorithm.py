"""PPO in which the choice to serve a user is judged by what that user earns.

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
    """`[slot, user]` arrays. `rivals` is as `draw` gives it."""

    cells: np.ndarray
    served: np.ndarray
    rivals: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    advantages: np.ndarray


def draw(
    indices: np.ndarray, temperature: float, budget: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A Plackett-Luce draw: `[lane, user]` flags, and the noisy index that each had to beat."""
    waits = rng.standard_exponential(indices.shape, np.float32) + 1e-30
    noisy, cut = indices - temperature * np.log(waits), indices.shape[1] - budget
    lanes, picks = np.arange(len(noisy))[:, None], noisy.argpartition(cut)[:, cut:]
    served, last_in = np.zeros(noisy.shape, bool), noisy[lanes, picks[:, :1]]
    served[lanes, picks], noisy[lanes, picks] = True, -np.inf
    return served, np.where(served, noisy.max(1, keepdims=True), last_in)


def service_log_prob(margins: Tensor, served: Tensor) -> Tensor:
    """Of each user's flag, given the others' noise. A margin is (index - rival) / temperature."""
    rate = margins.clamp(-30, 4).exp()
    return torch.where(served, (-(-rate).expm1()).log(), -rate)


def surplus(indices: np.ndarray, budget: int) -> np.ndarray:
    """`[lane, user]`: by how much each raises the sum of the `budget` highest indices."""
    cut = indices.shape[1] - budget - 1
    if cut < 0:
        return indices
    return np.maximum(indices - np.partition(indices, cut)[:, cut, None], 0)


class CreditPPO(PPO):
    """PPO with a ratio, a value and an advantage for each user, on feature observations.

    Args:
        problem: Gives the rates, by which earnings are read from observations.
        temperature: Of the draws at first, in users' mean top rate.
        last_temperature: What it falls to, in a straight line.
    """

    policy: CreditPolicy  # type: ignore[assignment]
    _last_obs: Any

    def __init__(
        self,
        *arguments: Any,
        problem: Problem | None = None,
        temperature: float = 0.15,
        last_temperature: float = 0.003,
        **more: Any,
    ) -> None:
        self.problem = problem
        self.temperature = checked_number("temperature", temperature, 1e-6)
        self.last_temperature = checked_number("last_temperature", last_temperature, 1e-6)
        if problem is not None:  # it is None while loading
            kind = {"kind": Cells.kind_of(problem)}
            more["policy_kwargs"] = (more.get("policy_kwargs") or {}) | kind
        super().__init__(*arguments, **more)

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
        left = self._current_progress_remaining
        temperature = left * self.temperature + (1 - left) * self.last_temperature
        self.policy.temperature.fill_(temperature)
        unit = np.float32(self.problem.rate_table.max(1).mean() or 1)
        few = cells.count <= n_rollout_steps * env.num_envs * cells.n_users
        table = network.table(np.arange(cells.count)) if few else None

        def judged(observations: Any) -> tuple[np.ndarray, ...]:
            own = cells.read(observations)
            outputs = network(own) if table is None else network.look_up(table, own)
            return own, *outputs.cpu().numpy()

        callback.on_rollout_start()
        steps, traces, now = [], [], judged(self._last_obs)
        for _ in range(n_rollout_steps):
            before, indices, values = now
            served, rivals = draw(indices, temperature, cells.budget, rng)
            new_obs, _, dones, infos = env.step(served.astype(np.float32))
            self._last_obs, self._last_episode_starts = new_obs, dones
            self.num_timesteps += env.num_envs
            callback.update_locals(locals())
            if not callback.on_step():
                return False
            after = now = judged(new_obs)
            if dones.any():
                self._update_info_buffer(infos, dones)
                shown = zip(infos, new_obs, strict=True)
                after = judged(np.stack([i.get("terminal_observation", own) for i, own in shown]))
            earned = cells.credit(self.problem, before, served, after[0]) / unit
            later = after[2] + surplus(after[1], cells.budget)
            errors = earned + self.gamma * later - values - served * indices
            steps.append(Rollout(before, served, rivals, indices, values, errors))
            traces.append(np.float32(self.gamma * self.gae_lambda) * ~dones[:, None])
        for at in reversed(range(len(steps) - 1)):
            steps[at].advantages[:] += traces[at] * steps[at + 1].advantages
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
                loss = self._loss(Rollout(*(own[batch] for own in self._rollout)))
                if loss is None:
                    return
                optimizer.zero_grad()
                loss.backward()
                torch.nn.utils.clip_grad_norm_(self.policy.parameters(), self.max_grad_norm)
                optimizer.step()
                self.logger.record("train/loss", loss.item())

    def _loss(self, batch: Rollout) -> Tensor | None:
        """PPO's loss, as a mean over users; None if the policy has moved beyond `target_kl`."""
        served, rivals, old_indices, old_values, advantages = (
            torch.as_tensor(own, device=self.device) for own in batch[1:]
        )
        indices, values = self.policy.network(batch.cells)
        temperature, left = float(self.policy.temperature), self._current_progress_remaining
        margins, old_margins = ((own - rivals) / temperature for own in (indices, old_indices))
        moved = service_log_prob(margins, served) - service_log_prob(old_margins, served)
        ratios = moved.clamp(max=3).exp()  # when it is cold, they could overflow
        if self.target_kl is not None and (ratios - 1 - moved).mean() > 1.5 * self.target_kl:
            return None
        # With the index in it, as the ratio has no gradient where a user is served for certain.
        rise = values - old_values + served * (indices - old_indices)
        if self.clip_range_vf is not None:
            most = self.clip_range_vf(left)  # type: ignore[operator]
            rise = rise.clamp(-most, most)
        value_loss = (advantages - rise).square().mean()
        if self.normalize_advantage and advantages.numel() > 1:
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        most = self.clip_range(left)  # type: ignore[operator]
        gain = torch.min(ratios * advantages, ratios.clamp(1 - most, 1 + most) * advantages)
        for flags in (served, ~served) if self.ent_coef else ():
            log_prob = service_log_prob(margins, flags)
            gain = gain - self.ent_coef * log_prob.exp() * log_prob
        return self.vf_coef * value_loss - temperature * gain.mean()
