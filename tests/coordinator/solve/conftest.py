import pytest

import feederflex
from tests.support.small_feeders import VILLAGE, saved


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    """A run with no `out` writes to runs/."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def village_file(tmp_path_factory):
    return saved(VILLAGE, tmp_path_factory.mktemp("village"))


@pytest.fixture(scope="session")
def village_runs(village_file, tmp_path_factory):
    """Finished and traced, by runtime. Tests must leave the folders as they are."""
    out = tmp_path_factory.mktemp("village-runs")
    runs = {
        runtime: feederflex.run(village_file, out=out / runtime, runtime=runtime, trace=True)
        for runtime in ("processes", "sim")
    }
    return runs | {"central": feederflex.central(village_file, out=out / "central")}
