"""Writes a radial circuit's elements as the lines and equipment of an unbalanced feeder."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.equipment import Element, Level, LineCode, Matrix, Regulator, Shunt
from feederflex.scenarios.importers.circuit import EARTH, Circuit, Primitive, Source
from feederflex.scenarios.importers.grid import Grid, Link, tidy
from feederflex.scenarios.importers.phases.naming import Names
from feederflex.scenarios.inputs.conductors import NEUTRAL
from feederflex.scenarios.model import Feeder, Line

_SOLID_OHM = 1e-6
_RELAY_UPSTREAM = "A regulator keeps its tap if its relay is on the substation's side"
_RELAY_SHARED = "A regulator's line-drop compensation reads the current of its whole bank"


def as_feeder(
    grid: Grid, circuit: Circuit, names: Names, substation: str, source: Source, links: list[Link]
) -> Feeder:
    """Return the feeder, without its voltage limits. `links` are its tree, parents first."""
    groups = defaultdict(list)
    for element in circuit.elements:
        groups[frozenset(circuit.buses_of(element))].append(element)
    codes = _Codes()
    lines, elements, regulators = [], [], []
    for link in links:
        group = [_outward(e, link, circuit) for e in groups[frozenset([link.start, link.end])]]
        if len(group) == 1 and (line := codes.line(group[0], link, circuit, names)):
            lines.append(line)
            continue
        lines.append(Line(link.start, link.end, id=link.id))
        for one in group:
            regulator = _regulator(one, group, link, circuit, names, grid)
            elements.append(
                _element(_derated(one, group, circuit), link, circuit, names, regulator)
            )
            regulators += [regulator] if regulator else []
    shunts = [
        Shunt(e.name, bus, names.of(e.nodes), None, None, *_matrices(e))
        for bus in (substation, *(link.end for link in links))
        for e in groups[frozenset([bus])]
    ]
    if substation not in circuit.sources and NEUTRAL in names.of(names.nodes_at[substation]):
        shunts.append(Shunt(f"earth-{substation}", substation, NEUTRAL, _SOLID_OHM, 0.0))
    return Feeder(
        substation,
        tidy(math.sqrt(3) * circuit.bases_v[substation] / 1000),
        tuple(lines),
        phases=names.of(source.nodes),
        source_angle_deg=tidy(math.remainder(source.angle_deg, 360)) or None,
        source_r_ohm=tidy(max(source.ohm.real, 0)) if source.ohm else None,
        source_x_ohm=tidy(source.ohm.imag) if source.ohm else None,
        source_r0_ohm=tidy(max(source.zero_ohm.real, 0)) if source.ohm else None,
        source_x0_ohm=tidy(source.zero_ohm.imag) if source.ohm else None,
        line_codes=tuple(codes.found.values()),
        regulators=tuple(regulators),
        elements=tuple(elements),
        shunts=tuple(shunts),
        levels=tuple(_levels(circuit, names, substation, links)),
    )


def _outward(element: Primitive, link: Link, circuit: Circuit) -> Primitive:
    is_far = [circuit.bus_of(node) == link.end for node in element.nodes]
    return element.with_rows(sorted(range(len(is_far)), key=is_far.__getitem__))


def _derated(element: Primitive, group: list[Primitive], circuit: Circuit) -> Primitive:
    """A feeder adds the ratings on a conductor, but a closed delta carries √3 times a unit's."""
    if element.code or len(group) != 3:
        return element
    units_at = Counter(node for unit in group for node in set(unit.nodes))
    buses = list(map(circuit.bus_of, element.nodes))
    shared = Counter(circuit.bus_of(node) for node in element.nodes if units_at[node] == 2)
    shares = [math.sqrt(3) / 2 if shared[bus] == buses.count(bus) == 2 else 1.0 for bus in buses]
    return replace(element, ratings_a=element.ratings_a * shares)


class _Codes:
    """Writes plain lines by their impedances, which is shorter and easier to read and edit."""

    def __init__(self) -> None:
        self.found: dict[tuple[Matrix, Matrix, Matrix], LineCode] = {}
        self._copies: Counter[str] = Counter()

    def line(self, element: Primitive, link: Link, circuit: Circuit, names: Names) -> Line | None:
        """Return None unless it joins like conductors, and has only charging to earth."""
        half, siemens = len(element.nodes) // 2, element.siemens
        near, far = names.of(element.nodes[:half]), names.of(element.nodes[half:])
        ends = list(map(circuit.bus_of, element.nodes))
        is_plain = ends == [link.start] * half + [link.end] * half and len(set(near)) == half
        if not (element.code and is_plain and near == far and np.ptp(element.ratings_a) == 0):
            return None
        series = -siemens[:half, half:]
        charging = 2 * (siemens[:half, :half] - series)
        noise = 1e-14 * np.abs(series).max()
        unlike = series - series.T, siemens[:half, :half] - siemens[half:, half:], charging.real
        if np.abs(unlike).max() > 100 * noise or np.linalg.matrix_rank(series) < half:
            return None
        ohm = np.linalg.inv(series) / element.length
        ohm = _rounded(ohm.view(float), 10).view(complex)
        if (ohm.real.diagonal() < 0).any():
            return None
        b_us = 1e6 * np.where(np.abs(charging) > noise, charging.imag, 0) / element.length
        key = _lower(ohm.real), _lower(ohm.imag), _lower(_rounded(b_us, 7))
        if key not in self.found:
            self._copies[element.code] += 1
            copy = self._copies[element.code]
            id = element.code if copy == 1 else f"{element.code} ({copy})"
            self.found[key] = LineCode(id, *key[:2], key[2] if b_us.any() else None)
        return Line(
            link.start,
            link.end,
            id=element.name,
            phases=near,
            code=self.found[key].id,
            length=element.length,
            rating_a=tidy(element.ratings_a[0]) or None,
        )


def _rounded(matrix: Array, digits: int) -> Array:
    """Round to so many digits of the largest entry, so that like lines come out alike."""
    largest = np.abs(matrix).max()
    return matrix.round(digits - math.ceil(math.log10(largest))) + 0.0 if largest else matrix


def _lower(matrix: Array) -> Matrix:
    return tuple(tuple(row[: index + 1]) for index, row in enumerate(matrix.tolist()))


def _matrices(element: Primitive) -> tuple[Matrix, Matrix]:
    """Return G and B with all their digits, since a floating delta's earthing is in the last."""
    siemens = element.siemens
    g, b = siemens.real + 0.0, siemens.imag + 0.0
    if np.abs(siemens - siemens.T).max() <= 1e-14 * np.abs(siemens).max():
        return _lower(g), _lower(b)
    return tuple(map(tuple, g.tolist())), tuple(map(tuple, b.tolist()))


def _element(
    element: Primitive, link: Link, circuit: Circuit, names: Names, regulator: Regulator | None
) -> Element:
    near = sum(circuit.bus_of(node) == link.start for node in element.nodes)
    return Element(
        element.name,
        link.start,
        link.end,
        names.of(element.nodes[:near]),
        names.of(element.nodes[near:]),
        *_matrices(element),
        ratings_a=tuple(map(tidy, element.ratings_a)) if element.ratings_a.any() else None,
        tapped=tuple((np.flatnonzero(element.tapped) + 1).tolist()) if regulator else None,
        tap=regulator.tap if regulator else None,
    )


def _regulator(
    element: Primitive,
    group: list[Primitive],
    link: Link,
    circuit: Circuit,
    names: Names,
    grid: Grid,
) -> Regulator | None:
    if not element.control:
        return None
    settings, relay = element.control
    if not all(node in element.nodes or node == EARTH for node in relay):
        return None  # its phase has no supply
    if circuit.bus_of(relay[0]) != link.end:
        grid.notes.warn(_RELAY_UPSTREAM, settings.id, link.end)
        return None
    if (settings.r_v or settings.x_v) and sum(relay[0] in other.nodes for other in group) > 1:
        settings = _for_the_bank(element, group, circuit)
        grid.notes.warn(_RELAY_SHARED, settings.id, link.end)
    return replace(
        settings, from_bus=link.start, to_bus=link.end, moves=element.name, relay=names.of(relay)
    )


def _for_the_bank(element: Primitive, group: list[Primitive], circuit: Circuit) -> Regulator:
    """Scale a compensator by its unit's share of the current, at the operating point."""
    assert element.control
    settings, (node, _) = element.control

    def amps(one: Primitive) -> complex:
        currents = one.siemens @ [circuit.solved.volts.get(at, 0) for at in one.nodes]
        return complex(currents[[at == node for at in one.nodes]].sum())

    total = sum(map(amps, group))
    drop_v = complex(settings.r_v, settings.x_v) * (amps(element) / total if total else 1)
    return replace(settings, r_v=tidy(drop_v.real), x_v=tidy(drop_v.imag))


def _levels(circuit: Circuit, names: Names, substation: str, links: list[Link]) -> Iterator[Level]:
    def level(bus: str) -> tuple[float, bool]:
        return tidy(circuit.bases_v[bus] / 1000), bus in circuit.split_phase

    above = {substation: (level(substation)[0], False)}
    above |= {link.end: level(link.start) for link in links}
    for bus, inherited in above.items():
        nodes = names.unusual_at(bus)
        if nodes or level(bus) != inherited:
            yield Level(bus, *level(bus), nodes)
