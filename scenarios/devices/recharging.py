"""A store that may recharge: its two trajectories of active power may cross.

The upper trajectory still keeps the floor, and the lower the ceiling. But only their levels are
ordered. Where the powers cross, the two levels draw together, so the store returns towards a known
level whatever was requested before. Other devices then make up the width that it takes away.

The feeder's limits must hold wherever the store stands between its trajectories. So solvers work
with *planned* set-points, which are ordered and enclose those. They have a third row beside P and
Q: the width k that the store keeps back, as (-k, +k). It injects nothing. Added to P, it gives the
trajectories that are *offered*, which are all that a result holds.

docs/guides/recharge.md has the mathematics.
"""

from dataclasses import dataclass

import numpy as np

from feederflex.scenarios.arrays import KEPT, LOW, UP, Array, Mask, P, Q
from feederflex.scenarios.devices.store import Store, decayed

# A line's planned loading keeps a margin for that on the offered edges. This share of its rating is
# the most, so that a wild early iterate cannot close the line.
MOST_RATING_MARGIN = 0.5


@dataclass(frozen=True, eq=False)
class RechargingStore(Store):
    recharges = True

    @property
    def room(self) -> float:
        """The most that a band's widths can add up to, between two recharges."""
        return max(super().room, float(self.rooms.sum(axis=0).max()))

    def closed_slots(self, least: Array, most: Array) -> Mask:
        """Return only the slots that end at a fixed level, since it can recharge before them."""
        return self._ends_fixed(least, most)

    def recharging_power(self, planned: Array, given: Array) -> Array:
        """Return its power in a slot in which its trajectories cross, whatever is requested.

        Of the powers between the two, some end the slot between the two planned levels. This is
        the middle one. `planned` is [UP or LOW, slot], from the plan's first slot to this one.
        `given` is [..., slot]: the powers that it has given before this one.
        """
        decay = self.keep ** np.arange(given.shape[-1], 0, -1)
        carried = np.maximum(given, self.loss * given) @ decay
        rooms = self.used(planned[UP])[-1] - carried, decayed(planned[LOW], self.keep)[-1] - carried
        most, least = (np.minimum(room, room / self.loss).clip(*planned[:, -1]) for room in rooms)
        power: Array = (most + least) / 2
        return power


def offered(planned: Array, ratings: Array) -> Array:
    """Return [device, P or Q, UP or LOW, slot] from planned set-points.

    Reactive power gives way to an inverter's rating. Where the trajectories cross, it leaves room
    for either of them, since the store's level then decides where between them it stands.
    """
    if planned.shape[1] <= KEPT:
        return planned
    setpoints = planned[:, :KEPT].copy()
    setpoints[:, P] += planned[:, KEPT]
    size, is_crossed = np.abs(setpoints[:, P]), setpoints[:, P, UP] < setpoints[:, P, LOW]
    size = np.where(is_crossed[:, None], size.max(axis=1, keepdims=True), size)
    spare = np.sqrt(np.maximum(ratings[:, None, None] ** 2 - size**2, 0.0))
    spare = np.where((ratings > 0)[:, None, None] & (planned[:, KEPT] != 0), spare, np.inf)
    setpoints[:, Q] = setpoints[:, Q].clip(-spare, spare)
    return setpoints


def uncrossed(setpoints: Array) -> Array:
    """Return set-points [..., P or Q, UP or LOW, slot] with the higher active power on top."""
    ordered = setpoints.copy()
    ordered[..., P, :, :] = -np.sort(-setpoints[..., P, :, :], axis=-2)
    return ordered
