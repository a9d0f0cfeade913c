"""The central solver on unbalanced feeders, against differences and searches in the exact flow."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from feederflex.coordinator.optimum import limits, phase_limits, phase_lines
from feederflex.coordinator.optimum.assessment import assess
from feederflex.coordinator.optimum.connections import Connections
from feederflex.coordinator.optimum.linearised_feeder import (
    LinearisedFeeder,
    Readings,
    gauge_sizes,
)
from feederflex.coordinator.optimum.objective import objective_of
from feederflex.coordinator.optimum.solver import solve_centrally, why_infeasible
from feederflex.scenarios.arrays import LOW, UP, P, Q
from feederflex.scenarios.format.reader import load
from feederflex.scenarios.problem import build_problem
from tests.support.markets import BASELINES, random_products, selling
from tests.support.unbalanced_feeders import (
    HAND_WRITTEN,
    delta_with_regulator,
    unbalanced_feeder,
    wye_with_laterals,
)


def changed(scenario, part, **keys):
    return replace(scenario, **{part: replace(getattr(scenario, part), **keys)})


def with_taps_up_to(scenario, max_tap):
    regulators = tuple(replace(one, max_tap=max_tap) for one in scenario.feeder.regulators)
    return changed(scenario, "feeder", regulators=regulators)


def sound_optimum(scenario, problem=None):
    problem = problem or build_problem(scenario)
    found = solve_centrally(problem)
    assert found.status == "optimal"
    assert not assess(scenario, problem, found.setpoints).breaches
    return found


@pytest.mark.parametrize(
    "make", [*HAND_WRITTEN, lambda slots: with_taps_up_to(delta_with_regulator(slots), 1.02)]
)
def test_the_slopes_are_those_of_the_exact_flow(make):
    problem = build_problem(make(2))
    point, connections = problem.setpoints_from({})[:, :, UP], Connections(problem)
    feeder = LinearisedFeeder(problem, point, connections.listed)
    sizes = gauge_sizes(problem, problem.flow(point))
    assert np.abs(feeder.gauges) == pytest.approx(sizes, abs=1e-7)
    gauges, cases = np.indices(sizes.shape).reshape(2, -1)
    directions = feeder.gauges / np.abs(feeder.gauges)
    slopes = feeder.slopes(Readings(gauges, cases, directions.ravel()))
    step = 1e-3 * problem.power_scale
    for device, connection in enumerate(connections.of_devices):
        for power in (P, Q):
            move, moves = np.zeros_like(point), np.zeros((len(connections), 2, 2))
            move[device, power], moves[connection, power] = step, 1
            above, below = problem.flow(point + move), problem.flow(point - move)
            rise = (gauge_sizes(problem, above) - gauge_sizes(problem, below)) / (2 * step)
            exact = pytest.approx(rise, abs=1e-3 * np.abs(rise).max())
            assert slopes[:, connection, power].reshape(sizes.shape) == exact
            assert (feeder.change(moves) / directions).real == exact
            metered = (above.meter[P] - below.meter[P]) / (2 * step)
            assert feeder.meter_slopes[:, connection, power] == pytest.approx(metered, abs=1e-4)
            lost = (above.losses - below.losses).sum(axis=0) / (2 * step)
            assert feeder.loss_slopes[:, connection, power] == pytest.approx(lost, abs=1e-4)


def searched_width_kw(problem):
    """One slot's widest band by SLSQP, which sees only the exact flow and the devices' limits."""
    free = [row for row, device in enumerate(problem.devices) if device.size]
    devices, unit = [problem.devices[row] for row in free], problem.power_scale
    ratings = np.array([device.rating or 100 * unit for device in devices])[:, None, None]
    start, (low, high) = problem.setpoints_from({}), limits.limits_pu(problem)
    usable = 1 - problem.network().rated_places.margins[:, None, None]

    def band(x):
        setpoints = start.copy()
        setpoints[free] = unit * x.reshape(-1, 2, 2, 1)
        return setpoints

    def rooms(x):
        flow, own = problem.flow(band(x)), band(x)[free]
        found = [
            100 * (flow.voltage_pu - low),
            100 * (high - flow.voltage_pu),
            usable - flow.rating_shares,
            1 - np.square(own).sum(axis=1) / ratings**2,
            (own[:, :, UP] - own[:, :, LOW]) / unit,
        ]
        return np.concatenate([room.ravel() for room in found])

    boxes = np.array([(device.lower, device.upper) for device in devices]) / unit
    found = minimize(
        lambda x: -limits.widths(band(x))[0] / unit,
        start[free].ravel() / unit,
        method="SLSQP",
        bounds=boxes.transpose(0, 2, 3, 1).repeat(2, axis=2).reshape(-1, 2),
        constraints={"type": "ineq", "fun": rooms},
        options={"eps": 1e-5, "ftol": 1e-7},
    )
    assert found.success
    return -1000 * unit * found.fun


TIGHT = {
    "voltage": lambda: wye_with_laterals(1, **{"feeder.v_min_pu": 0.985, "feeder.v_max_pu": 1.025}),
    "rating": lambda: wye_with_laterals(1),
    "regulator": lambda: delta_with_regulator(
        1, **{"feeder.v_min_pu": 0.99, "feeder.v_max_pu": 1.018}
    ),
}


@pytest.mark.parametrize("limit", TIGHT)
def test_the_optimum_is_that_of_a_search_in_the_exact_flow(limit):
    scenario = changed(TIGHT[limit](), "objective", loss_weight=0.0)
    problem = build_problem(scenario)
    width_kw = limits.width_kw(problem, sound_optimum(scenario).setpoints)
    assert width_kw < 0.99 * 1000 * problem.reach[0]
    assert width_kw == pytest.approx(searched_width_kw(problem), rel=1e-3)


def test_neither_shortcut_changes_the_optimum(monkeypatch):
    scenario = unbalanced_feeder(3, 20)
    scores = []
    for rank, added_at_once, nearly_binding in ((1000, 1000, np.inf), (2, 1, 1e-3)):
        monkeypatch.setattr(phase_lines, "_HIGHEST_RANK", rank)
        monkeypatch.setattr(phase_limits, "_ADDED_AT_ONCE", added_at_once)
        monkeypatch.setattr(phase_limits, "_NEARLY_BINDING", nearly_binding)
        best = sound_optimum(scenario).setpoints
        scores.append(objective_of(build_problem(scenario)).score_kw(best))
    assert scores[1] == pytest.approx(scores[0], rel=1e-4)


VARIANTS = {
    "log": lambda scenario, seed: scenario,
    "quadratic": lambda scenario, seed: changed(scenario, "objective", utility="quadratic"),
    "active": lambda scenario, seed: changed(scenario, "objective", ordering="active"),
    "contained": lambda scenario, seed: changed(scenario, "objective", baseline="uncontrolled"),
    "reserve": lambda scenario, seed: selling(scenario, random_products(seed, 4), BASELINES[0]),
    "chosen": lambda scenario, seed: selling(scenario, random_products(seed, 4), BASELINES[1]),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    "seed", [7, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 16))]
)
def test_a_generated_feeders_optimum_keeps_every_limit(seed, variant):
    scenario = VARIANTS[variant](unbalanced_feeder(seed), seed)
    best = sound_optimum(scenario).setpoints
    assert objective_of(build_problem(scenario)).merit(best) > 0


def test_a_lost_bus_stays_at_its_fallback():
    scenario = wye_with_laterals()
    whole = build_problem(scenario)
    problem = whole.with_fallback(["farm"])
    best = sound_optimum(scenario, problem).setpoints
    lost = [device.bus == "farm" for device in problem.devices]
    assert best[lost] == pytest.approx(whole.setpoints_from({})[lost])
    assert (
        0
        < limits.width_kw(problem, best)
        < limits.width_kw(whole, solve_centrally(whole).setpoints)
    )


def test_an_infeasible_feeder_names_the_buses_and_phases():
    scenario = wye_with_laterals()
    loads = tuple(replace(one, p_kw=900) if one.id == "town-a" else one for one in scenario.loads)
    scenario = changed(replace(scenario, loads=loads), "feeder", v_max_pu=1.2)
    lines = tuple(replace(line, rating_a=None) for line in scenario.feeder.lines)
    problem = build_problem(changed(scenario, "feeder", lines=lines))
    assert solve_centrally(problem).status == "infeasible"
    assert "town (phase" in why_infeasible(problem)
    assert "farm" not in why_infeasible(problem)


def test_a_feeder_that_collapses_whatever_is_done_is_infeasible():
    scenario = wye_with_laterals(2)
    loads = tuple(replace(one, p_kw=9000) if one.id == "farm" else one for one in scenario.loads)
    problem = build_problem(replace(scenario, loads=loads))
    assert not problem.uncontrolled_flow.is_solved.any()
    assert solve_centrally(problem).status == "infeasible"
    assert "farm" in why_infeasible(problem)


def one_home(lines, bus, **feeder):
    feeder = {"substation": "grid", "phases": "abc", "base_kv": 0.4, "lines": lines, **feeder}
    at = {"bus": bus, "phases": "b"}
    written = {
        "name": "home",
        "slot_minutes": 60,
        "profiles": {"sun": [1, 1], "home": [0, 1]},
        "feeder": feeder,
        "loads": [{"id": "home", "p_kw": 3, "profile": "home", **at}],
        "pv": [{"id": "roof", "rating_kva": 20, "max_kvar": 0, "profile": "sun", **at}],
    }
    return load(written)


def test_a_slot_in_which_any_export_passes_the_limit_is_closed():
    line = {"from": "grid", "to": "home", "r_ohm": 0.2, "x_ohm": 0.0}
    found = sound_optimum(one_home([line], "home", v_max_pu=1.0))
    assert found.closed == (0,)
    assert 1000 * limits.widths(found.setpoints) == pytest.approx([0, 3], abs=1e-3)


def test_a_lone_bus_behind_a_weak_source_keeps_its_voltage_limit():
    scenario = one_home([], "grid", v_max_pu=1.02, source_r_ohm=0.2, source_x_ohm=0.0)
    volts = 400 / np.sqrt(3)
    export_kw = 1.02 * volts * 0.02 * volts / 0.2 / 1000
    widths_kw = 1000 * limits.widths(sound_optimum(scenario).setpoints)
    assert widths_kw == pytest.approx([export_kw, export_kw + 3], rel=1e-3)
