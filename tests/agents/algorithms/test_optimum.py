"""Every method reaches the central optimum, with no setting changed."""

from dataclasses import replace

import pytest

import feederflex
from feederflex.agents.algorithms.registry import BUILT_IN
from feederflex.coordinator.optimum.limits import width_kw
from feederflex.coordinator.optimum.solver import solve_centrally
from feederflex.protocol.messages import ENCODINGS
from feederflex.scenarios.problem import build_problem
from tests.support.random_feeders import random_feeder
from tests.support.runs import ALGORITHMS, quick_then_slow
from tests.support.small_feeders import VILLAGE, assert_deliverable, with_feeder

PUBLISHED_KW = {
    "ieee37": 829.41,
    "ieee37-tight": 658.54,
    "ieee37-half-pv": 599.64,
    "ieee37-big-battery": 1025.42,
    "ieee37-cloudy": 580.84,
}


def assert_optimal(scenario, folder, best_kw=None, **options):
    if best_kw is None:
        problem = build_problem(scenario)
        best_kw = width_kw(problem, solve_centrally(problem).setpoints)
    result = feederflex.run(scenario, out=folder, runtime="sim", **options)
    assert result.status == "converged", result.reason
    assert result.geomean_width_kw == pytest.approx(best_kw, rel=1e-3)
    assert result.bound_kw >= best_kw * (1 - 1e-5)
    assert_deliverable(folder)
    return result


@pytest.mark.parametrize("algorithm", ["admm", pytest.param("pcpm", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", PUBLISHED_KW)
def test_built_in_scenarios(name, algorithm, tmp_path):
    result = assert_optimal(name, tmp_path, PUBLISHED_KW[name], algorithm=algorithm)
    usual, tight = {"admm": (50, 250), "pcpm": (1000, 8000)}[algorithm]
    assert result.iterations <= (tight if name == "ieee37-tight" else usual)


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("algorithm", BUILT_IN)
def test_every_encoding_where_voltage_limits_bind(algorithm, encoding, tmp_path):
    result = assert_optimal(VILLAGE, tmp_path, algorithm=algorithm, encoding=encoding)
    assert result.buses["v_up_pu"].max() == pytest.approx(VILLAGE.feeder.v_max_pu, abs=1e-4)


@pytest.mark.parametrize("algorithm", BUILT_IN)
@pytest.mark.parametrize("seed", quick_then_slow(1, 30))
def test_random_feeders(seed, algorithm, tmp_path):
    scenario = random_feeder(seed, buses=4 + seed % 9, slots=6 + seed % 7)
    assert_optimal(scenario, tmp_path, algorithm=algorithm, encoding=ENCODINGS[seed % 3])


@pytest.mark.parametrize("algorithm", ["pcpm", "admm"])
@pytest.mark.parametrize(("total_kw", "base_kv"), [(100, 0.4), (10_000, 20)])
def test_from_low_to_medium_voltage(total_kw, base_kv, algorithm, tmp_path):
    scenario = random_feeder(1, 8, 8, total_kw=total_kw, base_kv=base_kv, tight=True)
    assert_optimal(scenario, tmp_path, algorithm=algorithm)


@pytest.mark.parametrize("algorithm", ["pcpm", "admm"])
def test_the_quadratic_utility(algorithm, tmp_path):
    scenario = replace(VILLAGE, objective=replace(VILLAGE.objective, utility="quadratic"))
    assert_optimal(scenario, tmp_path, algorithm=algorithm)


def test_the_papers_single_steps(tmp_path):
    scenario = random_feeder(4, buses=4, slots=4, total_kw=3000, tight=False)
    assert_optimal(scenario, tmp_path, param={"mu": 0.3, "eta": 0.3})


def test_admm_with_the_reference_solver(tmp_path):
    scenario = random_feeder(4, buses=4, slots=4, tight=False)
    assert_optimal(scenario, tmp_path, algorithm="admm", local_solver="cvxpy")


@pytest.mark.parametrize("algorithm", BUILT_IN)
def test_infeasibility_is_proved(algorithm, tmp_path):
    scenario = with_feeder(VILLAGE, v_min_pu=1.02)
    assert solve_centrally(build_problem(scenario)).status == "infeasible"
    result = feederflex.run(scenario, out=tmp_path, runtime="sim", algorithm=algorithm)
    assert result.status == "infeasible"


@pytest.mark.parametrize("algorithm", BUILT_IN)
def test_the_bound_is_true_however_poor_the_iterate(algorithm, tmp_path):
    best_kw = feederflex.central(VILLAGE, out=tmp_path / "central").geomean_width_kw
    for limit in (1, 3, 8):
        options = {"algorithm": algorithm, "max_iterations": limit, "runtime": "sim"}
        result = feederflex.run(VILLAGE, out=tmp_path / str(limit), **options)
        assert result.bound_kw >= best_kw


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_shared_processes_change_neither_setpoints_nor_counts(algorithm, tmp_path):
    options = {"algorithm": algorithm, "encoding": "delta8", "max_iterations": 40}
    alone = feederflex.run(VILLAGE, out=tmp_path / "a", runtime="sim", **options)
    shared = feederflex.run(VILLAGE, out=tmp_path / "b", processes=2, **options)
    assert len(set(shared.agents["pid"])) == 2
    assert len({(r.folder / "devices.csv").read_bytes() for r in (alone, shared)}) == 1
    for column in ("sender", "receiver", "messages", "bytes"):
        counted = [r.links[column][r.links["kind"] == "iteration"] for r in (alone, shared)]
        assert counted[0].tolist() == counted[1].tolist()


def test_too_many_processes_for_the_memory_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("feederflex.coordinator.runtimes.placement._free_bytes", lambda: 1e8)
    with pytest.raises(feederflex.InputError, match=r"37 processes would need .* --processes"):
        feederflex.run(out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_slot_that_the_quadratic_utility_closes_gives_a_mean_of_zero(tmp_path):
    scenario = random_feeder(8, buses=12, slots=24, utility="quadratic")
    central = feederflex.central(scenario, out=tmp_path / "central")
    ours = feederflex.run(scenario, out=tmp_path / "run", runtime="sim", algorithm="admm")
    assert ours.status == "converged"
    assert ours.geomean_width_kw == central.geomean_width_kw == 0
    assert ours.width_kw == pytest.approx(central.width_kw, abs=0.01 * central.width_kw.max())
    assert feederflex.verify(ours.folder).passed


@pytest.mark.slow
@pytest.mark.parametrize("seed", [111, 121, 127, 137, 203])
def test_admm_where_prices_have_far_to_climb(seed, tmp_path):
    scenario = random_feeder(seed, buses=4 + seed % 23, slots=6 + seed % 4 * 6)
    assert_optimal(scenario, tmp_path, algorithm="admm", max_iterations=400)


def test_lines_within_a_process_need_no_heartbeats(tmp_path):
    options = {"processes": 1, "faults": {"lost_after_s": 0.05}, "max_iterations": 400}
    links = feederflex.run(VILLAGE, out=tmp_path, tolerance=0, **options).links
    final_check = 4 * len(VILLAGE.feeder.lines)
    assert links["messages"][links["kind"] == "control"].sum() <= 2 * final_check
