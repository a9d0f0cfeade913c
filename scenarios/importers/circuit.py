"""What a reader adds to a grid when it keeps the phases. Units are volts, amperes and siemens."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from feederflex.scenarios.arrays import Array, Phasors
from feederflex.scenarios.devices.capacitor import Capacitor
from feederflex.scenarios.equipment import Regulator

Node = tuple[str, int]  # a bus of the file, and a node's number there. Phases are 1, 2 and 3.
Pair = tuple[Node, Node]

EARTH: Node = "", 0
OPEN_SIEMENS = 1e-9  # OpenDSS leaves 1e-12 on an open conductor
# A live conductor has more than this to earth. Beyond node 3 it is likelier to be a neutral, whose
# voltage can be high at a house whose primary neutral is poorly earthed.
_LIVE_PU, _LIVE_BEYOND_3_PU = 0.3, 0.75


class Control(NamedTuple):
    """What moves a transformer's tap."""

    settings: Regulator  # whose buses and conductors are not yet named
    relay: Pair


@dataclass(frozen=True, eq=False)
class Primitive:
    """A linear element, as its primitive admittance matrix. Arrays have an entry for each row."""

    name: str
    nodes: list[Node]
    siemens: Phasors
    ratings_a: Array  # 0 for none
    paths: np.ndarray  # [row, row]: whether supply can pass from one to the other
    tapped: np.ndarray  # whether the row belongs to the winding that `control` moves
    control: Control | None = None
    code: str = ""  # of a line: its kind, and its length in that kind's unit
    length: float = 1.0

    @classmethod
    def of(cls, name: str, nodes: list[Node], siemens: Phasors, *, has_core: bool) -> "Primitive":
        """A core passes supply between all its windings, and a wire only to its own other end."""
        size = len(nodes)
        paths = np.abs(siemens) > OPEN_SIEMENS
        if not has_core:
            paths &= np.roll(np.eye(size, dtype=bool), size // 2, axis=1)
        return cls(name, nodes, siemens, np.zeros(size), paths, np.zeros(size, bool))

    def with_rows(self, rows: Sequence[int]) -> "Primitive":
        """Keep these terminals, in this order. The others are earthed."""
        rows = list(rows)
        if rows == list(range(len(self.nodes))):
            return self
        return replace(
            self,
            nodes=[self.nodes[row] for row in rows],
            siemens=self.siemens[np.ix_(rows, rows)],
            ratings_a=self.ratings_a[rows],
            paths=self.paths[np.ix_(rows, rows)],
            tapped=self.tapped[rows],
        )

    def with_open(self, rows: Sequence[int]) -> "Primitive":
        """Remove these terminals, which carry no current."""
        if not rows:
            return self
        kept, matrix = [row for row in range(len(self.nodes)) if row not in rows], self.siemens
        inverse = np.linalg.pinv(matrix[np.ix_(rows, rows)], rcond=1e-11)
        through = matrix[np.ix_(kept, rows)] @ inverse @ matrix[np.ix_(rows, kept)]
        rest = self.with_rows(kept)
        return replace(rest, siemens=rest.siemens - through)


class Source(NamedTuple):
    """Balanced voltages to earth, behind an impedance. The grid has their size."""

    nodes: list[Node]
    ohm: complex = 0j  # positive and negative sequence
    zero_ohm: complex = 0j
    angle_deg: float = 0.0  # of phase a


class Hookup(NamedTuple):
    """The legs that share a device's power, and its keys for how that varies with voltage."""

    legs: list[Pair]
    keys: dict[str, Any]


class Snapshot(NamedTuple):
    """A power flow by the file's own tool."""

    volts: dict[Node, complex]
    taps: dict[str, float]  # by regulator
    switched_in: dict[str, float]  # by switched capacitor, the share of its kvar


@dataclass
class Circuit:
    solved: Snapshot  # at the file's operating point
    sources: dict[str, Source] = field(default_factory=dict)  # by bus
    behind: dict[str, str] = field(default_factory=dict)  # by a source's bus, one added for it
    elements: list[Primitive] = field(default_factory=list)
    capacitors: list[Capacitor] = field(default_factory=list)  # with every step switched in
    hookups: dict[str, Hookup] = field(default_factory=dict)  # by device
    wholes: dict[str, str] = field(default_factory=dict)  # by a leg's own device, the file's
    bases_v: dict[str, float] = field(default_factory=dict)  # by bus, from phase to neutral
    split_phase: set[str] = field(default_factory=set)  # buses
    neutrals: set[Node] = field(default_factory=set)  # to which wye devices return
    moved: dict[Node, str] = field(default_factory=dict)  # nodes that lie at another bus of ours

    def bus_of(self, node: Node) -> str:
        return self.moved.get(node, node[0])

    def buses_of(self, element: Primitive) -> list[str]:
        return list(dict.fromkeys(self.bus_of(node) for node in element.nodes if node != EARTH))

    def volts_across(self, node: Node, other: Node = EARTH) -> complex:
        """At the operating point."""
        return self.solved.volts.get(node, 0j) - self.solved.volts.get(other, 0j)

    def is_live(self, node: Node, other: Node = EARTH) -> bool:
        """Whether there is as much voltage between two nodes as a phase has."""
        across_v = abs(self.volts_across(node, other))
        least_pu = _LIVE_BEYOND_3_PU if node[1] > 3 and other == EARTH else _LIVE_PU
        return across_v > least_pu * self.bases_v.get(self.bus_of(node), np.inf)


def common_return(legs: Sequence[Pair]) -> Node | None:
    """Return the star point of legs that make a wye."""
    returns = {second for _, second in legs}
    return returns.pop() if len(returns) == 1 and len(set(legs)) == len(legs) else None


def is_closed_delta(legs: Sequence[Pair]) -> bool:
    corners = {node for leg in legs for node in leg} - {EARTH}
    return len(legs) == len(corners) == len(set(map(frozenset, legs))) == 3 and all(
        EARTH not in leg and leg[0] != leg[1] for leg in legs
    )
