"""`synthetic:N` and `synthetic:N:SEED`: a rural feeder with much PV, under the built-in clear day.

It is feasible by construction, since with PV curtailed every voltage is within its limits. With
all PV at full power the far ends would be well above them, so the limits bind around noon.
"""

import random
import re
from collections.abc import Iterator
from dataclasses import replace
from math import sqrt

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.streaming import bare_problem, squared_voltages
from feederflex.scenarios.inputs.caps import MAX_BUSES
from feederflex.scenarios.model import KINDS, Feeder, Line, Scenario
from feederflex.scenarios.profiles import Profiles

PREFIX = "synthetic:"
V_SUBSTATION_PU, BASE_KV = 1.03, 12.47
LOWEST_WITHOUT_PV_PU, HIGHEST_WITH_PV_PU = 0.965, 1.09
# Shares of the buses that have each, and of the loads that are flexible.
LOADS, PV, BATTERIES, FLEXIBLE = 0.7, 0.25, 0.06, 0.2
STORAGE_PER_PEAK_LOAD, STORAGE_HOURS = 0.25, 3.0


def synthetic(name: str, profiles: Profiles) -> Scenario:
    match = re.fullmatch(rf"{PREFIX}([0-9]{{1,9}})(?::([0-9]{{1,18}}))?", name)
    if not match or not 2 <= int(match[1]) <= MAX_BUSES:
        raise InputError(
            f"{name}: must be synthetic:N or synthetic:N:SEED, with N from 2 to {MAX_BUSES:,}"
        )
    buses = int(match[1])
    # Python promises the same `random()` in every version, so a name is one feeder for good.
    draw = random.Random(int(match[2] or 0)).random

    def place(share: float, total: float) -> list[tuple[str, float]]:
        """Buses and sizes. Sizes span a factor of ten."""
        chosen = sorted(sorted(range(1, buses), key=lambda _: draw())[: max(1, int(share * buses))])
        sizes = [10 ** draw() for _ in chosen]
        scale = total / sum(sizes)
        return [(str(bus), _tidy(scale * size)) for bus, size in zip(chosen, sizes, strict=True)]

    peak_kw = min(80.0 * buses, 400.0 * sqrt(buses))
    shapes = sorted(column for column in profiles.columns if column.startswith("load"))
    loads = tuple(
        Load(
            f"load-{bus}",
            bus,
            kw,
            _tidy(kw * (0.2 + 0.25 * draw())),
            shapes[int(draw() * len(shapes))],
            min_fraction=0.8 if draw() < FLEXIBLE else 1.0,
        )
        for bus, kw in place(LOADS, peak_kw)
    )
    pv = tuple(Pv(f"pv-{bus}", bus, kva, "pv") for bus, kva in place(PV, peak_kw))
    batteries = tuple(
        Battery(f"battery-{bus}", bus, kva, _tidy(STORAGE_HOURS * kva))
        for bus, kva in place(BATTERIES, STORAGE_PER_PEAK_LOAD * peak_kw)
    )

    # Each bus continues the line that is being built, or begins a lateral on any earlier bus.
    parents = [
        bus - 1 if draw() < 0.7 or bus == 1 else 1 + int(draw() * (bus - 1))
        for bus in range(1, buses)
    ]
    served = [1] * buses
    for bus in range(buses - 1, 0, -1):
        served[parents[bus - 1]] += served[bus]
    lines = []
    for bus, parent in enumerate(parents, start=1):
        # A line that serves more buses has a thicker conductor, which lowers r more than x.
        length = 0.3 + draw()
        r, x = length / served[bus] ** 0.5, 0.5 * length / served[bus] ** 0.3
        lines.append(Line(str(parent), str(bus), r, x))

    feeder = Feeder("0", BASE_KV, tuple(lines), V_SUBSTATION_PU, power_flow="linear")
    slot_minutes = 24 * 60 / profiles.slots
    scenario = Scenario(name, slot_minutes, profiles, feeder, loads, (), pv, batteries)
    return _with_enough_pv(_with_enough_impedance(scenario))


def _with_enough_impedance(scenario: Scenario) -> Scenario:
    drop = -min(load.min() for (load,) in _rises(replace(scenario, pv=()), "load"))
    scale = (V_SUBSTATION_PU**2 - LOWEST_WITHOUT_PV_PU**2) / drop
    lines = tuple(
        replace(
            line, r_ohm=_tidy(scale * (line.r_ohm or 0)), x_ohm=_tidy(scale * (line.x_ohm or 0))
        )
        for line in scenario.feeder.lines
    )
    return replace(scenario, feeder=replace(scenario.feeder, lines=lines))


def _with_enough_pv(scenario: Scenario) -> Scenario:
    room = HIGHEST_WITH_PV_PU**2 - V_SUBSTATION_PU**2
    scale = 1 / max((pv / (room - load)).max() for load, pv in _rises(scenario, "load", "pv"))
    pv = tuple(replace(unit, rating_kva=_tidy(scale * unit.rating_kva)) for unit in scenario.pv)
    return replace(scenario, pv=pv)


def _rises(scenario: Scenario, *kinds: str) -> Iterator[Array]:
    """At each bus, what each kind adds to the squared voltage at its fallback: [kind, slot]."""
    chosen = {kind.noun: np.equal(kinds, kind.noun)[:, None] for kind in KINDS.values()}
    for _, voltage in squared_voltages(
        scenario, bare_problem(scenario), len(kinds), lambda d: chosen[d.kind] * d.fallback[:, None]
    ):
        yield voltage - V_SUBSTATION_PU**2


def _tidy(number: float) -> float:
    return float(f"{number:.4g}")
