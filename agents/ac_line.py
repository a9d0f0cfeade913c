"""A bus's line under AC flow, as an algorithm sees it: a convex cost and a rating.

Algorithms keep the lossless equations (1). Each stopping check finds the true flow at the iterate
that it checks, and from that the terms below, which hold until the next check. Arrays are
[P or Q, UP or LOW, slot], and a flow is the lossless one: all that the subtree injects.
"""

import numpy as np

from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import Array


@record(frozen=True, eq=False)
class LineTerms:
    curvature: Array  # [UP or LOW, slot]: a flow F costs curvature·|F|²/2 + slope·F
    slope: Array
    beyond: Array  # what is lost beyond the line, so that F - beyond enters it
    lost: Array  # between the two ends at which the rating is checked
    limits: Array  # [lower or upper, UP or LOW, slot], on the lossless voltage
    voltage: Array  # the true one, squared, for the next check to start from
    power_per_rating: Array | float = 1.0  # [UP or LOW, slot], at that voltage


class AcLine:
    """The latest `LineTerms`, and the steps that algorithms take with them."""

    def __init__(
        self, rating: float | None, v_min: Array, v_max: Array, uncontrolled: Array | None = None
    ) -> None:
        self.uncontrolled = uncontrolled  # its flow then, if the band must contain that power
        self.rating, self.true_limits = rating, (v_min.copy(), v_max.copy())
        self._limits, none = (v_min, v_max), np.zeros((2, *v_min.shape))
        self._terms = LineTerms(none[0], none, none, none, np.array(self.true_limits), none[0])

    @property
    def curvature(self) -> Array:
        return self._terms.curvature

    @property
    def slope(self) -> Array:
        return self._terms.slope

    def adopt(self, terms: LineTerms | None) -> None:
        """Use these terms from now on. The site's `v_min` and `v_max` are changed in place."""
        if terms and terms is not self._terms:
            self._terms = terms
            self._limits[0][...], self._limits[1][...] = terms.limits

    def nearest(self, target: Array, step: float | Array) -> tuple[Array, Array]:
        """Return the flow F within the rating that minimises |F - target|²/(2·step) + its cost.

        Also returns the rating's multipliers, which point outwards.
        """
        damping = 1 + step * self.curvature
        wanted = (target - step * self.slope) / damping
        allowed = self.within_rating(wanted)
        return allowed, (wanted - allowed) * damping / step

    def within_rating(self, flow: Array) -> Array:
        """Return the nearest flow within the rating, which is a disc at each end of the line."""
        if self.rating is None:
            return flow
        radius, half = self.rating * self._terms.power_per_rating, self._terms.lost / 2
        middle = flow - self._terms.beyond - half
        towards = (middle * half).sum(axis=0)
        shift = np.where(towards < 0, -half, half)  # from the line's middle to its busier end
        end = middle + shift
        allowed = end * (radius / np.maximum(np.hypot(*end), radius)) - shift
        # Where that passes the other end's rating, the nearest point is a corner of the two discs.
        if (is_corner := (allowed * shift).sum(axis=0) < 0).any():
            squared = np.maximum((half * half).sum(axis=0), np.finfo(float).tiny)
            across = middle - half * (towards / squared)
            most = np.sqrt(np.maximum(radius**2 - squared, 0.0))
            corner = across * (most / np.maximum(np.hypot(*across), np.finfo(float).tiny))
            allowed = np.where(is_corner, corner, allowed)
        is_over = np.hypot(*end) > radius
        return np.where(is_over, flow + allowed - middle, flow)
