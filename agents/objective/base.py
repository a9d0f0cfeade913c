"""What the substation's agent asks of the objective, whichever it is.

An algorithm sees it as `site.utility`, and asks for its step (17) by `nearest`. The stopping check
asks for prices to try, and for the bound that those prices prove.

A plain utility values only the band's width. Reserve, and a band that must contain the uncontrolled
power, also care where each edge lies. Such an objective is *two-sided*: each edge has its own
price, and is judged at the meter, after losses. Each stopping check then leaves its `EdgeTerms`
here, for the steps that follow.

Every objective is measured as an *even width* in MW: the constant width of equal utility, or the
mean capacity of the products.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import exp, inf
from typing import NamedTuple

import numpy as np

from feederflex.scenarios.arrays import LOW, SIDES, UP, Array, Mask
from feederflex.scenarios.utilities.utility import NARROWEST, Groups

_LARGEST_EXPONENT = 30.0


class Baseline(NamedTuple):
    """The uncontrolled power at the meter, which the band must contain. Both are by slot."""

    power: Array
    losses: Array


class EdgeTerms(NamedTuple):
    """What the last stopping check found for a two-sided objective, by [UP or LOW, slot]."""

    losses: Array | float = 0.0  # in all lines
    prices: Array | None = None  # added to the price of active power at every bus
    margin: Array | float = 0.0  # how far beyond the baseline a step aims


class SubstationObjective(ABC):
    """Weights average 1 over the slots that count, so prices are near 1/`scale` on any feeder."""

    prices_each_edge: bool  # and not just the width between them
    can_close_slots: bool  # whether a slot in which the limits leave no width must be left out
    maximises_geomean: bool
    gap_share: float  # the share of the tolerance that is proved of the even width
    negligible = 0.0  # a gap in the even width that always passes
    is_firm = False  # so that width is withheld, and a slot of zero weight may be left with less
    stores_recharge = False
    # Those stores could make the edges cross, so the steps prevent it. A firm band's may cross, in
    # the slots in which it promises nothing.
    orders_edges = False

    def __init__(
        self,
        weights: Array,
        scale: float,
        reach: Array,
        loss_weight: float,
        baseline: Baseline | None,
    ) -> None:
        self._given_weights, self.scale, self.reach = weights, scale, reach
        self._loss_weight, self.baseline = loss_weight, baseline
        self.edge_terms = EdgeTerms()
        self.close(())

    def close(self, slots: Sequence[int]) -> None:
        """Leave these slots out of the objective, and no others."""
        self.closed = np.isin(np.arange(len(self._given_weights)), slots)
        weights = np.where(self.closed, 0.0, self._given_weights)
        self.counted = weights > 0
        self.weights = weights / weights[self.counted].mean() if self.counted.any() else weights

    # For algorithms.

    @abstractmethod
    def nearest(self, target: Array, step: float | Array) -> Array:
        """(17): return the edges p that minimise |p - target|²/(2·step) less the objective."""

    @abstractmethod
    def gradient(self, band: Array) -> Array:
        """Return what one more MW on each edge, [UP or LOW, slot], adds to the objective."""

    @abstractmethod
    def clearing_costs(self, free: Array, compliance: Array, step_scale: Array | float) -> Array:
        """Return the cost of injection, [UP or LOW, slot], at which supply meets demand.

        At a cost y the feeder supplies `free - compliance·y`. The objective's own prices are
        y/`step_scale`.
        """

    def prices_from(self, costs: Array) -> Array:
        """Return an `Iterate`'s prices, from the cost of a unit injected on each edge."""
        prices: Array = -SIDES * costs
        return prices

    # For the stopping check: how good a band is.

    @abstractmethod
    def offered(self, width: Array, metered: Array) -> Array:
        """Return what the objective values, from the devices' width and the meter's edges."""

    @property
    def promised(self) -> Mask:
        """Which parts of what is `offered` count, and so may not be negative."""
        return self.counted

    @abstractmethod
    def even_width(self, offered: Array) -> float: ...

    @abstractmethod
    def mean_width(self, width: Array) -> float:
        """Return the geometric mean that a run reports."""

    @abstractmethod
    def elasticity(self, offered: Array) -> float:
        """Return the objective's gain as the logarithm of the even width rises by 1."""

    @abstractmethod
    def earned(self, prices: Array, offered: Array) -> float:
        """Return what the band earns at these prices."""

    @abstractmethod
    def result_per_price(self, offered: Array) -> float:
        """Return the width or revenue that is worth one unit of the objective."""

    def shortfall(self, metered: Array) -> float:
        """Return the most by which the band leaves out a power that it must contain."""
        if self.baseline is None:
            return -inf
        return float((SIDES * (self.baseline.power - metered)).max())

    def crossing(self, metered: Array) -> float:
        """Return the most by which the lower edge lies above the upper, where it may not."""
        if not self.orders_edges or self.baseline:  # which lies between them
            return -inf
        return float((metered[LOW] - metered[UP])[~self.closed].max(initial=-inf))

    def loss_price(self, offered: Array) -> float:
        """Return the cost of 1 MW lost in one slot of one trajectory."""
        cases = 2 * len(self.weights)
        return (self.elasticity(offered) or 1.0) * self._loss_weight / (self.scale * cases)

    # For the stopping check: which prices to try.

    @abstractmethod
    def split_prices(self, guess: Array, turn: int) -> tuple[Array, Array | None]:
        """Split an algorithm's price for each edge into that of the width and what is left.

        What is left goes into `EdgeTerms`. `turn` counts the checks.
        """

    @abstractmethod
    def trial_prices(self, width: Array, guess: Array | None, within: float) -> Array:
        """Return prices for the width. Those `within` a share of each other are made equal."""

    def lower_edge_prices(self) -> Array:
        """Return by slot the lower edge's price, and a credit for taking on the baseline's losses.

        The credit is the price of keeping the baseline inside, and fades as the losses double.
        """
        assert self.edge_terms.prices is not None
        usual = self.baseline.losses if self.baseline else 0.0
        excess = self._extra_losses[LOW] / np.maximum(usual, NARROWEST * self.scale)
        credit = self._containment_price(is_rescaled=False) * (1 - excess).clip(0) ** 2
        return np.array([-self.edge_terms.prices[LOW], credit])

    def least_payment(self, prices: Array) -> Array | float:
        """Return what each row of prices pays for any width that earns nothing, but is needed."""
        return 0.0

    def baseline_payment(self) -> Array:
        """Return by slot what the edges' prices pay for a band that just contains the baseline."""
        prices = self.edge_terms.prices
        if self.baseline is None or prices is None:
            return np.zeros_like(self.weights)
        for_losses = self._containment_price(is_rescaled=True) * self._extra_losses[LOW]
        paid: Array = prices.sum(axis=0) * self.baseline.power + for_losses
        return paid

    # For the stopping check: what prices prove. No band earns more than `earning` at them.

    @abstractmethod
    def geomean_bound(self, prices: Array, earning: float) -> float:
        """Return a bound on the geometric mean of the width."""

    @abstractmethod
    def even_width_bound(self, prices: Array, earning: float) -> float: ...

    @abstractmethod
    def _bound_and_slope(self, prices: Array, earning: float) -> tuple[float, float]:
        """Return a bound on the even width, and its slope in the earning."""

    def bound_with_losses(self, offered: Array, prices: Array, earning: float) -> float:
        """Return a bound on the even width times exp(-the charge on any further losses).

        Further losses of cost x buy x more earning. So this is the peak, over x, of
        (bound + slope·x)·exp(-x/elasticity).
        """
        bound, slope = self._bound_and_slope(prices, earning)
        if slope == 0:  # width has no price, so all that can be earned is a saving in losses
            saving = earning / (self.elasticity(offered) or 1.0)
            return bound * exp(min(saving, _LARGEST_EXPONENT))
        peak = slope * self.elasticity(offered)
        return peak * exp(min(bound / peak - 1, _LARGEST_EXPONENT)) if 0 < peak < inf else bound

    @property
    def _extra_losses(self) -> Array:
        """The lower edge's losses beyond the baseline's. They do not count towards reaching it."""
        usual = self.baseline.losses if self.baseline else 0.0
        extra = np.zeros((2, len(self.weights))) + self.edge_terms.losses - usual
        extra[UP] = 0.0
        return extra.clip(0)

    def _containment_price(self, is_rescaled: bool) -> Array:
        """Return the part of the lower edge's price that keeps the baseline inside the band."""
        assert self.edge_terms.prices is not None
        prices: Array = -self.edge_terms.prices[LOW]
        return prices

    def _costs_of_edges(self, free: Array, compliance: Array, step_scale: Array | float) -> Array:
        """Return `clearing_costs` for a two-sided objective."""
        # There is no compliance if no device can be controlled.
        compliance = np.maximum(compliance, 1e-6 * self.scale**2)
        costs: Array = (free - self.nearest(free, compliance * step_scale)) / compliance
        return costs


def price_groups(prices: Array, within: float) -> Groups:
    """Number groups of slots whose prices are `within` a share of their group's lowest."""
    groups, group, lowest = np.empty(len(prices), int), -1, -inf
    for slot in np.argsort(prices, kind="stable"):
        if group < 0 or prices[slot] > lowest + within * abs(lowest):
            group, lowest = group + 1, prices[slot]
        groups[slot] = group
    return groups
