"""Stored days, offers and studies with cases still open, carry on, and run again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import feederflex
from tests.golden.test_stored_files import UPGRADE_STEP, assert_optimal

GOLDEN = Path(__file__).parent / "days-and-offers"
VILLAGE = GOLDEN.parent / "format-1/scenarios/by-hand/village.toml"


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(GOLDEN, tmp_path / "copy"))


def assert_sells_as_stored(result):
    assert feederflex.verify(result.folder).passed
    stored = feederflex.read_run("runs/offers")
    assert result.summary["revenue"] == pytest.approx(stored.summary["revenue"], rel=2e-3)
    assert list(result.values["key"]) == list(stored.values["key"])


def test_a_day_opens_whole():
    assert_optimal(day := feederflex.read_run("runs/day"))
    assert day.operation["missed_kw"].sum() == pytest.approx(day.summary["missed_kwh"], abs=1e-3)
    assert set(day.delivered["slot"]) == {0, 1, 2, 3}
    assert "adopted" in day.plans["outcome"]
    assert feederflex.report(day).is_file()


def test_the_inputs_of_a_day_mean_what_they_meant():
    files = {"requests": "requests.csv", "actual": "actual.csv", "faults": "day.toml"}
    day = feederflex.operate(VILLAGE, algorithm="admm", runtime="sim", slot_seconds=1, **files)
    for name in ("day-requests.csv", "day-actual.csv", "faults.toml"):
        assert (day.folder / name).read_text() == Path("runs/day", name).read_text()


def test_offers_open_whole_and_can_be_activated():
    assert_sells_as_stored(result := feederflex.read_run("runs/offers"))
    assert len(result.curve["gap"]) == result.iterations
    assert any(message.kind == "iteration" for message in feederflex.read_messages(result.folder))
    setpoints = feederflex.dispatch(result, "activations.csv")
    both, down = result.offers["capacity_kw"]
    called = np.bincount(setpoints["slot"], setpoints["p_kw"]) - result.envelope["p_schedule_kw"]
    assert called == pytest.approx([both, -both - down, (both - down) / 2, 0], abs=0.01)


def test_a_scenario_with_products_means_what_it_meant():
    assert_sells_as_stored(
        feederflex.central(GOLDEN / "market.toml", set=UPGRADE_STEP, values=True)
    )


@pytest.mark.slow
def test_interrupted_offers_go_on():
    result = feederflex.resume("interrupted/offers")
    assert "start-again" not in [event["event"] for event in result.events]
    assert_sells_as_stored(result)


@pytest.mark.slow
def test_an_interrupted_day_goes_on():
    before = feederflex.read_run("interrupted/day").operation["metered_kw"]
    assert_optimal(day := feederflex.resume("interrupted/day"))
    assert list(day.operation["slot"]) == [0, 1, 2, 3]
    assert list(day.operation["metered_kw"][: len(before)]) == list(before)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["runs/day", "runs/offers", "experiment"])
def test_a_folder_has_all_that_it_needs_to_run_again(name):
    assert not feederflex.rerun(name, "again", run_code=True).missing
