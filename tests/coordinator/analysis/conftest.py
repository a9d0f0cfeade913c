import shutil

import pytest

import feederflex
from tests.support.feeder_with_every_device import HAMLET, LOSE_THE_FARM


@pytest.fixture(scope="session")
def runs(tmp_path_factory):
    """Finished runs of one feeder. Tests must leave the folders as they are."""
    out = tmp_path_factory.mktemp("hamlet")
    options = {"runtime": "sim", "algorithm": "admm"}
    return {
        "converged": feederflex.run(HAMLET, out=out / "converged", **options),
        "degraded": feederflex.run(HAMLET, out=out / "degraded", faults=LOSE_THE_FARM, **options),
        "not-converged": feederflex.run(
            HAMLET, out=out / "short", max_iterations=2, tolerance=0, **options
        ),
        "central": feederflex.central(HAMLET, out=out / "central"),
    }


@pytest.fixture
def folder(runs, tmp_path):
    """A copy of the converged run, for a test to change."""
    return shutil.copytree(runs["converged"].folder, tmp_path / "run")
