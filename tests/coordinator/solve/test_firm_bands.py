"""Bands that hold on every day within a forecast's ranges."""

import re
import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import feederflex
from feederflex import InputError
from feederflex.coordinator.analysis.band import Band
from feederflex.coordinator.analysis.other_days import broken_promises
from feederflex.coordinator.deployment.busfile import read_bus, write_bus
from feederflex.protocol import plain
from feederflex.scenarios.problem import build_problem
from tests.support import ROOT
from tests.support.days import for_slots, operated
from tests.support.deployment import COLLECTOR, Bench
from tests.support.feeder_with_every_device import HAMLET, LOSE_THE_FARM, with_feeder
from tests.support.firm_days import (
    days_within,
    misses_in_opendss,
    misses_in_pandapower,
    with_spread,
)
from tests.support.markets import centrally
from tests.support.random_ac_feeders import real_feeder
from tests.support.runs import assert_same_answer, crash, simulate
from tests.support.unbalanced_feeders import delta_with_regulator, wye_with_laterals
from tests.support.valley import MASTER, imported_valley

slow = pytest.mark.slow
LINEAR = with_spread(HAMLET, loads=0.01)
AC = with_spread(with_feeder(HAMLET, power_flow="ac"), loads=0.01)
PRODUCTS = [
    {"id": "up", "direction": "up", "price": 1, "start": 1, "end": 3},
    {"id": "down", "direction": "down", "price": 0.7, "start": 0, "end": 3},
]


def one_line(spread, **keys):
    """A load of 100 kW that may halve, and 200 kW of PV, beyond 0.05 pu of resistance."""
    feeder = {"substation": "a", "base_kv": 1, "power_flow": "linear"}
    scenario = {
        "slot_minutes": 60,
        "profiles": {"sun": [1, 0], "homes": [1, 1], "first": [1, 0]},
        "feeder": feeder | {"lines": [{"from": "a", "to": "b", "r_ohm": 0.05, "x_ohm": 0}]},
        "loads": [{"id": "l", "bus": "b", "p_kw": 100, "profile": "homes", "min_fraction": 0.5}],
        "pv": [{"id": "s", "bus": "b", "rating_kva": 300, "peak_kw": 200, "profile": "sun"}],
        "forecast": {"spread": spread},
    }
    return feederflex.load(scenario, keys)


def day_file(day, path):
    columns = np.transpose(list(day.columns.values()))
    np.savetxt(path, columns, "%.17g", ",", header=",".join(day.columns), comments="")
    return path


def assert_verified(result):
    found = feederflex.verify(result, central=False, write=False)
    assert found.faults == []
    assert any(check.name == "ranges" and check.passed for check in found.checks)


@pytest.mark.parametrize("solve", [simulate, centrally])
def test_the_edges_are_those_worked_by_hand(solve):
    result = solve(one_line({"sun": 0.2, "homes": 0.1}, **{"pv.min_fraction": 0.25}))
    # Up: 40 kW of sun happen and 120 are added, and 45 of 110 are shed. Down: 60 happen, less 90.
    assert result.p_up_kw == pytest.approx([95, -65], abs=0.2)
    assert result.p_low_kw == pytest.approx([-30, -90], abs=0.2)


@pytest.mark.parametrize("solve", [simulate, centrally])
def test_a_voltage_keeps_the_margin_worked_by_hand(solve):
    result = solve(one_line({"homes": 0.1}, **{"feeder.v_max_pu": 1.01**0.5}))
    # The limit allows 100 kW on the lightest day, and so 80 on the heaviest.
    assert result.p_up_kw[0] == pytest.approx(80, abs=0.5)


@pytest.mark.parametrize("solve", [simulate, partial(simulate, algorithm="admm"), centrally])
def test_slots_with_no_width_are_named_and_weights_leave_them_out(solve):
    result = solve(one_line({"homes": 0.3}))
    assert result.status == "infeasible"
    assert re.match(r"no firm width in slot 1:.* weights of zero", result.reason)
    result = solve(one_line({"homes": 0.3}, **{"objective.weights": "first"}))
    assert result.status == "converged", result.reason
    assert result.envelope["is_firm"].tolist() == [1, 0]
    assert result.width_kw == pytest.approx([175, 0], abs=0.2)


@pytest.mark.parametrize("algorithm", ["pcpm", "admm"])
def test_a_slot_of_zero_weight_takes_nothing_from_a_store(algorithm):
    battery = {"id": "b", "bus": "b", "rating_kva": 100, "capacity_kwh": 40}
    scenario = one_line({"homes": 0.3}, batteries=[battery], **{"objective.weights": "first"})
    assert simulate(scenario, algorithm=algorithm).width_kw[0] == pytest.approx(215, abs=0.3)


def test_verify_sees_a_band_that_is_not_firm(tmp_path):
    certain = feederflex.run(HAMLET, runtime="sim", out=tmp_path)
    claimed = replace(Band.of(certain), scenario=LINEAR)
    faults = " ".join(broken_promises(claimed, days=2, seed=0))
    assert "device roof" in faults
    assert "a request is missed" in faults


@pytest.mark.parametrize(
    ("scenario", "algorithm"),
    [
        (AC, "admm"),
        (with_spread(wye_with_laterals(2)), "admm"),
        *(pytest.param(LINEAR, name, marks=slow) for name in ("pcpm", "pcpm-split", "async")),
        pytest.param(LINEAR, f"{ROOT}/examples/price_signals.py:PriceSignals", marks=slow),
        pytest.param(AC, f"{ROOT}/examples/price_signals_ac.py:AcPriceSignals", marks=slow),
        pytest.param(with_spread(delta_with_regulator(2)), "async", marks=slow),
        pytest.param(with_spread(delta_with_regulator(2)), "pcpm", marks=slow),
    ],
)
def test_agents_find_the_central_band(scenario, algorithm):
    result = simulate(scenario, algorithm=algorithm)
    assert result.status == "converged", result.reason
    assert result.device_width_kw == pytest.approx(centrally(scenario).device_width_kw, 2e-3)


def test_pv_that_must_run_leaves_its_inverter_room():
    keys = {"pv.min_fraction": 0.5, "pv.rating_kva": 250, "feeder.v_max_pu": 0.997}
    line = {"from": "a", "to": "b", "r_ohm": 0.05, "x_ohm": 0.05}
    result = simulate(one_line({"sun": 0.2}, **keys, **{"feeder.lines": [line]}), algorithm="admm")
    # On the brightest day 120 kW happen, and 80 more may be added, which leaves 150 kvar.
    assert result.status == "converged", result.reason
    assert result.devices["q_up_kvar"][2] == pytest.approx(-150, abs=0.01)


@slow
def test_a_curve_and_a_safe_band_are_firm(tmp_path):
    scenario = with_spread(real_feeder(0, 6, 6, tight=True), 0.1, 0.01)
    options = {"curve": True, "anytime": True, "max_iterations": 30}
    result = feederflex.run(scenario, runtime="sim", out=tmp_path, **options)
    assert result.status == "safe", result.reason
    assert_verified(result)
    gap = 1 - result.device_width_kw / centrally(scenario).device_width_kw
    assert 0 < gap <= result.proved_gap
    assert np.abs(result.curve["safe_gap"] - gap).min() < 0.01


@slow
def test_pandapower_finds_no_breach_on_any_day(tmp_path):
    scenario = with_spread(real_feeder(1, 6, 6, tight=True), **{"pv.min_fraction": 0.3})
    result = feederflex.run(scenario, runtime="sim", out=tmp_path)
    misses_in_pandapower(result, 3).assert_within_accuracy()


@slow
def test_opendss_finds_no_breach_on_any_day(tmp_path):
    scenario = with_spread(imported_valley(tmp_path).scenario)
    result = feederflex.run(scenario, runtime="sim", out=tmp_path / "run")
    misses_in_opendss(result, MASTER, 4).assert_within_accuracy()


@slow
@pytest.mark.parametrize(
    ("scenario", "baseline"), [(AC, "chosen"), (wye_with_laterals(), "uncontrolled")]
)
def test_reserve_is_firm_at_the_meter(scenario, baseline, tmp_path):
    objective = {"utility": "reserve", "baseline": baseline, "products": PRODUCTS}
    scenario = with_spread(scenario, 0.03, 0.02, objective=objective)
    result = feederflex.run(scenario, runtime="sim", out=tmp_path)
    assert result.summary["revenue"] == pytest.approx(centrally(scenario).summary["revenue"], 2e-3)
    assert_verified(result)


@pytest.mark.parametrize("on_lost", ["exclude", pytest.param("bridge", marks=slow)])
def test_a_band_is_firm_without_a_lost_bus(on_lost, tmp_path):
    scenario = with_spread(AC, 0.05, 0.005)
    plan = LOSE_THE_FARM | {"on_lost": on_lost}
    result = feederflex.run(scenario, runtime="sim", faults=plan, out=tmp_path)
    assert result.status == "degraded", result.reason
    assert_verified(result)


@slow
@pytest.mark.parametrize("scenario", [AC, with_spread(wye_with_laterals(2))])
def test_restarts_and_processes_change_nothing(scenario, tmp_path):
    calm = simulate(scenario)
    for iteration in (4, 6):
        assert_same_answer(simulate(scenario, crash("farm", iteration, 0.1)), calm)
    assert_same_answer(feederflex.run(scenario, processes=2, out=tmp_path), calm)


@pytest.mark.parametrize("replan_every", [None, pytest.param(2, marks=slow)])
def test_a_day_within_the_ranges_misses_nothing(replan_every, tmp_path):
    for day, edge in zip(days_within(AC, 2), ("upper", "lower"), strict=True):
        options = {"actual": day_file(day, tmp_path / "day.csv"), "requests": edge}
        firm = operated(AC, replan_every=replan_every, **options)
        assert firm.operation["missed_kw"].max() < 0.1
        assert firm.summary["breaches"] == []
    certain = operated(feederflex.load(AC, {"forecast": None}), **options)
    assert certain.operation["missed_kw"].max() > 1


@slow
def test_a_day_goes_on_without_a_lost_bus(tmp_path):
    scenario = with_spread(AC, 0.05, 0.005)
    actual = day_file(next(days_within(scenario, 1)), tmp_path / "day.csv")
    lost, plan = for_slots("crash", 0, bus="farm"), {"on_lost": "exclude"}
    day = operated(scenario, lost, plan=plan, actual=actual, requests="upper", replan_every=1)
    assert day.operation["missed_kw"][1:].max() < 0.1


def test_a_moved_run_verifies_reports_and_dispatches(tmp_path):
    (tmp_path / "p10.csv").write_text("sun\n0\n0.6\n0.4\n0\n")
    keys = {"forecast.low": tmp_path / "p10.csv", "forecast.spread.homes": 0.01}
    feederflex.run(HAMLET, set=keys, runtime="sim", out=tmp_path / "run")
    result = feederflex.read_run(shutil.move(tmp_path / "run", tmp_path / "moved"))
    dark = shutil.move(tmp_path / "p10.csv", tmp_path / "dark.csv")
    assert_verified(result)

    page = feederflex.report(result).read_text()
    assert f"it would be {centrally(HAMLET).geomean_width_kw:.3f} kW wide" in page
    assert "costs most is <code>sun</code>" in page

    table = feederflex.dispatch(result, result.p_up_kw, actual=dark)
    assert table["p_kw"].reshape(-1, 4).sum(axis=0) == pytest.approx(result.p_up_kw, abs=0.01)
    assert table["p_kw"][table["device"] == "roof"].max() <= 0.6 * 40 + 0.01
    dark.write_text("sun\n0\n0.5\n0.4\n0\n")
    with pytest.raises(InputError, match=r"'sun' is 0.5 in slot 1, outside its range of 0.6 to 1"):
        feederflex.dispatch(result, result.p_up_kw, actual=dark)


@slow
def test_deployed_agents_give_the_same_setpoints(tmp_path):
    scenario = one_line({"homes": 0.1}, **{"feeder.power_flow": "ac"})
    with Bench(tmp_path, scenario) as bench:
        bench.start(COLLECTOR, "a", "b")
        assert bench.exit_codes(COLLECTOR, "a", "b") == [0, 0, 0]
        assert_same_answer(bench.result(), simulate(scenario))


def test_a_run_that_ran_out_of_time_resumes(tmp_path):
    plan = {"faults": [{"kind": "delay", "ms": 50}]}
    cut = feederflex.run(AC, runtime="sim", faults=plan, time_limit=3, out=tmp_path)
    assert cut.status == "not-converged"
    assert_same_answer(feederflex.resume(tmp_path, time_limit=600), simulate(AC))


def test_a_deployed_bus_keeps_its_ranges(tmp_path):
    bus = build_problem(LINEAR).buses[1]
    write_bus(tmp_path / "bus.json", bus, None)
    read, _ = read_bus(tmp_path / "bus.json")
    assert read.deviations["houses"].any()
    assert plain.pack(read.ranges) == plain.pack(bus.ranges)


def test_a_certain_forecast_costs_no_bytes():
    assert b"ranges" not in plain.pack(build_problem(HAMLET).buses)
    calm, result = simulate(HAMLET), simulate(with_spread(HAMLET, 0, 0))
    assert_same_answer(result, calm)
    assert result.summary["bytes"] == calm.summary["bytes"]
