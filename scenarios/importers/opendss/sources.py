"""The voltage sources of OpenDSS's circuit."""

import cmath
import math
from collections import Counter

import numpy as np
from opendssdirect import dss

from feederflex.scenarios.arrays import Phasors
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers import remarks
from feederflex.scenarios.importers.circuit import EARTH, Circuit, Primitive, Source
from feederflex.scenarios.importers.grid import Grid
from feederflex.scenarios.importers.opendss import active

_BALANCED = np.exp(-2j * np.pi * np.arange(3) / 3)
_BEHIND = (
    "A source that is not one earthed, balanced wye is an element from a bus of its own, so the "
    "meter includes its losses"
)


def add_sources(
    grid: Grid, circuit: Circuit, sources: list[Primitive], stated_v: dict[str, float]
) -> None:
    """Add a source for each bus that has any, and give that bus its base voltage."""
    counts = Counter(source.nodes[0][0] for source in sources)
    for element in sources:
        dss.Circuit.SetActiveElement(element.name)
        name, bus, phases = element.name, active.bus(), dss.CktElement.NumPhases()
        terminals = element.nodes[:phases]
        if len(circuit.buses_of(element)) > 1:
            raise InputError(f"{name}: a source must stand between one bus and the earth")
        if not element.paths.any() or not any(map(circuit.solved.volts.get, terminals)):
            grid.notes.add(remarks.OUT_OF_SERVICE, name)
            continue
        between_phases = 2 * math.sin(math.pi / phases) if phases > 1 else 1
        rated_v = 1000 * active.number("basekv") / between_phases
        is_stated = abs(stated_v[bus] - rated_v) < 0.2 * rated_v
        base_v = circuit.bases_v.setdefault(bus, stated_v[bus] if is_stated else rated_v)
        if phases == 2:
            circuit.split_phase.add(bus)
        voltage_pu, angle_deg = active.number("pu") * rated_v / base_v, active.number("angle")
        turn = {"n": -1, "z": 0}.get(active.text("sequence")[0], 1)
        shape = np.exp(-2j * np.pi * turn * np.arange(phases) / phases)
        if counts[bus] == 1 and _is_plain(element, shape):
            ohm = np.linalg.inv(element.siemens[:phases, :phases])
            own, mutual = ohm[0, 0], ohm[0, 1] if phases > 1 else 0
            circuit.sources[bus] = Source(terminals, own - mutual, own + 2 * mutual, angle_deg)
            grid.sources_pu[bus] = voltage_pu
        else:
            voltages_pu = cmath.rect(voltage_pu, math.radians(angle_deg)) * shape
            _add_behind(element, bus, voltages_pu, grid, circuit)


def _is_plain(element: Primitive, shape: Phasors) -> bool:
    bus, phases, siemens = element.nodes[0][0], len(shape), element.siemens
    return bool(
        phases <= len(_BALANCED)
        and np.allclose(shape, _BALANCED[:phases])
        and element.nodes == [(bus, n + 1) for n in range(phases)] + [EARTH] * phases
        and np.abs(siemens - siemens.T).max() < 1e-9 * np.abs(siemens).max()
        and element.paths.any(axis=1).all()
    )


def _add_behind(
    element: Primitive, bus: str, voltages_pu: Phasors, grid: Grid, circuit: Circuit
) -> None:
    """Feed a source's impedance from an ideal one, through a complex ratio for each phase."""
    own = circuit.behind.setdefault(bus, element.name)
    nodes = [(own, number) for number in (1, 2, 3)]
    if own not in circuit.sources:
        circuit.sources[own], grid.sources_pu[own] = Source(nodes), 1.0
        circuit.bases_v[own] = base_v = circuit.bases_v[bus]
        circuit.solved.volts.update(zip(nodes, (base_v * _BALANCED).tolist(), strict=True))
    phases = len(voltages_pu)
    taken = [(number - 1) % 3 for _, number in element.nodes[:phases]]
    ratios = np.vstack([np.diag(voltages_pu / _BALANCED[taken]), np.zeros((phases, phases))])
    across = np.hstack([-ratios, np.eye(2 * phases)])
    siemens = across.conj().T @ element.siemens @ across
    terminals = [nodes[index] for index in taken] + element.nodes
    circuit.elements.append(Primitive.of(element.name, terminals, siemens, has_core=True))
    grid.notes.add(_BEHIND, element.name, own)
