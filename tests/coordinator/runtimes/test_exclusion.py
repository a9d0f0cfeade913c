"""Controllers that stay silent, under `on_lost = "exclude"` and `"fail"`."""

import random
import re

import numpy as np
import pytest

from feederflex.coordinator.optimum.solver import solve_centrally
from feederflex.scenarios.arrays import KW_PER_MW, LOW, UP, P, geomean
from feederflex.scenarios.problem import build_problem
from tests.coordinator.runtimes.test_random_plans import lines_of, random_faults
from tests.support.random_feeders import random_feeder
from tests.support.runs import (
    FORK,
    METHODS,
    SETPOINT_COLUMNS,
    assert_same_answer,
    chance,
    crash,
    events,
    exactly,
    method_name,
    nth_method,
    on_tree,
    partition,
    pause,
    quick_then_slow,
    simulate,
)

EXCLUDE = {"on_lost": "exclude"}
each_method = pytest.mark.parametrize("method", METHODS, ids=method_name)


def assert_optimal_without(result, scenario, tops):
    """Against the central solver, and the voltages that the set-points give."""
    whole = build_problem(scenario)
    lost = whole.subtree(tops)
    problem = whole.with_fallback(lost)
    reference = solve_centrally(problem)
    assert sorted(result.summary["lost"]) == sorted(lost)
    if reference.status == "infeasible":
        assert result.status == "infeasible"
        return
    assert result.status == "degraded", result.reason

    columns = np.array([result.devices[name] for name in SETPOINT_COLUMNS]) / KW_PER_MW
    setpoints = columns.reshape(2, 2, len(problem.devices), -1).transpose(2, 1, 0, 3)
    for device, own in zip(problem.devices, setpoints, strict=True):
        if device.bus in lost:
            assert own == pytest.approx(device.fallback_setpoints, abs=1e-8)
    voltages = problem.flow(setpoints).voltage_pu[1:]
    assert voltages.min() >= scenario.feeder.v_min_pu - 1e-4
    assert voltages.max() <= scenario.feeder.v_max_pu + 1e-4
    best = (reference.setpoints[:, P, UP] - reference.setpoints[:, P, LOW]).sum(axis=0)
    best_kw = KW_PER_MW * geomean(best, problem.goal.weights * (best > 1e-7))
    assert result.geomean_width_kw == pytest.approx(best_kw, rel=1e-3, abs=1e-3)


@pytest.mark.slow
@each_method
def test_losing_734_of_ieee37(method):
    result = simulate("ieee37", crash("734", 5), plan=EXCLUDE, **method)
    assert result.status == "degraded"
    assert result.geomean_width_kw == pytest.approx(585.98, rel=1e-3)


@pytest.mark.parametrize("number", quick_then_slow(6, 60))
def test_random_losses_leave_the_central_optimum(number):
    rng = random.Random(number)
    scenario = random_feeder(number, buses=rng.randint(4, 7), slots=2)
    victims = rng.sample(build_problem(scenario).buses[1:], rng.randint(1, 2))
    faults = [chance("drop", 0.1)]
    for bus in victims:
        ends = rng.sample([bus.name, bus.line.parent], 2)
        endings = [crash(bus.name, 1), pause(bus.name, 1, 1e4), partition(ends, 1)]
        faults.append(rng.choice([*endings, partition(ends, 1, one_way=True)]))
    method = nth_method(number)
    result = simulate(scenario, *faults, plan=EXCLUDE, seed=number, **method)
    assert_optimal_without(result, scenario, [bus.name for bus in victims])


@pytest.mark.parametrize("number", quick_then_slow(6, 200))
def test_amid_any_healed_faults_only_the_dead_are_excluded(number):
    rng = random.Random(number)
    scenario, last = random_feeder(number, buses=rng.randint(3, 6), slots=1), rng.choice([5, 70])
    problem = build_problem(scenario)
    dead = [bus.name for bus in rng.sample(problem.buses[1:], rng.randint(1, 2))]
    faults = random_faults(rng, lines_of(scenario), last)
    faults += [crash(bus, rng.choice([1, 2, last - 3])) for bus in dead]
    plan = EXCLUDE | {"lost_after_s": 60}
    result = simulate(
        scenario, *faults, plan=plan, seed=number, **exactly(last), **nth_method(number)
    )
    assert result.status != "failed", result.reason
    # The first loss may use up the iterations before the second is due.
    struck = [event["bus"] for event in events(result, "crash") if event["lasts_s"] is None]
    assert result.summary["lost"] == problem.subtree(struck) != []


@each_method
@pytest.mark.parametrize(
    ("faults", "tops"),
    [
        ([crash("3", 2), crash("4", 2)], ["3", "4"]),
        ([crash("2", 2), crash("3", 2)], ["2"]),
        ([crash("3", 2), crash("2", 5)], ["2"]),
        ([crash("2", 2, restart_after_s=10.5), {"kind": "delay", "ms": 200}], ["2"]),
        ([crash("3", 2), crash("2", 2, 1), crash("2", 6, 1), crash("0", 6, 1)], ["3"]),
    ],
    ids=["two-at-once", "with-its-child", "one-after-another", "back-too-late", "parent-restarts"],
)
def test_the_rest_finish(method, faults, tops):
    result = simulate(FORK, *faults, plan=EXCLUDE, **method)
    assert_optimal_without(result, FORK, tops)
    excluded = [event["bus"] for event in events(result, "excluded")]
    assert set(tops) <= set(excluded)
    assert len(excluded) == len(set(excluded))


@each_method
def test_limits_that_fail_at_fallback_are_infeasible(method):
    # In full, the far load takes its bus to 0.9955 pu, even with all that bus 1 can do.
    scenario = on_tree({"1": "0", "2": "1"}, v_min_pu=0.9985)
    assert solve_centrally(build_problem(scenario)).status != "infeasible"
    result = simulate(scenario, crash("2", 1), plan=EXCLUDE, **method)
    assert result.status == "infeasible"
    assert_optimal_without(result, scenario, ["2"])


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ([crash("0", 3)], "bus 1 was waiting for the substation"),
        ([crash("3", 0)], "bus 2 was waiting for bus 3, which was silent .* during set-up"),
        ([partition(["1", "4"], 0)], "bus 1 was waiting for bus 4, .* during set-up"),
        ([crash("0", 3), crash("1", 3)], "bus [24] was waiting for bus 1"),
        ([crash(bus, 3) for bus in "012"], "bus [34] was waiting for bus [12]"),
        ([crash(bus, 3) for bus in "01234"], "every agent is dead"),
    ],
    ids=["substation", "set-up", "cut-in-set-up", "nobody-to-exclude", "orphans", "everyone"],
)
def test_some_losses_cannot_be_excluded(faults, words):
    result = simulate(FORK, *faults, plan=EXCLUDE)
    assert result.status == "failed"
    assert re.search(words, result.reason)


@pytest.mark.parametrize(
    ("fault", "waiting", "silent"),
    [
        (crash("3", 5), "2", "3"),
        (pause("4", 5, 11), "1", "4"),
        (partition(["2", "3"], 5, one_way=True), "3", "2"),
        (chance("corrupt", 1, link=["4", "1"], one_way=True, from_iteration=5), "1", "4"),
    ],
)
def test_failure_names_who_waited_for_whom(fault, waiting, silent):
    result = simulate(FORK, fault, **exactly(10))
    assert result.status == "failed"
    assert f"bus {waiting} was waiting for bus {silent}" in result.reason
    assert result.summary["virtual_s"] == pytest.approx(10, abs=0.01)
    assert result.geomean_width_kw is None


@each_method
@pytest.mark.parametrize("on_lost", ["fail", "exclude"])
@pytest.mark.parametrize(
    "fault",
    [crash("2", 5, 9.5), pause("2", 5, 9.5), partition(["1", "2"], 5, seconds=9.5)],
    ids=lambda fault: fault["kind"],
)
def test_an_outage_just_short_of_the_limit_loses_nobody(method, on_lost, fault):
    result = simulate(FORK, fault, plan={"on_lost": on_lost}, **exactly(10), **method)
    assert_same_answer(result, simulate(FORK, **exactly(10), **method))


def test_a_dead_substation_leaves_its_count_of_iterations():
    assert simulate(FORK, crash("0", 8), **exactly(10)).iterations == 7


def test_what_goes_wrong_beyond_a_lost_controller_does_not_matter():
    result = simulate(FORK, partition(["1", "2"], 2), crash("3", 2), plan=EXCLUDE)
    assert_optimal_without(result, FORK, ["2"])
