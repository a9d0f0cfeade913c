"""A day of delivery, against pandapower, separate stores and the central solver."""

from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.ev import Ev
from feederflex.scenarios.format.writer import write_scenario
from feederflex.scenarios.profiles import Profiles
from tests.support import ROOT
from tests.support.days import HOMES, assert_devices_kept_their_limits, operated
from tests.support.feeder_with_every_device import HAMLET, read_rows, with_feeder, write_rows
from tests.support.independent_physics import day_misses
from tests.support.random_ac_feeders import real_feeder
from tests.support.runs import FORK, events, quick_then_slow, total

AC_HAMLET = with_feeder(HAMLET, power_flow="ac")


@pytest.mark.parametrize("seed", quick_then_slow(1, 8))
def test_a_calm_day_meets_every_request_within_every_limit(seed):
    requests = ("random", "upper", "lower", "middle")[seed % 4]
    result = operated(real_feeder(seed, 6, 8), requests=requests, seed=seed, replan_every=3)
    assert result.operation["missed_kw"].max() <= 0.1
    day_misses(result).assert_within_accuracy()
    assert (result.summary["breaches"], result.summary["overruled"]) == ([], 0)


@pytest.mark.parametrize("algorithm", ["pcpm", "pcpm-split", "admm", "async"])
def test_a_new_plan_is_the_optimum_from_the_measured_charges(algorithm):
    result = operated(HAMLET, algorithm=algorithm, requests="middle", replan_every=2)
    delivered = result.delivered
    charges = dict(
        zip(
            *(delivered[k][delivered["slot"] == 1] for k in ("device", "charge_end_kwh")),
            strict=True,
        )
    )
    rest = replace(
        HAMLET,
        profiles=Profiles(
            2, {name: values[2:] for name, values in HAMLET.profiles.columns.items()}
        ),
        batteries=tuple(replace(b, initial_kwh=charges[b.id]) for b in HAMLET.batteries),
    )
    best = feederflex.central(rest, set="feeder.power_flow=ac", out="rest")
    assert list(result.plans["outcome"]) == ["adopted"] * 2
    assert result.plans["geomean_width_kw"][1] == pytest.approx(best.geomean_width_kw, rel=1e-3)
    width = result.operation["p_up_kw"] - result.operation["p_low_kw"]
    assert width[2:].sum() > 1.1 * result.width_kw[2:].sum()  # the stores have room to spare


def test_a_request_outside_the_band_gets_the_edge(tmp_path):
    band = feederflex.run(AC_HAMLET, runtime="sim", algorithm="admm", out="band")
    asked = [band.p_up_kw[0] + 7, band.p_low_kw[1] - 2, band.p_up_kw[2] - 1]
    write_rows(tmp_path / "asked.csv", [["slot", "p_kw"], *enumerate(asked)])
    result = operated(AC_HAMLET, requests=tmp_path / "asked.csv")
    np.testing.assert_allclose(result.operation["missed_kw"], [7, 2, 0], atol=0.05)
    assert result.summary["missed_kwh"] == pytest.approx(6 * 9, abs=0.5)
    dispatched = feederflex.dispatch(band, result.operation["metered_kw"])
    assert list(result.delivered) == list(dispatched)
    np.testing.assert_allclose(result.delivered["p_kw"], dispatched["p_kw"], atol=0.01)


def test_an_order_crosses_each_line_once_and_is_counted():
    result = operated(FORK, requests="lower", out="day", trace=True)  # whose losses it cannot mend
    orders = result.links["kind"] == "order"
    ends = zip(result.links["sender"][orders], result.links["receiver"][orders], strict=True)
    assert set(ends) == {(line.from_bus, line.to_bus) for line in FORK.feeder.lines}
    assert result.operation["messages"].sum() == total(result, "messages", "order")
    assert result.operation["bytes"].sum() == total(result, "bytes", "order")
    assert not (result.operation["messages"] % 4).any()
    assert "order to 4" in feederflex.timeline(result).read_text()


def test_the_substation_makes_up_for_a_wrong_forecast(tmp_path):
    write_rows(
        tmp_path / "true.csv", [["time", "homes", "sun"], ["06:00", 0.72, ""], ["12:00", "", 0.55]]
    )
    result = operated(AC_HAMLET, requests="middle", actual=tmp_path / "true.csv")
    columns = {"homes": np.array([0.4, 0.72, 1, 0.6]), "sun": np.array([0, 1, 0.55, 0])}
    actual = replace(AC_HAMLET, profiles=replace(HAMLET.profiles, columns=columns))
    houses = result.delivered["p_kw"][result.delivered["device"] == "houses"]
    np.testing.assert_allclose(houses, -120 * columns["homes"])
    assert result.operation["missed_kw"].max() <= 0.1
    day_misses(result, actual).assert_within_accuracy()


def test_with_no_sun_the_upper_edge_is_missed_by_what_it_promised(tmp_path):
    write_rows(tmp_path / "true.csv", [["sun"], [0], [0], [0], [0]])
    result = operated(AC_HAMLET, requests="upper", actual=tmp_path / "true.csv")
    promised = result.devices["p_up_kw"][result.devices["device"] == "roof"]
    np.testing.assert_allclose(result.operation["missed_kw"], promised, rtol=0.06, atol=0.05)


@pytest.mark.parametrize("replan_every", [None, 1])
def test_a_car_that_comes_too_late_charges_flat_out(tmp_path, replan_every):
    car = Ev("car", "farm", 3, 80, 10, 55, arrival=0, departure=4)
    forecast = replace(HAMLET, evs=(car,))
    write_scenario(replace(forecast, evs=(replace(car, arrival=2),)), tmp_path / "true")
    options = {"actual": tmp_path / "true/scenario.toml", "replan_every": replan_every}
    result = operated(forecast, requests="middle", out="day", **options)
    np.testing.assert_allclose(
        result.delivered["p_kw"][result.delivered["device"] == "car"], [0, 0, -3, -3]
    )
    assert (
        result.summary["out_of_reach"]
        == ["car"]
        == [e["device"] for e in events(result, "out-of-reach")]
    )
    assert result.summary["breaches"] == ["device car is 9 kWh below its least charge in slot 3"]
    assert set(result.plans["outcome"]) == {"adopted"}
    assert result.operation["missed_kw"][2:].max() <= 0.1 or not replan_every
    assert feederflex.verify(result, central=False).passed


def test_a_late_plan_leaves_the_old_one_in_force():
    slow = {"kind": "delay", "ms": 20, "at_slot": 1}
    result = operated(HOMES, slow, replan_every=4, time_limit=0.3)
    assert list(result.plans["outcome"]) == ["adopted", "late", "late"]
    np.testing.assert_allclose(result.plans["seconds"][1:], 0.3)
    np.testing.assert_allclose(result.operation["p_up_kw"], result.p_up_kw, atol=1e-4)
    assert result.operation["missed_kw"].max() <= 0.1


def test_a_plan_that_reaches_only_some_agents_breaks_no_device_limit():
    slow = {"kind": "delay", "ms": 20, "at_slot": 1}
    taken_s = operated(HOMES, slow, replan_every=6).plans["seconds"][1]
    result = operated(HOMES, slow, replan_every=6, time_limit=taken_s - 0.01)
    alone = operated(HOMES, slow)
    assert result.plans["outcome"][1] == "late"
    assert np.abs(result.delivered["p_kw"] - alone.delivered["p_kw"]).max() > 0.1
    assert_devices_kept_their_limits(result)


def test_a_plug_in_with_no_warm_start_operates():
    algorithm = f"{ROOT}/examples/price_signals.py:PriceSignals"
    linear = "feeder.power_flow=linear"
    result = operated(HAMLET, set=linear, algorithm=algorithm, requests="middle", replan_every=2)
    assert list(result.plans["outcome"]) == ["adopted"] * 2
    assert result.operation["missed_kw"].max() <= 0.1


@pytest.mark.parametrize(
    "changes",
    [{"batteries": (), "pv": (), "loads": ()}, {"batteries": (Battery("flat", "farm", 0, 0),)}],
)
def test_a_feeder_with_little_to_offer_has_a_day_too(changes):
    result = operated(replace(AC_HAMLET, **changes), replan_every=1, out="day", report=True)
    assert result.operation["missed_kw"].max() <= 0.1
    assert feederflex.verify(result, central=False).passed


def test_with_no_band_there_is_no_day():
    result = operated(with_feeder(HAMLET, v_min_pu=1.04), out="day")
    assert (result.status, result.operation) == ("infeasible", {})
    assert not feederflex.verify(result).passed


@pytest.mark.parametrize(
    ("name", "column", "words"),
    [
        ("operation.csv", "metered_kw", "metered_kw"),
        ("operation.csv", "request_kw", "missed_kw"),
        ("operation.csv", "p_up_kw", "p_up_kw"),
        ("operation.csv", "v_lowest_pu", "v_lowest_pu"),
        ("delivered.csv", "p_kw", "metered_kw"),
    ],
)
def test_verify_finds_an_edited_day(name, column, words):
    result = operated(AC_HAMLET, out="day")
    rows = read_rows(result.folder / name)
    rows[2][rows[0].index(column)] = "1.5"
    write_rows(result.folder / name, rows)
    (fault,) = feederflex.verify("day", central=False).faults
    assert fault.startswith("operation: operation.csv, line 3")
    assert words in fault
