"""The objective under reserve products: their revenue.

A band has *rooms*, in which the products' capacities must fit (see `scenarios.market`). Those are
what this objective is `offered`. Its even width is the products' mean capacity, weighted by their
values. docs/explanation/mathematics.md derives the step and the bound.
"""

from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from feederflex.agents.objective.base import Baseline, SubstationObjective, price_groups
from feederflex.scenarios.arrays import SIDES, Array, Mask, geomean
from feederflex.scenarios.market import Market, minimised

# With a fixed baseline a check can try only one set of prices. They are levelled within these
# shares, in turn.
_LEVELLINGS = (0.0, 0.03)
# The rooms' mean price, in units of 1/scale. The few rooms that bind carry all of it. They then
# cost what a slot's width does under a utility, for which the algorithms' steps are set.
_MEAN_PRICE = 0.1
NEGLIGIBLE = 1e-6  # a capacity, as a share of the feeder's scale
_SMALL_CAPACITY = 1e-3  # likewise: below it, losses cost a fixed price, not a share of the revenue


class ReserveObjective(SubstationObjective):
    prices_each_edge = True
    can_close_slots = maximises_geomean = False
    gap_share = 1.0

    def __init__(
        self,
        market: Market,
        scale: float,
        reach: Array,
        loss_weight: float,
        baseline: Baseline | None,
        has_losses: bool,
    ) -> None:
        super().__init__(np.ones_like(reach), scale, reach, loss_weight, baseline)
        self._market, self._needs, self._has_losses = market, market.needs, has_losses
        # The objective is this price times the even width.
        self._total_price = _MEAN_PRICE * np.count_nonzero(self._needs.any(axis=1)) / scale
        self._value_shares = market.values / (market.values.sum() or 1.0)
        self.negligible = NEGLIGIBLE * scale

    def nearest(self, target: Array, step: float | Array) -> Array:
        steps = np.broadcast_to(step, target.shape)
        rooms = self._rooms(target - self.edge_terms.losses)
        if self._market.is_fixed:
            moves = self._extra_room(rooms, steps.ravel()).reshape(target.shape)
        else:
            moves = steps / steps.sum(axis=0) * self._extra_room(rooms, steps.sum(axis=0))
        edges: Array = target + SIDES * moves
        return edges

    def gradient(self, band: Array) -> Array:
        raise NotImplementedError("a reserve utility has no gradient; use `nearest`")

    def clearing_costs(self, free: Array, compliance: Array, step_scale: Array | float) -> Array:
        return self._costs_of_edges(free, compliance, step_scale)

    def offered(self, width: Array, metered: Array) -> Array:
        return self._rooms(metered)

    @property
    def promised(self) -> Mask:
        return np.asarray(self._needs.any(axis=1))

    def even_width(self, offered: Array) -> float:
        return float(self._value_shares @ self._market.capacities(offered))

    def mean_width(self, width: Array) -> float:
        return geomean(width, (self.reach > 0).astype(float))

    def elasticity(self, offered: Array) -> float:
        capacity = max(self.even_width(offered), _SMALL_CAPACITY * self.scale)
        return float(self._total_price * capacity)

    def earned(self, prices: Array, offered: Array) -> float:
        return self.elasticity(offered)

    def result_per_price(self, offered: Array) -> float:
        return float(self._market.values.sum() / self._total_price)

    def split_prices(self, guess: Array, turn: int) -> tuple[Array, Array | None]:
        """Losses are priced through the edges' prices, so with losses the width has none."""
        if self._market.is_fixed:
            within = 0.0 if self._has_losses else _LEVELLINGS[turn % len(_LEVELLINGS)]
            prices = self._covering(np.concatenate([_levelled(side, within) for side in guess]))
            return np.zeros_like(guess[0]), SIDES * prices.reshape(guess.shape)
        prices = self._covering(guess.mean(axis=0))
        return (np.zeros_like(prices), SIDES * prices) if self._has_losses else (prices, None)

    def trial_prices(self, width: Array, guess: Array | None, within: float) -> Array:
        assert guess is not None
        if self.edge_terms.prices is not None:
            return guess
        return self._covering(_levelled(guess, within))

    def geomean_bound(self, prices: Array, earning: float) -> float:
        return inf

    def even_width_bound(self, prices: Array, earning: float) -> float:
        return self._bound_and_slope(prices, earning)[0]

    def bound_with_losses(self, offered: Array, prices: Array, earning: float) -> float:
        if self.even_width(offered) < _SMALL_CAPACITY * self.scale:
            return self.even_width_bound(prices, earning)
        return super().bound_with_losses(offered, prices, earning)

    def _bound_and_slope(self, prices: Array, earning: float) -> tuple[float, float]:
        """The rooms earn at most `earning`, and each product pays for the rooms that it needs."""
        sold = self._value_shares > 0
        if not sold.any():
            return 0.0, 0.0
        if self.edge_terms.prices is not None:
            prices = self._room_prices()
        cheapest = float(((prices @ self._needs)[sold] / self._value_shares[sold]).min())
        return (earning / cheapest, 1 / cheapest) if cheapest > 0 else (inf, inf)

    def _containment_price(self, is_rescaled: bool) -> Array:
        """Return what is left of the lower edge's price once the products have paid theirs.

        The bound rescales the prices until the cheapest product only just pays for itself.
        """
        slots, (sold,) = len(self.weights), self._value_shares.nonzero()
        if not self._market.is_fixed:
            return np.zeros(slots)
        if not len(sold):
            return super()._containment_price(is_rescaled)
        prices = self._room_prices()
        paid = prices @ self._needs[:, sold] / self._value_shares[sold]
        total = paid.min() if is_rescaled else self._total_price
        left = np.append(np.zeros(slots), prices[slots:])
        for product in sold[np.argsort(paid)]:
            needs = self._needs[:, product]
            unpaid = total * self._value_shares[product] - needs @ (prices - left)
            left = left * (1 - needs * np.clip(unpaid / (needs @ left or inf), 0, 1))
        return left[slots:]

    def _rooms(self, metered: Array) -> Array:
        return self._market.rooms(metered, self.baseline.power if self.baseline else None)

    def _room_prices(self) -> Array:
        assert self.edge_terms.prices is not None
        outwards = SIDES * self.edge_terms.prices
        prices: Array = outwards.ravel() if self._market.is_fixed else outwards.mean(axis=0)
        return prices

    def _covering(self, prices: Array) -> Array:
        """Raise the rooms' prices until no product earns more than it pays for its rooms.

        Any such product could earn without limit, and the prices would prove nothing.
        """
        prices = prices.clip(0)
        for needs, share in zip(self._needs.T, self._value_shares, strict=True):
            unpaid = self._total_price * share - needs @ prices
            if unpaid > 0:
                prices = prices + unpaid * needs / (needs @ needs)
        return prices

    def _extra_room(self, rooms: Array, steps: Array) -> Array:
        """(17): return the z ≥ 0 that minimise Σ z²/(2·step) less the revenue of `rooms + z`."""
        if self._market.is_fixed:
            least = (self.edge_terms.margin + self._extra_losses).ravel()
        else:
            least = np.full_like(rooms, 0.0 if self.orders_edges else -inf)
        used, sold = self._needs.any(axis=1), self._value_shares > 0
        capacities = np.zeros(len(sold))
        if sold.any():
            capacities[sold] = self._best_capacities(rooms[used], least[used], steps[used])
        needed = np.maximum(np.where(used, self._needs @ capacities, -inf), least)
        extra: Array = np.maximum(needed - rooms, 0.0)
        return extra

    def _best_capacities(self, rooms: Array, least: Array, steps: Array) -> Array:
        """Solve that as a quadratic program, in the capacities and z, in units of the scale."""
        scale, shares = self.scale, self._value_shares[self._value_shares > 0]
        rooms, no_products = rooms / scale, np.zeros(len(shares))
        curvatures = np.append(no_products, scale**2 / steps)
        slopes = np.append(-scale * self._total_price * shares, np.zeros_like(rooms))
        most = np.concatenate([rooms, rooms - np.maximum(least / scale, -1.0), no_products])
        return scale * minimised(curvatures, slopes, self._constraints, most)[: len(shares)]

    @cached_property
    def _constraints(self) -> Any:
        """The capacities fit, each room has its least size, and no capacity is negative."""
        from scipy import sparse

        needs = self._needs[self._needs.any(axis=1)][:, self._value_shares > 0]
        rooms, products = (-sparse.eye_array(count) for count in needs.shape)
        blocks: Any = [[sparse.csc_array(needs), rooms], [None, rooms], [products, None]]
        return sparse.block_array(blocks, format="csc")


def _levelled(prices: Array, within: float) -> Array:
    """Give each group of like prices its mean."""
    groups = price_groups(prices, within)
    return (np.bincount(groups, prices) / np.bincount(groups))[groups]
