"""Runtimes, encodings, faults and lost controllers on unbalanced feeders."""

import functools
import signal
import subprocess

import pytest

import feederflex
from feederflex.protocol.messages import ENCODINGS
from tests.coordinator.runtimes.test_bridging import DELAY, assert_optimal_with_only_these_lost
from tests.support.days import assert_devices_kept_their_limits, for_slots, operated
from tests.support.deployment import COLLECTOR, Bench
from tests.support.random_fault_plans import PLANS_PER_FEEDER, check_plan
from tests.support.runs import (
    assert_same_answer,
    chance,
    crash,
    events,
    exactly,
    simulate,
    total,
)
from tests.support.small_feeders import COMMAND, TIMEOUT_S, wait_until
from tests.support.unbalanced_feeders import (
    centre_tap_with_neutral,
    delta_with_regulator,
    unbalanced_feeder,
    wye_with_laterals,
)

slow = pytest.mark.slow
WITHIN = 3e-3  # of the central width
#   grid - fork - town - mill
#               \- hamlet - farm
WYE = wye_with_laterals(slots=2)
#   grid - yard - head - fork - east
#                             \- west
DELTA = delta_with_regulator(slots=2)


@functools.cache
def calm(scenario_name="wye", **options):
    return simulate({"wye": WYE, "delta": DELTA}[scenario_name], **options)


def assert_optimal(result, scenario, lost=()):
    assert_optimal_with_only_these_lost(result, scenario, list(lost), WITHIN)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "admm", "encoding": "lazy8"},
        pytest.param({"algorithm": "pcpm", **exactly(80)}, marks=slow),
    ],
    ids=["admm", "pcpm"],
)
def test_processes_give_the_bytes_of_a_simulation(options, tmp_path):
    result = feederflex.run(DELTA, out=tmp_path, faults={"on_lost": "exclude"}, **options)
    simulated = calm("delta", **options)
    assert_same_answer(result, simulated)
    assert total(result, "bytes", "iteration") == total(simulated, "bytes", "iteration")


@pytest.mark.parametrize(
    ("algorithm", "encoding"), [("admm", "delta8"), pytest.param("pcpm", "lazy8", marks=slow)]
)
def test_faults_that_heal_change_nothing(algorithm, encoding):
    options = {"algorithm": algorithm, "encoding": encoding, **exactly(72)}
    restarts = crash("grid", 66, 0.1), crash("head", 67, 0), crash("east", 70, 0.2)
    result = simulate(DELTA, DELAY, chance("drop", 0.1), *restarts, **options)
    assert [event["checkpoint"] for event in events(result, "rejoin")] == [64] * 3
    assert_same_answer(result, calm("delta", **options))


def test_each_encoding_finds_the_band_in_fewer_bytes():
    sizes = []
    for encoding in ENCODINGS:
        result = calm(algorithm="admm", encoding=encoding)
        assert_optimal(result, WYE)
        sizes.append(total(result, "bytes", "iteration") / result.iterations)
    assert max(sizes[1:]) < sizes[0]


@slow
@pytest.mark.parametrize("algorithm", ["admm", "pcpm", "async"])
def test_lost_messages_need_not_be_sent_again(algorithm):
    plan = {"delivery": "best-effort"}
    result = simulate(WYE, DELAY, chance("drop", 0.03), plan=plan, algorithm=algorithm)
    assert total(result, "dropped", "iteration")
    is_warned = any("reliable delivery, or async" in text for text in result.summary["warnings"])
    assert is_warned == (algorithm != "async")
    assert_optimal(result, WYE)


def test_false_data_reaches_the_rows_of_each_conductor():
    lie = {"kind": "false-data", "bus": "hamlet", "scale": 0.5}
    honest, lying = (simulate(WYE, *lies, algorithm="admm", **exactly(3)) for lies in ([], [lie]))
    assert (honest.devices["p_up_kw"] != lying.devices["p_up_kw"]).any()


@pytest.mark.parametrize(
    "algorithm", ["admm", *(pytest.param(name, marks=slow) for name in ("pcpm", "async"))]
)
@pytest.mark.parametrize(("on_lost", "lost"), [("bridge", ["town"]), ("exclude", ["town", "mill"])])
def test_what_is_left_after_a_loss_is_solved_exactly(algorithm, on_lost, lost):
    plan = {"on_lost": on_lost, "lost_after_s": 1}
    result = simulate(WYE, crash("town", 3), plan=plan, algorithm=algorithm)
    assert_optimal(result, WYE, lost)


@slow
def test_a_lost_regulator_goes_on_moving():
    faults = crash("head", 3), crash("yard", 6)
    result = simulate(DELTA, *faults, plan={"on_lost": "bridge"}, algorithm="admm")
    assert_optimal(result, DELTA, ["yard", "head"])


@slow
@pytest.mark.parametrize("on_lost", ["exclude", "bridge"])
def test_a_lost_bus_rejoins(on_lost):
    plan = {"on_lost": on_lost, "rejoin": True, "lost_after_s": 2}
    result = simulate(WYE, DELAY, crash("hamlet", 3, 3), plan=plan, algorithm="admm")
    assert events(result, "returned")
    assert_optimal(result, WYE)


@pytest.mark.parametrize("on_lost", ["exclude", pytest.param("bridge", marks=slow)])
def test_a_day_is_planned_again_without_a_lost_bus(on_lost):
    """The slots that are left come to number as many as a bus's conductors."""
    plan, dead = {"on_lost": on_lost, "lost_after_s": 1}, for_slots("crash", 1, bus="hamlet")
    day = wye_with_laterals(slots=4)
    result = operated(day, dead, plan=plan, requests="lower", replan_every=1)
    assert list(result.plans["outcome"]) == ["adopted"] * 4
    assert result.operation["missed_kw"][1:].max() <= 0.1
    assert_devices_kept_their_limits(result)


@slow
def test_an_interrupted_run_resumes(tmp_path):
    fault = 'kind = "pause"\nbus = "fork"\nat_iteration = 68\nseconds = 500'
    (tmp_path / "plan.toml").write_text(f"lost_after_s = 600\n[[faults]]\n{fault}")
    command = [*COMMAND, "run", feederflex.save(DELTA, tmp_path / "in"), "--faults=plan.toml"]
    command += ["--out=run", "--algorithm=admm", "--max-iterations=72", "--tolerance=0"]
    log = tmp_path / "run" / "events.jsonl"
    with subprocess.Popen(command, cwd=tmp_path) as launcher:
        try:
            wait_until(lambda: log.exists() and "pause" in log.read_text())
            launcher.send_signal(signal.SIGINT)
            launcher.wait(TIMEOUT_S)
        finally:
            launcher.kill()
    result = feederflex.resume(tmp_path / "run")
    assert {event["checkpoint"] for event in events(result, "rejoin")} == {64}
    assert_same_answer(result, calm("delta", algorithm="admm", **exactly(72)))


@slow
def test_deployed_agents_give_the_same_setpoints(tmp_path):
    scenario = centre_tap_with_neutral(slots=2)
    buses = COLLECTOR, "grid", "pole", "drop", "home-1", "home-2"
    with Bench(tmp_path, scenario, faults={"on_lost": "bridge"}) as bench:
        bench.start(*buses)
        assert bench.exit_codes(*buses) == [0] * len(buses)
        result = bench.result()
    assert_same_answer(result, simulate(scenario, algorithm="admm"))


@slow
def test_an_experiment_runs_again_to_the_same_result(tmp_path):
    feederflex.save(WYE, tmp_path / "wye")
    (tmp_path / "study.toml").write_text(
        '[run]\nscenario = "wye/scenario.toml"\nruntime = "sim"\nalgorithm = "admm"\n'
        "curve = false\n"
    )
    done = feederflex.experiment(tmp_path / "study.toml", out=tmp_path / "first", jobs=1)
    assert list(done.results["status"]) == ["converged"]
    assert not feederflex.rerun(tmp_path / "first", tmp_path / "second").differences


@functools.cache
def small_feeder(number):
    return unbalanced_feeder(number, buses=5, slots=2)


@slow
@pytest.mark.parametrize("number", range(0, 4 * PLANS_PER_FEEDER, PLANS_PER_FEEDER))
def test_random_plans(number):
    check_plan(number, small_feeder, WITHIN)
