"""A pandapower network phase by phase, from the three sequence models that `runpp_3ph` solves."""

import cmath
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors

from feederflex.scenarios.arrays import KW_PER_MW, Phasors
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers import remarks
from feederflex.scenarios.importers.circuit import (
    EARTH,
    Circuit,
    Hookup,
    Node,
    Pair,
    Primitive,
    Snapshot,
    Source,
)
from feederflex.scenarios.importers.grid import Grid, Notes, tidy
from feederflex.scenarios.importers.pandapower import ratings
from feederflex.scenarios.inputs.conductors import PHASES

ASYMMETRIC = {"asymmetric_load": 1, "asymmetric_sgen": -1}  # with the sign of what they draw
_CONNECTED = "load", "sgen", *ASYMMETRIC  # whose type says wye or delta
_UNSEEN = {"storage": 1, "motor": 1, "ward": 1, "xward": 1, "svc": 1, "ssc": 1, "gen": -1}
_FROM_SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
_STIFF_PU = 1e7  # stands for the source's positive-sequence admittance, which is infinite
_NEGLIGIBLE_PU = 1e-5
_MAX_ITERATIONS = 200
_AS_WYES = "Devices that runpp_3ph passes over or cannot solve are balanced wyes, also in the check"
_OWN_BUS = (
    "A weak source stands at a bus of its own, behind its negative- and zero-sequence impedance"
)


def has_phases(net: Any) -> bool:
    return any(kind in net and net[kind].in_service.any() for kind in ASYMMETRIC)


def solve_three_phase(net: Any, notes: Notes) -> None:
    """Run `runpp_3ph`. What it would pass over becomes a load, at its power in `runpp`."""
    for kind, sign in _UNSEEN.items():
        for index, row in net[kind][net[kind].in_service].to_dict("index").items():
            if row.get("slack"):
                raise InputError(f"{kind}-{index}: runpp_3ph needs an ext_grid as the source")
            solved = sign * net[f"res_{kind}"].loc[index].reindex(["p_mw", "q_mvar"]).fillna(0)
            pandapower.create_load(net, row["bus"], solved.p_mw, solved.q_mvar, type="wye")
            net[kind].loc[index, "in_service"] = False
            notes.add(_AS_WYES, f"{kind}-{index}")
    for kind in _CONNECTED:
        is_other = ~net[kind].type.isin(["wye", "delta"])
        for index in net[kind].index[is_other & net[kind].in_service]:
            notes.add(_AS_WYES, f"{kind}-{index}")
        net[kind]["type"] = net[kind].type.astype(object).where(~is_other, "wye")
    net.user_pf_options = {}
    net.sn_mva = min(net.sn_mva, 1.0)  # its tolerance is in per unit
    try:
        pandapower.runpp_3ph(net, numba=False, max_iteration=_MAX_ITERATIONS)
        problem = "" if net.res_bus_3ph.vm_a_pu.notna().any() else "it finds no power flow"
    except Exception as error:  # each missing column fails in its own way
        problem = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
    if problem:
        raise InputError(
            f"has asymmetric loads or generators, but runpp_3ph cannot solve it ({problem}). Give "
            "its lines, transformers and ext_grid their zero-sequence data, or import it with "
            "--balanced"
        )


def add_phases(net: Any, grid: Grid, names: Mapping[int, str]) -> None:
    """Give the grid its circuit. It has its buses, by `names`, and its symmetric devices."""
    grid.circuit = circuit = Circuit(Snapshot({}, {}, {}))
    deltas = {
        f"{kind}-{index}"
        for kind in _CONNECTED
        for index in net[kind].index[net[kind].type == "delta"]
    }
    for unit in (*grid.loads, *grid.fixed, *grid.pv, *grid.batteries):
        is_delta = "-".join(unit.id.split("-")[:2]) in deltas
        circuit.hookups[unit.id] = Hookup(_legs(unit.bus, is_delta), {})
    _add_asymmetric(net, grid, circuit, names)

    solve_three_phase(net, grid.notes)
    grid.solver = "pandapower's runpp_3ph"
    circuit.bases_v = {bus: 1000 * kv / math.sqrt(3) for bus, kv in grid.bus_kv.items()}
    for index, row in net.res_bus_3ph.dropna(subset="vm_a_pu").to_dict("index").items():
        for node, phase in zip(_nodes(names[index]), PHASES, strict=True):
            size_v = row[f"vm_{phase}_pu"] * circuit.bases_v[node[0]]
            circuit.solved.volts[node] = cmath.rect(size_v, math.radians(row[f"va_{phase}_degree"]))
    buses = {int(net._pd2ppc_lookups["bus"][index]): bus for index, bus in names.items()}
    circuit.elements += _branches(net, grid, buses)
    _add_shunts_and_sources(net, grid, circuit, buses)


def _nodes(bus: str) -> list[Node]:
    return [(bus, 1), (bus, 2), (bus, 3)]


def _legs(bus: str, is_delta: bool) -> list[Pair]:
    a, b, c = _nodes(bus)
    return [(a, b), (b, c), (c, a)] if is_delta else [(a, EARTH), (b, EARTH), (c, EARTH)]


def _add_asymmetric(net: Any, grid: Grid, circuit: Circuit, names: Mapping[int, str]) -> None:
    """Each phase that has power becomes a load."""
    for kind, sign in ASYMMETRIC.items():
        for index, row in net[kind].to_dict("index").items():
            name, bus, is_delta = f"{kind}-{index}", names[row["bus"]], row["type"] == "delta"
            if not row["in_service"]:
                grid.notes.add(remarks.OUT_OF_SERVICE, name)
                continue
            suffixes = ("ab", "bc", "ca") if is_delta else PHASES
            for phase, suffix, leg in zip(PHASES, suffixes, _legs(bus, is_delta), strict=True):
                power = complex(row[f"p_{phase}_mw"], row[f"q_{phase}_mvar"])
                if kva := sign * KW_PER_MW * row["scaling"] * power:
                    load = Load(f"{name}-{suffix}", bus, tidy(kva.real), tidy(kva.imag))
                    (grid.loads if sign > 0 else grid.fixed).append(load)
                    circuit.hookups[load.id] = Hookup([leg], {})
            if sign < 0:
                grid.notes.add(remarks.FIXED_GENERATION, name, bus)


def _in_phases(sequences: Phasors) -> Phasors:
    """Turn [sequence, bus, bus] into a matrix with a row for each phase of each bus."""
    matrix = np.einsum("ps,sij,qs->ipjq", _FROM_SEQUENCES, sequences, _FROM_SEQUENCES.conj()) / 3
    in_rows: Phasors = matrix.reshape(3 * sequences.shape[1], -1)
    return in_rows


def _siemens(net: Any, sequences_pu: Phasors, rows: list[int]) -> Phasors:
    """In `runpp_3ph` the base power is that of one phase."""
    model = net._ppc1
    phase_kv = np.repeat(model["bus"][rows, idx_bus.BASE_KV].real, 3) / math.sqrt(3)
    siemens: Phasors = _in_phases(sequences_pu) * model["baseMVA"] / np.outer(phase_kv, phase_kv)
    return siemens


def _branches(net: Any, grid: Grid, buses: Mapping[int, str]) -> Iterator[Primitive]:
    tables = [model["branch"].real for model in (net._ppc0, net._ppc1, net._ppc2)]
    # Each is far-far, near-near, near-far and far-near, for every branch.
    admittances = np.array([branch_vectors(table, len(table)) for table in tables])
    lines = net.line.to_dict("index")
    for index, (name, ends_kva) in enumerate(ratings.of_branches(net)):
        rows = tables[1][index, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int).tolist()
        if not tables[1][index, idx_brch.BR_STATUS] or rows[0] == rows[1]:
            grid.notes.add("Left out, being open, bypassed or without supply", name)
            continue
        siemens = _siemens(net, admittances[:, [[1, 2], [3, 0]], index], rows)
        if not np.isfinite(siemens).all():
            raise InputError(f"{name}: lacks zero-sequence data; add it, or import with --balanced")
        nodes = [node for row in rows for node in _nodes(buses.get(row, name))]
        element = Primitive.of(name, nodes, siemens, has_core=name.startswith("trafo"))
        ends_kv = net._ppc1["bus"][rows, idx_bus.BASE_KV].real
        amps = np.array([kva or 0.0 for kva in ends_kva]) / ends_kv / math.sqrt(3)
        element = replace(element, ratings_a=amps.repeat(3))
        if name.startswith("line-"):
            line = lines[int(name.removeprefix("line-"))]
            code = line["std_type"] if isinstance(line["std_type"], str) else ""
            code = " ".join(code.split()) if code.isprintable() else ""
            element = replace(element, code=code or name, length=line["length_km"])
        # An open switch moves its end of a branch to a node that is no bus.
        if is_open := [at for at in range(6) if rows[at // 3] not in buses]:
            grid.notes.add(remarks.OUT_OF_SERVICE, name)
        if len(is_open) < 6:
            yield element.with_open(is_open)


def _add_shunts_and_sources(
    net: Any, grid: Grid, circuit: Circuit, buses: Mapping[int, str]
) -> None:
    """A source holds its positive sequence. In the others it is a shunt at its bus."""
    tables = np.array([model["bus"].real for model in (net._ppc0, net._ppc1, net._ppc2)])
    shunts_pu = (tables[..., idx_bus.GS] + 1j * tables[..., idx_bus.BS]) / net._ppc1["baseMVA"]
    total_pu = sum(abs(load.p_kw) for load in grid.loads + grid.fixed) / KW_PER_MW / 3
    total_pu /= net._ppc1["baseMVA"]
    for row, bus in buses.items():
        zero, positive, negative = shunts_pu[:, row]
        if bus in grid.sources_pu:
            is_stiff = total_pu < _NEGLIGIBLE_PU * abs(negative)
            siemens = _siemens(net, np.reshape([zero, _STIFF_PU, negative], (3, 1, 1)), [row])
            _add_source(bus, siemens, is_stiff, grid, circuit)
            zero = negative = 0
        if zero or positive or negative:
            siemens = _siemens(net, np.reshape([zero, positive, negative], (3, 1, 1)), [row])
            shunt = Primitive.of(f"shunt-{bus}", _nodes(bus), siemens, has_core=False)
            circuit.elements.append(replace(shunt, paths=np.zeros((3, 3), bool)))


def _add_source(bus: str, siemens: Phasors, is_stiff: bool, grid: Grid, circuit: Circuit) -> None:
    volts = circuit.solved.volts
    positive_v = _FROM_SEQUENCES[1].conj() @ [volts[node] for node in _nodes(bus)] / 3
    angle_deg = round(math.degrees(cmath.phase(positive_v)), 6)
    if is_stiff:
        ohm = 1 / (_FROM_SEQUENCES[1] @ siemens[0])
        circuit.sources[bus] = Source(_nodes(bus), ohm, 1 / siemens[0].sum(), angle_deg)
        return
    own = f"ext_grid-{bus}"
    circuit.sources[own] = Source(_nodes(own), angle_deg=angle_deg)
    grid.sources_pu[own], grid.bus_kv[own] = grid.sources_pu.pop(bus), grid.bus_kv[bus]
    circuit.bases_v[own] = circuit.bases_v[bus]
    volts |= dict(zip(_nodes(own), (positive_v * _FROM_SEQUENCES[1]).tolist(), strict=True))
    series = np.block([[siemens, -siemens], [-siemens, siemens]])
    circuit.elements.append(Primitive.of(own, _nodes(own) + _nodes(bus), series, has_core=False))
    circuit.behind[bus] = own
    grid.notes.add(_OWN_BUS, own, own)
