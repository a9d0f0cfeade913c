"""The objective under a utility (7) of each slot's width."""

from math import inf

import numpy as np

from feederflex.agents.objective.base import Baseline, SubstationObjective, price_groups
from feederflex.scenarios.arrays import LOW, SIDES, UP, Array, geomean
from feederflex.scenarios.utilities.log import LogUtility
from feederflex.scenarios.utilities.utility import NARROWEST, Utility

_NARROWEST_FOR_GRADIENT = _NO_WIDTH = 1e-3  # of a slot's reach
# Of the scale. The losses move between checks, so a step aims this far beyond edges that meet.
_ORDER_MARGIN = 5e-4


class WidthObjective(SubstationObjective):
    """It is two-sided only if the band must contain the uncontrolled power."""

    can_close_slots = True

    def __init__(
        self,
        utility: Utility,
        weights: Array,
        reach: Array,
        loss_weight: float = 0.0,
        baseline: Baseline | None = None,
    ) -> None:
        """Slots in which the devices have no `reach` leave the objective."""
        weights = np.where(reach > 0, weights, 0.0)
        super().__init__(weights, utility.scale, reach, loss_weight, baseline)
        self._utility = utility
        self._logarithm = LogUtility(utility.scale, utility.largest_width)
        self.prices_each_edge = baseline is not None
        self.maximises_geomean, self.gap_share = utility.maximises_geomean, utility.gap_share

    def nearest(self, target: Array, step: float | Array) -> Array:
        if self.baseline:
            terms = self.edge_terms
            outwards = SIDES * (terms.margin + self._extra_losses)
            needed = self.baseline.power + terms.losses + outwards
            return self._nearest_containing(needed, target, np.broadcast_to(step, target.shape))
        middle = (target[UP] + target[LOW]) / 2
        half = self._best_width(target[UP] - target[LOW], 2 * step) / 2
        return np.array([middle + half, middle - half])

    def gradient(self, band: Array) -> Array:
        width = np.maximum(band[UP] - band[LOW], _NARROWEST_FOR_GRADIENT * self.reach)
        prices = self.trial_prices(width, None, 0.0)
        return np.array([prices, -prices])

    def clearing_costs(self, free: Array, compliance: Array, step_scale: Array | float) -> Array:
        if self.prices_each_edge:
            return self._costs_of_edges(free, compliance, step_scale)
        free_width, both = free[UP] - free[LOW], np.maximum(compliance.sum(axis=0), 0.0)
        width = self._best_width(free_width, both * step_scale)
        price = np.divide(width - free_width, both, out=np.zeros_like(width), where=both > 0)
        return np.array([-price, price])

    def offered(self, width: Array, metered: Array) -> Array:
        return width

    def even_width(self, offered: Array) -> float:
        return self._utility.even_width(offered, self.weights)

    def mean_width(self, width: Array) -> float:
        return geomean(self._utility.without_slivers(width), self.weights)

    def elasticity(self, offered: Array) -> float:
        even = max(self.even_width(offered), 0.0)
        return float(self.weights.sum()) * self._utility.elasticity(even)

    def earned(self, prices: Array, offered: Array) -> float:
        return float(prices @ offered)

    def result_per_price(self, offered: Array) -> float:
        return self.even_width(offered) / (self.elasticity(offered) or inf)

    def split_prices(self, guess: Array, turn: int) -> tuple[Array, Array | None]:
        if not self.prices_each_edge:
            return guess.mean(axis=0), None
        shared = guess.min(axis=0).clip(0)
        if self.orders_edges:  # then both edges may rest on the baseline, each at a price
            shared = np.where(self.counted, shared, 0.0)
        return np.where(self.counted, shared, 0.0), SIDES * (guess - shared).clip(0)

    def trial_prices(self, width: Array, guess: Array | None, within: float) -> Array:
        """Return the marginal utilities. A group of like ones gets that of its mean width."""
        slots, given = np.flatnonzero(self.counted), width
        weights, width = self.weights[slots], np.maximum(width[slots], NARROWEST * self.scale)
        alone = self._utility.group_prices(width, weights, np.arange(len(slots)))
        groups = price_groups(alone, within)
        prices = np.zeros_like(self.weights)
        prices[slots] = self._utility.group_prices(width, weights, groups)[groups]
        if self.orders_edges and guess is not None:  # with no width, it is the order's price
            is_bound = ~self.counted | (given <= self._least_width + _NO_WIDTH * self.reach)
            prices = np.where(is_bound, np.maximum(guess, prices), prices)
        return prices

    def least_payment(self, prices: Array) -> Array | float:
        if not self.orders_edges:
            return 0.0
        paid: Array = prices @ np.where(self.counted, 0.0, self._least_width)
        return paid

    def geomean_bound(self, prices: Array, earning: float) -> float:
        return self._bound_of(self._logarithm, prices, earning)[0]

    def even_width_bound(self, prices: Array, earning: float) -> float:
        bound = self._bound_and_slope(prices, earning)[0]
        return bound if self.maximises_geomean else min(bound, self._utility.largest_width)

    def _bound_and_slope(self, prices: Array, earning: float) -> tuple[float, float]:
        return self._bound_of(self._utility, prices, earning)

    def _bound_of(self, utility: Utility, prices: Array, earning: float) -> tuple[float, float]:
        if not self.counted.any():
            return 0.0, 0.0
        counted = prices[self.counted], self.weights[self.counted]
        if self.orders_edges and not utility.maximises_geomean:
            # A closed form may let widths be negative, which only the devices otherwise prevent.
            return Utility.bound(utility, *counted, earning)
        return utility.bound(*counted, earning)

    @property
    def _least_width(self) -> Array:
        """The devices' width that keeps the edges in order at the meter."""
        losses = np.zeros((2, len(self.weights))) + self.edge_terms.losses
        return np.where(self.closed | bool(self.baseline), 0.0, losses[UP] - losses[LOW]).clip(0)

    def _best_width(self, target: Array, step: float | Array) -> Array:
        width = self._utility.best_width(target, step * self.weights)
        if self.is_firm:
            return np.where(self.counted, width, target)
        if not self.orders_edges:
            return width
        least = self._least_width
        return np.maximum(width, least + np.minimum(least, _ORDER_MARGIN * self.scale))

    def _nearest_containing(self, needed: Array, target: Array, steps: Array) -> Array:
        """Return (17) with each edge at or beyond what is `needed`.

        In each slot the answer is the free one, or it has one edge or both on that limit.
        """
        free_width, both = target[UP] - target[LOW], steps.sum(axis=0)
        free = target + SIDES * steps * (self._best_width(free_width, both) - free_width) / both
        is_short = SIDES * (needed - free) > 0
        edges = np.where(is_short.any(axis=0), needed, free)
        for held, other, sign in ((UP, LOW, 1), (LOW, UP, -1)):
            width = self._best_width(sign * (needed[held] - target[other]), steps[other])
            fits = is_short[held] & (width > needed[UP] - needed[LOW])
            edges[other] = np.where(fits, needed[held] - sign * width, edges[other])
        return edges
