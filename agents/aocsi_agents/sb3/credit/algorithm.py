"""PPO in which the choice to serve a user is judged by what that user earns.

A user's value is what it earns less a price for each service: the index of the user that it
displaces. Its advantage is net of its own index, which acts as an entropy bonus does: an index
stops moving when it equals the gain from serving. So indices keep the order of the gains, and the
frozen policy loses nothing but the noise.

Under rate choice, the level heads learn from the same advantages, as a duelling Q-network's do. A
late answer is credited to the slot that sent the packet.
"""

from collections import deque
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

_LEVEL_NOISE = 0.01  # added to the temperature, so that the levels beside the best stay in use


class Rollout(NamedTuple):
    """The collected experience, as arrays indexed `[slot, user]`.

    `rivals` holds the noisy index that each user had to beat, as `draw` returns it. `levels` are
    0 for the unserved, and `shortfalls` say by how much each was valued below the best level.
    """

    cells: np.ndarray
    extras: np.ndarray
    levels: np.ndarray
    shortfalls: np.ndarray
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


def draw_levels(
    values: np.ndarray, temperature: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a level for each user from the softmax of `values[level - 1, env, user]`.

    Returns:
        The levels and their shortfalls, both `[env, user]`. Without values, these are 1 and 0.
    """
    if not len(values):
        return np.ones(values.shape[1:], np.int64), np.zeros(values.shape[1:], np.float32)
    waits = rng.standard_exponential(values.shape, np.float32) + 1e-30
    drawn = (values - temperature * np.log(waits)).argmax(axis=0)
    return drawn + 1, values.max(axis=0) - np.take_along_axis(values, drawn[None], 0)[0]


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
        self._memory: Any = None  # the policy's, before the last observation
        self._unanswered: deque[Rollout] = deque()  # with the next values in place of advantages
        super().__init__(*arguments, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "problem", "_rollout", "_memory", "_unanswered"]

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
        table = (
            network.table(np.arange(cells.count)) if few_cells and network.extra is None else None
        )

        def evaluate(observations: Any, memory: Any) -> tuple[Any, ...]:
            """Return each user's cell, extras and heads, and the policy's new memory."""
            user_cells, extras, memory = self.policy.read(observations, memory)
            heads = (
                network(user_cells, extras) if table is None else network.look_up(table, user_cells)
            )
            return user_cells, extras, heads.cpu().numpy(), memory

        callback.on_rollout_start()
        steps, decays, now = [], [], evaluate(self._last_obs, self._memory)
        for _ in range(n_rollout_steps):
            before, extras, heads, memory = now
            served, rivals = draw(heads[0], temperature, cells.budget, rng)
            levels, shortfalls = draw_levels(heads[2:], temperature + _LEVEL_NOISE, rng)
            scores, levels = (
                served.astype(np.float32),
                served * np.minimum(levels, self.problem.n_states),
            )
            new_obs, _, dones, infos = env.step(self._action(scores, levels))
            self._last_obs, self._last_episode_starts = new_obs, dones
            self._memory = None if dones.any() else memory  # the envs end together
            self.num_timesteps += env.num_envs
            callback.update_locals(locals())
            if not callback.on_step():
                return False
            after = now = evaluate(new_obs, self._memory)
            if dones.any():
                self._update_info_buffer(infos, dones)
                pairs = zip(infos, new_obs, strict=True)
                last = np.stack([info.get("terminal_observation", obs) for info, obs in pairs])
                after = evaluate(last, memory)
            next_values = after[2][1] + surplus(after[2][0], cells.budget)
            step = Rollout(
                before, extras, levels, shortfalls, served, rivals, heads[0], heads[1], next_values
            )
            self._unanswered.append(step)
            if len(self._unanswered) > cells.delay:
                step = self._unanswered.popleft()
                sent = step.levels if cells.chooses_levels else step.served
                earned = cells.credit(self.problem, step.cells, sent, *after[:2]) / unit
                gains = step.served * (step.indices - step.shortfalls)
                td_errors = earned + self.gamma * step.advantages - step.values - gains
                steps.append(step._replace(advantages=td_errors))
                decays.append(np.float32(self.gamma * self.gae_lambda) * ~dones[:, None])
            if dones.any():
                self._unanswered.clear()
        for at in reversed(range(len(steps) - 1)):
            steps[at].advantages[:] += decays[at] * steps[at + 1].advantages
        self._rollout = Rollout(*map(np.concatenate, zip(*steps, strict=True))) if steps else None
        callback.on_rollout_end()
        return True

    def _action(self, scores: np.ndarray, levels: np.ndarray) -> np.ndarray:
        if not self.policy.cells.chooses_levels:
            return scores
        return self.policy.action(torch.as_tensor(scores), torch.as_tensor(levels)).numpy()

    def train(self) -> None:
        if self._rollout is None:  # no answer has come yet
            return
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
        levels, old_shortfalls, served, rivals, old_indices, old_values, advantages = (
            torch.as_tensor(array, device=self.device) for array in batch[2:]
        )
        heads = self.policy.network(batch.cells, batch.extras)
        indices, values, by_level = heads[0], heads[1], heads[2:]
        temperature, remaining = float(self.policy.temperature), self._current_progress_remaining
        margins, old_margins = ((array - rivals) / temperature for array in (indices, old_indices))
        log_ratios = service_log_prob(margins, served) - service_log_prob(old_margins, served)
        ratios = log_ratios.clamp(max=3).exp()  # at a low temperature they could overflow
        if self.target_kl is not None and (ratios - 1 - log_ratios).mean() > 1.5 * self.target_kl:
            return None
        # With the index in it, as the ratio has no gradient where a user is served for certain.
        value_change = values - old_values + served * (indices - old_indices)
        if len(by_level):
            shortfalls = by_level.amax(0) - by_level.gather(0, (levels - 1).clamp(0)[None])[0]
            value_change = value_change - served * (shortfalls - old_shortfalls)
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
