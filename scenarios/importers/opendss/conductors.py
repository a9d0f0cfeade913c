"""Reads the circuit that OpenDSS has solved conductor by conductor, from YPrim and NodeRef."""

import contextlib
import math
from dataclasses import replace
from itertools import permutations

from opendssdirect import DSSException, dss

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers import remarks
from feederflex.scenarios.importers.circuit import (
    EARTH,
    Circuit,
    Node,
    Primitive,
    Snapshot,
)
from feederflex.scenarios.importers.grid import Grid, Solved
from feederflex.scenarios.importers.opendss import active, capacitors, levels, ratings, regulators
from feederflex.scenarios.importers.opendss.branches import Element
from feederflex.scenarios.importers.opendss.devices import KINDS, add_devices
from feederflex.scenarios.importers.opendss.hookups import add_hookups
from feederflex.scenarios.importers.opendss.routes import Routes
from feederflex.scenarios.importers.opendss.script import quoted
from feederflex.scenarios.importers.opendss.shapes import add_day
from feederflex.scenarios.importers.opendss.sources import add_sources
from feederflex.scenarios.importers.phases.tree import paths_of, reach

_ROOT3 = math.sqrt(3)
_TOLERANCES = 1e-10, 1e-8, 1e-6
_MAX_ITERATIONS = 500
_IMPEDANCE = 2  # the load model
_NOTICEABLE_PU, _LARGE_PU = 5e-4, 0.01


def read_phases(grid: Grid, shape_kind: str, day: str | None) -> None:
    """Fill the grid, with its `circuit`."""
    nodes = active.nodes()
    switched = capacitors.switched(grid)
    grid.circuit = circuit = Circuit(Snapshot({}, {}, {}))
    sources = [active.primitive(name, nodes) for name in active.each("vsource", grid)]
    windings = _add_elements(grid, circuit, nodes)
    _turn_floating_wyes(grid, [*sources, *circuit.elements], windings, nodes)
    as_written = active.volts()
    _solve_by_the_loads_models()
    nodes = active.nodes()
    circuit.solved.volts.update(active.volts())
    device_nodes = [active.terminals(nodes) for kind in KINDS for _ in active.each(kind, Grid(""))]
    _split_routes(grid, circuit, sources, device_nodes)

    stated_v = active.stated_bases_v()
    add_sources(grid, circuit, sources, stated_v)
    levels.add_bases(circuit, windings, stated_v)
    _add_buses(grid, circuit, as_written)
    for index, element in enumerate(circuit.elements):
        if element.name in windings:  # a transformer's star point has no rating
            is_phase = [circuit.is_live(node) for node in element.nodes]
            circuit.elements[index] = replace(element, ratings_a=element.ratings_a * is_phase)
    tapped = regulators.add_controls(grid, circuit, nodes)

    def observe(dispatch_kva: dict[str, complex]) -> Solved:
        snapshot = Snapshot(active.volts(), regulators.taps(tapped), capacitors.shares(switched))
        return Solved({}, dispatch_kva, snapshot)

    circuit.solved.taps.update(regulators.taps(tapped))
    circuit.solved.switched_in.update(capacitors.shares(switched))
    add_devices(grid, [(circuit.bus_of(node), node[1]) for node in nodes])
    add_hookups(grid, circuit, nodes)
    add_day(grid, shape_kind, day, observe)
    capacitors.add_as_devices(grid, circuit, nodes)


def _solve_by_the_loads_models() -> None:
    """Solve closely at the present taps, with each device true to its model at any voltage."""
    active.follow_models()
    dss.Solution.MaxIterations(max(_MAX_ITERATIONS, dss.Solution.MaxIterations()))
    for tolerance in _TOLERANCES:  # rounding can keep a floating delta from meeting the first
        dss.Solution.Convergence(tolerance)
        with contextlib.suppress(DSSException):
            dss.Solution.SolveNoControl()
        if dss.Solution.Converged():
            return
    raise InputError(
        "OpenDSS finds a power flow for it only by turning loads into impedances below their "
        "Vminpu. Here they follow their models at any voltage, so lower the load, look for one "
        "that is earthed on a three-wire system, or import it with --balanced"
    )


def _add_elements(
    grid: Grid, circuit: Circuit, nodes: list[Node]
) -> dict[str, list[levels.Winding]]:
    """Return the windings of each transformer."""
    windings = {}
    for kind in active.SERIES_CLASSES:
        for name in active.each(kind, grid):
            element = replace(active.primitive(name, nodes), ratings_a=ratings.of_terminals_a(name))
            if kind == "line":
                code = active.text("linecode") or active.text("geometry") or name
                element = replace(element, code=code, length=active.number("length") or 1.0)
            elif kind in active.TRANSFORMER_CLASSES:
                windings[name] = levels.windings_of(element)
            circuit.elements.append(element)
    return windings


def _turn_floating_wyes(
    grid: Grid,
    elements: list[Primitive],
    windings: dict[str, list[levels.Winding]],
    nodes: list[Node],
) -> None:
    """Constant power to earth has no stable power flow where nothing else earths the phases."""
    wires = [element for element in elements if element.name not in windings]
    pairs = list(paths_of(wire for wire in wires if not wire.name.startswith("capacitor.")))
    for winding in (winding for own in windings.values() for winding in own):
        pairs += permutations(winding.ends, 2)
    earthed = reach(pairs, [EARTH])
    floating = []
    for kind in active.DEVICE_CLASSES:
        for name in active.each(kind, Grid("")):
            *phases, star = active.terminals(nodes)
            if len(phases) == 3 and star == EARTH and not any(node in earthed for node in phases):
                floating += [] if kind == "load" and dss.Loads.Model() == _IMPEDANCE else [name]
    for name in floating:
        dss.Text.Command(f"edit {quoted(name)} conn=delta")
        grid.notes.warn("A wye on a three-wire system is taken as a delta, also in OpenDSS", name)
    if floating:
        dss.Solution.SolveNoControl()


def _split_routes(
    grid: Grid, circuit: Circuit, sources: list[Primitive], device_nodes: list[list[Node]]
) -> None:
    def plain(element: Primitive) -> Element:
        has_core = element.name.startswith(active.TRANSFORMER_CLASSES)
        return Element(element.name, element.nodes, element.siemens, windings_kv=[1.0] * has_core)

    routes = Routes(list(map(plain, sources)), list(map(plain, circuit.elements)), device_nodes)
    with_neutrals = {bus for bus, number in circuit.solved.volts if number > 3}
    for node, part in routes.split.items():
        if node[0] not in with_neutrals:
            circuit.moved[node] = part
            grid.notes.add(remarks.SPLIT_ROUTES, f"{part} from {node[0]}", part)


def _add_buses(grid: Grid, circuit: Circuit, as_written: dict[Node, complex]) -> None:
    grid.bus_kv = dict.fromkeys(map(str.lower, dss.Circuit.AllBusNames()), 1.0)
    grid.bus_kv |= {bus: _ROOT3 * base_v / 1000 for bus, base_v in circuit.bases_v.items()}
    moved_pu = 0.0
    for node, volts in circuit.solved.volts.items():
        if base_v := circuit.bases_v.get(bus := circuit.bus_of(node)):
            grid.solved_pu[bus] = max(grid.solved_pu.get(bus, 0.0), abs(volts) / base_v)
            moved_pu = max(moved_pu, abs(abs(as_written.get(node, volts)) - abs(volts)) / base_v)
    if moved_pu > _NOTICEABLE_PU:
        (grid.notes.warn if moved_pu > _LARGE_PU else grid.notes.add)(
            "Loads follow their models at any voltage, also in the comparison with OpenDSS. The "
            "script turns them into impedances outside Vminpu to Vmaxpu of their kV, which moves "
            f"its voltages by up to {moved_pu:.4f} pu"
        )
