"""Reads the circuit that OpenDSS has solved conductor by conductor, from YPrim and NodeRef."""

import cmath
import contextlib
import math
from dataclasses import replace

import numpy as np
from opendssdirect import DSSException, dss

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers import remarks
from feederflex.scenarios.importers.grid import Grid, Solved
from feederflex.scenarios.importers.opendss import active, capacitors, levels, ratings, regulators
from feederflex.scenarios.importers.opendss.branches import Element
from feederflex.scenarios.importers.opendss.devices import KINDS, add_devices
from feederflex.scenarios.importers.opendss.hookups import add_hookups
from feederflex.scenarios.importers.opendss.routes import Routes
from feederflex.scenarios.importers.opendss.shapes import add_day
from feederflex.scenarios.importers.phases.circuit import (
    EARTH,
    Circuit,
    Node,
    Primitive,
    Snapshot,
    Source,
)

_ROOT3 = math.sqrt(3)
_TOLERANCES = 1e-10, 1e-8, 1e-6
_MAX_ITERATIONS = 500
_NOTICEABLE_PU, _LARGE_PU = 5e-4, 0.01
_ODD_SOURCE = (
    "A source that is not an earthed, positive-sequence wye is an element behind the meter"
)


def read_phases(grid: Grid, shape_kind: str, day: str | None) -> None:
    """Fill the grid, with its `circuit`."""
    as_written = active.volts()
    _solve_by_the_loads_models()
    nodes = active.nodes()
    switched = capacitors.switched(grid)
    grid.circuit = circuit = Circuit(Snapshot(active.volts(), {}, {}))
    sources = [active.primitive(name, nodes) for name in active.each("vsource", grid)]
    windings = _add_elements(grid, circuit, nodes)
    device_nodes = [active.terminals(nodes) for kind in KINDS for _ in active.each(kind, Grid(""))]
    _split_routes(grid, circuit, sources, device_nodes)

    stated_v = active.stated_bases_v()
    for source in sources:
        dss.Circuit.SetActiveElement(source.name)
        _add_source(source, grid, circuit, stated_v)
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
        "Vminpu. Here they follow their models at any voltage, so lower the load"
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


def _add_source(
    element: Primitive, grid: Grid, circuit: Circuit, stated_v: dict[str, float]
) -> None:
    name, bus, phases = element.name, active.bus(), dss.CktElement.NumPhases()
    terminals, volts = element.nodes[:phases], circuit.solved.volts
    if len(circuit.buses_of(element)) > 1:
        raise InputError(f"{name}: a source must stand between one bus and the earth")
    if not element.paths.any() or not any(volts.get(node) for node in terminals):
        grid.notes.add(remarks.OUT_OF_SERVICE, name)
        return
    if phases > 3:
        raise InputError(f"{name}: has {phases} phases, and a source may have three at most")
    rated_v = 1000 * active.number("basekv") / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
    base_v = stated_v[bus] if abs(stated_v[bus] - rated_v) < 0.2 * rated_v else rated_v
    voltage_pu, angle_deg = active.number("pu") * rated_v / base_v, active.number("angle")
    circuit.bases_v[bus] = base_v
    if phases == 2:
        circuit.split_phase.add(bus)

    turn = {"n": -1, "z": 0}.get(active.text("sequence")[0], 1)
    shape = np.exp(-2j * np.pi * turn * np.arange(phases) / phases)
    usual = np.exp(-2j * np.pi * np.arange(phases) / 3)
    siemens = element.siemens[:phases, :phases]
    is_wye = element.nodes == [(bus, n + 1) for n in range(phases)] + [EARTH] * phases
    is_symmetric = np.abs(siemens - siemens.T).max() < 1e-9 * np.abs(siemens).max()
    if is_wye and is_symmetric and np.allclose(shape, usual) and element.paths.any(axis=1).all():
        ohm = np.linalg.inv(siemens)
        mutual = ohm[0, 1] if phases > 1 else 0
        source = Source(terminals, ohm[0, 0] - mutual, ohm[0, 0] + 2 * mutual, angle_deg)
    else:
        # An ideal source at a bus of its own gives the voltages that stand behind the impedance.
        circuit.behind[bus] = name
        bus, own = name, [(name, n + 1) for n in range(phases)]
        source, circuit.bases_v[name] = Source(own, angle_deg=angle_deg), base_v
        behind = np.vstack([np.diag(shape / usual), np.zeros((phases, phases))])
        across = np.hstack([-behind, np.eye(2 * phases)])
        siemens = across.conj().T @ element.siemens @ across
        circuit.elements.append(Primitive.of(name, own + element.nodes, siemens, has_core=True))
        first = cmath.rect(voltage_pu * base_v, math.radians(angle_deg))
        volts |= dict(zip(own, (first * usual).tolist(), strict=True))
        grid.notes.add(_ODD_SOURCE + ", so the meter includes its losses", name, name)
    if bus in circuit.sources:
        raise InputError(
            f"{name}: is a second source at bus {bus}; write them as one source of three phases, "
            "or import it with --balanced"
        )
    circuit.sources[bus], grid.sources_pu[bus] = source, voltage_pu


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
