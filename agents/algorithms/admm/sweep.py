"""The nearest point at which the network equations (1a) to (1c) hold, in one sweep of the tree.

A subtree answers y = (active price, reactive price, voltage) at its top bus with
(active injection, reactive injection, marginal cost of voltage) = H·y + f. Here a price is a cost
per unit injected. Vectors are [3, UP or LOW, slot], and H is [3, 3, UP or LOW, slot].
"""

import numpy as np

from feederflex.agents.compiled.machine_code import kernel
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.networks.network import Branch

_UPPER = [0, 1, 2, 4, 5, 8]  # of a flattened H, which is symmetric
_FULL = [0, 1, 2, 1, 3, 4, 2, 4, 5]


def across(line: Branch, h: Array, curvature: Array) -> tuple[Array, Array]:
    """Return G, with which the far bus's y is G·(the parent's y + K·f), and the parent's H.

    K says that injection raises the far voltage, and that the cost of voltage raises the far
    prices. With a `curvature`, the line's own flow costs something, and so raises them too.
    """
    g, seen = np.empty_like(h), np.empty_like(h)
    kernel("cross_line")(g, seen, h, curvature, curvature.size, *line.slopes, line.gain)
    return g, seen


def f_for_parent(line: Branch, g: Array, f: Array) -> Array:
    """Return a subtree's f as its parent sees it, across the line."""
    seen = np.empty_like(f)
    kernel("carry_up")(seen, g, f, f.size // 3, line.gain)
    return seen


def y_from_parent(line: Branch, g: Array, f: Array, parent: Array, curvature: Array) -> Array:
    """Return the far bus's y, from its parent's."""
    y = np.empty_like(f)
    kernel("carry_down")(y, g, f, parent, curvature, curvature.size, *line.slopes, line.gain)
    return y


def add_product(total: Array, matrix: Array, vector: Array, factor: float = 1.0) -> Array:
    """Add factor·matrix·vector to `total` in place, and return it."""
    kernel("add_product")(total, matrix, vector, total.size // 3, factor)
    return total


def offsetting(h: Array, surplus: Array) -> Array:
    """Return the y at which H alone would give a surplus, taking powers and voltage apart."""
    (pp, pq), qq = h[0, :2], h[1, 1]
    y = np.array([qq * surplus[0] - pq * surplus[1], pp * surplus[1] - pq * surplus[0], surplus[2]])
    determinant = pp * qq - pq * pq  # zero where no device can answer a price
    divisors = np.array([determinant, determinant, h[2, 2]])
    offset: Array = np.divide(y, divisors, out=np.zeros_like(y), where=divisors > 0)
    return offset


def changes(old: Array, new: Array) -> Array:
    """Return H as it travels: an index and six numbers, for each slot and edge that differs.

    An index of -1 stands for all that follow no row of their own, since they are often alike.
    """
    before, after = (h.reshape(9, -1)[_UPPER] for h in (old, new))
    (changed,) = (before != after).any(axis=0).nonzero()
    (unlike,) = (after != after[:, :1]).any(axis=0).nonzero()
    if is_common := len(unlike) + 1 < len(changed):
        changed = np.append(0, unlike)
    rows = np.empty((len(changed), 7))
    rows[:, 0], rows[:, 1:] = changed, after[:, changed].T
    if is_common:
        rows[0, 0] = -1
    return rows


def changed(old: Array, rows: Array) -> Array:
    """Return H after the `changes` in these rows."""
    new, full = old.reshape(9, -1).copy(), rows[:, 1:].T[_FULL]
    if rows[0, 0] < 0:
        new[:], rows, full = full[:, :1], rows[1:], full[:, 1:]
    new[:, rows[:, 0].astype(int)] = full
    return new.reshape(old.shape)
