"""Stores that begin outside their limits, or whose stay does not fit the slots."""

from math import exp

import numpy as np
import pytest

import feederflex

QUARTERS = [f"{slot // 4:02}:{slot % 4 * 15:02}" for slot in range(96)]
SITE = {"id": "store", "bus": "yard"}
HOUSE = SITE | {"rated_kw": 4, "cop": 3, "resistance_c_per_kw": 5, "capacitance_kwh_per_c": 4}
HOUSE |= {"min_c": 20, "max_c": 23, "ambient": "air"}
VAN = SITE | {"charge_kw": 5, "capacity_kwh": 90, "initial_kwh": 10}


def yard(profiles, slot_minutes=60, **devices):
    line = {"from": "grid", "to": "yard", "r_ohm": 0.02, "x_ohm": 0.01}
    feeder = {"substation": "grid", "base_kv": 0.4, "power_flow": "ac", "lines": [line]}
    return {"slot_minutes": slot_minutes, "profiles": profiles, "feeder": feeder, **devices}


def verified_run(scenario, folder):
    result = feederflex.run(scenario, algorithm="admm", runtime="sim", out=folder / "run")
    assert result.status == "converged"
    assert feederflex.verify(result).faults == []
    return result.devices


def test_a_battery_below_its_floor_never_goes_lower_than_it_began(tmp_path):
    battery = SITE | {"rating_kva": 5, "capacity_kwh": 20, "min_kwh": 4, "initial_kwh": 3.4}
    devices = verified_run(yard({"one": [1] * 4}, batteries=[battery]), tmp_path)
    assert devices["charge_up_end_kwh"].min() == pytest.approx(3.4, abs=0.02)
    assert devices["charge_low_end_kwh"].max() == pytest.approx(20, abs=0.02)


@pytest.mark.parametrize(
    ("mode", "air_c", "initial_c", "settles_at_c", "slots_outside"),
    [
        ("heat", 2, 19.5, 62, 0),
        ("heat", 2, 14, 62, 2),
        ("heat", 2, 26, 2, 2),
        ("cool", 33, 28, -27, 1),
        ("cool", 33, 17, 33, 4),
    ],
)
def test_a_building_is_back_in_range_as_soon_as_it_can_be(
    tmp_path, mode, air_c, initial_c, settles_at_c, slots_outside
):
    house = HOUSE | {"mode": mode, "initial_c": initial_c}
    devices = verified_run(yard({"air": [air_c] * 8}, heat_pumps=[house]), tmp_path)
    fastest = [settles_at_c + (initial_c - settles_at_c) * exp(-h / 20) for h in range(1, 9)]
    assert [20 <= c <= 23 for c in fastest].index(True) == slots_outside
    for edge in ("up", "low"):
        inside = devices[f"temperature_{edge}_end_c"]
        assert inside[:slots_outside] == pytest.approx(fastest[:slots_outside], abs=1e-4)
        assert (np.abs(inside[slots_outside:] - 21.5) <= 1.5 + 1e-4).all()


@pytest.mark.parametrize(
    ("arrival", "departure", "minutes"),
    [("08:07", "13:52", 345), ("08:00", "08:40", 40), ("08:03", "08:12", 9)],
)
def test_part_of_a_slot_counts_for_its_share(tmp_path, arrival, departure, minutes):
    def needing(kwh):
        van = VAN | {"arrival": arrival, "departure": departure, "required_kwh": kwh}
        return yard({"time": QUARTERS}, 15, evs=[van])

    most_kwh = 10 + 5 * minutes / 60
    with pytest.raises(feederflex.InputError, match=f"at most {round(most_kwh, 3)} kWh"):
        feederflex.load(needing(most_kwh + 0.01))
    devices = verified_run(needing(most_kwh - 0.5), tmp_path)
    assert devices["charge_up_end_kwh"][-1] == pytest.approx(most_kwh - 0.5, abs=0.01)
    assert devices["charge_low_end_kwh"][-1] == pytest.approx(most_kwh, abs=0.01)
