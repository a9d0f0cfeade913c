"""A device as solvers see it: the shape of its limits, whatever its kind."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from feederflex.scenarios.arrays import Array, P, Q
from feederflex.scenarios.devices.recharging import RechargingStore
from feederflex.scenarios.devices.store import Store


@dataclass(frozen=True, eq=False)
class Device:
    """The limits (4), (5) or (6). Arrays have the shape (2, slots): [P or Q]."""

    id: str
    bus: str
    kind: str
    lower: Array
    upper: Array
    fallback: Array  # what it does when it is not controlled, which keeps a store's limits
    rating: float = 0.0  # of its inverter, if it has one
    store: Store | None = None

    @cached_property
    def size(self) -> float:
        """Its rating, or else its largest range. Zero for a device that cannot be controlled."""
        return self.rating or float((self.upper - self.lower).max())

    @cached_property
    def power_range(self) -> Array:
        """The range of active power in each slot, zero where the device offers no width."""
        width: Array = self.upper[P] - self.lower[P]
        if self.store:
            width[self.store.closed_slots(self.lower[P], self.upper[P])] = 0
        return width

    @property
    def reach(self) -> Array:
        """The most width that it could offer in each slot, with all its storage spent there."""
        return np.minimum(self.power_range, self.store.room) if self.store else self.power_range

    @property
    def recharges(self) -> bool:
        return bool(self.store and self.store.recharges and self.size)

    @property
    def fallback_setpoints(self) -> Array:
        return self.fallback[:, None].repeat(2, axis=1)

    def from_slot(self, first: int, used: float) -> "Device":
        """Return the device from one slot on, when its store has so much `used`."""
        lower, upper, fallback = (
            a[:, first:].copy() for a in (self.lower, self.upper, self.fallback)
        )
        rest = replace(self, lower=lower, upper=upper, fallback=fallback)
        if not self.store:
            return rest
        store = self.store.from_slot(first, used, lower[P], upper[P])
        rest = replace(rest, store=store).with_fallback_in_limits()
        if not self.rating and not rest.power_range.any():  # it has only one way left
            return rest.uncontrolled()
        return rest

    def with_fallback_in_limits(self) -> "Device":
        """Return this store with a fallback that departs from this one where its level demands."""
        assert self.store
        active = self.store.uncontrolled_power(self.fallback[P], self.lower[P], self.upper[P])
        return replace(self, fallback=np.stack([active, self.fallback[Q]]))

    def recharging(self) -> "Device":
        """Return the device with any store free to recharge."""
        if not (store := self.store):
            return self
        return replace(self, store=RechargingStore(store.rooms, store.keep, store.loss))

    def uncontrolled(self) -> "Device":
        """Return the device held at its fallback."""
        return Device(self.id, self.bus, self.kind, self.fallback, self.fallback, self.fallback)
