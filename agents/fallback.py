"""What a subtree does when nobody controls it, so that its parent can go on without it.

Its rows are the injection [P, Q] and the parent's voltages between which its limits hold. Under AC
flow two more follow: the subtree injects less by those, divided by the parent's voltage.
"""

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.networks import ac
from feederflex.scenarios.networks.network import Branch
from feederflex.scenarios.problem import Bus

_INJECTION, _LOWEST, _HIGHEST, _LOSSES = slice(0, 2), 2, 3, slice(4, 6)
_USUAL_VOLTAGES = np.array([0.9, 1.1])  # squared
_RATING_STEPS = 8  # each shrinks the error by about twice the share of the power that is lost


def subtree_fallback(bus: Bus, children: list[Array]) -> Array:
    assert bus.line
    injected, v_min, v_max, losses = combined(bus, children)
    injected = injected + sum(device.fallback for device in bus.devices)
    if bus.power_flow == "ac":
        return _across_ac_line(bus.line, injected, v_min, v_max, losses)
    rise = bus.line.rise(injected)
    return np.array([*injected, (v_min - rise) / bus.line.gain, (v_max - rise) / bus.line.gain])


def combined(bus: Bus, fallbacks: list[Array]) -> tuple[Array, Array, Array, Array]:
    """At their parent: their injection, its narrowed limits, and their losses."""
    stacked = np.zeros((len(fallbacks), 6, bus.slots))
    for rows, fallback in zip(stacked, fallbacks, strict=True):
        rows[: len(fallback)] = fallback
    return (
        stacked[:, _INJECTION].sum(axis=0),
        stacked[:, _LOWEST].max(axis=0, initial=bus.v_min),
        stacked[:, _HIGHEST].min(axis=0, initial=bus.v_max),
        stacked[:, _LOSSES].sum(axis=0),
    )


def _across_ac_line(
    line: Branch, injected: Array, v_min: Array, v_max: Array, losses: Array
) -> Array:
    """Towards the substation the AC flow is explicit. Two voltages fix how the losses vary."""
    if line.rating and line.rating_basis == "current":
        v_min = np.maximum(v_min, _least_voltage_within_rating(line, injected, losses))
    first = np.minimum(np.maximum(_USUAL_VOLTAGES[0], v_min), v_max)
    far = np.maximum(
        [v_min, v_max, first, first * _USUAL_VOLTAGES[1] / _USUAL_VOLTAGES[0]], ac.LEAST_VOLTAGE
    )
    leaving = injected[:, None] - losses[:, None] / far
    current, _ = ac.current(line, leaving, far)
    arriving = leaving - ac.lost_power(line, current)
    lowest, highest, one, other = (far - line.rise(leaving) + ac.sag(line, current)) / line.gain
    loading = ac.loading(line, leaving, current, far)[:2].min(axis=0)
    lowest = np.where(loading > (line.rating or np.inf), highest + 1, lowest)  # then none will do
    losses = (arriving[:, 3] - arriving[:, 2]) / (1 / one - 1 / other)
    return np.array([*(arriving[:, 2] + losses / one), lowest, highest, *losses])


def _least_voltage_within_rating(line: Branch, injected: Array, losses: Array) -> Array:
    """Return the far voltage, squared, below which the subtree's current passes the rating."""
    assert line.rating
    voltage = np.ones(injected.shape[-1])
    for _ in range(_RATING_STEPS):
        power = np.hypot(*(injected - losses / np.maximum(voltage, ac.COLLAPSE_PU**2)))
        voltage = max(line.gain, 1.0) * (power / line.rating) ** 2
    return voltage
