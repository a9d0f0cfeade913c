"""A market's revenue as a utility. docs/explanation/mathematics.md has its step and bound."""

from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from feederflex.agents.utility import Utility
from feederflex.scenarios.arrays import SIDES, Array
from feederflex.scenarios.market import Market, minimised
from feederflex.scenarios.problem import geomean

# With a fixed baseline a check can try only one set of prices. These levellings take turns.
_LEVELS = (0.0, 0.03)
# In units of 1/scale. The few rooms that bind bear it all, and then cost what a slot's width does
# under the other utilities, for which the algorithms' steps are set.
_MEAN_PRICE = 0.1
NEGLIGIBLE = 1e-6  # of the feeder's scale


class ReserveUtility(Utility):
    """What it is `offered` is the band's rooms, and its even width the mean capacity, by value."""

    is_two_sided, closes_slots = True, False

    def __init__(self, market: Market, scale: float, reach: Array, is_ac: bool) -> None:
        super().__init__(np.ones_like(reach), scale, reach)
        self._market, self._needs, self._is_ac = market, market.needs, is_ac
        self._total = _MEAN_PRICE * np.count_nonzero(self._needs.any(axis=1)) / scale
        self._shares = market.values / (market.values.sum() or 1.0)
        self.negligible = NEGLIGIBLE * scale
        self._least_worth = 1000 * self.negligible

    def nearest(self, target: Array, step: float | Array) -> Array:
        steps, market = np.broadcast_to(step, target.shape), self._market
        rooms = market.rooms(target - self.lost, self.uncontrolled)
        if market.is_fixed:
            moves = self._shortfalls(rooms, steps.ravel()).reshape(target.shape)
        else:
            moves = steps / steps.sum(axis=0) * self._shortfalls(rooms, steps.sum(axis=0))
        edges: Array = target + SIDES * moves
        return edges

    def best_width(self, target: Array, step: float | Array) -> Array:
        raise NotImplementedError("a reserve utility values the two edges; use `nearest`")

    def gradient(self, band: Array) -> Array:
        raise NotImplementedError("a reserve utility has no gradient; use `nearest`")

    def split(self, guess: Array, turn: int) -> tuple[Array, Array | None]:
        """Under AC flow the losses must be priced too, so all goes by the edges' prices."""
        if not self._market.is_fixed:
            prices = self._repaired(guess.mean(axis=0))
            return (0 * prices, SIDES * prices) if self._is_ac else (prices, None)
        within = 0.0 if self._is_ac else _LEVELS[turn % len(_LEVELS)]
        prices = self._repaired(np.concatenate([_levelled(side, within) for side in guess]))
        return 0 * guess[0], SIDES * prices.reshape(guess.shape)

    def trial_prices(self, width: Array, guess: Array | None, within: float) -> Array:
        assert guess is not None
        return self._repaired(_levelled(guess, within)) if self.edge_prices is None else guess

    def offered(self, width: Array, metered: Array | None) -> Array:
        assert metered is not None
        return self._market.rooms(metered, self.uncontrolled)

    def mean_width(self, width: Array) -> float:
        return geomean(width, (self.reach > 0).astype(float))

    def even_width(self, width: Array) -> float:
        return float(self._shares @ self._market.capacities(width))

    def worth(self, width: Array) -> float:
        return float(self._total * max(self.even_width(width), self._least_worth))

    def charged_bound(self, width: Array, prices: Array, earning: float) -> float:
        """Near no revenue the losses cost a fixed price, not a share, and the bound is affine."""
        if self.even_width(width) < self._least_worth:
            return self.even_width_bound(prices, earning)
        return super().charged_bound(width, prices, earning)

    def earned(self, prices: Array, offered: Array) -> float:
        return self.worth(offered)

    def gain(self, width: Array) -> float:
        return float(self._market.values.sum() / self._total)

    def geomean_bound(self, prices: Array, earning: float) -> float:
        return inf

    def even_width_bound(self, prices: Array, earning: float) -> float:
        return self._bound_and_slope(prices, earning)[0]

    def _bound_and_slope(self, prices: Array, earning: float) -> tuple[float, float]:
        """The rooms earn at most `earning`, and each product pays for the rooms that it needs."""
        if not self._shares.any():
            return 0.0, 0.0
        if self.edge_prices is not None:
            prices = self._room_prices()
        sold = self._shares > 0
        least = float(((prices @ self._needs)[sold] / self._shares[sold]).min())
        return (earning / least, 1 / least) if least > 0 else (inf, inf)

    def _holding(self, is_rescaled: bool) -> Array:
        """What the products leave of it. The bound rescales prices until one only just pays."""
        prices, slots, (sold,) = self._room_prices(), len(self.weights), self._shares.nonzero()
        if not self._market.is_fixed or not len(sold):
            return super()._holding(is_rescaled) * self._market.is_fixed
        paid = prices @ self._needs[:, sold] / self._shares[sold]
        left = np.append(np.zeros(slots), prices[slots:])
        for product in sold[np.argsort(paid)]:
            needs, total = self._needs[:, product], paid.min() if is_rescaled else self._total
            lack = total * self._shares[product] - needs @ (prices - left)
            left = left * (1 - needs * np.clip(lack / (needs @ left or inf), 0, 1))
        return left[slots:]

    def _room_prices(self) -> Array:
        assert self.edge_prices is not None
        edges = SIDES * self.edge_prices
        prices: Array = edges.ravel() if self._market.is_fixed else edges.mean(axis=0)
        return prices

    def _repaired(self, prices: Array) -> Array:
        """Raised until no product earns more than it pays, which would be without limit."""
        prices = prices.clip(0)
        for needs, share in zip(self._needs.T, self._shares, strict=True):
            if (lack := self._total * share - needs @ prices) > 0:
                prices = prices + lack * needs / (needs @ needs)
        return prices

    def _shortfalls(self, rooms: Array, steps: Array) -> Array:
        """(17): the z ≥ 0 that minimise Σ z²/(2·step) - revenue, if the rooms were so much more."""
        least = (self.margin + self._burnt).ravel() if self._market.is_fixed else 0 * rooms - inf
        scale = self.scale
        used, sold = self._needs.any(axis=1), self._shares > 0
        capacities, count = np.zeros(len(sold)), np.count_nonzero(sold)
        if count:
            own = rooms[used] / scale
            curvatures = np.append(np.zeros(count), scale**2 / steps[used])
            slopes = np.append(-scale * self._total * self._shares[sold], 0 * own)
            most = np.concatenate(
                [own, own - np.maximum(least[used] / scale, -1.0), np.zeros(count)]
            )
            capacities[sold] = scale * minimised(curvatures, slopes, self._limits, most)[:count]
        needed = np.maximum(np.where(used, self._needs @ capacities, -inf), least)
        shortfalls: Array = np.maximum(needed - rooms, 0.0)
        return shortfalls

    @cached_property
    def _limits(self) -> Any:
        from scipy import sparse

        needs = self._needs[self._needs.any(axis=1)][:, self._shares > 0]
        rooms, products = (-sparse.eye_array(count) for count in needs.shape)
        blocks: Any = [[sparse.csc_array(needs), rooms], [None, rooms], [products, None]]
        return sparse.block_array(blocks, format="csc")


def _levelled(prices: Array, within: float) -> Array:
    """Those within a share of each other get their mean."""
    groups, group, lowest = np.empty(len(prices), int), -1, -inf
    for slot in np.argsort(prices, kind="stable"):
        if prices[slot] > lowest + within * abs(prices[slot]):
            group, lowest = group + 1, prices[slot]
        groups[slot] = group
    return (np.bincount(groups, prices) / np.bincount(groups))[groups]
