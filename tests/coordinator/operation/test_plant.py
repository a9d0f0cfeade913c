"""Stores in the plant: they know no future, and uncontrolled they do as the plan assumed."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import feederflex
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.ev import Ev
from feederflex.scenarios.devices.heat_pump import HeatPump
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.format.writer import write_scenario
from feederflex.scenarios.model import Feeder, Line, Scenario
from feederflex.scenarios.profiles import Profiles
from tests.support.days import operated
from tests.support.runs import crash

LINES = Line("a", "b", 0.05, 0.02), Line("a", "c", 0.05, 0.02, rating_kva=40)
EMPTY = Scenario(
    name="street",
    slot_minutes=60,
    profiles=Profiles(12, {"air": np.full(12, 5.0)}),
    feeder=Feeder("a", 0.4, LINES, power_flow="ac"),
    loads=(Load("shop", "b", 10, min_fraction=0.8),),
)
HOUSE = replace(EMPTY, heat_pumps=(HeatPump("hp", "c", 2.5, 3, 3, 3, 19, 22, "air"),))
CAR = Ev("car", "c", 5, 80, 10, 30, arrival=0, departure=12)
LOSE_C = {"on_lost": "exclude", "faults": [crash("c", 2)]}


def power_kw(result, device):
    return result.delivered["p_kw"][result.delivered["device"] == device]


def truly(scenario):
    write_scenario(scenario, Path("true"))
    return "true/scenario.toml"


@pytest.mark.parametrize(
    "options",
    [{"requests": "upper"}, {"requests": "lower", "replan_every": 3}, {"plan": LOSE_C}],
    ids=["upper", "planned again", "uncontrolled"],
)
@pytest.mark.parametrize(("profile", "later_c"), [("air", -12), ("measured", -12), ("air", 35)])
def test_a_house_does_not_prepare_for_weather_that_was_not_forecast(options, profile, later_c):
    true = replace(
        HOUSE,
        profiles=Profiles(12, {profile: np.array([5.0] * 8 + [later_c] * 4)}),
        heat_pumps=(replace(HOUSE.heat_pumps[0], ambient=profile),),
    )
    calm, surprised = operated(HOUSE, **options), operated(HOUSE, actual=truly(true), **options)
    np.testing.assert_allclose(power_kw(surprised, "hp")[:8], power_kw(calm, "hp")[:8], atol=1e-6)
    assert power_kw(surprised, "hp")[-1] == (-2.5 if later_c < 0 else 0)


def test_a_car_does_not_prepare_for_a_departure_that_was_not_forecast():
    forecast = replace(EMPTY, evs=(CAR,))
    early = truly(replace(EMPTY, evs=(replace(CAR, departure=5),)))
    calm = operated(forecast, requests="upper")
    surprised = operated(forecast, requests="upper", actual=early)
    np.testing.assert_allclose(power_kw(surprised, "car")[:5], power_kw(calm, "car")[:5], atol=1e-6)
    assert surprised.summary["device_breaches"] == 1


def test_a_car_knows_its_own_charger():
    weak = truly(replace(EMPTY, evs=(replace(CAR, charge_kw=2),)))
    result = operated(replace(EMPTY, evs=(CAR,)), requests="upper", actual=weak)
    assert power_kw(result, "car").sum() == pytest.approx(-20, abs=1e-3)


@pytest.mark.parametrize("on_lost", ["exclude", "bridge"])
@pytest.mark.parametrize("replan_every", [None, 1])
def test_a_lost_battery_charges_as_the_plan_assumed(on_lost, replan_every):
    """Its charging leaves the line no room for the other battery's in the last slot."""
    lines = Line("a", "b", 0.05, 0.02, rating_kva=32), Line("b", "c", 0.05, 0.02)
    scenario = replace(
        EMPTY,
        profiles=Profiles(4, {}),
        feeder=replace(EMPTY.feeder, lines=lines),
        batteries=(
            Battery("lost", "c", 20, 50, initial_kwh=10, final_min_kwh=40),
            Battery("kept", "b", 20, 200),
        ),
    )
    plan = LOSE_C | {"on_lost": on_lost}
    result = operated(scenario, plan=plan, requests="lower", replan_every=replan_every, out="day")
    assert result.status == "degraded"
    np.testing.assert_allclose(power_kw(result, "lost"), [0, 0, -10, -20], atol=1e-6)
    assert result.operation["missed_kw"].max() <= 0.1
    assert result.operation["metered_kw"].min() >= -32 * 1.001
    assert result.summary["breaches"] == []
    assert feederflex.verify(result, central=False).passed
