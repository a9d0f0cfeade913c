"""The devices' part of the central problem. Matrices have a row for each, and a column by slot.

An interior-point solver needs an interior and numbers near 1. So a set-point whose limits meet
is a constant, not a variable, and each quantity is measured against its own natural size.
"""

from collections.abc import Iterator, Sequence

import cvxpy as cp
import numpy as np
from scipy import sparse

from feederflex.coordinator.optimum.prices import Nudges
from feederflex.scenarios.arrays import LOW, SIDES, UP, Array, Mask, P, Q
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.recharging import offered
from feederflex.scenarios.problem import Problem

Constraints = Iterator[cp.Constraint]


class Fleet:
    """The devices' variables. A set-point is `middle + reach·position`, from -1 to 1.

    Arrays are indexed [P or Q, device, slot], and `position` holds only the `free` entries.
    """

    def __init__(self, problem: Problem, nudges: Nudges | None = None) -> None:
        self.devices, self.nudges = problem.devices, nudges
        self._withheld = problem.withheld
        self.ordering = problem.substation.ordering
        shape = (len(self.devices), 2, 2, problem.substation.slots)
        lower, upper = np.reshape([_box(d) for d in self.devices], shape).transpose(1, 2, 0, 3)
        self.middle, self.reach = (upper + lower) / 2, (upper - lower) / 2
        self.free = self.reach > 0
        self.position = {
            (power, side): cp.Variable(int(self.free[power].sum()))
            for power in (P, Q)
            for side in (UP, LOW)
        }
        self.recharging = [
            row for row, d in enumerate(self.devices) if d.recharges and self.free[P, row].any()
        ]
        # The width that each of those keeps back, in units of its reach, where it has any.
        self.may_keep = np.zeros_like(self.free[P])
        self.may_keep[self.recharging] = self.free[P, self.recharging]
        self.kept_share = cp.Variable(int(self.may_keep.sum())) if self.recharging else None

    def offset(self, power: int, side: int) -> cp.Expression:
        """Each set-point's distance from its middle, in MW or Mvar."""
        return _spread(self.position[power, side], self.free[power], self.reach[power])

    def kept(self, side: int) -> cp.Expression:
        """What each device that keeps width back adds to an edge, in MW."""
        assert self.kept_share is not None
        return -float(SIDES[side, 0]) * _spread(self.kept_share, self.may_keep, self.reach[P])

    def offered(self, side: int) -> cp.Expression:
        """The `offset` of each device's offered active power."""
        return self.offset(P, side) + self.kept(side) if self.recharging else self.offset(P, side)

    @property
    def width(self) -> cp.Expression:
        if self.nudges:
            return self.edge(UP) - self.edge(LOW)
        width = cp.sum(self.offered(UP) - self.offered(LOW), axis=0)
        return width - self._withheld.sum(axis=0)

    def edge(self, side: int) -> cp.Expression:
        """The devices' summed active power, by slot, less what a firm band cannot count on."""
        middle = self.middle[P].sum(axis=0) - SIDES[side] * self._withheld[side]
        edge = middle + cp.sum(self.offered(side), axis=0)
        return edge + cp.sum(self.nudges.injected[P, side], axis=0) if self.nudges else edge

    def setpoints(self) -> Array:
        setpoints = np.stack([self.middle, self.middle], axis=1)
        for (power, side), position in self.position.items():
            free = self.free[power]
            if free.any():
                setpoints[power, side, free] += self.reach[power, free] * position.value
        if self.recharging:
            setpoints = np.concatenate([setpoints, [[self.kept(s).value for s in (UP, LOW)]]])
        return offered(np.moveaxis(setpoints, 2, 0), np.array([d.rating for d in self.devices]))


def _spread(values: cp.Expression, free: Mask, reach: Array) -> cp.Expression:
    """Return [device, slot], with each of the values times its reach at a free entry."""
    spread = sparse.diags_array(reach.ravel()).tocsc()[:, free.ravel()]
    return cp.reshape(spread @ values, free.shape, order="C")


def device_constraints(fleet: Fleet) -> Constraints:
    for limits in (_power_limits, _inverter_ratings, _charge_limits, _ordering, _recharging):
        yield from limits(fleet)


def _power_limits(fleet: Fleet) -> Constraints:
    """(4), and the first half of (5). An order implies the two limits that lie inside it."""
    for power in (P, Q):
        yield fleet.position[power, UP] <= 1
        yield fleet.position[power, LOW] >= -1
    if fleet.ordering == "active":
        yield fleet.position[Q, UP] >= -1
        yield fleet.position[Q, LOW] <= 1


def _inverter_ratings(fleet: Fleet) -> Constraints:
    """The second half of (5), and (6b). Where active power is fixed, `_box` has said it all."""
    inverters = np.flatnonzero([device.rating for device in fleet.devices])
    rows, slots = np.nonzero(fleet.free[P, inverters])
    if not len(rows):
        return
    at = inverters[rows], slots
    rating = np.array([device.rating for device in fleet.devices])[inverters[rows]]
    for side in (UP, LOW):
        p, q = (
            (fleet.middle[power][at] + fleet.offset(power, side)[at]) / rating for power in (P, Q)
        )
        yield cp.SOC(np.ones(len(rating)), cp.vstack([p, q]), axis=0)


def _charge_limits(fleet: Fleet) -> Constraints:
    """(6a), after every slot. By (9b), the upper trajectory is the emptier of the two."""
    stores = {n: d.store for n, d in enumerate(fleet.devices) if d.store and fleet.free[P, n].any()}
    ideal = [n for n, s in stores.items() if s.keep == s.loss == 1 and not fleet.middle[P, n].any()]
    for rows in filter(None, (ideal, sorted(stores.keys() - ideal))):
        unit = fleet.reach[P, rows].max(axis=1, keepdims=True)
        up, low = (fleet.offered(side)[rows] / unit for side in (UP, LOW))
        rooms = np.stack([stores[row].rooms for row in rows], axis=1) / unit
        if rows is ideal:
            yield from (cp.cumsum(up, axis=1) <= rooms[UP], -cp.cumsum(low, axis=1) <= rooms[LOW])
            continue
        keep, loss = (
            column([getattr(stores[row], key) for row in rows]) for key in ("keep", "loss")
        )
        used, filled, middle = (
            cp.Variable(up.shape),
            cp.Variable(up.shape),
            fleet.middle[P, rows] / unit,
        )
        earlier = sparse.eye_array(up.shape[1], k=1)
        drawn, stored = (x - cp.multiply(keep, x @ earlier) for x in (used, filled))
        yield from (
            drawn >= middle + up,
            drawn >= cp.multiply(loss, middle + up),
            used <= rooms[UP],
        )
        yield from (stored == -middle - low, filled <= rooms[LOW])


def _ordering(fleet: Fleet) -> Constraints:
    """(9b)."""
    for power in (P, Q) if fleet.ordering == "all" else (P,):
        yield fleet.position[power, UP] >= fleet.position[power, LOW]


def _recharging(fleet: Fleet) -> Constraints:
    """A store keeps back no more than its width, and its two levels stay in order."""
    if fleet.kept_share is None:
        return
    rows, is_kept = fleet.recharging, fleet.may_keep[fleet.free[P]]
    yield fleet.kept_share >= 0
    yield fleet.kept_share <= (fleet.position[P, UP] - fleet.position[P, LOW])[is_kept]
    unit = fleet.reach[P, rows].max(axis=1, keepdims=True)
    width = (fleet.offered(UP) - fleet.offered(LOW))[rows] / unit
    keep = column([store.keep for row in rows if (store := fleet.devices[row].store)])
    apart, earlier = cp.Variable(width.shape, nonneg=True), sparse.eye_array(width.shape[1], k=1)
    yield apart - cp.multiply(keep, apart @ earlier) == width


def offered_within_ratings(fleet: Fleet) -> Constraints:
    """Leave each store's reactive power room at both its offered powers, so that none gives way.

    Under AC flow a round's model is then made around the very set-points that were solved for.
    """
    ratings = np.array([device.rating for device in fleet.devices])
    at = np.nonzero(fleet.may_keep & (ratings > 0)[:, None])
    for side in (UP, LOW) if len(at[0]) else ():
        p = (fleet.middle[P][at] + fleet.offered(side)[at]) / ratings[at[0]]
        q = (fleet.middle[Q][at] + fleet.offset(Q, side)[at]) / ratings[at[0]]
        yield cp.SOC(np.ones(len(at[0])), cp.vstack([p, q]), axis=0)


def _box(device: Device) -> Array:
    """A device's lower and upper limits, narrowed to what its charge and rating allow."""
    box = np.stack([device.lower, device.upper])
    if store := device.store:  # in one slot, at most from one limit to the other
        before = np.column_stack([store.rooms[:, 0].clip(0), store.keep * store.rooms[:, :-1]])
        box[:, P] = np.clip(
            [-store.rooms[LOW] - before[UP], store.rooms[UP] + before[LOW]], *box[:, P]
        )
    if device.rating:
        spare = np.sqrt(device.rating**2 - np.clip(0, device.lower[P], device.upper[P]) ** 2)
        box[:, Q] = box[:, Q].clip(-spare, spare)
    return box


def column(values: Sequence[float]) -> Array:
    return np.reshape(values, (-1, 1))
