"""Limits that leave no room or hardly any, and runs that cannot end well.

On the lane, each MW from the barn raises the farm's squared voltage by 2·0.1/0.4² = 1.25.
"""

import json
from dataclasses import replace
from math import sqrt

import numpy as np
import pytest

import feederflex
from feederflex.agents.stopping import judge
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.model import Feeder, Line, Objective, Scenario
from feederflex.scenarios.profiles import Profiles
from tests.support.runs import ALGORITHMS, assert_same_answer, chance, crash, simulate

each_method = pytest.mark.parametrize("method", ["central", *ALGORITHMS])
each_utility = pytest.mark.parametrize("utility", ["log", "quadratic"])
NO_ROOM = "no room is left by the upper voltage limit at buses school, farm"


def lane(utility="log", weights=(1, 1, 1), demand=(0, 0, 0), x_ohm=0.0, **limits):
    lines = Line("grid", "school", 0.04, x_ohm), Line("school", "farm", 0.06, x_ohm)
    columns = {"sun": (0.62, 0.81, 0.9), "demand": demand, "worth": weights}
    return Scenario(
        "lane",
        60,
        Profiles(3, {name: np.array(values, float) for name, values in columns.items()}),
        Feeder("grid", 0.4, lines, **{"power_flow": "linear"} | {"v_substation_pu": 1.05} | limits),
        loads=(Load("dairy", "farm", 1.0, profile="demand"),),
        pv=(Pv("barn", "farm", 30.0, "sun"),),
        objective=Objective(utility, "worth"),
    )


def solved(scenario, method, folder, **options):
    if method == "central":
        return feederflex.central(scenario, out=folder)
    return feederflex.run(scenario, out=folder, runtime="sim", algorithm=method, **options)


def assert_closed(result, slots):
    assert result.status == "converged", result.reason
    assert (result.summary["closed_slots"], result.summary["geomean_width_kw"]) == (slots, 0)
    assert not result.width_kw[slots].any()
    found = feederflex.verify(result)
    assert (found.faults, found.checks[-1].passed) == ([], True)


def edit_summary(folder, **changes):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@each_method
@each_utility
@pytest.mark.parametrize(
    "weights", [(1, 1, 1), pytest.param((0.001, 1, 1000), marks=pytest.mark.slow)]
)
def test_a_source_at_its_limit_leaves_no_width(method, utility, weights, tmp_path):
    result = solved(lane(utility, weights), method, tmp_path, max_iterations=1000)
    assert_closed(result, [0, 1, 2])
    assert result.reason == f"no width in slots 0 to 2: {NO_ROOM}"


@each_method
@pytest.mark.parametrize(
    ("utility", "weights"),
    [
        ("log", (1, 1, 1)),
        ("quadratic", (1, 1, 1)),
        pytest.param("log", (1, 0.001, 1), marks=pytest.mark.slow),
        pytest.param("log", (0.001, 1000, 0.001), marks=pytest.mark.slow),
    ],
)
def test_the_other_slots_still_get_their_best(method, utility, weights, tmp_path):
    """The barn can give just what the dairy draws."""
    result = solved(lane(utility, weights, (10, 0, 5)), method, tmp_path, max_iterations=2000)
    assert_closed(result, [1])
    assert result.width_kw == pytest.approx([10, 0, 5], rel=3e-3)
    assert result.reason.startswith(f"no width in slot 1: {NO_ROOM}, so the geometric mean is zero")


@each_method
def test_an_empty_battery_at_the_lower_limit_has_no_width(method, tmp_path):
    empty = Battery("store", "farm", 20.0, 50.0, initial_kwh=0.0)
    scenario = replace(lane(v_substation_pu=0.95), pv=(), batteries=(empty,))
    result = solved(scenario, method, tmp_path, max_iterations=2000)
    assert_closed(result, [0, 1, 2])
    assert "the lower voltage limit at buses school, farm" in result.reason


@pytest.mark.parametrize("method", ["central", "admm"])
def test_a_narrow_slot_is_not_taken_for_a_closed_one(method, tmp_path):
    result = solved(lane(demand=(10, 0.2, 5)), method, tmp_path)
    assert (result.status, result.summary.get("closed_slots")) == ("converged", None)
    assert result.width_kw == pytest.approx([10, 0.2, 5], rel=5e-3)


def test_a_restarted_substation_remembers_the_closed_slots():
    scenario = lane(demand=(10, 0, 5))
    calm = simulate(scenario)
    assert calm.convergence["geomean_width_kw"][-2] == 0
    assert_same_answer(simulate(scenario, crash("grid", calm.iterations - 20, 0.1)), calm)


def test_verify_refuses_a_slot_that_is_wrongly_called_closed(tmp_path):
    solved(lane(demand=(10, 0, 5)), "central", tmp_path)
    edit_summary(tmp_path, closed_slots=[0, 1])
    summary, optimum = feederflex.verify(tmp_path).faults
    assert "not closed in each" in summary
    assert "slot 0 need not be closed" in optimum


@each_utility
def test_a_width_beyond_its_bound_is_never_converged(utility, monkeypatch, tmp_path):
    scenario, honest = lane(utility, v_substation_pu=1.0), judge.judge
    result = solved(scenario, "admm", tmp_path)
    low_kw = 0.9995 * result.summary["geomean_width_kw"]  # and no breach buys even this much
    edit_summary(tmp_path, bound_kw=low_kw)
    assert "the band itself is wider" in feederflex.verify(tmp_path, central=False).faults[0]

    monkeypatch.setattr(judge, "judge", lambda *a: replace(honest(*a), bound=low_kw / 1000))
    assert simulate(scenario, algorithm="admm", max_iterations=60).status == "not-converged"
    claim = {"bound": low_kw / 1000, "verdict": "converged"}
    monkeypatch.setattr(judge, "judge", lambda *a: replace(honest(*a), **claim))
    result = simulate(scenario)
    assert result.status == "not-converged"
    assert "above its bound" in result.reason


@each_method
def test_a_barely_infeasible_limit_is_proved_so(method, tmp_path):
    result = solved(lane(v_max_pu=1.05 - 1e-6), method, tmp_path, max_iterations=1000)
    assert result.status == "infeasible"
    assert "the upper voltage limit cannot be met" in result.reason


@pytest.mark.parametrize(
    "scenario",
    [lane(v_max_pu=sqrt(1.05**2 + 1.25e-5)), lane(x_ohm=0.05 / 800)],
    ids=["barely feasible", "r/x = 800"],
)
def test_a_long_run_says_what_holds_it_up(scenario, capsys):
    result = simulate(scenario, max_iterations=1200, progress=True)
    assert result.status == "not-converged"
    assert "held up by a breach" in result.reason
    assert capsys.readouterr().err.count(": held up by a breach") == 1


@pytest.mark.slow
def test_admm_stops_early_when_lost_messages_make_it_diverge():
    plan = {"delivery": "best-effort"}
    result = simulate("synthetic:12", chance("drop", 0.1), plan=plan, algorithm="admm", seed=1)
    assert (result.status, result.iterations < 200) == ("not-converged", True)
    assert "diverged, and was stopped" in result.reason
    assert "use reliable delivery" in result.reason
