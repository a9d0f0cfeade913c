"""The band that the devices could give on a feeder with no limits and no losses.

Water-filling gives it for the paper's batteries. A store that leaks, loses or leaves has no such
formula, so this climbs to it from a run's own band, by accelerated projected gradient.
"""

import numpy as np

from feederflex.agents.projection.direct import Projector
from feederflex.coordinator.analysis.water_filling import Basin
from feederflex.coordinator.optimum.limits import widths
from feederflex.scenarios.arrays import Array, P, Q
from feederflex.scenarios.problem import Problem

_STEPS = 60
_SIDES = np.array([[1.0], [-1.0]])


def unhindered_width(problem: Problem, basin: Basin, setpoints: Array) -> float:
    """Return the even width of a band that the devices allow, which is at most their best."""
    rows = [row for row, d in enumerate(problem.devices) if d.store and d.power_range.any()]
    projectors = [Projector(problem.devices[row], False) for row in rows]
    warm_starts = [projector.new_warm_start() for projector in projectors]
    sizes = np.array([projector.size for projector in projectors])
    now = ahead = setpoints[rows]
    now[:, Q] = 0

    def width(stores: Array) -> Array:
        return basin.floor + widths(stores)[basin.slots]

    best, damping = basin.even_width(width(now)), 1.0
    for step in range(_STEPS if rows else 0):
        at = np.maximum(width(ahead), width(now) / 2)
        slope = np.zeros(setpoints.shape[-1])
        slope[basin.slots] = basin.marginal_utility(at) / (2 * damping * basin.curvature(at))
        target = ahead.copy()
        target[:, P] += np.multiply.outer(sizes / sizes.sum(), _SIDES * slope)
        moved = np.array(list(map(Projector.project, projectors, target, warm_starts)))
        if (reached := basin.even_width(width(moved))) >= best:
            ahead, now, best = moved + step / (step + 3) * (moved - now), moved, reached
        else:  # overshot: by its momentum, or else by the step's length
            ahead, damping = now, damping * (2 if ahead is now else 1)
    return best
