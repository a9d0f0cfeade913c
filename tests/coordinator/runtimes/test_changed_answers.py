"""Best-effort delivery, noise and false data may change the answer, but never the truth of it."""

import random
from collections import defaultdict

import numpy as np
import pytest

from feederflex.agents.algorithms.admm import penalties
from feederflex.agents.algorithms.admm.method import Admm
from feederflex.coordinator.optimum.limits import width_kw
from feederflex.coordinator.optimum.solver import solve_centrally
from feederflex.scenarios.arrays import KW_PER_MW, LOW, UP, P, geomean
from feederflex.scenarios.problem import build_problem
from tests.coordinator.runtimes.test_exclusion import assert_optimal_without
from tests.coordinator.runtimes.test_random_plans import lines_of, random_faults
from tests.support.random_feeders import random_feeder
from tests.support.runs import (
    FORK,
    METHODS,
    assert_same_answer,
    chance,
    crash,
    exactly,
    method_name,
    nth_method,
    pause,
    quick_then_slow,
    simulate,
    total,
)

BEST_EFFORT = {"delivery": "best-effort"}
each_method = pytest.mark.parametrize("method", METHODS, ids=method_name)


def lie(kind, bus, scale, **keys):
    return {"kind": kind, "bus": bus, "scale": scale, **keys}


def assert_truthful(result, scenario):
    assert result.status in ("converged", "not-converged"), result.reason
    problem = build_problem(scenario)
    setpoints = solve_centrally(problem).setpoints
    best_kw = KW_PER_MW * (setpoints[:, P, UP] - setpoints[:, P, LOW]).sum(axis=0)
    weights = problem.goal.weights * (best_kw > 1e-4)
    gap = 1 - geomean(result.width_kw, weights) / geomean(best_kw, weights)
    assert result.summary["gap"] == pytest.approx(gap, rel=1e-4, abs=1e-4)
    if result.status == "converged":
        assert abs(gap) <= 1.01e-3
        voltages = np.array([result.buses["v_up_pu"], result.buses["v_low_pu"]])
        voltages = voltages[:, result.buses["bus"] != "0"]
        assert voltages.min() >= scenario.feeder.v_min_pu - 1e-4
        assert voltages.max() <= scenario.feeder.v_max_pu + 1e-4


@pytest.mark.parametrize("number", quick_then_slow(6, 200))
def test_a_random_plan_ends_and_is_judged_truly(number):
    rng = random.Random(number)
    scenario = random_feeder(number, buses=rng.randint(2, 5), slots=2)
    lines, limit = lines_of(scenario), rng.choice([3, 70, 150])
    faults, plan = random_faults(rng, lines, limit), {"lost_after_s": 60}
    if rng.random() < 0.6:
        plan |= BEST_EFFORT | {"deadline_ms": rng.choice([0.1, 20, 100])}
    if "delivery" not in plan or rng.random() < 0.3:
        scale = rng.choice([1e-6, 0.01, 0.5, -1, -2, 100, 1e9])
        faults.append(
            lie(rng.choice(["noise", "false-data"]), rng.choice(rng.choice(lines)), scale)
        )
    method = nth_method(number)
    result = simulate(scenario, *faults, plan=plan, seed=number, max_iterations=limit, **method)
    assert_truthful(result, scenario)


@each_method
def test_best_effort_converges_on_a_calm_link(method):
    result = simulate(FORK, plan=BEST_EFFORT, **method)
    assert result.status == "converged"
    assert_truthful(result, FORK)


@each_method
def test_best_effort_goes_on_without_a_late_neighbour(method):
    plan = BEST_EFFORT | {"deadline_ms": 10}
    result = simulate(FORK, pause("3", 5, 2), plan=plan, **exactly(30), **method)
    calm = simulate(FORK, plan=plan, **exactly(30), **method)
    assert (result.devices["p_up_kw"] != calm.devices["p_up_kw"]).any()
    assert_truthful(result, FORK)


@each_method
def test_best_effort_does_not_send_lost_values_again(method):
    loss = chance("drop", 0.2, from_iteration=2, to_iteration=29)
    result = simulate(FORK, loss, plan=BEST_EFFORT, **exactly(30), **method)
    lost_or_resent = total(result, "dropped", "iteration"), total(result, "messages", "retransmit")
    # Only the stopping check's notes travel reliably.
    assert lost_or_resent[0] > 20
    assert lost_or_resent[1] <= total(result, "dropped", "control", "retransmit") + 4


@pytest.mark.parametrize("seed", [0, 3, 6])
def test_admm_converges_though_values_are_lost_while_its_ease_changes(seed, monkeypatch):
    scenario = random_feeder(seed, buses=6, slots=6, tight=True)
    problem, several = build_problem(scenario), sorted(penalties.REVIEWS)[4]
    eases, iterate = defaultdict(list), Admm.iterate

    def watched(self, neighbours):
        eases[self.count].append(self.step_scale)
        return iterate(self, neighbours)

    monkeypatch.setattr(Admm, "iterate", watched)
    loss = chance("drop", 0.1, to_iteration=several + 5)
    # So small a tolerance keeps it from stopping before the reviews.
    options = {"algorithm": "admm", "seed": seed, "tolerance": 1e-4, "max_iterations": 1500}
    result = simulate(scenario, loss, plan=BEST_EFFORT, **options)

    assert result.status == "converged", result.reason
    assert result.iterations > several + 10
    assert total(result, "dropped", "iteration") > several / 2
    first, *others = eases[several + 10]
    assert first != pytest.approx(1)
    assert np.array(others) == pytest.approx(np.array([first] * 5))
    best_kw = width_kw(problem, solve_centrally(problem).setpoints)
    assert result.geomean_width_kw == pytest.approx(best_kw, rel=2e-4)
    assert_truthful(result, scenario)


@each_method
def test_best_effort_can_exclude(method):
    plan = BEST_EFFORT | {"on_lost": "exclude", "lost_after_s": 1}
    result = simulate(FORK, crash("2", 3), chance("drop", 0.01), plan=plan, **method)
    assert_optimal_without(result, FORK, ["2"])


@each_method
def test_a_lie_is_not_called_converged(method):
    tight = random_feeder(3, buses=4, slots=2, tight=True)
    liar = build_problem(tight).buses[1].name
    result = simulate(tight, lie("false-data", liar, 0.5), max_iterations=200, **method)
    assert result.status == "not-converged"
    assert_truthful(result, tight)


@each_method
def test_a_lie_that_stops_is_forgotten(method):
    result = simulate(FORK, lie("noise", "2", 0.3, to_iteration=3), **method)
    assert result.status == "converged"
    assert_truthful(result, FORK)


@each_method
def test_a_restarted_agent_tells_the_same_lies(method):
    noise, options = lie("noise", "2", 0.01), exactly(20) | method
    result = simulate(FORK, noise, crash("2", 10, 0.1), chance("drop", 0.1), **options)
    assert_same_answer(result, simulate(FORK, noise, **options))
    other_seed = simulate(FORK, noise, seed=1, **options)
    assert (result.devices["q_up_kvar"] != other_seed.devices["q_up_kvar"]).any()
