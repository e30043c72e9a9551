"""An SB3 policy that learns an index: one network scores every user, and M are drawn."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from aocsi_gym.layout import Layout
from aocsi_gym.spaces import ScoreBox

_STACKED_ERROR = "IndexPolicy cannot tell users apart in stacked frames: leave out VecFrameStack"
_NORMALISED_ERROR = (
    "IndexPolicy cannot read normalised states and ages: use VecNormalize(env, norm_obs=False), "
    "or feature observations"
)


def plackett_luce_log_prob(logits: Tensor, picks: Tensor) -> Tensor:
    """Return the log-probability of drawing `picks[..., M]` in that order, without replacement."""
    return (logits.gather(-1, picks) - _log_remaining(logits, picks)).sum(-1)


def plackett_luce_entropy(logits: Tensor, picks: Tensor) -> Tensor:
    """Return an unbiased estimate of the entropy of a Plackett-Luce draw.

    It is the sum of the M picks' entropies, given the picks before each.
    """
    lifted = logits - logits.amin(-1, keepdim=True).detach() + 1  # positive, so it has a logarithm
    total = _log_remaining(lifted, picks)
    return (total - (_log_remaining(lifted + lifted.log(), picks) - total).exp()).sum(-1)


def _log_remaining(logits: Tensor, picks: Tensor) -> Tensor:
    """Return log Σ exp(logits) over the users still available at each pick, as `[..., M]`."""
    rest = logits.scatter(-1, picks, torch.finfo(logits.dtype).min).logsumexp(-1, keepdim=True)
    backwards = torch.cat([rest, logits.gather(-1, picks).flip(-1)], -1)
    return backwards.logcumsumexp(-1)[..., 1:].flip(-1)


class _SharedNetwork(nn.Module):
    """Maps `[batch, user, feature]` to a number per user, by its features and its embedding."""

    def __init__(self, n_users: int, n_features: int, width: int) -> None:
        super().__init__()
        self.identity = nn.Parameter(0.1 * torch.randn(n_users, width))
        self.first, self.second = nn.Linear(n_features, width), nn.Linear(width, width)
        self.out = nn.Linear(width, 1)
        with torch.no_grad():
            self.first.weight.normal_(0, 1)
            self.out.weight.mul_(0.1)

    def forward(self, features: Tensor) -> Tensor:
        """Return one output for each user, indexed `[batch, user]`."""
        hidden = torch.relu(self.first(features) + self.identity)
        return self.out(torch.relu(self.second(hidden))).squeeze(-1)


class IndexPolicy(BasePolicy):
    """An SB3 actor-critic policy in which one shared network gives every user an index.

    It is for PPO or A2C on `AoCSISched-Scores-v0`, with raw or per-user feature observations.
    M users are drawn without replacement, in proportion to exp(index); deterministically, the M
    highest are taken. The action holds the order of the draws as falling scores, so the budget is
    always met and log-probabilities are exact. The critic is a sum over users.

    Args:
        observation_space: The env's `Box` of raw or feature observations, without stacked frames.
        action_space: The env's action space, which must be that of the scores form.
        lr_schedule: Gives the learning rate from the share of training that remains.
        use_sde: Must be False. SB3's algorithms always pass it.
        width: Units in each of the two hidden layers. Set it through `policy_kwargs`.
        **optimizer: Passed to SB3's `BasePolicy`: `optimizer_class` and `optimizer_kwargs`.

    Raises:
        ValueError: If a space is not as described, or `use_sde` is True. Its methods raise it too,
            if they are given stacked frames or normalised raw observations.
    """

    CAN_CHOOSE_LEVELS = False

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Schedule,
        use_sde: bool = False,
        width: int = 32,
        **optimizer: Any,
    ) -> None:
        if not isinstance(action_space, ScoreBox) or not isinstance(observation_space, spaces.Box):
            raise ValueError("IndexPolicy needs AoCSISched-Scores-v0, with a Box observation")
        if use_sde:
            raise ValueError("IndexPolicy draws users, so use_sde does not apply")
        if action_space.chooses_levels and not self.CAN_CHOOSE_LEVELS:
            raise ValueError(
                "IndexPolicy chooses users and not rates: use ScoresAction(OllaAction(env)), or "
                "olla=True in a vector environment"
            )
        super().__init__(observation_space, action_space, **optimizer)
        self.n_users, self.budget, self.width = action_space.n_users, action_space.budget, width
        high = observation_space.high
        self._raw = None  # the layout, if features are still to be made from a raw observation
        if high.max() > 1 or len(high) % self.n_users:
            self._raw = Layout.of_bounds(self.n_users, high)
            if self._raw is None:
                raise ValueError(
                    f"{_STACKED_ERROR}. With a feedback delay, use feature observations"
                )
        self._build(self._raw.n_features if self._raw else len(high) // self.n_users)
        self.optimizer = self.optimizer_class(
            self.parameters(),
            lr=lr_schedule(1),  # type: ignore[call-arg]
            **self.optimizer_kwargs,
        )

    def _build(self, n_features: int) -> None:
        self.actor = _SharedNetwork(self.n_users, n_features, self.width)
        self.critic = _SharedNetwork(self.n_users, n_features, self.width)

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Choose an action for each observation, and estimate its value.

        Args:
            obs: Observations, with shape `(batch, observation_size)`.
            deterministic: Whether to take the M highest indices instead of sampling.

        Returns:
            Actions, values and log-probabilities, with shapes `(batch, n_users)`, `(batch, 1)` and
            `(batch,)`.
        """
        logits = self.indices(obs)
        picks = self._draw(logits, deterministic)
        return self._scores(picks), self.predict_values(obs), plackett_luce_log_prob(logits, picks)

    def evaluate_actions(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Evaluate earlier actions under the current weights.

        Args:
            obs: Observations, with shape `(batch, observation_size)`.
            actions: The scores that `forward` gave for them, with shape `(batch, n_users)`.

        Returns:
            Values, log-probabilities and entropies, with shapes `(batch, 1)`, `(batch,)` and
            `(batch,)`.
        """
        logits, picks = self.indices(obs), actions.topk(self.budget).indices
        log_prob = plackett_luce_log_prob(logits, picks)
        return self.predict_values(obs), log_prob, plackett_luce_entropy(logits, picks)

    def predict_values(self, obs: Tensor) -> Tensor:
        """Return the critic's value of each observation, with shape `(batch, 1)`.

        Args:
            obs: Observations, with shape `(batch, observation_size)`.
        """
        return self.critic(self._features(obs)).sum(-1, keepdim=True) / self.n_users**0.5

    def indices(self, obs: Tensor) -> Tensor:
        """Return the learned indices, with shape `(batch, n_users)`. Only their order matters.

        Args:
            obs: Observations, with shape `(batch, observation_size)`.
        """
        return self.actor(self._features(obs))

    def index_table(self, n_states: int, max_age: int) -> np.ndarray:
        """Return the learned index at every state and age, to compare with `whittle_index`.

        Args:
            n_states: The number of channel states in the scenario that it was trained on.
            max_age: The cap on observed ages in that scenario.

        Returns:
            Indices with shape `(n_users, n_states, max_age)`, indexed `[user, state, age - 1]`.
        """
        cells = np.array([(state, age + 1) for state in range(n_states) for age in range(max_age)])
        obs = np.repeat(cells, self.n_users, axis=1).astype(np.float32)
        if not self._raw:
            obs = Layout(self.n_users, obs[-1], n_states).features(obs)
        with torch.no_grad():
            table = self.indices(torch.as_tensor(obs, device=self.device)).cpu().numpy()
        return table.T.reshape(self.n_users, n_states, max_age)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self._scores(self._draw(self.indices(observation), deterministic))

    def _features(self, obs: Tensor) -> Tensor:
        if self._raw:
            if (obs < 0).any() or (obs[:, : 2 * self.n_users] % 1).any():
                raise ValueError(_NORMALISED_ERROR)
            features = self._raw.features(obs.cpu().numpy())
            obs = torch.as_tensor(features, device=obs.device)
        users = obs.float().reshape(len(obs), self.n_users, -1)
        if users.shape[-1] > 2 and not users[:, 0].any(-1).all():  # a stack begins with zeros
            raise ValueError(_STACKED_ERROR)
        return users

    def _draw(self, logits: Tensor, deterministic: bool) -> Tensor:
        if not deterministic:  # the top M after Gumbel noise are a Plackett-Luce draw
            logits = logits - torch.empty_like(logits).exponential_().log()
        return logits.topk(self.budget).indices

    def _scores(self, picks: Tensor) -> Tensor:
        falling = 1 - torch.arange(self.budget, device=picks.device) / self.budget
        scores = torch.full((len(picks), self.n_users), -1.0, device=picks.device)
        return scores.scatter(-1, picks, falling.expand(picks.shape))

    def _get_constructor_parameters(self) -> dict[str, Any]:
        extra = {"lr_schedule": self._dummy_schedule, "width": self.width}
        return super()._get_constructor_parameters() | extra
