import dataclasses
import json
import shutil
from pathlib import Path

import pytest

import feederflex
from feederflex import InputError
from feederflex.coordinator.experiments import files
from feederflex.coordinator.experiments.combinations import check_design
from feederflex.coordinator.experiments.files import read_design
from feederflex.coordinator.experiments.folder import ExperimentFolder, format_in
from feederflex.coordinator.experiments.manifest import MANIFEST, read_manifest
from feederflex.coordinator.experiments.rows import gather
from tests.coordinator.experiments.conftest import SIM
from tests.golden.test_stored_files import GOLDEN

TEXT = SIM + 'faults = "loss.toml"\n'


SUMMARY = json.dumps({"format": 1, "status": "converged", "runtime": "sim"})


def folder_for(path):
    out = path.parent / "out"
    design = dataclasses.replace(read_design(path), folder_format=format_in(out))
    return ExperimentFolder(out, check_design(design))


def claim(path, force=False):
    return folder_for(path).claimed(force)


def begin(path, force=False):
    with claim(path, force):
        return path.parent / "out"


def finish(folder):
    for job in folder.central_jobs + folder.run_jobs:
        Path(job.out).mkdir(parents=True)
        Path(job.out, "summary.json").write_text(SUMMARY)
    with folder.publishing():
        pass


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("study.toml", "[run]", "seeds = [7]\n[run]"),
        ("study.toml", '"sim"', '"processes"'),
        ("loss.toml", "0.5", "0.4"),
        ("feeder/profiles.csv", "\n0,0.", "\n0,0.1"),
        ("feeder/scenario.toml", "slot_minutes = 4", "slot_minutes = 3"),
    ],
)
def test_a_changed_input_needs_force(study, tmp_path, file, old, new):
    path = study(TEXT)
    begin(path)
    begin(study(f"# a comment changes nothing\n{TEXT}"))
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    with pytest.raises(InputError, match="--force"):
        begin(path)
    begin(path, force=True)
    begin(path)


def test_force_removes_only_what_an_experiment_wrote(study):
    out = begin(study("seeds = 2\n" + TEXT))
    ours = [
        "results.csv",
        "runs/0001/links.csv",
        "runs/0002/summary.json",
        "runs/0002/links.csv",
    ]
    theirs = ["notes.txt", "plots/bytes.png", "runs/0002/notes.txt", "runs/0003/summary.json"]
    for name in [*ours, *theirs, "runs/0001/summary.json"]:
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).write_text(SUMMARY)
    with pytest.raises(InputError, match=r"no experiment wrote its runs.0003"):
        begin(study("seeds = 3\n" + TEXT), force=True)
    assert all((out / name).exists() for name in ours)
    folder, refused = folder_for(study(TEXT)), pytest.raises(OSError, match="experiment is kept")
    with folder.claimed(force=True), refused, folder.publishing():
        pass
    assert all((out / name).exists() for name in ours)
    with (folder := folder_for(study(TEXT))).claimed(force=False):
        finish(folder)
    assert [name for name in ours + theirs if (out / name).exists()] == theirs


@pytest.mark.parametrize("name", ["results.csv", "runs", "experiment.json"])
def test_even_force_spares_a_folder_that_is_not_an_experiments(study, tmp_path, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("{}")
    with pytest.raises(InputError, match="choose another folder"):
        begin(study(TEXT), force=True)
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["{}"]


def test_a_newer_folder_is_refused(study):
    manifest = begin(study(TEXT)) / "experiment.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 3}))
    with pytest.raises(InputError, match="newer"):
        begin(study(TEXT), force=True)


def test_two_experiments_cannot_share_a_folder(study):
    with claim(study(TEXT)), pytest.raises(InputError, match="another experiment is writing"):
        begin(study(TEXT))


def test_a_later_release_with_a_new_option_carries_on(study, monkeypatch):
    path = study(TEXT)
    fewer = {key: value for key, value in files.run_defaults().items() if key != "encoding"}
    with monkeypatch.context() as earlier:
        earlier.setattr(files, "run_defaults", lambda: fewer)
        begin(path)
    monkeypatch.setattr(feederflex, "__version__", "99.0")
    assert begin(path).is_dir()
    with pytest.raises(InputError, match="holds another experiment"):
        begin(study(TEXT + "tolerance = 0.01\n"))


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("experiment/study.toml", "5000", "4000", "max_iterations was 5000, and is now 4000"),
        ("experiment/study.toml", "[3]", "[4]", "seed was 3"),
        ("experiment/study.toml", "0.05", "0.06", "probability was 0.05"),
        ("experiment/study.toml", "1.016", "1.02", "v_max_pu was 1.016"),
        ("plug-in/price_signals.py", "0.1", "0.2", "PriceSignals has changed"),
    ],
)
def test_a_folder_of_the_first_release_names_a_change(
    tmp_path, monkeypatch, file, old, new, message
):
    root = shutil.copytree(GOLDEN, tmp_path / "copy")
    monkeypatch.syspath_prepend(root / "plug-in")
    (root / "experiment/half-done").rename(root / "experiment/out")
    begin(root / "experiment/study.toml")
    (root / file).write_text((root / file).read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        begin(root / "experiment/study.toml")


def test_a_run_that_left_no_result_still_has_its_row(study):
    design = read_design(study(TEXT))
    folder = ExperimentFolder(design.path.parent / "unrun", checked := check_design(design))
    first, *_ = gather(checked, folder, {folder.run_jobs[0].out: "its worker exited (1)"})
    assert first["status"] == "failed"
    assert first["reason"] == "the run broke off: its worker exited (1)"
    assert first["gap"] is first["device_width_kw"] is None


def test_a_swept_fraction_is_kept_in_the_manifest(study):
    path = study(f"{SIM}[sweep]\ntolerance = [0.10, 1e-2]\n")
    manifest = read_manifest(begin(path) / MANIFEST)
    assert manifest.swept == {"tolerance": [0.1, 0.01]}
