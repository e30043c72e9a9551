"""An index policy with a memory of each user's reports in the episode."""

from typing import Any, NamedTuple

import numpy as np
import torch

from aocsi_agents.sb3.credit.policies import CreditPolicy

_GAPS = 3  # reports that came 1, 2, and 3 or more slots after the one before are summed apart
# The sums are the counts after bad and after good, the reports after each, and the changes.
_SUM_BAD, _CHANGE = 2, 4
_PRIOR_REPORTS, _HALF_SURE = 2.0, 10.0  # the counts that shrink a mean, and give a confidence of ½


class Memory(NamedTuple):
    """What is remembered of each `[env, user]`. A report is its state, scaled into 0..1.

    A report counts as "after good" by the report before it, and as "after bad" by the rest.
    """

    sums: np.ndarray  # [env, user, gap - 1, sum]
    reports: np.ndarray  # in the observation before
    ages: np.ndarray  # of those, less 1
    awaited: np.ndarray  # whether the next observation may bring its report


class MemoryPolicy(CreditPolicy):
    """A `CreditPolicy` whose network also sees running statistics of each user's reports.

    They are the mean report after good and after bad ones, the mean change, and how many reports
    each rests on. `predict` returns them as its recurrent state, as `RecurrentPPO` does its LSTM's.
    """

    def _n_extras(self) -> int:
        return self.cells.n_extras + 5 * _GAPS

    def read(self, features: np.ndarray, memory: Any = None) -> tuple[np.ndarray, np.ndarray, Any]:
        cells, extras, _ = super().read(features)
        _, states, ages, _ = self.cells.split(cells)
        reports, delay = (
            (states / max(self.cells.n_states - 1, 1)).astype(np.float32),
            self.cells.delay,
        )
        if memory is None:
            sums = np.zeros((*cells.shape, _GAPS, 5), np.float32)
        else:
            sums, at = memory.sums.copy(), np.nonzero(memory.awaited & (ages == delay))
            good, report = memory.reports[at], reports[at]
            terms = [
                1 - good,
                good,
                (1 - good) * (report - 0.5),
                good * (report - 0.5),
                abs(report - good),
            ]
            sums[*at, (memory.ages[at] - delay).clip(0, _GAPS - 1)] += np.stack(terms, axis=1)
        counts = sums[..., :_SUM_BAD]
        inputs = [
            2 * counts / (counts + _HALF_SURE),
            4 * sums[..., _SUM_BAD:_CHANGE] / (counts + _PRIOR_REPORTS),
            2 * sums[..., _CHANGE:] / (counts[..., :1] + counts[..., 1:] + _PRIOR_REPORTS),
        ]
        inputs = [extras, *(part.reshape(*cells.shape, -1) for part in inputs)]
        awaited = extras[..., -1] > 0 if delay else np.ones(cells.shape, bool)
        return cells, np.concatenate(inputs, axis=-1), Memory(sums, reports, ages, awaited)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, Any]:
        """Return the action, and the state to pass with the episode's next observation.

        Args:
            observation: Feature observations, of one env or of a batch.
            state: What the call before returned, or None in all envs' first slot.
            episode_start: For each env, whether this observation begins an episode.
            deterministic: Whether to take the M highest indices instead of sampling.
        """
        features = np.asarray(observation, np.float32)
        if state is not None and episode_start is not None and np.any(episode_start):
            goes_on = ~np.asarray(episode_start, bool).reshape(-1, 1)
            state = state._replace(
                sums=state.sums * goes_on[..., None, None], awaited=state.awaited & goes_on
            )
        cells, extras, state = self.read(np.atleast_2d(features), state)
        with torch.no_grad():
            actions = self._choose(self.network(cells, extras), deterministic).cpu().numpy()
        return actions if features.ndim == 2 else actions[0], state
