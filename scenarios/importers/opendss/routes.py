"""Buses whose phases arrive by different routes. They close a loop of buses, but of no phase.

If nothing at such a bus joins the routes, it is split into a bus for each, which loses nothing.
Otherwise they meet there, and become one line from the bus at which they parted.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers.circuit import OPEN_SIEMENS, Node
from feederflex.scenarios.importers.grid import Grid, Link
from feederflex.scenarios.importers.opendss.branches import Element

_MERGED = "Routes that each bring some phases to a bus are merged into one line"
_ABSORBED = "Buses that lie on merged routes and feed nothing else are left out"
_BYPASSED = "The merged line's power bypasses these branches of its routes, which feed others too"


class Routes:
    def __init__(
        self, sources: list[Element], elements: list[Element], devices: list[list[Node]]
    ) -> None:
        self._fed_from = _feeding_buses(sources, elements)
        routes: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for (bus, node), feeder in sorted(self._fed_from.items()):
            routes[bus][feeder].append(node)
        routes = {bus: own for bus, own in routes.items() if len(own) > 1 and "" not in own}
        # Named as OpenDSS names the nodes, which no bus can be.
        self.parts = {
            (bus, node): ".".join(map(str, [bus, *nodes]))
            for bus, own in routes.items()
            for nodes in own.values()
            for node in nodes
        }
        self.meetings: dict[str, dict[str, int]] = {}  # the phases of each part, by bus
        for conductors in (*devices, *(element.conductors for element in elements)):
            touched = {(node[0], self.parts[node]) for node in conductors if node in self.parts}
            for bus, count in Counter(bus for bus, _ in touched).items():
                if count > 1:
                    own = routes[bus].values()
                    self.meetings[bus] = {self.parts[bus, nodes[0]]: len(nodes) for nodes in own}
        self.split = {  # the route with most phases keeps the name
            (bus, node): self.parts[bus, node]
            for bus, own in routes.items()
            if bus not in self.meetings
            for nodes in sorted(own.values(), key=len, reverse=True)[1:]
            for node in nodes
        }

    def rewired(self, element: Element) -> Element:
        """With a route's last element ending at its own part of the bus."""
        if not any(node in self.parts for node in element.conductors):
            return element
        buses = element.buses

        def bus_of(node: Node) -> str:
            if node[0] in self.meetings and self._fed_from.get(node) in buses:
                return self.parts[node]
            return self.split.get(node, node[0])

        return element._replace(conductors=[(bus_of(n), n[1]) for n in element.conductors])


def _feeding_buses(sources: list[Element], elements: list[Element]) -> dict[Node, str]:
    """The bus from which each node gets its supply, or "" at a source."""
    neighbours = defaultdict(list)
    for element in elements:
        for one, other in _joined(element):
            neighbours[one].append(other)
    queue = [node for source in sources for node in source.conductors if 1 <= node[1] <= 3]
    fed_from = dict.fromkeys(queue, "")
    for node in queue:
        for other in neighbours[node]:
            if other not in fed_from:
                fed_from[other] = node[0]
                queue.append(other)
    return fed_from


def _joined(element: Element) -> Iterator[tuple[Node, Node]]:
    nodes, conducts = element.conductors, np.abs(element.siemens) > OPEN_SIEMENS
    for row, column in np.argwhere(conducts).tolist():
        one, other = nodes[row], nodes[column]
        # Between a line's conductors there is coupling, but no supply.
        is_path = element.windings_kv or abs(row - column) == len(nodes) // 2
        if is_path and one[0] != other[0] and 1 <= one[1] <= 3 and 1 <= other[1] <= 3:
            yield one, other


def merge_routes(
    grid: Grid, meetings: Mapping[str, Mapping[str, int]], used: Collection[str]
) -> None:
    """A branch that carries the share s of a bus's power adds s² of its impedance to the line."""
    if not meetings:
        return
    links = dict(enumerate(grid.links))
    into = {link.end: key for key, link in reversed(links.items())}
    feeds = Counter(link.start for link in grid.links) + Counter(shunt.bus for shunt in grid.shunts)
    feeds.update(used)
    for bus, parts in meetings.items():
        if not all(part in into for part in parts):
            raise InputError(
                f"bus {bus}: its phases arrive by different routes, one of which depends on the "
                "bus itself; give each route a bus of its own there"
            )
    merged_into = {}
    for bus in sorted(meetings, key=lambda bus: max(into[part] for part in meetings[bus])):
        start, shares = _shares(bus, meetings[bus], links, into)
        line = _as_one(start, bus, [(links[key], share) for key, share in shares.items()])
        grid.notes.add(_MERGED, f"{line.id} from {start} to {bus}", bus)
        for key in shares:
            link = links[key]
            if feeds[link.end]:
                grid.notes.warn(_BYPASSED, link.id, bus)
                continue
            feeds[link.start] -= 1
            merged_into[link.end] = bus
            del links[key], grid.bus_kv[link.end]
            if link.end not in meetings[bus]:
                grid.notes.add(_ABSORBED, link.end, bus)
        feeds[start] += 1
        into[bus] = max(into[part] for part in meetings[bus])
        links[into[bus]] = line
    grid.links = list(links.values())
    for gone in reversed(merged_into):  # a meeting may itself lie on a later one's route
        merged_into[gone] = merged_into.get(merged_into[gone], merged_into[gone])
    grid.strays = [x._replace(bus=merged_into.get(x.bus, x.bus)) for x in grid.strays]


def _shares(
    bus: str, parts: Mapping[str, int], links: Mapping[int, Link], into: Mapping[str, int]
) -> tuple[str, dict[int, float]]:
    """Where the routes part, and each link's share of the power, from the bus backwards."""
    fronts = {part: phases / sum(parts.values()) for part, phases in parts.items()}
    shares = {}
    while len(fronts) > 1:
        last = max(fronts, key=lambda front: into.get(front, -1))  # links are in outward order
        if last not in into:
            raise InputError(f"bus {bus}: its phases come from different sources")
        share = shares[into[last]] = fronts.pop(last)
        start = links[into[last]].start
        fronts[start] = fronts.get(start, 0) + share
    return next(iter(fronts)), shares


def _as_one(start: str, end: str, route: list[tuple[Link, float]]) -> Link:
    ratios = {start: 1.0}
    for link, _ in reversed(route):
        ratios[link.end] = ratios[link.start] * link.ratio
    starts = {link.start for link, _ in route}
    ratio = sum(share * ratios[link.end] for link, share in route if link.end not in starts)
    impedance = sum((s * ratio / ratios[link.end]) ** 2 * link.impedance_pu for link, s in route)
    rating = min((link.rating_kva / s for link, s in route if link.rating_kva), default=None)
    name = " + ".join(link.id for link, _ in reversed(route))
    return Link(name, start, end, impedance, ratio, rating)
