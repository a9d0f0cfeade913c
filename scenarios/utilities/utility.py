"""The utility (7) of a slot's width: what the agents, `central`, `verify` and the theory ask of it.

A run maximises the weighted sum, over slots, of f(width). A new utility defines f by the five
abstract methods below. Everything else follows from those numerically, and a subclass may replace
any of it by a closed form.

Bands are compared by their *even width*: the constant width that has the same total utility. For
the logarithm that is the geometric mean. Widths are in MW, and weights average 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from feederflex.scenarios.arrays import Array

Expression = Any  # CVXPY's. Only `central` imports that library, which takes a second.
Groups = NDArray[np.intp]  # the number of each slot's group

NARROWEST = 1e-9  # of the scale: a narrower slot is priced as if it were this wide
_SLIVER = 1e-7  # of the largest width
_BISECTIONS = 60
_LOG_PRICE_RANGE = 40.0


@dataclass(frozen=True)
class Utility(ABC):
    """A concave, increasing f. Its slope at a width of `scale` should be about 1/`scale`.

    The algorithms' step sizes are set for prices of that size.
    """

    scale: float  # the feeder's power scale
    largest_width: float  # w_max, which no slot's width can pass

    # Whether its even width is the geometric mean, which is the width that a run reports.
    maximises_geomean: ClassVar[bool] = False
    # The share of the tolerance that the agents prove of the even width. An optimum is flat, so a
    # far smaller gap is needed to fix the reported width about as well.
    gap_share: ClassVar[float] = 0.05

    @abstractmethod
    def value(self, width: Array) -> Array:
        """Return f(width)."""

    @abstractmethod
    def width_at_value(self, value: Array) -> Array:
        """Return the inverse of `value`."""

    @abstractmethod
    def marginal(self, width: Array) -> Array:
        """Return the slope of f, at widths above zero."""

    @abstractmethod
    def width_at_marginal(self, marginal: Array) -> Array:
        """Return the inverse of `marginal`. It may be negative, or above the largest width."""

    @abstractmethod
    def expression(self, width: Expression) -> Expression:
        """Return f(width) in CVXPY's atoms. Import CVXPY inside this method."""

    def even_width(self, width: Array, weights: Array) -> float:
        """Return the constant width of the same utility. It is zero if no slot has a weight."""
        counted = weights > 0
        if not counted.any():
            return 0.0
        mean = np.average(self.value(width[counted].clip(0)), weights=weights[counted])
        return float(self.width_at_value(np.asarray(mean)))

    def without_slivers(self, width: Array) -> Array:
        """Return the widths with a solver's leftovers set to zero, where the optimum closes a slot.

        Otherwise such a leftover would decide the geometric mean.
        """
        return np.where(width < _SLIVER * self.largest_width, 0.0, width)

    def curvature(self, width: Array) -> Array:
        """Return how fast the marginal utility falls with the width."""
        width = self._above_zero(width)
        step = 1e-4 * width
        return (self.marginal(width) - self.marginal(width + step)) / step

    def elasticity(self, even_width: float) -> float:
        """Return the utility that a slot gains as the logarithm of its width rises by 1."""
        return even_width * float(self.marginal(self._above_zero(np.asarray(even_width))))

    # What the substation's agent needs.

    def best_width(self, target: Array, step: Array) -> Array:
        """(17): return the width that minimises (width - target)²/(2·step) - f(width)."""
        reach = np.maximum(self.scale, step * self.marginal(np.asarray(self.scale)))
        return _bisect(
            lambda width: width - target - step * self.marginal(self._above_zero(width)),
            low=np.zeros_like(target),
            high=np.maximum(target, 0.0) + reach,
        )

    def group_prices(self, width: Array, weights: Array, groups: Groups) -> Array:
        """Return a price for each group, at which its slots would want about what they have."""
        counts = np.bincount(groups)
        mean_width, mean_weight = np.bincount(groups, width), np.bincount(groups, weights)
        return mean_weight / counts * self.marginal(mean_width / counts)

    def bound(self, prices: Array, weights: Array, budget: float) -> tuple[float, float]:
        """Return the largest even width of any band with prices·width ≤ budget, and its slope.

        The slope is with respect to the budget. Every slot that is given has a weight.
        """

        def demand(log_factor: Array) -> Array:
            marginal = np.maximum(np.exp(log_factor) * prices / weights, NARROWEST / self.scale)
            return self.width_at_marginal(marginal).clip(0, self.largest_width)

        log_factor = _bisect(
            lambda log_factor: np.asarray(budget - prices @ demand(log_factor)),
            low=np.asarray(-_LOG_PRICE_RANGE),
            high=np.asarray(_LOG_PRICE_RANGE),
        )
        # By weak duality this is a bound for any factor, however well that was found.
        width, factor = demand(log_factor), float(np.exp(log_factor))
        total = weights @ self.value(width) + factor * (budget - prices @ width)
        even = float(self.width_at_value(np.asarray(total / weights.sum())))
        marginal = float(self.marginal(self._above_zero(np.asarray(even))))
        return even, factor / (weights.sum() * marginal) if marginal > 0 else 0.0

    # What the theory needs.

    def water_fill(self, floor: Array, weights: Array, volume: float) -> tuple[float, Array]:
        """(12): share a volume of width among slots that already have `floor`.

        Returns the water level and the widths. The level is the width that a slot of weight 1
        gets, and every slot under water has the same marginal utility.
        """

        def widths(level: Array) -> Array:
            marginal = self.marginal(self._above_zero(level))
            return np.maximum(floor, self.width_at_marginal(marginal / weights))

        level = _bisect(
            lambda level: np.asarray((widths(level) - floor).sum() - volume),
            low=np.asarray(0.0),
            high=np.asarray(floor.sum() + volume) / weights.min(),
        )
        return float(level), widths(level)

    # What `central` needs.

    def central_objective(
        self, width: Expression, weights: Array, typical: Array, even_width: float, has_losses: bool
    ) -> Expression:
        """Return (9a), but for a constant and a positive factor.

        `typical` is a rough width for each slot, to scale by. `even_width` is that of the last
        solve, or zero. Under a flow that `has_losses`, the objective must have the slope of
        slots × log(even width) there, since the charge on losses is weighed against that.
        """
        return weights @ self.expression(width) / self.elasticity(even_width or typical.mean())

    def central_unit(self, even_width: float, typical: float, has_losses: bool) -> float:
        """Return the even width that `central_objective` gains with 1 more in each slot."""
        return even_width

    def _above_zero(self, width: Array) -> Array:
        return np.maximum(width, NARROWEST * self.scale)


def fill_linearly(floor: Array, offset: Array | float, slope: Array, volume: float) -> float:
    """Return the level L at which max(floor, offset + slope·L) adds a volume to the floor."""
    wet_from = (floor - offset) / slope
    order = wet_from.argsort()
    # Covering only the k lowest slots gives a level that is too high, except for the right k.
    levels = (volume + (slope * wet_from)[order].cumsum()) / slope[order].cumsum()
    return float(levels.min())


def _bisect(rising: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Return where a rising function crosses zero, or else the nearer end."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_above = rising(middle) > 0
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return (low + high) / 2
