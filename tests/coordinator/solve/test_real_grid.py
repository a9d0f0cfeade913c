"""AC flow and lossy stores, against published optima, the central solver and pandapower."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

import feederflex
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.model import BusLimits, Feeder, Line, Scenario
from feederflex.scenarios.profiles import Profiles
from tests.support.deployment import COLLECTOR, Bench
from tests.support.extreme_scenarios import odd_scenario
from tests.support.independent_physics import misses, power_flow
from tests.support.random_ac_feeders import REFERENCES, made_linear, real_feeder, reference_case
from tests.support.runs import (
    ALGORITHMS,
    assert_same_answer,
    chance,
    crash,
    nth_method,
    partition,
    quick_then_slow,
    simulate,
)
from tests.support.small_feeders import VILLAGE, feederflex_command, saved, with_feeder

EXAMPLES = Path(__file__).parents[3] / "examples"
SMALL = real_feeder(23, 5, 8)
SOLVERS = {"central": feederflex.central} | {
    name: partial(feederflex.run, algorithm=name, runtime="sim") for name in ALGORITHMS
}
each_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


@cache
def central(scenario):
    with TemporaryDirectory() as folder:
        return feederflex.central(scenario, out=folder).summary


def assert_near(result, width_kw, loss_kw, within=3e-3):
    assert result.status == "converged", result.reason
    assert result.summary["device_width_kw"] == pytest.approx(width_kw, rel=within)
    assert loss_kw is None or result.summary["mean_loss_kw"] <= 1.15 * loss_kw


def assert_optimal(result, scenario):
    assert_near(result, central(scenario)["device_width_kw"], central(scenario)["mean_loss_kw"])


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("solver", ["central", "admm"])
@pytest.mark.parametrize("name", REFERENCES)
def test_the_reference_optima_are_found_and_delivered(name, solver, tmp_path):
    result = SOLVERS[solver](reference_case(name), out=tmp_path)
    width_kw, loss_kw = REFERENCES[name][2:]
    assert_near(result, width_kw, loss_kw, 3e-3 if loss_kw else 1e-3)
    assert feederflex.verify(result, central=False).faults == []
    if loss_kw:
        misses(result, random_requests=1).assert_within_accuracy()


@pytest.mark.parametrize("seed", quick_then_slow(1, 18))
def test_random_feeders_are_solved_and_delivered(seed, tmp_path):
    scenario = real_feeder(seed, 4 + seed * 5 % 7, 12)
    result = feederflex.run(scenario, out=tmp_path, runtime="sim", **nth_method(seed + 2))
    assert_optimal(result, scenario)
    assert feederflex.verify(result).faults == []
    misses(result).assert_within_accuracy()


def test_the_independent_check_finds_a_linear_band_wanting(tmp_path):
    found = misses(feederflex.central(VILLAGE, out=tmp_path))
    assert found.meter_kw > 1
    assert found.voltage_pu > 1e-4


@each_solver
def test_the_tables_are_what_meters_read(solve, tmp_path):
    result = solve(SMALL, out=tmp_path)
    assert_optimal(result, SMALL)
    slots, table = SMALL.profiles.slots, result.devices
    for side in ("up", "low"):
        powers = (table[name].reshape(-1, slots) for name in (f"p_{side}_kw", f"q_{side}_kvar"))
        meter, voltages, lines = power_flow(SMALL, table["device"][::slots], *powers)
        assert getattr(result, f"p_{side}_kw") == pytest.approx(meter, abs=1e-3)
        expected = np.ravel([voltages[bus] for bus in result.buses["bus"][::slots]])
        assert result.buses[f"v_{side}_pu"] == pytest.approx(expected, abs=1e-7)
        expected = np.ravel([kva for _, kva in lines])
        assert result.lines[f"loading_{side}_kva"] == pytest.approx(expected, abs=1e-3)
        lost = result.lines[f"loss_{side}_kw"].sum()
        assert lost == pytest.approx(table[f"p_{side}_kw"].sum() - meter.sum(), abs=1e-2)
    loading = np.fmax(result.lines["loading_up_kva"], result.lines["loading_low_kva"])
    assert np.nanmax(loading / result.lines["rating_kva"]) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_stores_with_losses_reach_the_linear_optimum(algorithm):
    scenario = made_linear(SMALL)
    result = simulate(scenario, algorithm=algorithm)
    assert_near(result, central(scenario)["device_width_kw"], None, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("variant", ["cvxpy", "quadratic"])
def test_the_other_local_solver_and_utility(algorithm, variant):
    scenario = real_feeder(23, 5, 8, utility="quadratic") if variant == "quadratic" else SMALL
    solver = "cvxpy" if variant == "cvxpy" else "direct"
    assert_optimal(simulate(scenario, algorithm=algorithm, local_solver=solver), scenario)


@pytest.mark.parametrize("number", quick_then_slow(1, 3))
def test_faults_that_heal_change_no_set_point(number):
    line, method = SMALL.feeder.lines[0], nth_method(2 - number)
    faults = [chance("drop", 0.1), crash("2", 9, 1), crash("0", 14, 1)]
    faults.append(partition((line.from_bus, line.to_bus), 4, seconds=1))
    assert_same_answer(simulate(SMALL, *faults, **method), simulate(SMALL, **method))


@pytest.mark.parametrize("number", quick_then_slow(1, 12))
def test_an_excluded_subtree_still_has_its_losses_and_limits(number, tmp_path):
    scenario = real_feeder(number + 2, 7, 8, tight=False)
    plan = {"on_lost": "exclude", "faults": [crash(str(3 + number % 4), 3)]}
    result = feederflex.run(
        scenario, out=tmp_path, runtime="sim", faults=plan, **nth_method(number + 2)
    )
    if result.status == "infeasible":  # uncontrolled PV can pass a limit
        assert "wrongly" not in result.reason
        return
    assert result.status == "degraded", result.reason
    assert feederflex.verify(result).faults == []
    misses(result).assert_within_accuracy()


@pytest.mark.parametrize("algorithm", ["admm", pytest.param("pcpm", marks=pytest.mark.slow)])
def test_processes_and_their_checkpoints_give_the_simulated_set_points(algorithm, tmp_path):
    plan = {"faults": [crash("1", 22, 0.1), crash("0", 27, 0.1)]}
    result = feederflex.run(SMALL, out=tmp_path, algorithm=algorithm, faults=plan)
    assert result.agents["restarts"].sum() == 2
    assert_same_answer(result, simulate(SMALL, algorithm=algorithm))


@pytest.mark.slow
def test_a_deployment_gives_the_simulated_set_points(tmp_path):
    with Bench(tmp_path, SMALL, linger_s=5) as bench:
        bench.start(COLLECTOR, *"01234")
        assert_same_answer(bench.result(), simulate(SMALL, algorithm="admm"))


def spur(kw, **line):
    """Through 1 Ω at 1 kV, no more than 250 kW can be drawn."""
    feeder = Feeder("a", 1.0, (Line("a", "b", 1.0, 0.0, **line),), v_min_pu=0.5, power_flow="ac")
    return Scenario("spur", 60, Profiles(2, {}), feeder, (Load("x", "b", kw, min_fraction=0.9),))


@each_solver
@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (spur(50, rating_kva=40), "the rating cannot be met on line a-b"),
        (spur(300), "bus b"),
        (spur(1e5), "bus b"),
        (with_feeder(spur(50), buses=(BusLimits("b", 0.99),)), "lower voltage limit"),
    ],
    ids=["rating", "collapse", "far beyond collapse", "own limit"],
)
def test_a_feeder_with_no_band_is_infeasible_and_says_where(solve, scenario, words, tmp_path):
    result = solve(scenario, out=tmp_path)
    assert result.status == "infeasible"
    assert words in result.reason
    assert "nan" not in (tmp_path / "summary.json").read_text().lower()


@pytest.mark.parametrize("seed", [122, 222])
def test_a_flow_that_never_settles_ends_with_a_verdict(seed):
    result = simulate(odd_scenario(seed, real=True), algorithm="admm", max_iterations=1000)
    assert result.status == "infeasible"
    assert result.iterations < 1000


@each_solver
def test_a_rating_holds_at_the_busier_end(solve, tmp_path):
    """50 kVA sent at 1 kV is 50 A, which loses 2.5 kW in 1 Ω."""
    result = solve(spur(50, rating_kva=50), out=tmp_path)
    assert result.p_low_kw == pytest.approx(-50, rel=1e-3)
    assert result.devices["p_low_kw"] == pytest.approx(-47.5, rel=1e-3)


def test_a_linear_run_names_the_key_when_ac_flow_breaches_a_limit(tmp_path):
    lines = tuple(replace(line, rating_kva=20.0) for line in VILLAGE.feeder.lines)
    path = saved(with_feeder(VILLAGE, lines=lines), tmp_path)
    ended = feederflex_command("run", path, "--runtime", "sim", "--out", tmp_path / "run")
    assert ended.returncode == 0
    assert "the AC flow overloads line" in ended.stdout
    assert 'feeder.power_flow = "ac"' in ended.stdout


@pytest.mark.parametrize("command", [feederflex.run, feederflex.deploy])
def test_a_plug_in_that_cannot_do_ac_is_told_what_to_add(command, tmp_path):
    with pytest.raises(feederflex.InputError, match=r"cannot do AC.*define rating_multipliers"):
        command(SMALL, algorithm=f"{EXAMPLES}/price_signals.py:PriceSignals", out=tmp_path / "x")
    assert not (tmp_path / "x").exists()


@pytest.mark.parametrize(
    ("name", "scenario"),
    [
        ("price_signals.py:PriceSignals", made_linear(SMALL)),
        ("price_signals_ac.py:AcPriceSignals", SMALL),
    ],
    ids=["linear", "ac"],
)
def test_the_example_plug_ins_handle_the_new_devices(name, scenario):
    result = simulate(scenario, algorithm=f"{EXAMPLES}/{name}")
    assert_near(result, central(scenario)["device_width_kw"], None)
