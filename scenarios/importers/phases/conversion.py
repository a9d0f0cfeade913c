"""Turns a grid that keeps its phases into one unbalanced feeder, and checks its power flow."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.kind import DeviceKind
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers import radial, remarks
from feederflex.scenarios.importers.circuit import (
    EARTH,
    Circuit,
    Pair,
    Source,
    common_return,
    is_closed_delta,
)
from feederflex.scenarios.importers.conversion import Converted, note_the_rest
from feederflex.scenarios.importers.grid import SUN, Grid, Solved, no_power_flow, tidy
from feederflex.scenarios.importers.phases.comparison import Comparison, compare
from feederflex.scenarios.importers.phases.feeder import as_feeder
from feederflex.scenarios.importers.phases.naming import Names
from feederflex.scenarios.importers.phases.tree import make_radial
from feederflex.scenarios.inputs import conductors
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.profiles import Profiles

T = TypeVar("T", bound=DeviceKind)

_DEAD_LEGS = "The legs of these that have no supply are left out"


@dataclass(frozen=True)
class ConvertedPhases(Converted):
    """`voltages_pu` has each bus's lowest voltage."""

    names: Names
    comparison: Comparison  # at the file's operating point

    @property
    def lowest(self) -> tuple[str, float]:
        return self.comparison.lowest_leg or super().lowest

    def errors_pu(self, grid: Grid) -> dict[str, float]:
        return self.comparison.errors_pu

    def errors_in_slot(self, grid: Grid, scenario: Scenario, solved: Solved) -> dict[str, float]:
        assert grid.circuit
        assert solved.snapshot
        found = compare(scenario, grid.circuit, self.names, solved.snapshot, solved.dispatch_kva)
        return found.errors_pu


def convert_phases(grid: Grid, circuit: Circuit, wanted: str | None) -> ConvertedPhases:
    substation = radial.choose_substation(grid, wanted)
    substation = circuit.behind.get(substation, substation)
    make_radial(grid, circuit, [substation] if substation in circuit.sources else circuit.sources)
    links = radial.links_beyond(grid, substation)
    buses = dict.fromkeys([substation, *(link.end for link in links)])
    source, voltage_pu = _source(grid, circuit, substation)
    circuit.elements = [e for e in circuit.elements if buses.keys() >= {*circuit.buses_of(e)}]
    names = Names(circuit, [*source.nodes, *(n for e in circuit.elements for n in e.nodes)])
    feeder = as_feeder(grid, circuit, names, substation, source, links)

    # The grid keeps the devices of other buses too, so that they can be reported.
    connector = _Connector(grid, circuit, names, buses)
    grid.loads, grid.fixed = connector.all(grid.loads), connector.all(grid.fixed)
    grid.pv, grid.batteries = connector.all(grid.pv), connector.all(grid.batteries)
    if grid.day:
        shaped = connector.all(grid.day.devices.values())
        grid.day = grid.day._replace(devices={unit.id: unit for unit in shaped})
    capacitors = connector.all(circuit.capacitors)
    note_the_rest(grid, substation, buses)

    def here(units: list[T]) -> list[T]:
        return [unit for unit in units if unit.bus in buses]

    loads, fixed, capacitors = here(grid.loads), here(grid.fixed), here(capacitors)
    pv, batteries = here(grid.pv), here(grid.batteries)
    used = dict.fromkeys(unit.bus for unit in (*loads, *fixed, *pv, *batteries))
    (low, high), own = radial.voltage_limits(grid, list(used or buses))
    feeder = replace(
        feeder, v_substation_pu=tidy(voltage_pu), v_min_pu=low, v_max_pu=high, buses=own
    )
    steady = tuple(replace(load, profile=None, q_profile=None) for load in loads + fixed)
    sunny = tuple(replace(unit, profile=SUN) for unit in pv)
    point = Scenario(
        "", 60, Profiles(1, {SUN: np.ones(1)}), feeder, steady, (*capacitors,), sunny, (*batteries,)
    )
    comparison = compare(point, circuit, names, circuit.solved, grid.dispatch_kva)
    if not np.isfinite(list(comparison.lowest_pu.values())).all():
        raise no_power_flow(sum(load.p_kw for load in steady))
    return ConvertedPhases(
        feeder, loads, fixed, capacitors, pv, batteries, comparison.lowest_pu, names, comparison
    )


def _source(grid: Grid, circuit: Circuit, bus: str) -> tuple[Source, float]:
    """Return the source and its voltage. Where a feeder is cut, that is the mean of its phases."""
    if bus in circuit.sources:
        return circuit.sources[bus], grid.sources_pu[bus]
    radial.source_of(grid, bus)  # which refuses a bus that has no supply
    volts = circuit.solved.volts
    live = [node for node in sorted(volts) if circuit.bus_of(node) == bus and circuit.is_live(node)]
    if not live or live[-1][1] > len(conductors.PHASES):
        raise InputError(f"--substation: the phases of bus {bus!r} are not on its nodes 1 to 3")
    phasors = np.array([volts[node] for node in live])
    if len(live) == 3:
        phasors -= phasors.mean()  # a floating delta's voltage to earth says nothing
    voltage_pu = float(np.abs(phasors).mean()) / circuit.bases_v[bus]
    grid.notes.add(
        f"Bus {bus} is held at the mean of its solved voltages, {voltage_pu:.5f} pu, by a source "
        "that is balanced and earthed"
    )
    return Source(live), voltage_pu


class _Connector:
    """Gives devices their phases and connection."""

    def __init__(self, grid: Grid, circuit: Circuit, names: Names, buses: Iterable[str]) -> None:
        self._notes, self._circuit, self._names = grid.notes, circuit, names
        self._buses = set(buses)

    def all(self, units: Iterable[T]) -> list[T]:
        return [part for unit in units for part in self._parts(unit)]

    def _parts(self, unit: T) -> list[T]:
        """Return the device, or one for each leg if its legs make neither a wye nor a delta."""
        if unit.bus not in self._buses:
            return [unit]
        every, keys = self._circuit.hookups[unit.id]
        legs = [leg for leg in every if self._is_supplied(leg)]
        if not legs:
            self._notes.add(remarks.NO_SUPPLY, unit.id, unit.bus)
            return []
        if len(legs) < len(every):
            self._notes.warn(_DEAD_LEGS, unit.id, unit.bus)
        if legs == every and (common_return(legs) or is_closed_delta(legs)):
            return [replace(unit, **self._keys(legs), **keys)]
        if isinstance(unit, Pv | Battery):
            if not common_return(legs):
                raise InputError(f"{unit.id}: is an open delta; give each leg its own inverter")
            return [replace(unit, **self._keys(legs), **keys)]
        sizes: dict[str, Any] = {
            key: tidy(getattr(unit, key) / len(every))
            for key in ("p_kw", "q_kvar")
            if hasattr(unit, key)
        }
        parts = [
            replace(unit, id=f"{unit.id}-{own['phases']}", **own, **keys, **sizes)
            for own in (self._keys([leg]) for leg in legs)
        ]
        self._circuit.wholes |= {part.id: unit.id for part in parts}
        return parts

    def _is_supplied(self, leg: Pair) -> bool:
        return all(node in self._names for node in leg) and self._circuit.is_live(*_live_first(leg))

    def _keys(self, legs: list[Pair]) -> dict[str, Any]:
        names, star = self._names, common_return(legs)
        if len(legs) == 1:
            (leg,) = legs
            letters = names.of(leg)
            is_reversed = letters[0] in (conductors.EARTH, conductors.NEUTRAL)
            legs = [(leg[1], leg[0]) if is_reversed else leg]
            star = legs[0][1]
            if set(letters) <= set(conductors.PHASES) or all(map(self._circuit.is_live, leg)):
                star = None
        if star is None:
            corners = sorted(names.of({node for leg in legs for node in leg}))
            return {"phases": "".join(corners), "connection": "delta"}
        at_bus = names.of(names.nodes_at[self._circuit.bus_of(legs[0][0])])
        usual = conductors.NEUTRAL if conductors.NEUTRAL in at_bus else conductors.EARTH
        neutral = names.of([star])
        phases = "".join(sorted(names.of(node for node, _ in legs)))
        return {
            "phases": phases,
            "connection": "wye",
            "neutral": None if neutral == usual else neutral,
        }


def _live_first(leg: Pair) -> Pair:
    return (leg[1], leg[0]) if leg[0] == EARTH else leg
