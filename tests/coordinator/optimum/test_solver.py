"""The central solver, against known optima, closed forms and the limits of random feeders."""

from dataclasses import replace

import numpy as np
import pytest

from feederflex.coordinator.optimum import solver
from feederflex.coordinator.optimum.solver import least_breach, solve_centrally
from feederflex.scenarios.arrays import KW_PER_MW, LOW, UP, Array, P, Q, geomean
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.capacitor import Capacitor
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.format.reader import load
from feederflex.scenarios.model import Feeder, Line, Objective, Scenario
from feederflex.scenarios.problem import Problem, build_problem
from feederflex.scenarios.profiles import Profiles
from tests.support.random_feeders import random_feeder

pytestmark = pytest.mark.filterwarnings("error")

ACCURACY_KW = 0.01
ACCURACY_PU = 1e-4
ONE_BUS = Feeder("head", 1.0, (), power_flow="linear")
UTILITIES = ["log", "quadratic"]


def small(feeder: Feeder = ONE_BUS, **parts) -> Scenario:
    """Four slots of one hour."""
    columns = {"sun": [0, 0.2, 1, 0.5], "price": [1, 2, 0, 5], "nothing": [0, 0, 0, 0]}
    profiles = Profiles(4, {name: np.array(values, float) for name, values in columns.items()})
    return Scenario("small", 60, profiles, feeder, **parts)


def two_buses(x_ohm: float = 0.0, ratio: float = 1.0) -> Feeder:
    """Each MW injected at the end raises its squared voltage by 1, and each Mvar by 2·x_ohm."""
    return Feeder("head", 1.0, (Line("head", "end", 0.5, x_ohm, ratio),), power_flow="linear")


def changed(scenario: Scenario, part: str, **changes) -> Scenario:
    return replace(scenario, **{part: replace(getattr(scenario, part), **changes)})


def voltage_breach_pu(problem: Problem, setpoints: Array) -> Array:
    voltages = problem.flow(setpoints).voltage_pu
    low, high = np.sqrt([(bus.v_min, bus.v_max) for bus in problem.buses]).T[..., None, None]
    return np.abs(voltages - voltages.clip(low, high))


def assert_devices_within_limits(scenario: Scenario, setpoints: Array) -> None:
    slack = ACCURACY_KW / KW_PER_MW
    ordered = [P, Q] if scenario.objective.ordering == "all" else [P]
    for device, own in zip(build_problem(scenario).devices, setpoints, strict=True):
        assert (own >= device.lower[:, None] - slack).all(), device.id
        assert (own <= device.upper[:, None] + slack).all(), device.id
        assert (own[ordered, UP] >= own[ordered, LOW] - slack).all(), device.id
        if device.rating:
            assert np.hypot(own[P], own[Q]).max() <= device.rating + slack, device.id
        if device.kind == "battery":
            spent = own[P].cumsum(axis=1)
            overrun = np.abs(spent - spent.clip(-device.store.rooms[LOW], device.store.rooms[UP]))
            assert overrun.max() * scenario.slot_minutes / 60 <= slack, device.id


def widths_kw(scenario: Scenario) -> Array:
    """The width in each slot, of a band that is checked to be optimal and within every limit."""
    problem = build_problem(scenario)
    result = solve_centrally(problem)
    assert result.status == "optimal"
    assert result.setpoints.shape == (len(problem.devices), 2, 2, scenario.profiles.slots)
    assert_devices_within_limits(scenario, result.setpoints)
    assert voltage_breach_pu(problem, result.setpoints).max() <= ACCURACY_PU
    return KW_PER_MW * (result.setpoints[:, P, UP] - result.setpoints[:, P, LOW]).sum(axis=0)


def mean_width_kw(scenario: Scenario) -> float:
    return geomean(widths_kw(scenario), build_problem(scenario).weights)


def about(kw):
    return pytest.approx(kw, abs=ACCURACY_KW)


@pytest.mark.parametrize(
    ("name", "ordering", "width_kw"),
    [
        ("ieee37", "all", 829.41),
        ("ieee37-tight", "all", 658.54),
        ("ieee37-tight", "active", 828.07),
        ("ieee37-half-pv", "all", 599.64),
        ("ieee37-big-battery", "all", 1025.42),
        ("ieee37-cloudy", "all", 580.84),
    ],
)
def test_built_in_scenarios_reach_their_known_optima(name, ordering, width_kw):
    assert mean_width_kw(changed(load(name), "objective", ordering=ordering)) == about(width_kw)


def test_both_utilities_fill_ieee37_to_its_water_level():
    by_log, by_square = (
        widths_kw(changed(load("ieee37"), "objective", utility=utility)) for utility in UTILITIES
    )
    assert by_log.min() == about(312.83)
    assert by_square == about(by_log)


@pytest.mark.parametrize(("v_min_pu", "v_max_pu"), [(1.02, 1.05), (0.9995, 1.0005)])
def test_limits_that_ieee37_cannot_meet_are_infeasible(v_min_pu, v_max_pu):
    scenario = changed(load("ieee37"), "feeder", v_min_pu=v_min_pu, v_max_pu=v_max_pu)
    result = solve_centrally(build_problem(scenario))
    assert result.status == "infeasible"
    assert result.setpoints is None


@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("initial_kwh", [20, 50, 100])
def test_a_battery_spreads_its_usable_charge_evenly(utility, initial_kwh):
    battery = Battery("battery", "head", 50, 100, 20, initial_kwh)
    assert widths_kw(small(batteries=(battery,), objective=Objective(utility))) == about(20)


def test_a_battery_with_charge_to_spare_is_held_by_its_rating():
    assert widths_kw(small(batteries=(Battery("battery", "head", 10, 1000),))) == about(20)


@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("scale", [0.01, 1, 100])
def test_a_battery_fills_the_valleys_that_pv_leaves(utility, scale):
    """Theorem 2."""
    scenario = small(
        pv=(Pv("pv", "head", 100 * scale, "sun"),),
        batteries=(Battery("battery", "head", 50 * scale, 60 * scale),),
        objective=Objective(utility),
    )
    assert widths_kw(scenario) == pytest.approx(scale * np.array([40, 40, 100, 50]), rel=5e-5)


@pytest.mark.parametrize(
    ("utility", "expected_kw"),
    [
        ("log", [20, 40, 0, 100]),  # in proportion to the weights
        ("quadratic", [0, 200 / 7, 0, 920 / 7]),  # equal weight × (200 - width), where positive
    ],
)
def test_weights_share_out_a_battery(utility, expected_kw):
    battery = Battery("battery", "head", 100, 160)
    scenario = small(batteries=(battery,), objective=Objective(utility, "price"))
    assert widths_kw(scenario) == about(expected_kw)


def test_very_unequal_weights_are_followed_too():
    weights = np.array([1e-3, 1e-2, 1, 10])
    scenario = small(
        batteries=(Battery("battery", "head", 1000, 1000),), objective=Objective(weights="price")
    )
    scenario = changed(scenario, "profiles", columns={"price": weights})
    assert widths_kw(scenario) == pytest.approx(1000 * weights / weights.sum(), rel=1e-3)


@pytest.mark.parametrize("ratio", [1.0, 1.025, 0.975])
def test_voltage_limits_cap_the_width_behind_a_line_and_its_tap(ratio):
    pv = Pv("pv", "end", 400, "sun")
    room_kw = KW_PER_MW * (1.05**2 - ratio**2)
    expected_kw = np.minimum([0, 80, 400, 200], room_kw)
    assert widths_kw(small(two_buses(ratio=ratio), pv=(pv,))) == about(expected_kw)


def test_the_reactive_order_keeps_vars_from_buying_width():
    scenario = small(two_buses(x_ohm=0.5), batteries=(Battery("battery", "end", 500, 1e4),))
    assert widths_kw(scenario) == about(KW_PER_MW * (1.05**2 - 0.95**2))

    def most_kw(room_kw):  # p + q = room on the circle of the rating
        return (room_kw + np.sqrt(2 * 500**2 - room_kw**2)) / 2

    unordered = changed(scenario, "objective", ordering="active")
    assert widths_kw(unordered) == about(most_kw(102.5) + most_kw(97.5))


@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"loads": (Load("load", "end", 50, 10),), "capacitors": (Capacitor("bank", "end", 20),)},
        {"pv": (Pv("pv", "end", 100, "sun", min_fraction=1),)},
        {"pv": (Pv("pv", "end", 100, "nothing"),)},
        {"batteries": (Battery("battery", "end", 50, 30, min_kwh=30),)},
    ],
    ids=["no devices", "fixed devices", "pv at its floor", "no sun", "no usable charge"],
)
def test_a_feeder_without_flexibility_has_no_width(parts):
    assert widths_kw(small(two_buses(x_ohm=0.1), **parts)) == about(0)


def test_weights_that_are_all_zero_leave_any_feasible_band():
    scenario = random_feeder(0)
    columns = {**scenario.profiles.columns, "nothing": np.zeros(scenario.profiles.slots)}
    scenario = changed(
        changed(scenario, "profiles", columns=columns), "objective", weights="nothing"
    )
    assert widths_kw(scenario).min() >= -ACCURACY_KW


def test_a_fixed_load_alone_can_be_infeasible():
    scenario = small(two_buses(), loads=(Load("load", "end", 200),))
    assert solve_centrally(build_problem(scenario)).status == "infeasible"


def test_the_least_breach_lies_only_where_the_devices_cannot_help():
    scenario = small(
        two_buses(), loads=(Load("load", "end", 300, profile="sun", min_fraction=0.5),)
    )
    problem = build_problem(scenario)
    setpoints = least_breach(problem)
    assert_devices_within_limits(scenario, setpoints)
    expected_pu = np.zeros((2, 2, 4))
    expected_pu[1, :, 2] = 0.95 - np.sqrt(1 - 0.15)
    assert voltage_breach_pu(problem, setpoints) == pytest.approx(expected_pu, abs=1e-6)


def test_an_attempt_that_falls_short_is_followed_by_the_next(monkeypatch):
    problem = build_problem(random_feeder(0))
    monkeypatch.setattr(solver, "ATTEMPTS", ({"max_iter": 1},))
    result = solve_centrally(problem)
    assert (result.status, result.setpoints) == ("failed", None)
    assert least_breach(problem) is None

    monkeypatch.setattr(solver, "ATTEMPTS", ({"max_iter": 1}, {}))
    assert solve_centrally(problem).status == "optimal"


def test_tight_limits_cost_most_random_feeders_width():
    def share_kept(tight: Scenario) -> float:
        loose = changed(tight, "feeder", v_min_pu=0.9, v_max_pu=1.1)
        return mean_width_kw(tight) / mean_width_kw(loose)

    kept = [share_kept(random_feeder(seed, tight=True)) for seed in range(8)]
    assert min(kept) > 0
    assert np.median(kept) < 0.98


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(300))
def test_random_feeders_are_solved_within_their_limits(seed):
    rng = np.random.default_rng(seed)
    buses, slots = rng.choice([1, 2, 5, 12, 30]), rng.choice([1, 4, 24, 48])
    total_kw = 10_000 if seed % 5 == 0 else None
    scenario = random_feeder(seed, buses, slots, total_kw=total_kw, utility=UTILITIES[seed % 2])
    widths = widths_kw(scenario)
    assert widths.max() > 0
    if scenario.objective.utility == "log":
        assert widths[build_problem(scenario).weights > 0].min() > 0


@pytest.mark.slow
def test_a_thousand_buses_are_solved():
    assert mean_width_kw(random_feeder(0, buses=1000, slots=12)) > 0
