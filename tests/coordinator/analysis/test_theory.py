"""The theory's functions and the summary's figures, against the central solver."""

from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.analysis.theory_figures import KEYS, theory_figures, theory_lines
from feederflex.coordinator.analysis.water_filling import Basin
from feederflex.coordinator.optimum.limits import width_kw
from feederflex.coordinator.optimum.solver import solve_centrally
from feederflex.coordinator.results.tables import setpoint_tables
from feederflex.scenarios.model import Objective
from feederflex.scenarios.problem import build_problem
from tests.support.feeder_with_every_device import HAMLET, with_feeder
from tests.support.random_ac_feeders import real_feeder
from tests.support.random_feeders import random_feeder


def seeds(quick, in_all):
    return [*range(quick), *(pytest.param(n, marks=pytest.mark.slow) for n in range(quick, in_all))]


def drawn(seed):
    return random_feeder(seed, buses=8, slots=8, utility="quadratic" if seed % 3 == 2 else "log")


def without_voltage_limits(scenario):
    return with_feeder(scenario, v_min_pu=0.5, v_max_pu=1.5)


def with_batteries(scenario, **changes):
    return replace(scenario, batteries=tuple(replace(b, **changes) for b in scenario.batteries))


def with_strong_batteries(scenario):
    """Each can move its whole charge in one slot."""
    hours = scenario.slot_minutes / 60
    batteries = (replace(b, rating_kva=b.capacity_kwh / hours) for b in scenario.batteries)
    return replace(scenario, batteries=tuple(batteries))


def solved(scenario):
    problem = build_problem(scenario)
    reference = solve_centrally(problem)
    assert reference.status == "optimal"
    tables = setpoint_tables(scenario, problem, reference.setpoints)
    summary = {"status": "converged", "lost": []}
    summary["device_width_kw"] = width_kw(problem, reference.setpoints)
    return tables, summary | theory_figures(problem, summary, tables)


def widths_kw(tables):
    return tables["envelope"]["p_up_kw"] - tables["envelope"]["p_low_kw"]


def test_a_case_worked_by_hand():
    """The floor is 40% of the heating and 90% of the sun. The batteries hold 144 kWh, or 24 kW."""
    filling = feederflex.water_level(HAMLET)
    assert filling.floor_kw == pytest.approx([4.8, 44.4, 33.6, 7.2])
    assert filling.level_kw == pytest.approx(18)
    assert filling.width_kw == pytest.approx([18, 44.4, 33.6, 18])
    assert filling.geomean_width_kw == pytest.approx((18 * 44.4 * 33.6 * 18) ** 0.25)
    assert feederflex.width_bound(HAMLET) == pytest.approx((90 + 24) / 4)
    assert feederflex.width_bound(HAMLET, set={"pv.min_fraction": 1}) == pytest.approx(14.1)


@pytest.mark.parametrize("seed", seeds(9, 90))
def test_water_filling_and_the_extremes_are_the_optimum_when_nothing_else_binds(seed):
    scenario = with_strong_batteries(without_voltage_limits(drawn(seed)))
    tables, summary = solved(scenario)
    filling, counted = feederflex.water_level(scenario), build_problem(scenario).weights > 0
    within_kw = 2e-3 * filling.width_kw.max()
    assert widths_kw(tables)[counted] == pytest.approx(filling.width_kw[counted], abs=within_kw)
    assert summary["held_back_by"] in ("storage", None)

    extremes, rows = feederflex.device_extremes(scenario), np.tile(counted, len(scenario.devices))
    assert extremes["device"].tolist() == tables["devices"]["device"].tolist()
    for column in ("p_up_kw", "p_low_kw", "charge_up_end_kwh", "charge_low_end_kwh"):
        known = ~np.isnan(extremes[column]) & (rows | column.startswith("charge"))
        assert known.any() or not scenario.batteries
        assert tables["devices"][column][known] == pytest.approx(
            extremes[column][known], abs=within_kw
        )


@pytest.mark.parametrize("seed", seeds(9, 150))
def test_the_bounds_hold_and_the_cause_is_what_lifting_each_limit_shows(seed):
    scenario = drawn(seed)
    if seed % 2:
        slow = (replace(b, rating_kva=b.capacity_kwh / 30) for b in scenario.batteries)
        scenario = replace(scenario, batteries=tuple(slow))
    tables, summary = solved(scenario)
    free_tables, free = solved(without_voltage_limits(scenario))
    assert summary["theory_bound_kw"] == pytest.approx(feederflex.width_bound(scenario))
    for mean_kw in (summary["device_width_kw"], free["device_width_kw"]):
        assert mean_kw <= summary["water_filling_kw"] * (1 + 1e-6)
    assert summary["water_filling_kw"] <= summary["theory_bound_kw"]

    basin = Basin.of(build_problem(scenario))
    free_width = widths_kw(free_tables)[basin.slots] / 1000
    reached = basin.even_width(widths_kw(tables)[basin.slots] / 1000)
    unlimited, filled = basin.even_width(free_width), basin.even_width(basin.filled()[1])
    order = np.argsort(-basin.marginal_utility(free_width))
    assert basin.even_width(basin.filled_within_ratings(order)) == pytest.approx(unlimited, 1e-4)
    costs = {"voltage": (unlimited - reached) / filled, "ratings": 1 - unlimited / filled}
    if summary["held_back_by"] in costs:
        assert costs[summary["held_back_by"]] >= max(0.0004, max(costs.values()) - 0.003)
    else:
        assert sum(costs.values()) <= 0.0011


@pytest.mark.parametrize(
    ("cause", "scenario"),
    [
        ("storage", HAMLET),
        ("voltage", with_feeder(HAMLET, v_min_pu=0.985, v_max_pu=1.002)),
        ("ratings", with_batteries(HAMLET, rating_kva=1)),
        # Full at the start, a battery can offer only its rating in the first slot, not twice it.
        ("ratings", with_batteries(HAMLET, rating_kva=4, capacity_kwh=72, initial_kwh=72)),
        (None, with_batteries(HAMLET, rating_kva=100, capacity_kwh=600)),
    ],
)
def test_each_cause_is_named(cause, scenario):
    _, summary = solved(scenario)
    assert summary["held_back_by"] == cause
    text = "\n".join(theory_lines(summary))
    assert (f"held back by {cause}" if cause else "nothing holds it back") in text
    assert f"{summary['device_width_kw'] / feederflex.width_bound(scenario):.1%}" in text


@pytest.mark.parametrize("limit", ["charge_kw", "discharge_kw"])
def test_a_battery_that_is_slow_one_way_is_blamed_and_not_the_feeder(limit):
    roomy = with_batteries(HAMLET, rating_kva=100, capacity_kwh=600, **{limit: 0.1})
    _, summary = solved(without_voltage_limits(roomy))
    assert summary["device_width_kw"] < 0.99 * summary["water_filling_kw"]
    assert summary["held_back_by"] == "devices"


def test_with_weights_the_bound_is_reached_where_the_plain_mean_would_be_broken():
    roomy = with_batteries(without_voltage_limits(HAMLET), rating_kva=200, capacity_kwh=900)
    scenario = replace(roomy, objective=Objective(weights="homes"))
    tables, summary = solved(scenario)
    assert summary["device_width_kw"] > 1.01 * widths_kw(tables).mean()
    assert summary["device_width_kw"] == pytest.approx(feederflex.width_bound(scenario), 1e-5)


def test_lost_buses_are_left_out(runs):
    run = runs["degraded"]
    filling = feederflex.water_level(run)
    assert filling.floor_kw == pytest.approx([4.8, 8.4, 12, 7.2])
    assert run.geomean_width_kw == pytest.approx(filling.geomean_width_kw, 1e-3)
    figures = theory_figures(build_problem(HAMLET), run.summary, vars(run))
    assert figures["theory_bound_kw"] == pytest.approx((32.4 + 14) / 4)
    extremes = feederflex.device_extremes(run)
    assert set(extremes["charge_up_end_kwh"][extremes["device"] == "shed"]) == {30}
    with pytest.raises(feederflex.InputError, match="cannot change a finished run"):
        feederflex.width_bound(run, set={"pv.min_fraction": 0})


def test_nothing_is_claimed_without_a_band_or_without_flexibility(runs):
    run = runs["not-converged"]
    assert theory_figures(build_problem(HAMLET), run.summary, vars(run)) == dict.fromkeys(KEYS)
    rigid = replace(HAMLET, loads=HAMLET.loads[:1], pv=(), batteries=())
    assert feederflex.width_bound(rigid) == feederflex.water_level(rigid).geomean_width_kw == 0
    assert theory_lines(solved(rigid)[1]) == []


def test_every_run_s_summary_has_the_figures(runs):
    for run in (runs["converged"], runs["central"]):
        assert run.summary["theory_bound_kw"] == pytest.approx(28.5)
        assert run.summary["water_level_kw"] == pytest.approx(18)
        assert run.summary["held_back_by"] == "storage"


@pytest.mark.parametrize(
    ("cause", "scenario"),
    [
        ("storage", HAMLET),
        ("voltage", with_feeder(HAMLET, v_min_pu=0.985, v_max_pu=1.002)),
        ("ratings", with_batteries(HAMLET, rating_kva=1)),
    ],
)
def test_a_loose_tolerance_does_not_hide_the_cause(cause, scenario, tmp_path):
    run = feederflex.run(scenario, out=tmp_path, runtime="sim", algorithm="admm", tolerance=0.5)
    assert run.summary["held_back_by"] == cause
    assert feederflex.verify(run, central=False).faults == []


def gains_from_lifting_kw(scenario):
    """By cause, what the central optimum gains without it."""
    unrated = tuple(replace(line, rating_kva=None) for line in scenario.feeder.lines)
    lifted = {
        "voltage": with_feeder(scenario, v_min_pu=0.7, v_max_pu=1.3, buses=()),
        "lines": with_feeder(scenario, lines=unrated),
        "losses": replace(scenario, objective=replace(scenario.objective, loss_weight=0)),
    }
    summary = solved(scenario)[1]
    return summary["held_back_by"], {
        cause: solved(other)[1]["device_width_kw"] - summary["device_width_kw"]
        for cause, other in lifted.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", [8, 20, 41, 44])
def test_where_voltage_and_lines_both_bind_the_one_that_costs_more_is_named(seed):
    scenario = real_feeder(seed, 6 + seed % 5, 12, tight=True)
    named, gains = gains_from_lifting_kw(scenario)
    assert min(gains["voltage"], gains["lines"]) > 0
    assert named == max(gains, key=gains.get)


@pytest.mark.slow
def test_losses_are_named_if_they_cost_more_than_a_limit_that_is_reached():
    scenario = replace(real_feeder(18, 9, 12, tight=False), evs=(), heat_pumps=())
    scenario = replace(scenario, objective=replace(scenario.objective, loss_weight=100))
    named, gains = gains_from_lifting_kw(scenario)
    assert gains["lines"] > 1
    assert named == max(gains, key=gains.get) == "losses"


@pytest.mark.slow
def test_the_homes_are_held_back_by_voltage_though_a_line_is_full_in_more_slots(tmp_path):
    run = feederflex.run("ieee37-homes", algorithm="admm", runtime="sim", out=tmp_path)
    assert run.summary["held_back_by"] == "voltage"
