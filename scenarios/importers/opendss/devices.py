"""The loads, generators, PV and storage of the circuit that OpenDSS has solved."""

from collections.abc import Iterator

import numpy as np
from opendssdirect import dss

from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers import remarks
from feederflex.scenarios.importers.circuit import Node
from feederflex.scenarios.importers.grid import SUN, Grid, below_rating, tidy
from feederflex.scenarios.importers.opendss import active

_OTHER_DEVICES = ("isource", "indmach012", "vccs", "vsconverter")
KINDS = ("load", "generator", "pvsystem", "storage", *_OTHER_DEVICES)
_UNSUPPORTED = ("upfc", "gicline", "gictransformer")
_NETWORK_CONTROLS = "regcontrol", "capcontrol"  # which stay at work if the phases are kept
_DEVICE_CONTROLS = "invcontrol", "expcontrol", "storagecontroller", "gendispatcher"
_FROZEN = "Controls are frozen where OpenDSS's power flow left them"
_REPLACED = "Controls of inverters and generators are left out, so switch them off to use the band"
_OTHER_OUTPUT = (
    "In the scenario, uncontrolled PV gives its available power and no kvar. OpenDSS's power flow, "
    "and so the voltage error, has another output for"
)


def add_devices(grid: Grid, nodes: list[Node]) -> None:
    def connected(kind: str) -> Iterator[tuple[str, str]]:
        for name in active.each(kind, grid):
            phases = range(1, dss.CktElement.NumPhases() + 1)
            if all(dss.CktElement.IsOpen(1, phase) for phase in phases):
                grid.notes.add(remarks.OUT_OF_SERVICE, name)
            else:
                buses = (nodes[index][0] for index in dss.CktElement.NodeRef() if index)
                yield name, next(buses, "") or active.bus()

    loads = [(name, bus, active.drawn_kva(name).real) for name, bus in connected("load")]
    growth = _growth({_activated(name) for name, _, _ in loads})
    for name, bus, solved_kw in loads:
        _add_load(name, bus, solved_kw, growth[_activated(name)], grid)
    if (scale := dss.Solution.LoadMult()) != 1:
        grid.notes.add(f"Loads that are not fixed or exempt are scaled by LoadMult, {scale:g}")
    if factors := {f"{factor:.6g}" for factor in growth.values()} - {"1"}:
        for factor in sorted(factors):
            grid.notes.add(f"Loads have grown to year {dss.Solution.Year()}, by a factor", factor)
    for name, bus in connected("generator"):
        grid.add_fixed(name, bus, active.drawn_kva(name), remarks.FIXED_GENERATION)
    for name, bus in connected("pvsystem"):
        _add_pv(name, bus, grid)
    for name, bus in connected("storage"):
        _add_storage(name, bus, grid)
    for kind in _OTHER_DEVICES:
        for name, bus in connected(kind):
            grid.add_fixed(name, bus, active.drawn_kva(name), remarks.FIXED_AS_SOLVED)
    for kind in _UNSUPPORTED:
        for name in active.each(kind, grid):
            raise InputError(f"{name}: a feeder has no equivalent of it; disable it")
    for kind in _DEVICE_CONTROLS if grid.circuit else _NETWORK_CONTROLS + _DEVICE_CONTROLS:
        for name in active.each(kind, grid):
            if grid.circuit:
                grid.notes.warn(_REPLACED, name)
            else:
                grid.notes.add(_FROZEN, name)


def _activated(load: str) -> str:
    """Makes a load the active one, and gives the name of its growth shape."""
    active.activate(load)
    return str(dss.Loads.Growth())


def _growth(shapes: set[str]) -> dict[str, float]:
    """OpenDSS does not tell its factors, so each is measured on a load too small to matter."""
    if not dss.Solution.Year():
        return dict.fromkeys(shapes, 1.0)
    live = dss.Circuit.YNodeOrder()[np.abs(active.phasors(dss.Circuit.YNodeVArray())).argmax()]
    dss.Text.Command("new growthshape.feederflex npts=1 year=[1] mult=[1]")
    probes = {shape: f"load.feederflex{n}" for n, shape in enumerate({*shapes, "feederflex"})}
    for shape, probe in probes.items():
        dss.Text.Command(
            f'new {probe} phases=1 bus1="{live}" kv=1 kw=1e-6 pf=1 status=fixed '
            f"vlowpu=0 vminpu=0 vmaxpu=1e9"
        )
        if shape:
            dss.Loads.Growth(shape)
    dss.Solution.SolveNoControl()
    drawn = {shape: active.drawn_kva(probe).real for shape, probe in probes.items()}
    return {shape: drawn[shape] / drawn["feederflex"] for shape in shapes}


def _add_load(name: str, bus: str, solved_kw: float, growth: float, grid: Grid) -> None:
    is_variable = dss.Loads.Status() == 0  # else fixed or exempt
    scale = growth * (dss.Solution.LoadMult() if is_variable else 1.0)
    p_kw, q_kvar = scale * dss.Loads.kW(), scale * dss.Loads.kvar()
    if bus not in grid.solved_pu and abs(solved_kw) > 0.01 * abs(p_kw) > 0:
        raise InputError(f"{name}: OpenDSS supplies it, but not through nodes 1 to 3 of a branch")
    if p_kw and not solved_kw and grid.solved_pu.get(bus):
        grid.notes.add(remarks.NO_SUPPLY, name, bus)
        return
    grid.loads.append(Load(name, bus, tidy(p_kw), tidy(q_kvar)))
    if not grid.circuit and (dss.Loads.Model() != 1 or abs(solved_kw - p_kw) > 1e-3 * abs(p_kw)):
        grid.notes.add(remarks.CONSTANT_POWER, name, bus)


def _add_pv(name: str, bus: str, grid: Grid) -> None:
    rating_kva, number = active.number("kva"), active.number
    peak_kw = number("pmpp") * min(active.pv_irradiance(), number("%pmpp") / 100)
    max_kvar = _max_kvar(name, bus, rating_kva, grid)
    grid.pv.append(Pv(name, bus, rating_kva, SUN, tidy(peak_kw), max_kvar=max_kvar))
    grid.dispatch_kva[name] = -active.drawn_kva(name)
    grid.notes.add("PV keeps its solved efficiency and temperature, and loses its kvar", name, bus)
    if not peak_kw:
        grid.notes.add(remarks.DARK_PV, name, bus)
    if abs(grid.dispatch_kva[name] - min(peak_kw, rating_kva)) > 0.01 * rating_kva:
        grid.notes.warn(_OTHER_OUTPUT, name, bus)


def _add_storage(name: str, bus: str, grid: Grid) -> None:
    number = active.number
    rating_kva, capacity_kwh = number("kva"), number("kwhrated")
    # %Charge and %Discharge are no limits: they are its present dispatch.
    most_kw = below_rating(number("kwrated") * number("%kwrated") / 100, rating_kva)
    battery = Battery(
        name,
        bus,
        rating_kva,
        capacity_kwh,
        min_kwh=tidy(capacity_kwh * number("%reserve") / 100),
        initial_kwh=min(max(number("kwhstored"), 0.0), capacity_kwh),
        charge_efficiency=tidy(number("%effcharge") / 100),
        discharge_efficiency=tidy(number("%effdischarge") / 100),
        charge_kw=most_kw,
        discharge_kw=most_kw,
        max_kvar=_max_kvar(name, bus, rating_kva, grid),
    )
    grid.batteries.append(battery)
    if "effcurve" in active.stated():
        grid.notes.add("Batteries lose their inverter's efficiency curve", name, bus)
    if idling_kw := active.idling_kw(name):
        grid.add_fixed(f"{name}-idling", bus, idling_kw, "A battery's idling power is a load")
    grid.dispatch_kva[name] = active.dispatch_kva(name)


def _max_kvar(name: str, bus: str, rating_kva: float, grid: Grid) -> float | None:
    """Of the active inverter. OpenDSS's defaults are no limits, and need not follow its size."""
    stated = active.stated()
    is_tied_to_power = (
        active.number("%pminnovars") > 0
        or active.number("%pminkvarmax") > 0
        or (active.text("varfollowinverter") in active.YES and active.number("%cutout") > 0)
    )
    if is_tied_to_power:
        grid.notes.add("An inverter that has no kvar at low power is given none", name, bus)
        return 0.0
    limits = {abs(active.number(key)) for key in ("kvarmax", "kvarmaxabs") if key in stated}
    if len(limits) > 1:
        grid.notes.add(remarks.UNEVEN_VARS, name, bus)
    return below_rating(min(limits, default=rating_kva), rating_kva)
