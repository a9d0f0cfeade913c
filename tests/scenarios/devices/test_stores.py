"""Each kind of store against a simulation, one slot at a time, of the documented formulas."""

import re
from math import exp

import numpy as np
import pytest

from feederflex.scenarios.format.reader import load
from tests.support.samples import refusal
from tests.support.scenario_with_stores import OUTSIDE_C, write_evening

HOURS = 0.5
UNTIMED = "out,hot\n" + "".join(f"{c},{c + 28}\n" for c in OUTSIDE_C)
LOSSY = "charge_efficiency=0.9 discharge_efficiency=0.8"
CASES = {
    "battery": ("batteries", f"{LOSSY} self_discharge_per_hour=0.03 capacity_kwh=9 initial_kwh=4"),
    "ending": ("batteries", f"{LOSSY} capacity_kwh=9 min_kwh=1 final_min_kwh=3 final_max_kwh=7"),
    "ev": ("evs", f"{LOSSY} discharge_kw=5 min_kwh=19 capacity_kwh=30 required_kwh=25"),
    "low-ev": ("evs", f"{LOSSY} discharge_kw=5 min_kwh=24 capacity_kwh=30 required_kwh=22"),
    "heating": ("heat_pumps", "capacitance_kwh_per_c=2 initial_c=21"),
    "cooling": ("heat_pumps", "mode=cool ambient=hot capacitance_kwh_per_c=2 rated_kw=1.5"),
}


@pytest.fixture
def made(tmp_path):
    path = write_evening(tmp_path, UNTIMED)

    def make(kind, changes, read=load):
        usual = ["slot_minutes=30", "evs.arrival=1", "evs.departure=7", "evs.required_kwh=30"]
        return read(path, [*usual, *(f"{kind}.{change}" for change in changes.split())])

    return make


def simulated(unit, powers_kw):
    """The level after each slot."""
    if hasattr(unit, "cop"):
        level = (unit.min_c + unit.max_c) / 2 if unit.initial_c is None else unit.initial_c
    else:
        level = unit.initial_kwh or (unit.min_kwh + unit.capacity_kwh) / 2
    levels = []
    for slot, kw in enumerate(powers_kw):
        if hasattr(unit, "cop"):
            heat_kw = -kw * unit.cop * (1 if unit.mode == "heat" else -1)
            outside = OUTSIDE_C[slot] + 28 * (unit.ambient == "hot")
            settles_at = outside + unit.resistance_c_per_kw * heat_kw
            lag = HOURS / (unit.resistance_c_per_kw * unit.capacitance_kwh_per_c)
            level = settles_at + (level - settles_at) * exp(-lag)
        else:
            level *= (1 - getattr(unit, "self_discharge_per_hour", 0)) ** HOURS
            level -= (
                kw * HOURS * (1 / unit.discharge_efficiency if kw > 0 else unit.charge_efficiency)
            )
        levels.append(level)
    return np.array(levels)


def allowed(unit):
    """The lowest and highest level after each slot."""
    if hasattr(unit, "cop"):
        return np.full(8, unit.min_c), np.full(8, unit.max_c)
    low, high = np.full(8, unit.min_kwh), np.full(8, unit.capacity_kwh)
    if hasattr(unit, "arrival"):
        low[:] = min(unit.min_kwh, unit.initial_kwh)
        low[unit.departure - 1 :] = unit.required_kwh
    else:
        low[-1], high[-1] = unit.final_min_kwh or low[-1], unit.final_max_kwh or high[-1]
    return low, high


@pytest.mark.parametrize(("kind", "changes"), CASES.values(), ids=CASES)
def test_levels_and_limits_are_the_simulation_s(made, kind, changes):
    scenario = made(kind, changes)
    (unit,), terms = getattr(scenario, kind), (scenario.profiles, 30)
    device, (low, high) = unit.limits(*terms), allowed(unit)
    assert unit.level_limits(*terms) == pytest.approx(np.array([low, high]))
    store, verdicts = device.store, set()
    for mw in np.random.default_rng(1).uniform(device.lower[0], device.upper[0], (300, 8)):
        levels = simulated(unit, 1000 * mw)
        assert unit.levels(1000 * mw, *terms) == pytest.approx(levels)
        # What solvers are given is exact on the side that power runs down, and safe on the other.
        spent, filled = ((levels >= low).all(), (levels <= high).all())[:: unit.sign]
        assert (store.used(mw) <= store.rooms[0]).all() == spent
        linear = [sum(mw[s] * store.keep ** (t - s) for s in range(t + 1)) for t in range(8)]
        is_accepted = (linear >= -store.rooms[1]).all()
        assert filled or not is_accepted
        assert is_accepted == filled or store.loss > 1
        verdicts |= {("spent", spent), ("filled", filled)}
    assert len(verdicts) >= 3  # or no limit was ever tried


def fallback_kw(scenario, kind):
    active, reactive = 1000 * getattr(scenario, kind)[0].limits(scenario.profiles, 30).fallback
    assert not reactive.any()
    return active


def test_uncontrolled_a_battery_idles_and_a_car_charges_until_it_has_enough(made):
    assert not fallback_kw(made(*CASES["battery"]), "batteries").any()
    # Each full slot stores 7 × 0.5 × 0.8 = 2.8 kWh of the 10 that it needs.
    scenario = made("evs", "charge_efficiency=0.8")
    assert fallback_kw(scenario, "evs") == pytest.approx([0, -7, -7, -7, -4, 0, 0, 0])
    assert not fallback_kw(made("evs", "initial_kwh=35"), "evs").any()


@pytest.mark.parametrize(
    "changes",
    [
        "initial_c=21",
        "rated_kw=1.2",
        "mode=cool ambient=hot rated_kw=0.6",
        "ambient=hot min_c=25 max_c=35",
    ],
)
def test_uncontrolled_a_heat_pump_holds_its_temperature_as_nearly_as_it_can(made, changes):
    scenario = made("heat_pumps", changes)
    (unit,), powers = scenario.heat_pumps, []
    wanted = unit.initial_c or (unit.min_c + unit.max_c) / 2
    for _ in range(8):
        trials = np.linspace(-unit.rated_kw, 0, 301)
        powers.append(min(trials, key=lambda kw: abs(simulated(unit, [*powers, kw])[-1] - wanted)))
    assert fallback_kw(scenario, "heat_pumps") == pytest.approx(powers, abs=0.011)


@pytest.mark.parametrize(
    ("kind", "changes", "key", "too_far", "kw", "pick"),
    [
        ("evs", "charge_efficiency=0.913", "required_kwh", 59, [0, *[-7] * 6, 0], max),
        ("batteries", f"{LOSSY} self_discharge_per_hour=0.01", "final_min_kwh", 79, [-5] * 8, max),
        ("batteries", "initial_kwh=40 self_discharge_per_hour=0.5", "min_kwh", 30, [-5] * 8, min),
        ("batteries", "self_discharge_per_hour=0.01", "final_max_kwh", 2, [5] * 8, min),
        ("heat_pumps", "rated_kw=0.1 initial_c=20", "min_c", 19, [-0.1] * 8, min),
        ("heat_pumps", "ambient=hot initial_c=21", "max_c", 21.2, [0] * 8, max),
        ("heat_pumps", "mode=cool initial_c=20", "min_c", 19, [0] * 8, min),
        (
            "heat_pumps",
            "mode=cool ambient=hot rated_kw=0.1 initial_c=21",
            "max_c",
            21.2,
            [-0.1] * 8,
            max,
        ),
    ],
)
def test_a_refusal_gives_the_most_that_can_be_had(made, kind, changes, key, too_far, kw, pick):
    message = made(kind, f"{changes} {key}={too_far}", refusal)
    most = float(re.search(r"(?:at most|at least|with is) (\S+) (?:kWh|°C)", message)[1])
    (unit,) = getattr(made(kind, f"{changes} {key}={most}"), kind)
    assert f"{unit.id!r}: {key}: cannot be" in message
    assert most == pytest.approx(pick(simulated(unit, kw)), abs=0.001)
    further = most + np.copysign(0.002, too_far - most)
    assert "cannot be" in made(kind, f"{changes} {key}={further}", refusal)
