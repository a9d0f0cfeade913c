"""The paper's lossless linear power flow, (1a) to (1c)."""

import numpy as np

from feederflex.scenarios.arrays import Array, P
from feederflex.scenarios.networks.network import Flow, Network


class LinearNetwork(Network):
    def flow(self, injected: Array) -> Flow:
        leaving, voltage = injected.copy(), np.full_like(injected[:, P], self.v_source)
        for row, parent, _ in reversed(self.lines):
            leaving[parent] += leaving[row]
        for row, parent, line in self.lines:
            voltage[row] = line.far_voltage(voltage[parent], leaving[row])
        return Flow(voltage, leaving, leaving, self.lines)
