"""The `direct` local solver: what one device can do, found without a general optimiser.

Everything here is built on one operation, the projection onto the device's limits, which
`kernels.py` computes. A `Projector` answers three questions with it.

**Which allowed set-points are nearest to a target?** That is `project`, the step that algorithms
take in each iteration. A store's projection searches for the prices of its stored energy. The
caller keeps those prices between calls, as a *warm start*, so that a checkpoint can save them.

**Which allowed set-points earn the most at given prices?** That is `best_response`. It is a linear
program over the limits, and projecting a point that lies very far along the prices solves it. A
store's search would not settle for so far a point. So a store takes several shorter steps along
the prices, and projects after each: the proximal point method.

**At most how much could any allowed set-points earn?** That is `best_earnings`, and the stopping
check's proof needs it never to be too low. Without a store, it is what the far projection earns,
plus a bound on what the finite distance misses. With a store, the limits on the level are replaced
by prices on stored energy, which leaves a device without a store. By weak duality any such prices
give a true bound, so an unfinished search only makes it looser.
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from feederflex.agents.compiled.machine_code import kernel
from feederflex.scenarios.arrays import LOW, UP, Array, P, Q
from feederflex.scenarios.devices.limits import Device

# How far a point is moved along its prices, in sizes of the device. After the far step, its
# projection earns the most to one part in a billion. After a store's, the search still settles.
_FAR_STEP = 1e9
_STORE_STEP = 30.0

# The proximal point method, for a store's best response.
_MOST_PROXIMAL_STEPS = 12
_TEN_TIMES_LONGER_AT = (1, 3, 5)  # these steps
_SETTLED = 1e-6  # the move, in sizes of the device, below which it ends


class _Accuracy(NamedTuple):
    """When the search for a store's prices ends. The level holds exactly wherever that is."""

    tolerance: float  # in sizes of the device
    most_steps: int


_EXACT = _Accuracy(tolerance=1e-8, most_steps=2000)
_ROUGH = _Accuracy(tolerance=1e-5, most_steps=200)


class Projector:
    """Solves over one device's limits, (4), (5) or (6), and the order (9b).

    Set-points and prices have the shape [P or Q, UP or LOW, slot].
    """

    def __init__(self, device: Device, order_reactive: bool) -> None:
        self.device = device
        self.size = device.size
        self._order_reactive = order_reactive
        self._slots = device.lower.shape[1]
        self._shape = (2, 2, self._slots)
        self._unit_scale = np.ones(self._slots)

        # The limits, laid out as the kernels take them.
        self._box = np.array([device.lower, device.upper])
        self._q_max = float(device.upper[Q].max())  # an inverter's, each way and in every slot
        rows = [device.lower[P], device.upper[P]]
        if device.store:
            rows.extend(device.store.supply)
            self._energy_prices = np.zeros((2, self._slots))
            self._scratch = np.empty((8, self._slots))
        self._active_limits = np.stack(rows)

    def new_warm_start(self) -> Array:
        """Return zero prices of stored energy, [UP or LOW, slot]. It is empty without a store."""
        return np.zeros((2, self._slots if self.device.store else 0))

    def project(self, target: Array, warm_start: Array, step_scale: Array | None = None) -> Array:
        """Return the allowed set-points nearest to `target`, and update `warm_start` in place.

        Each slot's squared distance is divided by its `step_scale`, which matters only to a store.
        """
        point = np.empty(self._shape)
        point[...] = target
        if self.device.store:
            scale = self._unit_scale if step_scale is None else step_scale
            self._project_store(point, warm_start, scale, _EXACT)
        else:
            self._project_each_slot(point)
        return point

    def best_response(self, prices: Array) -> Array:
        """Return the allowed set-points that earn the most at these prices."""
        point, warm_start = self.device.fallback_setpoints, self.new_warm_start()
        direction = self.size * prices / (np.abs(prices).max() or 1.0)
        if not self.device.store:
            return self.project(point + _FAR_STEP * direction, warm_start)
        for step in range(_MOST_PROXIMAL_STEPS):
            if step in _TEN_TIMES_LONGER_AT:
                direction, warm_start = 10 * direction, 10 * warm_start
            previous = point
            point = self.project(point + _STORE_STEP * direction, warm_start)
            if np.abs(point - previous).max() <= _SETTLED * self.size:
                break
        return point

    def best_earnings(
        self, prices: Array, near: Array, warm_starts: Sequence[Array], rounds: Sequence[int]
    ) -> Array:
        """Return an upper bound on what any allowed set-points earn, at each of several prices.

        `prices`, `warm_starts` and `rounds` have a row for each. The bound is tight if the allowed
        set-points `near` earn the most. If they do not, more `rounds` tighten that of a store.
        """
        largest_prices = np.abs(prices).max(axis=(1, 2, 3))
        # Start with what the far step may miss. If z is the projection of near + step·c, then
        # c·y ≤ c·z + |y - near|²/(4·step) for every allowed y.
        earnings: Array = largest_prices * (self._slots * 2 * self.size / _FAR_STEP)
        if self.device.store and self.size:
            prices = prices.copy()
            for row in largest_prices.nonzero()[0]:
                step = _STORE_STEP * self.size / largest_prices[row]
                earnings[row] += self._price_stored_energy(
                    prices[row], near, step, warm_starts[row], rounds[row]
                )
        steps = _FAR_STEP * self.size / np.where(largest_prices, largest_prices, 1.0)
        best = np.ascontiguousarray(near + steps[:, None, None, None] * prices)
        for point in best:
            self._project_each_slot(point)
        earnings += (prices * best).sum(axis=(1, 2, 3))
        return earnings

    def _price_stored_energy(
        self, prices: Array, near: Array, step: float, warm_start: Array, rounds: int
    ) -> float:
        """Take the cost of stored energy off `prices` in place. Return the supply's worth.

        The prices of energy come from `rounds` steps of the proximal point method. The bound is
        true for any that fall over time, and for any price on the upper power between those of
        charge and discharge.
        """
        assert self.device.store
        accuracy = _EXACT if rounds > 1 else _ROUGH
        for _ in range(rounds):
            near = np.ascontiguousarray(near + step * prices)
            self._project_store(near, warm_start, self._unit_scale, accuracy)
        paid_by_upper = self._scratch[0]  # where the kernel leaves it
        prices[P, UP] -= paid_by_upper / step
        prices[P, LOW] += warm_start[LOW] / step
        return float(np.vdot(warm_start, self.device.store.supply)) / step

    def _project_store(
        self, point: Array, warm_start: Array, step_scale: Array, accuracy: _Accuracy
    ) -> None:
        """Project a point in place onto all of a store's limits."""
        device, store = self.device, self.device.store
        assert store
        if not device.rating:  # so it has no reactive power
            point[Q] = 0
        self._energy_prices[...] = warm_start
        kernel("project_store")(
            point,
            self._active_limits,
            step_scale,
            self._energy_prices,
            self._scratch,
            self._slots,
            self._order_reactive,
            self._q_max,
            device.rating or inf,
            store.keep,
            store.loss,
            accuracy.tolerance * self.size,
            accuracy.most_steps,
        )
        warm_start[...] = self._energy_prices

    def _project_each_slot(self, point: Array) -> None:
        """Project a point in place onto all limits but those on a store's level."""
        if rating := self.device.rating:
            kernel("project_inverter")(
                point, self._active_limits, self._slots, self._order_reactive, self._q_max, rating
            )
        else:
            kernel("project_load")(point, self._box, self._slots, self._order_reactive)
