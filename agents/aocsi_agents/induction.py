"""The one backward induction: a single user who pays `price` each time it is served.

With `value` the value function of the next slot, in each cell (see `tables`):

    serve = max over rows within `radius` of  Σ row[s] × (rates[s] + value[s, age 1])
    wait  = value[same state, age + 1]
    new value = max(serve − price, wait)        index = serve − wait = gain + price

Known statistics are radius 0. The oldest age stays where it is.
"""

from typing import NamedTuple

import numpy as np

from aocsi_gym.jit import kernel, lean_kernel

SETTLED = 1e-9  # of the top rate


class Arms(NamedTuple):
    """Users' beliefs, as the induction reads them."""

    rows: np.ndarray  # [kind, state, cell]: the law of the state that serving finds
    radius: np.ndarray  # [kind, cell]: of the L1 ball around it; no cells at all means 0
    rates: np.ndarray  # [kind, state]
    n_states: np.ndarray  # [kind]


def make_arms(
    beliefs: np.ndarray, rates: np.ndarray, n_states: np.ndarray, radius: np.ndarray | None = None
) -> Arms:
    """From `beliefs[kind, age - 1, last state, state]` and `radius[kind, age - 1, last state]`."""
    n_kinds, width = rates.shape
    if n_states.min() < width:  # padding mimics a real state, or its values would never settle
        real = np.minimum(np.arange(width), n_states[:, None, None] - 1)
        beliefs = np.take_along_axis(beliefs, real[..., None], axis=2)
        radius = None if radius is None else np.take_along_axis(radius, real, axis=2)
    rows = np.ascontiguousarray(beliefs.reshape(n_kinds, -1, width).transpose(0, 2, 1))
    radius = np.zeros((n_kinds, 0)) if radius is None else radius.reshape(n_kinds, -1)
    return Arms(rows, np.ascontiguousarray(radius), rates, n_states)


@lean_kernel
def optimistic_rows(
    rows: np.ndarray, radius: np.ndarray, order: np.ndarray, out: np.ndarray
) -> None:
    """The best row of each cell's ball, for states that `order` lists from worst to best.

    Up to half the radius moves to the best state, from the worst first.
    """
    best = order[-1]
    for cell in range(len(radius)):
        moved = min(radius[cell] / 2, 1 - rows[best, cell])
        out[best, cell] = rows[best, cell] + moved
        for place in range(len(order) - 1):
            state = order[place]
            taken = min(moved, rows[state, cell])
            out[state, cell] = rows[state, cell] - taken
            moved -= taken


@kernel
def sweep(
    arms: Arms, price: float, values: np.ndarray, steps: int, indices: np.ndarray, spans: np.ndarray
) -> bool:
    """Take `values[kind, cell]` back by `steps` slots, in place.

    Rows of indices go to the float32 `indices`, and `spans[:, kind]` gets an `IndexTable`'s
    first, depth and period. Returns False, at once, if they do not fit; an empty `indices` keeps
    none. A kind stops early once its values repeat up to a constant, since its indices then do.
    """
    n_kinds, width, cells = arms.rows.shape
    value, spare = np.empty(cells + width), np.empty(cells + width)
    snapshot, partial, worth = np.empty(cells), np.zeros(cells), np.zeros(width + 1)
    best_rows, discard = np.zeros((width, cells)), np.empty(cells, np.float32)
    used, optimistic = 0, arms.radius.shape[1] > 0
    for kind in range(n_kinds):
        size, rates = arms.n_states[kind], arms.rates[kind]
        tolerance = SETTLED * rates.max()
        order = np.arange(size)
        rows = best_rows if optimistic else arms.rows[kind]
        value[:cells] = snapshot[:] = values[kind]
        spans[0, kind], spans[1, kind], spans[2, kind] = used, steps, 1
        step = snapped = 0
        last, skipped, settled = steps, 0.0, False
        while step < last:
            keep = len(indices) > 0 and not settled
            if keep and used + cells > len(indices):
                return False
            for state in range(width):
                worth[state] = rates[state] + value[state]
                value[cells + state] = value[cells - width + state]
            if optimistic and (_sort(order, worth) or step == 0):
                optimistic_rows(arms.rows[kind], arms.radius[kind], order, best_rows)
            out = indices[used : used + cells] if keep else discard
            _step(rows, size, worth, price, value[width:], partial, spare, out)
            value, spare = spare, value
            used += cells * keep
            step += 1
            if settled:
                continue
            period = step - snapped
            if _parallel(value, snapshot, tolerance):
                spans[1, kind], spans[2, kind], settled = step, period, True
                last = step + (steps - step) % period
                # The greatest growth, so that the value errs upwards and a bound stays one.
                skipped = (steps - step) // period * (value[:cells] - snapshot).max()
            elif period >= max(min(snapped, 32), snapped // 8):
                snapshot[:], snapped = value[:cells], step
        for cell in range(cells):
            values[kind, cell] = value[cell] + skipped
    return True


@lean_kernel
def _step(
    rows: np.ndarray,
    size: int,
    worth: np.ndarray,
    price: float,
    wait: np.ndarray,
    partial: np.ndarray,
    value: np.ndarray,
    index: np.ndarray,
) -> None:
    """One slot for one kind. Rows sum to 1, so states count by their lead over state 0."""
    base, top = worth[0], rows[size - 1]
    lead = worth[size - 1] - base
    if size <= 2:
        for cell in range(len(index)):
            serve = base + lead * top[cell]
            index[cell], value[cell] = serve - wait[cell], max(serve - price, wait[cell])
        return
    for cell in range(len(index)):
        partial[cell] = base + lead * top[cell]
    for state in range(1, size - 1):
        lead, row = worth[state] - base, rows[state]
        for cell in range(len(index)):
            partial[cell] += lead * row[cell]
    for cell in range(len(index)):
        serve = partial[cell]
        index[cell], value[cell] = serve - wait[cell], max(serve - price, wait[cell])


@lean_kernel
def _sort(order: np.ndarray, worth: np.ndarray) -> bool:
    """Insertion-sort `order` by `worth`, and say whether anything moved."""
    moved = False
    for start in range(1, len(order)):
        place = start
        while place and worth[order[place - 1]] > worth[order[place]]:
            order[place - 1], order[place] = order[place], order[place - 1]
            place -= 1
            moved = True
    return moved


@lean_kernel
def _parallel(value: np.ndarray, snapshot: np.ndarray, tolerance: float) -> bool:
    shift = value[0] - snapshot[0]
    for cell in range(1, len(snapshot)):  # noqa: SIM110 (numba has no generator expressions)
        if abs(value[cell] - snapshot[cell] - shift) > tolerance:
            return False
    return True
