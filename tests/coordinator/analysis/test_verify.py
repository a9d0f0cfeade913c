"""`verify` passes honest folders, fails edited and damaged ones, and warns of AC breaches."""

import contextlib
import json
import re
import shutil
import signal
from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.analysis.band import Band
from feederflex.coordinator.analysis.theory_figures import KEYS
from feederflex.coordinator.analysis.verification import examine
from feederflex.coordinator.optimum.limits import width_kw
from feederflex.coordinator.results.events import Delivered
from feederflex.coordinator.results.progress import Progress
from feederflex.coordinator.results.tables import read_columns, setpoint_tables, write_columns
from feederflex.scenarios.arrays import LOW, UP, P, Q
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.model import Feeder, Line, Scenario
from feederflex.scenarios.profiles import Profiles
from tests.support import ROOT
from tests.support.days import HOMES, operated
from tests.support.feeder_with_every_device import (
    HAMLET,
    command,
    edit_summary,
    read_rows,
    with_feeder,
    write_rows,
)
from tests.support.random_feeders import random_feeder


@pytest.fixture(autouse=True)
def _few_dispatches(monkeypatch):
    monkeypatch.setattr("feederflex.coordinator.analysis.verification._MOST_DISPATCHES", 20)


def failed(folder, central=False):
    found = feederflex.verify(folder, central=central, write=False)
    json.dumps(found.summary, allow_nan=False)
    return {check.name for check in found.checks if check.passed is False}


def forge(folder, change):
    """Change the set-points, and bring the other tables into line with them."""
    band = Band.of(feederflex.read_run(folder))
    setpoints = band.setpoints.copy()
    change(dict(zip((d.id for d in HAMLET.devices), setpoints, strict=True)))
    for name, table in setpoint_tables(band.scenario, band.problem, setpoints).items():
        write_columns(folder / f"{name}.csv", table)
    edit_summary(folder, ac=feederflex.verify(folder, central=False, write=False).ac_figures)
    return width_kw(band.problem, setpoints)


@pytest.mark.parametrize("name", ["converged", "degraded", "central"])
def test_an_honest_run_passes_every_check(runs, name):
    before = sorted(runs[name].folder.iterdir())
    found = feederflex.verify(runs[name], write=False)
    assert [check.passed for check in found.checks] == [True] * len(found.checks)
    assert found.warnings == ()
    assert found.central_width_kw == pytest.approx(runs[name].geomean_width_kw, 1e-3)
    assert examine(runs[name]).faults == []  # from memory, where figures are NumPy's
    assert sorted(runs[name].folder.iterdir()) == before


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 40))]
)
def test_no_false_alarm_on_random_feeders(seed, tmp_path):
    scenario = random_feeder(seed, 1 + seed % 7, 6, utility="quadratic" if seed % 2 else "log")
    run = feederflex.run(scenario, out=tmp_path, runtime="sim", algorithm="admm")
    assert feederflex.verify(run).faults == []


def test_a_run_with_no_band_fails(runs, tmp_path):
    assert "status" in failed(runs["not-converged"].folder)
    infeasible = feederflex.central(with_feeder(HAMLET, v_min_pu=1.04), out=tmp_path)
    assert failed(infeasible.folder, central=True) == {"status"}


@pytest.mark.parametrize("name", ["envelope", "devices", "buses"])
def test_an_edit_of_any_column_or_row_is_caught(folder, name):
    path = folder / f"{name}.csv"
    rows = read_rows(path)
    for column, heading in enumerate(rows[0]):
        for row in (1, len(rows) - 1):
            cell, edited = rows[row][column], [list(cells) for cells in rows]
            nudge = 1e-6 if heading.endswith("_pu") else 0.02
            is_number = re.search("_k|_pu", heading)
            edited[row][column] = str(float(cell or 0) + nudge) if is_number else f"{cell}1"
            write_rows(path, edited)
            assert failed(folder), (heading, row)
    swapped = [rows[0], rows[2], rows[1], *rows[3:]]
    for edited in (rows[:-1], [*rows, rows[-1]], [*rows[:-1], rows[-2]], swapped):
        write_rows(path, edited)
        assert failed(folder)
    write_rows(path, rows)
    assert not failed(folder)


@pytest.mark.parametrize(
    ("name", "column"),
    [
        *(("links", column) for column in ("sender", "receiver", "kind", "messages", "bytes")),
        *(("convergence", column) for column in ("iteration", "geomean_width_kw", "bound_kw")),
        *(("convergence", column) for column in ("voltage_breach_pu", "messages", "bytes")),
        ("agents", "bus"),
    ],
)
def test_an_edit_of_the_agents_records_is_caught(folder, name, column):
    rows = read_rows(folder / f"{name}.csv")
    position = rows[0].index(column)
    rows[-1][position] = f"1{rows[-1][position]}"
    write_rows(folder / f"{name}.csv", rows)
    assert failed(folder) == {"agents"}


def test_an_edit_of_any_figure_in_the_summary_is_caught(runs, folder):
    summary = runs["converged"].summary
    edits = [
        *((key, summary[key] + 0.01) for key in ("geomean_width_kw", "bound_kw", *KEYS[:3])),
        *[("device_width_kw", summary["device_width_kw"] + 0.01), ("mean_loss_kw", 1.0)],
        *((key, summary[key] + 1) for key in ("messages", "bytes", "iterations")),
        *[("iterations", 1), ("reported_iteration", 1), ("voltage_breach_pu", 1e-5)],
        *[("status", "degraded"), ("status", "failed"), ("lost", ["barn"]), ("scenario", "x")],
        *[("held_back_by", "voltage"), ("tolerance", -1), ("gap", 0.5), ("format", 3)],
    ]
    for key, value in edits:
        (folder / "summary.json").write_text(json.dumps(summary | {key: value}))
        assert failed(folder), key


def test_no_value_in_the_summary_gives_a_traceback(runs, folder):
    summary = runs["converged"].summary
    for key in ("status", "runtime", "lost", "iterations", "geomean_width_kw", "bound_kw"):
        for value in (None, "x", [[]], {"a": 1}, float("nan"), 10**400):
            (folder / "summary.json").write_text(json.dumps(summary | {key: value}))
            assert failed(folder) or key == "runtime", (key, value)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("scenario.toml", "r_ohm = 0.04", "r_ohm = 0.041"),
        ("scenario.toml", "ratio = 0.995", "ratio = 0.996"),
        ("scenario.toml", "v_min_pu = 0.95", "v_min_pu = 0.999"),
        ("scenario.toml", "p_kw = 120", "p_kw = 121"),
        ("scenario.toml", "capacity_kwh = 90", "capacity_kwh = 89"),
        ("scenario.toml", "capacity_kwh = 90", "capacity_kwh = 91"),
        ("scenario.toml", "min_fraction = 0.6", "min_fraction = 0.5"),
        ("scenario.toml", "slot_minutes = 360", "slot_minutes = 300"),
        ("profiles.csv", "0.7", "0.71"),
    ],
)
def test_an_edit_of_the_scenario_is_caught(folder, name, old, new):
    text = (folder / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new))
    assert failed(folder)


@pytest.mark.parametrize(
    ("device", "at", "kw", "check"),
    [
        ("roof", (P, UP, 2), 25, "devices"),
        ("cellar", (P, UP, 1), 9, "devices"),
        ("cellar", (Q, UP, 0), 10.5, "devices"),
        ("heating", (P, UP, 0), -12.1, "ordering"),
        ("roof", (Q, LOW, 0), -900, "voltages"),
    ],
)
def test_a_breach_is_caught_though_the_tables_agree(folder, device, at, kw, check):
    forge(folder, lambda devices: devices[device].__setitem__(at, kw / 1000))
    assert check in failed(folder) - {"tables"}


def test_a_narrow_band_with_a_false_proof_is_caught_by_the_central_solve(runs, tmp_path):
    folder = shutil.copytree(runs["central"].folder, tmp_path / "run")
    width = forge(folder, lambda devices: devices["roof"].__setitem__((P, LOW, 1), 0.01))
    edit_summary(
        folder,
        geomean_width_kw=width,
        device_width_kw=width,
        bound_kw=width,
        held_back_by="ratings",
    )
    assert (failed(folder), failed(folder, central=True)) == (set(), {"optimum"})


def test_a_damaged_or_missing_file_is_a_fault(folder):
    tables = ("envelope", "devices", "buses", "links", "agents", "convergence", "profiles")
    for path in (
        folder / n for n in ("summary.json", "scenario.toml", *(f"{t}.csv" for t in tables))
    ):
        whole = path.read_bytes()
        for damaged in (
            b"",
            b"\n",
            b"\xff\x00" * 9,
            whole[: len(whole) // 2 | 1],
            whole.split()[0],
        ):
            path.write_bytes(damaged)
            assert failed(folder), (path.name, damaged)
        if path.name != "summary.json":
            path.unlink()
            assert failed(folder), path.name
        path.write_bytes(whole)


def test_ac_files_hold_the_metered_band(runs, folder):
    found, run = feederflex.verify(folder, central=False), runs["converged"]
    ac, buses = read_columns(folder / "ac.csv"), read_columns(folder / "ac_buses.csv")
    page = (ROOT / "docs/guides/using-the-band.md").read_text(encoding="utf-8")
    assert not [name for name in (*ac, *buses, *KEYS) if f"`{name}`" not in page]
    for side in ("up", "low"):
        losses, voltages = ac[f"loss_{side}_kw"], buses[f"v_{side}_pu"]
        assert losses.min() > 0.1
        assert ac[f"p_{side}_kw"] == pytest.approx(run.envelope[f"p_{side}_kw"] - losses, abs=1e-5)
        assert buses[f"loss_{side}_kw"].reshape(4, 4).sum(axis=0) == pytest.approx(losses, abs=1e-5)
        assert ac[f"v_min_{side}_pu"].tolist() == voltages.reshape(4, 4)[1:].min(axis=0).tolist()
        error = run.buses[f"v_{side}_pu"] - voltages  # losses only ever lower a voltage
        assert 0 <= error.min() < error.max() <= found.ac_figures["voltage_error_pu"] + 1e-6 < 0.002


def single_load(tmp_path, p_kw, rating_kva=None, **limits):
    """Through 1 Ω at 1 kV."""
    feeder = Feeder(
        "a",
        1.0,
        (Line("b", "a", 1.0, 0.0, rating_kva=rating_kva),),
        **{"power_flow": "linear"} | limits,
    )
    load = Load("x", "b", p_kw, min_fraction=0.5)
    return feederflex.central(Scenario("one", 60, Profiles(1, {}), feeder, (load,)), out=tmp_path)


def test_ac_breaches_are_warnings_that_reach_standard_error(tmp_path):
    """The linear model has 0.9 pu and 95 kVA; the truth is (1 + √0.62)/2 pu and 106.3 kVA."""
    run = single_load(tmp_path, 95, rating_kva=100, v_min_pu=0.899)
    ended = command("verify", run.folder, "--no-central")
    assert ended.returncode == 0
    assert ended.stdout.endswith("passed, with 2 WARNINGS above\n")
    voltage, overload = ended.stderr.splitlines()
    assert re.match(r"WARNING: .* below .* 0\.8937 pu at bus b in slot 0 of the lower", voltage)
    assert re.match(r"WARNING: .* line b-a carries 106\.3 kVA", overload)


def test_a_collapse_is_a_warning_and_leaves_no_figure(tmp_path):
    found = feederflex.verify(single_load(tmp_path, 300, v_min_pu=0.6), central=False)
    assert found.passed
    assert "did not converge on the lower trajectory in slot 0" in found.warnings[-1]
    assert np.isnan(found.ac["p_low_kw"]).all()
    assert set(found.ac_figures.values()) == {None}


def test_a_loose_tolerance_is_a_warning(runs, tmp_path):
    folder = shutil.copytree(runs["central"].folder, tmp_path / "run")
    width = forge(folder, lambda devices: devices["roof"].__setitem__((P, LOW, 1), 0.01))
    edit_summary(folder, geomean_width_kw=width, device_width_kw=width, tolerance=0.1)
    found = feederflex.verify(folder)
    assert found.passed
    assert "loose tolerance of 10%" in found.warnings[0]


def test_files_that_cannot_be_saved_are_a_warning(folder):
    (folder / "ac.csv").mkdir()
    found = feederflex.verify(folder, central=False)
    assert found.passed
    assert "could not be saved" in found.warnings[0]


def test_a_feeder_with_no_devices(tmp_path):
    bare = replace(HAMLET, loads=(), capacitors=(), pv=(), batteries=())
    assert feederflex.verify(feederflex.central(bare, out=tmp_path)).faults == []


def test_exit_codes(folder, tmp_path):
    edit_summary(folder, geomean_width_kw=99)
    ended = command("verify", folder, "--json", "--no-central")
    assert (ended.returncode, json.loads(ended.stdout)["passed"]) == (1, False)
    assert "FAILED: summary: summary.json: geomean_width_kw is 99" in ended.stderr
    with pytest.raises(feederflex.InputError, match="is not a run folder"):
        feederflex.verify(tmp_path)


def test_a_plan_that_cannot_be_the_run_s_is_caught(runs, folder, tmp_path):
    lossy = {"faults": [{"kind": "drop", "probability": 0.2}]}
    run = feederflex.run(HAMLET, out=tmp_path / "a", runtime="sim", algorithm="admm", faults=lossy)
    degraded = shutil.copytree(runs["degraded"].folder, tmp_path / "b")
    for changed in (run.folder, degraded):
        assert not failed(changed)
        shutil.copy(folder / "faults.toml", changed)
        assert failed(changed) == {"agents"}
    for text in ("junk", '[[faults]]\nkind = "crash"\nbus = "nowhere"\nat_iteration = 1'):
        (folder / "faults.toml").write_text(text)
        assert failed(folder) == {"agents"}


@pytest.mark.parametrize("name", ["faults.toml", "events.jsonl"])
def test_a_missing_record_of_faults_is_caught(folder, name):
    (folder / name).unlink()
    assert failed(folder) == {"agents"}


@pytest.mark.parametrize("flow", ["linear", "ac"])
def test_only_a_linear_band_is_said_to_leave_out_losses(flow, tmp_path):
    feederflex.central(with_feeder(HAMLET, power_flow=flow), out=tmp_path)
    printed = command("verify", tmp_path, "--no-central").stdout
    assert "Losses" in printed
    assert ("a linear band leaves out" in printed) == (flow == "linear")


@pytest.mark.parametrize("replan_every", [None, 2])
def test_an_interrupted_day_is_checked_and_dispatched(replan_every, tmp_path, monkeypatch):
    def interrupt(_, event):
        if isinstance(event, Delivered) and event.slot == 3:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Progress, "show", interrupt)
    with contextlib.suppress(KeyboardInterrupt):
        operated(HOMES, out=tmp_path, replan_every=replan_every)
    day = feederflex.read_run(tmp_path)
    assert day.status == "interrupted"
    assert 3 < len(day.operation["slot"]) < 12
    assert feederflex.verify(day, write=False).faults == []
    assert feederflex.dispatch(day, day.p_up_kw)["slot"].max() == 11

    rows = read_rows(tmp_path / "operation.csv")
    rows[1][rows[0].index("metered_kw")] = "12345"
    write_rows(tmp_path / "operation.csv", rows)
    assert failed(tmp_path) == {"operation"}
