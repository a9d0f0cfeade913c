"""Random stores, many of them degenerate, against the CVXPY projector and linear programs."""

import cvxpy as cp
import numpy as np
import pytest

from feederflex.agents.projection import direct
from feederflex.agents.projection.direct import Projector
from feederflex.agents.projection.modelled import CvxpyProjector, device_limits, solve_locally
from feederflex.scenarios.arrays import LOW, UP, P, Q
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.ev import Ev
from feederflex.scenarios.devices.heat_pump import HeatPump
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.store import Store, decayed
from feederflex.scenarios.profiles import Profiles
from tests.support.runs import quick_then_slow


def random_item(rng, slots, hours):
    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    efficiencies = one_of((1, 1), (0.99, 0.999), tuple(rng.uniform(0.7, 1, 2)))
    kind = one_of("battery", "battery", "battery", "ev", "heat pump")
    if kind == "heat pump":
        capacitance = 10 ** rng.uniform(-1.5, 1.3)
        return HeatPump("h", "a", rng.uniform(3, 9), 3, 3, capacitance, 19, one_of(19.1, 23), "air")
    if kind == "ev":
        arrival = int(rng.integers(slots))
        departure = int(rng.integers(arrival, slots)) + 1
        most = min(50, 11 * efficiencies[0] * (departure - arrival) * hours)
        required = 10 + most * one_of(1, rng.random())
        return Ev(
            "e", "a", 11, 60, 10, required, arrival, departure, one_of(0, 7), 5, *efficiencies
        )
    capacity = 50 * 10 ** rng.uniform(-1, 1.2)
    initial = capacity * one_of(0, 1, rng.random(), rng.random())
    return Battery(
        *("b", "a", 50, capacity, 0, initial, *efficiencies),
        self_discharge_per_hour=one_of(0, 0, 0.001, 0.05),
        final_min_kwh=one_of(None, None, capacity * rng.random(), capacity),
        charge_kw=one_of(None, None, 20),
        discharge_kw=one_of(None, None, 30, 0),
        max_kvar=one_of(None, None, 20, 0),
    )


def random_store(rng, slots):
    profiles = Profiles(slots, {"air": 4 - 6 * np.cos(2 * np.pi * np.arange(slots) / slots)})
    hours = min(24 / slots, 2)
    while True:
        item = random_item(rng, slots, hours)
        if not list(item.mistakes(profiles, 60 * hours)):
            device = item.limits(profiles, 60 * hours)
            if device.store and device.size:
                return device


def random_direction(rng, slots):
    """Noise, a slow drift, an almost even pull towards width, or whole numbers, which tie."""
    noise = rng.normal(size=(2, 2, slots))
    widening = 0.02 * noise + np.array([[1, -1], rng.normal(size=2)])[..., None]
    return [noise, noise.cumsum(axis=-1) / slots**0.5, widening, noise.round()][rng.integers(4)]


def breach(device, point, order_q):
    """The worst miss of (6) or (9b), in sizes of the device."""
    store = device.store
    misses = [
        device.lower[:, None] - point,
        point - device.upper[:, None],
        (point[:, LOW] - point[:, UP])[: 1 + order_q],
        np.hypot(*point) - (device.rating or np.inf),
        store.used(point[P, UP]) - store.rooms[UP],
        -decayed(point[P, LOW], store.keep) - store.rooms[LOW],
    ]
    return max(miss.max() for miss in misses) / device.size


def most_earned(device, prices, order_q):
    p, q = cp.Variable(prices[P].shape), cp.Variable(prices[Q].shape)
    earned = cp.sum(cp.multiply(prices[P], p) + cp.multiply(prices[Q], q))
    limits = device_limits(device, device.size * p, device.size * q, order_q)
    solve_locally(cp.Problem(cp.Maximize(earned), list(limits)), 1.0)
    return device.size * earned.value


def random_case(seed):
    rng = np.random.default_rng(seed)
    slots, order_q = int(rng.choice([1, 2, 7, 24, 24, 48])), bool(rng.integers(2))
    return rng, slots, order_q, random_store(rng, slots)


@pytest.mark.parametrize("seed", quick_then_slow(25, 200))
def test_projection_is_allowed_and_as_near_as_cvxpy_s(seed):
    rng, slots, order_q, device = random_case(seed)
    projector, reference = Projector(device, order_q), CvxpyProjector(device, order_q)
    warm_start = projector.new_warm_start()  # always from an unrelated target
    for reach in rng.permutation([0.3, 3, 100]):
        target = reach * device.size * random_direction(rng, slots)
        step_scale = rng.choice([1, 3, 30]) ** rng.uniform(-1, 1, slots)
        found = projector.project(target, warm_start, step_scale)
        expected = reference.project(target, step_scale)

        assert breach(device, found, order_q) <= 1e-8
        farther = np.sum((found - expected) * (found + expected - 2 * target) / step_scale)
        assert farther <= 1e-7 * (1 + reach) * device.size**2 * np.sum(1 / step_scale)
        afresh = projector.project(target, projector.new_warm_start(), step_scale)
        assert np.abs(afresh - found).max() <= 1e-6 * device.size


@pytest.mark.parametrize("seed", quick_then_slow(25, 200))
def test_earnings_are_bounded_and_reached(seed, monkeypatch):
    rng, slots, order_q, device = random_case([seed, 1])
    projector, prices = Projector(device, order_q), random_direction(rng, slots)
    most, unit = most_earned(device, prices, order_q), device.size * slots

    def bound(near, warm_start):
        return projector.best_earnings(prices[None], near, [warm_start], [1])[0]

    best = projector.best_response(prices)
    far = projector.project(1e6 * device.size * prices, projector.new_warm_start())
    for point in (best, far):
        assert breach(device, point, order_q) <= 1e-7
        assert np.sum(prices * point) == pytest.approx(most, abs=1e-5 * unit)
    assert most - 1e-7 * unit <= bound(best, projector.new_warm_start()) <= most + 1e-5 * unit

    for steps in (0, 1, 3):  # a search that is cut short, from prices that need not even fall
        monkeypatch.setattr(direct, "_MOST_STEPS", steps)
        stale = 30 * device.size * rng.normal(size=(2, slots))
        assert bound(device.fallback_setpoints, stale) >= most - 1e-7 * unit


@pytest.mark.parametrize("seed", range(20))
def test_a_warm_start_settles_in_a_few_steps(seed, monkeypatch):
    rng, slots, order_q, device = random_case([seed, 2])
    projector = Projector(device, order_q)
    target, warm_start = (
        3 * device.size * rng.normal(size=(2, 2, slots)),
        projector.new_warm_start(),
    )
    projector.project(target, warm_start)
    target += 1e-3 * device.size * rng.normal(size=target.shape)
    expected = projector.project(target, projector.new_warm_start())

    monkeypatch.setattr(direct, "_MOST_STEPS", 6)
    monkeypatch.setattr(direct, "_MOST_STEPS_IN_A_STAGE", 0)
    assert np.abs(projector.project(target, warm_start) - expected).max() <= 1e-7 * device.size


@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e300, 1e12, -1e12])
def test_a_wild_warm_start_does_no_harm(wild):
    for seed in range(10):
        rng, slots, order_q, device = random_case([seed, 3])
        projector, target = Projector(device, order_q), device.size * random_direction(rng, slots)
        found = projector.project(target, wild * rng.random((2, slots)))
        expected = projector.project(target, projector.new_warm_start())
        assert np.abs(found - expected).max() <= 1e-6 * device.size


@pytest.mark.parametrize("short", [0, 1e-12, 1e-8, 5e-7])
def test_a_level_that_is_missed_by_rounding_counts_as_met(short):
    """It must charge flat out for four slots, and even so falls `short`. Then it is free."""
    lower, upper = np.outer([-1, 0], np.ones(8)), np.zeros((2, 8))
    rooms = np.array([-np.minimum(np.arange(1, 9), 4) - short, np.full(8, 6.0)])
    device = Device("e", "a", "ev", lower, upper, lower, store=Store(rooms))
    projector, rng = Projector(device, True), np.random.default_rng(0)
    warm_start, check_start = projector.new_warm_start(), projector.new_warm_start()
    prices = np.zeros((1, 2, 2, 8))
    prices[0, P] = [[1], [-1]]  # for width, of which the last four slots have 2 in all
    for _ in range(50):
        target = np.zeros((2, 2, 8))
        target[P] = [[1], [-3]] + 0.01 * rng.normal(size=(2, 8))
        found = projector.project(target, warm_start)
        assert found[P, :, :4] == pytest.approx(-1, abs=1e-8)
        assert found[P, UP, 4:] == pytest.approx(0, abs=1e-5)
        even = target[P, LOW, 4:] - target[P, LOW, 4:].mean() - 0.5
        assert found[P, LOW, 4:] == pytest.approx(even, abs=1e-5)
        (bound,) = projector.best_earnings(prices, found, [check_start], [1])
        assert 2 - short <= bound <= 2 + 1e-7  # what it was short is made up in the fifth slot


def test_arrays_of_the_wrong_size_never_reach_the_kernel():
    device = random_store(np.random.default_rng(0), 6)
    projector, right, wrong = Projector(device, True), np.ones((2, 2, 6)), np.ones((2, 2, 5))
    for prices, near in ((wrong, right), (right, wrong)):
        with pytest.raises(ValueError, match="reshape"):
            projector.best_earnings(prices[None], near, [projector.new_warm_start()], [1])
    with pytest.raises(ValueError, match="broadcast"):
        projector.project(right, np.zeros((2, 5)))
