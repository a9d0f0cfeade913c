"""The `direct` local solver: each device's nearest allowed set-points, and its best earning."""

from collections.abc import Sequence
from math import inf

import numpy as np

from feederflex.agents.compiled.machine_code import kernel
from feederflex.scenarios.arrays import LOW, UP, Array, P, Q
from feederflex.scenarios.devices.limits import Device

# How far along its prices a point is pushed, in ratings. Far enough that its projection earns
# the most, to one part in a billion; for a store, near enough that the energy prices settle.
_FAR = 1e9
_STORE_REACH = 30.0
_MOST_TURNS, _LONGER_AT, _STILL = 12, (1, 3, 5), 1e-6
# The search for a store's prices ends within a share of its size, or after so many steps. Its level
# is repaired exactly afterwards, and any prices give a true bound, so neither bears on safety.
_Effort = tuple[float, int]
_EXACT, _ROUGH = (1e-8, 2000), (1e-5, 200)


class Projector:
    """One device's set: (4), (5) or (6), with the order (9b). Set-points are (2, 2, slots)."""

    def __init__(self, device: Device, order_reactive: bool) -> None:
        self.device = device
        self.size = device.size
        self._order_q = order_reactive
        self._slots = device.lower.shape[1]
        self._box, self._even = np.array([device.lower, device.upper]), np.ones(self._slots)
        self._q_max = float(device.upper[Q].max())  # an inverter's, each way and in every slot
        self._shape = (2, 2, self._slots)
        self._limits = np.stack(
            [device.lower[P], device.upper[P], *(device.store.supply if device.store else ())]
        )
        if device.store:  # its kernel works in place on these
            self._prices, self._work = np.zeros((2, self._slots)), np.empty((8, self._slots))

    def new_warm_start(self) -> Array:
        """A store's prices of what it holds. The caller keeps them, as part of its state."""
        return np.zeros((2, self._slots if self.device.store else 0))

    def project(self, target: Array, warm_start: Array, ease: Array | None = None) -> Array:
        """The allowed set-points nearest to `target`. Updates `warm_start` in place.

        Each slot's squared distance is divided by its `ease`, which matters only to a store.
        """
        point = np.empty(self._shape)
        point[...] = target
        if self.device.store:
            self._project_store(point, warm_start, self._even if ease is None else ease, _EXACT)
        else:
            self._project_each_slot(point)
        return point

    def best_response(self, prices: Array) -> Array:
        """A store's is found by the proximal point method, which ends when it stands still."""
        point, warm_start = self.device.fallback_setpoints, self.new_warm_start()
        direction = self.size * prices / (np.abs(prices).max() or 1.0)
        if not self.device.store:
            return self.project(point + _FAR * direction, warm_start)
        for turn in range(_MOST_TURNS):
            if turn in _LONGER_AT:
                direction, warm_start = 10 * direction, 10 * warm_start
            last, point = point, self.project(point + _STORE_REACH * direction, warm_start)
            if np.abs(point - last).max() <= _STILL * self.size:
                break
        return point

    def best_earnings(
        self, prices: Array, near: Array, warm_starts: Sequence[Array], rounds: Sequence[int]
    ) -> Array:
        """At each of several `prices`, an upper bound on what any allowed set-points earn.

        It is tight when `near` earns the most. More `rounds` tighten a store's where it does not.
        """
        scales = np.abs(prices).max(axis=(1, 2, 3))
        # For a projection z of near + step·c, c·y ≤ c·z + |y - near|²/(4·step) for every allowed y.
        earnings: Array = scales * (self._slots * 2 * self.size / _FAR)
        if self.device.store and self.size:
            prices = prices.copy()
            for row in scales.nonzero()[0]:
                step = _STORE_REACH * self.size / scales[row]
                earnings[row] += self._sell_store(
                    prices[row], near, step, warm_starts[row], rounds[row]
                )
        steps = _FAR * self.size / np.where(scales, scales, 1.0)
        best = np.ascontiguousarray(near + steps[:, None, None, None] * prices)
        for point in best:
            self._project_each_slot(point)
        earnings += (prices * best).sum(axis=(1, 2, 3))
        return earnings

    def _sell_store(
        self, prices: Array, near: Array, step: float, warm_start: Array, rounds: int
    ) -> float:
        """The worth of what is stored. Its price is taken off `prices`, which separates the slots.

        Any falling prices of stored energy give a true bound. So does any price that the upper
        power pays between those of charge and discharge.
        """
        assert self.device.store
        for _ in range(rounds):
            near = np.ascontiguousarray(near + step * prices)
            self._project_store(near, warm_start, self._even, _EXACT if rounds > 1 else _ROUGH)
        prices[P, UP] -= self._work[0] / step
        prices[P, LOW] += warm_start[LOW] / step
        return float(np.vdot(warm_start, self.device.store.supply)) / step

    def _project_store(self, point: Array, warm_start: Array, ease: Array, effort: _Effort) -> None:
        device, store = self.device, self.device.store
        assert store
        if not device.rating:  # so it has no reactive power
            point[Q] = 0
        self._prices[...] = warm_start
        tolerance, most_steps = effort
        kernel("project_store")(
            point,
            self._limits,
            ease,
            self._prices,
            self._work,
            self._slots,
            self._order_q,
            self._q_max,
            device.rating or inf,
            store.keep,
            store.loss,
            tolerance * self.size,
            most_steps,
        )
        warm_start[...] = self._prices

    def _project_each_slot(self, point: Array) -> None:
        if rating := self.device.rating:
            kernel("project_inverter")(
                point, self._limits, self._slots, self._order_q, self._q_max, rating
            )
        else:
            kernel("project_load")(point, self._box, self._slots, self._order_q)
