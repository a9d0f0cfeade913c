"""A bus of an unbalanced feeder as an algorithm sees it: equations (1), with matrices for numbers.

The model is the exact AC flow to first order, around the iterate that was last checked. A vector is
[row, UP or LOW, slot], and a matrix is [UP or LOW, slot, row, column].

- A *flow* is what the controlled devices of a subtree add to its Norton currents, in real and
  imaginary parts. One more row comes first: the sum of all devices' active set-points.
- A *voltage* is what all controlled devices add to a bus's phasors.
- A bus's *state* is its flow, and then the voltage at its feed's near end.
- Its *limited* values follow from its state: each leg's squared voltage in per unit, and then each
  rated current's two parts, as a share of the rating.

Prices and pressures are the costs of a unit of flow and of voltage. A bus sends all its children
the same voltage and prices, and each takes the rows of the conductors that it is joined to.
"""

from collections.abc import Sequence

import numpy as np

from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import SIDES, Array, P
from feederflex.scenarios.networks.phases.linearised import BusFlow, real_rows
from feederflex.scenarios.problem import Bus

_UNKNOWN = np.zeros(0)


@record(frozen=True, eq=False)
class PhaseTerms:
    """The model's numbers, which hold from one check to the next."""

    version: int  # the iteration that they were made around
    found: BusFlow  # its true flow, on both edges and midway
    per_power: Array  # from the set-points, as rows of [device, P or Q], to the flow
    carry: Array  # from the flow to what arrives at the parent
    voltage: Array  # from the state to the bus's voltage
    limited: Array  # from the state to the limited values
    offset: Array  # those values at a state of zero
    v_min: Array  # [leg, 1, slot]
    v_max: Array
    radius: Array  # [rated current, 1, slot]
    curvature: Array  # the feed's losses cost flow·curvature·flow/2 + slope·state
    slope: Array
    loss_weights: Array  # [UP or LOW, slot]: what a MW lost costs, in those two
    device_costs: Array | float = 0.0  # of a unit injected, whatever the prices


class PhaseModel:
    """The latest `PhaseTerms`, and the steps that algorithms take with them."""

    def __init__(
        self,
        bus: Bus,
        terms: PhaseTerms,
        mobility: Array = _UNKNOWN,
        marginal_losses: Array = _UNKNOWN,
        withheld: Array | float = 0.0,
    ) -> None:
        """The last three come from set-up. `PhaseStart` and `Site` explain them."""
        assert bus.wiring
        self.bus, self.wiring, self.terms = bus, bus.wiring, terms
        self.mobility, self.marginal_losses = mobility.reshape(-1, 1, 1), marginal_losses
        self.legs = sum(leg.is_limited for leg in self.wiring.legs)  # the first limited values
        self.flow_rows = 1 + 2 * len(self.wiring.conductors)
        # Of the parent's voltage and prices, the rows that this bus takes.
        self.near_voltage = real_rows(self.wiring.feed.near)
        self.near_flow = np.append(0, 1 + self.near_voltage)
        self.onward_voltage = [real_rows(self.wiring.onward[b.child]) for b in bus.children]
        self.onward_flow = [np.append(0, 1 + rows) for rows in self.onward_voltage]
        self.onward_rows = [  # of the two together, as in (flow, pressure) or (prices, voltage)
            np.append(flows, self.flow_rows + voltages)
            for flows, voltages in zip(self.onward_flow, self.onward_voltage, strict=True)
        ]
        fixed = sum((d.fallback[P] for d in bus.devices if d.size == 0), np.zeros(bus.slots))
        self._fixed = fixed - SIDES * withheld

    def add_flows(self, setpoints: Array, children: Sequence[Array]) -> tuple[Array, Array]:
        """Return the subtree's flow, and what arrives of it at the parent."""
        flow = self.own_flow(setpoints)
        for rows, arriving in zip(self.onward_flow, children, strict=True):
            flow[rows] += arriving
        return flow, product(self.terms.carry, flow)

    def own_flow(self, setpoints: Array) -> Array:
        flow = product(self.terms.per_power, setpoints.reshape(-1, 2, self.bus.slots))
        flow[0] += self._fixed
        return flow

    def find_voltage(self, flow: Array, above: Array | None) -> tuple[Array, Array]:
        """Return the limited values and the voltage, from the parent's. The source has None."""
        state = self.state(flow, above)
        return self.limited(state), product(self.terms.voltage, state)

    def state(self, flow: Array, above: Array | None) -> Array:
        if above is None:
            return np.concatenate([flow, np.zeros((len(self.near_voltage), *flow.shape[1:]))])
        return np.concatenate([flow, above[self.near_voltage]])

    def limited(self, state: Array) -> Array:
        return product(self.terms.limited, state) + self.terms.offset

    def within_limits(self, limited: Array) -> Array:
        """Return the nearest values that the limits allow."""
        terms, legs = self.terms, self.legs
        radius = terms.radius.repeat(2, axis=0)
        currents = limited[legs:] * (radius / np.maximum(self.sizes(limited)[legs:], radius))
        voltages = np.minimum(np.maximum(limited[:legs], terms.v_min), terms.v_max)
        return np.concatenate([voltages, currents])

    def sizes(self, limited: Array) -> Array:
        """Return each row's magnitude. The two rows of a current both get that of its phasor."""
        legs = self.legs
        currents = np.hypot(limited[legs::2], limited[legs + 1 :: 2])
        return np.concatenate([np.abs(limited[:legs]), currents.repeat(2, axis=0)])

    def add_pressures(
        self, flow: Array, multipliers: Array, children: Sequence[Array]
    ) -> tuple[Array, Array]:
        """Return the slope of the subtree's costs in the state, and its pressure on the parent."""
        own = transposed_product(self.terms.limited, multipliers) + self.terms.slope
        own[: self.flow_rows] += product(self.terms.curvature, flow)
        return self.with_pressures(own, children)

    def with_pressures(self, own: Array, children: Sequence[Array]) -> tuple[Array, Array]:
        """Return the same for any slope of this bus's own."""
        pressure = np.zeros((self.flow_rows - 1, *own.shape[1:]))
        for rows, child in zip(self.onward_voltage, children, strict=True):
            pressure[rows] += child
        slope = own + transposed_product(self.terms.voltage, pressure)
        return slope, slope[self.flow_rows :]

    def find_prices(self, slope: Array, above: Array) -> tuple[Array, Array]:
        """Return each device's cost of a unit injected, and the prices, from the parent's."""
        prices = transposed_product(self.terms.carry, above[self.near_flow])
        prices += slope[: self.flow_rows]
        return self.device_costs(prices), prices

    def device_costs(self, prices: Array) -> Array:
        costs = transposed_product(self.terms.per_power, prices)
        return costs.reshape(-1, 2, 2, self.bus.slots) + self.terms.device_costs

    def grid_prices(self, costs: Array) -> Array:
        """Return the prices above the substation, where a unit of active power costs so much."""
        prices = np.zeros((len(self.near_flow), 2, self.bus.slots))
        prices[0] = costs
        return prices


def product(matrix: Array, vector: Array) -> Array:
    result: Array = np.einsum("etij,jet->iet", matrix, vector, order="C")
    return result


def transposed_product(matrix: Array, vector: Array) -> Array:
    result: Array = np.einsum("etij,iet->jet", matrix, vector, order="C")
    return result
