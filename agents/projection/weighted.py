"""Projections in which a device's reactive power weighs less than its active power."""

import numpy as np

from feederflex.agents.projection.devices import Devices
from feederflex.scenarios.arrays import LOW, UP, Array, P, Q


def evenly_weighted(devices: Devices, targets: Array, weights: Array, last: Array) -> Array:
    """Return targets for a projection that weighs P and Q alike, in place of a weighted one.

    `weights` is that of Q against P, as [device, 1, slot]. It matters only where the two compete
    for an inverter's rating. So Q's excess is measured with P held at the `last` set-points, and
    scaled by its weight. That is exact once the set-points stand still.
    """
    targets = targets.copy()
    for device, target, weight, setpoints in zip(
        devices.limits, targets, weights, last, strict=True
    ):
        if device.rating:
            spare = np.sqrt(np.maximum(device.rating**2 - setpoints[P] ** 2, 0.0))
            most = np.minimum(spare, device.upper[Q])
            allowed = np.minimum(np.maximum(target[Q], -most), most)
            if devices.order_reactive:
                shared = target[Q].mean(axis=0).clip(-most.min(axis=0), most.min(axis=0))
                allowed = np.where(allowed[UP] < allowed[LOW], shared, allowed)
            target[Q] = allowed + weight * (target[Q] - allowed)
    return targets
