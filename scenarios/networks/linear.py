"""The paper's lossless linear power flow, (1a) to (1c)."""

import numpy as np

from feederflex.scenarios.arrays import Array, P
from feederflex.scenarios.networks.network import Branch, Flow, LineLoss, Network


class LinearNetwork(Network):
    description = (
        "lossless linear power flow, balanced phases: the band does not include line losses"
    )
    default_algorithm = "pcpm"  # the paper's method
    has_losses = keeps_ratings = False
    lowest_voltage_pu = 0.0
    sweeps_per_flow = 1

    @staticmethod
    def cases(setpoints: Array) -> Array:
        """Return the edges alone. By Theorem 1 they imply every request between them."""
        return setpoints

    @staticmethod
    def line_loss(line: Branch, leaving: Array, voltage: Array) -> LineLoss:
        none = np.zeros_like(leaving)
        return LineLoss(squared_current=none[P], slopes=none, power=none, voltage_drop=none[P])

    def flow(self, injected: Array) -> Flow:
        leaving, voltage = injected.copy(), np.full_like(injected[:, P], self.v_source)
        for row, parent, _ in reversed(self.lines):
            leaving[parent] += leaving[row]
        for row, parent, line in self.lines:
            voltage[row] = line.far_voltage(voltage[parent], leaving[row])
        return Flow(voltage, leaving, leaving, self.lines)
