"""ADMM's part for the width that recharging stores keep back.

That width injects nothing, so no line or voltage feels it. Its targets are simply added up the
tree, and the substation clears the band with them. The band's own cost then comes down, unchanged
by any limit. A line with no such store beyond it carries neither.
"""

from typing import NamedTuple

import numpy as np

from feederflex.agents.projection.devices import Devices
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import KEPT, Array

TARGET, COMPLIANCE = "kept", "kept_compliance"  # up
BAND_COST = "band_cost"  # down: the true cost of a unit on each edge


def shapes(slots: int) -> Shapes:
    return {TARGET: (2, slots), COMPLIANCE: (), BAND_COST: (2, slots)}


class Kept(NamedTuple):
    """At a cost y, a subtree's stores would add `target - compliance·y` to the band's edges."""

    target: Array
    compliance: float

    def as_fields(self) -> Fields:
        return {TARGET: self.target, COMPLIANCE: np.array(self.compliance)}


def of_subtree(devices: Devices, targets: Array, rho: Array, children: list[Fields]) -> Kept | None:
    parts = [Kept(note[TARGET], float(note[COMPLIANCE])) for note in children if TARGET in note]
    if devices.has_kept:
        own = devices.recharges
        parts.append(Kept(targets[own, KEPT].sum(axis=0), float((1 / rho[own]).sum())))
    if not parts:
        return None
    return Kept(np.sum([part.target for part in parts], axis=0), sum(p.compliance for p in parts))


def device_costs(devices: Devices, of_powers: Array, of_band: Array) -> Array:
    """Return the cost of each row of the devices' set-points."""
    if not devices.has_kept:
        return of_powers
    costs = np.zeros_like(devices.fallback)
    costs[:, :KEPT], costs[devices.recharges, KEPT] = of_powers, of_band
    return costs
