"""The `direct` local solver: what one device can do, found without a general optimiser.

Everything here is built on one operation, the projection onto the device's limits, which
`kernels.py` and `store_kernels.py` compute. A `Projector` answers three questions with it.

**Which allowed set-points are nearest to a target?** That is `project`, the step that algorithms
take in each iteration. A store's projection searches for the prices of its stored energy. The
caller keeps those prices between calls, as a *warm start*, so that a checkpoint can save them.

**Which allowed set-points earn the most at given prices?** That is `best_response`. It is a linear
program over the limits, and projecting a point that lies very far along the prices solves it. A
store's search is slow to settle for so far a point. So a store takes several shorter steps along
the prices, and projects after each: the proximal point method.

**At most how much could any allowed set-points earn?** That is `best_earnings`, and the stopping
check's proof needs it never to be too low. Without a store, it is what the far projection earns,
plus a bound on what the finite distance misses. With a store, the limits on the level are replaced
by prices on stored energy, which leaves a device without a store. By weak duality any such prices
give a true bound, so an unfinished search only makes it looser.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, log10

import numpy as np

from feederflex.agents.compiled.machine_code import kernel
from feederflex.scenarios.arrays import KEPT, LOW, SIDES, UP, Array, P, Q
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.store import Store, decayed

# How far a point is moved along its prices, in sizes of the device. After the far step, its
# projection earns the most to one part in a billion. After a store's, the search is still quick.
_FAR_STEP = 1e9
STORE_STEP = 30.0

# The proximal point method, for a store's best response.
_MOST_PROXIMAL_STEPS = 12
_TEN_TIMES_LONGER_AT = (1, 3, 5)  # these steps
_SETTLED = 1e-6  # the move, in sizes of the device, below which it ends

# Newton steps in the search for a store's prices. The level holds exactly wherever that ends.
_MOST_STEPS = 100
_MOST_STEPS_IN_A_STAGE = 500

_ORDER = 2  # the limit that keeps the two levels in order, after the floor and the ceiling
_ROUNDING = 1e-6  # the most that is forgiven of a level's limits, in sizes of the device


class Projector:
    """Solves over one device's limits, (4), (5) or (6), and the order (9b).

    Set-points and prices have the shape [P or Q, UP or LOW, slot]. A store that recharges has the
    row KEPT as well.
    """

    def __init__(self, device: Device, order_reactive: bool) -> None:
        self.device = device
        self.size = device.size
        self._has_level = bool(device.store and device.size)  # that its set-points can move
        self._order_reactive = order_reactive
        self._slots = device.lower.shape[1]
        self.rows = 3 if device.recharges else 2  # and as many limits on a level in each slot
        self._shape = (self.rows, 2, self._slots)
        self._unit_scale = np.ones(self._slots)

        # The limits, laid out as the kernels take them.
        self._box = np.array([device.lower, device.upper])
        self._q_max = float(device.upper[Q].max())  # a store's, each way and in every slot
        rows = [device.lower[P], device.upper[P]]
        if device.store:
            self._supply = _with_a_way_through(device, device.store).supply
            rows.extend(self._supply)
            self._energy_prices = np.zeros((self.rows, self._slots))
            self._scratch = np.empty((10, self._slots)), np.empty((9, self.rows, self._slots))
        self._active_limits = np.stack(rows)

    def new_warm_start(self) -> Array:
        """Return zero prices of stored energy, [limit, slot]. It is empty without a store."""
        return np.zeros((self.rows, self._slots if self.device.store else 0))

    def project(self, target: Array, warm_start: Array, step_scale: Array | None = None) -> Array:
        """Return the allowed set-points nearest to `target`, and update `warm_start` in place.

        Each slot's squared distance is divided by its `step_scale`, which matters only to a store.
        """
        point = np.empty(self._shape)
        self.project_into(point, target, warm_start, step_scale)
        return point

    def project_into(
        self, point: Array, target: Array, warm_start: Array, step_scale: Array | None
    ) -> None:
        """Do as `project`, and write the answer to `point`, which must not be `target`."""
        point[...] = target
        if self._has_level:
            scale = self._unit_scale if step_scale is None else step_scale
            if not self._search(point, warm_start, scale, _MOST_STEPS):
                self._search_in_stages(point, target, warm_start, scale)
        elif rating := self.device.rating:
            kernel("project_inverter")(point, self._box, self._slots, self._order_reactive, rating)
        else:
            kernel("project_load")(point, self._box, self._slots, self._order_reactive)

    def best_response(self, prices: Array) -> Array:
        """Return the allowed set-points that earn the most at these prices."""
        point, warm_start = np.zeros(self._shape), self.new_warm_start()
        point[:KEPT] = self.device.fallback_setpoints
        direction = self.size * prices / (np.abs(prices).max() or 1.0)
        if not self.device.store:
            return self.project(point + _FAR_STEP * direction, warm_start)
        for step in range(_MOST_PROXIMAL_STEPS):
            if step in _TEN_TIMES_LONGER_AT:
                direction, warm_start = 10 * direction, 10 * warm_start
            previous = point
            point = self.project(point + STORE_STEP * direction, warm_start)
            if np.abs(point - previous).max() <= _SETTLED * self.size:
                break
        return point

    def best_earnings(
        self,
        prices: Array,
        near: Array,
        warm_starts: Sequence[Array],
        rounds: Sequence[int],
        step: float = STORE_STEP,
    ) -> Array:
        """Return an upper bound on what any allowed set-points earn, at each of several prices.

        `prices`, `warm_starts` and `rounds` have a row for each. The bound is tight if the allowed
        set-points `near` earn the most. If they do not, more `rounds` or a longer `step`
        tighten that of a store.
        """
        rows = len(prices)
        # The kernels would read past the end of smaller arrays.
        prices = np.ascontiguousarray(prices, float).reshape(rows, *self._shape)
        near = np.ascontiguousarray(near, float).reshape(self._shape)
        if self._has_level:
            net_prices, earnings = self._price_stored_energy(
                prices, near, warm_starts, rounds, step
            )
        else:
            net_prices, earnings = prices, np.zeros(rows)
        if self.device.recharges:
            sizes = np.abs(prices[:, :KEPT]) + np.abs(prices[:, KEPT:])
            net_prices, prices = _at_best_kept(net_prices), sizes
        kernel("bound_earnings")(
            earnings,
            net_prices,
            prices,
            near,
            self._box,
            rows,
            self._slots,
            self._order_reactive,
            self.device.rating,
            self.size,
            _FAR_STEP,
        )
        return earnings

    def _price_stored_energy(
        self,
        prices: Array,
        near: Array,
        warm_starts: Sequence[Array],
        rounds: Sequence[int],
        step: float,
    ) -> tuple[Array, Array]:
        """Return each row of `prices` less the cost of stored energy, and the supply's worth.

        The prices of energy come from `rounds` steps of the proximal point method. The bound is
        true for any that fall over time, and for any price on the upper power between those of
        charge and discharge.
        """
        inverse_steps = np.abs(prices).max(axis=(1, 2, 3)) / (step * self.size)
        moves = prices / np.where(inverse_steps, inverse_steps, 1.0)[:, None, None, None]
        energy_prices = np.zeros((len(prices), self.rows, self._slots))
        paid_by_upper = np.zeros((len(prices), self._slots))
        for row in inverse_steps.nonzero()[0].tolist():
            point = near
            for _ in range(rounds[row]):
                point = point + moves[row]
                self._search(point, warm_starts[row], self._unit_scale, _MOST_STEPS)
                energy_prices[row] = warm_starts[row]
                paid_by_upper[row] = self._scratch[0][0]  # where the kernel leaves it
        on_power = np.stack([-paid_by_upper, energy_prices[:, LOW]], axis=1)
        net_prices = prices.copy()
        if self.device.recharges:
            on_power += SIDES * energy_prices[:, None, _ORDER]
            net_prices[:, KEPT] += inverse_steps[:, None, None] * on_power
        net_prices[:, P] += inverse_steps[:, None, None] * on_power
        worth = (energy_prices[:, :_ORDER] * self._supply).sum(axis=(1, 2))
        return net_prices, inverse_steps * worth

    def _search_in_stages(
        self, point: Array, target: Array, warm_start: Array, step_scale: Array
    ) -> None:
        """Project onto a store's limits afresh, when the search from `warm_start` did not settle.

        A far target makes the problem almost linear, and Newton's steps short. But its prices are
        about ten times those of a target that is a tenth as far. So start near, and move out.
        """
        distance = float(np.abs(target).max()) / self.size
        stages = int(log10(distance)) if 1 < distance < inf else 0
        warm_start[...] = 0
        for stage in range(stages, -1, -1):
            point[...] = np.multiply(target, 0.1**stage)
            warm_start *= 10
            is_settled = self._search(point, warm_start, step_scale, _MOST_STEPS_IN_A_STAGE)
        if not is_settled and self.device.recharges:
            # Clipping alone cannot always keep all three limits. But the point is now near them.
            self._search(point, self.new_warm_start(), self._unit_scale, _MOST_STEPS_IN_A_STAGE)

    def _search(self, point: Array, warm_start: Array, step_scale: Array, most_steps: int) -> bool:
        """Project a point in place onto a store's limits. Return whether the prices settled."""
        store = self.device.store
        assert store
        self._energy_prices[...] = warm_start  # which checks its shape, as the kernel cannot
        is_settled: bool = kernel("project_store")(
            point,
            self._energy_prices,
            step_scale,
            most_steps,
            self._active_limits,
            *self._scratch,
            self.rows,
            self._slots,
            self._order_reactive,
            self._q_max,
            self.device.rating or inf,
            store.keep,
            store.loss,
            self.size,
        )
        warm_start[...] = self._energy_prices
        return is_settled


def _at_best_kept(prices: Array) -> Array:
    """Return rows of prices for P and Q alone. Where keeping back pays, all the width is kept."""
    gain = np.maximum(prices[:, KEPT, LOW] - prices[:, KEPT, UP], 0.0)
    of_powers = prices[:, :KEPT].copy()
    of_powers[:, P] += SIDES * gain[:, None]
    return of_powers


def _with_a_way_through(device: Device, store: Store) -> Store:
    """Widen a store's rooms by the rounding with which it may miss them even when uncontrolled.

    A car that must charge flat out may fall short in the ninth digit. No set-points would then be
    allowed, so the prices of its energy would run away, and take the bound on its earnings along.
    """
    power = store.uncontrolled_power(device.fallback[P], device.lower[P], device.upper[P])
    needed = np.stack([store.used(power), -decayed(power, store.keep)])
    if 0 < (needed - store.rooms).max() <= _ROUNDING * device.size:
        return replace(store, rooms=np.maximum(store.rooms, needed))
    return store
