"""New plans on a day that does not go as forecast."""

from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.operation.plant import Plant
from feederflex.scenarios.forecast import Forecast
from feederflex.scenarios.format.writer import write_scenario
from feederflex.scenarios.profiles import Profiles
from tests.support.days import HOMES, for_slots, operated, true_day
from tests.support.feeder_with_every_device import HAMLET
from tests.support.unbalanced_feeders import wye_with_laterals

SUNNY = replace(
    HAMLET,
    slot_minutes=60,
    profiles=Profiles(12, {"sun": np.sin(np.linspace(0.1, 3, 12)), "homes": np.full(12, 0.7)}),
)
QUICK = {"replan_every": 2, "tolerance": 0.01}


def with_profiles(scenario, **columns):
    columns = {**scenario.profiles.columns, **columns}
    return replace(scenario, profiles=replace(scenario.profiles, columns=columns))


@pytest.fixture(scope="module")
def heavy(tmp_path_factory):
    """Loads that are 15% above their forecast, and the day that learns so."""
    actual = true_day(HOMES, tmp_path_factory.mktemp("heavy"), 1.15, "loads")
    options = QUICK | {"actual": actual, "requests": "upper"}
    return options, operated(HOMES, **options)


def test_the_offer_allows_for_loads_that_nobody_controls(heavy):
    options, day = heavy
    once = operated(HOMES, **options | {"replan_every": None})
    assert day.operation["missed_kw"][2:].sum() < 0.35 * once.operation["missed_kw"][2:].sum()


@pytest.mark.parametrize(
    "scenario", [SUNNY, pytest.param(wye_with_laterals(12), marks=pytest.mark.slow)]
)
def test_plans_learn_that_the_sun_is_weak(tmp_path, scenario):
    options = {"actual": true_day(scenario, tmp_path, 0.6), "requests": "upper", "tolerance": 0.01}
    once = operated(scenario, **options)
    often = operated(scenario, **options, replan_every=1, out="day")
    assert set(often.plans["outcome"]) == {"adopted"}
    assert often.summary["missed_kwh"] < 0.4 * once.summary["missed_kwh"]
    assert feederflex.verify(often, central=False).passed


@pytest.mark.slow
def test_plans_learn_that_the_air_is_not_as_forecast(tmp_path, monkeypatch):
    (pump,) = HOMES.heat_pumps
    harsher = HOMES.profiles.series("outside") - 3 * pump.sign
    write_scenario(with_profiles(HOMES, outside=harsher), tmp_path)
    options = QUICK | {"actual": tmp_path / "scenario.toml", "requests": "upper"}
    learning = operated(HOMES, **options)
    monkeypatch.setattr(Plant, "errors", lambda *_: {})
    assert learning.summary["missed_kwh"] < 0.6 * operated(HOMES, **options).summary["missed_kwh"]


def test_what_is_yet_to_come_changes_nothing(tmp_path):
    days = []
    for later in (0.2, 1.3):
        factor = np.where(np.arange(12) < 6, 0.9, later)
        columns = {name: factor * values for name, values in HOMES.profiles.columns.items()}
        write_scenario(with_profiles(HOMES, **columns), tmp_path / str(later))
        actual = tmp_path / f"{later}/scenario.toml"
        days.append(operated(HOMES, actual=actual, **QUICK, max_iterations=200).operation)
    dull, bright = days
    np.testing.assert_array_equal(dull["metered_kw"][:6], bright["metered_kw"][:6])
    for edge in ("p_up_kw", "p_low_kw"):  # the plan from slot 6 is made before that slot
        np.testing.assert_array_equal(dull[edge][:8], bright[edge][:8])
    assert dull["p_up_kw"][8] != bright["p_up_kw"][8]


def test_a_day_as_forecast_has_no_errors():
    assert Plant(with_profiles(HOMES), HOMES).errors(11) == {}


@pytest.mark.parametrize("runtime", ["sim", pytest.param("processes", marks=pytest.mark.slow)])
def test_an_agent_that_restarts_in_a_plan_remembers_what_it_measured(heavy, runtime):
    options, calm = heavy
    during = int(calm.plans["iterations"][:2].sum()) - 1
    crash = {"kind": "crash", "bus": "2", "at_iteration": during, "restart_after_s": 0}
    day = operated(HOMES, crash, **options, runtime=runtime)
    assert day.agents["restarts"].sum() == 1
    for column in ("p_up_kw", "p_low_kw", "metered_kw"):
        np.testing.assert_allclose(day.operation[column], calm.operation[column], atol=0.05)


@pytest.mark.parametrize("on_lost", ["bridge", pytest.param("exclude", marks=pytest.mark.slow)])
def test_a_bus_that_returns_learns_again(heavy, on_lost):
    options, calm = heavy
    plan = {"on_lost": on_lost, "rejoin": True, "lost_after_s": 1}
    day = operated(HOMES, for_slots("crash", 3, 3, bus="2"), plan=plan, **options)
    assert set(day.plans["outcome"][3:]) == {"adopted"}
    assert day.operation["missed_kw"][8:].sum() < 1.5 * calm.operation["missed_kw"][8:].sum()


@pytest.mark.slow
@pytest.mark.parametrize("requests", ["upper", "lower"])
@pytest.mark.parametrize("first", [0, 1])
def test_a_firm_band_holds_though_the_day_turns_from_one_end_to_the_other(
    tmp_path, first, requests
):
    """To narrow the ranges by what the morning showed would break the promise."""
    firm = replace(HOMES, forecast=Forecast(spread={"cloudy": 0.2, "outside": 0.3}))
    place = np.where(np.arange(12) < 6, first, 1 - first)
    true = firm.forecast.day(firm.profiles, {"cloudy": place, "outside": place})
    write_scenario(replace(HOMES, profiles=true), tmp_path)
    day = operated(firm, actual=tmp_path / "scenario.toml", requests=requests, **QUICK)
    assert set(day.plans["outcome"]) == {"adopted"}
    assert day.operation["missed_kw"].max() <= 0.1
    assert (day.summary["breaches"], day.summary["overruled"]) == ([], 0)
