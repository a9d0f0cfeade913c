"""What happens between a band's edges when a tap reaches the end of its range there.

Voltages and currents turn a corner at that request, so they can peak there, and a parabola through
the edges and the middle misses that.
"""

from collections.abc import Callable

import numpy as np

from feederflex.scenarios.arrays import LOW, UP, Array
from feederflex.scenarios.networks import ac

_SPARE = 0.02  # of a corner's height, since its two sides do not bend quite alike
_HALVINGS = 11
_AT_END = 1e-9  # of a tap


def peak_above_edges(values: Array, tangents: Array) -> Array:
    """Return by slot how far values [..., UP or LOW or middle, slot] rise above both edges.

    `tangents` has where each edge's tangent ends, at the other edge. With those, a parabola with
    one corner is fitted: c·θ(1 - θ) above the chord, and k·min(θ(1 - corner), corner·(1 - θ)) more.
    """
    up, low, middle = np.moveaxis(values, -2, 0)
    from_up, from_low = np.moveaxis(tangents, -2, 0)
    at_low, at_up = from_low - up, from_up - low  # the slopes inwards, less the chord's
    c = 2 * (np.minimum(at_low, at_up) - (2 * middle - up - low))
    c = np.minimum(c, np.minimum(at_low, at_up))
    k = np.maximum(at_low + at_up - 2 * c, np.finfo(float).tiny)
    corner = (at_up - c).clip(0, k) / k
    height = low + corner * (up - low) + (c + k) * corner * (1 - corner) - np.maximum(up, low)
    # The fit reaches out from the middle to the corner, over a curvature that may not be constant.
    height += np.minimum(np.abs(c) * (corner - 0.5) ** 2 / 2, k * corner * (1 - corner) / 4)
    height += _SPARE * k * corner * (1 - corner)
    is_concave = at_low + at_up > 0
    return np.maximum(np.where(is_concave, height, 0.0), ac.peak_above_edges(values))


def requests_at_ends(edges: Array, ranges: Array, taps_at: Callable[[Array], Array]) -> Array:
    """Return the set-points [device, P or Q, request, slot] at which taps just reach their ends.

    `ranges` is [regulator, lowest or highest]. A slot with fewer such requests repeats an edge.
    """

    def is_at_end(setpoints: Array) -> np.ndarray:
        """Return [regulator and end, trajectory, slot]."""
        distance = np.abs(taps_at(setpoints)[:, None] - ranges[..., None, None])
        return (distance < _AT_END).reshape(ranges.size, *setpoints.shape[2:])

    on_edges = is_at_end(edges)
    differs = on_edges[:, UP] != on_edges[:, LOW]
    ends = np.argsort(~differs, axis=0, kind="stable")[: differs.sum(axis=0).max()]
    requests = edges[:, :, [LOW] * len(ends)]
    if not len(ends):
        return requests
    request, slot = np.nonzero(np.take_along_axis(differs, ends, axis=0))
    end, each = ends[request, slot], np.arange(len(slot))
    like_up, like_low = (edges[:, :, [side]][..., slot] for side in (UP, LOW))
    for _ in range(_HALVINGS):
        middle = (like_up + like_low) / 2
        is_like_up = is_at_end(middle)[end, 0, each] == on_edges[end, UP, slot]
        like_up = np.where(is_like_up, middle, like_up)
        like_low = np.where(is_like_up, like_low, middle)
    requests[:, :, request, slot] = (like_up + like_low)[:, :, 0] / 2
    return requests
