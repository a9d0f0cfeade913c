"""ADMM's nearest point on an unbalanced feeder: the sweep of `sweep`, with matrices for numbers.

A subtree answers y = (prices, voltage) at its top bus with (flow, pressure) = H·y + f, in the terms
of `phases.model`. The bus's own costs are quadratic in its state x = (flow, near voltage u). They
are those of its losses and of its limits' penalties, and make up x·C·x/2 + c·x. With its voltage
Vf·flow + Vu·u, and with A·flow arriving, its y is

    T·(the parent's y) + K·(flow, pressure) + (c's part in the flow, 0), where

    T = | Aᵀ  C_fu |      K = | C_ff  Vfᵀ |
        | 0   Vu   |          | Vf    0   |

So y follows from the parent's through G = (I - K·H)⁻¹, and the parent sees Tᵀ·H·G·T, plus C_uu.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from feederflex.agents.phases.model import PhaseModel, product, transposed_product
from feederflex.scenarios.arrays import Array, Mask
from feederflex.scenarios.networks.phases.linearised import transposed

_RIDGE = 1e-3  # of a block of H, as a share of its trace
_NO_ANSWER = -1e12  # as a compliance, where there are no devices to make up a surplus


class Offsets(NamedTuple):
    """What a subtree does when its parent's y is zero."""

    y: Array
    flow: Array
    answer: Array  # f, as the parent sees it


class Response:
    """The matrices, which depend only on the model and the penalties."""

    def __init__(
        self, model: PhaseModel, children: Sequence[Array], compliances: Array, penalties: Array
    ) -> None:
        """`compliances` is 1/ρ by [device, P or Q, slot], and `penalties` ρ by limited value."""
        self._model, self._penalties = model, penalties
        terms, flows, near = model.terms, model.flow_rows, len(model.near_flow)
        size = 2 * flows - 1
        self._h = h = np.zeros((*terms.carry.shape[:2], size, size))
        for rows, child in zip(model.onward_rows, children, strict=True):
            h[..., rows[:, None], rows] += child
        moved = terms.per_power * compliances.reshape(-1, h.shape[1]).T[:, None]
        h[..., :flows, :flows] -= moved @ transposed(terms.per_power)

        costs = (
            transposed(terms.limited) * penalties.transpose(1, 2, 0)[:, :, None]
        ) @ terms.limited
        costs[..., :flows, :flows] += terms.curvature
        self._t = t = np.zeros((*h.shape[:-1], 2 * near - 1))
        t[..., :flows, :near] = transposed(terms.carry)
        t[..., :flows, near:] = costs[..., :flows, flows:]
        t[..., flows:, near:] = terms.voltage[..., flows:]
        self._k = k = np.zeros_like(h)
        k[..., :flows, :flows] = costs[..., :flows, :flows]
        k[..., flows:, :flows] = terms.voltage[..., :flows]
        k[..., :flows, flows:] = transposed(terms.voltage[..., :flows])

        self._g: Array = np.asarray(np.linalg.inv(np.eye(size) - k @ h), float)
        self._y_per_above = self._g @ t
        answer_per_above = h @ self._y_per_above
        self._flow_per_above = answer_per_above[..., :flows, :].copy()
        seen = transposed(t) @ answer_per_above
        seen[..., near:, near:] += costs[..., flows:, flows:]
        self.seen: Array = (seen + transposed(seen)) / 2  # H, as the parent sees it

    def offsets(self, f: Array, limit_targets: Array) -> Offsets:
        """From the f of this bus's devices and children."""
        terms, flows = self._model.terms, self._model.flow_rows
        pull = self._penalties * (limit_targets - terms.offset)
        slope = terms.slope - transposed_product(terms.limited, pull)
        pushed = product(self._k, f)
        pushed[:flows] += slope[:flows]
        y = product(self._g, pushed)
        own = product(self._h, y) + f
        answer = transposed_product(self._t, own)
        answer[len(self._model.near_flow) :] += slope[flows:]
        return Offsets(y, own[:flows], answer)

    def follow(self, offsets: Offsets, above: Array) -> tuple[Array, Array]:
        """Return this bus's y and its limited values, from its rows of the parent's y."""
        flow = offsets.flow + product(self._flow_per_above, above)
        state = np.concatenate([flow, above[len(self._model.near_flow) :]])
        return offsets.y + product(self._y_per_above, above), self._model.limited(state)

    def per_surplus(self, least_stiffness: float) -> Array:
        """Return how far y gives way for a surplus in the answer, to a parent that is as stiff.

        That parent's H is this one's with flow and voltage apart. It has a little more, since H is
        singular where nothing can answer, and idle limits must not make the voltage give way.
        """
        near, both = len(self._model.near_flow), self.seen.copy()
        for rows, least in ((slice(near), 0.0), (slice(near, None), least_stiffness)):
            block = both[..., rows, rows]
            ridge = least + _RIDGE * np.trace(block, axis1=-2, axis2=-1)[..., None, None]
            block += block + np.where(ridge, ridge, _NO_ANSWER) * np.eye(block.shape[-1])
        return np.asarray(np.linalg.inv(both), float)


def packed(h: Array, columns: Mask) -> Array:
    """Return H as it travels: an index and a triangle, for each of these edges and slots."""
    (indices,), (rows, across) = columns.ravel().nonzero(), _triangle(h.shape[-1])
    triangles = h.reshape(-1, *h.shape[2:])[indices[:, None], rows, across]
    return np.column_stack([indices, triangles]).ravel()


def unpacked(old: Array, numbers: Array) -> tuple[Array, Mask]:
    """Return H with what was `packed` of it, and which edges and slots those were."""
    rows, across = _triangle(old.shape[-1])
    table, new = numbers.reshape(-1, 1 + len(rows)), old.reshape(-1, *old.shape[2:]).copy()
    indices, columns = table[:, :1].astype(int), np.zeros(len(new), bool)
    new[indices, rows, across] = new[indices, across, rows] = table[:, 1:]
    columns[indices] = True
    return new.reshape(old.shape), columns.reshape(old.shape[:2])


@cache
def _triangle(size: int) -> tuple[NDArray[np.int_], ...]:
    return np.triu_indices(size)
