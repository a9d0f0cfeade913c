"""The quadratic utility, which charges each slot for its shortfall from the largest width."""

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.utilities.log import conic_log
from feederflex.scenarios.utilities.utility import (
    NARROWEST,
    Expression,
    Groups,
    Utility,
    fill_linearly,
)


class QuadraticUtility(Utility):
    """f(width) = -(w_max - width)² / (2·w_max·scale)."""

    @property
    def _curvature(self) -> float:
        return 1 / (self.scale * (self.largest_width or self.scale))

    def value(self, width: Array) -> Array:
        return -self._curvature / 2 * (self.largest_width - width) ** 2

    def width_at_value(self, value: Array) -> Array:
        return self.largest_width - np.sqrt(np.maximum(-2 * value / self._curvature, 0.0))

    def marginal(self, width: Array) -> Array:
        return self._curvature * np.maximum(self.largest_width - width, 0.0)

    def width_at_marginal(self, marginal: Array) -> Array:
        return self.largest_width - marginal / self._curvature

    def expression(self, width: Expression) -> Expression:
        return -self._curvature / 2 * (self.largest_width - width) ** 2

    def curvature(self, width: Array) -> Array:
        return np.full_like(width, self._curvature)

    def best_width(self, target: Array, step: Array) -> Array:
        pull = step * self._curvature
        width: Array = (target + pull * self.largest_width) / (1 + pull)
        return width

    def group_prices(self, width: Array, weights: Array, groups: Groups) -> Array:
        shortfall = np.maximum(self.largest_width - width, NARROWEST * self.scale)
        return self._curvature * np.bincount(groups, shortfall) / np.bincount(groups, 1 / weights)

    def bound(self, prices: Array, weights: Array, budget: float) -> tuple[float, float]:
        if not prices.any():
            return self.largest_width, 0.0
        # By Cauchy-Schwarz on prices·(w_max - width) ≥ w_max·Σprices - budget.
        norm = float(np.sqrt(weights.sum() * (prices**2 / weights).sum()))
        shortfall = float((self.largest_width * prices.sum() - budget) / norm)
        return self.largest_width - shortfall, 1 / norm

    def water_fill(self, floor: Array, weights: Array, volume: float) -> tuple[float, Array]:
        slope = 1 / weights
        offset = self.largest_width * (1 - slope)
        level = min(fill_linearly(floor, offset, slope, volume), self.largest_width)
        return level, np.maximum(floor, offset + slope * level)

    def central_objective(
        self, width: Expression, weights: Array, typical: Array, even_width: float, has_losses: bool
    ) -> Expression:
        import cvxpy as cp

        unit, slots = typical.mean(), len(weights)
        if has_losses:
            shortfall = cp.multiply(np.sqrt(weights / slots), self.largest_width - width)
            even = self.largest_width / unit - cp.norm(shortfall / unit)
            return slots * cp.sum(conic_log(cp.hstack([even])))
        # -(w_max - width)² multiplied out, since its large constant would loosen the relative gap.
        return weights @ (2 * self.largest_width / unit * width / unit - cp.square(width / unit))

    def central_unit(self, even_width: float, typical: float, has_losses: bool) -> float:
        if has_losses:
            return even_width
        return typical**2 / (2 * (self.largest_width - even_width) or np.inf)
