"""The regulators whose controls are on, in the circuit that OpenDSS has solved."""

import cmath
import math
from dataclasses import replace

import numpy as np
from opendssdirect import dss

from feederflex.scenarios.equipment import Regulator
from feederflex.scenarios.importers.circuit import (
    EARTH,
    Circuit,
    Control,
    Node,
    Pair,
    Primitive,
)
from feederflex.scenarios.importers.grid import Grid, tidy
from feederflex.scenarios.importers.opendss import active

Tapped = dict[str, tuple[str, int]]  # by control, its transformer's name and the winding it moves

_BEWARE = ", so check the band with `verify --against`"
_HELD = "A regulator keeps its tap if it is an autotransformer, or its transformer's second control"
_FITTED = (
    "A regulator that watches a remote bus, or has LDC_Z, gets the R and X that give the same "
    "reading at the operating point"
)
_ONE_PHASE = "A regulator that watches its highest or lowest phase keeps to the present one"
_FORWARD = "A reversible regulator keeps its forward settings, even if its power reverses"
_NO_LIMIT = "A regulator's Vlimit is left out"


def add_controls(grid: Grid, circuit: Circuit, nodes: list[Node]) -> Tapped:
    """Give each regulated transformer its control."""
    tapped: Tapped = {}
    if not active.has_controls():
        return tapped
    rows = {element.name: row for row, element in enumerate(circuit.elements)}
    for name in list(active.each("regcontrol", grid)):
        dss.Circuit.SetActiveElement(name)
        transformer, winding = active.text("transformer").split(".")[-1], _whole("tapwinding")
        row = rows.get(f"transformer.{transformer}")
        if not _whole("maxtapchange") or (row is None and f"autotrans.{transformer}" not in rows):
            grid.notes.add("Regulators that may not move keep their taps", name)
        elif row is None or circuit.elements[row].control:
            grid.notes.warn(_HELD + _BEWARE, name)
        else:
            element = circuit.elements[row]
            control = _control(name, element, grid, circuit, nodes)
            is_tapped = np.arange(len(element.nodes)) // _each(element) == winding - 1
            circuit.elements[row] = replace(element, control=control, tapped=is_tapped)
            tapped[name] = transformer, winding
    return tapped


def taps(tapped: Tapped) -> dict[str, float]:
    found = {}
    for name, (transformer, winding) in tapped.items():
        dss.Transformers.Name(transformer)
        dss.Transformers.Wdg(winding)
        found[name] = dss.Transformers.Tap()
    return found


def _whole(key: str) -> int:
    return round(active.number(key))


def _each(element: Primitive) -> int:
    """Return how many terminals each winding has."""
    dss.Circuit.SetActiveElement(element.name)
    return int(dss.CktElement.NumConductors())


def _control(
    name: str, element: Primitive, grid: Grid, circuit: Circuit, nodes: list[Node]
) -> Control:
    """Read the active control."""
    number = active.number
    settings = Regulator(
        name,
        "",
        "",
        set_v=number("vreg"),
        band_v=number("band"),
        pt_ratio=number("ptratio"),
        ct_a=number("ctprim"),
    )
    pt_ratio, ct_a, remote_ratio = number("ptratio"), number("ctprim"), number("remoteptratio")
    drop_v, drop_size_v = complex(number("r"), number("x")), number("ldc_z")
    winding, tap_winding, pt_phase = _whole("winding"), _whole("tapwinding"), active.text("ptphase")
    remote = active.terminals(nodes) if active.text("bus") else []
    if not remote and any(active.text(key) in active.YES for key in ("reversible", "cogen")):
        grid.notes.warn(_FORWARD + _BEWARE, name)
    if number("vlimit") > 0:
        grid.notes.warn(_NO_LIMIT + _BEWARE, name)

    first = (winding - 1) * _each(element)
    pairs = _winding_pairs(element, winding, circuit)
    across = [circuit.volts_across(one, other) for one, other in pairs]
    if pt_phase.isdigit():
        phase = int(pt_phase) - 1 if int(pt_phase) <= len(pairs) and not remote else 0
    else:
        phase = int((np.argmax if pt_phase == "max" else np.argmin)(np.abs(across)))
        if len(pairs) > 1:
            grid.notes.warn(_ONE_PHASE + _BEWARE, name)
    if (remote or drop_size_v) and (local_v := across[phase] / pt_ratio):
        out_a = -(element.siemens @ list(map(circuit.volts_across, element.nodes)))[first + phase]
        if remote:
            other = remote[1] if dss.Transformers.IsDelta() and len(remote) > 1 else EARTH
            reading_v = circuit.volts_across(remote[0], other) / remote_ratio
            # A transformer on the way shifts the phase by a multiple of 30°, which is no drop.
            lag = math.remainder(cmath.phase(reading_v / local_v), math.pi / 6)
        else:
            reading_v, lag = abs(local_v) - abs(out_a) / ct_a * drop_size_v, 0.0
        reading_v = cmath.rect(abs(reading_v), cmath.phase(local_v) + lag)
        drop_v = (local_v - reading_v) * ct_a / out_a if abs(out_a) > 1e-6 * ct_a else 0j
        grid.notes.warn(_FITTED + _BEWARE, name)

    dss.Transformers.Wdg(tap_winding)
    tap = dss.Transformers.Tap()
    settings = replace(
        settings,
        r_v=tidy(drop_v.real),
        x_v=tidy(drop_v.imag),
        min_tap=tidy(min(dss.Transformers.MinTap(), tap)),
        max_tap=tidy(max(dss.Transformers.MaxTap(), tap)),
        tap=float(f"{tap:.12g}"),
    )
    relay = pairs[phase]
    return Control(settings, (relay[1], relay[0]) if relay[0] == EARTH else relay)


def _winding_pairs(element: Primitive, winding: int, circuit: Circuit) -> list[Pair]:
    """Return the ends of each phase of a winding, and leave that winding the active one."""
    each = _each(element)
    *phases, last = element.nodes[(winding - 1) * each : winding * each]
    dss.Transformers.Name(element.name.partition(".")[2])
    dss.Transformers.Wdg(winding)
    if len(phases) == 1 or not dss.Transformers.IsDelta():
        return [(node, last) for node in phases]
    # Which way a delta turns depends on the other winding, so ask for its first voltage.
    corners = phases if len(phases) > 2 else [*phases, last]
    first_v = active.phasors(dss.Transformers.WdgVoltages())[0]
    step = min((1, -1), key=lambda s: abs(circuit.volts_across(corners[0], corners[s]) - first_v))
    return [(node, corners[(i + step) % len(corners)]) for i, node in enumerate(phases)]
