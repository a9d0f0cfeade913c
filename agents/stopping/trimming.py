"""Cuts a safe band out of any iterate.

In each slot, every mix of the two trajectories suits the devices (Theorem 1), and a voltage is
affine in the mix. So each limit asks for some share of the width to be trimmed off one edge, and
the largest of those meets them all. A trim is [UP or LOW, slot].
"""

import numpy as np

from feederflex.scenarios.arrays import Array

ROUNDING = 1e-13  # of a squared voltage or a power


def needed(excess: Array, inner: Array | None = None, distance: float = 1.0) -> Array:
    """Return the trim that removes each edge's `excess` over a limit. It is 1 where none can.

    The excess is taken to be affine up to the other edge, or up to `inner` at a `distance`.
    """
    if excess.max() <= ROUNDING:
        return np.zeros_like(excess)
    inner = excess[::-1] if inner is None else inner
    share = distance * excess / np.maximum(excess - inner, ROUNDING)
    return np.where(excess <= ROUNDING, 0.0, np.where(inner > ROUNDING, 1.0, share))


def width_left(width: Array, trim: Array) -> Array | None:
    """Return each slot's width after a trim, or None if no mix meets the limits in some slot."""
    left = 1 - trim.sum(axis=0)
    return None if left.min() < 0 or trim.max() >= 1 else left * np.maximum(width, 0.0)


def trimmed(setpoints: Array, trim: Array) -> Array:
    """Move each edge of [..., UP or LOW, slot] towards the other, by its share of the width."""
    cut: Array = setpoints + trim.clip(0, 1) * (setpoints[..., ::-1, :] - setpoints)
    return cut
