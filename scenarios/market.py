"""Reserve products as numbers, and the capacities that a band can sell.

A band has *rooms*: with a fixed baseline, how far each edge lies beyond it in each slot, and with a
chosen one, its width. The capacities c fit if `needs @ c` is within them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from feederflex.scenarios.arrays import LOW, SIDES, UP, Array


@dataclass(frozen=True, eq=False)
class Market:
    cover: Array  # [UP or LOW, slot, product]: 1 where the product needs room on that side
    prices: Array  # for a kW held through one slot
    is_fixed: bool  # whether the baseline is the uncontrolled power

    @cached_property
    def values(self) -> Array:
        """What a kW of each product earns."""
        values: Array = self.prices * self.cover.max(axis=0).sum(axis=0)
        return values

    @cached_property
    def needs(self) -> Array:
        """[room, product]: how much of each room a unit of each product takes."""
        return self.cover.reshape(-1, len(self.prices)) if self.is_fixed else self.cover.sum(axis=0)

    def from_slot(self, first: int) -> "Market":
        return Market(self.cover[:, first:], self.prices, self.is_fixed)

    def rooms(self, edges: Array, uncontrolled: Array | None) -> Array:
        if self.is_fixed:
            assert uncontrolled is not None
            return np.ravel(SIDES * (edges - uncontrolled))
        width: Array = edges[UP] - edges[LOW]
        return width

    def capacities(self, rooms: Array) -> Array:
        """Return the capacities that fit the rooms and earn the most. An unpaid product gets 0."""
        needs, rooms = self.needs, np.nan_to_num(rooms).clip(0)
        found, (sold,) = np.zeros(len(self.prices)), self.values.nonzero()
        if (needs[:, sold] > 0).sum(axis=1).max() > 1 and rooms.any():  # some compete for room
            unit, values = rooms.max(), self.values[sold] / self.values.max()
            limits = np.vstack([needs[:, sold], -np.eye(len(sold))])
            most = np.append(rooms / unit, np.zeros(len(sold)))
            found[sold] = unit * minimised(0 * values, -values, limits, most).clip(0)
        # That is right only to the solver's accuracy. Each in turn now takes just what is left.
        for product in (
            *sold[np.argsort(-found[sold])][::-1],
            *sold[np.argsort(-self.values[sold])],
        ):
            found[product], rows = 0.0, needs[:, product] > 0
            left = (rooms - needs @ found)[rows] / needs[rows, product]
            found[product] = max(left.min(), 0.0)
        return found

    def held(self, capacities: Array) -> Array:
        """Return how much is held ready each way: [UP or LOW, slot]."""
        held: Array = self.cover @ capacities
        return held


def minimised(curvatures: Array, slopes: Array, limits: Any, most: Array) -> Array:
    """Return the x with `limits @ x <= most` that minimises Σ curvature·x²/2 + slope·x."""
    import clarabel
    from scipy import sparse

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    places = np.arange(len(slopes) + 1)
    hessian = sparse.csc_array((curvatures, places[:-1], places))
    cones = [clarabel.NonnegativeConeT(len(most))]
    solver = clarabel.DefaultSolver(
        hessian, slopes, sparse.csc_array(limits), most, cones, settings
    )
    return np.array(solver.solve().x)
