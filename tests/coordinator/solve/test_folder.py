"""What a run folder holds, and who may write to it."""

import json
import shutil
from collections import Counter

import numpy as np
import pytest

import feederflex
from feederflex import InputError
from tests.support.small_feeders import (
    VILLAGE,
    assert_deliverable,
    renamed,
    rows_of,
    saved,
    summary_of,
)

TABLES = ("envelope", "devices", "buses", "links", "agents", "convergence")
LINKS = {
    pair
    for line in VILLAGE.feeder.lines
    for pair in [(line.from_bus, line.to_bus), (line.to_bus, line.from_bus)]
}
each_solver = pytest.mark.parametrize("runtime", ["processes", "sim", "central"])
each_runtime = pytest.mark.parametrize("runtime", ["processes", "sim"])


def quick_run(**options):
    return feederflex.run(VILLAGE, runtime="sim", max_iterations=3, tolerance=0, **options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_reads_back(result):
    read = feederflex.read_run(result.folder)
    assert read.summary == result.summary
    assert read.events == result.events
    assert read.scenario.feeder == result.scenario.feeder
    assert read.scenario.devices == result.scenario.devices
    for name in TABLES:
        found, expected = getattr(read, name), getattr(result, name)
        assert list(found) == list(expected)
        for column, values in expected.items():
            np.testing.assert_array_equal(found[column], values, strict=True)


@each_solver
def test_tables_follow_from_the_set_points_and_meet_every_limit(village_runs, runtime):
    result = village_runs[runtime]
    assert result.status == "converged"
    assert_deliverable(result.folder)
    assert result.buses["v_up_pu"].max() == pytest.approx(VILLAGE.feeder.v_max_pu, abs=1e-4)
    assert result.geomean_width_kw == pytest.approx(np.exp(np.log(result.width_kw).mean()))
    assert "lossless" in result.summary["model"]
    assert result.summary["theory_bound_kw"] > result.geomean_width_kw
    for table in (result.envelope, result.devices, result.buses):
        assert table["time"].tolist() == [VILLAGE.profiles.time[slot] for slot in table["slot"]]


def test_the_width_is_the_optimum_and_every_bound_is_true(village_runs):
    result, optimum = village_runs["processes"], village_runs["central"].geomean_width_kw
    assert result.geomean_width_kw == pytest.approx(optimum, rel=1e-3)
    assert result.bound_kw >= optimum * (1 - 1e-6)
    assert np.nanmin(result.convergence["bound_kw"]) >= optimum * (1 - 1e-6)


def test_processes_and_sim_write_the_same_bytes(village_runs):
    real, simulated = village_runs["processes"], village_runs["sim"]
    for name in ("devices.csv", "envelope.csv", "buses.csv"):
        assert (real.folder / name).read_bytes() == (simulated.folder / name).read_bytes()
    assert real.iterations == simulated.iterations
    assert len(set(real.agents["pid"])) == 4
    assert len(set(simulated.agents["pid"])) == 1
    assert real.summary["virtual_s"] is None


@each_solver
def test_read_run_equals_the_returned_result(village_runs, runtime):
    assert_reads_back(village_runs[runtime])


def test_a_folder_s_own_scenario_runs_to_the_same_bytes(village_runs):
    first = village_runs["sim"].folder
    again = feederflex.run(first / "scenario.toml", runtime="sim").folder
    for name in ("scenario.toml", "profiles.csv", "devices.csv", "links.csv"):
        assert (again / name).read_bytes() == (first / name).read_bytes()


@each_runtime
def test_neighbours_alone_talk_once_each_way_in_each_iteration(village_runs, runtime):
    result = village_runs[runtime]
    links = rows_of(result.folder / "links.csv")
    assert {(row["sender"], row["receiver"]) for row in links} == LINKS
    counts = [int(row["messages"]) for row in links if row["kind"] == "iteration"]
    assert counts == [result.iterations] * len(LINKS)
    for total in ("messages", "bytes"):
        assert summary_of(result.folder)[total] == sum(int(row[total]) for row in links)
        spent = result.convergence[total]
        assert spent[0] > 0
        assert (np.diff(spent) >= 0).all()
        assert spent[-1] <= result.summary[total]
    assert {row["dropped"] for row in links} == {row["rejected"] for row in links} == {"0"}


@each_runtime
def test_the_trace_agrees_with_the_counts(village_runs, runtime):
    result = village_runs[runtime]
    trace = list(map(json.loads, (result.folder / "trace.jsonl").read_text().splitlines()))
    messages, size = Counter(), Counter()
    for entry in trace:
        messages[entry["sender"], entry["receiver"], entry["kind"]] += 1
        size[entry["sender"], entry["receiver"], entry["kind"]] += entry["bytes"]
    assert {key: (messages[key], size[key]) for key in messages} == {
        (row["sender"], row["receiver"], row["kind"]): (int(row["messages"]), int(row["bytes"]))
        for row in rows_of(result.folder / "links.csv")
    }

    work = [entry for entry in trace if entry["kind"] == "iteration"]
    assert sorted((e["sender"], e["receiver"], e["iteration"]) for e in work) == sorted(
        (*link, iteration + 1) for link in LINKS for iteration in range(result.iterations)
    )
    for entry in work:
        upward = entry["receiver"] == "grid" or entry["sender"] in ("farm", "school")
        assert ("P_Q_v" if upward else "alpha_gamma_nu") in entry["fields"]
        assert entry["bytes"] > 8 * 3 * 2 * VILLAGE.profiles.slots


@pytest.mark.parametrize(
    ("runtime", "iterations"), [("sim", 1), ("sim", 2), ("sim", 700), ("processes", 33)]
)
def test_tolerance_zero_runs_exactly_so_many_iterations(runtime, iterations):
    result = feederflex.run(VILLAGE, runtime=runtime, max_iterations=iterations, tolerance=0)
    assert (result.status, result.iterations) == ("not-converged", iterations)
    counts = result.links["messages"][result.links["kind"] == "iteration"]
    assert counts.tolist() == [iterations] * len(LINKS)
    assert not (result.folder / "trace.jsonl").exists()


def test_odd_names_stay_text_and_inside_the_folder(village_runs, tmp_path):
    buses = {"grid": "../../up", "square": '=SUM(A1), "x"', "farm": "Łódź 北/1", "school": "007"}
    devices = {"houses": "@cmd|' /C", "barn": "nan", "shed": "+" + "long" * 40, "cellar": "'=1"}
    scenario = saved(renamed(VILLAGE, buses, devices), tmp_path / "in")
    result = feederflex.run(scenario, out="a/b/my run ü", trace=True)

    assert result.geomean_width_kw == pytest.approx(village_runs["sim"].geomean_width_kw, rel=2e-3)
    assert set(result.agents["bus"]) == set(buses.values())
    assert set(devices.values()) <= set(result.devices["device"])
    assert_reads_back(result)
    assert {path.parent.name for path in contents(tmp_path)} == {"in", "my run ü", "logs"}
    assert len(list((result.folder / "logs").iterdir())) == len(buses)
    for name in TABLES:
        cells = [cell for row in rows_of(result.folder / f"{name}.csv") for cell in row.values()]
        assert not [cell for cell in cells if cell.startswith(("=", "@", "+"))]


def test_runs_with_no_out_get_a_folder_each(tmp_path):
    folders = {quick_run().folder.resolve() for _ in range(3)}
    assert folders == set((tmp_path / "runs").resolve().iterdir())
    assert len(folders) == 3


def test_a_result_is_replaced_only_with_force(tmp_path):
    out = quick_run(out=tmp_path / "out", trace=True).folder
    (out / "notes.txt").write_text("mine")
    added = {"report.html", "ac.csv", "ac_buses.csv"}
    for name in added:
        (out / name).write_text("of the old run")
    before = contents(out)
    for solve in (quick_run, lambda out: feederflex.central(VILLAGE, out=out)):
        with pytest.raises(InputError, match="--force"):
            solve(out=out)
    with pytest.raises(InputError, match="max-iterations"):
        feederflex.run(VILLAGE, out=out, force=True, runtime="sim", max_iterations=0)
    assert contents(out) == before

    assert feederflex.central(out / "scenario.toml", out=out, force=True).status == "converged"
    left = {path.name for path in out.iterdir()}
    assert "notes.txt" in left
    assert not left & {"trace.jsonl", "links.csv", *added}


@pytest.mark.parametrize("name", ["scenario.toml", "summary.json", "devices.csv", "logs/mine.txt"])
def test_force_never_touches_a_folder_that_is_not_a_run(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text('{"status": "mine"}')
    before = contents(tmp_path)
    with pytest.raises(InputError, match="is not a run folder"):
        quick_run(out=tmp_path, force=True)
    assert contents(tmp_path) == before


def test_a_folder_with_other_files_can_take_a_run(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert quick_run(out=".").iterations == 3
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("out", "cause"), [("file", "is a file"), ("file/below", "cannot make"), ("", "is empty")]
)
def test_an_unusable_out_is_bad_input(tmp_path, out, cause):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match=cause):
        quick_run(out=out, force=True)
    assert contents(tmp_path) == {tmp_path / "file": b"mine"}


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("summary.json", lambda text: text[:50]),
        ("summary.json", lambda text: "[]"),
        ("summary.json", lambda text: text.replace('"format": 2', '"format": 99')),
        ("summary.json", lambda text: text.replace('"geomean_width_kw"', '"width"')),
        ("devices.csv", lambda text: text[:-9]),
        ("devices.csv", lambda text: ""),
        ("envelope.csv", lambda text: text.replace("\n0,", "\nnought,")),
        ("envelope.csv", lambda text: text.replace("p_up_kw", "upper")),
        ("envelope.csv", lambda text: "".join(text.splitlines(keepends=True)[:-1])),
        ("buses.csv", lambda text: "".join(text.splitlines(keepends=True)[:-1])),
        ("buses.csv", lambda text: text.replace(",1.01,", ",,")),
        ("events.jsonl", lambda text: "{\n"),
    ],
)
def test_read_run_names_a_damaged_file(village_runs, tmp_path, name, damage):
    path = shutil.copytree(village_runs["sim"].folder, tmp_path / "copy") / name
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=name):
        feederflex.read_run(path.parent)


def test_read_run_says_what_is_not_a_run(tmp_path):
    with pytest.raises(InputError, match="no such folder"):
        feederflex.read_run("missing")
    with pytest.raises(InputError, match="not a run folder"):
        feederflex.read_run(tmp_path)
