"""What a bus must know to stand in for any beyond it: their lines, limits and fallbacks.

A table has a row for each bus of a subtree, parents first, as in `Bus.kin`.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.networks.network import Branch
from feederflex.scenarios.problem import Bus

HEADING = 7  # the numbers in a row before its fallback
_STAND_IN = "stand-in"


def table_of(bus: Bus, children: Sequence[Array]) -> Array:
    line = bus.line
    assert line
    is_lost = any(device.kind == _STAND_IN for device in bus.devices)
    heading = [is_lost, line.r, line.x, line.gain, line.rating or 0.0, bus.v_min, bus.v_max]
    fallback = sum((device.fallback for device in bus.devices), np.zeros((2, bus.slots)))
    return np.vstack([np.append(heading, fallback), *children])


def rest_of(table: Array, slots: int, left: int) -> Array:
    """For the last slots alone."""
    fallbacks = table[:, HEADING:].reshape(len(table), 2, slots)[..., -left:]
    return np.hstack([table[:, :HEADING], fallbacks.reshape(len(table), -1)])


class Beyond:
    """The buses beyond one, as far as its children have sent their `tables`."""

    def __init__(self, bus: Bus, tables: Mapping[str, Array]) -> None:
        self._bus = bus
        self._children: dict[str, list[str]] = {}
        for name, parent in bus.kin.items():
            self._children.setdefault(parent, []).append(name)
        self._rows: dict[str, Array] = {}
        for child, table in tables.items():
            self._rows |= zip(self.subtree(child), table, strict=True)

    def __contains__(self, name: str) -> bool:
        return name in self._rows

    def children(self, name: str) -> list[str]:
        return self._children.get(name, [])

    def subtree(self, top: str) -> list[str]:
        names, pending = [], [top]
        while pending:
            names.append(pending.pop())
            pending += reversed(self.children(names[-1]))
        return names

    def lost_with(self, top: str) -> list[str]:
        """That bus, and those for which it stood in."""
        names = [top]
        for name in names:
            names += [child for child in self.children(name) if self._rows[child][0]]
        return names

    def stand_in(self, name: str) -> Bus:
        """That bus with all its devices at their fallback."""
        own, row = self._bus, self._rows[name]
        fallback = row[HEADING:].reshape(2, -1)
        devices = (Device(_STAND_IN, name, _STAND_IN, fallback, fallback, fallback),)
        children = tuple(map(self._line_to, self.children(name)))
        v_min, v_max = row[HEADING - 2 : HEADING].tolist()
        terms = fallback.shape[1], own.ordering, own.power_flow
        return Bus(
            name,
            self._line_to(name),
            children,
            devices,
            v_min,
            v_max,
            *terms,
            baseline=own.baseline,
        )

    def _line_to(self, name: str) -> Branch:
        r, x, gain, rating = self._rows[name][1 : HEADING - 2].tolist()
        basis = self._bus.children[0].rating_basis  # which the whole feeder shares
        return Branch(self._bus.kin[name], name, r, x, gain, rating or None, basis)
