"""Capacitors as devices on legs, and the states of those that a control switches."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np
from opendssdirect import dss

from feederflex.scenarios.devices.capacitor import Capacitor
from feederflex.scenarios.importers.circuit import (
    EARTH,
    Circuit,
    Hookup,
    Node,
    Pair,
    Primitive,
    common_return,
    is_closed_delta,
)
from feederflex.scenarios.importers.grid import Grid, tidy
from feederflex.scenarios.importers.opendss import active

_WHOLE_MATRIX = 2
_STAYS = "A switched capacitor keeps its present state if it is a filter, in series or uneven"


def switched(grid: Grid) -> list[str]:
    """Name the capacitors that a control switches."""
    if not active.has_controls():
        return []
    named = {active.text("capacitor").split(".")[-1] for _ in active.each("capcontrol", grid)}
    return [name for name in active.each("capacitor", grid) if name.partition(".")[2] in named]


def shares(names: Iterable[str]) -> dict[str, float]:
    """Return the share of each capacitor's kvar that is switched in."""
    found = {}
    for name in names:
        dss.Capacitors.Name(name.partition(".")[2])
        states, is_open = dss.Capacitors.States(), dss.CktElement.IsOpen(1, 0)
        steps_kvar = active.numbers("kvar")
        share = np.average(states, weights=steps_kvar if any(steps_kvar) else None)
        found[name] = 0.0 if is_open else tidy(share)
    return found


def add_as_devices(grid: Grid, circuit: Circuit, nodes: list[Node]) -> None:
    """Turn plain banks from elements into devices. This switches in all that have controls."""
    controlled = circuit.solved.switched_in
    for name in controlled:
        dss.Capacitors.Name(name.partition(".")[2])
        dss.Capacitors.Close()
    if controlled:
        dss.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
    uses = Counter(node for element in circuit.elements for node in set(element.nodes))
    uses.update(node for hookup in circuit.hookups.values() for leg in hookup.legs for node in leg)
    uses.update(node for source in circuit.sources.values() for node in source.nodes)
    devices = set()
    for name in active.each("capacitor", Grid("")):
        element = active.primitive(name, nodes)
        star = [node for node in set(element.nodes) if uses[node] == 1 and node != EARTH]
        legs, siemens = _equal_legs(element, star)
        buses = {circuit.bus_of(node) for leg in legs for node in leg if node != EARTH}
        if len(buses) != 1 or not (common_return(legs) or is_closed_delta(legs)):
            if controlled.pop(name, None) is not None:
                grid.notes.warn(_STAYS, name)
            continue
        is_line_to_line = len(legs) > 1 and common_return(legs)
        rated_kv = active.number("kv") / (math.sqrt(3) if is_line_to_line else 1)
        q_kvar = tidy(1000 * len(legs) * siemens * rated_kv**2)
        circuit.capacitors.append(Capacitor(name, buses.pop(), q_kvar))
        circuit.hookups[name] = Hookup(legs, {"rated_kv": tidy(rated_kv)})
        devices.add(name)
    circuit.elements = [element for element in circuit.elements if element.name not in devices]


def _equal_legs(element: Primitive, star: list[Node]) -> tuple[list[Pair], float]:
    """Return its legs and the susceptance of each, or no legs unless all are alike and lossless.

    A floating star point is eliminated, which leaves a delta.
    """
    own = sorted(
        set(element.nodes), key=lambda node: (element.nodes.count(node), node == EARTH, node)
    )
    joins = np.array([[node == at for at in element.nodes] for node in own], float)
    merged = Primitive.of("", own, joins @ element.siemens @ joins.T, has_core=True)
    merged = merged.with_open([own.index(node) for node in star] if len(star) == 1 else [])
    between = -np.triu(merged.siemens, 1)
    found = np.argwhere(np.abs(between) > 1e-9 * np.abs(between).max() + 1e-11)
    sizes = between[tuple(found.T)]
    if not len(sizes) or sizes[0].imag <= 0 or not np.allclose(sizes, 1j * sizes[0].imag, 1e-8, 0):
        return [], 0.0
    return [(merged.nodes[i], merged.nodes[j]) for i, j in found], float(sizes[0].imag)
