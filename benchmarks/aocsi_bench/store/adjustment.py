"""Variance reduction for a run's episodes, by control variates whose mean is known to be 0."""

import numpy as np
from scipy.special import fdtri

_WINDOW = 40  # episodes that a learner's coefficients are fitted on
_F_QUANTILE = 0.95  # a fit counts by how far its F statistic lies beyond this quantile
_MAX_COEFFICIENT = 4.0  # controls are in the objective's units, so a good agent's is near 1


def apply_control_variates(values: np.ndarray, controls: np.ndarray, learning: bool) -> np.ndarray:
    """Return `values[episode]` minus the part that `controls[episode, control]` explain.

    The mean is unchanged, because no episode influences the coefficients applied to it. They are
    fitted on all other episodes or, while `learning` makes later episodes depend on it, on the
    earlier ones.
    """
    n_rows, n_controls = controls.shape
    rows = np.column_stack([np.ones(n_rows), controls, values])
    products = np.pad(rows[:, :, None] * rows[:, None], [(1, 1), (0, 0), (0, 0)])
    before = products.cumsum(axis=0)[:-2]
    if learning:
        sums = before - before[(np.arange(n_rows) - _WINDOW).clip(0)]
    else:
        sums = before + products[::-1].cumsum(axis=0)[::-1][2:]
    count, totals, moments = sums[:, 0, 0], sums[:, 0, 1:], sums[:, 1:, 1:]
    ridge = (1e-12 * moments + 1e-200) * np.eye(n_controls + 1)
    scatter = moments + ridge - totals[:, None] * totals[..., None] / count.clip(1)[:, None, None]
    slopes = np.linalg.solve(scatter[:, :-1, :-1], scatter[:, :-1, -1:])[..., 0]
    explained = (slopes * scatter[:, :-1, -1]).sum(axis=1)
    dof = count - 1 - n_controls
    by_chance = (scatter[:, -1, -1] - explained) * n_controls / dof.clip(2)
    by_chance *= fdtri(n_controls, dof.clip(2), _F_QUANTILE)
    significant = (dof >= 2) & (explained > by_chance.clip(0))
    shrinkage = np.where(
        significant, 1 - by_chance.clip(0) / np.where(significant, explained, 1), 0
    )
    slopes *= (shrinkage * _MAX_COEFFICIENT / np.abs(slopes).max(axis=1).clip(_MAX_COEFFICIENT))[
        :, None
    ]
    return values - (slopes * controls).sum(axis=1)
