"""The positive-sequence equivalent of an unbalanced network, from its elements' admittances.

Outwards from the source, all elements between the same buses are reduced together, so a bank of
regulators, an open delta and a centre-tapped transformer need no cases of their own. Their open-
circuit voltages v give the ratio. A power S shared evenly by the phases there then drops the
voltage by conj(S)·vᴴZv/|v|⁴ per unit, where Z is the impedance matrix seen from the far side.
For three phases that is the positive-sequence impedance, and for one, three times its own.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from feederflex.scenarios.arrays import Phasors
from feederflex.scenarios.importers.circuit import OPEN_SIEMENS, Node
from feederflex.scenarios.importers.grid import Grid, Link, Shunt, rating_of_ends
from feederflex.scenarios.importers.remarks import NO_SUPPLY, OUT_OF_SERVICE

_POSITIVE = np.exp(-2j * np.pi / 3 * np.arange(3))
_ROOT3 = float(np.sqrt(3))
_TAP_RANGE = 0.2  # a level that is further from a base voltage than this belongs to another


class Element(NamedTuple):
    name: str
    conductors: list[Node]  # one for each row of `siemens`
    siemens: Phasors
    rating_a: float = 0.0  # of a line
    windings_kva: Sequence[float] = ()  # of a transformer; either is 0 if it has no rating
    windings_kv: Sequence[float] = ()

    @property
    def buses(self) -> list[str]:
        """Other nodes than 1, 2 and 3 are the earth, or a neutral that is taken to be earthed."""
        return list(dict.fromkeys(bus for bus, node in self.conductors if 1 <= node <= 3))


def level(volts: Phasors) -> float:
    """The size of a bus's three node voltages: their balanced part, or the mean of those alive."""
    alive = np.abs(volts) > 0.1 * np.abs(volts).max()
    if not alive.any():
        return 0.0
    return float(np.abs(_balanced(volts)[0]) if alive.all() else np.abs(volts[alive]).mean())


def _balanced(volts: Phasors) -> Phasors:
    sequences = [shape * np.vdot(shape, volts) / 3 for shape in (_POSITIVE, _POSITIVE.conj())]
    larger: Phasors = max(sequences, key=lambda sequence: abs(sequence[0]))
    return larger


class Reduction:
    """Adds the links and shunts to a grid, and finds each bus's base voltage."""

    def __init__(self, grid: Grid, stated_bases_v: Mapping[str, float]) -> None:
        self._grid, self._stated_v = grid, stated_bases_v
        self.bases_v: dict[str, float] = {}  # phase to earth
        self._nominal: dict[str, Phasors] = {}  # 1 pu on each live node
        self._open: list[Element] = []

    def add(self, elements: list[Element], meetings: Mapping[str, Mapping[str, int]]) -> None:
        """A bus in `meetings` is reached once all its parts are."""
        whole = {part: bus for bus, parts in meetings.items() for part in parts}
        groups: dict[frozenset[str], list[Element]] = defaultdict(list)
        for element in elements:
            groups[frozenset(element.buses)].append(element)
        groups_at = defaultdict(list)
        for buses in groups:
            for bus in buses:
                groups_at[bus].append(buses)
        queue = list(self._nominal)
        for bus in queue:
            if bus in whole and whole[bus] not in self._nominal:
                parts = meetings[whole[bus]]
                if all(part in self._nominal for part in parts):
                    volts = np.sum([self._nominal[part] for part in parts], axis=0)
                    self.reach(whole[bus], volts, self.bases_v[bus])
                    queue.append(whole[bus])
            for buses in groups_at[bus]:
                group = groups.pop(buses, [])
                if len(buses) == 1:
                    self._grid.shunts += filter(None, (self._shunt(e, bus) for e in group))
                elif group:
                    known = [other for other in buses if other in self._nominal]
                    self._join(bus, group)
                    queue += sorted(b for b in buses if b in self._nominal and b not in known)
        for element in self._open:  # it still charges from an end that is closed
            shunts = (self._shunt(element, bus) for bus in element.buses if bus in self._nominal)
            self._grid.strays += filter(None, shunts)

    def impedance_pu(self, bus: str, source: Element) -> complex:
        ohms = _inverse(_assembled([source], [bus]))
        return _per_unit(self._nominal[bus], ohms, self._nominal[bus])

    def reach(self, bus: str, volts: Phasors, base_v: float) -> None:
        alive = np.abs(volts) > 0.1 * np.abs(volts).max()
        shape = _balanced(volts) if alive.all() and level(volts) else volts
        self._nominal[bus] = np.where(alive, base_v * np.exp(1j * np.angle(shape)), 0)
        self.bases_v[bus] = base_v
        self._grid.bus_kv[bus] = base_v * _ROOT3 / 1000

    def _shunt(self, element: Element, bus: str) -> Shunt | None:
        drawn_kva = _drawn_kva(self._nominal[bus], _assembled([element], [bus]))
        return Shunt(element.name, bus, drawn_kva) if abs(drawn_kva) > 1e-3 else None

    def _join(self, start: str, group: list[Element]) -> None:
        volts, closed = self._nominal[start], []
        for element in group:
            others = [bus for bus in element.buses if bus != start]
            across = _assembled([element], [start, *others])[3:, :3]
            if np.abs(across[:, volts != 0]).max() > OPEN_SIEMENS:
                closed.append(element)
            else:
                is_open = np.abs(across).max() <= OPEN_SIEMENS
                self._grid.notes.add(OUT_OF_SERVICE if is_open else NO_SUPPLY, element.name)
                if is_open:
                    self._open.append(element)
        if not closed:
            return
        ends = [bus for bus in closed[0].buses if bus != start]
        siemens = _assembled([_series(element) for element in closed], [start, *ends])
        ohms = _inverse(siemens[3:, 3:])
        unloaded = -ohms @ siemens[3:, :3] @ volts
        name = " + ".join(element.name for element in closed)
        windings_kv = [kv for element in closed for kv in element.windings_kv]

        ratios = []
        for end, own in zip(ends, unloaded.reshape(-1, 3), strict=True):
            size_v = level(own) if windings_kv else self.bases_v[start]
            if end not in self._nominal and np.abs(own).max():
                self.reach(end, own, self._base(start, end, size_v, windings_kv))
            ratios.append(size_v / self.bases_v[end] if end in self._nominal else 0.0)
        live = [index for index, ratio in enumerate(ratios) if ratio]

        def between(one: int, other: int) -> complex:
            block = ohms[3 * one : 3 * one + 3, 3 * other : 3 * other + 3]
            return _per_unit(self._nominal[ends[one]], block, self._nominal[ends[other]])

        def together_kva(bus: str) -> float | None:
            ratings = [self._rating_kva(element, bus) for element in closed]
            return sum(ratings) if all(ratings) else None

        if len(closed) > 1:
            self._grid.notes.add("Banks and parallel branches are combined", name, start)
        if len(live) == 1:
            (only,) = live
            is_shared = len(closed) > 1 and len(ends) == 1
            end = ends[only]
            if is_shared:
                start_kva, end_kva = self._shared_kva(closed, start, end, ohms)
            else:
                start_kva, end_kva = together_kva(start), together_kva(end)
            rating_kva = rating_of_ends(start_kva, end_kva, ratios[only])
            link = Link(name, start, end, between(only, only), ratios[only], rating_kva)
            self._grid.links.append(link)
        elif live:  # three windings or more make a star
            star, shared = f"{name} star", between(*live[:2]) / (ratios[live[0]] * ratios[live[1]])
            self._grid.bus_kv[star] = self._grid.bus_kv[start]
            self._grid.links.append(Link(name, start, star, shared, 1.0, together_kva(start)))
            for i in live:
                leg = between(i, i) - shared * ratios[i] ** 2
                link = Link(f"{name} to {ends[i]}", star, ends[i], leg, ratios[i])
                rating_kva = rating_of_ends(None, together_kva(ends[i]), ratios[i])
                self._grid.links.append(link._replace(rating_kva=rating_kva))
        self._add_strays(start, ends, closed, siemens[:3] @ np.r_[volts, unloaded])

    def _add_strays(
        self, start: str, ends: list[str], elements: list[Element], idle_a: Phasors
    ) -> None:
        volts, strays = self._nominal[start], self._grid.strays
        if any(element.windings_kv for element in elements):
            strays.append(Shunt(elements[0].name, start, complex(np.vdot(idle_a, volts)) / 1000))
        for element in elements:
            if element.name.startswith("line.") and ends[0] in self._nominal:
                to_earth = element._replace(siemens=element.siemens - _series(element).siemens)
                half_kva = _drawn_kva(volts, _assembled([to_earth], [start]))
                strays += [Shunt(element.name, bus, half_kva) for bus in (start, ends[0])]

    def _base(self, start: str, end: str, size_v: float, windings_kv: list[float]) -> float:
        """The script's base voltage, or if it set none that fits, that of a winding."""
        if not windings_kv:
            return self.bases_v[start]
        rated_v = [1000 * kv / parts for kv in windings_kv for parts in (_ROOT3, 1, 2)]
        nearest_v = min(rated_v, key=lambda volts: abs(size_v - volts))
        for base_v in (self._stated_v.get(end, 0.0), self.bases_v[start], nearest_v):
            if abs(size_v - base_v) < _TAP_RANGE * base_v:
                return base_v
        return size_v

    def _rating_kva(self, element: Element, bus: str) -> float:
        """Its rated current at that bus, as the power that it carries at the bus's base voltage."""
        if not element.windings_kva:
            return element.rating_a * self._volts(element, bus) / 1000
        each = len(element.conductors) // len(element.windings_kva)
        # The two halves of a centre-tapped winding each bear the whole one's rating.
        winding = [at for at, _ in element.conductors].index(bus) // each
        conductors = element.conductors[winding * each : (winding + 1) * each]
        volts = self._nominal[bus][[node - 1 for _, node in conductors if 1 <= node <= 3]]
        # A winding's rated voltage is between phases, unless it has only one.
        across_v = float(np.abs(volts[0] - volts[1] if len(volts) > 1 else volts).sum())
        rated_v = 1000 * element.windings_kv[winding]
        if abs(across_v - rated_v) > _TAP_RANGE * rated_v:
            return element.windings_kva[winding]
        return element.windings_kva[winding] * across_v / rated_v

    def _volts(self, element: Element, bus: str) -> float:
        """The power that it carries for each ampere."""
        nodes = {node - 1 for at, node in element.conductors if at == bus and 1 <= node <= 3}
        volts = self._nominal[bus][list(nodes)]
        is_between_phases = element.windings_kv and len(volts) == 2
        return float(np.abs(np.diff(volts) if is_between_phases else volts).sum())

    def _shared_kva(
        self, elements: list[Element], start: str, end: str, ohms: Phasors
    ) -> tuple[float | None, float | None]:
        """At each end, the power, even over the phases, at which the first of them is full."""
        volts, at_start, at_end = self._nominal[end], [], []
        drop_v = ohms @ volts * 1000 / np.vdot(volts, volts).real  # for each kVA
        for element in elements:
            amps = np.abs(_assembled([_series(element)], [end]) @ drop_v).max()
            if amps and (rating_kva := self._rating_kva(element, end)):
                share = float(amps * self._volts(element, end) / 1000)
                at_start.append(self._rating_kva(element, start) / share)
                at_end.append(rating_kva / share)
        return min(at_start, default=None), min(at_end, default=None)


def _series(element: Element) -> Element:
    """A line without its charging."""
    if not element.name.startswith("line."):
        return element
    half = len(element.conductors) // 2
    across = element.siemens[:half, half:]
    siemens = element.siemens.copy()
    siemens[:half, :half] = siemens[half:, half:] = -across
    return element._replace(siemens=siemens)


def _assembled(elements: list[Element], buses: list[str]) -> Phasors:
    """The admittances among nodes 1 to 3 of these buses."""
    total = np.zeros((3 * len(buses), 3 * len(buses)), complex)
    for element in elements:
        joins = np.zeros((len(total), len(element.conductors)))
        for column, (bus, node) in enumerate(element.conductors):
            if 1 <= node <= 3 and bus in buses:
                joins[3 * buses.index(bus) + node - 1, column] = 1
        total += joins @ element.siemens @ joins.T
    return total


def _inverse(siemens: Phasors) -> Phasors:
    """Absent phases and a delta's zero sequence make it singular, and carry no current."""
    return np.linalg.pinv(siemens, rcond=1e-11).astype(complex)


def _drawn_kva(volts: Phasors, siemens: Phasors) -> complex:
    return complex(np.vdot(siemens @ volts, volts)) / 1000


def _per_unit(one_v: Phasors, ohms: Phasors, other_v: Phasors) -> complex:
    sizes = np.vdot(one_v, one_v).real * np.vdot(other_v, other_v).real
    return complex(1e6 * np.vdot(one_v, ohms @ other_v) / sizes)
