"""Problem (18) as the paper writes it, for the `cvxpy` local solver."""

import cvxpy as cp
import numpy as np

from feederflex.agents.algorithms.pcpm.bus_problem import VOLTAGE, Predicted
from feederflex.agents.projection.modelled import device_limits, solve_locally
from feederflex.agents.site import Site
from feederflex.scenarios.arrays import Array, P, Q


class CvxpyBusProblem:
    """Solves (18) with CVXPY. Each variable has the shape [UP or LOW, slot].

    The model is built once, with parameters for all that changes between iterations. Each variable
    is measured in a unit of its own size, so that the solver's tolerances suit any feeder.
    """

    def __init__(self, site: Site, steps: Array) -> None:
        shape, devices = (2, site.slots), site.devices
        per_p, per_q = site.line.slopes if site.line else (0.0, 0.0)
        line_units = np.array([1, 1, site.voltage_scale]) * site.power_scale
        units = np.concatenate([line_units, np.repeat(devices.sizes, 2)])
        self._variables = [unit * cp.Variable(shape) for unit in units]
        self._previous = [cp.Parameter(shape) for _ in units]
        self._predicted = [cp.Parameter(shape) for _ in range(6)]
        flow_p, flow_q, v, *powers = self._variables
        alpha, gamma, alpha_parent, gamma_parent, nu, nu_children = self._predicted

        cost = cp.sum(
            cp.multiply(alpha, sum(powers[P::2]) + flow_p)
            - cp.multiply(alpha_parent, flow_p)
            + cp.multiply(gamma, sum(powers[Q::2]) + flow_q)
            - cp.multiply(gamma_parent, flow_q)
            + cp.multiply(nu, v + per_p * flow_p + per_q * flow_q)
            - cp.multiply(nu_children, v)
        )
        proximity = sum(
            unit**2 / (2 * eta) * cp.sum_squares((variable - previous) / unit)
            for variable, previous, eta, unit in zip(
                self._variables, self._previous, steps, units, strict=True
            )
        )
        self._voltage_unit = units[VOLTAGE]
        self._cost_unit = float((units**2 / steps).min())
        self._v_min, self._v_max = cp.Parameter(shape), cp.Parameter(shape)
        self._upper_limit = (v - self._v_max) / self._voltage_unit <= 0  # (1d)
        self._lower_limit = (self._v_min - v) / self._voltage_unit <= 0
        limits = [self._upper_limit, self._lower_limit] if site.line else []
        for device, p, q in zip(devices.limits, powers[P::2], powers[Q::2], strict=True):
            limits += device_limits(device, p, q, devices.order_reactive)
        self._site, self._units, self._steps = site, units, steps
        self._problem = cp.Problem(cp.Minimize((cost + proximity) / self._cost_unit), limits)

    def solve(self, previous: Array, predicted: Predicted) -> tuple[Array, Array]:
        """Return the new variables, and the multipliers of the voltage limits."""
        values = (*previous, *predicted.own, *predicted.above, predicted.below)
        for parameter, value in zip(self._previous + self._predicted, values, strict=True):
            parameter.value = value
        self._v_min.value = np.broadcast_to(self._site.v_min, self._v_min.shape)
        self._v_max.value = np.broadcast_to(self._site.v_max, self._v_max.shape)
        largest_price = max(np.abs(part).max() for part in predicted)
        targets = (np.abs(previous).max(axis=(1, 2)) + self._steps * largest_price) / self._units
        solve_locally(self._problem, target_size=targets.max())
        new = np.array([variable.value for variable in self._variables])
        if self._site.line is None:
            return new, np.zeros_like(predicted.below)
        duals = self._upper_limit.dual_value - self._lower_limit.dual_value
        return new, duals * self._cost_unit / self._voltage_unit
