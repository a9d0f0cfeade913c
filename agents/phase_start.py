"""An unbalanced feeder's part of set-up: its flow with every device at its fallback.

Newton sweeps find that flow, from the no-load voltages. One more sweep makes the first linear model
around it, and finds how far the devices can move each limited value.
"""

from dataclasses import fields

import numpy as np

from feederflex.agents.messaging.tree import Tree
from feederflex.agents.phases import newton
from feederflex.agents.phases.model import PhaseModel, PhaseTerms
from feederflex.agents.phases.newton import Charges, NewtonStep
from feederflex.protocol.messages import Fields, Shapes
from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import UP, Array
from feederflex.scenarios.networks.phases.linearised import BusFlow, transposed
from feederflex.scenarios.problem import Bus

ERROR, SETTLED = "setup.error", "setup.settled"
SPREAD, RESPONSE, METER_PRICES = "setup.spread", "setup.response", "setup.meter_prices"
_SETTLED_PU = 1e-4  # the error of the flow before the last, which two more sweeps square twice
_MOST_SWEEPS = 20  # an uncontrolled feeder may have no flow
_LEAST_MOBILITY = 1e-6  # in the feeder's scales


def shapes(slots: int) -> Shapes:
    own = {ERROR: (), SETTLED: (), SPREAD: (-1,), RESPONSE: (-1,), METER_PRICES: (-1, 2, slots)}
    return {**newton.shapes(slots), **own}


@record(frozen=True, eq=False)
class PhaseStart:
    terms: PhaseTerms
    mobility: Array  # by limited value, Σ size·power scale·slope² over all devices
    # [device, P or Q, slot]: how much of a unit injected fails to reach the meter.
    marginal_losses: Array
    # At the substation, by slot: the meter, and by how much the devices' powers exceed it.
    at_meter: Array


async def find_start(bus: Bus, tree: Tree, power_scale: float, voltage_scale: float) -> PhaseStart:
    fallback = [device.fallback_setpoints for device in bus.devices if device.size > 0]
    setpoints = np.reshape(fallback, (-1, 2, 2, bus.slots))
    sweep = _FlowSweep(bus, setpoints[:, :, :1])
    for _ in range(_MOST_SWEEPS):
        await tree.reduce(sweep.add_up)
        if SETTLED in await tree.broadcast(sweep.at_substation, lambda _, note: sweep.down(note)):
            break
    assert sweep.flow
    on_each = {f.name: getattr(sweep.flow, f.name).repeat(3, axis=0) for f in fields(BusFlow)}
    last = _ModelSweep(bus, setpoints, BusFlow(**on_each), power_scale)
    await tree.reduce(last.add_up)
    await tree.broadcast(lambda: last.down(None), lambda _, note: last.down(note))
    return last.start(least_mobility=_LEAST_MOBILITY * (power_scale * voltage_scale) ** 2)


class _FlowSweep:
    def __init__(self, bus: Bus, setpoints: Array) -> None:
        self._bus, self._setpoints = bus, setpoints
        self.flow: BusFlow | None = None
        self._error = 1.0

    def add_up(self, children: list[Fields]) -> Fields:
        self._linear = newton.linearise(self._bus, self._setpoints, self.flow, children)
        self._error = max([self._error, *(float(note[ERROR]) for note in children)])
        return {newton.EQUIVALENT: self._linear.equivalent.ravel(), ERROR: np.array(self._error)}

    def at_substation(self) -> Fields:
        verdict = {SETTLED: np.ones(())} if self._error <= _SETTLED_PU else {}
        return self.down(None) | verdict

    def down(self, parent: Fields | None) -> Fields:
        self.flow, self._error, note = newton.find_flow(self._linear, parent)
        return note | ({SETTLED: parent[SETTLED]} if parent and SETTLED in parent else {})


class _ModelSweep:
    """Mobility is a variance: that of a limited value, if devices moved at random by their sizes.

    The *spread* of a flow goes up. Down come that of a voltage, and its *response* to the flow.
    Those have two cases for each slot, with taps as they are and held, and the larger counts.
    A tap may reach the end of its range later, and a step must be stable then too.
    """

    def __init__(self, bus: Bus, setpoints: Array, around: BusFlow, power_scale: float) -> None:
        self._bus, self._setpoints, self._around = bus, setpoints, around
        self._variances = power_scale * np.repeat([d.size for d in bus.devices if d.size > 0], 2)
        self._charges = Charges(0.0, np.zeros((2, bus.slots)))

    def add_up(self, children: list[Fields]) -> Fields:
        self._step = NewtonStep(self._bus, self._setpoints, None, self._around, children)
        model = self._step.model
        per_power, carry = model.terms.per_power[UP], model.terms.carry[UP]
        self._spread = (per_power * self._variances) @ transposed(per_power)
        for rows, note in zip(model.onward_flow, children, strict=True):
            self._spread[:, rows[:, None], rows] += note[SPREAD].reshape(-1, len(rows), len(rows))
        return self._step.note | {SPREAD: _through(carry, self._spread).ravel()}

    def down(self, parent: Fields | None) -> Fields:
        step, model = self._step, self._step.model
        outcome = step.finish(parent, self._charges, version=0)
        self._terms = terms = outcome.terms
        if parent:
            slope, above = np.zeros_like(terms.slope), parent[METER_PRICES]
        else:
            slope, above = step.meter()[1], model.grid_prices(np.zeros(1))
        self._marginal_losses, prices = model.find_prices(slope, above)

        response, spread = self._of_state(model, parent)
        held = step.with_taps_held()
        limited = np.concatenate([terms.limited[UP], held.limited[UP]])
        variances = _through(limited, spread).diagonal(axis1=1, axis2=2).max(axis=0)
        legs = model.legs
        both_parts = variances[legs:].reshape(-1, 2).mean(axis=1)
        self._mobility = np.append(variances[:legs], both_parts.repeat(2))
        voltage = np.concatenate([terms.voltage[UP], held.voltage[UP]])
        onward = np.concatenate([voltage @ response, _through(voltage, spread)], axis=-1)
        return outcome.note | {METER_PRICES: prices, RESPONSE: onward.ravel()}

    def start(self, least_mobility: float) -> PhaseStart:
        at_meter = np.zeros(0)
        if self._bus.line is None:
            meter = self._step.meter()[0][UP]
            at_meter = np.array([meter, self._step.note[newton.FLOW][0, UP] - meter])
        mobility = np.maximum(self._mobility, least_mobility)
        return PhaseStart(self._terms, mobility, self._marginal_losses[:, :, UP], at_meter)

    def _of_state(self, model: PhaseModel, parent: Fields | None) -> tuple[Array, Array]:
        """Return by case the response of this bus's state to its flow, and the state's spread."""
        cases, flows, near = 2 * self._bus.slots, model.flow_rows, model.near_voltage
        own, carry = (np.tile(m, (2, 1, 1)) for m in (self._spread, model.terms.carry[UP]))
        response = np.zeros((cases, flows + len(near), flows))
        response[:, :flows] = np.eye(flows)
        if not parent:
            return response, _through(response, own)
        rows = len(parent[newton.VOLTAGE])
        above = parent[RESPONSE].reshape(cases, rows, -1)[:, near]
        response[:, flows:] = above[..., model.near_flow] @ carry
        spread = _through(response, own)
        spread[:, flows:, flows:] = above[..., 1 + rows + near]  # which all devices cause
        return response, spread


def _through(matrix: Array, spread: Array) -> Array:
    return matrix @ spread @ transposed(matrix)
