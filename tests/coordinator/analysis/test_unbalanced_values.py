"""Marginal values and the costliest limit of unbalanced feeders, against solving again."""

from dataclasses import replace

import numpy as np
import pytest

from feederflex.coordinator.analysis import marginal_values
from feederflex.coordinator.analysis.one_limit import width_within
from feederflex.coordinator.analysis.water_filling import Basin
from feederflex.coordinator.optimum.objective import objective_of
from feederflex.coordinator.optimum.sensitivity import slopes_at
from feederflex.coordinator.optimum.solver import solve_centrally
from feederflex.scenarios.arrays import UP, P
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.model import BusLimits
from feederflex.scenarios.problem import build_problem
from tests.support.feeder_with_every_device import with_feeder
from tests.support.markets import centrally, random_products, selling, values_of
from tests.support.unbalanced_feeders import delta_with_regulator, wye_with_laterals


def best_merit(scenario):
    problem = build_problem(scenario)
    return objective_of(problem).merit(solve_centrally(problem).setpoints)


def with_item(scenario, kind, name, **keys):
    holder = scenario if hasattr(scenario, kind) else scenario.feeder
    items = tuple(replace(one, **keys) if one.id == name else one for one in getattr(holder, kind))
    changed = replace(holder, **{kind: items})
    return changed if holder is scenario else replace(scenario, feeder=changed)


def with_battery(scenario, bus, kwh, **connection):
    new = Battery("new", bus, rating_kva=kwh / 2, capacity_kwh=kwh, **connection)
    return replace(scenario, batteries=(*scenario.batteries, new))


def crowded():
    """The spur's rating holds the farm back, and the voltage limit the mill."""
    scenario = with_item(wye_with_laterals(3), "pv", "roof", rating_kva=400, max_kvar=0)
    return with_feeder(scenario, v_max_pu=1.04)


def assert_values(scenario, raised, monkeypatch):
    """`raised` has, by item and key, a step and the scenario that is one step on."""
    monkeypatch.setattr(marginal_values, "_MOST_WORK", 0)  # so that each comes from prices
    values, merit = values_of(centrally(scenario, values=True)), best_merit(scenario)
    for key, (step, other) in raised.items():
        slope = (best_merit(other) - merit) / step
        assert abs(slope) > 1e-3, key
        assert values[key] == pytest.approx(slope, rel=0.05), key


def test_limits_and_devices_on_each_phase_have_their_values(monkeypatch):
    scenario = crowded()
    raised = {
        ("spur", "rating_a"): (0.05, with_item(scenario, "lines", "spur", rating_a=25.05)),
        ("mill", "v_max_pu"): (
            1e-4,
            with_feeder(scenario, buses=(BusLimits("mill", v_max_pu=1.0401),)),
        ),
        ("town-a", "p_kw"): (1, with_item(scenario, "loads", "town-a", p_kw=161)),
        ("town-b", "p_kw"): (1, with_item(scenario, "loads", "town-b", p_kw=91)),
        ("bank", "q_kvar"): (1, with_item(scenario, "capacitors", "bank", q_kvar=91)),
        ("town", "new_battery_kwh"): (1, with_battery(scenario, "town", 1)),
    }
    assert_values(scenario, raised, monkeypatch)


@pytest.mark.slow
def test_reserve_behind_a_regulator_has_its_values(monkeypatch):
    scenario = selling(delta_with_regulator(), random_products(3, 4), "uncontrolled")
    raised = {
        ("east-ca", "p_kw"): (1, with_item(scenario, "loads", "east-ca", p_kw=121)),
        ("fork", "new_battery_kwh"): (1, with_battery(scenario, "fork", 1, connection="delta")),
    }
    assert_values(scenario, raised, monkeypatch)


def test_each_row_of_a_bus_has_the_mean_price_of_its_devices_legs():
    scenario = crowded()
    problem, buses = build_problem(scenario), centrally(scenario, values=True).buses
    slopes = slopes_at(problem, solve_centrally(problem).setpoints)
    for bus, device, legs in (("farm", "barn", 1), ("mill", "mill", 3)):
        own = slopes.injected[slopes.connections.of_device[device], P, UP]
        written = buses["price_p_up"][buses["bus"] == bus]
        assert written == pytest.approx(np.tile(own, legs), abs=1e-3)


def test_the_width_within_one_kind_of_limit_is_that_of_lifting_the_other():
    scenario = crowded()
    unrated = tuple(replace(line, rating_a=None) for line in scenario.feeder.lines)
    lifted = {
        "voltage": best_merit(with_feeder(scenario, lines=unrated)),
        "lines": best_merit(with_feeder(scenario, v_min_pu=0.7, v_max_pu=1.3)),
    }
    problem = build_problem(scenario)
    best = solve_centrally(problem).setpoints
    for limit, width_kw in lifted.items():
        estimate_kw = 1000 * width_within(limit, problem, Basin.of(problem), best)
        assert estimate_kw == pytest.approx(width_kw, rel=0.02)
    assert centrally(scenario).summary["held_back_by"] == min(lifted, key=lifted.get)
