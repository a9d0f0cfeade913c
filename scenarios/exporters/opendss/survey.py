"""Opens the user's circuit, checks that it is a run's feeder, and finds where the devices lie.

It runs in OpenDSS's own process.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from opendssdirect import dss

from feederflex.scenarios.devices.kind import DeviceKind
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.exporters.opendss.layout import (
    DEVICE_CLASSES,
    Layout,
    Leg,
    Roles,
    Survey,
    circuit_bus,
    layout_of_phases,
    roles_of,
)
from feederflex.scenarios.exporters.readings import (
    OTHER_LOADS,
    OTHER_POWERS,
    Place,
    refuse_mismatches,
    remarks,
)
from feederflex.scenarios.importers.grid import Grid
from feederflex.scenarios.importers.opendss import active
from feederflex.scenarios.importers.opendss.circuit import open_circuit, read_circuit
from feederflex.scenarios.inputs.conductors import PHASES
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem, build_problem

_PHASE_NODES = (1, 2, 3)
_SUPPLIED = 0.1  # the share of its bus's nominal voltage above which a node has a supply

Pair = tuple[int, int]


class _Element(NamedTuple):
    bus: str
    pairs: list[Pair]  # the nodes of each leg
    is_supplied: bool
    stated_kw: float | None  # of a load, unless a shape may say otherwise


def survey(path: Path, scenario: Scenario) -> Survey:
    """Leave the circuit open and solved."""
    problem, roles = build_problem(scenario), roles_of(scenario)
    is_unbalanced = scenario.feeder.is_unbalanced
    bases_kv = {} if is_unbalanced else read_circuit(path, None, balanced=True).bus_kv
    dss.Text.Command("clear")
    open_circuit(path, Grid(""))
    is_per_phase = active.setting("cktmodel").casefold() != "multiphase"
    dss.Text.Command("set cktmodel=multiphase")
    volts = active.volts()
    elements = dict(_elements())
    own = _own_elements(roles, elements)
    _check_names(scenario, roles, elements, own)
    if is_unbalanced:
        layout = layout_of_phases(scenario, problem)
        used = (
            (leg.bus, node) for legs in layout.legs.values() for leg in legs for node in leg.nodes
        )
        absent = (f"{bus}.{node}" for bus, node in used if node and (bus, node) not in volts)
        refuse_mismatches({"it lacks the nodes": absent})
    else:
        share = 1 / 3 if is_per_phase and all(node <= 1 for _, node in volts) else 1.0
        layout = _Spreader(problem, bases_kv, volts, elements).layout(roles, own, share)
    return Survey(layout, _differences(problem, roles, elements, own, layout.share))


def _elements() -> Iterator[tuple[str, _Element]]:
    has_grown, multiplier = dss.Solution.Year(), dss.Solution.LoadMult()
    for kind in DEVICE_CLASSES:
        for name in active.each(kind, Grid("")):
            phases, count = dss.CktElement.NumPhases(), dss.CktElement.NumConductors()
            nodes, is_delta = dss.CktElement.NodeOrder(), active.text("conn") == "delta"
            pairs = [(nodes[k], nodes[(k + 1) % count if is_delta else -1]) for k in range(phases)]
            stated_kw = None
            if kind == "load" and not (
                has_grown or any(map(active.text, ("daily", "yearly", "duty")))
            ):
                stated_kw = active.number("kw") * (
                    multiplier if active.text("status") == "variable" else 1
                )
            yield name, _Element(active.bus(), pairs, any(dss.CktElement.Powers()), stated_kw)


def _own_elements(roles: Roles, elements: dict[str, _Element]) -> dict[str, str]:
    """By a device's id, the element that it stands for, wherever the circuit has that."""
    names = {load.id: [load.id] for load in roles.followers} | roles.replaced
    found = {
        id: [name.lower() for name in own if name.lower() in elements] for id, own in names.items()
    }
    for id in roles.replaced:
        if not found[id] and (whole := id.rpartition("-")[0]) in elements:
            found[id] = [whole]
    return {id: own[0] for id, own in found.items() if own}


def _check_names(
    scenario: Scenario, roles: Roles, elements: dict[str, _Element], own: dict[str, str]
) -> None:
    feeder, buses = scenario.feeder, {name.lower() for name in dss.Circuit.AllBusNames()}
    ends = [feeder.substation, *(bus for x in feeder.lines for bus in (x.from_bus, x.to_bus))]
    devices = [*roles.followers, *roles.added]
    # A name with a dot may be one that the import made up, as for a source's impedance.
    needed = [*(bus for bus in ends if "." not in bus), *(device.bus for device in devices)]
    imported = [*roles.followers, *(x for x in roles.added if x.id in roles.replaced)]
    refuse_mismatches(
        {
            "it lacks the buses": (bus for bus in needed if circuit_bus(bus) not in buses),
            "it lacks, or has disabled": (x.id for x in imported if x.id not in own),
            "it has at another bus": (
                x.id
                for x in imported
                if x.id in own and elements[own[x.id]].bus != circuit_bus(x.bus)
            ),
        }
    )


def _differences(
    problem: Problem, roles: Roles, elements: dict[str, _Element], own: dict[str, str], share: float
) -> list[str]:
    if roles.replaces_all:
        return []
    buses, known = {circuit_bus(bus.name) for bus in problem.buses}, set(own.values())
    others = (
        name
        for name, element in elements.items()
        if element.bus in buses and element.is_supplied
        if name not in known and not name.startswith("capacitor.")
    )
    changed = (
        load.id
        for load in roles.followers
        if isinstance(load, Load) and (stated_kw := elements[own[load.id]].stated_kw) is not None
        if not math.isclose(stated_kw, share * load.p_kw, rel_tol=1e-5, abs_tol=1e-6)
    )
    return remarks({OTHER_LOADS: others, OTHER_POWERS: changed})


class _Spreader:
    """Gives a balanced run's devices the phases that its scenario does not know."""

    def __init__(
        self,
        problem: Problem,
        bases_kv: dict[str, float],
        volts: dict[tuple[str, int], complex],
        elements: dict[str, _Element],
    ) -> None:
        self._problem, self._bases_kv, self._volts = problem, bases_kv, volts
        self._elements = elements
        self._load_pairs: dict[str, list[Pair]] = defaultdict(list)
        for name, element in elements.items():
            if name.startswith("load."):
                self._load_pairs[element.bus] += element.pairs

    def layout(self, roles: Roles, own: dict[str, str], share: float) -> Layout:
        legs = {}
        for device in (*roles.followers, *roles.added):
            pairs = self._elements[own[device.id]].pairs if device.id in own else self._all(device)
            legs[device.id] = [
                self._leg(device.bus, pair) for pair in pairs if self._is_supplied(device.bus, pair)
            ]
        # A balanced feeder has no limits at its substation.
        substation = self._problem.substation.name
        limited = {
            (leg.place.bus, frozenset(leg.nodes)): leg
            for own_legs in legs.values()
            for leg in own_legs
            if leg.place.bus != substation
        }
        return Layout(legs, list(limited.values()), share)

    def _all(self, device: DeviceKind) -> list[Pair]:
        """Take every phase of its bus: in wye if a load there is, since a delta needs no earth."""
        bus, named = device.bus, device.bus.split(".")[1:]
        nodes = [n for n in _PHASE_NODES if self._is_supplied(bus, (n,))]
        nodes = [n for n in nodes if not named or str(n) in named]
        ends = (end for pair in self._load_pairs[circuit_bus(bus)] for end in pair)
        neutral = next((end for end in ends if end not in _PHASE_NODES), None)
        if neutral is not None or len(nodes) < 2:
            return [(node, neutral or 0) for node in nodes]
        return [(1, 2), (2, 3), (3, 1)] if len(nodes) == 3 else [(nodes[0], nodes[1])]

    def _is_supplied(self, bus: str, nodes: tuple[int, ...]) -> bool:
        least_v = _SUPPLIED * 1000 * self._to_neutral_kv(bus)
        phases = (node for node in nodes if node in _PHASE_NODES)
        return all(abs(self._volts.get((circuit_bus(bus), n), 0)) > least_v for n in phases)

    def _to_neutral_kv(self, bus: str) -> float:
        return self._bases_kv.get(bus.lower(), self._bases_kv.get(circuit_bus(bus), 0)) / 3**0.5

    def _leg(self, bus: str, pair: Pair) -> Leg:
        phases = sorted(node for node in pair if node in _PHASE_NODES)
        nominal = 1.0
        if len(phases) == 2:
            one, other = (self._volts[circuit_bus(bus), node] for node in phases)
            is_split = abs(np.angle(one / other, deg=True)) > 150
            nominal = 2.0 if is_split else 3**0.5
        name = "".join(PHASES[node - 1] for node in phases)
        name = "ca" if name == "ac" else name
        return Leg(Place(bus, name), pair, nominal * self._to_neutral_kv(bus))
