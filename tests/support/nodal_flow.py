"""An unbalanced feeder's uncontrolled flow, from its whole admittance matrix.

It reads only each bus's `Wiring`, and shares no code with the product's sweeps.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from feederflex.scenarios.problem import build_problem


@dataclass
class NodalFlow:
    """By bus, with slots as the last axis, in per unit."""

    wirings: dict
    voltages: dict  # of the conductors
    currents: dict  # into the feed's terminals
    taps: dict  # by regulator

    def legs(self, bus):
        wiring = self.wirings[bus]
        across = np.abs(wiring.incidence @ self.voltages[bus])
        return {leg.name: u / leg.nominal for leg, u in zip(wiring.legs, across, strict=True)}

    def most_amps(self, bus):
        return float(np.abs(self.currents[bus]).max() * 1000 / self.wirings[bus].base_kv)

    @property
    def lowest_pu(self):
        return float(min(u.min() for bus in self.wirings for u in self.legs(bus).values()))

    @property
    def highest_pu(self):
        return float(max(u.max() for bus in self.wirings for u in self.legs(bus).values()))


def nodal_flow(scenario):
    """Return the flow with every device at its fallback, or None if it is not found."""
    problem = build_problem(scenario)
    wirings = {bus.name: bus.wiring for bus in problem.buses}
    source = problem.substation.wiring.source
    nodes, terminals, count = {}, {}, len(source)
    for bus in problem.buses:
        nodes[bus.name] = count + np.arange(len(bus.wiring.conductors))
        count += len(bus.wiring.conductors)
        near = (
            nodes[bus.line.parent][list(bus.wiring.feed.near)] if bus.line else range(len(source))
        )
        terminals[bus.name] = np.concatenate([near, nodes[bus.name]])
    slots = [
        _one_slot(problem, nodes, terminals, count, slot) for slot in range(scenario.profiles.slots)
    ]
    if None in slots:
        return None
    parts = (
        {key: np.stack([slot[part][key] for slot in slots], axis=-1) for key in slots[0][part]}
        for part in range(3)
    )
    return NodalFlow(wirings, *parts)


def _one_slot(problem, nodes, terminals, count, slot):
    buses, source = problem.buses, problem.substation.wiring.source
    regulators = [(bus, one) for bus in buses for one in bus.wiring.feed.regulators]
    taps = {one.name: one.tap for _, one in regulators}
    voltage = None
    for _ in range(60):
        feeds = {
            bus.name: bus.wiring.feed.admittance_at(
                np.array([taps[one.name] for one in bus.wiring.feed.regulators])
            )
            for bus in buses
        }
        blocks = [(terminals[bus.name], feeds[bus.name]) for bus in buses]
        blocks += [(nodes[bus.name], bus.wiring.shunt) for bus in buses]
        rows = np.concatenate([np.repeat(at, len(at)) for at, _ in blocks])
        columns = np.concatenate([np.tile(at, len(at)) for at, _ in blocks])
        entries = np.concatenate([block.ravel() for _, block in blocks])
        whole = coo_array((entries, (rows, columns)), shape=(count, count)).tocsc()
        voltage = _settled(buses, nodes, whole, source, voltage, slot)
        if voltage is None:
            return None
        currents = {name: feed @ voltage[terminals[name]] for name, feed in feeds.items()}
        before = dict(taps)
        for bus, one in regulators:
            far = currents[bus.name][len(bus.wiring.feed.near) :]
            reading = abs(one.relay[0] @ voltage[nodes[bus.name]] + one.relay[1] @ far)
            taps[one.name] = np.clip(taps[one.name] / reading, one.lowest, one.highest)
        if all(abs(taps[name] - before[name]) < 1e-8 for name in taps):
            return {name: voltage[at] for name, at in nodes.items()}, currents, taps
    return None


def _settled(buses, nodes, whole, source, voltage, slot):
    fixed = len(source)
    solve, driven = splu(whole[fixed:, fixed:]).solve, -whole[fixed:, :fixed] @ source
    if voltage is None:
        voltage = np.concatenate([source, solve(driven)])
    for _ in range(100):
        injected, before = np.zeros_like(voltage), []
        for bus in (bus for bus in buses if bus.devices):
            across = bus.wiring.incidence @ voltage[nodes[bus.name]]
            power = np.zeros_like(across)
            for device in bus.devices:
                attachment = bus.wiring.attachments[device.id]
                legs = list(attachment.legs)
                p, q = device.fallback[:, slot, None] * attachment.factors(abs(across[legs]))[0]
                power[legs] += (p + 1j * q) / len(legs)
            injected[nodes[bus.name]] = bus.wiring.incidence.T @ (power / across).conj()
            before.append((bus, across))
        voltage = np.concatenate([source, solve(driven + injected[fixed:])])
        # Across legs, since a floating delta's voltage to earth is mostly rounding.
        if all(
            np.abs(bus.wiring.incidence @ voltage[nodes[bus.name]] - across).max() < 1e-9
            for bus, across in before
        ):
            return voltage
    return None
