"""The paper's lossless linear power flow, (1a) to (1c)."""

from collections.abc import Callable

import numpy as np

from feederflex.scenarios.arrays import Array, P
from feederflex.scenarios.networks.network import Branch, Flow, FlowPhrases, LineLoss, Network


class LinearNetwork(Network):
    description = (
        "lossless linear power flow, balanced phases: the band does not include line losses"
    )
    default_algorithm = "pcpm"  # the paper's method
    phrases = FlowPhrases(
        method="in the linear model", of_losses=", which a linear band leaves out"
    )
    has_losses = keeps_ratings = is_exact = can_collapse = False
    is_convex = True
    local_allowance = 0.0
    flow_cost = 1
    lowest_voltage_pu = 0.0
    sweeps_per_flow = 1

    @staticmethod
    def cases(setpoints: Array) -> Array:
        """Return the edges alone. By Theorem 1 they imply every request between them."""
        return setpoints

    @staticmethod
    def voltage_peaks(edges: Array, solve: Callable[[Array], Flow]) -> tuple[Flow, Array]:
        flow = solve(edges)
        return flow, np.zeros_like(flow.voltage[..., 0, :])

    @staticmethod
    def meter_kw(setpoints_kw: Array, solve: Callable[[Array], Flow]) -> Array:
        return np.asarray(setpoints_kw[:, P].sum(axis=0))

    @staticmethod
    def meter_slopes(flow: Flow) -> Array:
        slopes = np.zeros_like(flow.leaving)
        slopes[:, P] = 1
        return slopes

    @staticmethod
    def slopes(flow: Flow, of_power: Array, of_voltage: Array, of_current: Array) -> Array:
        by_power, by_voltage = of_power.copy(), of_voltage.copy()
        for row, parent, line in reversed(flow.network.lines):
            by_voltage[parent] += line.gain * by_voltage[row]
        for row, parent, line in flow.network.lines:
            by_power[row] += by_power[parent] + np.multiply.outer(line.slopes, by_voltage[row])
        return by_power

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
        return Flow(voltage, leaving, leaving, self)
