"""Cases, growth, the summary table, and `rerun`."""

import json
import re
import shutil
import statistics
import subprocess
from pathlib import Path

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.experiments.curves import spread
from feederflex.coordinator.experiments.summary_table import write_summaries
from feederflex.scenarios.format.writer import write_scenario
from tests.coordinator.experiments.conftest import read_rows
from tests.support import ROOT
from tests.support.days import for_slots, operated
from tests.support.feeder_with_every_device import HAMLET, command
from tests.support.runs import FORK

GOLDEN = ROOT / "tests/golden/format-1"
PLUG_IN = "from helper import Base\nclass Mine(Base):\n    pass\n"
LOSSY = [{"kind": "drop", "probability": 0.1}, {"kind": "delay", "ms": 5}]
TRAP = r"=1+1 & 50% of $x_{1}^2$ | \input{a} <b>[c](d)"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def plug_in():
    Path("code").mkdir()
    Path("code/helper.py").write_text("from feederflex import Admm as Base\n")
    Path("code/mine.py").write_text(PLUG_IN)
    return "code/mine.py:Mine"


def study(cases, seeds, scenarios):
    return {
        "seeds": seeds,
        "cases": cases,
        "run": {"runtime": "sim", "faults": LOSSY},
        "sweep": {"scenario": scenarios},
    }


@pytest.mark.slow
def test_a_study_grows_and_runs_again_elsewhere(plug_in):
    cases = [{"label": TRAP, "algorithm": plug_in, "param": {"rho": 2}}]
    first = feederflex.experiment(study(cases, 1, [FORK]), "out")
    started = Path("out/runs/0001/summary.json").stat().st_mtime_ns
    cases.insert(
        0, {"label": "_ours", "algorithm": feederflex.Pcpm, "encoding": "delta8", "faults": "fibre"}
    )
    grown = study(cases, np.arange(2), [HAMLET, FORK])
    done = feederflex.experiment(grown, "out")

    results = done.results
    kept = (results["case"] == TRAP) & (results["scenario"] == "tree") & (results["seed"] == 0)
    assert (list(results["run_dir"][kept]), len(set(results["run_dir"]))) == (["runs/0001"], 8)
    assert Path("out/runs/0001/summary.json").stat().st_mtime_ns == started
    assert results["gap"][kept] == first.results["gap"]
    assert np.abs(results["gap"]).max() < 1e-3  # each against its own scenario's optimum
    assert (results["iterations_to_0.1pct"] <= results["iterations"]).all()
    last = read_rows(Path("out/summary.csv"))[-1]
    assert float(last["bytes_to_proof"]) == statistics.median(results["bytes"][-2:])
    for suffix, opening in (
        (".pdf", b"%PDF"),
        (".svg", b"<?xml"),
        (".csv", b"case,scenario,bytes,gap_median"),
    ):
        assert (
            Path("out/plots/error_against_bytes")
            .with_suffix(suffix)
            .read_bytes()
            .startswith(opening)
        )

    cases[1]["param"]["rho"] = 3
    with pytest.raises(feederflex.InputError, match=r"another experiment.*rho"):
        feederflex.experiment(grown | {"seeds": 3}, "out")
    shutil.rmtree("code")
    Path("out").rename("moved")
    again = feederflex.rerun("moved", "again", run_code=True)
    assert (again.differences, again.missing) == ((), ())
    assert Path("again/summary.csv").read_text() == Path("moved/summary.csv").read_text()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cases": [{"algorithm": "admm"}]}, "case 1: label: missing"),
        ({"cases": [{"label": "a"}, {"label": "a"}]}, "case 2: label: another case"),
        (
            {"cases": [{"label": "a", "algoritm": "admm"}]},
            "case 1: algoritm: `run` has no such option",
        ),
        ({"cases": [{"label": "a", "scenario": "ieee37"}]}, "case 1: scenario: is swept"),
        ({"cases": [{"label": "a", "param": {"rho": 1}}]}, r"case 'a'.*pcpm has no such parameter"),
        ({"cases": {"label": "a"}}, "cases: must be a list"),
        ({"run": {"curve": "yes"}}, "curve: must be true or false"),
        ({"sweep": {"scenario": [5.5]}}, "5.5"),
        ({"swep": {}}, "swep: unknown key"),
    ],
)
def test_a_bad_study_is_refused_before_anything_runs(changes, words):
    with pytest.raises(feederflex.InputError, match=words):
        feederflex.experiment(study([], 1, [FORK]) | changes, "out")
    assert not Path("out").exists()


def test_a_label_stays_text_and_a_failure_cannot_flatter_a_median():
    costs = {f"{m}_to_{a}pct": 2 for m in ("iterations", "bytes", "seconds") for a in ("1", "0.1")}
    run = {
        "case": TRAP,
        "status": "converged",
        "iterations": 4,
        "bytes": 3e6,
        "virtual_s": 1,
        "solve_s": 9,
    } | costs
    failed = run | {"status": "failed", "iterations": 1} | dict.fromkeys(costs)
    write_summaries(
        [run, run | {"iterations": 6}, failed, failed | {"case": "b"}], {"case": "case"}, Path()
    )
    one, other = read_rows(Path("summary.csv"))
    assert (one["case"], one["succeeded"], one["iterations_to_proof"]) == (f"'{TRAP}", "2", "6")
    assert other["iterations_to_proof"] == ""
    row = Path("summary.md").read_text().splitlines()[2]
    assert re.sub(r"\\(.)", r"\1", re.split(r"(?<!\\)\|", row)[1].strip()) == TRAP
    latex = (
        r"=1+1 \& 50\% of \$x\_\{1\}\textasciicircum{}2\$ \textbar{} \textbackslash{}input\{a\} "
    )
    assert (
        latex + r"\textless{}b\textgreater{}{[}c{]}(d) & 2/3 &" in Path("summary.tex").read_text()
    )


def summary_tex(labels):
    spent = {"iterations": 19_999, "bytes": 12.3e6, "seconds": 0.0123}
    costs = {f"{m}_to_{a}pct": spent[m] for m in spent for a in ("1", "0.1")}
    run = {"status": "converged", "virtual_s": 12.3, "safe_gap": 0.0123} | spent | costs
    rows = [run | {"case": label} for label in labels for _ in range(10)]
    write_summaries(rows, {"case": "case"}, Path())
    return Path("summary.tex").read_text(encoding="utf-8")


def test_signs_and_letters_are_written_as_pdflatex_knows_them():
    text = summary_tex(["ρ₀ ≤ 10³", "√∆∇ℓ∑", "1\N{THIN SPACE}kW", "ę", "ж"])
    assert r"$\rho$\textsubscript{0} $\le$ 10\textsuperscript{3} & 10/10" in text
    assert r"$\surd$$\Delta$$\nabla$$\ell$$\sum$ &" in text
    assert "\n1 kW &" in text
    assert r"{\fontencoding{T1}\selectfont ę} &" in text
    assert "U+0436" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preamble", "labels"),
    [
        ("", ["pcpm-split", "√∆∇ℓ∑ ę ð «"]),
        (r"\usepackage{graphicx}", [TRAP * 2]),
        (
            r"\usepackage{graphicx}",
            [*map(chr, range(0x500)), *map(chr, range(0x1E00, 0x2B00)), "中😀"],
        ),
    ],
    ids=["one key", "a long label", "any character"],
)
def test_pdflatex_compiles_the_table_and_it_fits_the_page(preamble, labels):
    pages = []
    for first in range(0, len(labels), 500):
        pages.append(summary_tex(labels[first : first + 500]) + r"\clearpage")
    document = [
        r"\documentclass{article}",
        preamble,
        r"\begin{document}",
        *pages,
        r"\end{document}",
    ]
    Path("paper.tex").write_text("\n".join(document), encoding="utf-8")
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"],
        capture_output=True,
        errors="replace",
        timeout=120,
    )
    assert done.returncode == 0, done.stdout[-1000:]
    assert r"Overfull \hbox" not in done.stdout


@pytest.mark.slow
def test_costs_and_plots_are_of_safe_bands_and_an_unfinished_run_shows_its_last_gap():
    cases = [
        {"label": "pcpm", "algorithm": "pcpm"},
        {"label": "admm", "algorithm": "admm"},
        {"label": "cut short", "algorithm": "admm", "max-iterations": 2},
    ]
    run = {"scenario": "synthetic:10", "runtime": "sim", "set": {"feeder.power_flow": "linear"}}
    results = feederflex.experiment({"cases": cases, "run": run}, "out").results
    assert results["iterations_to_1pct"][0] < results["iterations_to_0.1pct"][0]
    curves = [feederflex.read_run(Path("out", name)).curve for name in results["run_dir"]]
    drawn = read_rows(Path("out/plots/error_against_iterations.csv"))
    gaps = [float(row["gap_median"]) for row in drawn if row["case"] == "admm"]
    assert gaps == pytest.approx(curves[1]["safe_gap"], abs=2e-7)
    unfinished = read_rows(Path("out/summary.csv"))[2]
    assert (unfinished["succeeded"], unfinished["iterations_to_1pct"]) == ("0", "")
    assert float(unfinished["last_gap_pct"]) == pytest.approx(100 * curves[2]["safe_gap"][-1])


def test_the_spread_holds_each_runs_latest_error():
    curves = [([1, 2, 3], [9, 5, 1]), ([1, 4], [7, 2]), ([2, 6], [8, 3])]
    xs, (least, median, most) = spread([tuple(map(np.array, curve)) for curve in curves])
    assert (xs.tolist(), median.tolist()) == ([2, 3, 4], [7, 7, 2])
    assert (least.tolist(), most.tolist()) == ([5, 1, 1], [8, 8, 8])


def test_a_moved_run_needs_nothing_else_and_runs_no_code_unasked(plug_in):
    write_scenario(HAMLET, Path("code"))
    options = {"runtime": "sim", "faults": {"faults": LOSSY}, "seed": 4, "encoding": "delta8"}
    feederflex.run("code/scenario.toml", algorithm=plug_in, out="run", **options)
    shutil.rmtree("code")
    Path("run").rename("moved")
    refused = command("rerun", "moved", "--out", "new")
    assert (refused.returncode, "--run-code" in refused.stderr, Path("new").exists()) == (
        2,
        True,
        False,
    )
    done = command("rerun", "moved", "--out", "new", "--run-code")
    assert (done.returncode, done.stdout) == (0, "new: is identical to moved\n")
    summary = json.loads(Path("moved/summary.json").read_text())
    Path("moved/summary.json").write_text(json.dumps(summary | {"param_defaults": {"rho": 3}}))
    differences = feederflex.rerun("moved", "other", run_code=True).differences
    assert any(found.startswith("devices.csv: set-points differ") for found in differences)


def test_a_day_and_a_central_solve_run_again():
    Path("true.csv").write_text("slot,sun\n1,0.5\n")
    operated(
        HAMLET,
        for_slots("crash", 1, 1, bus="barn"),
        actual="true.csv",
        seed=3,
        replan_every=2,
        out="day",
    )
    Path("true.csv").unlink()
    feederflex.central(HAMLET, out="central")
    assert [feederflex.rerun(name, f"{name}-2").differences for name in ("day", "central")] == [
        (),
        (),
    ]
    with pytest.raises(feederflex.InputError, match="is the folder to run again"):
        feederflex.rerun("day", "day", force=True)


@pytest.mark.slow
def test_older_folders_run_again_and_say_what_they_lack():
    found = feederflex.rerun(shutil.copytree(GOLDEN / "runs/finished", "old"), "new")
    assert "does not record its algorithm's defaults" in found.missing[0]
    assert feederflex.read_run("new").geomean_width_kw == pytest.approx(
        feederflex.read_run("old").geomean_width_kw, rel=1e-3
    )
    found = feederflex.rerun(
        shutil.copytree(ROOT / "tests/golden/anytime/experiment", "study"), "study-2"
    )
    assert len(read_rows(found.folder / "results.csv")) == len(read_rows(Path("study/results.csv")))
    summary = json.loads(Path("old/summary.json").read_text()) | {"algorithm": "gone.py:Mine"}
    Path("old/summary.json").write_text(json.dumps(summary))
    with pytest.raises(feederflex.InputError, match="has no copy of its plug-in"):
        feederflex.rerun("old", "newer", run_code=True)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_guides_study_ends_in_a_figure_and_a_table():
    text = (ROOT / "examples/compare.toml").read_text()
    assert text in (ROOT / "docs/guides/comparing.md").read_text()
    assert len(text.splitlines()) <= 30
    results = feederflex.experiment(ROOT / "examples/compare.toml", "out").results
    assert len(results["status"]) == 4 * 2 * 3 * 10
    assert "failed" not in results["status"]
    assert Path("out/plots/error_against_bytes.pdf").read_bytes().startswith(b"%PDF")
    assert Path("out/summary.tex").read_text().count("/10 &") == 4 * 2 * 3
    drawn = read_rows(Path("out/plots/error_against_seconds.csv"))
    has_spread = {
        row["faults.0.probability"] for row in drawn if row["gap_least"] != row["gap_most"]
    }
    assert has_spread == {"0.1", "0.3"}
