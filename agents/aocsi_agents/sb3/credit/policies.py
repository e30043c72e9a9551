"""Index policies whose networks run once for each distinct cell."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from aocsi_agents.base import CannotRun, Problem
from aocsi_agents.policy import stand_in
from aocsi_agents.sb3.credit.cells import Cells
from aocsi_agents.sb3.index_policy import IndexPolicy

_RECENT = 8  # ages up to this have inputs of their own, as an index need not be smooth in them


class CellNetwork(nn.Module):
    """Gives each user an index and the value of leaving it unserved: its first two heads.

    Under rate choice, a further head for each level gives its value, up to a constant. The index
    is that of the best level.
    """

    n_heads = 2
    extra: nn.Linear | None

    def __init__(
        self, cells: Cells, width: int, identity: bool, n_extras: int = 0, n_hidden_outputs: int = 0
    ) -> None:
        super().__init__()
        self.cells, self.n_heads = cells, 2 + cells.n_states * cells.chooses_levels
        self.identity = nn.Parameter(0.1 * torch.randn(cells.n_users, width)) if identity else None
        self.recent = nn.Parameter(torch.zeros(cells.n_states * _RECENT, width))
        self.first, self.second = nn.Linear(cells.n_states + 2, width), nn.Linear(width, width)
        self.out = nn.Linear(width, self.n_heads + n_hidden_outputs)
        self.extra = nn.Linear(n_extras, width, bias=False) if n_extras else None
        with torch.no_grad():
            self.first.weight.normal_(0, 0.5)
            self.out.weight[: self.n_heads].mul_(0.1)

    def forward(self, cells: np.ndarray, extras: np.ndarray | None = None) -> Tensor:
        """Return the heads of `[slot, user]` cells with these `extras`, as `[head, slot, user]`."""
        if extras is not None and extras.size:
            table = self.table(cells.ravel(), extras.reshape(cells.size, -1))
            return table.T.reshape(-1, *cells.shape)
        listed, positions = self.cells.distinct(cells)
        return self.look_up(self.table(listed), positions)

    def table(self, listed: np.ndarray, extras: np.ndarray | None = None) -> Tensor:
        """Return the outputs that depend on one user alone, indexed `[listed cell, output]`."""
        users, states, ages, levels = self.cells.split(listed)
        hidden = self.first(self._tensor(self.cells.inputs(states, ages, levels)))
        recent = self._tensor(states * _RECENT + np.minimum(ages, _RECENT - 1))
        hidden = hidden + self.recent.index_select(0, recent)
        if extras is not None and self.extra is not None:
            hidden = hidden + self.extra(self._tensor(extras))
        if self.identity is not None:
            hidden = hidden + self.identity.index_select(0, self._tensor(users))
        table = self._outputs(self.second(hidden.relu_()).relu_(), users, states, ages)
        if not self.cells.fair:
            return table
        weighted = table[:, : self.n_heads] * self._tensor(self.cells.weights(levels))[:, None]
        return torch.cat([weighted, table[:, self.n_heads :]], 1)

    def look_up(self, table: Tensor, positions: np.ndarray) -> Tensor:
        """Return the heads as `forward` does, from each user's row number in `table`."""
        rows = self._tensor(positions).reshape(1, -1).expand(self.n_heads, -1)
        return table[:, : self.n_heads].T.gather(1, rows).reshape(-1, *positions.shape)

    def _outputs(
        self, hidden: Tensor, users: np.ndarray, states: np.ndarray, ages: np.ndarray
    ) -> Tensor:
        return self.out(hidden)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(array), device=self.recent.device)


class AttentionNetwork(CellNetwork):
    """Adds to each user's outputs the product of its query with a summary of all users.

    Each number of the summary is a head that attends over the users, so the cost is linear in N.
    Heads begin by favouring fresh observations, some hardly and some strongly.
    """

    recency: Tensor

    def __init__(self, cells: Cells, width: int, identity: bool, n_extras: int = 0) -> None:
        super().__init__(cells, width, identity, n_extras, 3 * width)
        first, last = nn.Linear(width, 2 * width), nn.Linear(2 * width, 2 * width)
        self.mix = nn.Sequential(first, nn.ReLU(), last)
        # What a user adds to its query and value; the value must tell who showed which state.
        names = torch.randn(cells.n_users, cells.n_states, 2 * width)
        names[..., :width] = names[:, :1, :width]
        self.names = nn.Parameter(names.flatten(0, 1)) if identity else None
        self.register_buffer("recency", torch.linspace(0, 6, width))
        with torch.no_grad():
            last.weight.mul_(0.1)

    def _outputs(
        self, hidden: Tensor, users: np.ndarray, states: np.ndarray, ages: np.ndarray
    ) -> Tensor:
        width = hidden.shape[1]
        outputs, keys, rest = self.out(hidden).split([2, width, 2 * width], 1)
        if self.names is not None:
            rest = rest + self.names.index_select(
                0, self._tensor(users * self.cells.n_states + states)
            )
        queries, values = rest.chunk(2, 1)
        staleness = self._tensor(np.log1p(np.minimum(ages, 31), dtype=np.float32))[:, None]
        # Bounded, so that the softmax needs no shift by its highest term.
        weights = (8 * (keys / 4).tanh() - self.recency * staleness).exp()
        return torch.cat([outputs, queries, weights, weights * values], 1)

    def look_up(self, table: Tensor, positions: np.ndarray) -> Tensor:
        width, rows = self.recent.shape[1], self._tensor(positions)
        outputs, queries, heads = table.split([2, width, 2 * width], 1)
        total, weighted = nn.functional.embedding_bag(rows, heads.contiguous(), mode="sum").chunk(
            2, 1
        )
        summary = self.mix(weighted / total).reshape(len(rows), 2, width) / width
        queries = queries.index_select(0, rows.ravel()).reshape(*rows.shape, width)
        return super().look_up(outputs, positions) + (summary @ queries.mT).transpose(0, 1)


class CreditPolicy(IndexPolicy):
    """An `IndexPolicy` on feature observations, whose index is what serving a user gains.

    Args:
        kind: The arguments of `Cells` other than N and M, from `Cells.arguments_for`. Saved
            models hold it under this name.
        identity: Whether each user has a learned embedding. Without, it fits any N and M.
    """

    NETWORK: Callable[[Cells, int, bool, int], CellNetwork] = CellNetwork
    CAN_CHOOSE_LEVELS = True
    temperature: Tensor

    def __init__(
        self, *arguments: Any, kind: dict[str, Any], identity: bool = True, **options: Any
    ) -> None:
        self.kind, self.identity = kind, identity
        super().__init__(*arguments, **options)

    def _build(self, n_features: int) -> None:
        if self._raw:
            raise ValueError(f"{type(self).__name__} needs feature observations")
        self.cells = Cells(self.n_users, self.budget, **self.kind)
        self.network = self.NETWORK(self.cells, self.width, self.identity, self._n_extras())
        self.register_buffer("temperature", torch.ones(()))

    def _n_extras(self) -> int:
        return self.cells.n_extras

    def read(self, features: np.ndarray, memory: Any = None) -> tuple[np.ndarray, np.ndarray, Any]:
        """Return the network's cells and extras for a batch of observations, and the new memory.

        `memory` is what the call for the slot before returned, or None as episodes begin. This
        policy has none.
        """
        return self.cells.read(features), self.cells.extras(features), None

    def action(self, scores: Tensor, levels: Tensor) -> Tensor:
        """Return the scores form's action for `[env, user]` scores, and `levels` if it has them."""
        if not self.cells.chooses_levels:
            return scores
        return torch.cat([scores, ((2 * levels - 1) / self.cells.n_states - 1).to(scores)], 1)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self._choose(self._outputs(observation), deterministic)

    def _choose(self, heads: Tensor, deterministic: bool) -> Tensor:
        logits = heads / self.temperature
        scores = self._scores(self._draw(logits[0], deterministic))
        if not self.cells.chooses_levels:
            return scores
        noise = 0 if deterministic else torch.empty_like(logits[2:]).exponential_().log()
        return self.action(scores, (logits[2:] - noise).argmax(0) + 1)

    def indices(self, obs: Tensor) -> Tensor:
        return self._outputs(obs)[0] / self.temperature

    def predict_values(self, obs: Tensor) -> Tensor:
        indices, values = self._outputs(obs)[:2]
        return values.sum(-1, keepdim=True) + indices.topk(self.budget).values.sum(-1, keepdim=True)

    def index_table(self, n_states: int, max_age: int) -> np.ndarray:
        """Return the learned indices, `[user, state, age - 1]`, in units of users' mean top rate.

        They are those of a full queue, or of a fairness weight of 1.
        """
        cells = self.cells
        ages = np.minimum(np.arange(max_age), cells.max_age - 1)
        level = cells.shape[-1] // 2 if cells.fair else cells.buffer
        axes = np.ix_(np.arange(self.n_users), np.arange(n_states), ages, np.array([level]))
        listed = np.ravel_multi_index(axes, cells.shape).reshape(self.n_users, -1)
        with torch.no_grad():
            table = self.network(listed.T)[0].cpu().numpy()
        return table.T.reshape(self.n_users, n_states, max_age)

    def for_problem(self, problem: Problem) -> CreditPolicy:
        """Return this policy or, if it has no user embeddings, a clone for the problem's N and M.

        Raises:
            CannotRun: If the problem's features mean something else.
        """
        for name, needed in Cells.arguments_for(problem).items():
            if (trained := getattr(self.cells, name)) != needed:
                raise CannotRun(
                    f"the model was trained for {name}={trained}, and this scenario has "
                    f"{name}={needed}"
                )
        if self.identity or (problem.n_users, problem.budget) == (self.n_users, self.budget):
            return self
        envs = stand_in(problem, "scores", True)
        options = self._get_constructor_parameters()
        options.update(observation_space=envs.observation_space, action_space=envs.form.space)
        policy = type(self)(**options)
        policy.load_state_dict(self.state_dict())
        return policy

    def _outputs(self, obs: Tensor) -> Tensor:
        return self.network(*self.read(obs.cpu().numpy())[:2])

    def _get_constructor_parameters(self) -> dict[str, Any]:
        extra = {"kind": self.kind, "identity": self.identity}
        return super()._get_constructor_parameters() | extra


class AttentionPolicy(CreditPolicy):
    """A `CreditPolicy` in which a user's index depends on the other users too."""

    NETWORK = AttentionNetwork
