"""Cuts a safe band out of any iterate.

In each slot, every mix of the two trajectories suits the devices (Theorem 1), and a voltage is
affine in the mix. So each limit asks for some share of the width to be trimmed off one edge, and
the largest of those meets them all. A trim is [UP or LOW, slot].
"""

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.networks import ac

ROUNDING = 1e-13  # of a squared voltage or a power


def needed(excess: Array, inner: Array | None = None, distance: float = 1.0) -> Array:
    """Return the trim that removes each edge's `excess` over a limit. It is 1 where none can.

    The excess is [..., UP or LOW, slot], for any number of limits. It is taken to be affine up to
    the other edge, or up to `inner` at a `distance`.
    """
    if excess.max(initial=0.0) <= ROUNDING:
        return np.zeros(excess.shape[-2:])
    inner = excess[..., ::-1, :] if inner is None else inner
    share = distance * excess / np.maximum(excess - inner, ROUNDING)
    by_limit = np.where(excess <= ROUNDING, 0.0, np.where(inner > ROUNDING, 1.0, share))
    most: Array = by_limit.reshape(-1, *excess.shape[-2:]).max(axis=0)
    return most


def below_tangents(values: Array, most: Array) -> Array:
    """Return the trim for an upper limit on values that may be concave, and have a middle."""
    edges = values[..., :2, :]
    tangents = edges + ac.concavity(values)[..., None, :]
    return needed(np.minimum(tangents, edges.max(axis=-2, keepdims=True)) - most)


def within_disc(parts: Array, radius: Array) -> Array:
    """Return the trim for a rating, from a flow's or a current's two parts, with a middle.

    A loading is convex between the edges, except that losses bend its path.
    """
    excess = np.hypot(*parts) - radius
    bend = np.hypot(*(parts[..., 2:, :] - parts[..., :2, :].mean(axis=-2, keepdims=True)))
    return needed(excess[..., :2, :], excess[..., 2:, :] + bend, distance=0.5)


def width_left(width: Array, trim: Array) -> Array | None:
    """Return each slot's width after a trim, or None if no mix meets the limits in some slot."""
    left = 1 - trim.sum(axis=0)
    return None if left.min() < 0 or trim.max() >= 1 else left * np.maximum(width, 0.0)


def trimmed(setpoints: Array, trim: Array) -> Array:
    """Move each edge of [..., UP or LOW, slot] towards the other, by its share of the width."""
    cut: Array = setpoints + trim.clip(0, 1) * (setpoints[..., ::-1, :] - setpoints)
    return cut
