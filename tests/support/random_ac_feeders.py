"""The seeded random feeders, made real: AC flow, ratings, own limits and stores with losses."""

from dataclasses import replace

import numpy as np

import feederflex
from feederflex.coordinator.optimum.limits import line_rows
from feederflex.scenarios.devices.ev import Ev
from feederflex.scenarios.devices.heat_pump import HeatPump
from feederflex.scenarios.model import BusLimits
from feederflex.scenarios.problem import build_problem
from feederflex.scenarios.profiles import Profiles
from tests.support.random_feeders import KNOWN_SHARE, MARGIN_PU, device_band, random_feeder

_AC = {"feeder.power_flow": "ac"}
# Optima by Ipopt on the exact model: the scenario, its changes, the devices' width and mean losses.
REFERENCES = {
    "ieee37": ("ieee37", _AC, 829.41, 19.6),
    "ieee37-tight": ("ieee37-tight", _AC, 660.68, 20.7),
    "ieee37-tight, active": ("ieee37-tight", _AC | {"objective.ordering": "active"}, 828.66, 35.5),
    "ieee37-homes": ("ieee37-homes", {"feeder.rating_basis": "power"}, 814.60, 22.0),
    "ieee37-homes, linear": ("ieee37-homes", {"feeder.power_flow": "linear"}, 888.31, None),
}


def reference_case(name):
    scenario = feederflex.load(*REFERENCES[name][:2])
    if scenario.feeder.power_flow == "ac":
        return scenario
    return made_linear(replace(scenario, feeder=replace(scenario.feeder, buses=())))


def real_feeder(seed, buses=12, slots=24, *, tight=None, **options):
    """Limits and ratings are drawn last, around a narrow band, so it is always feasible."""
    rng = np.random.default_rng([seed, 1])
    tight = bool(rng.random() < 0.4) if tight is None else tight
    scenario = _with_stores(rng, random_feeder(seed, buses, slots, tight=tight, **options))
    scenario = replace(scenario, feeder=replace(scenario.feeder, power_flow="ac"))

    problem = build_problem(scenario)
    known = problem.flow(np.array([_known_band(device) for device in problem.devices]))
    low, high = known.voltage_pu[1:].min() - MARGIN_PU, known.voltage_pu[1:].max() + 2 * MARGIN_PU
    peaks_kva = 1e3 * known.loading.max(axis=(1, 2))[line_rows(scenario, problem)]
    lines = tuple(
        replace(line, rating_kva=float(peak * rng.uniform(1.05, 3)))
        if peak > 0 and rng.random() < 0.25
        else line
        for line, peak in zip(scenario.feeder.lines, peaks_kva, strict=True)
    )
    row = int(rng.integers(1, buses))
    own = BusLimits(problem.buses[row].name, float(known.voltage_pu[row].min() - 0.01))
    feeder = replace(
        scenario.feeder,
        lines=lines,
        buses=(own,),
        v_min_pu=float(low if tight else min(low, 0.95)),
        v_max_pu=float(high if tight else max(high, 1.05)),
    )
    return replace(scenario, feeder=feeder)


def made_linear(scenario):
    lines = tuple(replace(line, rating_kva=None) for line in scenario.feeder.lines)
    return replace(scenario, feeder=replace(scenario.feeder, power_flow="linear", lines=lines))


def _with_stores(rng, scenario):
    slots, names = scenario.profiles.slots, [line.to_bus for line in scenario.feeder.lines]
    count = 1 + len(names) // 10
    typical_kw = 0.15 * sum(load.p_kw for load in scenario.loads) / count
    mode = "heat" if rng.random() < 0.7 else "cool"
    outside = (4 if mode == "heat" else 32) - 4 * np.cos(2 * np.pi * np.arange(slots) / slots)

    def efficiencies():
        return {f"{way}_efficiency": rng.uniform(0.85, 1) for way in ("charge", "discharge")}

    def lossy(battery):
        initial = rng.uniform(0.5, 0.9) * battery.capacity_kwh
        final = {"final_min_kwh": 0.7 * initial} if rng.random() < 0.5 else {}
        leak = {"self_discharge_per_hour": rng.uniform(0, 0.005)}
        return replace(battery, initial_kwh=initial, **efficiencies(), **final, **leak)

    def ev(index):
        arrival, kw = int(rng.integers(slots // 2)), typical_kw * rng.uniform(0.3, 1)
        departure = int(rng.integers(arrival + slots // 4, slots)) + 1
        most = kw * (departure - arrival) * scenario.slot_minutes / 60
        charges = most, 0.2 * most, rng.uniform(0.3, 0.7) * most
        feeding = {"discharge_kw": kw * rng.integers(2), **efficiencies()}
        return Ev(f"ev{index}", str(rng.choice(names)), kw, *charges, arrival, departure, **feeding)

    def heat_pump(index):
        kw = typical_kw * rng.uniform(0.3, 1)
        resistance = rng.uniform(8, 14) / kw
        building = resistance, rng.uniform(10, 40) / resistance, 19.0, 23.0, "outside", mode
        return HeatPump(f"hp{index}", str(rng.choice(names)), kw, 3.0, *building)

    return replace(
        scenario,
        profiles=Profiles(slots, {**scenario.profiles.columns, "outside": outside}),
        batteries=tuple(map(lossy, scenario.batteries)),
        evs=tuple(map(ev, range(count))),
        heat_pumps=tuple(map(heat_pump, range(count))),
    )


def _known_band(device):
    return device.fallback_setpoints if device.store else device_band(device, KNOWN_SHARE)
