"""A firm band's margins under AC flow, which ride on the stopping check's first two passes.

With losses, a profile's effect depends on where the feeder stands. So each check also finds the
flow of its iterate's edges on each trial day of `scenarios.networks.days`, by one sweep from the
last such flow. The forecast day is among them, so that the sweep's own error drops out of the
differences. The network's sweep then narrows the limits by the margins in the state.
"""

from abc import ABC, abstractmethod
from dataclasses import fields

import numpy as np

from feederflex.agents.phases import newton
from feederflex.agents.site import Site
from feederflex.agents.stopping.state import CheckState, DayMargins
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import KEPT, SIDES, Array, P, Q
from feederflex.scenarios.networks import ac, days
from feederflex.scenarios.networks.phases import linearised
from feederflex.scenarios.networks.phases.linearised import BusFlow, LinearisedBus

# Up: each subtree's power, or with phases its Norton equivalent. Down: the voltages.
SUBTREE, VOLTAGE = "check.days_subtree", "check.days_voltage"


def shapes(slots: int) -> Shapes:
    return {SUBTREE: (-1,), VOLTAGE: (-1,)}


class DaySweep(ABC):
    """Its cases are [day, UP or LOW, slot]."""

    def __init__(self, site: Site) -> None:
        assert site.days
        self._site, self._days = site, site.days
        self._cases = site.days.total, 2, site.slots

    def report_up(self, state: CheckState, children: list[Fields]) -> Fields:
        """Return its fields for pass 1. At the substation, enter the meter's margins instead."""
        state.days_below = [note[SUBTREE] for note in children]
        if self._site.line:
            return {SUBTREE: self._subtree(state).ravel()}
        state.days_unmetered = SIDES * (
            days.meter_margins(self._meter(state)) - self._site.withheld
        )
        return {}

    def pass_down(self, state: CheckState, parent: Fields | None) -> Fields:
        """Enter this bus's margins in the state, and return its fields for pass 2."""
        voltage, state.margins = self._finish(state, parent[VOLTAGE] if parent else None)
        state.days_below = []
        return {VOLTAGE: voltage.ravel()}

    @abstractmethod
    def _subtree(self, state: CheckState) -> Array: ...

    @abstractmethod
    def _meter(self, state: CheckState) -> Array: ...

    @abstractmethod
    def _finish(self, state: CheckState, above: Array | None) -> tuple[Array, DayMargins]: ...

    def _powers(self, state: CheckState) -> dict[str, Array]:
        """Return each device's [P or Q, day, UP or LOW, slot]."""
        assert state.iterate
        devices = self._days.bus.devices
        planned = {device.id: device.fallback_setpoints for device in devices}
        planned |= zip(
            (d.id for d in devices if d.size > 0), state.iterate[0][:, :KEPT], strict=True
        )
        powers = {name: own[:, None].repeat(self._days.total, 1) for name, own in planned.items()}
        for name, deviations in self._days.deviations.items():
            powers[name] += days.on_trial_days(deviations).swapaxes(0, 1)[:, :, None]
        return powers


class BalancedDaySweep(DaySweep):
    def _subtree(self, state: CheckState) -> Array:
        assert self._site.line
        leaving = self._leaving(state)
        arriving: Array = (
            leaving - ac.AcNetwork.line_loss(self._site.line, leaving, self._assumed(state)).power
        )
        return arriving

    def _meter(self, state: CheckState) -> Array:
        meter: Array = self._leaving(state)[P]
        return meter

    def _finish(self, state: CheckState, above: Array | None) -> tuple[Array, DayMargins]:
        line, leaving, assumed = self._site.line, self._leaving(state), self._assumed(state)
        if line is None or above is None:
            return assumed, DayMargins()
        loss = ac.AcNetwork.line_loss(line, leaving, assumed)
        voltage = line.far_voltage(above.reshape(self._cases), leaving) - loss.voltage_drop
        state.days_voltage = voltage = np.maximum(voltage, ac.LEAST_VOLTAGE)
        rating: Array | float = 0.0
        if line.rating:
            ends = np.stack([leaving, leaving - ac.rated_loss(line, loss.power)], axis=2)
            allowed = line.rating * line.power_per_rating(voltage)[:, None]
            rating = days.rating_margin((ends[P] + 1j * ends[Q]) / allowed).max(axis=0)
        error = float(np.abs(voltage / assumed - 1).max())
        return voltage, DayMargins(days.voltage_margins(voltage), rating, error)

    def _leaving(self, state: CheckState) -> Array:
        own = sum(self._powers(state).values(), np.zeros((2, *self._cases)))
        return sum((child.reshape(own.shape) for child in state.days_below), own)

    def _assumed(self, state: CheckState) -> Array:
        if state.days_voltage is not None:
            return state.days_voltage
        usual = state.terms.voltage[:2] if state.terms else self._site.v_no_load
        return np.maximum(np.zeros(self._cases) + usual, ac.LEAST_VOLTAGE)


class PhaseDaySweep(DaySweep):
    _linear: LinearisedBus | None = None  # between the passes

    def _subtree(self, state: CheckState) -> Array:
        self._linear = self._linearised(state)
        return self._linear.equivalent

    def _meter(self, state: CheckState) -> Array:
        self._linear = bus = self._linearised(state)
        assert bus.wiring.source is not None
        return bus.export(bus.state(bus.wiring.source))[0]

    def _finish(self, state: CheckState, above: Array | None) -> tuple[Array, DayMargins]:
        bus = self._linear or self._linearised(state)  # unless a restart has come between
        parent = None if above is None else {newton.PHASORS: above}
        found, error, note = newton.find_flow(bus, parent)
        self._linear, state.days_flow, wiring = None, found, bus.wiring

        limited = [index for index, leg in enumerate(wiring.legs) if leg.is_limited]
        nominal = np.array([wiring.legs[index].nominal for index in limited])
        across = np.moveaxis(found.voltage @ wiring.incidence[limited].T / nominal, -1, 1)
        currents = linearised.times(bus.terminal_currents(), bus.state(found.near))
        shares = np.moveaxis(linearised.phasors(currents) / wiring.feed.ratings, -1, 1)
        rating = days.rating_margin(shares).max(axis=0)
        margins = DayMargins(days.voltage_margins(np.abs(across) ** 2), rating, error)
        return note[newton.PHASORS], margins

    def _linearised(self, state: CheckState) -> LinearisedBus:
        bus, model, around = self._days.bus, self._site.phases, state.days_flow
        assert bus.wiring
        assert model
        if around is None:
            usual = (state.phase_terms or model.terms).found
            edges = {spec.name: getattr(usual, spec.name)[None, :2] for spec in fields(BusFlow)}
            around = BusFlow(**{k: own.repeat(self._days.total, 0) for k, own in edges.items()})
        below = [{newton.EQUIVALENT: child} for child in state.days_below]
        equivalents = newton.equivalents(bus, below, self._cases)
        return LinearisedBus(bus.wiring, self._powers(state), around, equivalents, self._cases)


DAY_SWEEPS: dict[str, type[DaySweep]] = {"ac": BalancedDaySweep, "phases": PhaseDaySweep}
