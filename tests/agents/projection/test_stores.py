"""Lossy stores' projections and earning bounds, against their physics stated afresh in CVXPY."""

from math import exp

import cvxpy as cp
import numpy as np
import pytest

from feederflex.agents.projection.devices import Devices
from feederflex.agents.projection.direct import Projector
from feederflex.agents.projection.modelled import CvxpyProjector
from feederflex.scenarios.arrays import LOW, UP, P, Q
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.ev import Ev
from feederflex.scenarios.devices.heat_pump import HeatPump
from feederflex.scenarios.profiles import Profiles
from tests.agents.projection.test_direct import best_earning

SLOTS, HOURS = 10, 2.0
AIR = {"winter": np.linspace(-5, 8, SLOTS), "summer": 30 + 4 * np.sin(np.arange(SLOTS))}
ITEMS = [
    Battery("lossy", "a", 50, 150, 15, None, 0.9, 0.8),
    Battery("leaking", "a", 50, 300, 60, 70, 0.95, 0.95, 0.05),
    Battery("to be left full", "a", 20, 200, 0, 20, 0.9, 0.9, 0.001, final_min_kwh=180),
    Battery("to be left empty", "a", 20, 200, 0, 150, 0.95, 0.95, final_max_kwh=40),
    Battery("slow to charge", "a", 50, 400, charge_kw=15, max_kvar=45),
    Battery("slow to discharge", "a", 50, 150, 15, None, 0.9, 0.8, discharge_kw=30, max_kvar=20),
    Battery("only charging", "a", 50, 400, discharge_kw=0, max_kvar=0),
    Battery("below its floor", "a", 50, 150, 40, 25),
    Ev("commuter", "a", 11, 60, 20, 50, 2, 7, charge_efficiency=0.9),
    Ev("feeding back", "a", 11, 60, 10, 30, 1, 9, 7, 20, 0.9, 0.85),
    Ev("only just in time", "a", 5, 60, 10, 39.9, 0, 3),
    HeatPump("house", "a", 4, 3, 3, 8, 19, 23, "winter"),
    HeatPump("tent", "a", 9, 3, 2, 0.1, 18, 24, "winter"),
    HeatPump("office", "a", 30, 3, 0.4, 40, 22, 25, "summer", "cool"),
]


def physics(item, order_q):
    """Variables in kW, and the limits on them."""
    p, q = cp.Variable((2, SLOTS)), cp.Variable((2, SLOTS))
    limits = [p[UP] >= p[LOW], *([q[UP] >= q[LOW]] if order_q else [])]
    if isinstance(item, HeatPump):
        keep = exp(-HOURS / item.resistance_c_per_kw / item.capacitance_kwh_per_c)
        lift = item.resistance_c_per_kw * item.cop * (1 if item.mode == "heat" else -1)
        inside = (item.min_c + item.max_c) / 2
        for slot, outside in enumerate(AIR[item.ambient]):
            inside = keep * inside + (1 - keep) * (outside - lift * p[:, slot])
            limits += [inside >= item.min_c, inside <= item.max_c]
        return p, q, [*limits, p <= 0, p >= -item.rated_kw, q == 0]
    if isinstance(item, Ev):
        plugged = np.array([[item.arrival <= slot < item.departure for slot in range(SLOTS)]] * 2)
        limits += [q == 0, p <= item.discharge_kw * plugged, p >= -item.charge_kw * plugged]
        keep, final, least = 1, (item.required_kwh, None), min(item.min_kwh, item.initial_kwh)
    else:
        limits += [cp.norm(cp.vstack([p[s], q[s]]), axis=0) <= item.rating_kva for s in (UP, LOW)]
        stated = (-p, item.charge_kw), (p, item.discharge_kw), (cp.abs(q), item.max_kvar)
        limits += [power <= most for power, most in stated if most is not None]
        keep = (1 - item.self_discharge_per_hour) ** HOURS
        least = min(item.min_kwh, item.initial_kwh or item.min_kwh)
        final = item.final_min_kwh, item.final_max_kwh
    upper = lower = item.initial_kwh or (item.min_kwh + item.capacity_kwh) / 2
    for up, low in zip(HOURS * p[UP], HOURS * p[LOW], strict=True):
        upper = keep * upper - cp.maximum(
            item.charge_efficiency * up, up / item.discharge_efficiency
        )
        lower = keep * lower - item.charge_efficiency * low
        limits += [upper >= least, lower <= item.capacity_kwh]
    return p, q, [*limits, upper >= (final[0] or 0), lower <= (final[1] or item.capacity_kwh)]


def solved(objective, p, q, limits):
    cp.Problem(objective, limits).solve(solver=cp.CLARABEL)
    return np.array([p.value, q.value]) / 1000


@pytest.mark.parametrize("item", ITEMS, ids=lambda item: item.id)
@pytest.mark.parametrize("order_q", [True, False], ids=["all", "active"])
def test_projections_and_earnings(item, order_q):
    device, rng = item.limits(Profiles(SLOTS, AIR), 60 * HOURS), np.random.default_rng(0)
    direct, (p, q, limits) = Projector(device, order_q), physics(item, order_q)
    for reach in (0.2, 1, 10):
        target = reach * device.size * rng.normal(size=(2, 2, SLOTS))
        distance = cp.norm(cp.vstack([p - 1000 * target[P], q - 1000 * target[Q]]), "fro")
        expected = solved(cp.Minimize(distance), p, q, limits)
        found = direct.project(target, direct.new_warm_start())
        assert np.abs(found - expected).max() <= 2e-3 * reach * device.size
        assert (
            np.linalg.norm(found - target) <= np.linalg.norm(expected - target) + 1e-6 * device.size
        )
        p.value, q.value = 1000 * found
        assert max(np.max(limit.violation()) for limit in limits) <= 1e-5
    modelled = CvxpyProjector(device, order_q).project(target)
    assert np.abs(modelled - found).max() <= 1e-3 * device.size

    prices = rng.normal(size=(2, 2, SLOTS))
    earning = cp.sum(cp.multiply(prices[P], p) + cp.multiply(prices[Q], q))
    best = solved(cp.Maximize(earning), p, q, limits)
    most, slack = (prices * best).sum(), device.size * SLOTS
    assert best_earning(direct, prices, found) >= most - 1e-7 * slack
    # A limit on vars flattens the inverter's circle, so its prices need the exact search.
    rounds = 2 if getattr(item, "max_kvar", None) else 1
    (tight,) = direct.best_earnings(prices[None], best, [direct.new_warm_start()], [rounds])
    assert tight == pytest.approx(most, abs=1e-5 * slack)


@pytest.mark.parametrize("item", [Battery("ideal", "a", 50, 150), *ITEMS], ids=lambda item: item.id)
@pytest.mark.parametrize(("order_q", "spread"), [(True, 3), (False, 30)], ids=["all", "active"])
def test_each_slot_s_distance_is_divided_by_its_ease(item, order_q, spread):
    device, rng = item.limits(Profiles(SLOTS, AIR), 60 * HOURS), np.random.default_rng(1)
    step_scale = spread ** rng.uniform(-1, 1, SLOTS)
    target = device.size * rng.normal(size=(2, 2, SLOTS))
    p, q, limits = physics(item, order_q)
    away = cp.vstack([p - 1000 * target[P], q - 1000 * target[Q]]) @ np.diag(step_scale**-0.5)
    expected = solved(cp.Minimize(cp.norm(away, "fro")), p, q, limits)

    def distance(point):
        return np.linalg.norm((point - target) / np.sqrt(step_scale))

    for solver in ("direct", "cvxpy"):
        (found,) = Devices([device], SLOTS, order_q, solver).project(target[None], step_scale)
        assert np.abs(found - expected).max() <= 2e-3 * device.size
        assert distance(found) <= distance(expected) + 1e-6 * device.size
        p.value, q.value = 1000 * found
        assert max(np.max(limit.violation()) for limit in limits) <= 1e-5


def test_an_ease_of_the_wrong_length_never_reaches_the_kernel():
    devices = Devices([ITEMS[0].limits(Profiles(SLOTS, AIR), 60 * HOURS)], SLOTS, True, "direct")
    with pytest.raises(ValueError, match="reshape"):
        devices.project(devices.fallback, np.ones(1))
