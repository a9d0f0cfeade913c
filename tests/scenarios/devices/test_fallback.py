"""A store that nobody controls keeps its own limits, from the first slot or from any later one."""

import numpy as np
import pytest

import feederflex

SITE = {"id": "store", "bus": "c"}
BATTERY = SITE | {"rating_kva": 20, "capacity_kwh": 50, "initial_kwh": 10}
LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}
HOUSE = SITE | {"rated_kw": 1.5, "cop": 3, "resistance_c_per_kw": 5, "capacitance_kwh_per_c": 2}
HOUSE |= {"min_c": 20, "max_c": 24, "ambient": "air"}
CAR = SITE | {"charge_kw": 7, "capacity_kwh": 60, "initial_kwh": 20, "required_kwh": 40}
STORES = {
    "final-min": ("batteries", BATTERY | LOSSY | {"final_min_kwh": 40}),
    "final-max": ("batteries", BATTERY | LOSSY | {"initial_kwh": 48, "final_max_kwh": 20}),
    "leak": ("batteries", BATTERY | {"min_kwh": 9.5, "self_discharge_per_hour": 0.03}),
    "car": ("evs", CAR | LOSSY | {"arrival": 1, "departure": 7, "discharge_kw": 5}),
    "cold-snap": ("heat_pumps", HOUSE | {"initial_c": 20.2}),
    "heatwave": ("heat_pumps", HOUSE | {"initial_c": 23.8, "mode": "cool", "ambient": "hot"}),
}
AIR = np.array([10, 10, 10, 10, -10, -10, 10, 10])


def scenario_of(kind, store, slots=8):
    lines = [{"from": "a", "to": bus, "r_ohm": 0.05, "x_ohm": 0.02} for bus in "bc"]
    return feederflex.load(
        {
            "slot_minutes": 60,
            "profiles": {"air": AIR[:slots], "hot": 44 - AIR[:slots]},
            "loads": [{"id": "shop", "bus": "b", "p_kw": 10, "min_fraction": 0.8}],
            kind: [store],
            "feeder": {"substation": "a", "base_kv": 0.4, "power_flow": "ac", "lines": lines},
        }
    )


def assert_within_limits(unit, scenario, mw):
    levels = unit.levels(1000 * mw, scenario.profiles, 60)
    low, high = unit.level_limits(scenario.profiles, 60)
    assert (levels >= low - 1e-6).all()
    assert (levels <= high + 1e-6).all()


@pytest.mark.parametrize(("kind", "store"), STORES.values(), ids=STORES)
def test_the_fallback_keeps_every_limit_wherever_control_ends(kind, store):
    scenario = scenario_of(kind, store)
    (unit,) = getattr(scenario, kind)
    device = unit.limits(scenario.profiles, 60)
    lower, upper, fallback = device.lower[0], device.upper[0], device.fallback[0]
    assert_within_limits(unit, scenario, fallback)
    rng = np.random.default_rng(0)
    for first in range(1, 8):
        undisturbed = device.from_slot(first, device.store.used(fallback)[first - 1])
        assert undisturbed.fallback[0] == pytest.approx(fallback[first:], abs=1e-9)
        controlled = device.store.uncontrolled_power(rng.uniform(lower, upper), lower, upper)
        rest = device.from_slot(first, device.store.used(controlled)[first - 1])
        assert (rest.fallback[0] >= lower[first:]).all()
        assert (rest.fallback[0] <= upper[first:]).all()
        assert_within_limits(unit, scenario, np.append(controlled[:first], rest.fallback[0]))


def test_a_lost_battery_is_planned_to_reach_its_final_charge(tmp_path):
    scenario = scenario_of("batteries", BATTERY | {"final_min_kwh": 40}, slots=4)
    plan = tmp_path / "faults.toml"
    plan.write_text(
        'on_lost = "exclude"\nfaults = [{ kind = "crash", bus = "c", at_iteration = 2 }]'
    )
    result = feederflex.run(
        scenario, algorithm="admm", runtime="sim", faults=plan, out=tmp_path / "run"
    )
    assert result.status == "degraded"
    own = result.devices["device"] == "store"
    for edge in ("up", "low"):
        assert result.devices[f"p_{edge}_kw"][own] == pytest.approx([0, 0, -10, -20])
        assert result.devices[f"charge_{edge}_end_kwh"][own][-1] == pytest.approx(40)
    assert feederflex.verify(result).faults == []
