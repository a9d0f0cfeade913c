"""Lets OpenDSS's capacitor controls act through a scenario's day, with no device controlled."""

import contextlib
from pathlib import Path

import numpy as np
from opendssdirect import DSSException, dss

from feederflex.scenarios.arrays import Array, Phasors
from feederflex.scenarios.importers.grid import Grid
from feederflex.scenarios.importers.opendss import active, capacitors
from feederflex.scenarios.importers.opendss.circuit import open_circuit
from feederflex.scenarios.importers.opendss.devices import KINDS
from feederflex.scenarios.importers.opendss.switching import StandIn

_EXPONENT_MODEL, _ZIP_MODEL = 4, 8


def play_day(
    path: Path, stand_ins: list[StandIn], replaced: set[str], drawn_kva: Phasors, hours: Array
) -> tuple[dict[str, Array], list[int]]:
    """Return each switched capacitor's share by slot, and the slots that did not settle.

    The stand-ins draw `drawn_kva`, which is [stand-in, slot], in place of the `replaced` elements.
    """
    grid = Grid("")
    open_circuit(path, grid)
    switched = capacitors.switched(grid)
    for kind in KINDS:
        for name in active.each(kind, grid):
            if name in replaced:
                dss.CktElement.Enabled(False)
    for kind in ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher"):
        dss.Text.Command(f"batchedit {kind}..* enabled=no")
    dss.Text.Command("set year=0")
    dss.Settings.AllowDuplicates(True)  # which spares a search for each name
    first = dss.Loads.Count() + 1
    for index, stand_in in enumerate(stand_ins):
        dss.Text.Command(f"new load.feederflex{index} phases=1 status=fixed {_keys(stand_in)}")
    active.follow_models()

    shares, unsettled = [], []
    for slot, hour in enumerate(hours):
        for index, power in enumerate(drawn_kva[:, slot].tolist(), first):
            dss.Loads.Idx(index)
            dss.Loads.kW(power.real)
            dss.Loads.kvar(power.imag)
        dss.Solution.DblHour(hour)
        try:
            dss.Solution.SolveSnap()
        except DSSException:
            unsettled.append(slot)
            with contextlib.suppress(DSSException):
                dss.Solution.SolveNoControl()
        else:
            unsettled += [] if dss.Solution.Converged() else [slot]
        shares.append(capacitors.shares(switched))
    return {name: np.array([one[name] for one in shares]) for name in switched}, unsettled


def _keys(stand_in: StandIn) -> str:
    (bus, one), (_, other) = stand_in.leg
    place = f'bus1="{bus}.{one}.{other}" kv={stand_in.rated_kv}'
    (p, q), (p_exponents, q_exponents) = stand_in.response.shares, stand_in.response.exponents
    if len(p) > 1:
        return f"{place} model={_ZIP_MODEL} zipv=[{' '.join(map(str, [*p, *q, 0]))}]"
    return f"{place} model={_EXPONENT_MODEL} cvrwatts={p_exponents[0]} cvrvars={q_exponents[0]}"
