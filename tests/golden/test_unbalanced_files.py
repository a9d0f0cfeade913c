"""What was stored of an unbalanced feeder still opens, and carries on."""

import shutil
from pathlib import Path

import pytest

import feederflex
from tests.golden.test_format_2_files import assert_optimal
from tests.golden.test_stored_files import run_deployment

GOLDEN = Path(__file__).parent / "unbalanced"
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(GOLDEN, tmp_path / "copy"))


@pytest.mark.parametrize("algorithm", ["admm", "pcpm", "async"])
def test_an_interrupted_run_goes_on_from_its_checkpoints(algorithm):
    result = feederflex.resume(f"interrupted/{algorithm}")
    rejoined = [event["checkpoint"] for event in result.events if event["event"] == "rejoin"]
    assert len(rejoined) == 6
    assert min(rejoined) >= 64
    assert_optimal(result)


def test_a_fresh_deployment_runs():
    assert_optimal(run_deployment(Path("deployment"), by_api="east"))
