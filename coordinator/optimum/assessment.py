"""The one assessment of a band: which limits it breaches, its merit, and its gap to the optimum.

Runs, `central`, `verify`, `dispatch`, curves and days all call `assess`. It takes set-points, and
trusts nothing that a solver says about them. It answers three questions, each only when asked.

1. Which limits are breached? Each device is checked against its own limits, and a store by its
   true dynamics. The feeder is checked in the cases that the network model names, which may be
   more than the two edges that are offered. A `Breach` is the worst by which one device, bus or
   line misses one limit, or on an unbalanced feeder one leg or conductor. A miss within the stated
   accuracy is none.
2. What is the band worth? Its *merit* is the figure that a run reports: the devices' mean width,
   or the revenue.
3. How far is it from an optimum? See `Gap`.

Nothing here is in words. `wording` has those.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from feederflex.agents.stopping.finding import RATING_ACCURACY, VOLTAGE_ACCURACY_PU, allowed_excess
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.limits import DEVICE_ACCURACY, Mask
from feederflex.coordinator.optimum.objective import objective_of
from feederflex.scenarios.arrays import KW_PER_MW, LOW, UP, Array, P, Q
from feederflex.scenarios.devices.kind import DeviceKind, StoreKind
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.recharging import uncrossed
from feederflex.scenarios.devices.store import decayed
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem


class BreachKind(Enum):
    """The limit that is missed. Each comment gives the unit of a breach's amount."""

    ACTIVE_RANGE = auto()  # kW
    REACTIVE_RANGE = auto()  # kvar
    INVERTER_RATING = auto()  # kVA
    LOW_LEVEL = auto()  # a store's own: kWh or °C
    HIGH_LEVEL = auto()
    ACTIVE_ORDER = auto()  # kW by which the lower set-point is above the upper
    REACTIVE_ORDER = auto()  # kvar
    OVERVOLTAGE = auto()  # pu
    UNDERVOLTAGE = auto()
    COLLAPSE = auto()  # infinite
    OVERLOAD = auto()  # % of the line's rating
    BASELINE = auto()  # kW by which the band leaves out the uncontrolled power
    CROSSED_EDGES = auto()  # kW by which stores that recharge put the lower edge above the upper


DEVICE_LIMITS = (
    BreachKind.ACTIVE_RANGE,
    BreachKind.REACTIVE_RANGE,
    BreachKind.INVERTER_RATING,
    BreachKind.LOW_LEVEL,
    BreachKind.HIGH_LEVEL,
)
ORDER_LIMITS = BreachKind.ACTIVE_ORDER, BreachKind.REACTIVE_ORDER, BreachKind.CROSSED_EDGES
VOLTAGE_LIMITS = BreachKind.OVERVOLTAGE, BreachKind.UNDERVOLTAGE, BreachKind.COLLAPSE


@dataclass(frozen=True)
class Breach:
    """The worst by which one place misses one limit."""

    kind: BreachKind
    # A device's id, a bus's name or a line's two ends, with any phase. Empty for the whole band.
    place: str
    slot: int
    amount: float
    level: tuple[str, str] | None = None  # of a store: what its level is called, and its unit
    margin: float = 0.0  # by which regulators' deadbands narrow the limit, in the amount's unit


class Gap(NamedTuple):
    """The shares by which a band falls short of an optimum, in the slots that have any width.

    The three differ where a run does not maximise the figure that it reports.
    """

    merit: float
    even_width: float  # the constant width of the same utility
    score: float  # the even width, less the charge for losses: what a run maximises


@dataclass(frozen=True, eq=False)
class Assessment:
    scenario: Scenario
    problem: Problem
    setpoints: Array

    @cached_property
    def breaches(self) -> list[Breach]:
        """Those of devices, then buses, lines and the band. In each group the worst is first."""
        cases = self.problem.cases(self.setpoints)
        excess = limits.network_excess(self.problem, cases)
        groups = (
            _device_breaches(self.scenario, self.problem, self.setpoints),
            _voltage_breaches(self.problem, excess),
            _line_breaches(self.problem, excess),
            _baseline_breaches(self.problem, self.setpoints),
        )
        return [breach for group in groups for breach in sorted(group, key=lambda b: -b.amount)]

    def breaches_of(self, kinds: Sequence[BreachKind]) -> list[Breach]:
        return [breach for breach in self.breaches if breach.kind in kinds]

    @cached_property
    def voltage_breach_pu(self) -> float:
        """The most by which a voltage passes its limit on either edge, however little that is."""
        return limits.network_excess(self.problem, self.problem.extremes(self.setpoints)).worst_pu

    @cached_property
    def merit(self) -> float:
        return objective_of(self.problem).merit(self.setpoints)

    def gap_to(self, optimum: Array, closed: Sequence[int] = ()) -> Gap:
        """Compare with an optimum's set-points. Its `closed` slots would make every mean zero."""
        objective = objective_of(self.problem.without_slots(closed))
        own, best = self.setpoints, optimum
        return Gap(
            merit=relative_gap(objective.merit(own), objective.merit(best)),
            even_width=_gap_in_kw(objective.even_width_kw(own), objective.even_width_kw(best)),
            score=_gap_in_kw(objective.score_kw(own), objective.score_kw(best)),
        )


def assess(scenario: Scenario, problem: Problem, setpoints: Array) -> Assessment:
    """Assess set-points [device, P or Q, trajectory, slot], whose first two trajectories are edges.

    `problem` is the scenario's, with any lost buses at their fallback.
    """
    return Assessment(scenario, problem, setpoints)


def relative_gap(reached: float, best: float | None) -> float:
    """Return the share by which a figure falls short of the best. It is zero if that is."""
    return 1 - reached / best if best else 0.0


def passes_bound(
    problem: Problem, width_kw: float, bound_kw: float, *, breach_pu: float, tolerance: float
) -> bool:
    """Return whether a width is further above its bound than its voltages' small breach buys."""
    is_local = not problem.network_model.is_convex
    return width_kw > (1 + allowed_excess(breach_pu, tolerance, is_local)) * bound_kw


def _gap_in_kw(reached_kw: float, best_kw: float) -> float:
    return relative_gap(reached_kw, best_kw) if best_kw > DEVICE_ACCURACY else 0.0


# Comparisons are written as `not excess <= accuracy`, so that a NaN counts as a breach.


def _device_breaches(scenario: Scenario, problem: Problem, setpoints: Array) -> Iterator[Breach]:
    for item, device, own in zip(scenario.devices, problem.devices, setpoints, strict=True):
        level = item.level if isinstance(item, StoreKind) else None
        for kind, excess in _device_excesses(scenario, item, device, own):
            amount = KW_PER_MW * excess.max()
            if not amount <= DEVICE_ACCURACY:
                yield Breach(kind, device.id, _worst_slot(excess), amount, level)


def _device_excesses(
    scenario: Scenario, item: DeviceKind, device: Device, setpoints: Array
) -> Iterator[tuple[BreachKind, Array]]:
    """Yield how far each limit is passed, in thousands of its unit."""
    slots = setpoints.shape[-1]  # an unfinished day has only its first
    above = setpoints - device.upper[:, None, :slots]
    below = device.lower[:, None, :slots] - setpoints
    outside = np.maximum(above, below)
    yield BreachKind.ACTIVE_RANGE, outside[P]
    yield BreachKind.REACTIVE_RANGE, outside[Q]
    disorder, reached = setpoints[P, LOW] - setpoints[P, UP], setpoints
    if device.store and device.recharges:  # whose levels alone are in order
        disorder = decayed(disorder, device.store.keep)
        reached = np.concatenate([setpoints, uncrossed(setpoints[:, :2])], axis=1)
    yield BreachKind.ACTIVE_ORDER, disorder
    if scenario.objective.ordering == "all":
        yield BreachKind.REACTIVE_ORDER, setpoints[Q, LOW] - setpoints[Q, UP]
    if device.rating:
        yield BreachKind.INVERTER_RATING, np.hypot(reached[P], reached[Q]) - device.rating
    if device.store and isinstance(item, StoreKind):
        dynamics = item.dynamics(scenario.profiles, scenario.slot_minutes)
        levels = dynamics.levels(setpoints[P])
        if device.recharges:
            levels[:2] = dynamics.level_range(setpoints[P])
        too_empty, too_full = BreachKind.LOW_LEVEL, BreachKind.HIGH_LEVEL
        if item.sign < 0:  # such as a cooled room, whose level falls as it stores more
            too_empty, too_full = too_full, too_empty
        yield too_empty, (dynamics.low[:slots] - levels) / KW_PER_MW
        yield too_full, (levels - dynamics.high[:slots]) / KW_PER_MW


def _voltage_breaches(problem: Problem, excess: limits.NetworkExcess) -> Iterator[Breach]:
    places = problem.network().voltage_places
    if excess.collapsed.any():
        lowest = np.where(excess.collapsed, excess.voltage_pu, 0.0).min(axis=(1, 2))
        bus = places.owners[lowest.argmin()] if len(places) else problem.substation.name
        yield Breach(BreachKind.COLLAPSE, bus, _worst_slot(excess.collapsed), np.inf)
    solved_pu = np.where(excess.collapsed, 0.0, excess.voltage_pu)
    for name, margin, own in zip(places.names, places.margins_pu, solved_pu, strict=True):
        for kind, beyond in ((BreachKind.OVERVOLTAGE, own), (BreachKind.UNDERVOLTAGE, -own)):
            if not beyond.max() <= VOLTAGE_ACCURACY_PU:
                yield Breach(kind, name, _worst_slot(beyond), beyond.max(), margin=margin)


def _line_breaches(problem: Problem, excess: limits.NetworkExcess) -> Iterator[Breach]:
    places = problem.network().rated_places
    for name, margin, overload in zip(places.names, places.margins, excess.overload, strict=True):
        if overload.max() > RATING_ACCURACY:
            slot, percent = _worst_slot(overload), 100 * overload.max()
            yield Breach(BreachKind.OVERLOAD, name, slot, percent, margin=100 * margin)


def _baseline_breaches(problem: Problem, setpoints: Array) -> Iterator[Breach]:
    shortfall_kw = limits.shortfall_kw(problem, setpoints)
    if shortfall_kw.max() > DEVICE_ACCURACY:
        yield Breach(BreachKind.BASELINE, "", _worst_slot(shortfall_kw), shortfall_kw.max())
    crossing_kw = limits.crossing_kw(problem, setpoints)
    if crossing_kw.max() > DEVICE_ACCURACY:
        yield Breach(BreachKind.CROSSED_EDGES, "", _worst_slot(crossing_kw), crossing_kw.max())


def _worst_slot(excess: Array | Mask) -> int:
    return int(excess.argmax() % excess.shape[-1])
