"""A stored plug-in that has no `supports` still runs again under AC flow, and with reserve."""

import shutil
import zipfile
from pathlib import Path

import pytest

import feederflex

GOLDEN = Path(__file__).parent / "plug-ins"


@pytest.mark.parametrize("name", ["ac", "reserve"])
def test_a_stored_copy_is_run_again_and_so_is_the_copy_of_that(name, tmp_path):
    stored = shutil.copytree(GOLDEN / name, tmp_path / "stored")
    again = feederflex.rerun(stored, tmp_path / "again", run_code=True)
    before, after = feederflex.read_run(stored), feederflex.read_run(again.folder)
    assert (after.status, after.iterations) == (before.status, before.iterations)
    assert after.geomean_width_kw == pytest.approx(before.geomean_width_kw, rel=1e-4)
    assert feederflex.rerun(again.folder, tmp_path / "third", run_code=True).identical


def test_the_same_code_is_refused_in_a_new_run(tmp_path):
    with zipfile.ZipFile(GOLDEN / "reserve/plug-in.zip") as archive:
        file = archive.extract("reserve_signals.py", tmp_path)
    scenario = feederflex.read_run(GOLDEN / "reserve").scenario
    with pytest.raises(feederflex.InputError, match='add "reserve" to its `supports`'):
        feederflex.run(
            scenario, algorithm=f"{file}:PriceSignals", runtime="sim", out=tmp_path / "x"
        )
