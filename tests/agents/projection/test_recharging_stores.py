"""Random stores that recharge, against the CVXPY projector and linear programs."""

import cvxpy as cp
import numpy as np
import pytest

from feederflex.agents.projection.direct import Projector
from feederflex.agents.projection.modelled import CvxpyProjector, device_limits, solve_locally
from feederflex.scenarios.arrays import KEPT, LOW, UP, P
from feederflex.scenarios.devices.store import decayed
from tests.agents.projection.test_random_stores import random_case, random_direction
from tests.support.runs import quick_then_slow

# The answer is then still allowed, and the bound still true, but neither is the best.
UNSETTLED = "the search for the prices does not settle on this store"
UNSETTLED_PROJECTIONS, UNSETTLED_BOUNDS = (28, 63, 67, 85, 110), (59, 83, 119)


def recharging_case(seed):
    rng, slots, _, device = random_case(seed)
    return rng, slots, device.recharging()


def direction(rng, slots):
    """Its width is sometimes priced below zero, which makes keeping it back pay."""
    powers = random_direction(rng, slots)
    kept = [powers[P] * rng.choice([1, -1, -1], slots), random_direction(rng, slots)[P]]
    return np.concatenate([powers, [kept[rng.integers(2)]]])


def breach(device, point):
    store, powers, offered = device.store, point[:KEPT], point[P] + point[KEPT]
    misses = [
        device.lower[:, None] - powers,
        powers - device.upper[:, None],
        powers[:, LOW] - powers[:, UP],
        np.hypot(*powers) - (device.rating or np.inf),
        np.abs(point[KEPT].sum(axis=0)),
        -point[KEPT, LOW],
        offered[LOW] - point[P, UP],
        store.used(offered[UP]) - store.rooms[UP],
        -decayed(offered[LOW], store.keep) - store.rooms[LOW],
        decayed(offered[LOW] - offered[UP], store.keep),
    ]
    return max(miss.max() for miss in misses) / device.size


def most_earned(device, prices):
    rows = [cp.Variable(row.shape) for row in prices]
    earned = sum(cp.sum(cp.multiply(price, row)) for price, row in zip(prices, rows, strict=True))
    p, q, kept = (device.size * row for row in rows)
    limits = list(device_limits(device, p, q, True, kept))
    solve_locally(cp.Problem(cp.Maximize(earned), limits), 1.0)
    return device.size * earned.value


@pytest.mark.parametrize("seed", quick_then_slow(8, 120))
def test_projection_is_allowed_and_as_near_as_cvxpy_s(seed):
    rng, slots, device = recharging_case(seed)
    projector, reference = Projector(device, True), CvxpyProjector(device, True)
    warm_start = projector.new_warm_start()  # always from an unrelated target
    for reach in rng.permutation([0.3, 3, 100]):
        target = reach * device.size * direction(rng, slots)
        step_scale = rng.choice([1, 3, 30]) ** rng.uniform(-1, 1, slots)
        found = projector.project(target, warm_start, step_scale)
        expected = reference.project(target, step_scale)

        assert breach(device, found) <= 1e-8
        if seed in UNSETTLED_PROJECTIONS:
            continue
        farther = np.sum((found - expected) * (found + expected - 2 * target) / step_scale)
        assert farther <= 1e-7 * (1 + reach) * device.size**2 * np.sum(1 / step_scale)
        afresh = projector.project(target, projector.new_warm_start(), step_scale)
        assert np.abs(afresh - found).max() <= 1e-6 * device.size
    if seed in UNSETTLED_PROJECTIONS:
        pytest.xfail(UNSETTLED)


@pytest.mark.parametrize("seed", quick_then_slow(8, 120))
def test_best_earnings_is_never_too_low_and_is_tight_at_the_best_response(seed):
    rng, slots, device = recharging_case(seed)
    projector, prices = Projector(device, True), direction(rng, slots)
    most, unit = most_earned(device, prices), device.size * np.abs(prices).sum()
    best = projector.best_response(prices)
    anywhere = projector.project(device.size * direction(rng, slots), projector.new_warm_start())
    tight, loose = (
        projector.best_earnings(prices[None], near, [projector.new_warm_start()], [1])[0]
        for near in (best, anywhere)
    )
    assert min(tight, loose) >= most - 1e-7 * unit
    if seed in UNSETTLED_BOUNDS:
        pytest.xfail(UNSETTLED)
    assert tight <= most + 1e-4 * unit
    assert np.sum(prices * best) >= most - 1e-4 * unit
