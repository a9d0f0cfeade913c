"""Seeded odd scenarios: tiny feeders, each ordinary but for a few extremes. Some are infeasible."""

from dataclasses import replace

import numpy as np

from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.capacitor import Capacitor
from feederflex.scenarios.devices.ev import Ev
from feederflex.scenarios.devices.heat_pump import HeatPump
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.model import BusLimits, Feeder, Line, Objective, Scenario
from feederflex.scenarios.profiles import Profiles

NAMES = [
    *("007", "1e3", "nan", "None", "true", "=A1+1", "-1", "'quoted", 'a "b"', "a,b;c", "a/b"),
    *("..", "Süd", "北", "<b>", "#1", "a\\b", "A B", "CON", "12:00", "50%", "x" * 120),
]


def odd_scenario(seed, real=False):
    """A `real` one adds lossy stores, EVs, heat pumps, own limits, and mostly AC with ratings."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    def mostly(usual, *odd):
        return pick(*odd) if rng.random() < 0.25 else usual

    def about(value):
        return float(value * rng.uniform(0.5, 1.5))

    slots, minutes = pick(1, 2, 3, 4), mostly(60, 1, 7.5, 1440)
    kw, kv = mostly(100.0, 1e-3, 0.1, 1e4, 1e6), mostly(0.4, 0.012, 11.0, 400.0)
    ohm = 15 * kv**2 / kw  # across which `kw` moves the voltage by 1.5%
    names = [str(name) for name in mostly(range(len(NAMES)), rng.permutation(NAMES))]
    buses, ids = names[: pick(1, 2, 2, 3, 3, 4)], iter(names)

    def line(row):
        size = about(ohm) * mostly(1, 0, 1e-6, 30, 1e3)
        r, x = mostly((1, 0.5), (1, 0), (0, 1), (1, 1 / 800), (1 / 800, 1), (1, -0.5))
        ends = pick(1, -1)
        ratio = mostly(1.0, 0.975, 1.00625, 1.05)
        return Line(
            *[pick(*buses[:row]), buses[row]][::ends],
            min(r * size, 1e9),
            min(x * size, 1e9) if x > 0 else max(x * size, -1e9),
            ratio,
        )

    def place():
        return next(ids), mostly(pick(*buses[1:] or buses), buses[0])

    def size():
        return about(kw) * mostly(1, 0, 1e-4, 100)

    def load():
        p_kw, share = size() * mostly(1, -1), pick(1.0, 0.5, 0.0)
        return Load(*place(), p_kw, p_kw * mostly(0.3, 0, -1), pick("demand", None), None, share)

    def pv():
        kva = size()
        return Pv(*place(), kva, "sun", mostly(None, 2 * kva), mostly(0.0, 0.5, 1.0))

    def battery():
        kwh = size() * minutes / 60
        least = mostly(0.0, kwh / 5, kwh)
        return Battery(*place(), size(), kwh, least, pick(None, least, kwh))

    def profile(*odd):
        return np.array([mostly(about(0.6), *odd) for _ in range(slots)])

    weights = pick(10 ** rng.uniform(-3, 3, slots), np.r_[1.0, rng.integers(2, size=slots - 1)])
    columns = {"demand": profile(0.0, -0.5), "sun": profile(0.0, 1.0, 1e-6), "worth": weights}
    source = mostly(1.0, 1.03)
    low, high = mostly(
        (0.95, 1.05), (0.95, source), (source, 1.05), (0.5, 2.0), (source - 1e-3, source + 1e-3)
    )
    ideal = Scenario(
        name=mostly(f"odd-{seed}", *NAMES),
        slot_minutes=minutes,
        profiles=Profiles(slots, columns),
        feeder=Feeder(
            buses[0], kv, tuple(map(line, range(1, len(buses)))), source, low, high, "linear"
        ),
        loads=tuple(load() for _ in range(pick(0, 1, 1, 2))),
        capacitors=tuple(Capacitor(*place(), about(kw) / 5) for _ in range(mostly(0, 1))),
        pv=tuple(pv() for _ in range(pick(0, 1, 1, 2))),
        batteries=tuple(battery() for _ in range(pick(0, 1))),
        objective=Objective(pick("log", "quadratic"), pick(None, "worth"), pick("all", "active")),
    )
    if not real:
        return ideal

    hours, mode = minutes / 60, pick("heat", "cool")
    outside = (5.0 if mode == "heat" else 35.0) + rng.uniform(-5, 5, slots)
    profiles = Profiles(slots, columns | {"outside": outside})

    def efficiencies():
        return {f"{way}_efficiency": mostly(0.95, 1.0, 0.3) for way in ("charge", "discharge")}

    def lossy(item):
        between = item.min_kwh + (item.capacity_kwh - item.min_kwh) * mostly(0.4, 0.0, 0.999)
        final = pick({}, {"final_min_kwh": between}, {"final_max_kwh": between})
        leak = mostly(0.0, 0.001, 0.5)
        return replace(item, self_discharge_per_hour=leak, **efficiencies(), **final)

    def ev():
        arrival, charge_kw = int(rng.integers(slots)), size()
        departure = int(rng.integers(arrival, slots)) + 1
        kwh = about(kw) * hours * mostly(2, 0.01, 100)
        initial = kwh * mostly(0.3, 0.0, 1.0)
        required = min(initial + charge_kw * hours * mostly(0.25, 0.0, 0.95), kwh)
        feeding = {"discharge_kw": pick(0.0, charge_kw), "min_kwh": mostly(0.0, kwh / 2)}
        stay = kwh, initial, required, arrival, departure
        return Ev(*place(), charge_kw, *stay, **feeding, **efficiencies())

    def heat_pump():
        rated_kw = about(kw)
        resistance = max(mostly(12, 7, 100) / rated_kw, 1e-6)
        capacitance = min(max(hours * mostly(8, 0.01, 1e4) / resistance, 1e-6), 1e9)
        least_c, most_c = mostly((19.0, 23.0), (21.0, 21.0), (10.0, 28.0))
        building = resistance, capacitance, least_c, most_c, "outside", mode
        return HeatPump(*place(), rated_kw, 3.0, *building, mostly(None, least_c, most_c))

    def possible(items):
        return tuple(item for item in items if not any(item.mistakes(profiles, minutes)))

    def rated(item):
        return replace(item, rating_kva=pick(None, about(kw) * mostly(1.5, 0.01, 0.5, 1e3)))

    def own_limits(name):
        return BusLimits(name, *pick((low - 0.02, None), (None, high + 0.02), (0.99, 1.035)))

    feeder = replace(
        ideal.feeder,
        lines=tuple(map(rated, ideal.feeder.lines)),
        power_flow=mostly("ac", "linear", "ac"),
        buses=tuple(own_limits(name) for name in buses[1:] if rng.random() < 0.25),
    )
    return replace(
        ideal,
        profiles=profiles,
        feeder=feeder,
        batteries=possible(map(lossy, ideal.batteries)),
        evs=possible(ev() for _ in range(pick(0, 1))),
        heat_pumps=possible(heat_pump() for _ in range(pick(0, 1))),
        objective=replace(ideal.objective, loss_weight=mostly(0.1, 0.0, 1e-3, 10.0)),
    )
