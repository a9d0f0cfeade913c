"""What the stopping check adds where stores recharge.

The feeder's limits are checked on the planned set-points, as ever. But the band is the *offered*
ones, so pass 1 also adds up how those differ. With losses they need a flow of their own.

A safe band cannot be trimmed slot by slot, since a store that gave less in the morning could not
take as much back at noon. So every slot and both edges give up the same share.
"""

import numpy as np

from feederflex.agents.projection.devices import Devices
from feederflex.agents.site import Site
from feederflex.agents.stopping import notes, trimming
from feederflex.agents.stopping.state import CheckState
from feederflex.protocol.messages import Fields
from feederflex.scenarios.arrays import KEPT, UP, Array, P, Q
from feederflex.scenarios.devices.recharging import MOST_RATING_MARGIN
from feederflex.scenarios.networks import ac
from feederflex.scenarios.networks.network import Branch

_TRIMS: Array = np.exp2(-np.arange(1.0, 16.0))  # that a store with losses tries
_ROUNDING = 1e-8  # of a level, in sizes of the store


def report_up(devices: Devices, setpoints: Array, children: list[Fields]) -> Fields:
    """Return the field of pass 1, if the subtree has a store that recharges."""
    parts = [note[notes.KEPT] for note in children if notes.KEPT in note]
    if devices.has_kept:
        parts.append((devices.offered(setpoints) - setpoints[:, :KEPT]).sum(axis=0))
    return {notes.KEPT: np.sum(parts, axis=0)} if parts else {}


def least_left(devices: Devices, setpoints: Array) -> float:
    """Return the least share of its width to which this bus can be trimmed.

    Only losses can make that more than zero: the lower trajectory, towards which the upper moves,
    may lose more and need not keep the floor.
    """
    least = 0.0
    for row in devices.recharges.nonzero()[0].tolist():
        device = devices.limits[row]
        assert device.store
        if device.store.loss > 1:
            offered = setpoints[row, P] + setpoints[row, KEPT]
            upper = trimming.trimmed(offered, _TRIMS[:, None, None])[:, UP]
            excess = (device.store.used(upper) - device.store.rooms[UP]).max(axis=1)
            least = max(least, 1 - 2 * _TRIMS[excess <= _ROUNDING * device.size].max(initial=0.0))
    return least


def even_trim(trim: Array, least: float) -> Array:
    """Return the same trim for all slots and edges. It is 1 if that leaves less than `least`."""
    most = float(trim.max())
    return np.full_like(trim, most if 1 - 2 * most >= least else 1.0)


def offered_losses(site: Site, state: CheckState, children: list[Fields]) -> Fields:
    """Return for pass 1 the subtree's losses on the offered edges, at the last check's voltages."""
    if state.offered_voltage is None:
        return {}
    voltage = np.maximum(state.offered_voltage, ac.LEAST_VOLTAGE)
    lost = site.excluded_losses[:, None] / voltage + np.zeros((2, 2, site.slots))
    lost += sum(note[notes.OFFERED_LOST] for note in children)
    if site.line:
        leaving = state.flows[notes.INJECTION] + state.flows.get(notes.KEPT, 0.0) - lost
        state.offered_leaving = leaving
        lost += ac.AcNetwork.line_loss(site.line, leaving, voltage).power
    return {notes.OFFERED_LOST: lost}


def offered_voltage(line: Branch, state: CheckState, above: Array) -> Fields:
    """Find the squared voltage on the offered edges, and return its field of pass 2."""
    leaving, last = state.offered_leaving, state.offered_voltage
    if leaving is None or last is None:  # at the first check
        voltage = line.far_voltage(above, state.flows[notes.INJECTION])
    else:
        loss = ac.AcNetwork.line_loss(line, leaving, np.maximum(last, ac.LEAST_VOLTAGE))
        voltage = line.far_voltage(above, leaving) - loss.voltage_drop
    state.offered_voltage = voltage
    return {notes.OFFERED_VOLTAGE: voltage}


def rating_margin(line: Branch, state: CheckState, leaving: Array, voltage: Array) -> Array | float:
    """Return by slot the share of its rating by which a line can pass both planned loadings.

    It can where a store's level holds it at one edge while the other devices go to the other, and
    where its reactive power gives way. `leaving` and `voltage` are those of the planned edges.
    """
    if not line.rating or state.offered_leaving is None or state.offered_voltage is None:
        return 0.0

    def loading(flow: Array, squared: Array) -> Array:
        squared = np.maximum(squared, ac.LEAST_VOLTAGE)
        loss = ac.AcNetwork.line_loss(line, flow, squared)
        most: Array = ac.loading(line, flow, loss.power, squared).max(axis=0)
        return most

    given_way = leaving.copy()
    if notes.KEPT in state.flows:
        given_way[Q] += state.flows[notes.KEPT][Q]
    offered = loading(state.offered_leaving, state.offered_voltage)
    further = np.maximum(offered, loading(given_way, voltage)) - loading(leaving, voltage)
    return (further / line.rating).clip(0, MOST_RATING_MARGIN)
