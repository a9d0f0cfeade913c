"""Stores, ratings and buses' limits as users type them, rightly and wrongly."""

import datetime
from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.scenarios.format.keys import ITEMS
from feederflex.scenarios.format.reader import load
from tests.support.samples import contents, refusal, workbook
from tests.support.scenario_with_stores import write_evening
from tests.support.small_feeders import feederflex_command


@pytest.fixture
def path(tmp_path):
    return write_evening(tmp_path)


def plugged(scenario, row=0):
    return np.flatnonzero(scenario.evs[row].limits(scenario.profiles, 60).lower[0]).tolist()


@pytest.mark.parametrize(
    ("arrival", "departure", "first", "last"),
    [
        ("1", "7", 1, 6),
        ("1.0", "8", 1, 7),
        ("19:00", "01:00", 1, 6),  # over midnight
        ("19:00:00", "02:00:00", 1, 7),  # TOML's own times, to the very end
        ("7pm", "24:00", 1, 5),
        ("19:10", "23:50", 1, 5),
        ("2", "00:00", 2, 5),
    ],
)
def test_a_stay_has_every_slot_that_it_touches(path, tmp_path, arrival, departure, first, last):
    scenario = load(path, [f"evs.arrival={arrival}", f"evs.car.departure={departure}"])
    assert plugged(scenario) == list(range(first, last + 1))
    assert load(feederflex.new(tmp_path / "copy", scenario)).evs == scenario.evs


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("evs.arrival=5 evs.departure=2", "'car': departure: 2 is before its arrival, 5; swap"),
        ("evs.arrival=23:00 evs.departure=20:00", "departure: 20:00 is before its arrival, 23:00"),
        ("evs.departure=07:00", "start from 18:00 to 01:00; split a stay"),
        ("evs.departure=9", "'car': departure: 9 is after the end of the 8 slots"),
        ("evs.arrival=2 evs.departure=2", "departure: 2 leaves no time"),
        ("evs.arrival=17:00", "'car': arrival: 17:00 is outside the 8 slots"),
        ("evs.arrival=19", "a bare number counts slots"),
        ("evs.arrival=1.00", "arrival: 1.00 is ambiguous"),
        ("evs.arrival='0.25'", "arrival: 0.25 is ambiguous"),
        ("evs.arrival=0001", "arrival: 0001 is ambiguous"),
        ("evs.arrival='-1'", "arrival: must be at least 0"),
        ("evs.arrival=soon", "arrival: must be a time such as"),
        ("evs.arrival=2024-06-21T19:00:00", "has a date, but the profiles have none"),
        ("evs.required_kwh=61", "required_kwh = 61 is above capacity_kwh = 60"),
        (
            "evs.charge_efficiency=95",
            "'car': charge_efficiency: must be at most 1, not 95; 95% is 0.95",
        ),
        ("batteries.discharge_efficiency=93%", "; 93% is 0.93"),
        ("batteries.self_discharge_per_hour=1.5", "; 1.5% is 0.015"),
        (
            "batteries.final_min_kwh=50 batteries.final_max_kwh=40",
            "'shed': final_min_kwh, final_max",
        ),
        ("heat_pumps.mode=cooling", "'home': mode: must be 'heat' or 'cool'"),
        ("heat_pumps.initial_c=15 heat_pumps.rated_kw=0.1", "min_c: cannot be kept"),
        ("heat_pumps.ambient=outside", "ambient: no profile 'outside'"),
        ("heat_pumps.min_c=66 heat_pumps.max_c=72", "is it in °F?"),
        ("feeder.lines.main.rating_kva=0", "line 'main': rating_kva: must be above 0"),
        ("feeder.buses.farm.v_min_pu=1.06", "bus 'farm': v_min_pu, v_max_pu: crossed"),
        ("feeder.buses.fram.v_min_pu=0.9", "did you mean 'farm'?"),
        ("feeder.buses.grid.v_min_pu=0.9", "is the substation"),
        ("feeder.buses.v_min_pu=0.9", "use feeder.v_min_pu for all"),
    ],
)
def test_a_mistake_is_one_message_that_says_what_to_do(path, overrides, expected):
    (message,) = refusal(path, overrides.split()).splitlines()
    assert expected in message


def test_an_efficiency_just_over_one_is_not_taken_for_a_percentage(path):
    assert refusal(path, ["evs.charge_efficiency=1.05"]).endswith("not 1.05")


def test_a_time_needs_a_clock(tmp_path):
    path = write_evening(tmp_path, "out\n" + "1\n" * 8)
    assert "arrival: '19:00' cannot be placed" in refusal(path)


@pytest.mark.parametrize("kind", ["batteries", "evs", "heat_pumps"])
def test_any_number_gives_finite_limits_or_a_message_that_names_the_device(path, kind):
    scenario = load(path)
    name = repr(getattr(scenario, kind)[0].id)
    for key in ITEMS[kind].numeric:
        for number in (float("nan"), float("inf"), -1e9):
            assert f"{name}: {key}: must be" in refusal(scenario, {f"{kind}.{key}": number})
        for number in (0, 1e-300, 1e-6, 0.99, 1e9):
            try:
                (unit,) = getattr(load(scenario, {f"{kind}.{key}": number}), kind)
            except feederflex.InputError as error:
                message = str(error)
            else:
                device, message = unit.limits(scenario.profiles, 60), name
                assert np.isfinite([*device.store.rooms, *device.fallback]).all()
            assert name in message


def test_a_run_refuses_before_it_makes_anything(path, tmp_path):
    out = tmp_path / "run"
    done = feederflex_command("run", path, "--set", "evs.charge_kw=2", "--out", out)
    assert (done.returncode, out.exists()) == (2, False)
    assert "'car': required_kwh: cannot be reached" in done.stderr
    assert "at most 32 kWh" in done.stderr


TABLES = {
    "evs": [
        ["ID", "Bus", "Charge (kW)", "Capacity (kWh)", "initial_kwh", "required_kwh",
         "Arrival", "Departure", "charge_efficiency"],
        ["car", "mill", 7.5, 60, 20, 40, datetime.time(19), datetime.time(1), "92%"],
        ["van", "farm", 11, 90, 20, 40, 2, 8, None],
    ],
    "heat_pumps": [
        ["id", "bus", "Rated (kW)", "COP", "Resistance (°C/kW)", "Capacitance (kWh/°C)",
         "Min (°C)", "Max (°C)", "ambient", "mode"],
        ["home", "farm", 3, 3, 5, 4, 19, 22, "hot", "Cool"],
    ],
    "feeder.buses": [["name", "V min (pu)", "v_max_pu"], ["mill", 0.9, None], ["farm", None, 1.02]],
    "feeder.lines": [
        ["from", "to", "r_ohm", "x_ohm", "Rating (kVA)"],
        ["grid", "farm", 0.1, 0.05, 62.5],
        ["farm", "mill", 0.2, 0.06, None],
    ],
}  # fmt: skip


@pytest.mark.parametrize("form", ["csv", "german", "xlsx"])
def test_tables_are_read_and_written_back(path, tmp_path, form):
    files = {}
    for key, rows in TABLES.items():
        if form == "xlsx":
            files[key] = workbook(tmp_path / f"{key}.xlsx", Sheet=rows)
            continue
        text = "\n".join(",".join("" if c is None else str(c) for c in row) for row in rows)
        files[key] = tmp_path / f"{key}.csv"
        text = text.replace(",", ";").replace(".", ",") if form == "german" else text
        files[key].write_text(text, "cp1252" if form == "german" else "utf-8")
    scenario = load(path, files | {"feeder.power_flow": "AC", "objective.loss_weight": 0.3})
    assert (plugged(scenario), plugged(scenario, 1)) == ([1, 2, 3, 4, 5, 6], [2, 3, 4, 5, 6, 7])
    assert [(x.charge_kw, x.charge_efficiency) for x in scenario.evs] == [(7.5, 0.92), (11, 1)]
    assert scenario.heat_pumps == (replace(load(path).heat_pumps[0], mode="cool", ambient="hot"),)
    assert [(x.v_min_pu, x.v_max_pu) for x in scenario.feeder.buses] == [(0.9, None), (None, 1.02)]
    assert [line.rating_kva for line in scenario.feeder.lines] == [62.5, None]
    assert contents(load(feederflex.new(tmp_path / "small", scenario))) == contents(scenario)
