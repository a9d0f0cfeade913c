"""An equivalent of a subtree that nobody controls, so that its parent can go on without it.

Under `on_lost = "exclude"`, each bus sends its parent one during set-up. An equivalent is an array
[row, slot]. Its rows are:

- the subtree's injection, P and Q, with every device at its fallback;
- the lowest and the highest voltage at the parent for which the subtree's own limits hold;
- only if the flow has losses, two coefficients B. At the parent's voltage v, it injects B/v less.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.networks import ac
from feederflex.scenarios.networks.network import Branch
from feederflex.scenarios.problem import Bus

_INJECTION, _LOWEST, _HIGHEST, _LOSSES = slice(0, 2), 2, 3, slice(4, 6)
_ROWS = 6
_FITTED_VOLTAGES = 0.9, 1.1  # squared: B is fitted at two voltages in this ratio
_RATING_STEPS = 8  # each shrinks the error by about twice the share of the power that is lost


class ExcludedSubtrees(NamedTuple):
    """Several equivalents together, at the bus that feeds them."""

    injection: Array
    v_min: Array  # that bus's own limits, narrowed by theirs
    v_max: Array
    losses: Array  # B

    @classmethod
    def at(cls, bus: Bus, equivalents: Sequence[Array]) -> "ExcludedSubtrees":
        stacked = np.zeros((len(equivalents), _ROWS, bus.slots))
        for rows, equivalent in zip(stacked, equivalents, strict=True):
            rows[: len(equivalent)] = equivalent
        return cls(
            injection=stacked[:, _INJECTION].sum(axis=0),
            v_min=stacked[:, _LOWEST].max(axis=0, initial=bus.v_min),
            v_max=stacked[:, _HIGHEST].min(axis=0, initial=bus.v_max),
            losses=stacked[:, _LOSSES].sum(axis=0),
        )


def subtree_equivalent(bus: Bus, children: Sequence[Array]) -> Array:
    """Return the equivalent of a bus and all beyond it, from its children's equivalents."""
    line, beyond = bus.line, ExcludedSubtrees.at(bus, children)
    assert line
    injection = beyond.injection + sum(device.fallback for device in bus.devices)
    if bus.network_model.has_losses:
        return _across_lossy_line(bus, line, beyond._replace(injection=injection))
    rise = line.rise(injection)
    return np.array(
        [*injection, (beyond.v_min - rise) / line.gain, (beyond.v_max - rise) / line.gain]
    )


def _across_lossy_line(bus: Bus, line: Branch, subtree: ExcludedSubtrees) -> Array:
    """Towards the substation the flow is explicit. It is followed from four far voltages.

    The two limits give the parent's limits. Two more, between them, fix how the losses vary.
    """
    v_min = np.maximum(subtree.v_min, _least_voltage_within_rating(line, subtree))
    low, high = _FITTED_VOLTAGES
    first = np.minimum(np.maximum(low, v_min), subtree.v_max)
    far = np.maximum([v_min, subtree.v_max, first, first * high / low], ac.LEAST_VOLTAGE)

    leaving = subtree.injection[:, None] - subtree.losses[:, None] / far
    loss = bus.network_model.line_loss(line, leaving, far)
    arriving = leaving - loss.power
    lowest, highest, near_1, near_2 = (far - line.rise(leaving) + loss.voltage_drop) / line.gain

    # A line that is overloaded at both limits is so at any voltage. Crossed limits say that.
    loading = ac.loading(line, leaving, loss.power, far)[:2].min(axis=0)
    lowest = np.where(loading > (line.rating or np.inf), highest + 1, lowest)

    losses = (arriving[:, 3] - arriving[:, 2]) / (1 / near_1 - 1 / near_2)
    return np.array([*(arriving[:, 2] + losses / near_1), lowest, highest, *losses])


def _least_voltage_within_rating(line: Branch, subtree: ExcludedSubtrees) -> Array:
    """Return the far voltage, squared, below which the subtree's current passes the rating."""
    if not line.rating or line.rating_basis != "current":
        return np.zeros_like(subtree.v_min)
    voltage = np.ones_like(subtree.v_min)
    for _ in range(_RATING_STEPS):
        leaving = subtree.injection - subtree.losses / np.maximum(voltage, ac.COLLAPSE_PU**2)
        voltage = max(line.gain, 1.0) * (np.hypot(*leaving) / line.rating) ** 2
    return voltage
