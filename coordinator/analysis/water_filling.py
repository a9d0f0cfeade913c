"""Water-filling: the band that the devices could give if no voltage limit were in the way."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from feederflex.scenarios.arrays import Array, P
from feederflex.scenarios.problem import Problem
from feederflex.scenarios.utilities.log import LogUtility
from feederflex.scenarios.utilities.utility import Utility

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Basin:
    """The slots that count, as ground for storage to fill. Widths are in MW.

    This is (12), with the weights of (8): every slot under water has the same marginal utility.
    """

    utility: Utility
    slots: NDArray[np.intp]
    weights: Array  # averaging 1
    floor: Array  # R_t of (14)
    rating: Array  # the most power either way. This and the next three are by store.
    span: Array  # the most width that it can give in one slot
    room: Array  # the most width that it can give in all, in MW × slots
    nearer_room: Array  # the lesser of its room to charge and to discharge

    @classmethod
    def of(cls, problem: Problem, utility: Utility | None = None) -> Self:
        """Return a problem's basin, by default under its own utility."""
        slots = np.flatnonzero(problem.weights)
        weights = problem.weights[slots]
        stores = [(d, d.store) for d in problem.devices if d.store and d.power_range.any()]
        # The most that either trajectory could have moved by any slot.
        rooms = [store.supply.cumsum(axis=1).max(axis=1).clip(0) for _, store in stores]
        return cls(
            utility or problem.utility,
            slots,
            weights / weights.mean() if len(slots) else weights,
            instant_width(problem)[slots],
            np.array([np.abs([d.lower[P], d.upper[P]]).max() for d, _ in stores]),
            np.array([d.power_range.max() for d, _ in stores]),
            np.array([store.room for _, store in stores]),
            np.array([room.min() for room in rooms]),
        )

    @classmethod
    def for_geomean(cls, problem: Problem) -> Self:
        """Return the basin whose even width is the geometric mean, whatever the run maximises."""
        return cls.of(problem, LogUtility(problem.power_scale, problem.largest_width))

    def even_width(self, width: Array) -> float:
        """Return the constant width of the same utility (9a)."""
        return self.utility.even_width(width, self.weights)

    def levelled(self) -> Array:
        """Return the best widths if all flexibility could move between slots (Proposition 1)."""
        total = self.floor.sum() + self.room.sum()
        return self._pour(np.zeros_like(self.floor), self.weights, total)[1]

    def filled(self) -> tuple[float, Array]:
        """Return the level and the best widths if only the stores' share can move (Theorem 2)."""
        return self._pour(self.floor, self.weights, self.room.sum())

    def filled_within_ratings(self, order: NDArray[np.intp]) -> Array:
        """Return the best widths if no first k slots of `order` get more than the ratings allow.

        Their utility bounds the optimum of (13) for any order, and is that optimum if the order
        is by its marginal utility, highest first.
        """
        floor, weights, most = self.floor[order], self.weights[order], self._most_for_first(order)
        width = np.empty_like(floor)
        parts = [(0, len(order))]
        while parts:
            start, end = parts.pop()
            part, allowed = slice(start, end), most[start + 1 : end + 1] - most[start]
            width[order[part]] = poured = self._pour(floor[part], weights[part], allowed[-1])[1]
            # The slots that overdraw most take exactly their allowance, at a level of their own.
            overdrawn = ((poured - floor[part]).cumsum() - allowed)[:-1]
            if overdrawn.max(initial=0) > _ROUNDING * most[-1]:
                split = start + 1 + int(overdrawn.argmax())
                parts += [(start, split), (split, end)]
        return width

    def marginal_utility(self, width: Array) -> Array:
        return self.weights * self.utility.marginal(np.maximum(width, _ROUNDING))

    def curvature(self, width: Array) -> float:
        """Return the fastest that any slot's marginal utility falls with its width."""
        return float((self.weights * self.utility.curvature(width)).max())

    def _most_for_first(self, order: NDArray[np.intp]) -> Array:
        """Return the most width that all batteries can give the first 0, 1, 2... slots of `order`.

        By (6), one gives its whole span in a slot, and its room in all. Over the day's first t
        slots, one trajectory has only the nearer room, and the other moves at most t ratings.
        """
        ratings_by_split = np.arange(self.slots[-1] + 2.0)  # t, and 2 for each chosen slot after
        most = np.zeros(len(order) + 1)
        for count, slot in enumerate(self.slots[order], 1):
            ratings_by_split[: slot + 1] += 2
            from_start = self.nearer_room + self.rating * ratings_by_split.min()
            most[count] = np.min([self.room, count * self.span, from_start], axis=0).sum()
        return most

    def _pour(self, floor: Array, weights: Array, volume: float) -> tuple[float, Array]:
        if not len(floor):
            return 0.0, floor
        return self.utility.water_fill(floor, weights, volume)


def instant_width(problem: Problem) -> Array:
    """Return R_t of (14), in MW: what PV and flexible loads offer in each slot."""
    ranges = (d.power_range for d in problem.devices if not d.store)
    return sum(ranges, np.zeros(problem.substation.slots))
