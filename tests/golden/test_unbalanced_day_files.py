"""A stored day on an unbalanced feeder still opens whole."""

import shutil
from pathlib import Path

import pytest

import feederflex

GOLDEN = Path(__file__).parent / "unbalanced-day"


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(GOLDEN, tmp_path / "copy"))


def test_its_tables_open_by_phase_and_its_report_vouches_for_them():
    result = feederflex.read_run("run")
    assert (
        set(result.buses["phases"]) == set(result.delivered_buses["phases"]) == {"ab", "bc", "ca"}
    )
    assert set(result.lines["phases"]) == set(result.delivered_lines["phases"]) == set("abc")
    assert list(result.delivered_taps["regulator"]) == ["reg-ab"] * 2 + ["reg-cb"] * 2
    page = feederflex.report(result).read_text(encoding="utf-8")
    assert "The day met every request within 0.1 kW, and kept every limit" in page
    assert "<figcaption>Taps (pu)" in page


def test_an_edit_of_what_was_delivered_fails_the_checks():
    path = Path("run/delivered_taps.csv")
    path.write_text(path.read_text().replace(",1.0", ",1.1", 1))
    (fault,) = feederflex.verify("run", central=False).faults
    assert fault.startswith("operation: delivered_taps.csv, line 2: tap_pu is 1.1")
