"""What a bus must know to stand in for any bus beyond it: their lines, limits and fallbacks.

Under `on_lost = "bridge"`, each bus sends its parent a table during set-up. It has a row for each
bus of the subtree, parents first. A row is the `HEADING` numbers, and then the fallback injection
of that bus's devices. If a controller is lost, the nearest live one above it builds a `Bus` from
its row, and runs an agent for that.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.networks.network import Branch
from feederflex.scenarios.problem import Bus

_STAND_IN = "stand-in"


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
        is_stand_in=any(device.kind == _STAND_IN for device in bus.devices),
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
        self._rows: dict[str, Array] = {}
        for child, table in tables.items():
            self._rows |= zip(self.subtree(child), table, strict=True)

    def __contains__(self, name: str) -> bool:
        return name in self._rows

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
            names += [child for child in self.children(name) if self._heading(child).is_stand_in]
        return names

    def stand_in(self, name: str) -> Bus:
        """Return that bus with all its devices at their fallback."""
        heading, fallback = self._heading(name), self._rows[name][HEADING:].reshape(2, -1)
        device = Device(
            id=_STAND_IN,
            bus=name,
            kind=_STAND_IN,
            lower=fallback,
            upper=fallback,
            fallback=fallback,
        )
        return Bus(
            name=name,
            line=self._line_to(name),
            children=tuple(map(self._line_to, self.children(name))),
            devices=(device,),
            v_min=heading.v_min,
            v_max=heading.v_max,
            slots=fallback.shape[1],
            ordering=self._bus.ordering,
            power_flow=self._bus.power_flow,
            baseline=self._bus.baseline,
        )

    def _heading(self, name: str) -> _Heading:
        return _Heading(*self._rows[name][:HEADING].tolist())

    def _line_to(self, name: str) -> Branch:
        heading = self._heading(name)
        return Branch(
            parent=self._bus.parent_of[name],
            child=name,
            r=heading.r,
            x=heading.x,
            gain=heading.gain,
            rating=heading.rating or None,
            rating_basis=self._bus.children[0].rating_basis,  # which the whole feeder shares
        )
