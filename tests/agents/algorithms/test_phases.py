"""The agents on unbalanced feeders, against the central solver and a flow of the tests' own."""

import numpy as np
import pytest

import feederflex
from feederflex.agents.algorithms.admm import phase_sweep
from feederflex.agents.projection.devices import Devices
from feederflex.agents.projection.weighted import evenly_weighted
from feederflex.scenarios.devices.limits import Device
from tests.support import ROOT
from tests.support.unbalanced_feeders import HAND_WRITTEN, unbalanced_feeder, wye_with_laterals

EXAMPLE = f"{ROOT}/examples/price_signals_phases.py:PhasePriceSignals"
RESERVE = {
    "objective.utility": "reserve",
    "objective.products": [
        {"id": "up", "direction": "up", "price": 2.0},
        {"id": "down", "direction": "down", "price": 1.0},
    ],
}


def solved(scenario, algorithm, **options):
    result = feederflex.run(scenario, algorithm=algorithm, runtime="sim", **options)
    assert result.status == "converged", result.summary["reason"]
    return result


def assert_optimal(scenario, algorithm, **options):
    best = feederflex.central(scenario).summary["device_width_kw"]
    summary = solved(scenario, algorithm, **options).summary
    assert summary["device_width_kw"] == pytest.approx(best, rel=3e-3)
    assert summary["bound_kw"] >= (1 - 1e-3) * best


@pytest.mark.parametrize("algorithm", ["admm", "pcpm", "async", EXAMPLE])
@pytest.mark.parametrize("feeder", HAND_WRITTEN)
def test_each_algorithm_reaches_the_central_optimum(feeder, algorithm):
    assert_optimal(feeder(), algorithm, max_iterations=600)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 130))
def test_admm_reaches_the_optimum_of_a_generated_feeder(seed):
    assert_optimal(unbalanced_feeder(seed, 6 + seed % 11), "admm", max_iterations=400)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["pcpm", "async"])
@pytest.mark.parametrize("seed", range(100, 106))
def test_so_do_the_others(seed, algorithm):
    assert_optimal(unbalanced_feeder(seed), algorithm, max_iterations=4000)


@pytest.mark.parametrize("baseline", ["chosen", "uncontrolled"])
def test_reserve_earns_what_the_central_solver_finds(baseline):
    scenario = feederflex.load(wye_with_laterals(), RESERVE | {"objective.baseline": baseline})
    best = feederflex.central(scenario).summary["revenue"]
    assert solved(scenario, "admm").summary["revenue"] == pytest.approx(best, rel=3e-3)


def test_a_balanced_feeder_is_the_case_of_one_conductor():
    balanced = feederflex.load("synthetic:6", {"feeder.power_flow": "ac"})
    one = {"feeder.phases": "a", "feeder.base_kv": 3**0.5 * balanced.feeder.base_kv}
    ours, theirs = (solved(s, "admm") for s in (feederflex.load(balanced, one), balanced))
    assert ours.device_width_kw == pytest.approx(theirs.device_width_kw, rel=1e-3)
    assert ours.geomean_width_kw == pytest.approx(theirs.geomean_width_kw, rel=2e-3)


def test_legs_that_only_a_regulator_moves_do_not_hold_the_devices_still():
    assert_optimal(unbalanced_feeder(7), "admm", max_iterations=60)


def test_limits_that_cannot_be_met_are_named_by_bus_and_phase():
    scenario = feederflex.load(wye_with_laterals(), {"feeder.v_min_pu": 1.045})
    result = feederflex.run(scenario, runtime="sim")
    assert result.status == "infeasible"
    assert "(phase" in result.summary["reason"]


class Subclass(feederflex.Admm):
    pass


@pytest.mark.parametrize(
    "algorithm", [f"{ROOT}/examples/price_signals_ac.py:AcPriceSignals", Subclass, "pcpm-split"]
)
def test_an_algorithm_for_balanced_feeders_is_refused(algorithm):
    with pytest.raises(feederflex.InputError, match=r"only balanced feeders.*--balanced"):
        feederflex.run(wye_with_laterals(), algorithm=algorithm, runtime="sim")


def test_the_example_says_that_it_needs_phases():
    result = feederflex.run("synthetic:3", algorithm=EXAMPLE, runtime="sim")
    assert result.status == "failed"
    assert "needs an unbalanced feeder" in result.summary["reason"]


def test_h_arrives_whole_in_the_columns_that_are_sent():
    random = np.random.default_rng(0)
    old, new = (h + h.swapaxes(-1, -2) for h in random.normal(size=(2, 2, 3, 5, 5)))
    columns = np.array([[True, False, False], [False, True, True]])
    found, changed = phase_sweep.unpacked(old, phase_sweep.packed(new, columns))
    assert (changed == columns).all()
    assert (found == np.where(columns[..., None, None], new, old)).all()


@pytest.mark.parametrize("weight", [1.0, 0.2, 0.01])
def test_repeated_even_projections_reach_the_weighted_one(weight):
    lower, upper = np.array([[0.0], [-1.0]]), np.array([[1.0], [1.0]])
    devices = Devices([Device("pv", "1", "pv", lower, upper, 0 * upper, 1.0)], 1, True, "direct")
    p, q = 1.3, 2.5
    targets, point = np.reshape([p, p, q, q], (1, 2, 2, 1)), np.zeros((1, 2, 2, 1))
    for _ in range(200):
        point = devices.project(
            evenly_weighted(devices, targets, np.full((1, 1, 1), weight), point)
        )
    angles = np.linspace(0, np.pi / 2, 200_001)
    best = angles[((np.cos(angles) - p) ** 2 + weight * (np.sin(angles) - q) ** 2).argmin()]
    assert point[0, :, 0, 0] == pytest.approx([np.cos(best), np.sin(best)], abs=1e-4)
