"""A stored firm band, whose store recharges, still opens whole."""

import shutil
from pathlib import Path

import pytest

import feederflex

GOLDEN = Path(__file__).parent / "firm-and-recharging"


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(GOLDEN, tmp_path / "copy"))


def test_its_run_passes_on_days_within_its_ranges():
    assert not feederflex.verify("run", central=False).faults


@pytest.mark.parametrize("path", ["scenario/scenario.toml", "run/scenario.toml"])
def test_its_scenario_keeps_its_optimum(path):
    assert feederflex.central(path).device_width_kw == pytest.approx(114.65, rel=1e-3)
