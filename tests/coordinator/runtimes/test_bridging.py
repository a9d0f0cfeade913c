"""`on_lost = "bridge"` and `rejoin`, against the central optimum of what is left."""

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.assessment import assess
from feederflex.coordinator.optimum.solver import solve_centrally
from feederflex.coordinator.results.tables import setpoints_kw
from feederflex.scenarios.arrays import KW_PER_MW
from feederflex.scenarios.problem import build_problem
from tests.support import random_fault_plans
from tests.support.random_ac_feeders import real_feeder
from tests.support.random_feeders import random_feeder
from tests.support.runs import FORK, crash, events, exactly, on_tree, simulate

BRIDGE = {"on_lost": "bridge"}
DELAY = {"kind": "delay", "ms": 50}
#   0 - 1 - 2 - 3 - 4
#            \- 5
LONG = on_tree({"1": "0", "2": "1", "3": "2", "4": "3", "5": "2"}, v_min_pu=0.975)


def assert_optimal_with_only_these_lost(result, scenario, lost, rel=1e-3):
    assert sorted(result.summary["lost"]) == sorted(lost)
    assert result.status == ("degraded" if lost else "converged"), result.reason
    problem = build_problem(scenario).with_fallback(lost)
    setpoints = setpoints_kw(result.devices, problem) / KW_PER_MW
    assert not assess(scenario, problem, setpoints).breaches
    best_kw = limits.width_kw(problem, solve_centrally(problem).setpoints)
    assert limits.width_kw(problem, setpoints) == pytest.approx(best_kw, rel=rel)


def pairs(result):
    return {"".join(sorted(ends)) for ends in result.links["sender"] + result.links["receiver"]}


@pytest.mark.parametrize("algorithm", ["pcpm", "pcpm-split", "admm", "async"])
def test_only_a_bridged_bus_falls_back_and_its_children_talk_to_its_parent(algorithm):
    result = simulate(LONG, DELAY, crash("2", 3), plan=BRIDGE, algorithm=algorithm)
    assert_optimal_with_only_these_lost(result, LONG, ["2"])
    assert pairs(result) == {"01", "12", "23", "34", "25"} | {"13", "15"}
    assert [event["bus"] for event in events(result, "bridged")] == ["2"]


def test_nobody_talks_beyond_one_hop_until_a_bus_is_lost():
    assert pairs(simulate(LONG, plan=BRIDGE, **exactly(5))) == {"01", "12", "23", "34", "25"}


@pytest.mark.parametrize("crashes", [{"2": 3, "3": 3}, {"3": 2, "2": 6}, {"1": 2, "2": 4, "4": 4}])
def test_several_losses_even_of_neighbours(crashes):
    faults = [crash(bus, iteration) for bus, iteration in crashes.items()]
    result = simulate(LONG, *faults, plan=BRIDGE, algorithm="admm")
    assert_optimal_with_only_these_lost(result, LONG, list(crashes))


def test_a_bridged_bus_keeps_its_voltage_limits():
    scenario = random_feeder(3, buses=6, slots=2, tight=True)
    for bus in build_problem(scenario).buses[1:]:
        result = simulate(scenario, crash(bus.name, 3), plan=BRIDGE, algorithm="admm")
        problem = build_problem(scenario).with_fallback([bus.name])
        if solve_centrally(problem).status == "infeasible":
            assert result.status == "infeasible"
        else:
            assert_optimal_with_only_these_lost(result, scenario, [bus.name])


@pytest.mark.slow
def test_a_bridge_under_ac_flow():
    scenario = real_feeder(0, 6)
    middle = next(bus.name for bus in build_problem(scenario).buses[1:] if bus.children)
    result = simulate(scenario, crash(middle, 3), plan=BRIDGE, algorithm="admm")
    assert_optimal_with_only_these_lost(result, scenario, [middle], rel=3e-3)


@pytest.mark.parametrize("on_lost", ["bridge", "exclude"])
@pytest.mark.parametrize("algorithm", ["pcpm", "admm", "async"])
def test_a_bus_that_returns_is_taken_in_again(on_lost, algorithm):
    plan = {"on_lost": on_lost, "rejoin": True, "lost_after_s": 2}
    slow = {"kind": "compute", "ms": 100, "bus": "0"}  # or the others would finish without it
    result = simulate(LONG, DELAY, slow, crash("2", 3, 2.1), plan=plan, algorithm=algorithm)
    assert_optimal_with_only_these_lost(result, LONG, [])
    assert [event["bus"] for event in events(result, "returned")] == ["2"]


@pytest.mark.parametrize("iteration", [9, 20, 25])
def test_rounding_does_not_unsettle_the_multipliers_of_twin_limits(iteration):
    """Bus 5 has no devices, and so the voltage of bus 1."""
    options = {"algorithm": "admm", "encoding": "lazy8", "max_iterations": 100}
    result = simulate(random_fault_plans.feeder(0), crash("2", iteration), plan=BRIDGE, **options)
    assert result.status == "degraded"


def test_without_rejoin_it_stays_out():
    plan = BRIDGE | {"lost_after_s": 2}
    result = simulate(LONG, DELAY, crash("2", 3, 3), plan=plan, algorithm="admm")
    assert events(result, "rejoin")
    assert_optimal_with_only_these_lost(result, LONG, ["2"])


@pytest.mark.parametrize("algorithm", [pytest.param("pcpm", marks=pytest.mark.slow), "admm"])
def test_the_others_go_on_from_where_they_were(algorithm):
    """The lost bus has nothing flexible, so the optimum stays where it was."""
    scenario = random_feeder(5, buses=8, slots=3, tight=True)
    problem = build_problem(scenario)
    idle = problem.buses[-1].name
    kinds = ("loads", "pv", "batteries")
    kept = {kind: tuple(d for d in getattr(scenario, kind) if d.bus != idle) for kind in kinds}
    scenario = type(scenario)(**vars(scenario) | kept)
    calm = simulate(scenario, algorithm=algorithm).iterations
    late = simulate(scenario, crash(idle, calm - 1), plan=BRIDGE, algorithm=algorithm)
    assert late.status == "degraded"
    assert late.iterations - calm < 0.7 * calm


def test_the_band_without_a_bus_is_verified_and_dispatched(tmp_path):
    plan = BRIDGE | {"faults": [crash("1", 3)]}
    result = feederflex.run(FORK, out=tmp_path, runtime="sim", algorithm="admm", faults=plan)
    assert feederflex.verify(tmp_path).passed
    upper, lower = (feederflex.dispatch(tmp_path, p) for p in (result.p_up_kw, result.p_low_kw))
    is_fixed = np.isclose(upper["p_kw"], lower["p_kw"])
    assert set(upper["bus"][~is_fixed]) == {"2", "3", "4"}


@pytest.mark.parametrize("processes", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_real_processes_are_bridged(processes, tmp_path):
    cut = {"kind": "partition", "link": ["1", "2"], "at_iteration": 3}
    plan = BRIDGE | {"lost_after_s": 3, "faults": [cut if processes else crash("2", 3)]}
    result = feederflex.run(LONG, out=tmp_path, algorithm="admm", faults=plan, processes=processes)
    assert_optimal_with_only_these_lost(result, LONG, ["2"])


@pytest.mark.slow
def test_a_real_process_rejoins(tmp_path):
    faults = [DELAY | {"ms": 100}, crash("2", 3, 4)]
    plan = BRIDGE | {"lost_after_s": 3, "rejoin": True, "faults": faults}
    result = feederflex.run(LONG, out=tmp_path, algorithm="admm", faults=plan)
    assert events(result, "bridged")
    assert_optimal_with_only_these_lost(result, LONG, [])


@pytest.mark.parametrize("on_lost", ["bridge", "exclude"])
def test_asynchronous_buses_that_ran_ahead_do_not_carry_a_run_past_its_limit(on_lost):
    plan = {"on_lost": on_lost, "lost_after_s": 1}
    result = simulate(LONG, crash("3", 5), plan=plan, algorithm="async", **exactly(40))
    (loss,) = events(result, "bridged") + events(result, "excluded")
    assert loss["iteration"] > 40
    assert result.iterations == 40
