"""Turns a grid into one feeder with its devices, and solves it as the file has it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, Array, Phasors
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.capacitor import REACTOR, Capacitor
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.importers import radial, remarks
from feederflex.scenarios.importers.grid import (
    Grid,
    Link,
    Notes,
    Regulator,
    Shunt,
    Solved,
    no_power_flow,
    tidy,
)
from feederflex.scenarios.model import Feeder, Scenario
from feederflex.scenarios.networks.ac import AcNetwork
from feederflex.scenarios.problem import Problem, build_problem
from feederflex.scenarios.profiles import Profiles

_SETTLED_PU = 1e-8
_MAX_ROUNDS = 60
# Line charging takes a capacitor at every bus, which is clutter if it moves no voltage this far and
# no current by this share of a rating. Both are under half of a run's accuracy.
_NEGLIGIBLE_PU, _NEGLIGIBLE_SHARE = 2e-5, 4e-4
_NEGLIGIBLE_KW = 1e-3

T = TypeVar("T", Load, Pv, Battery, Shunt, Regulator)


@dataclass(frozen=True)
class Converted:
    feeder: Feeder
    loads: list[Load]
    fixed: list[Load]
    capacitors: list[Capacitor]
    pv: list[Pv]
    batteries: list[Battery]
    voltages_pu: dict[str, float]  # by an AC power flow, at the file's operating point

    @property
    def lowest(self) -> tuple[str, float]:
        """Where the voltage is lowest, and that voltage."""
        return min(self.voltages_pu.items(), key=lambda pair: pair[1])

    def errors_pu(self, grid: Grid) -> dict[str, float]:
        """By bus, how far that is from the tool's own voltage."""
        return {
            bus: abs(voltage - grid.solved_pu[bus])
            for bus, voltage in self.voltages_pu.items()
            if bus in grid.solved_pu
        }

    def errors_in_slot(self, grid: Grid, scenario: Scenario, solved: Solved) -> dict[str, float]:
        """Likewise for a scenario of one slot, which the tool has solved."""
        problem = build_problem(scenario)
        injected = dispatched(problem, solved.dispatch_kva)
        ours = problem.flow(injected, AcNetwork).voltage_pu[:, 0]
        return {
            bus: abs(float(ours[problem.bus_index[bus]]) - solved.voltages_pu[bus])
            for bus in self.voltages_pu
            if bus in solved.voltages_pu
        }


def dispatched(problem: Problem, dispatch_kva: Mapping[str, complex]) -> Array:
    """Return one slot's set-points: as the file dispatches a device, or else its fallback."""
    injected = np.reshape([device.fallback for device in problem.devices], (-1, 2, 1))
    for own, device in zip(injected, problem.devices, strict=True):
        if device.id in dispatch_kva:
            power = dispatch_kva[device.id] / KW_PER_MW
            own[:, 0] = power.real, power.imag
    return injected


def convert(grid: Grid, wanted: str | None) -> Converted:
    substation = radial.choose_substation(grid, wanted)
    links = radial.links_beyond(replace(grid, links=_derated(grid)), substation)
    feeder = radial.as_feeder(grid, substation, _voltage_at(grid, substation), links)
    flow = _Flow(feeder)
    buses = flow.rows
    note_the_rest(grid, substation, buses)

    def here(items: Iterable[T]) -> list[T]:
        return [item for item in items if item.bus in buses]

    loads, fixed = here(grid.loads), here(grid.fixed)
    pv, batteries = here(grid.pv), here(grid.batteries)
    inverters: list[Pv | Battery] = [*pv, *batteries]
    drawn = flow.by_bus((load.bus, complex(load.p_kw, load.q_kvar)) for load in loads + fixed)
    drawn -= flow.by_bus((unit.bus, grid.dispatch_kva[unit.id]) for unit in inverters)
    regulators = [unit for unit in here(grid.regulators) if unit.bus != substation]
    drawn -= flow.by_bus((unit.bus, 1j * unit.q_kvar) for unit in regulators)
    shunts, strays = here(grid.shunts), here(grid.strays)
    charging, cores = _charging(strays), _no_load_losses(strays)

    solved_pu = flow.settle(drawn, shunts + cores + charging)
    if not np.isfinite(solved_pu).all():
        raise no_power_flow(drawn.real.sum())
    if charging:
        without = flow.settle(drawn, shunts + cores)
        moves_voltages = not np.abs(without - solved_pu).max() < _NEGLIGIBLE_PU
        if not moves_voltages and flow.fullest(charging) < _NEGLIGIBLE_SHARE:
            solved_pu, charging = without, []
            outcome = "left out, as they move no voltage or current by a run's accuracy"
        else:
            outcome = "written as a capacitor at each bus"
        grid.notes.add(f"Line charging and magnetising currents are {outcome}")

    voltages = dict(zip(buses, solved_pu.tolist(), strict=True))
    capacitors = []
    for shunt in shunts + cores + charging:
        power = shunt.drawn_kva * voltages[shunt.bus] ** 2
        if abs(power.real) > 1e-6 * abs(power):
            fixed.append(Load(shunt.id, shunt.bus, tidy(power.real), tidy(power.imag)))
        else:
            capacitors.append(_capacitor(shunt.id, shunt.bus, -power.imag))
    for shunt in shunts:
        grid.notes.add("Shunts are fixed at their power at the solved voltage", shunt.id)
    if cores:
        losses_kw = sum(core.drawn_kva.real for core in cores)
        grid.notes.add(f"No-load losses of {losses_kw:.4g} kW are written as loads")
    for unit in regulators:
        capacitors.append(_capacitor(unit.id, unit.bus, unit.q_kvar))
        grid.notes.add(remarks.VOLTAGE_CONTROL, unit.id)
    return Converted(feeder, loads, fixed, capacitors, pv, batteries, voltages)


def _capacitor(id: str, bus: str, q_kvar: float) -> Capacitor:
    """One that draws reactive power says so in its id, or `check` would doubt its sign."""
    is_unmarked = q_kvar < 0 and REACTOR not in id
    return Capacitor(f"{id}-{REACTOR}" if is_unmarked else id, bus, tidy(q_kvar))


def _voltage_at(grid: Grid, substation: str) -> float:
    if substation in grid.sources_pu:
        return grid.sources_pu[substation]
    source = radial.source_of(grid, substation)
    if grid.solved_pu:
        voltage = grid.solved_pu[substation]
    else:
        whole = replace(grid, notes=Notes())
        voltage = convert(whole, source).voltages_pu[substation]
    grid.notes.add(f"Bus {substation} is held at its solved voltage, {voltage:.5f} pu")
    return voltage


def note_the_rest(grid: Grid, substation: str, buses: Collection[str]) -> None:
    grid.notes.keep(buses)
    for bus in grid.sources_pu:
        if bus in buses and bus != substation:
            grid.notes.add("Other sources on this feeder are disconnected, at buses", bus)
    lost_kw = sum(load.p_kw for load in grid.loads if load.bus not in buses)
    remark = f"Left out with {lost_kw:,.1f} kW of load, not being fed from {substation}, are buses"
    for bus in grid.bus_kv:
        if bus not in buses:
            grid.notes.add(remark, bus)


def _derated(grid: Grid) -> list[Link]:
    """The links, each rated for what its own charging or magnetising current leaves.

    That current flows through a branch's terminals, but the scenario draws it at the buses.
    """
    own_kva: dict[str, float] = defaultdict(float)
    for stray in grid.strays:
        own_kva[stray.id] = max(own_kva[stray.id], abs(stray.drawn_kva))
    links = []
    for link in grid.links:
        rating, taken = link.rating_kva, own_kva[link.id]
        if rating and _NEGLIGIBLE_SHARE * rating < taken < rating:
            link = link._replace(rating_kva=rating - taken)
        links.append(link)
    return links


def _by_bus(strays: list[Shunt]) -> dict[str, complex]:
    totals: dict[str, complex] = defaultdict(complex)
    for stray in strays:
        totals[stray.bus] += stray.drawn_kva
    return totals


def _charging(strays: list[Shunt]) -> list[Shunt]:
    return [
        Shunt(f"charging-{bus}", bus, 1j * kva.imag)
        for bus, kva in _by_bus(strays).items()
        if abs(kva.imag) > 1e-9
    ]


def _no_load_losses(strays: list[Shunt]) -> list[Shunt]:
    return [
        Shunt(f"no-load-losses-{bus}", bus, kva.real)
        for bus, kva in _by_bus(strays).items()
        if abs(kva.real) > _NEGLIGIBLE_KW
    ]


class _Flow:
    """AC power flows on a feeder, with constant impedances."""

    def __init__(self, feeder: Feeder) -> None:
        names = [feeder.substation, *(line.to_bus for line in feeder.lines)]
        one_each = tuple(Load(bus, bus, 0) for bus in names)
        self._problem = build_problem(Scenario("", 1, Profiles(1, {}), feeder, one_each))
        self.rows = {bus: row for row, bus in enumerate(names)}
        self._order = [self._problem.bus_index[bus] for bus in names]

    def by_bus(self, powers: Iterable[tuple[str, complex]]) -> Phasors:
        totals = np.zeros(len(self.rows), complex)
        for bus, power in powers:
            totals[self.rows[bus]] += power
        return totals

    def fullest(self, shunts: list[Shunt]) -> float:
        """The largest share of a rating that these shunts alone take up."""
        drawn_kva = self.by_bus((shunt.bus, shunt.drawn_kva) for shunt in shunts)[:, None]
        setpoints = -np.stack([drawn_kva.real, drawn_kva.imag], axis=1) / KW_PER_MW
        loadings = self._problem.flow(setpoints, AcNetwork).loading[:, 0]
        shares = [
            float(loading / bus.line.rating)
            for bus, loading in zip(self._problem.buses, loadings, strict=True)
            if bus.line and bus.line.rating
        ]
        return max(shares, default=0.0)

    def settle(self, drawn_kva: Phasors, shunts: list[Shunt]) -> Array:
        """Shunts follow the last round's voltages. With no solution, every voltage is NaN."""
        at_one_pu = self.by_bus((shunt.bus, shunt.drawn_kva) for shunt in shunts)
        voltages = np.ones(len(self.rows))
        for _ in range(_MAX_ROUNDS):
            before, injected = voltages, -drawn_kva - at_one_pu * voltages**2
            voltages = self._voltages(injected[:, None])[:, 0]
            if not (shunts and np.abs(voltages - before).max() >= _SETTLED_PU):
                return voltages
        return np.full(len(self.rows), np.nan)

    def _voltages(self, injected_kva: Phasors) -> Array:
        setpoints = np.stack([injected_kva.real, injected_kva.imag], axis=1) / KW_PER_MW
        return self._problem.flow(setpoints, AcNetwork).voltage_pu[self._order]
