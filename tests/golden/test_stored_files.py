"""What release 0.1.0 stored still opens, and carries on. Iteration counts are free to change."""

import contextlib
import json
import re
import shutil
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import feederflex

GOLDEN = Path(__file__).parent / "format-1"
COMMAND = [sys.executable, "-m", "feederflex"]
TIMEOUT_S = 60
BUSES = ("grid", "school", "farm", "7")
UPGRADE_STEP = "feeder.power_flow=linear"  # as CHANGELOG.md gives it for a user's own scenario
OPTIMUM_KW = 58.538199  # of runs/central
# The iteration of each interrupted run's checkpoints.
SAVED_AT = {
    "pcpm": 576,
    "pcpm-split": 896,
    "admm": 128,
    "plug-in": 64,
    "best-effort": 448,
    "exclude": 640,
}


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(GOLDEN, tmp_path / "copy"))


@pytest.fixture
def with_plug_in(monkeypatch):
    """For commands, so that the stored module stays out of this process."""
    monkeypatch.setenv("PYTHONPATH", str(Path("plug-in").absolute()), prepend=":")


def command(*words):
    done = subprocess.run([*COMMAND, *words], capture_output=True, text=True, timeout=TIMEOUT_S)
    assert done.returncode == 0, done.stdout + done.stderr


def assert_optimal(result, status="converged"):
    assert result.status == status, result.reason
    found = feederflex.verify(result.folder)
    assert found.passed, found.faults
    assert result.geomean_width_kw == pytest.approx(found.central_width_kw, rel=2e-3)


def assert_carried_on(result, stored, buses, saved_at):
    rejoined = [(e["bus"], e["checkpoint"]) for e in result.events if e["event"] == "rejoin"]
    assert sorted(rejoined) == [(bus, saved_at) for bus in sorted(buses)]
    assert "start-again" not in [event["event"] for event in result.events]
    saved_kw = stored.convergence["geomean_width_kw"][stored.convergence["iteration"] <= saved_at]
    widths_kw = result.convergence["geomean_width_kw"]
    assert widths_kw[: len(saved_kw)] == pytest.approx(saved_kw)
    # An algorithm that had lost its state could rejoin and converge too, but from further off.
    assert widths_kw[len(saved_kw)] == pytest.approx(saved_kw[-1], rel=0.02)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("file", ["by-hand/village.toml", "new/scenario.toml"])
def test_a_scenario_means_what_it_meant(file):
    checked = feederflex.check(f"scenarios/{file}", set=UPGRADE_STEP)
    scenario = checked.scenario
    assert ["linear flow ignores" in warning for warning in checked.warnings] == [True]
    ids = ["dairy", "classes", "houses", "bank", "barn", "store", "depot"]
    assert [device.id for device in scenario.devices] == ids
    store, main = scenario.batteries[0], scenario.feeder.lines[0]
    assert (store.capacity_kwh, store.min_kwh, store.initial_kwh) == (50, 4, 20)
    assert (main.id, main.ratio, main.rating_kva) == ("main", 0.998, 200)
    assert scenario.profiles.time == ("10:00", "11:00", "12:00", "13:00")

    result = feederflex.central(scenario, out="again")
    assert result.geomean_width_kw == pytest.approx(OPTIMUM_KW, rel=1e-5)
    assert result.p_baseline_kw == pytest.approx(feederflex.read_run("runs/central").p_baseline_kw)


def test_a_plan_with_every_kind_of_fault_means_what_it_meant():
    plan = Path("plans/every-fault.toml")
    village = feederflex.load("scenarios/by-hand/village.toml", UPGRADE_STEP)
    result = feederflex.run(village, algorithm="admm", runtime="sim", faults=plan, seed=1, out="x")
    assert_optimal(result)

    given, as_run = (tomllib.loads(file.read_text()) for file in (plan, Path("x/faults.toml")))
    for fault, understood in zip(given.pop("faults"), as_run["faults"], strict=True):
        assert fault.items() <= understood.items()
    assert given.items() <= as_run.items()
    outages = {e["event"]: (e["iteration"], e["lasts_s"]) for e in result.events if "lasts_s" in e}
    assert outages == {"partition": (10, 0.5), "crash": (20, 0.25), "pause": (30, 0.75)}
    assert result.links["dropped"].sum() > 0
    assert result.links["rejected"].sum() > 0


@pytest.mark.parametrize("name", ["finished", "central", "every-fault"])
def test_a_finished_run_is_verified_and_dispatched(name):
    result = feederflex.read_run(f"runs/{name}")
    assert_optimal(result)
    assert result.geomean_width_kw == pytest.approx(OPTIMUM_KW, rel=2e-3)

    request_kw = result.p_low_kw + result.width_kw * np.array([0, 1, 0.25, 0.5])
    setpoints = feederflex.dispatch(result.folder, request_kw)
    assert np.bincount(setpoints["slot"], setpoints["p_kw"]) == pytest.approx(request_kw, abs=1e-3)

    before = contents(result.folder)
    assert feederflex.resume(result.folder).status == "converged"
    assert contents(result.folder) == before


def test_a_run_opens_though_its_profiles_would_now_be_refused():
    with pytest.raises(feederflex.InputError, match="steps by 60 minutes"):
        feederflex.load("misfit-times/scenario.toml")
    result = feederflex.read_run("misfit-times")
    assert_optimal(result)
    assert feederflex.dispatch(result.folder, result.p_up_kw)["slot"].max() == 23
    assert "<svg" in feederflex.report(result.folder).read_text(encoding="utf-8")


@pytest.mark.parametrize("folder", ["runs/every-fault", "runs/central", "interrupted/pcpm"])
def test_a_stored_run_is_reported(folder):
    page = feederflex.report(folder).read_text(encoding="utf-8")
    assert "village" in page
    assert "<svg" in page


@pytest.mark.usefixtures("with_plug_in")
@pytest.mark.parametrize("name", SAVED_AT)
def test_an_interrupted_run_goes_on_from_its_checkpoints(name):
    folder, lost = f"interrupted/{name}", ["7"] if name == "exclude" else []
    stored = feederflex.read_run(folder)
    assert stored.status == "interrupted"

    command("resume", folder)

    result = feederflex.read_run(folder)
    assert_carried_on(result, stored, set(BUSES) - set(lost), SAVED_AT[name])
    assert_optimal(result, "degraded" if lost else "converged")
    assert result.summary["lost"] == lost
    for option in ("algorithm", "algorithm_sha256", "params", "encoding", "processes", "started"):
        assert result.summary[option] == stored.summary[option]


@pytest.mark.slow
@pytest.mark.usefixtures("with_plug_in")
def test_a_half_done_experiment_keeps_its_finished_runs_and_does_the_rest():
    out = Path("experiment/half-done")
    finished = ("central/0001", "runs/0001", "runs/0002")
    before = [contents(out / name) for name in finished]

    command("experiment", "experiment/study.toml", "--out", out, "--jobs", "1")

    assert [contents(out / name) for name in finished] == before
    runs = [feederflex.read_run(folder) for folder in sorted(out.glob("runs/*"))]
    assert [run.summary["algorithm"] for run in runs] == ["admm", "price_signals:PriceSignals"] * 2
    for run in runs:
        assert_optimal(run)
    _, *rows = (out / "results.csv").read_text().splitlines()
    assert len(rows) == 4
    assert all(",converged," in row for row in rows)
    assert list(out.glob("plots/*.png"))


def settle(deployment):
    """Edit only what docs/guides/deployment.md allows, and undo what Git does to the keys."""
    texts = {file: file.read_text() for file in deployment.glob("*/agent.toml")}
    with contextlib.ExitStack() as stack:
        moved = {}
        for text in texts.values():
            free = stack.enter_context(socket.socket())
            free.bind(("127.0.0.1", 0))
            moved[tomllib.loads(text)["listen"]] = f"127.0.0.1:{free.getsockname()[1]}"
    for file, text in texts.items():
        text = re.sub(r"127\.0\.0\.1:\d+", lambda address: moved[address[0]], text)
        file.write_text(text.replace("wait_s = 3600.0", f"wait_s = {TIMEOUT_S}"))
        file.with_name("secret.key").chmod(0o600)


def run_deployment(deployment, by_api="7"):
    """Each in a process of its own: one bus through the API, and the others by the command."""
    settle(deployment)
    script = (
        "import feederflex, json, sys; outcome = feederflex.agent(sys.argv[1]);"
        "print(json.dumps([outcome.bus, outcome.status, outcome.reason]))"
    )
    first = deployment / f"bus-{by_api}"
    lines = [[sys.executable, "-c", script, first]]
    lines += [[*COMMAND, "agent", f] for f in deployment.glob("*/agent.toml") if f.parent != first]
    with contextlib.ExitStack() as stack:
        processes = []
        for line in lines:
            process = subprocess.Popen(line, stdout=subprocess.PIPE, text=True)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        printed = [process.communicate(timeout=TIMEOUT_S)[0] for process in processes]
    assert [process.returncode for process in processes] == [0] * len(lines), printed
    bus, status, reason = json.loads(printed[0])
    assert (bus, status) == (by_api, "converged")
    assert reason
    return feederflex.read_run(deployment / "collector/run")


@pytest.mark.slow
def test_a_fresh_deployment_runs_with_its_own_copies_of_a_plug_in():
    shutil.rmtree("plug-in")
    result = run_deployment(Path("deployments/fresh"))
    assert_optimal(result)
    assert result.summary["algorithm"].endswith("price_signals.py:PriceSignals")
    assert result.summary["params"] == {"voltage_step": 0.08}


@pytest.mark.slow
def test_a_deployment_that_was_stopped_goes_on_from_its_journals_and_checkpoints():
    stored = feederflex.read_run("deployments/midway/collector/run")
    assert stored.status == "interrupted"
    result = run_deployment(Path("deployments/midway"))
    assert_carried_on(result, stored, BUSES, saved_at=576)
    assert_optimal(result)
