"""The logarithmic utility, whose even width is the geometric mean."""

import numpy as np

from feederflex.scenarios.arrays import Array, geomean
from feederflex.scenarios.utilities.utility import Expression, Groups, Utility, fill_linearly

# With these, `conic_log` errs by under 1e-8 from 0.01 to 100, and under 1e-5 from 1e-4 to 1e4.
LOG_ROOT, LOG_NODES = 8, 5


class LogUtility(Utility):
    """f(width) = log(width)."""

    maximises_geomean = True
    gap_share = 1.0

    def value(self, width: Array) -> Array:
        return np.log(width)

    def width_at_value(self, value: Array) -> Array:
        return np.exp(value)

    def marginal(self, width: Array) -> Array:
        return 1 / width

    def width_at_marginal(self, marginal: Array) -> Array:
        return 1 / marginal

    def expression(self, width: Expression) -> Expression:
        return conic_log(width)

    def even_width(self, width: Array, weights: Array) -> float:
        return geomean(width, weights)

    def without_slivers(self, width: Array) -> Array:
        """Return the widths as they are, since this optimum closes no slot by choice."""
        return width

    def elasticity(self, even_width: float) -> float:
        return 1.0

    def best_width(self, target: Array, step: Array) -> Array:
        width: Array = (target + np.sqrt(target * target + 4 * step)) / 2
        return width

    def group_prices(self, width: Array, weights: Array, groups: Groups) -> Array:
        return np.bincount(groups, weights) / np.bincount(groups, width)

    def bound(self, prices: Array, weights: Array, budget: float) -> tuple[float, float]:
        if prices.min() <= 0:
            return np.inf, np.inf
        per_budget = geomean(weights / prices, weights) / float(weights.sum())
        return budget * per_budget, per_budget

    def water_fill(self, floor: Array, weights: Array, volume: float) -> tuple[float, Array]:
        level = fill_linearly(floor, 0.0, weights, volume)
        return level, np.maximum(floor, weights * level)

    def central_objective(
        self, width: Expression, weights: Array, typical: Array, even_width: float, has_losses: bool
    ) -> Expression:
        return weights @ self.expression(width / typical)


def conic_log(x: Expression) -> Expression:
    """Return the logarithm in second-order cones, since Clarabel stalls on exponential ones.

    With y the n-th root of x, log x = n·∫₀¹ (1 - 1/(1 + t(y - 1)))/t dt. Gauss-Legendre quadrature
    turns that into a short concave sum (Fawzi, Saunderson and Parrilo, 2019).
    """
    import cvxpy as cp

    nodes, weights = np.polynomial.legendre.leggauss(LOG_NODES)
    t, dt = (nodes + 1) / 2, weights / 2
    y = cp.power(x, 1 / LOG_ROOT)
    return LOG_ROOT * (1 - cp.inv_pos(1 + cp.outer(y - 1, t))) @ (dt / t)
