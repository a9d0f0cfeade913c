"""Turns one phase of a balanced grid into all three."""

from dataclasses import replace

from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.importers.grid import Grid, tidy

_PHASES = 3


def make_three_phase(grid: Grid) -> None:
    """Powers triple and voltages stay. Stored energy is a total already, as OpenDSS counts it."""
    grid.links = [
        link._replace(
            impedance_pu=link.impedance_pu / _PHASES,
            rating_kva=link.rating_kva and _PHASES * link.rating_kva,
        )
        for link in grid.links
    ]
    for loads in (grid.loads, grid.fixed):
        loads[:] = map(_load, loads)
    for shunts in (grid.shunts, grid.strays):
        shunts[:] = [shunt._replace(drawn_kva=_PHASES * shunt.drawn_kva) for shunt in shunts]
    grid.pv = list(map(_pv, grid.pv))
    grid.batteries = list(map(_battery, grid.batteries))
    dispatches = [grid.dispatch_kva]
    if grid.day:
        dispatches += [solved.dispatch_kva for solved in grid.day.solved.values()]
        for id, unit in grid.day.devices.items():
            grid.day.devices[id] = _load(unit) if isinstance(unit, Load) else _pv(unit)
    for dispatch_kva in dispatches:
        dispatch_kva |= {id: _PHASES * power for id, power in dispatch_kva.items()}


def _load(load: Load) -> Load:
    return replace(load, p_kw=_total(load.p_kw), q_kvar=_total(load.q_kvar))


def _pv(pv: Pv) -> Pv:
    return replace(
        pv,
        rating_kva=_total(pv.rating_kva),
        peak_kw=pv.peak_kw and _total(pv.peak_kw),
        min_kw=pv.min_kw and _total(pv.min_kw),
        max_kvar=pv.max_kvar and _total(pv.max_kvar),
    )


def _battery(battery: Battery) -> Battery:
    return replace(
        battery,
        rating_kva=_total(battery.rating_kva),
        charge_kw=battery.charge_kw and _total(battery.charge_kw),
        discharge_kw=battery.discharge_kw and _total(battery.discharge_kw),
        max_kvar=battery.max_kvar and _total(battery.max_kvar),
    )


def _total(per_phase: float) -> float:
    return tidy(_PHASES * per_phase)
