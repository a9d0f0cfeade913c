"""The legs of each load and generator in OpenDSS's circuit, and how it varies with voltage."""

import math
from dataclasses import replace

import numpy as np
from opendssdirect import dss

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers.circuit import (
    EARTH,
    Circuit,
    Hookup,
    Node,
    Pair,
    Primitive,
)
from feederflex.scenarios.importers.grid import Grid, tidy
from feederflex.scenarios.importers.opendss import active

# By OpenDSS's number for the model, the exponents of voltage in active and reactive power.
_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
_CVR, _ZIP = 4, 8
_STEADY_KVAR = 6, 7  # these models' kvar follows no multiplier or shape
_OTHER_KV = "These loads' kV is far from their voltage, so the script does not give them their kW"
_EARTHING_SIEMENS = 1e6
_FLOATING = "A wye whose star point is joined to nothing else is taken as a delta"


def add_hookups(grid: Grid, circuit: Circuit, nodes: list[Node]) -> None:
    """Add one for each of the grid's devices. A load's steady kvar becomes a load of its own."""
    wired = {EARTH, *(node for element in circuit.elements for node in element.nodes)}
    wired.update(node for source in circuit.sources.values() for node in source.nodes)
    is_admittance = active.setting("loadmodel").casefold() == "admittance"
    idling = {f"{unit.id}-idling": unit.id for unit in grid.batteries}

    def hook_up(id: str, bus: str) -> float:
        """Return how many times its legs' rated voltage is that of OpenDSS's own legs."""
        active.activate(idling.get(id, id))
        legs, stretch = _legs(nodes), 1.0
        if _is_wye():
            circuit.neutrals.add(legs[0][1])
        for node in {node for leg in legs for node in leg} - wired:
            if len(legs) == 3 and all(leg[1] == node for leg in legs):
                legs = [(legs[i - 1][0], legs[i][0]) for i in range(3)]
                stretch = math.sqrt(3)
                grid.notes.add(_FLOATING, id, bus)
            elif _draws_through(node, nodes):
                raise InputError(
                    f"{id}: its current flows through {node[0]}.{node[1]}, which only other loads "
                    "or generators join; earth that node, or import it with --balanced"
                )
        circuit.hookups[id] = Hookup([_with_corner(leg, circuit) for leg in legs], {})
        return stretch

    for unit in (*grid.fixed, *grid.pv, *grid.batteries):
        hook_up(unit.id, unit.bus)
    for index, load in enumerate(grid.loads):
        stretch = hook_up(load.id, load.bus)
        hookup, model = circuit.hookups[load.id], 2 if is_admittance else int(dss.Loads.Model())
        is_line_to_line = _is_wye() and len(hookup.legs) in (2, 3)
        rated_kv = stretch * dss.Loads.kV() / (math.sqrt(3) if is_line_to_line else 1)
        if keys := _response(model, load.id, grid):
            hookup.keys.update(keys, rated_kv=tidy(rated_kv))
        across_kv = max(abs(circuit.volts_across(*leg)) for leg in hookup.legs) / 1000
        if load.p_kw and load.bus in grid.solved_pu and not 0.7 < across_kv / rated_kv < 1.4:
            grid.notes.warn(_OTHER_KV, load.id, load.bus)
        if model in _STEADY_KVAR and dss.Loads.kvar():
            grid.loads[index] = replace(load, q_kvar=0.0)
            remark = "The kvar of a load of model 6 or 7 is a load of its own, with no profile"
            grid.add_fixed(f"{load.id}-kvar", load.bus, 1j * dss.Loads.kvar(), remark)
            circuit.hookups[f"{load.id}-kvar"] = hookup


def _with_corner(leg: Pair, circuit: Circuit) -> Pair:
    """Where earth is a corner of a delta, make it a conductor, so that the leg joins two phases."""
    node = leg[0] if leg[1] == EARTH else leg[1]
    is_raised = abs(circuit.volts_across(node)) > 1.5 * circuit.bases_v.get(node[0], math.inf)
    if EARTH not in leg or not is_raised or node[0] in circuit.split_phase:
        return leg
    corner = node[0], 0
    if corner not in circuit.solved.volts:
        circuit.solved.volts[corner] = 0j
        siemens = _EARTHING_SIEMENS * np.array([[1, -1], [-1, 1]], complex)
        earthing = Primitive.of(f"corner-{node[0]}", [corner, EARTH], siemens, has_core=False)
        circuit.elements.append(earthing)
    return (node, corner) if leg[1] == EARTH else (corner, node)


def _is_wye() -> bool:
    """Of the active device. A current source has two terminals in place of a connection."""
    return dss.CktElement.NumTerminals() == 1 and active.text("conn") in ("wye", "y", "ln")


def _legs(nodes: list[Node]) -> list[Pair]:
    terminals, phases = active.terminals(nodes), dss.CktElement.NumPhases()
    if dss.CktElement.NumTerminals() > 1:
        return list(zip(terminals[:phases], terminals[phases:], strict=False))
    if _is_wye():
        star = terminals[phases] if len(terminals) > phases else EARTH
        return [(node, star) for node in terminals[:phases]]
    return [(terminals[i], terminals[(i + 1) % len(terminals)]) for i in range(phases)]


def _draws_through(node: Node, nodes: list[Node]) -> bool:
    """Whether much of the active device's current flows through one of its terminals."""
    amps = abs(active.phasors(dss.CktElement.Currents()))
    own = amps[active.terminals(nodes).index(node)]
    return bool(own > 0.01 * amps.max() and own > 1e-3)


def _response(model: int, id: str, grid: Grid) -> dict[str, float]:
    """Return the keys of the active load that say how its power varies with voltage."""
    if model == _ZIP:
        p_z, p_i, p_p, q_z, q_i, q_p, cut_off = dss.Loads.ZipV()
        if abs(p_z + p_i + p_p - 1) > 1e-3 or (
            dss.Loads.kvar() and abs(q_z + q_i + q_p - 1) > 1e-3
        ):
            raise InputError(f"{id}: its ZIPV shares must add up to 1, for kW and for kvar")
        if cut_off:
            grid.notes.add("Loads do not drop out below their ZIPV cut-off voltage", id)
        keys = {"p_z_share": p_z, "p_i_share": p_i, "q_z_share": q_z, "q_i_share": q_i}
    else:
        p, q = (dss.Loads.CVRwatts(), dss.Loads.CVRvars()) if model == _CVR else _EXPONENTS[model]
        keys = {"p_exponent": p, "q_exponent": q}
    return {key: float(value) for key, value in keys.items() if value}
