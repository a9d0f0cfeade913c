"""Problem (18) by projections against the same problem in CVXPY: one solve, and whole runs."""

import numpy as np
import pytest

import feederflex
from feederflex.agents.algorithms.pcpm.bus_problem import DEVICES, DirectBusProblem, Predicted
from feederflex.agents.algorithms.pcpm.modelled import CvxpyBusProblem
from feederflex.agents.projection.devices import Devices
from feederflex.agents.site import Site
from feederflex.scenarios.problem import build_problem
from tests.support.random_feeders import random_feeder
from tests.support.small_feeders import VILLAGE, assert_deliverable

SCALES = pytest.mark.parametrize(("total_kw", "base_kv"), [(100, 0.4), (10_000, 20)])


def site_of(bus, power_scale, voltage_scale):
    return Site(
        name=bus.name,
        line=bus.line,
        children=bus.children,
        slots=bus.slots,
        devices=Devices(bus.devices, bus.slots, bus.ordering == "all", "direct"),
        fixed=np.zeros((2, 1, bus.slots)),
        v_min=np.full(bus.slots, bus.v_min - 1),
        v_max=np.full(bus.slots, bus.v_max - 1),
        v_no_load=1.0,
        utility=None,
        best_effort=False,
        size_below=(0.0,) * len(bus.children),
        power_scale=power_scale,
        voltage_scale=voltage_scale,
        depth=3,
    )


@SCALES
@pytest.mark.parametrize("seed", range(4))
def test_one_solve_agrees(seed, total_kw, base_kv):
    scenario = random_feeder(seed, 4, 6, total_kw=total_kw, base_kv=base_kv, tight=True)
    power, rng, binding = total_kw / 5000, np.random.default_rng(seed), 0
    for bus in build_problem(scenario).buses:
        site = site_of(bus, power, 0.05 / power)
        units = np.array([power, power, 0.05, *np.repeat(site.devices.sizes, 2)])[:, None, None]
        steps = units.ravel() * power * rng.uniform(0.05, 0.5, len(units))
        steps[4::2] = steps[3::2]  # a projection needs one step for a device's p and q
        previous = units * rng.normal(size=(len(units), 2, bus.slots))
        own, above, below = np.split(rng.normal(size=(6, 2, bus.slots)) / power, [2, 5])
        predicted = Predicted(own, above, below[0])

        found, multipliers = DirectBusProblem(site, steps).solve(previous, predicted)
        expected, duals = CvxpyBusProblem(site, steps).solve(previous, predicted)
        compared = slice(None) if bus.line else DEVICES  # the rest of (17) is not solved here
        np.testing.assert_allclose(
            (found / units)[compared], (expected / units)[compared], atol=1e-3
        )
        if bus.line:
            np.testing.assert_allclose(multipliers, duals, atol=1e-3 * 0.05 / steps[2])
            binding += np.count_nonzero(multipliers)
    assert binding


def assert_whole_runs_agree(scenario, folder, runtime="sim"):
    direct = feederflex.run(scenario, out=folder / "direct", runtime="sim")
    modelled = feederflex.run(scenario, out=folder / "cvxpy", runtime=runtime, local_solver="cvxpy")
    assert direct.status == modelled.status == "converged"
    assert modelled.geomean_width_kw == pytest.approx(direct.geomean_width_kw, rel=1e-3)
    assert modelled.width_kw == pytest.approx(direct.width_kw, rel=1e-2, abs=0.01)
    assert_deliverable(modelled.folder)
    return modelled


@pytest.mark.slow
def test_whole_runs_agree_at_400_volts_with_a_binding_limit(tmp_path):
    result = assert_whole_runs_agree(VILLAGE, tmp_path)
    assert result.buses["v_up_pu"].max() == pytest.approx(VILLAGE.feeder.v_max_pu, abs=1e-4)


def test_whole_runs_agree_at_20_kilovolts(tmp_path):
    assert_whole_runs_agree(
        random_feeder(1, 3, 4, total_kw=10_000, tight=False), tmp_path, "processes"
    )


@pytest.mark.slow
@SCALES
@pytest.mark.parametrize("seed", range(5))
def test_the_iterates_agree_on_tight_feeders(tmp_path, seed, total_kw, base_kv):
    scenario = random_feeder(seed, 4, 6, total_kw=total_kw, base_kv=base_kv, tight=True)
    options = {"runtime": "sim", "tolerance": 0, "max_iterations": 100}
    direct, modelled = (
        feederflex.run(scenario, out=tmp_path / solver, local_solver=solver, **options)
        for solver in ("direct", "cvxpy")
    )
    assert direct.iterations == modelled.iterations == 100
    for column in ("p_up_kw", "q_up_kvar", "p_low_kw", "q_low_kvar"):
        assert modelled.devices[column] == pytest.approx(
            direct.devices[column], abs=1e-4 * total_kw
        )
