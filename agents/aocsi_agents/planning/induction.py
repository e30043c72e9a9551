"""Backward induction for a single user who pays `price` each time it is served.

With `value` the value function of the next slot, in each cell (see `index.table`):

    serve = max over rows within `radius` of  Σ row[s] × (rates[s] + value[s, age 1])
    wait  = value[same state, age + 1]
    new value = max(serve − price, wait)        index = serve − wait = gain + price

Known statistics are radius 0. The oldest age stays where it is. With a queue, the cells are
repeated for each backlog, and `value` is first taken back through arrivals (see `queues.py`).
Rate choice and late reports have a step of their own in `link.py`, and so have ACKs in `acks.py`.

`_back_one_slot` is the model of a user. `_sweep_class` only repeats it on a flat vector of values,
until they settle or cycle, so a richer model changes the first and leaves the second alone.
"""

from typing import NamedTuple

import numpy as np

from aocsi_agents.planning import acks, link
from aocsi_agents.planning.arms import Arms
from aocsi_agents.planning.queues import ArmQueues, before_arrivals, levels_of, send
from aocsi_gym.primitives.jit import inlined_kernel, lean_kernel


class _Arm(NamedTuple):
    """One user class of `Arms`, with scratch arrays."""

    rows: np.ndarray
    radius: np.ndarray
    rates: np.ndarray
    order: np.ndarray  # its real states, from worst to best
    best_rows: np.ndarray  # the best row of each ball, for that order
    queues: ArmQueues | None
    user_class: int
    settled: float
    spread: float
    bonus: np.ndarray | None
    link: "link.ArmLink | None"
    acks: "acks.ArmAcks | None"


@lean_kernel
def optimistic_rows(
    rows: np.ndarray, radius: np.ndarray, order: np.ndarray, out: np.ndarray
) -> None:
    """Write to `out` the best distribution in each cell's L1 ball.

    `order` lists the states from worst to best. Probability of up to half the radius moves to the
    best state, from the worst first.
    """
    best = order[-1]
    for cell in range(len(radius)):
        moved = min(radius[cell] / 2, 1 - rows[best, cell])
        out[best, cell] = rows[best, cell] + moved
        for rank in range(len(order) - 1):
            state = order[rank]
            taken = min(moved, rows[state, cell])
            out[state, cell] = rows[state, cell] - taken
            moved -= taken


def sweep(
    arms: Arms, price: float, values: np.ndarray, steps: int, indices: np.ndarray, spans: np.ndarray
) -> bool:
    """Take `values[class, cell]` back by `steps` slots, in place.

    Rows of indices go to the float32 `indices`, and `spans[:, class]` gets an `IndexTable`'s
    first, depth and period. Returns False, at once, if they do not fit; an empty `indices` keeps
    none. A class stops early once its values repeat up to a constant, since its indices then do.
    """
    cells, width = values.shape[1], arms.rows.shape[1]
    scratch = np.zeros((6, cells + width * (arms.queues.levels if arms.queues else 1)))
    buffers = np.zeros(arms.rows.shape[1:]), np.empty(width, np.int64), np.empty(cells, np.float32)
    return _sweep(arms, price, values, steps, indices, spans, scratch, *buffers)


@lean_kernel
def _sweep(
    arms: Arms,
    price: float,
    values: np.ndarray,
    steps: int,
    indices: np.ndarray,
    spans: np.ndarray,
    scratch: np.ndarray,
    best_rows: np.ndarray,
    order: np.ndarray,
    discard: np.ndarray,
) -> bool:
    (n_classes, cells), used = values.shape, 0
    for user_class in range(n_classes):
        arm = _Arm(
            arms.rows[user_class],
            arms.radius[user_class],
            arms.rates[user_class],
            order[: arms.n_states[user_class]],
            best_rows,
            arms.queues,
            user_class,
            arms.settled,
            arms.spread,
            arms.bonus,
            arms.link,
            arms.acks,
        )
        depth, period = _sweep_class(
            arm,
            price,
            values[user_class],
            steps,
            indices[used:],
            len(indices) > 0,
            scratch,
            discard,
        )
        if depth < 0:
            return False
        spans[0, user_class], spans[1, user_class], spans[2, user_class] = used, depth, period
        used += depth * cells * (len(indices) > 0)
    return True


@lean_kernel
def _sweep_class(
    arm: _Arm,
    price: float,
    values: np.ndarray,
    steps: int,
    indices: np.ndarray,
    keep: bool,
    scratch: np.ndarray,
    discard: np.ndarray,
) -> tuple[int, int]:
    """Run `sweep` for one class. Return the depth, or -1 if `indices` is full, and the period."""
    value, spare, snapshot = scratch[0], scratch[1], scratch[2]
    cells, tolerance = len(values), 0.0
    for state in range(len(arm.order)):
        arm.order[state], tolerance = state, max(tolerance, arm.settled * arm.rates[state])
    for cell in range(cells):
        value[cell] = snapshot[cell] = values[cell]
    step = snapshot_step = period = 0
    depth, last, skipped = steps, steps, 0.0
    while step < last:
        out = indices[step * cells : (step + 1) * cells] if keep and not period else discard
        if len(out) < cells:
            return -1, 1
        _back_one_slot(arm, price, step == 0, value, spare, out, scratch)
        value, spare = spare, value
        step += 1
        if period:
            continue
        # Compare with the last step to find a fixed point, and with a snapshot to find a cycle.
        period, growth = 1, _common_growth(value, spare, cells, tolerance)
        if np.isnan(growth):
            period, growth = step - snapshot_step, _common_growth(value, snapshot, cells, tolerance)
        if not np.isnan(growth):
            depth, last = step, step + (steps - step) % period
            skipped = (steps - step) // period * growth
            continue
        if period >= max(min(snapshot_step, 32), snapshot_step // 8):
            snapshot_step = step
            for cell in range(cells):
                snapshot[cell] = value[cell]
        period = 0
    for cell in range(cells):
        values[cell] = value[cell] + skipped
    return depth, max(period, 1)


@inlined_kernel
def _back_one_slot(
    arm: _Arm,
    price: float,
    first: bool,
    later: np.ndarray,
    value: np.ndarray,
    index: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Set `value` and `index` from the `later` values, which have room for one more age."""
    user = arm.user_class
    if acks.back_one_slot(arm.acks, user, arm.rows, arm.rates, price, later, value, scratch):
        return
    if link.back_one_slot(arm.link, user, arm.rows, price, later, value, index, scratch):
        if arm.spread * price > 0:
            _add_spread(price, arm.spread * price, value, index)
        return
    (width, cells), partial, state_values = arm.rows.shape, scratch[3], scratch[4]
    stride = cells + width
    ahead = before_arrivals(arm.queues, arm.user_class, later, cells, stride, scratch[5])
    for level in range(levels_of(arm.queues)):
        wait, start = ahead[level * stride + width :], level * cells
        for state in range(width):
            earned, left = send(arm.queues, level, arm.rates[state])
            state_values[state] = earned + ahead[left * stride + state]
            wait[cells - width + state] = ahead[level * stride + cells - width + state]
        if len(arm.radius) and (_sort(arm.order, state_values) or first):
            optimistic_rows(arm.rows, arm.radius, arm.order, arm.best_rows)
        rows, n_states = arm.best_rows if len(arm.radius) else arm.rows, len(arm.order)
        # A bonus for serving is taken off waiting, and then added to the better of the two.
        wait = _plus_bonus(arm.bonus, arm.user_class, -1.0, wait, scratch[5])
        _serve_or_wait(
            rows,
            n_states,
            state_values,
            price,
            wait,
            partial,
            value[start:],
            index[start : start + cells],
        )
        _plus_bonus(arm.bonus, arm.user_class, 1.0, value, value)
        if arm.spread * price > 0:
            _add_spread(price, arm.spread * price, value[start:], index[start : start + cells])


@inlined_kernel
def _add_spread(price: float, reach: float, value: np.ndarray, index: np.ndarray) -> None:
    """Add what is gained by choosing after seeing a price that is uniform within `reach`."""
    scale = 0.25 / reach
    for cell in range(len(index)):
        value[cell] += scale * max(reach - abs(index[cell] - price), 0.0) ** 2


@inlined_kernel
def _plus_bonus(
    bonus: np.ndarray | None, user_class: int, sign: float, values: np.ndarray, out: np.ndarray
) -> np.ndarray:
    if bonus is None:
        return values
    for cell in range(bonus.shape[1]):
        out[cell] = values[cell] + sign * bonus[user_class, cell]
    return out


@inlined_kernel
def _serve_or_wait(
    rows: np.ndarray,
    n_states: int,
    state_values: np.ndarray,
    price: float,
    wait: np.ndarray,
    partial: np.ndarray,
    value: np.ndarray,
    index: np.ndarray,
) -> None:
    """Set each cell's `value` and `index` from the better of serving and waiting.

    Rows sum to 1, so only each state's advantage over state 0 is needed.
    """
    base, top = state_values[0], rows[n_states - 1]
    advantage = state_values[n_states - 1] - base
    if n_states <= 2:
        for cell in range(len(index)):
            serve = base + advantage * top[cell]
            index[cell], value[cell] = serve - wait[cell], max(serve - price, wait[cell])
        return
    for cell in range(len(index)):
        partial[cell] = base + advantage * top[cell]
    for state in range(1, n_states - 1):
        advantage, row = state_values[state] - base, rows[state]
        for cell in range(len(index)):
            partial[cell] += advantage * row[cell]
    for cell in range(len(index)):
        serve = partial[cell]
        index[cell], value[cell] = serve - wait[cell], max(serve - price, wait[cell])


@inlined_kernel
def _sort(order: np.ndarray, state_values: np.ndarray) -> bool:
    """Insertion-sort `order` by `state_values`, and return whether anything moved."""
    moved = False
    for start in range(1, len(order)):
        position = start
        while position and state_values[order[position - 1]] > state_values[order[position]]:
            order[position - 1], order[position] = order[position], order[position - 1]
            position -= 1
            moved = True
    return moved


@inlined_kernel
def _common_growth(value: np.ndarray, earlier: np.ndarray, cells: int, tolerance: float) -> float:
    """Return the amount by which all cells have grown, or NaN if they differ.

    It errs upwards, so that an upper bound stays one.
    """
    first = largest = value[0] - earlier[0]
    for cell in range(cells - 1, 0, -1):  # old ages settle last
        growth = value[cell] - earlier[cell]
        if abs(growth - first) > tolerance:
            return np.nan
        largest = max(largest, growth)
    return largest
