"""A run of scenario format 1 keeps its stores: a stay of whole slots, and a lost battery idle."""

import shutil
from pathlib import Path

import pytest

import feederflex

GOLDEN = Path(__file__).parent / "stores"


@pytest.fixture
def stored(tmp_path):
    return feederflex.read_run(shutil.copytree(GOLDEN / "lost-battery", tmp_path / "run"))


def test_the_run_verifies(stored):
    assert stored.status == "degraded"
    assert feederflex.verify(stored).faults == []


def test_its_scenario_keeps_its_meaning_when_it_is_written_again(stored, tmp_path):
    copy = feederflex.new(tmp_path / "copy", stored.scenario)
    assert feederflex.check(copy).p_baseline_kw == pytest.approx(stored.p_baseline_kw)


def test_the_same_file_as_a_user_s_own_gets_today_s_stores(stored):
    scenario = feederflex.load(stored.folder / "scenario.toml")
    assert (scenario.evs[0].arrival, scenario.batteries[0].fallback) == ("18:20", None)
