"""What a bus must know to stand in for any bus beyond it: their lines, limits and fallbacks.

Under `on_lost = "bridge"`, each bus sends its parent a table during set-up. It has a row for each
bus of the subtree, parents first. A row is the `HEADING` numbers, and then the fallback injection
of that bus's devices. If a controller is lost, the nearest live one above it builds a `Bus` from
its row, and runs an agent for that. An unbalanced feeder or a firm band has a table of its own,
in `wiring_table.py`.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from feederflex.agents import wiring_table
from feederflex.agents.wiring_table import STAND_IN, Entry, fixed_device
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.networks.network import Branch
from feederflex.scenarios.problem import Bus


class _Heading(NamedTuple):
    is_stand_in: float
    r: float
    x: float
    gain: float
    rating: float  # zero for none
    v_min: float
    v_max: float


HEADING = len(_Heading._fields)


def subtree_table(bus: Bus, children: Sequence[Array]) -> Array:
    """Return the table of a bus and all beyond it, from its children's tables."""
    line = bus.line
    assert line
    heading = _Heading(
        is_stand_in=any(device.kind == STAND_IN for device in bus.devices),
        r=line.r,
        x=line.x,
        gain=line.gain,
        rating=line.rating or 0.0,
        v_min=bus.v_min,
        v_max=bus.v_max,
    )
    fallback = sum((device.fallback for device in bus.devices), np.zeros((2, bus.slots)))
    return np.vstack([np.append(heading, fallback), *children])


def rest_of(table: Array, slots: int, left: int) -> Array:
    """Return the table for the last slots alone, of which so many are `left`."""
    fallbacks = table[:, HEADING:].reshape(len(table), 2, slots)[..., -left:]
    return np.hstack([table[:, :HEADING], fallbacks.reshape(len(table), -1)])


class Descendants:
    """The buses beyond one, as far as its children have sent their `tables`."""

    def __init__(self, bus: Bus, tables: Mapping[str, Array]) -> None:
        self._bus = bus
        self._children: dict[str, list[str]] = {}
        for name, parent in bus.parent_of.items():
            self._children.setdefault(parent, []).append(name)
        self._entries: dict[str, Entry] = {}
        for child, table in tables.items():
            self._entries |= {entry.bus.name: entry for entry in self._read(child, table)}

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def children(self, name: str) -> list[str]:
        return self._children.get(name, [])

    def subtree(self, top: str) -> list[str]:
        """Return that bus and all beyond it, in the order of a table's rows."""
        names, pending = [], [top]
        while pending:
            names.append(pending.pop())
            pending += reversed(self.children(names[-1]))
        return names

    def lost_with(self, top: str) -> list[str]:
        """Return that bus, and the buses for which it stood in."""
        names = [top]
        for name in names:
            names += [child for child in self.children(name) if self._entries[child].is_stand_in]
        return names

    def stand_in(self, name: str) -> Bus:
        """Return that bus with all its devices at their fallback."""
        return self._entries[name].bus

    def _read(self, top: str, table: Array) -> Iterator[Entry]:
        if not self._bus.is_simple:
            yield from wiring_table.entries(table)
            return
        rows = dict(zip(self.subtree(top), table, strict=True))
        headings = {name: _Heading(*row[:HEADING].tolist()) for name, row in rows.items()}
        lines = {name: self._line_to(name, heading) for name, heading in headings.items()}
        for name, row in rows.items():
            fallback = row[HEADING:].reshape(2, -1)
            bus = Bus(
                name=name,
                line=lines[name],
                children=tuple(lines[child] for child in self.children(name)),
                devices=(fixed_device(STAND_IN, name, fallback),),
                v_min=headings[name].v_min,
                v_max=headings[name].v_max,
                slots=fallback.shape[1],
                ordering=self._bus.ordering,
                power_flow=self._bus.power_flow,
                baseline=self._bus.baseline,
            )
            yield Entry(bus, bool(headings[name].is_stand_in))

    def _line_to(self, name: str, heading: _Heading) -> Branch:
        return Branch(
            parent=self._bus.parent_of[name],
            child=name,
            r=heading.r,
            x=heading.x,
            gain=heading.gain,
            rating=heading.rating or None,
            rating_basis=self._bus.children[0].rating_basis,  # which the whole feeder shares
        )
