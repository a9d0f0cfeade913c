"""Builds and solves a circuit in OpenDSS, and reads it as a grid. Runs as a process of its own."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from opendssdirect import DSSException, dss

from feederflex.scenarios.arrays import Phasors
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers import remarks
from feederflex.scenarios.importers.circuit import Node
from feederflex.scenarios.importers.grid import Grid, Link, Solved
from feederflex.scenarios.importers.opendss import active, ratings
from feederflex.scenarios.importers.opendss.branches import Element, Reduction, level
from feederflex.scenarios.importers.opendss.conductors import read_phases
from feederflex.scenarios.importers.opendss.devices import KINDS, add_devices
from feederflex.scenarios.importers.opendss.routes import Routes, merge_routes
from feederflex.scenarios.importers.opendss.script import Script, Vocabulary
from feederflex.scenarios.importers.opendss.shapes import add_day
from feederflex.scenarios.importers.per_phase import make_three_phase
from feederflex.scenarios.inputs import caps
from feederflex.scenarios.inputs.bulk import without_collecting

_DEFINED_TWICE, _CONTROLS_DID_NOT_SETTLE = 266, 485  # warnings that come as errors
_MAX_ITERATIONS, _MAX_CONTROL_ITERATIONS = 200, 100
_STIFF_PU = 2e-4  # a source whose own voltage drops by less is taken as ideal
_TRIPLED = "The circuit is a positive-sequence model of one phase, so its powers are tripled"
_SINGLE_PHASE = (
    "The circuit has one phase, whose powers are taken as totals. If it stands for one of three, "
    "add Set CktModel=Positive"
)


@without_collecting()
def read_circuit(path: Path, day: str | None, balanced: bool) -> Grid:
    grid = Grid("OpenDSS")
    script = open_circuit(path, grid, _MAX_CONTROL_ITERATIONS if not balanced else 0)
    if not dss.Solution.Converged():
        raise InputError("OpenDSS finds no power flow for it, so there is no state to import")
    has_one_phase = all(node <= 1 for _, node in active.nodes())
    is_per_phase = has_one_phase and active.setting("cktmodel").casefold() != "multiphase"
    # Otherwise OpenDSS triples the powers that it solves for, but not those that it was given.
    dss.Text.Command("set cktmodel=multiphase")
    if balanced or is_per_phase:
        _read_equivalent(grid, script.shape_kind, day)
    else:
        read_phases(grid, script.shape_kind, day)
    _add_limits(grid)
    if script.mode:
        grid.notes.warn(
            f"The script ends in {script.mode} mode, but the operating point is OpenDSS's snapshot"
        )
    if is_per_phase:
        make_three_phase(grid)
    if has_one_phase:
        grid.notes.add(_TRIPLED if is_per_phase else _SINGLE_PHASE)
    return grid


def open_circuit(
    path: Path, grid: Grid, control_iterations: int = _MAX_CONTROL_ITERATIONS
) -> Script:
    """Give OpenDSS the script's harmless commands, and solve a snapshot. The grid takes notes."""
    dss.Basic.AllowDOScmd(False)
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowForms(False)
    dss.Basic.AllowChangeDir(False)
    script = Script(vocabulary(), grid.notes)
    for command in script.commands(path):
        with _without_a_search() if command.is_first else contextlib.nullcontext():
            _run(command.text, command.place, grid)
        ratings.clear_default(command.text)
    if not dss.Basic.NumCircuits():
        raise InputError("defines no circuit; give the master file, which has New Circuit")
    solution = dss.Solution
    solution.MaxIterations(max(_MAX_ITERATIONS, solution.MaxIterations()))
    solution.MaxControlIterations(max(control_iterations, solution.MaxControlIterations()))
    _run("solve", "solving", grid)
    caps.check_size("the circuit", buses=dss.Circuit.NumBuses())
    return script


def _read_equivalent(grid: Grid, shape_kind: str, day: str | None) -> None:
    nodes, names, bases_v = _add_network(grid)

    def observe(dispatch_kva: dict[str, complex]) -> Solved:
        volts = active.voltages(names)
        return Solved({bus: level(volts[bus]) / v for bus, v in bases_v.items()}, dispatch_kva)

    add_devices(grid, nodes)
    add_day(grid, shape_kind, day, observe)


def vocabulary() -> Vocabulary:
    """OpenDSS lists a class's properties only for an object of it."""
    dss.Text.Command("new circuit.vocabulary")
    properties = {}
    for kind in dss.Basic.Classes():
        with contextlib.suppress(DSSException):  # a control with nothing to control is still made
            dss.Text.Command(f"new {kind}.sample")
        if dss.Element.Name().casefold() == f"{kind}.sample".casefold():
            properties[kind.casefold()] = [p.casefold() for p in dss.Element.AllPropertyNames()]
    dss.Text.Command("clear")
    executive = dss.Executive
    return Vocabulary(
        [executive.Command(n + 1).casefold() for n in range(executive.NumCommands())],
        [executive.Option(n + 1).casefold() for n in range(executive.NumOptions())],
        properties,
    )


@contextlib.contextmanager
def _without_a_search() -> Iterator[None]:
    """OpenDSS's search for an earlier element of a name slows down as the circuit grows."""
    searches = dss.Basic.NumCircuits() and not dss.Settings.AllowDuplicates()
    if searches:
        dss.Settings.AllowDuplicates(True)
    yield
    if searches:
        dss.Settings.AllowDuplicates(False)


def _run(command: str, place: str, grid: Grid) -> None:
    try:
        dss.Text.Command(command)
    except DSSException as error:
        if error.args[0] == _DEFINED_TWICE and command.startswith("new "):
            grid.notes.add("Elements that are defined again take the later values, at", place)
            _run(f"edit {command.removeprefix('new ')}", place, grid)
        elif error.args[0] == _CONTROLS_DID_NOT_SETTLE:
            grid.notes.warn("OpenDSS's controls did not settle, and are taken as they last stood")
            dss.Solution.SolveNoControl()
        else:
            raise InputError(f"{place}: OpenDSS says: {' '.join(str(error).split())}") from None


def _element(name: str, nodes: list[Node]) -> Element:
    # Not by its terminals' buses: an autotransformer's series winding ends at the other one.
    conductors = active.terminals(nodes)
    half = len(conductors) // 2
    if half > 1 and name.startswith(("capacitor.", "reactor.")) and len({*conductors[half:]}) == 1:
        conductors[half:] = [nodes[0]] * half  # a star point, whatever its node's number
    return Element(
        name, conductors, active.phasors(dss.CktElement.YPrim()).reshape(len(conductors), -1)
    )


def _add_network(grid: Grid) -> tuple[list[Node], dict[Node, str], dict[str, float]]:
    """Gives the nodes under their buses' final names, those that are renamed, and the bases."""
    nodes = active.nodes()
    sources = [_element(name, nodes) for name in active.each("vsource", grid)]
    elements = []
    for kind in active.SERIES_CLASSES:
        for name in active.each(kind, grid):
            element = _element(name, nodes)
            if kind == "line":
                element = element._replace(rating_a=ratings.of_line_a())
            elif kind in active.TRANSFORMER_CLASSES:
                sizes_kva, sizes_kv = ratings.of_windings_kva(), active.numbers("kvs")
                element = element._replace(windings_kva=sizes_kva, windings_kv=sizes_kv)
            elements.append(element)
    devices = [active.terminals(nodes) for kind in KINDS for _ in active.each(kind, Grid(""))]
    routes = Routes(sources, elements, devices)
    for (bus, _), part in routes.split.items():
        grid.notes.add(remarks.SPLIT_ROUTES, f"{part} from {bus}", part)

    stated_v, solved_v = active.stated_bases_v(), active.voltages(routes.split)
    stated_v |= {part: stated_v[bus] for (bus, _), part in routes.parts.items()}
    grid.bus_kv = dict.fromkeys([*map(str.lower, dss.Circuit.AllBusNames()), *solved_v], 1.0)
    reduction = Reduction(grid, stated_v)
    for source in sources:
        dss.Circuit.SetActiveElement(source.name)
        _add_source(source, grid, reduction, stated_v, solved_v)
    nodes = [(routes.split.get(node, node[0]), node[1]) for node in nodes]
    reduction.add([routes.rewired(element) for element in elements], routes.meetings)
    used = {routes.split.get(node, node[0]) for conductors in devices for node in conductors}
    merge_routes(grid, routes.meetings, used)
    bases_v = {bus: base_v for bus, base_v in reduction.bases_v.items() if bus in grid.bus_kv}
    _mark_regulators(grid)

    for bus, base_v in bases_v.items():
        sizes = np.abs(solved_v[bus])
        grid.solved_pu[bus] = level(solved_v[bus]) / base_v
        grid.lowest_phase_pu[bus] = float(sizes[sizes >= 0.1 * sizes.max()].min()) / base_v
    grid.notes.add("The phases are merged into a balanced, positive-sequence equivalent")
    return nodes, routes.split, bases_v


def _add_limits(grid: Grid) -> None:
    """A load's own lower limit overrides the circuit's."""
    low, high = (float(active.setting(option)) for option in ("normvminpu", "normvmaxpu"))
    for load in grid.loads:
        active.activate(load.id)
        grid.limit(load.bus, dss.Loads.VminNorm() or low, high)
    for bus in grid.bus_kv.keys() - grid.limits_pu.keys():
        grid.limit(bus, low, high)


def _mark_regulators(grid: Grid) -> None:
    if not active.has_controls():
        return
    tapped = {active.text("transformer").split(".")[-1] for _ in active.each("regcontrol", grid)}
    names = {f"{kind}.{name}" for name in tapped for kind in active.TRANSFORMER_CLASSES}
    grid.tap_changers = {link.id for link in grid.links if names.intersection(link.id.split())}


def _add_source(
    element: Element,
    grid: Grid,
    reduction: Reduction,
    stated_v: dict[str, float],
    solved_v: dict[str, Phasors],
) -> None:
    name, bus = element.name, active.bus()
    if element.buses != [bus]:
        raise InputError(f"{name}: a source must stand between one bus and the earth")
    if not level(solved_v[bus]):
        grid.notes.add(remarks.OUT_OF_SERVICE, name)
        return
    phases = dss.CktElement.NumPhases()
    rated_v = 1000 * active.number("basekv") / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
    base_v = stated_v[bus] if abs(stated_v[bus] - rated_v) < 0.2 * rated_v else rated_v
    voltage_pu = active.number("pu") * rated_v / base_v
    reduction.reach(bus, solved_v[bus], base_v)
    solved_pu = level(solved_v[bus]) / base_v
    if abs(solved_pu - voltage_pu) < _STIFF_PU:
        grid.sources_pu[bus] = voltage_pu
    elif phases != 3:
        grid.sources_pu[bus] = solved_pu
        grid.notes.add("A source is held at the solved voltage of its bus", name, bus)
    else:
        grid.sources_pu[name], grid.bus_kv[name] = voltage_pu, grid.bus_kv[bus]
        impedance = reduction.impedance_pu(bus, element)
        grid.links.append(Link(name, name, bus, impedance))
        grid.notes.add("A source's impedance is a line from a bus of its own", name, name)
