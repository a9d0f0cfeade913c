"""Makes a circuit's supplied elements join two buses each, with no loop but a true mesh."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers import remarks
from feederflex.scenarios.importers.circuit import (
    EARTH,
    OPEN_SIEMENS,
    Circuit,
    Node,
    Pair,
    Primitive,
)
from feederflex.scenarios.importers.grid import Grid, Link

# The link to a third winding has this many times the winding's own admittance.
_LINK_STIFFNESS = 1e5
_STIFFEST_PU = 1e8
_THIRD_WINDING = "A third winding reaches its bus through spare conductors at the second's"
_ABSORBED = "Buses on routes that each bring some phases to a bus become conductors of another"
_RATINGS_LOST = "These lie within one bus, where routes meet, and lose their ratings and controls"


def make_radial(grid: Grid, circuit: Circuit, sources: Iterable[str]) -> None:
    """Change the circuit's elements, and give the grid a link for each pair of joined buses."""
    starts = [node for bus in sources for node in circuit.sources[bus].nodes]
    fed_from = reach(paths_of(circuit.elements), starts)
    order = {bus: i for i, bus in enumerate(dict.fromkeys(map(circuit.bus_of, fed_from)))}
    earthed = reach(paths_of(circuit.elements), [EARTH])
    kept = {*fed_from, EARTH, *(node for node in earthed if circuit.bus_of(node) in order)}
    circuit.elements = list(_supplied(grid, circuit, kept))
    _carry_third_windings(grid, circuit, order)
    if len(_links(circuit)) >= len(order):
        _merge_routes(grid, circuit, starts)
    grid.links = _links(circuit)


def _links(circuit: Circuit) -> list[Link]:
    names = defaultdict(list)
    for element in circuit.elements:
        if len(buses := circuit.buses_of(element)) == 2:
            names[min(buses), max(buses)].append(element.name)
    return [Link(" + ".join(own), start, end, 0) for (start, end), own in names.items()]


def paths_of(elements: Iterable[Primitive]) -> Iterator[Pair]:
    for element in elements:
        for row, column in np.argwhere(element.paths).tolist():
            yield element.nodes[row], element.nodes[column]


def reach(paths: Iterable[Pair], starts: list[Node]) -> dict[Node, Node]:
    """Return each node that can be reached, but not through earth, and the one before it."""
    onward = defaultdict(list)
    for one, other in paths:
        if other != EARTH:
            onward[one].append(other)
    queue, before = list(starts), {node: node for node in starts}
    for node in queue:
        for other in onward[node]:
            if other not in before:
                before[other] = node
                queue.append(other)
    return before


def _supplied(grid: Grid, circuit: Circuit, kept: Collection[Node]) -> Iterator[Primitive]:
    """Yield the elements without their open and dead terminals. An open line may still charge."""
    for whole in circuit.elements:
        is_open = np.abs(whole.siemens).max(axis=1) <= OPEN_SIEMENS
        idle = [row for row, node in enumerate(whole.nodes) if is_open[row] or node not in kept]
        element = whole.with_open(idle)
        element = element.with_rows([i for i, node in enumerate(element.nodes) if node != EARTH])
        is_cut = len(circuit.buses_of(element)) < len(circuit.buses_of(whole))
        if is_open.all() or (is_cut and is_open.any()):
            grid.notes.add(remarks.OUT_OF_SERVICE, whole.name)
        elif is_cut:
            grid.notes.add(remarks.NO_SUPPLY, whole.name)
        # What is left of an open switch is the rounding error of its huge admittance.
        least = max(OPEN_SIEMENS, 1e-12 * np.abs(whole.siemens).max())
        if element.nodes and np.abs(element.siemens).max() > least:
            yield _softened(element, circuit)


def _softened(element: Primitive, circuit: Circuit) -> Primitive:
    """Give a switch of next to no impedance enough that rounding does not swamp its current."""
    base_kv = min(circuit.bases_v[bus] for bus in circuit.buses_of(element)) / 1000
    excess = np.abs(element.siemens).max() * base_kv**2 / _STIFFEST_PU
    return replace(element, siemens=element.siemens / excess) if excess > 1 else element


def _carry_third_windings(grid: Grid, circuit: Circuit, order: dict[str, int]) -> None:
    """End each further winding at the second's bus, scaled to its voltage, and link it onward."""
    elements = []
    link_siemens: dict[tuple[str, str], dict[Node, float]] = defaultdict(dict)
    for element in circuit.elements:
        buses = circuit.buses_of(element)
        if len(buses) <= 2:
            elements.append(element)
            continue
        buses.remove(min(buses, key=order.__getitem__))
        relay_bus = element.control and circuit.bus_of(element.control.relay[0])
        host = relay_bus if relay_bus and relay_bus in buses else buses[0]
        nodes, ratios = list(element.nodes), np.ones(len(element.nodes))
        for row, node in enumerate(element.nodes):
            if (bus := circuit.bus_of(node)) in buses and bus != host:
                nodes[row], ratios[row] = _carrier(node), _ratio(circuit, host, bus)
                circuit.moved[nodes[row]] = host
                link_siemens[host, bus][node] = _LINK_STIFFNESS * abs(element.siemens[row, row])
        siemens = element.siemens * np.outer(ratios, ratios)
        ratings_a = element.ratings_a * ratios
        elements.append(replace(element, nodes=nodes, siemens=siemens, ratings_a=ratings_a))
        grid.notes.add(_THIRD_WINDING, element.name, host)
    for (host, bus), own in link_siemens.items():
        across = np.array([_ratio(circuit, host, bus), -1])
        # A reactance, so that it has no losses.
        siemens = -1j * max(own.values()) * np.kron(np.outer(across, across), np.eye(len(own)))
        nodes = [*map(_carrier, own), *own]
        elements.append(Primitive.of(f"winding-{bus}", nodes, siemens, has_core=False))
    circuit.elements = elements


def _carrier(node: Node) -> Node:
    return f"winding-{node[0]}", node[1]


def _ratio(circuit: Circuit, start: str, end: str) -> float:
    return circuit.bases_v[end] / circuit.bases_v[start]


def _merge_routes(grid: Grid, circuit: Circuit, starts: list[Node]) -> None:
    """Remove loops of buses that are loops of no phase. A true mesh is left, to be refused."""
    bus_of = circuit.bus_of
    fed_from: dict[Node, str] = {}  # the last other bus on the way to each node
    for node, before in reach(paths_of(circuit.elements), starts).items():
        is_within = bus_of(before) == bus_of(node)
        fed_from[node] = fed_from.get(before, "") if is_within else bus_of(before)
    fed_from = {node: bus for node, bus in fed_from.items() if circuit.is_live(node)}
    for one, other in paths_of(circuit.elements):
        is_between = one in fed_from and other in fed_from and bus_of(one) != bus_of(other)
        if is_between and fed_from[one] != bus_of(other) and fed_from[other] != bus_of(one):
            return
    feeders: dict[str, dict[str, None]] = defaultdict(dict)
    nodes_at = defaultdict(list)
    for node, feeder in fed_from.items():
        feeders[bus_of(node)][feeder] = None
    for node in dict.fromkeys(node for element in circuit.elements for node in element.nodes):
        nodes_at[bus_of(node)].append(node)
    used = {bus_of(leg[0]): id for id, hookup in circuit.hookups.items() for leg in hookup.legs}
    regulated = {bus_of(e.control.relay[0]) for e in circuit.elements if e.control}
    branches = [element for element in circuit.elements if len(circuit.buses_of(element)) == 2]
    hosts: dict[str, str] = {}
    for meeting in [bus for bus, own in feeders.items() if len(own) > 1]:
        parting, between = _routes(meeting, feeders, hosts)
        for bus in between:
            if bus in used:
                raise InputError(
                    f"bus {meeting}: its phases arrive by different routes, and {used[bus]} lies "
                    f"on one of them, at bus {bus}. Phases can be kept only if no device does, or "
                    "if nothing joins the routes; otherwise import it with --balanced"
                )
            # A regulator can move only in the branch that is left.
            hosts[bus] = host = parting if meeting in regulated else meeting
            circuit.moved |= dict.fromkeys(nodes_at[bus], host)
            nodes_at[host] += nodes_at.pop(bus)
            grid.bus_kv.pop(bus, None)
            grid.notes.add(_ABSORBED, f"{bus} at {host}", host)
        feeders[meeting] = {parting: None}
    for element in branches:
        buses = circuit.buses_of(element)
        if len(buses) == 1 and (element.ratings_a.any() or element.control):
            grid.notes.warn(_RATINGS_LOST, element.name, buses[0])


def _routes(
    meeting: str, feeders: dict[str, dict[str, None]], hosts: dict[str, str]
) -> tuple[str, list[str]]:
    """Return the bus at which the routes to a meeting part, and the buses on them."""
    ways = []
    for bus in feeders[meeting]:
        way: dict[str, None] = {}
        while bus:
            while bus in hosts:
                bus = hosts[bus]
            if bus == meeting or bus in way:
                raise InputError(
                    f"bus {meeting}: its phases arrive by different routes, one of which depends "
                    "on the bus itself; give each route a bus of its own there"
                )
            way[bus] = None
            bus = next(iter(feeders[bus]), "")
        ways.append(way)
    shared = [bus for bus in ways[0] if all(bus in way for way in ways)]
    if not shared:
        raise InputError(f"bus {meeting}: its phases come from different sources")
    between = {bus: None for way in ways for bus in way if not all(bus in w for w in ways)}
    return shared[0], list(between)
