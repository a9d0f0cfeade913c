"""Seeded random feeders, plausible and varied, and always feasible.

The voltage limits are drawn last, around a known narrow band in which every device stays close
to its smallest active power.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from feederflex.scenarios.arrays import LOW, UP, Array, P
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.capacitor import Capacitor
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.model import Feeder, Line, Objective, Ordering, Scenario
from feederflex.scenarios.problem import Problem, build_problem
from feederflex.scenarios.profiles import Profiles

SUBSTATION = "0"
# The share of each device's range that the known band uses.
KNOWN_SHARE = 0.1
# Keeps the known band strictly inside the voltage limits.
MARGIN_PU = 2e-4


def random_feeder(
    seed: int,
    buses: int = 12,
    slots: int = 24,
    *,
    total_kw: float | None = None,
    base_kv: float | None = None,
    tight: bool | None = None,
    utility: str = "log",
    ordering: Ordering | None = None,
) -> Scenario:
    """One day on a feeder whose loads peak at `total_kw`. The seed draws whatever is None.

    A `tight` feeder has more PV, more resistive lines and narrow voltage limits, which nearly
    always cost width. Otherwise the limits are 5% or wider.
    """
    rng = np.random.default_rng(seed)
    drawn_kw, drawn_tight, drawn_all = 10 ** rng.uniform(2, 4), *(rng.random(2) < (0.4, 0.6))
    total_kw = total_kw or drawn_kw
    base_kv = base_kv or _usual_kv(total_kw)
    tight = bool(drawn_tight) if tight is None else tight
    ordering = ordering or ("all" if drawn_all else "active")

    names = [str(index) for index in range(buses)]
    scenario = Scenario(
        name=f"random-{seed}",
        slot_minutes=24 * 60 / slots,
        profiles=_profiles(rng, slots),
        feeder=Feeder(
            SUBSTATION,
            base_kv,
            _lines(rng, names, tight),
            _pick(rng, 1.0, 1.0, 1.02),
            power_flow="linear",
        ),
        objective=Objective(utility, _pick(rng, None, None, "price"), ordering),
    )
    pv_kva = total_kw * rng.uniform(*(1.5, 2.5) if tight else (0.4, 1.2))
    scenario = _with_devices(rng, scenario, names, total_kw, pv_kva)
    if buses == 1:
        return scenario
    scenario = _with_voltage_swing(scenario, rng.uniform(0.02, 0.045))
    return _with_limits(_with_tap(rng, scenario), tight)


def _pick(rng: Generator, *options):
    return options[rng.integers(len(options))]


def _usual_kv(total_kw: float) -> float:
    levels = [(500, 0.4), (2000, 4.16), (5000, 11.0)]
    return next((kv for most_kw, kv in levels if total_kw <= most_kw), 20.0)


def _profiles(rng: Generator, slots: int) -> Profiles:
    hour = (np.arange(slots) + 0.5) * 24 / slots

    def peak(at_h: float, width_h: float) -> Array:
        return np.exp(-(((hour - at_h) / width_h) ** 2))

    def noise(depth: float) -> Array:
        return 1 - depth * rng.random(slots)

    # The sun is up in at least one slot, however few there are.
    from_noon_h = np.abs(hour - 12) - np.abs(hour - 12).min()
    sun = np.clip(1 - (from_noon_h / rng.uniform(4.5, 7.5)) ** 2, 0, None)
    columns = {
        "home": (0.3 + 0.3 * peak(8, 2) + 0.7 * peak(19, 3)) * noise(0.1),
        "office": (0.25 + 0.75 * peak(13, 4.5)) * noise(0.1),
        "clear": sun,
        "cloudy": sun * noise(0.8),
        "price": (0.5 + 2 * peak(18, 3)) * ((hour > 3) | (rng.random() < 0.5)),
    }
    return Profiles(slots, columns)


def _lines(rng: Generator, names: list[str], tight: bool) -> tuple[Line, ...]:
    """A tree with impedances in proportion only, shuffled and in either direction."""
    parent_of = _pick(
        rng,
        lambda bus: bus - 1,  # a chain
        lambda bus: min(bus - 1, 1),  # a star behind one line
        lambda bus: 0,  # a star on the substation
        lambda bus: rng.integers(bus),  # a bush
        lambda bus: rng.integers(max(bus - 3, 0), bus),  # a trunk with laterals
    )
    # From overhead line to cable. On the most reactive lines, vars would undo any tight limit.
    r_over_x = np.exp(rng.uniform(np.log(1.5 if tight else 0.4), np.log(5)))
    lines = []
    for bus in range(1, len(names)):
        ends = rng.permutation([parent_of(bus), bus])
        x_ohm = rng.lognormal(sigma=0.7)
        r_ohm = x_ohm * r_over_x * rng.uniform(0.7, 1.4)
        lines.append(Line(names[ends[0]], names[ends[1]], float(r_ohm), x_ohm))
    return tuple(lines[index] for index in rng.permutation(len(lines)))


def _with_devices(
    rng: Generator, scenario: Scenario, names: list[str], total_kw: float, pv_kva: float
) -> Scenario:
    spread = _pick(rng, 0.3, 1.0, 2.0)

    def place(kind: str, per_bus: float, kw: float) -> list[tuple[str, str, float]]:
        """Ids, buses and sizes that sum to `kw`. The largest is never on the substation."""
        sizes = np.sort(rng.lognormal(sigma=spread, size=max(1, round(per_bus * len(names)))))
        buses = [_pick(rng, *names) for _ in sizes[1:]] + [_pick(rng, *names[1:] or names)]
        return [
            (f"{kind}{index}", bus, float(kw * size / sizes.sum()))
            for index, (bus, size) in enumerate(zip(buses, sizes, strict=True))
        ]

    # With neither, the feeder has no flexibility at night.
    has_flexible_loads, has_batteries = rng.random(2) < (0.6, 0.7)
    loads = [
        Load(
            id_,
            bus,
            kw,
            kw * rng.uniform(0.1, 0.5),
            _pick(rng, "home", "home", "office", None),
            min_fraction=_pick(rng, 1.0, 0.9, 0.7, 0.0) if has_flexible_loads else 1.0,
        )
        for id_, bus, kw in place("load", 0.8, total_kw)
    ]
    sky, floor = _pick(rng, "clear", "cloudy"), _pick(rng, 0.0, 0.0, 0.5)
    pv = [
        Pv(id_, bus, kva, sky, _pick(rng, None, 0.8 * kva, 1.2 * kva), _pick(rng, 0.0, floor))
        for id_, bus, kva in place("pv", 0.3, pv_kva)
    ]
    storage = place("battery", 0.2, total_kw * rng.uniform(0.1, 0.5)) if has_batteries else []
    banks = place("capacitor", 0, 0.1 * total_kw) if rng.random() < 0.3 else []
    return replace(
        scenario,
        loads=tuple(loads),
        capacitors=tuple(Capacitor(*bank) for bank in banks),
        pv=tuple(pv),
        batteries=tuple(_battery(rng, *site) for site in storage),
    )


def _battery(rng: Generator, id_: str, bus: str, kva: float) -> Battery:
    capacity_kwh = kva * rng.uniform(0.5, 6)
    min_kwh = _pick(rng, 0.0, 0.1, 0.2) * capacity_kwh
    initial_kwh = _pick(rng, None, min_kwh, capacity_kwh, rng.uniform(min_kwh, capacity_kwh))
    return Battery(id_, bus, kva, capacity_kwh, min_kwh, initial_kwh)


def _with_feeder(scenario: Scenario, **changes) -> Scenario:
    return replace(scenario, feeder=replace(scenario.feeder, **changes))


def _with_voltage_swing(scenario: Scenario, swing_pu: float) -> Scenario:
    """Scale the impedances so that using every device in full moves a voltage this far."""
    problem = build_problem(scenario)
    rise = problem.flow(_band(problem, 1.0)).voltage - problem.substation.v_min
    scale = float(2 * swing_pu / np.abs(rise).max())
    lines = scenario.feeder.lines
    scaled = (replace(line, r_ohm=scale * line.r_ohm, x_ohm=scale * line.x_ohm) for line in lines)
    return _with_feeder(scenario, lines=tuple(scaled))


def _with_tap(rng: Generator, scenario: Scenario) -> Scenario:
    first, *others = scenario.feeder.lines
    ratio = _pick(rng, 1.0, 1.0, 1.0, 1.0, 0.99375, 1.0125)
    return _with_feeder(scenario, lines=(replace(first, ratio=ratio), *others))


def _with_limits(scenario: Scenario, tight: bool) -> Scenario:
    problem = build_problem(scenario)
    known_pu = np.sqrt(problem.flow(_band(problem, KNOWN_SHARE)).voltage[1:])
    low, high = float(known_pu.min() - MARGIN_PU), float(known_pu.max() + MARGIN_PU)
    if not tight:
        low, high = min(low, 0.95), max(high, 1.05)
    return _with_feeder(scenario, v_min_pu=low, v_max_pu=high)


def _band(problem: Problem, share: float) -> Array:
    """Set-points that use `share` of each device's range, with width wherever any can be had."""
    return np.array([device_band(device, share) for device in problem.devices])


def device_band(device: Device, share: float) -> Array:
    band = device.fallback_setpoints
    up, low = device.upper[P], device.lower[P]
    if device.kind == "battery":
        up = np.minimum(up, device.store.rooms[UP] / len(up))
        low = np.maximum(low, -device.store.rooms[LOW] / len(low))
    quietest = np.clip(0, low, up)
    band[P, UP] = quietest + share * (up - quietest)
    band[P, LOW] = quietest + share * (low - quietest)
    return band
