"""One bus's share of a sweep that finds an iterate's AC flow, and the linear model around it.

The flow is one step of Newton's method from the last one. So it is exact once the iterates stand
still, and its error is about the square of how far they have moved. It has a third trajectory,
midway between the edges, since a voltage can peak or dip between them.

The same two messages carry the iterate through the new model, which fixes the model's offsets. They
also carry two sets of prices: those of the limits, and those of a unit of weight on losses.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feederflex.agents.phases.model import PhaseModel, PhaseTerms, product, transposed_product
from feederflex.protocol.messages import Fields, Shapes
from feederflex.protocol.plain import register
from feederflex.scenarios.arrays import UP, Array, P
from feederflex.scenarios.networks import ac
from feederflex.scenarios.networks.phases import kinks, linearised
from feederflex.scenarios.networks.phases.linearised import BusFlow, LinearisedBus, times
from feederflex.scenarios.problem import Bus

register(BusFlow)

# Up.
EQUIVALENT, FLOW = "phases.equivalent", "phases.flow"
PRESSURE, LOSS_PRESSURE = "phases.pressure", "phases.loss_pressure"
CROSSED_FLOW = "phases.crossed_flow"  # its change up to the other edge, by each edge's model
# Down.
PHASORS, VOLTAGE = "phases.phasors", "phases.voltage"
PRICES, LOSS_PRICES = "phases.prices", "phases.loss_prices"
CROSSED_VOLTAGE = "phases.crossed_voltage"
# An optimum often lies where a tap just reaches the end of its range. Neither side's slopes could
# prove it, and the iterates would swing between the two. This is about a deadband.
_TAP_ROUNDING = 0.01
_EDGES = slice(2)  # without the middle trajectory
_NO_CURRENT = 1e-9  # of a rating


def shapes(slots: int) -> Shapes:
    vectors = [FLOW, CROSSED_FLOW, PRESSURE, LOSS_PRESSURE]
    vectors += [VOLTAGE, CROSSED_VOLTAGE, PRICES, LOSS_PRICES]
    return {EQUIVALENT: (-1,), PHASORS: (-1,)} | dict.fromkeys(vectors, (-1, 2, slots))


class Charges(NamedTuple):
    """What the objective puts on the network, until the next check."""

    loss_weight: float
    # [UP or LOW, slot]: what a MW at the meter earns. On the upper edge, losses pay it too.
    edge_prices: Array


class Outcome(NamedTuple):
    """What the sweep has found at one bus. Trajectories are UP, LOW and the middle."""

    terms: PhaseTerms
    note: Fields  # for the children
    voltages: Array  # [leg, trajectory, slot], squared, for every leg
    currents: Array  # [rated current, real or imaginary, trajectory, slot], in ratings
    limited: Array
    limit_costs: Array  # [device, P or Q, UP or LOW, slot], by the limits and the edges' prices
    loss_costs: Array  # likewise, by a unit of weight on losses
    error_pu: float


def linearise(
    bus: Bus, setpoints: Array, around: BusFlow | None, children: Sequence[Fields]
) -> LinearisedBus:
    """Linearise a bus whose controlled devices are at [device, P or Q, trajectory, slot]."""
    assert bus.wiring
    cases = setpoints.shape[2:]
    powers = {device.id: device.fallback[:, None] for device in bus.devices}
    powers |= zip((d.id for d in bus.devices if d.size > 0), setpoints, strict=True)
    return LinearisedBus(
        bus.wiring, powers, around, equivalents(bus, children, cases), cases, _TAP_ROUNDING
    )


def equivalents(bus: Bus, children: Sequence[Fields], cases: tuple[int, ...]) -> Fields:
    """Return each child's Norton equivalent, from its note."""
    assert bus.wiring
    found = {}
    for line, note in zip(bus.children, children, strict=True):
        rows = 2 * len(bus.wiring.onward[line.child])
        found[line.child] = note[EQUIVALENT].reshape(*cases, rows, rows + 1)
    return found


def find_flow(bus: LinearisedBus, parent: Fields | None) -> tuple[BusFlow, float, Fields]:
    """Return a bus's flow, how wrong it may be, and what its children need for theirs."""
    near = bus.wiring.source
    if parent:
        above = linearised.phasors(parent[PHASORS].reshape(*bus.cases, -1))
        near = above[..., list(bus.wiring.feed.near)]
    assert near is not None
    found, error = bus.flow(near)
    return found, float(error.max()), {PHASORS: linearised.real_vector(found.voltage).ravel()}


class NewtonStep:
    """Making one is the way up, and `finish` is the way down."""

    def __init__(
        self,
        bus: Bus,
        setpoints: Array,
        multipliers: Array | None,
        around: BusFlow,
        children: Sequence[Fields],
    ) -> None:
        self._bus, self._around = bus, around
        self.linear = linearise(bus, ac.with_middle(setpoints), around, children)
        self._wiring = wiring = self.linear.wiring
        self._limited_legs = [index for index, leg in enumerate(wiring.legs) if leg.is_limited]
        self._nominal = np.array([leg.nominal for leg in wiring.legs])

        self.model = model = PhaseModel(bus, self._matrices(self.linear))
        self._flow, arriving = model.add_flows(setpoints, [note[FLOW] for note in children])
        self._crossed_flow, crossed = model.add_flows(
            setpoints[:, :, ::-1] - setpoints, [note[CROSSED_FLOW] for note in children]
        )
        if multipliers is None:
            multipliers = np.zeros_like(model.terms.offset)
        self._limit_slope, pressure = model.with_pressures(
            transposed_product(model.terms.limited, multipliers),
            [note[PRESSURE] for note in children],
        )
        # The near voltages are the last flow's, which changes a slope by next to nothing.
        self._state = self.linear.state(around.near)
        self._own_loss_slope = _by_state(self.linear.losses(self._state)[1])
        self._loss_slope, loss_pressure = model.with_pressures(
            self._own_loss_slope, [note[LOSS_PRESSURE] for note in children]
        )
        self.note = {
            EQUIVALENT: self.linear.equivalent.ravel(),
            FLOW: arriving,
            CROSSED_FLOW: crossed,
            PRESSURE: pressure,
            LOSS_PRESSURE: loss_pressure,
        }

    def with_taps_held(self) -> PhaseTerms:
        """Return the model's matrices, as if this bus's taps could not move."""
        held = self.linear.with_taps_held()
        return self.model.terms if held is self.linear else self._matrices(held)

    def meter(self) -> tuple[Array, Array]:
        """At the substation, return its reading, and the slope of the set-points' sum less that."""
        power, slope = self.linear.export(self._state)
        shortfall = -_by_state(slope)
        shortfall[0] = 1
        return power[_EDGES], shortfall

    def finish(self, parent: Fields | None, charges: Charges, version: int) -> Outcome:
        model, bus = self.model, self.linear
        assumed = bus.maps
        found, error, note = find_flow(bus, parent)
        if bus.maps is not assumed:  # the parent has counted on the old `carry`
            model.terms = replace(self._matrices(self.linear), carry=model.terms.carry)
        state = model.state(self._flow, parent[VOLTAGE] if parent else None)
        note[VOLTAGE] = product(model.terms.voltage, state)
        crossed = model.state(self._crossed_flow, parent[CROSSED_VOLTAGE] if parent else None)
        # A corner between the edges is found from their true tangents.
        unrounded = bus.unrounded()
        tangent = model.terms if unrounded is bus else self._matrices(unrounded)
        note[CROSSED_VOLTAGE] = product(tangent.voltage, crossed)

        upper_price = np.zeros_like(charges.edge_prices)
        upper_price[UP] = charges.edge_prices[UP].clip(0)
        if parent:
            of_meter, above, loss_above = np.zeros(1), parent[PRICES], parent[LOSS_PRICES]
        else:
            of_meter, above = upper_price * self.meter()[1], model.grid_prices(-charges.edge_prices)
            loss_above = np.zeros_like(above)
        limit_costs, note[PRICES] = model.find_prices(self._limit_slope + of_meter, above)
        loss_costs, note[LOSS_PRICES] = model.find_prices(self._loss_slope, loss_above)

        across = found.voltage @ self._wiring.incidence.T / self._nominal
        voltages = np.moveaxis(np.abs(across) ** 2, -1, 0)
        currents = np.moveaxis(times(self._rated_currents(bus), bus.state(found.near)), -1, 0)
        limited = np.concatenate([voltages[self._limited_legs], currents])[:, _EDGES]
        currents = currents.reshape(-1, 2, *bus.cases)

        across_band = product(tangent.limited, crossed)

        weights = charges.loss_weight + upper_price
        curvature = weights[..., None, None] * model.terms.curvature
        slope = charges.loss_weight * self._own_loss_slope + of_meter
        slope[: model.flow_rows] -= product(curvature, self._flow)
        terms = replace(
            model.terms,
            version=version,
            found=found,
            offset=limited - product(model.terms.limited, state),
            curvature=curvature,
            slope=slope,
            loss_weights=weights,
            **self._narrowed_limits(voltages[self._limited_legs], currents, across_band),
        )
        return Outcome(terms, note, voltages, currents, limited, limit_costs, loss_costs, error)

    def _matrices(self, bus: LinearisedBus) -> PhaseTerms:
        """Return the terms that the way up can know, with the curvature for a unit of weight."""
        slots = self._bus.slots
        controlled = [device.id for device in self._bus.devices if device.size > 0]
        per_power = np.zeros((2, slots, 1 + bus.size, 2 * len(controlled)))
        per_power[..., 0, P::2] = 1
        for index, device in enumerate(controlled):
            per_power[..., 1:, 2 * index : 2 * index + 2] = bus.per_power(device)[_EDGES]
        carry = _with_first_row(_on_state(bus.maps.arriving)[..., : 1 + bus.size])
        carry[..., 0, 0] = 1

        limited = [self._rated_currents(bus)]
        if legs := self._limited_legs:  # |W|² has the slope 2·W in the parts of W
            per_conductor = bus.leg_voltages[..., legs, None] * self._wiring.incidence[legs]
            slopes = linearised.real_vector(2 * per_conductor / self._nominal[legs, None] ** 2)
            limited.insert(0, slopes @ bus.maps.voltage)
        by_state = _on_state(np.concatenate(limited, axis=-2))

        curvature = np.zeros((2, slots, 1 + bus.size, 1 + bus.size))
        curvature[..., 1:, 1:] = bus.loss_curvature()[_EDGES]
        none = np.zeros(0)
        return PhaseTerms(
            version=0,
            found=self._around,
            per_power=per_power,
            carry=carry,
            voltage=_on_state(bus.maps.voltage),
            limited=by_state,
            offset=np.zeros((by_state.shape[-2], 2, slots)),
            v_min=none,
            v_max=none,
            radius=none,
            curvature=curvature,
            slope=none,
            loss_weights=none,
        )

    def _rated_currents(self, bus: LinearisedBus) -> Array:
        """Return the map to the currents that have a rating, as shares of it."""
        ratings = (self._wiring.feed.ratings * (1 - self._wiring.rating_margin)).repeat(2)
        rated = np.isfinite(ratings)
        return bus.terminal_currents()[..., rated, :] / ratings[rated, None]

    def _narrowed_limits(self, voltages: Array, currents: Array, across_band: Array) -> Fields:
        """Return the limits for the edges, less the deadbands and any swing between the edges.

        `across_band` is how the limited values change, by each edge's model, up to the other edge.
        """
        margin = self._wiring.voltage_margin
        v_min = (self._bus.v_min**0.5 + margin) ** 2
        v_max = (self._bus.v_max**0.5 - margin) ** 2
        room = max(v_max - v_min, 0.0) / 2
        of_voltages, of_currents = np.split(across_band, [len(voltages)])
        tangents = voltages[:, _EDGES] + of_voltages
        dip, peak = (
            np.minimum(kinks.peak_above_edges(side * voltages, side * tangents), room)
            for side in (-1, 1)
        )
        sizes, on_edges = np.hypot(currents[:, 0], currents[:, 1]), currents[:, :, _EDGES]
        along = (on_edges * of_currents.reshape(on_edges.shape)).sum(axis=1)
        tangents = sizes[:, _EDGES] + along / sizes[:, _EDGES].clip(_NO_CURRENT)
        rise = kinks.peak_above_edges(sizes, tangents)
        return {
            "v_min": v_min + dip[:, None],
            "v_max": v_max - peak[:, None],
            "radius": 1 - np.minimum(rise, 0.5)[:, None],
        }


def _on_state(of_bus: Array) -> Array:
    """Turn a `LinearisedBus`'s map into one on the model's state, for the two edges."""
    matrix = np.zeros_like(of_bus[_EDGES])
    matrix[..., 1:] = of_bus[_EDGES, ..., :-1]
    return matrix


def _by_state(slope: Array) -> Array:
    """Turn a `LinearisedBus`'s slope into a vector of the model's."""
    return np.moveaxis(_on_state(slope), -1, 0).copy()


def _with_first_row(matrix: Array) -> Array:
    return np.concatenate([np.zeros_like(matrix[..., :1, :]), matrix], axis=-2)
