"""The `direct` projections and earning bounds, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

from feederflex.agents.projection.direct import Projector
from feederflex.agents.projection.modelled import CvxpyProjector
from feederflex.scenarios.arrays import LOW, UP, P, Q
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.model import Feeder, Scenario
from feederflex.scenarios.problem import build_problem
from feederflex.scenarios.profiles import Profiles

SLOTS = 10
PROFILES = {
    "sun": np.array([0, 0, 0.1, 0.5, 0.9, 1, 0.8, 0.3, 0, 0]),
    "night": np.zeros(SLOTS),
    "demand": np.array([0.4, 0.3, 0, 1, 0.8, -0.2, 0.6, 1, 0.9, 0.5]),
}
ITEMS = [
    Load("load", "a", 80, 30, "demand", min_fraction=0.6),
    Load("leading load", "a", 80, -30, "demand", min_fraction=0),
    Load("resistive load", "a", 80, 0, min_fraction=0.5),
    Load("tiny load", "a", 0.002, 0.001, "demand", min_fraction=0.5),
    Load("huge load", "a", 4e5, 1e5, "demand", min_fraction=0.5),
    Pv("pv", "a", 100, "sun"),
    Pv("pv with a floor", "a", 100, "sun", min_fraction=0.7),
    Pv("clipped pv", "a", 100, "sun", peak_kw=130, min_fraction=0.5),
    Pv("uncurtailable pv", "a", 100, "sun", peak_kw=90, min_fraction=1),
    Pv("pv at night", "a", 100, "night"),
    Pv("tiny pv", "a", 0.003, "sun", min_fraction=0.2),
    Pv("huge pv", "a", 5e5, "sun", min_fraction=0.2),
    Battery("battery", "a", 50, 150, 15),
    Battery("full battery", "a", 50, 150, 15, 150),
    Battery("empty battery", "a", 50, 150, 15, 15),
    Battery("battery with no room", "a", 50, 150, 150, 150),
    Battery("battery for minutes", "a", 50, 2),
    Battery("battery for weeks", "a", 50, 5e4),
    Battery("tiny battery", "a", 0.002, 0.005),
    Battery("huge battery", "a", 3e5, 8e5),
]

each_device = pytest.mark.parametrize("item", ITEMS, ids=lambda item: item.id)
each_ordering = pytest.mark.parametrize("order_q", [True, False], ids=["all", "active"])


def device_of(item):
    kind = {Load: "loads", Pv: "pv", Battery: "batteries"}[type(item)]
    scenario = Scenario(
        "one",
        60,
        Profiles(SLOTS, PROFILES),
        Feeder("a", 1, (), power_flow="linear"),
        **{kind: (item,)},
    )
    return build_problem(scenario).devices[0]


def excess(device, point, order_q):
    """The worst miss of (4), (5), (6) or (9b), in sizes of the device."""
    misses = [
        device.lower[:, None] - point,
        point - device.upper[:, None],
        (point[:, LOW] - point[:, UP])[: 1 + order_q],
    ]
    if device.rating:
        misses.append(np.hypot(*point) - device.rating)
    if device.kind == "battery":
        used = point[P].cumsum(axis=-1)
        misses += [used - device.store.rooms[UP], -used - device.store.rooms[LOW]]
    return max(miss.max() for miss in misses) / device.size


def most_earning(device, prices, order_q):
    """Stated afresh, so that it shares nothing with either local solver."""
    size = device.size
    p, q = cp.Variable((2, SLOTS)), cp.Variable((2, SLOTS))
    limits = [p[UP] >= p[LOW], *([q[UP] >= q[LOW]] if order_q else [])]
    for side in (UP, LOW):
        both = cp.vstack([p[side], q[side]])
        limits += [both >= device.lower / size, both <= device.upper / size]
        if device.rating:
            limits.append(cp.norm(both, axis=0) <= 1)
        if device.kind == "battery":
            used = cp.cumsum(p[side])
            limits += [
                used <= device.store.rooms[UP] / size,
                -used <= device.store.rooms[LOW] / size,
            ]
    earning = cp.sum(cp.multiply(prices[P], p) + cp.multiply(prices[Q], q))
    cp.Problem(cp.Maximize(earning), limits).solve(solver=cp.CLARABEL)
    return size * np.array([p.value, q.value])


def best_earning(projector, prices, near, warm_start=None):
    start = projector.new_warm_start() if warm_start is None else warm_start
    (earning,) = projector.best_earnings(prices[None], near, [start], [1])
    return earning


@each_device
@each_ordering
def test_projection_is_allowed_and_nearest(item, order_q):
    device, rng = device_of(item), np.random.default_rng(1)
    direct, reference = Projector(device, order_q), CvxpyProjector(device, order_q)
    warm_start = direct.new_warm_start()
    for reach in (0.05, 0.5, 0.5, 1, 1, 3, 3, 20):
        centre = rng.random() * device.fallback_setpoints
        target = centre + reach * device.size * rng.normal(size=(2, 2, SLOTS))
        given = target.copy()
        found, expected = direct.project(target, warm_start), reference.project(target)

        assert np.array_equal(target, given)
        assert excess(device, found, order_q) <= 1e-12
        assert excess(device, expected, order_q) <= 1e-7
        assert np.abs(found - expected).max() <= 1e-3 * device.size
        # Distance is the sharper test: an interior-point method nears a corner only slowly.
        nearest = np.linalg.norm(expected - target)
        assert np.linalg.norm(found - target) <= nearest + 1e-6 * device.size
        again = direct.project(found, direct.new_warm_start())
        assert np.abs(again - found).max() <= 1e-7 * device.size


@each_device
@each_ordering
def test_best_earning_is_a_true_bound_and_tight_at_the_best_point(item, order_q):
    device, rng = device_of(item), np.random.default_rng(2)
    projector = Projector(device, order_q)
    for unit in (1e-6, 1e5):
        prices = rng.normal(size=(2, 2, SLOTS)) * (rng.random((2, 2, SLOTS)) < 0.8)
        best = most_earning(device, prices, order_q)
        most, slack = unit * (prices * best).sum(), unit * device.size * SLOTS
        anywhere = projector.project(-best, projector.new_warm_start())

        for near in (best, anywhere, device.fallback_setpoints):
            bound = best_earning(projector, unit * prices, near)
            assert bound >= most - 1e-7 * slack
            if near is best or device.kind != "battery":
                assert bound <= most + 1e-5 * slack


@pytest.mark.parametrize("name", ["load", "clipped pv", "battery", "empty battery"])
@each_ordering
def test_each_row_of_prices_earns_what_it_would_alone(name, order_q):
    device = device_of(next(item for item in ITEMS if item.id == name))
    projector, units = Projector(device, order_q), np.array([1e-6, 0, 1e5, 1])
    prices = units[:, None, None, None] * np.random.default_rng(4).normal(size=(4, 2, 2, SLOTS))
    best = [
        most_earning(device, row / (unit or 1), order_q)
        for row, unit in zip(prices, units, strict=True)
    ]
    most, slack = (prices * best).sum(axis=(1, 2, 3)), units * device.size * SLOTS
    given, near, rounds = prices.copy(), best[2].copy(), [1, 1, 1, 4]
    starts = [projector.new_warm_start() for _ in units]

    found = projector.best_earnings(prices, near, starts, rounds)
    assert np.array_equal(prices, given)
    assert np.array_equal(near, best[2])
    assert (found >= most - 1e-7 * slack).all()
    tight = [1, 2] if device.store else slice(None)
    assert (found <= most + 1e-5 * slack)[tight].all()
    for row, start in enumerate(starts):
        own = projector.new_warm_start()
        alone = projector.best_earnings(prices[[row]], near, [own], [rounds[row]])
        assert alone == pytest.approx([found[row]], rel=1e-12, abs=0)
        assert np.array_equal(own, start)


@pytest.mark.parametrize("item", [i for i in ITEMS if isinstance(i, Battery)], ids=lambda i: i.id)
def test_a_stale_warm_start_changes_neither_projection_nor_bound(item):
    device, rng = device_of(item), np.random.default_rng(3)
    projector = Projector(device, True)
    target, prices = rng.normal(size=(2, 2, 2, SLOTS))
    stale = 5 * device.size * rng.normal(size=(2, SLOTS))

    fresh = projector.project(device.size * target, projector.new_warm_start())
    found = projector.project(device.size * target, stale.copy())
    assert np.abs(found - fresh).max() <= 1e-5 * device.size
    most = (prices * most_earning(device, prices, True)).sum()
    assert best_earning(projector, prices, fresh, stale) >= most - 1e-6 * device.size


def test_nothing_is_earned_at_no_price():
    device = device_of(ITEMS[-1])
    projector, zero = Projector(device, True), np.zeros((2, 2, SLOTS))
    assert best_earning(projector, zero, device.fallback_setpoints) == 0


def test_a_fixed_load_projects_onto_its_one_point():
    device = device_of(Load("fixed", "a", 80, 30, "demand"))
    direct, target = Projector(device, True), np.ones((2, 2, SLOTS))
    fallback = device.fallback_setpoints
    assert np.array_equal(direct.project(target, direct.new_warm_start()), fallback)
    assert np.array_equal(CvxpyProjector(device, True).project(target), fallback)
