"""The uncontrolled power at the substation's meter, which the agents find during set-up.

It is a backward and forward sweep of the power flow. Powers and losses go up the tree, and voltages
come down, as many times as the network model needs.
"""

import numpy as np

from feederflex.agents.exclusion import ExcludedSubtrees
from feederflex.agents.messaging.tree import Tree
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import Array, P
from feederflex.scenarios.networks.ac import LEAST_VOLTAGE
from feederflex.scenarios.networks.network import Branch
from feederflex.scenarios.problem import Bus

POWER, VOLTAGE = "setup.uncontrolled", "setup.its_voltage"
# The rows of POWER: P and Q, and then the active power that the subtree has lost.
FLOW, LOSSES = slice(0, 2), 2


def shapes(slots: int) -> Shapes:
    return {POWER: (3, slots), VOLTAGE: (slots,)}


async def uncontrolled_flow(
    bus: Bus, tree: Tree, excluded: ExcludedSubtrees, v_no_load: float
) -> Array:
    """Return the rows of POWER as they leave this bus, with every device at its fallback."""
    sweep = _Sweep(bus, excluded, v_no_load)
    await tree.reduce(sweep.add_up_powers)
    for _ in range(bus.network_model.sweeps_per_flow - 1):
        await tree.broadcast(lambda: {VOLTAGE: sweep.voltage}, sweep.update_voltage)
        await tree.reduce(sweep.add_up_powers)
    return sweep.leaving


class _Sweep:
    def __init__(self, bus: Bus, excluded: ExcludedSubtrees, v_no_load: float) -> None:
        self._bus, self._excluded = bus, excluded
        own = excluded.injection + sum(device.fallback for device in bus.devices)
        self._own = np.vstack([own, np.zeros(bus.slots)])
        self.voltage: Array = np.full(bus.slots, v_no_load)
        self.leaving = self._own

    def add_up_powers(self, children: list[Fields]) -> Fields:
        self.leaving = _after_losing(self._own, self._excluded.losses / self.voltage)
        self.leaving += sum(child[POWER] for child in children)
        if self._bus.line is None:
            return {POWER: self.leaving}
        loss = self._bus.network_model.line_loss(self._bus.line, self.leaving[FLOW], self.voltage)
        return {POWER: _after_losing(self.leaving, loss.power)}

    def update_voltage(self, line: Branch, parent: Fields) -> Fields:
        loss = self._bus.network_model.line_loss(line, self.leaving[FLOW], self.voltage)
        voltage = line.far_voltage(parent[VOLTAGE], self.leaving[FLOW]) - loss.voltage_drop
        self.voltage = np.maximum(voltage, LEAST_VOLTAGE)
        return {VOLTAGE: self.voltage}


def _after_losing(power: Array, lost: Array) -> Array:
    return np.vstack([power[FLOW] - lost, power[LOSSES] + lost[P]])
