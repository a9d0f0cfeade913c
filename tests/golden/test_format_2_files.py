"""What release 0.2.0 stored still opens, and carries on."""

import shutil
from pathlib import Path

import pytest

import feederflex
from tests.golden.test_stored_files import contents, run_deployment

GOLDEN = Path(__file__).parent / "format-2"


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(GOLDEN, tmp_path / "copy"))


def assert_optimal(result):
    assert result.status == "converged", result.reason
    found = feederflex.verify(result.folder)
    assert found.passed, found.faults
    assert result.device_width_kw == pytest.approx(found.central_width_kw, rel=1e-3)


def test_the_run_verifies_and_its_scenario_means_what_it_meant():
    stored = feederflex.read_run("run")
    assert_optimal(stored)
    again = feederflex.central("scenario/scenario.toml", out="again")
    assert again.geomean_width_kw == pytest.approx(stored.geomean_width_kw, rel=1e-3)


def test_an_interrupted_run_goes_on_from_its_checkpoints():
    result = feederflex.resume("interrupted")
    assert [event["checkpoint"] for event in result.events] == [64] * 3
    assert_optimal(result)


@pytest.mark.slow
def test_an_experiment_keeps_its_runs():
    before = contents("experiment/runs")
    done = feederflex.experiment("study.toml", out="experiment", jobs=1)
    assert list(done.results["status"]) == ["converged", "converged"]
    assert contents("experiment/runs") == before


@pytest.mark.slow
def test_a_fresh_deployment_runs():
    assert_optimal(run_deployment(Path("deployment"), by_api="farm"))
