"""Marginal values against finite differences of the central optimum."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.analysis import marginal_values
from feederflex.coordinator.optimum.limits import width_kw
from feederflex.coordinator.optimum.sensitivity import slopes_at
from feederflex.coordinator.optimum.solver import solve_centrally
from feederflex.scenarios.problem import build_problem
from tests.support.feeder_with_every_device import with_feeder
from tests.support.markets import (
    centrally,
    finite_difference,
    objective_of,
    value_errors,
    valued_feeder,
    values_of,
)
from tests.support.random_ac_feeders import real_feeder
from tests.support.runs import crash, simulate
from tests.support.small_feeders import VILLAGE


def by_both_solvers(scenario):
    return centrally(scenario, values=True), simulate(scenario, algorithm="admm", values=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [3, 21, 4, 319],
    ids=["reserve", "quadratic", "AC log", "AC reserve"],
)
def test_values_are_within_a_tenth_of_finite_differences(seed):
    scenario = valued_feeder(seed)
    errors = value_errors(scenario, by_both_solvers(scenario), most=14)
    assert len(errors) >= 3
    assert errors.max() <= 0.1


def test_a_small_difference_of_prices_is_right_though_the_agents_stop_at_their_tolerance():
    scenario = feederflex.load(Path(__file__).parent / "values-off/s.toml")
    found = values_of(simulate(scenario, algorithm="admm", values=True))
    assert found["bt1_0", "capacity_kwh"] == pytest.approx(0.0474, rel=0.01)


@pytest.mark.parametrize("flow", ["linear", pytest.param("ac", marks=pytest.mark.slow)])
def test_limits_on_power_each_way_and_on_vars_have_their_values(flow):
    scenario = with_feeder(real_feeder(1, 4, 8, tight=True, ordering="active"), power_flow=flow)
    batteries = (
        replace(b, charge_kw=0.05 * b.rating_kva, discharge_kw=0.02 * b.rating_kva, max_kvar=1.0)
        for b in scenario.batteries
    )
    pv = (replace(one, max_kvar=0.02 * one.rating_kva) for one in scenario.pv)
    scenario = replace(scenario, batteries=tuple(batteries), pv=tuple(pv))
    result = centrally(scenario, values=True)
    values = values_of(result)
    for name in ("charge_kw", "discharge_kw", "max_kvar"):
        owners = [one.id for one in (*scenario.batteries, *scenario.pv) if hasattr(one, name)]
        item = max(owners, key=lambda owner: values[owner, name])
        slope, _ = finite_difference(scenario, item, name, objective_of(result))
        assert slope > 0.01
        assert values[item, name] == pytest.approx(slope, rel=0.1)


def test_a_doubtful_value_is_left_empty_if_there_is_no_time_to_solve_again(monkeypatch):
    scenario = valued_feeder(21)
    settled = centrally(scenario, values=True).values["value"]
    monkeypatch.setattr(marginal_values, "_MOST_WORK", 0)
    by_prices = centrally(scenario, values=True).values["value"]
    is_written = np.isfinite(by_prices)
    assert 0 < is_written.sum() < np.isfinite(settled).sum()
    assert by_prices[is_written] == pytest.approx(settled[is_written])


@pytest.mark.slow
def test_a_value_is_not_that_of_a_stretch_too_short_for_any_step():
    """This PV's slope doubles within 0.05% of its size."""
    scenario = valued_feeder(406)
    result = centrally(scenario, values=True)
    slope, _ = finite_difference(scenario, "pv1", "peak_kw", objective_of(result))
    assert values_of(result)["pv1", "peak_kw"] == pytest.approx(slope, rel=0.1)


def test_the_meters_slopes_are_those_of_the_exact_flow():
    problem = build_problem(real_feeder(3, 8, 4))
    slopes = problem.network_model.meter_slopes(problem.uncontrolled_flow)
    fallback = np.array([device.fallback for device in problem.devices])
    for row, device in enumerate(problem.devices):
        for power in (0, 1):
            step = np.zeros_like(fallback)
            step[row, power] = 1e-4
            rise = problem.flow(fallback + step).meter[0] - problem.flow(fallback - step).meter[0]
            own = slopes[problem.bus_index[device.bus], power]
            assert own == pytest.approx(rise / 2e-4, abs=1e-5)


@pytest.mark.slow
def test_the_tight_feeders_values_match_the_references_and_name_the_ordering(monkeypatch):
    monkeypatch.setattr(marginal_values, "_MOST_WORK", 20_000)  # two solves, to save time
    scenario = feederflex.load("ieee37-tight")
    result = simulate(scenario, algorithm="admm", values=True)
    values, problem = values_of(result), build_problem(scenario)
    assert values["battery-702", "capacity_kwh"] == pytest.approx(0.0877, rel=0.01)
    assert "objective.ordering" in result.summary["values_note"]

    # Several buses are at a limit together, so prices add up to the feeder's, and values do not.
    optimum = solve_centrally(problem).setpoints
    prices = slopes_at(problem, optimum).limits[:, :2].sum(axis=0)
    limits_pu = np.array([scenario.feeder.v_min_pu, scenario.feeder.v_max_pu])
    assert 2000 * limits_pu * prices == pytest.approx([-7270, 7420], rel=0.01)
    for name in ("v_min_pu", "v_max_pu"):
        written = [key for key in values if key[1] == name and np.isfinite(values[key])]
        key = max(written, key=lambda key: abs(values[key]))
        slope, _ = finite_difference(scenario, *key, width_kw(problem, optimum))
        assert values[key] == pytest.approx(slope, rel=0.1, abs=1)
    assert centrally("ieee37", values=True).summary["values_note"] is None


def test_the_substations_prices_are_the_marginal_geometric_mean():
    result = simulate(VILLAGE, values=True)
    own = result.buses["bus"] == "grid"
    slopes = result.geomean_width_kw / (6 * result.width_kw)
    assert result.buses["price_p_up"][own] == pytest.approx(slopes, rel=0.05)
    assert result.buses["price_p_low"][own] == pytest.approx(-slopes, rel=0.05)
    assert not np.any(result.buses["price_q_up"][own])


def test_values_survive_a_crash_and_are_not_given_without_an_optimum():
    calm, crashed = (
        simulate(VILLAGE, *faults, algorithm="admm", values=True)
        for faults in ((), [crash("farm", 12, 0.1)])
    )
    np.testing.assert_array_equal(crashed.values["value"], calm.values["value"])
    cut_short = simulate(VILLAGE, values=True, max_iterations=3)
    assert not cut_short.values
    assert "none" in cut_short.summary["values_note"]
