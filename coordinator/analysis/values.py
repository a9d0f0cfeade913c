"""The buses' prices at the optimum, and what they say of the order of reactive power."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from feederflex.agents.projection.direct import Projector
from feederflex.coordinator.results.tables import Table, rounded
from feederflex.scenarios.arrays import KW_PER_MW, LOW, UP, Array, P, Q
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.problem import Problem

if TYPE_CHECKING:  # it imports CVXPY
    from feederflex.coordinator.optimum.sensitivity import Slopes

NEW_BATTERY = "new_battery_kwh"
# The order of reactive power is named if it costs this share, and sites within this are alike.
_ORDER_MATTERS, _ALIKE = 0.01, 0.1
_ROUNDING = 1e-3  # in kW or revenue: with no more than this, prices are not unique


class Prices(NamedTuple):
    """The objective's gain, in MW of width or in thousands of revenue."""

    injected: Array  # [bus, P or Q, UP or LOW, slot], for a MW or Mvar
    limits: Array  # [bus, 3]: for a unit of squared v_min and v_max, and an MVA of its rating


def price_columns(prices: Prices, rows: list[int]) -> Table:
    """Return the prices of these buses as columns of buses.csv."""
    return {
        f"price_{name}_{edge}": rounded(prices.injected[rows, power, side].ravel(), 9)
        for edge, side in (("up", UP), ("low", LOW))
        for name, power in (("p", P), ("q", Q))
    }


def ordering_hint(
    problem: Problem, prices: "Slopes", values: Table, objective: float
) -> str | None:
    """Give advice if inverters would earn much more at these prices with vars in any order."""
    if problem.substation.ordering != "all" or not np.abs(prices.limits[:, :2]).any():
        return None
    if problem.goal.recharge:  # which needs that order
        return None
    gain = 0.0
    for device in (device for device in problem.devices if device.size > 0):
        own = prices.injected[prices.connections.of_device[device.id]]
        gain += earning(device, own, is_ordered=False) - earning(device, own, is_ordered=True)
    if objective < _ROUNDING or KW_PER_MW * gain <= _ORDER_MATTERS * objective:
        return None
    sites = values["value"][values["key"] == NEW_BATTERY]
    alike = ""
    if np.ptp(sites) <= _ALIKE * sites.max():
        alike = ", so every site for a battery looks alike"
    return (
        'voltage limits bind through objective.ordering = "all", which keeps inverters from '
        f'holding the voltage with vars{alike}; try objective.ordering = "active"'
    )


def earning(device: Device, prices: Array, is_ordered: bool) -> float:
    """Return the most that a device can earn at its bus's prices."""
    if not device.size:
        return float(np.sum(prices * device.fallback_setpoints))
    return float(np.sum(prices * Projector(device, is_ordered).best_response(prices)))
