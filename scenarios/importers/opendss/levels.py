"""Each bus's nominal voltage, from the source's and the windings on the way.

The script's base voltage is kept where it suits them. It may be missing, or that of another level.
"""

import cmath
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from opendssdirect import dss

from feederflex.scenarios.importers.circuit import Circuit, Node, Primitive
from feederflex.scenarios.importers.opendss import active

_ROOT3 = math.sqrt(3)
_LIKE_LEVEL = 0.12  # a base voltage that is further from a winding's belongs to another level
_OPPOSED = math.radians(160)


class Winding(NamedTuple):
    bus: str
    ends: list[Node]
    rated_v: float  # across a single one, and otherwise from phase to neutral
    phases: int


def windings_of(transformer: Primitive) -> list[Winding]:
    """Of the active transformer."""
    phases, each = dss.CktElement.NumPhases(), dss.CktElement.NumConductors()
    buses = [name.partition(".")[0].lower() for name in dss.CktElement.BusNames()]
    rated_v = [1000 * kv / (_ROOT3 if phases > 1 else 1) for kv in active.numbers("kvs")]
    connections = active.text("conns").strip("[] ").replace(",", " ").split()
    windings = []
    for index, bus in enumerate(buses):
        # A delta has a terminal for a star point too, which is joined to nothing.
        count = phases if phases > 2 and connections[index] == "delta" else each
        ends = transformer.nodes[index * each :][:count]
        windings.append(Winding(bus, ends, rated_v[index], phases))
    return windings


def add_bases(
    circuit: Circuit, windings: dict[str, list[Winding]], stated_v: dict[str, float]
) -> None:
    """Go outwards from the sources' buses, which have theirs."""
    elements_at = defaultdict(list)
    # Centre taps go first, since one sets the level of a whole bank: a delta with a high leg.
    for element in sorted(circuit.elements, key=lambda one: -len(windings.get(one.name, ()))):
        rows = np.flatnonzero(element.paths.any(axis=1))
        buses = dict.fromkeys(circuit.bus_of(element.nodes[row]) for row in rows)
        for bus in buses:
            elements_at[bus].append((element.name, buses))
    volts_at = defaultdict(list)
    for node, volts in circuit.solved.volts.items():
        volts_at[circuit.bus_of(node)].append(volts)
    bases_v, split, queue = circuit.bases_v, circuit.split_phase, list(circuit.bases_v)
    for start in queue:
        for name, buses in elements_at[start]:
            for end in [bus for bus in buses if bus and bus not in bases_v]:
                queue.append(end)
                if name not in windings:
                    bases_v[end] = bases_v[start]
                    split.update([end] if start in split else [])
                    continue
                near, far = _at(start, windings[name]), _at(end, windings[name])
                if _is_centre_tap(far) or _are_opposed(volts_at[end]):
                    split.add(end)
                rated_v = _phase_v(far, circuit, end in split)
                size_v = rated_v * bases_v[start] / _phase_v(near, circuit, start in split)
                known_v = stated_v.get(far[0].bus, 0.0), bases_v[start], rated_v
                like_v = (v for v in known_v if abs(size_v - v) < _LIKE_LEVEL * v)
                bases_v[end] = next(like_v, size_v)


def _at(bus: str, windings: list[Winding]) -> list[Winding]:
    return [winding for winding in windings if winding.bus == bus.partition(".")[0]]


def _is_centre_tap(windings: list[Winding]) -> bool:
    ends = {node for winding in windings for node in winding.ends}
    return [winding.phases for winding in windings] == [1, 1] and len(ends) == 3


def _are_opposed(volts: list[complex]) -> bool:
    """Whether a bus has just two phases, in opposition."""
    live = [v for v in volts if abs(v) > 0.5 * max(map(abs, volts))]
    return len(live) == 2 and abs(cmath.phase(live[0] / live[1])) > _OPPOSED


def _phase_v(windings: list[Winding], circuit: Circuit, is_split: bool) -> float:
    """Return the voltage from phase to neutral for which a bus's windings are made."""
    first = windings[0]
    if first.phases > 1 or _is_centre_tap(windings):
        return first.rated_v
    low, high = sorted(abs(circuit.solved.volts.get(node, 0)) for node in first.ends)
    return first.rated_v / (1 if low < 0.5 * high else 2 if is_split else _ROOT3)
