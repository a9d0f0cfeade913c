"""Whatever solves shows `check`'s warnings, and the result keeps them."""

import json
import shutil

import pytest

import feederflex
from feederflex.coordinator.settings.warnings import EMPTY_PLAN
from tests.coordinator.solve.test_edited_folders import VILLAGE, edit
from tests.support.runs import FORK, chance, exactly
from tests.support.small_feeders import feederflex_command

SIM = {"runtime": "sim", "algorithm": "admm"}


@pytest.fixture
def odd(tmp_path):
    """A stray plant whose name is markup, and whose sun is in W/m²."""
    folder = shutil.copytree(VILLAGE.parent, tmp_path / "in")
    feederflex.central(
        folder / VILLAGE.name, set="feeder.power_flow=linear", out=tmp_path / "plain"
    )
    file, table = tmp_path / "plain/scenario.toml", tmp_path / "plain/profiles.csv"
    head, *rows = table.read_text().splitlines()
    table.write_text("\n".join([f"{head},watts", *(f"{row},800" for row in rows)]))
    plant = '{ id = "<i>x", bus = "farm", rating_kva = 1, profile = "watts" },'
    edit(file, "pv = [", f"pv = [{plant}")
    warning, _on_ratings = feederflex.check(file).warnings
    assert "<i>x" in warning
    return file, warning


def test_each_function_shows_and_keeps_them(odd, tmp_path, caplog):
    file, warning = odd
    results = [
        feederflex.run(file, out=tmp_path / "run", **SIM),
        feederflex.central(file, out=tmp_path / "central"),
    ]
    stopped = results[0].summary | {"status": "interrupted", "format": 1}
    del stopped["warnings"]  # as in the first release
    (tmp_path / "run/summary.json").write_text(json.dumps(stopped))
    assert warning in feederflex.verify(tmp_path / "run", central=False).warnings
    results.append(feederflex.resume(tmp_path / "run"))
    feederflex.deploy(file, out=tmp_path / "site")
    for summary in (result.summary for result in results):
        assert summary["warnings"] == [warning, *summary["ac_breaches"]]
    assert caplog.messages == [f"Warning: {warning}"] * 4


def test_the_report_keeps_them_as_text_apart_from_the_verdict(odd, tmp_path):
    wide = {"feeder.v_min_pu": 0.9, "feeder.v_max_pu": 1.1}  # so that the AC flow has no warning
    result = feederflex.central(odd[0], set=wide, out=tmp_path / "run")
    assert feederflex.verify(result).warnings == (odd[1],)
    page = feederflex.report(result).read_text(encoding="utf-8")
    assert "&lt;i&gt;x" in page.partition('id="input-warnings"')[2].partition("</div>")[0]
    assert "<i>x" not in page
    assert "<strong>Checked out</strong>" in page


@pytest.mark.slow
def test_an_experiment_shows_each_once(odd, tmp_path):
    (tmp_path / "empty.toml").write_text("# none yet\n")
    (tmp_path / "study.toml").write_text(
        '[run]\nscenario = "plain/scenario.toml"\nruntime = "sim"\nmax-iterations = 2\n'
        '[sweep]\nfaults = ["none", "empty.toml"]\n'
    )
    words = "experiment", "study.toml", "--out", "out", "--jobs", "1", "--quiet"
    done = feederflex_command(*words, cwd=tmp_path)
    assert done.stderr.splitlines() == [f"Warning: {odd[1]}", f"Warning: {EMPTY_PLAN}"]
    kept = [
        feederflex.read_run(run).summary["warnings"] for run in sorted(tmp_path.glob("out/runs/*"))
    ]
    assert kept == [[odd[1]], [odd[1], EMPTY_PLAN]]


@pytest.mark.parametrize(
    ("algorithm", "faults", "words"),
    [
        ("admm", None, None),
        ("admm", {}, "has no [[faults]]"),
        ("admm", {"format": 1, "faults": []}, "has no [[faults]]"),
        ("admm", {"lost_after_s": 60}, None),
        ("admm", {"faults": [chance("drop", 0.1)]}, None),
        ("admm", {"delivery": "best-effort", "faults": [chance("drop", 0.1)]}, "may diverge"),
        ("admm", {"delivery": "best-effort", "faults": [chance("duplicate", 0.1)]}, None),
        ("pcpm", {"delivery": "best-effort", "faults": [chance("drop", 0.1)]}, None),
    ],
)
def test_a_plan_that_is_unlikely_to_be_meant(algorithm, faults, words, tmp_path):
    options = {"runtime": "sim", "algorithm": algorithm, "faults": faults, **exactly(2)}
    warnings = feederflex.run(FORK, out=tmp_path, **options).summary["warnings"]
    about_the_plan = [warning for warning in warnings if warning.startswith("faults: ")]
    assert [words in warning for warning in about_the_plan] == [True] * bool(words)
