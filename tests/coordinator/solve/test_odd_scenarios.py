"""Whatever is written reads back, and whatever is `converged` verifies."""

from functools import partial

import pytest

import feederflex
import feederflex.coordinator.solve.central  # or it would keep the first test's patched solver
from feederflex.coordinator.optimum import solver
from feederflex.protocol import plain
from tests.support.extreme_scenarios import odd_scenario
from tests.support.runs import ALGORITHMS, quick_then_slow

SIMULATE = partial(feederflex.run, runtime="sim", max_iterations=200)
SOLVERS = {"central": feederflex.central} | {a: partial(SIMULATE, algorithm=a) for a in ALGORITHMS}


@pytest.mark.parametrize("seed", [228, 250], ids=["in a width", "in a voltage"])
def test_set_points_keep_the_digits_that_would_show(seed, tmp_path):
    result = feederflex.central(odd_scenario(seed), out=tmp_path)
    assert (result.devices["p_up_kw"] != result.devices["p_up_kw"].round(6)).any()
    assert feederflex.verify(tmp_path).faults == []


def test_a_band_of_the_largest_width_must_still_prove_its_losses(tmp_path):
    """There the quadratic utility puts no price on width."""
    options = {"set": "feeder.power_flow=ac", "algorithm": "pcpm", "runtime": "sim"}
    result = feederflex.run(odd_scenario(204), out=tmp_path, **options)
    assert result.status == "converged"
    assert feederflex.verify(result).faults == []


@pytest.mark.parametrize("seed", quick_then_slow(4, 500))
def test_every_converged_run_verifies(seed, tmp_path, record_property, monkeypatch):
    solve_and_verify(odd_scenario(seed), tmp_path, record_property, monkeypatch)


@pytest.mark.parametrize("seed", quick_then_slow(1, 40))
def test_so_does_every_one_on_the_real_grid(seed, tmp_path, record_property, monkeypatch):
    solve_and_verify(odd_scenario(seed, real=True), tmp_path, record_property, monkeypatch)


def solve_and_verify(scenario, tmp_path, record_property, monkeypatch):
    solve_centrally, references = solver.solve_centrally, {}

    def solve_each_problem_once(problem):
        key = plain.pack([problem.buses, problem.goal])
        if key not in references:
            references[key] = solve_centrally(problem)
        return references[key]

    monkeypatch.setattr(solver, "solve_centrally", solve_each_problem_once)
    statuses = set()
    for name, solve in SOLVERS.items():
        result = solve(scenario, out=tmp_path / name)
        record_property(name, result.status)
        statuses.add(result.status)
        assert feederflex.read_run(result.folder).summary == result.summary
        assert result.status in ("converged", "infeasible", "not-converged"), result.reason
        if result.status == "converged":
            assert feederflex.verify(result.folder, write=False).faults == [], name
    # Far past the point of collapse, no solver is sure of a verdict under AC flow.
    collapses = any("they collapse" in warning for warning in result.summary["warnings"])
    assert statuses != {"not-converged"} or (collapses and scenario.feeder.power_flow == "ac")
