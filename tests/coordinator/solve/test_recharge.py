"""Stores that recharge, from the key to the delivered power."""

from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.report.text import describe
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.forecast import Forecast
from feederflex.scenarios.model import Feeder, Line, Objective, Scenario
from feederflex.scenarios.profiles import Profiles
from tests.support.days import assert_devices_kept_their_limits, for_slots, operated
from tests.support.deployment import COLLECTOR, Bench
from tests.support.markets import activation_misses, centrally, objective_of, selling, value_errors
from tests.support.random_ac_feeders import made_linear, real_feeder
from tests.support.recharging import dispatched, recharging, sequence_misses
from tests.support.runs import (
    assert_same_answer,
    chance,
    crash,
    exactly,
    simulate,
)

slow = pytest.mark.slow

# Night, noon and night. Used once, the battery's 100 kWh give each night 50 kW. Recharged, they
# give each 100 kW, and take 100 kW from noon.
ORDERED = Scenario(
    name="three-slots",
    slot_minutes=60,
    profiles=Profiles(3, {"sun": np.array([0.0, 1.0, 0.0])}),
    feeder=Feeder("0", 4.16, (Line("0", "1", 0.1, 0.1), Line("1", "2", 0.1, 0.1))),
    pv=(Pv("pv", "1", 1000.0, profile="sun"),),
    batteries=(Battery("battery", "2", 200.0, 100.0),),
    objective=Objective(loss_weight=0.01),
)
THREE_SLOTS = recharging(ORDERED)
NAMED_LINE = replace(
    ORDERED,
    feeder=Feeder("0", 4.16, (Line("0", "1", 0.1, 0.1), Line("1", "2", 0.1, 0.1, id="main"))),
)
# Lossy batteries, a car, a heat pump and rated lines.
HOMES = recharging(real_feeder(0, 6, 12, ordering="all"))
PRODUCTS = [
    {"id": "morning", "direction": "both", "start": 1, "end": 4},
    {"id": "evening", "direction": "both", "start": 9, "end": 12},
]


def run(scenario, folder, **options):
    return feederflex.run(scenario, out=folder, **{"runtime": "sim", "algorithm": "admm"} | options)


def assert_as_good_as_central(result):
    assert result.status == "converged", result.reason
    assert objective_of(result) == pytest.approx(objective_of(centrally(result.scenario)), 2e-3)


@pytest.mark.parametrize(
    "options",
    [
        None,
        {"algorithm": "admm"},
        {"algorithm": "pcpm"},
        {"algorithm": "admm", "encoding": "lazy8"},
        pytest.param({"algorithm": "pcpm", "encoding": "delta8"}, marks=slow),
        pytest.param({"algorithm": "pcpm", "local_solver": "cvxpy"}, marks=slow),
    ],
    ids=str,
)
def test_the_band_is_that_of_the_closed_form(options):
    scenario = made_linear(THREE_SLOTS)
    result = centrally(scenario) if options is None else simulate(scenario, **options)
    best = (100 * 900 * 100) ** (1 / 3)
    assert result.status == "converged"
    assert result.width_kw == pytest.approx([100, 900, 100], rel=5e-3)
    assert best * (1 - 1e-6) <= result.bound_kw <= 1.001 * result.device_width_kw


@slow
@pytest.mark.parametrize(("name", "best"), [("ieee37", 1088.70), ("ieee37-tight", 790.57)])
def test_the_reference_optima(name, best):
    result = simulate(recharging(feederflex.load(name)), algorithm="admm")
    assert result.device_width_kw == pytest.approx(best, rel=1e-3)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_hard_sequences_are_met_by_other_physics(seed, tmp_path):
    ordered = real_feeder(seed, 6, 12, ordering="all")
    result = run(recharging(ordered), tmp_path, algorithm=["admm", "pcpm"][seed % 2])
    assert_as_good_as_central(result)
    assert result.device_width_kw > simulate(ordered).device_width_kw
    sequence_misses(result, 12).assert_within_accuracy()
    checks = {check.name: check for check in feederflex.verify(result, central=False).checks}
    assert checks["dispatches"].passed
    assert "hard sequences" in checks["dispatches"].detail


@slow
def test_a_rating_holds_where_a_store_stands_apart_from_the_other_devices(tmp_path):
    result = run(recharging(real_feeder(0, 8, 24), ordering="all"), tmp_path)
    assert_as_good_as_central(result)
    sequence_misses(result, 12).assert_within_accuracy()


@pytest.mark.parametrize("flow", [made_linear, pytest.param(lambda same: same, marks=slow)])
def test_the_edges_do_not_cross_in_a_slot_that_does_not_count(flow):
    profiles = Profiles(3, {"sun": np.array([0.0, 0.04, 0.0]), "night": np.array([1.0, 0.0, 1.0])})
    scenario = flow(recharging(replace(ORDERED, profiles=profiles), weights="night"))
    for result in centrally(scenario), simulate(scenario, algorithm="admm"):
        assert result.status == "converged", result.reason
        assert result.width_kw == pytest.approx([70, 0, 70], abs=0.3)  # 40 kW of sun recharge it
        assert result.width_kw.min() >= -0.01


@slow
@pytest.mark.parametrize("baseline", ["chosen", "uncontrolled"])
def test_reserve_is_delivered(baseline, tmp_path):
    ordered = selling(real_feeder(2, 6, 12, ordering="all", tight=False), PRODUCTS, baseline)
    result = run(recharging(ordered), tmp_path)
    assert objective_of(result) >= 0.998 * objective_of(centrally(result.scenario))  # a local one
    assert objective_of(result) > 1.01 * objective_of(centrally(ordered))
    activation_misses(result).assert_within_accuracy()


@slow
def test_marginal_values_match_finite_differences():
    errors = value_errors(HOMES, [centrally(HOMES, values=True)], most=12)
    assert np.isfinite(errors).sum() >= 2
    assert np.nanmax(errors) <= 0.05


def test_a_firm_band_recharges_from_the_least_sun(tmp_path):
    result = run(replace(THREE_SLOTS, forecast=Forecast(spread={"sun": 0.2})), tmp_path)
    assert result.width_kw == pytest.approx([100, 700, 100], rel=0.02)
    assert feederflex.verify(result, central=False).faults == []


def test_a_firm_band_may_recharge_in_a_slot_in_which_it_promises_nothing(tmp_path):
    profiles = Profiles(3, {"sun": np.array([0.0, 0.04, 0.0]), "night": np.array([1.0, 0.0, 1.0])})
    firm = replace(ORDERED, profiles=profiles, forecast=Forecast(spread={"sun": 0.2}))
    assert centrally(recharging(firm, weights="night")).width_kw.min() >= -0.01  # it withholds none
    firm = replace(firm, pv=(replace(firm.pv[0], min_fraction=0.2),))
    result = run(recharging(firm, weights="night"), tmp_path)
    assert result.width_kw == pytest.approx([100, 0, 100], abs=0.3)
    assert result.envelope["is_firm"].tolist() == [1, 0, 1]
    assert feederflex.verify(result, central=False).faults == []


def test_an_early_band_is_safe_and_its_gap_is_true(tmp_path):
    scenario = recharging(made_linear(real_feeder(3, 6, 12, ordering="all", tight=True)))
    result = run(scenario, tmp_path, anytime=True, max_iterations=20)
    assert result.status == "safe", result.reason
    assert result.device_width_kw >= (1 - result.proved_gap) * centrally(scenario).device_width_kw
    assert feederflex.verify(result, central=False).faults == []


@pytest.mark.parametrize("algorithm", ["admm", pytest.param("pcpm", marks=slow)])
def test_a_crash_and_lost_messages_change_nothing(algorithm):
    options = {"algorithm": algorithm, **exactly(70)}
    faults = crash("1", 60, restart_after_s=0.1), chance("drop", 0.1)
    assert_same_answer(simulate(THREE_SLOTS, *faults, **options), simulate(THREE_SLOTS, **options))


@slow
@pytest.mark.parametrize("on_lost", ["exclude", "bridge"])
@pytest.mark.parametrize("algorithm", ["admm", "pcpm"])
def test_the_others_go_on_without_a_lost_store(on_lost, algorithm):
    bus = next(ev.bus for ev in HOMES.evs)
    plan = {"on_lost": on_lost, "lost_after_s": 1}
    result = simulate(made_linear(HOMES), crash(bus, 5), plan=plan, algorithm=algorithm)
    assert result.status == "degraded", result.reason


@slow
def test_deployed_agents_give_the_same_band(tmp_path):
    with Bench(tmp_path, THREE_SLOTS) as bench:
        bench.start(COLLECTOR, "0", "1", "2")
        assert bench.exit_codes(COLLECTOR, "0", "1", "2") == [0] * 4
        assert_same_answer(bench.result(), simulate(THREE_SLOTS, algorithm="admm"))


@pytest.mark.parametrize("replan_every", [None, pytest.param(4, marks=slow)])
def test_a_day_is_delivered(replan_every):
    result = operated(HOMES, replan_every=replan_every)
    assert result.operation["missed_kw"].max() <= 0.1
    assert set(result.plans["outcome"]) == {"adopted"}
    assert result.summary["network_breaches"] == 0
    assert_devices_kept_their_limits(result)


def test_a_store_that_hears_nothing_still_recharges(tmp_path):
    requests = tmp_path / "requests.csv"
    requests.write_text("slot,share\n0,1\n1,0.5\n2,1\n")
    result = operated(THREE_SLOTS, for_slots("partition", 1, 1, link=["1", "2"]), requests=requests)
    assert result.operation["missed_kw"].max() <= 0.1
    assert_devices_kept_their_limits(result)


def test_a_dispatcher_must_know_what_came_before_a_recharge(tmp_path):
    result = run(THREE_SLOTS, tmp_path)
    requests, p_kw, _ = dispatched(result, 4)
    whole_day = feederflex.dispatch(result, requests[3])["p_kw"]
    assert whole_day == pytest.approx(p_kw[:, 3].ravel(), abs=1e-3)
    with pytest.raises(feederflex.InputError, match="dispatch the slots in order, from slot 0"):
        feederflex.Dispatcher(result).dispatch(1, requests[0, 1])


def test_verify_refuses_levels_that_have_crossed(tmp_path):
    result = run(made_linear(THREE_SLOTS), tmp_path)
    path, up_kw = tmp_path / "devices.csv", result.devices["p_up_kw"][-2]
    path.write_text(path.read_text().replace(f",1,{up_kw},", f",1,{up_kw - 20},"))
    assert any(f.startswith("ordering") for f in feederflex.verify(tmp_path, central=False).faults)


def test_the_summary_and_the_report_speak_of_it(tmp_path):
    assert "at least 53% wider with objective.recharge = true" in describe(simulate(ORDERED))
    assert "recharge" not in describe(simulate(replace(ORDERED, pv=())))
    result = run(THREE_SLOTS, tmp_path, report=True)
    assert "1 of the stores return towards a known level, in 1 of 3 slots" in describe(result)
    assert "range of charge" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "changes", "reason"),
    [
        ("ieee37", {"objective.ordering": "active"}, 'ordering = "active"'),
        (NAMED_LINE, {"feeder.lines.main.x_ohm": -0.01}, "negative impedance"),
        ("ieee37-unbalanced", {}, "unbalanced feeder"),
    ],
)
def test_it_is_refused_where_its_guarantee_does_not_hold(name, changes, reason):
    with pytest.raises(feederflex.InputError, match=f"recharge.*every voltage rises.*{reason}"):
        feederflex.load(name, changes | {"objective.recharge": True})


@pytest.mark.parametrize(
    "options", [{"algorithm": "async"}, {"algorithm": "pcpm-split"}, {"curve": True}], ids=str
)
def test_what_cannot_do_it_is_refused(options):
    with pytest.raises(feederflex.InputError, match="stores that recharge"):
        simulate(THREE_SLOTS, **options)
