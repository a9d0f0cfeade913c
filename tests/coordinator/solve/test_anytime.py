"""--anytime and --time-limit: real runs, rechecked by other code and against the central solver."""

import json
import shutil
import signal
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.agents.hosting import reporter
from feederflex.coordinator.results import progress
from tests.support.deployment import COLLECTOR, Bench
from tests.support.independent_physics import misses
from tests.support.runs import (
    ALGORITHMS,
    assert_same_answer,
    chance,
    crash,
    exactly,
    partition,
    simulate,
)
from tests.support.small_feeders import (
    COMMAND,
    TIMEOUT_S,
    VILLAGE,
    assert_deliverable,
    feederflex_command,
    summary_of,
    wait_until,
    with_feeder,
)

# One of ADMM's iterations then takes 0.4 virtual seconds.
SLOW = {"kind": "delay", "ms": 100}
ENDLESS = exactly(10**8)
slow = pytest.mark.slow


def run(*faults, scenario=VILLAGE, plan=None, out="run", **options):
    plan = {"faults": list(faults)} | (plan or {}) if faults else None
    options = {"algorithm": "admm", "runtime": "sim"} | options
    return feederflex.run(scenario, out=out, faults=plan, **options)


def assert_safe(result, optimum_kw):
    assert result.deliverable, result.reason
    assert_deliverable(result.folder)
    assert result.summary["voltage_breach_pu"] < 1e-8
    assert (1 - result.proved_gap) * optimum_kw <= result.geomean_width_kw * (1 + 1e-6)
    assert result.geomean_width_kw <= optimum_kw * (1 + 1e-6)
    assert feederflex.verify(result, central=False).faults == []


@pytest.fixture(scope="module")
def optimum_kw(village_runs):
    return village_runs["central"].geomean_width_kw


@pytest.fixture(scope="module")
def timed_out(tmp_path_factory):
    return run(SLOW, out=tmp_path_factory.mktemp("timed"), time_limit=9, **ENDLESS)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_iteration_limit_leaves_a_safe_band_only_with_the_flag(algorithm, optimum_kw):
    options = {"algorithm": algorithm, **exactly(12 if algorithm == "admm" else 120)}
    result, plain = run(anytime=True, **options), run(out="plain", **options)

    assert (result.status, plain.status) == ("safe", "not-converged")
    assert "iteration limit" in result.reason
    assert_safe(result, optimum_kw)
    assert (plain.deliverable, plain.proved_gap) == (False, None)
    assert result.summary["bytes"] == plain.summary["bytes"]
    assert plain.convergence["safe_width_kw"][-1] == pytest.approx(result.geomean_width_kw)


def test_a_run_that_ends_before_its_limit_ends_as_usual():
    assert_same_answer(simulate(VILLAGE, SLOW, algorithm="admm", time_limit=1e6), run())
    unmeetable = with_feeder(VILLAGE, v_min_pu=1.02)
    assert simulate(unmeetable, SLOW, algorithm="admm", time_limit=1e6).status == "infeasible"


def test_the_time_limit_is_in_virtual_seconds(timed_out, optimum_kw):
    assert (timed_out.status, timed_out.summary["virtual_s"]) == ("safe", 9)
    assert timed_out.summary["anytime"]
    assert_safe(timed_out, optimum_kw)
    widths_kw = timed_out.convergence["safe_width_kw"]
    assert (np.diff(widths_kw[np.isfinite(widths_kw)]) >= 0).all()


def test_a_safe_band_is_verified_dispatched_and_reported(timed_out, tmp_path):
    found = feederflex.verify(timed_out, write=False)
    assert found.faults == []
    assert found.gap <= timed_out.proved_gap
    setpoints = feederflex.dispatch(timed_out, timed_out.p_up_kw)
    assert np.bincount(setpoints["slot"], setpoints["p_kw"]) == pytest.approx(timed_out.p_up_kw)
    page = feederflex.report(timed_out, out=tmp_path / "page.html").read_text()
    for words in ("Checked out as a safe band", "Safe width against time", "against bytes"):
        assert words in page


@pytest.mark.parametrize(
    "edit", [{"proved_gap": 0}, {"status": "converged"}, {"safe_band": False}, {"bound_kw": 1}]
)
def test_verify_finds_a_claim_that_was_edited(timed_out, tmp_path, edit):
    folder = shutil.copytree(timed_out.folder, tmp_path / "edited")
    (folder / "summary.json").write_text(json.dumps(timed_out.summary | edit))
    assert not feederflex.verify(folder, central=False).passed


def test_with_no_safe_band_yet_it_ends_unconverged():
    result = run(SLOW, time_limit=1)
    assert (result.status, result.deliverable) == ("not-converged", False)
    assert result.reason == "the time limit of 1 s was reached; the agents had no safe band yet"
    with pytest.raises(feederflex.InputError, match="no band to dispatch"):
        feederflex.Dispatcher(result)


def test_progress_shows_only_a_band_that_stopping_would_leave(timed_out, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LINE_EVERY_S", 0)
    monkeypatch.setattr(reporter, "PROGRESS_EVERY", 1)
    checks = timed_out.convergence
    found_s = checks["seconds"][np.isfinite(checks["safe_width_kw"])][0]
    endings = set()
    for seconds in found_s + np.arange(0, 2, 0.1):
        result = run(SLOW, time_limit=seconds, force=True, progress=True, **ENDLESS)
        assert result.deliverable or "safe width" not in capsys.readouterr().err
        endings.add("safe" if result.deliverable else result.reason.rpartition("; ")[2])
    assert endings >= {"safe", "the agents' first safe band had not yet reached every bus"}
    assert "safe width" in capsys.readouterr().err


def test_a_time_limit_that_cannot_be_reached_gives_a_warning():
    assert "never reached" in run(time_limit=1, max_iterations=1).summary["warnings"][-1]


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), float("inf"), "soon", True])
def test_a_bad_time_limit_is_refused_by_name(seconds, timed_out):
    for start in (
        lambda: run(time_limit=seconds),
        lambda: feederflex.resume(timed_out.folder, time_limit=seconds),
        lambda: feederflex.deploy(VILLAGE, out="run", time_limit=seconds),
    ):
        with pytest.raises(feederflex.InputError, match="--time-limit: must be"):
            start()


def test_healed_faults_leave_the_same_safe_band():
    faults = (
        chance("drop", 0.2),
        crash("farm", 11, 0.5),
        partition(("grid", "square"), 14, seconds=1),
    )
    options = {"algorithm": "admm", "anytime": True, **exactly(18)}
    assert_same_answer(simulate(VILLAGE, *faults, **options), simulate(VILLAGE, **options))


@pytest.mark.parametrize(
    "outage", [crash("farm", 23, 500), crash("grid", 23, 500), partition(("square", "farm"), 23)]
)
def test_the_gate_closes_during_an_outage(outage, optimum_kw):
    result = run(outage, plan={"lost_after_s": 100}, time_limit=50, **ENDLESS)
    assert (result.status, result.summary["virtual_s"]) == ("safe", 50)
    assert_safe(result, optimum_kw)


def test_a_band_from_before_an_exclusion_is_not_offered():
    faults, plan = (SLOW, crash("school", 23)), {"on_lost": "exclude", "lost_after_s": 2}
    later = run(*faults, plan=plan, time_limit=25, out="later", **ENDLESS)
    assert (later.status, later.summary["lost"]) == ("safe", ["school"])
    assert "without school" in later.reason
    assert feederflex.verify(later).faults == []
    cellar = later.devices["device"] == "cellar"
    assert not later.devices["p_up_kw"][cellar].any()

    (excluded,) = (event for event in later.events if event["event"] == "excluded")
    just_after = run(*faults, plan=plan, time_limit=excluded["seconds"] + 0.5, **ENDLESS)
    assert (just_after.status, just_after.summary["lost"]) == ("not-converged", ["school"])
    assert just_after.reason.endswith("no safe band yet without the buses that were lost")


def test_false_data_proves_no_gap_and_offers_no_unsound_band():
    def lied_to(scale):
        lie = {"kind": "false-data", "bus": "farm", "scale": scale}
        return run(lie, out=f"by{scale}", anytime=True, **exactly(30))

    slightly, grossly = lied_to(1e-4), lied_to(-0.7)
    assert (slightly.status, slightly.proved_gap, slightly.bound_kw) == ("safe", None, None)
    assert_deliverable(slightly.folder)
    assert feederflex.verify(slightly).faults == []
    assert grossly.status == "not-converged"
    assert "safe band failed its check" in grossly.reason


@pytest.mark.parametrize("utility", ["log", "quadratic"])
@pytest.mark.parametrize("flow", ["linear", pytest.param("ac", marks=slow)])
@pytest.mark.parametrize("algorithm", ["admm", pytest.param("pcpm", marks=slow)])
def test_the_gap_holds_under_either_utility_and_flow(utility, flow, algorithm):
    scenario = with_feeder(VILLAGE, power_flow=flow)
    scenario = replace(scenario, objective=replace(scenario.objective, utility=utility))
    iterations = 80 if algorithm == "admm" else 300
    result = run(scenario=scenario, algorithm=algorithm, anytime=True, **exactly(iterations))
    assert result.status == "safe", result.reason
    found = feederflex.verify(result)
    assert found.faults == []
    assert found.gap <= result.proved_gap + 2e-3 * (flow == "ac") + 1e-6
    if flow == "ac":
        misses(result).assert_within_accuracy()


def test_resume_leaves_a_safe_run_alone_unless_it_is_given_time(timed_out, tmp_path):
    folder = shutil.copytree(timed_out.folder, tmp_path / "again")
    assert feederflex.resume(folder).summary == timed_out.summary

    longer = feederflex.resume(folder, time_limit=6)
    assert (longer.folder, longer.summary["virtual_s"]) == (folder, 15)
    assert longer.proved_gap <= timed_out.proved_gap
    assert_same_answer(longer, run(SLOW, time_limit=15, **ENDLESS))


def test_processes_stop_at_the_time_limit_and_go_on(village_file, optimum_kw):
    endless = "--algorithm", "admm", "--tolerance", 0, "--max-iterations", 10**8
    done = feederflex_command("run", village_file, "--out", "run", "--time-limit", 1.5, *endless)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("village: safe: the time limit of 1.5 s was reached")
    assert "safe width" in done.stderr or "no safe band yet" in done.stderr
    first = feederflex.read_run("run")
    assert_safe(first, optimum_kw)

    # Too short for an agent to rejoin, yet the band is not lost.
    again = feederflex.resume("run", time_limit=0.001)
    assert_safe(again, optimum_kw)
    assert again.geomean_width_kw >= first.geomean_width_kw


@slow
def test_an_experiment_sweeps_the_time_limit(village_file, tmp_path):
    file = tmp_path / "gate.toml"
    file.write_text(
        f"format = 1\n[run]\nscenario = '{village_file}'\nalgorithm = 'admm'\nruntime = 'sim'\n"
        "faults = 'lte'\ntolerance = 1e-6\n[sweep]\ntime-limit = [0.1, 6, 'none']\n"
    )
    done = feederflex.experiment(file, out="study", jobs=1)
    table = done.results
    assert list(table["status"]) == ["not-converged", "safe", "converged"]
    assert list(np.isfinite(table["proved_gap"])) == [False, True, False]
    assert -1e-6 <= table["gap"][1] <= table["proved_gap"][1]
    assert "proved_gap.png" in [plot.name for plot in done.plots]


@slow
@pytest.mark.parametrize("killed", [None, "farm"])
def test_a_deployment_stops_at_the_time_limit(tmp_path, optimum_kw, killed):
    buses = ["grid", "square", "farm", "school"]
    with Bench(tmp_path / "bench", VILLAGE, time_limit=4, **ENDLESS) as bench:
        bench.start(COLLECTOR, *buses)
        if killed:
            bench.wait_for(COLLECTOR, "safe width")
            bench.kill(killed)
            buses.remove(killed)
        assert set(bench.exit_codes(COLLECTOR, *buses)) == {0}
        assert bench.result().status == "safe"
        assert_safe(bench.result(), optimum_kw)


def interrupt_once_safe(*arguments, by=signal.SIGINT):
    command = [*COMMAND, *map(str, arguments)]
    with open("progress", "w+") as log, subprocess.Popen(command, stderr=log) as process:  # noqa: PTH123
        try:
            wait_until(lambda: log.seek(0) or "safe width" in log.read())
            process.send_signal(by)
            assert process.wait(TIMEOUT_S) == 130
        finally:
            process.kill()


@slow
@pytest.mark.parametrize(("runtime", "by"), [("processes", signal.SIGTERM), ("sim", signal.SIGINT)])
def test_an_interrupted_run_has_a_band_and_can_be_resumed(village_file, optimum_kw, runtime, by):
    options = "--runtime", runtime, "--faults", "fibre", "--tolerance", 0, "--anytime"
    interrupt_once_safe("run", village_file, "--out", "run", "--algorithm", "admm", *options, by=by)
    stopped = feederflex.read_run("run")
    assert stopped.status == "interrupted"
    assert_safe(stopped, optimum_kw)
    assert feederflex.dispatch(stopped, stopped.p_low_kw)
    assert "Checked out as a safe band" in feederflex.report(stopped).read_text()

    resumed = feederflex.resume("run", time_limit=0.5)
    assert resumed.status == "safe"
    assert resumed.geomean_width_kw >= stopped.geomean_width_kw


@slow
def test_a_safe_result_stays_until_its_resumed_run_has_another(timed_out, tmp_path, optimum_kw):
    folder = shutil.copytree(timed_out.folder, tmp_path / "again")
    interrupt_once_safe("resume", folder, "--time-limit", 1e6)
    assert summary_of(folder) == timed_out.summary

    assert_safe(feederflex.resume(folder, time_limit=6), optimum_kw)
    assert summary_of(folder)["virtual_s"] > 9
