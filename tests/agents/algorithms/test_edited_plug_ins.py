"""A plug-in's hashes are those of the code that ran, with the user's own modules."""

import hashlib
import importlib
import json
import os
import sys

import pytest

import feederflex
from feederflex.agents.algorithms.registry import find_code
from feederflex.coordinator.deployment.config import read_config
from feederflex.coordinator.runtimes.supervisor import Supervisor
from tests.agents.algorithms.test_plug_ins import EXAMPLE
from tests.coordinator.experiments.conftest import SIM, write_study
from tests.coordinator.experiments.test_folder import begin
from tests.coordinator.solve.test_edited_folders import edit
from tests.support.runs import FORK, exactly

NAMES = ["mine.py:Mine", "mine:Mine"]
MINE = """
from my_parts.steps import STEP

class Mine(PriceSignals):
    own = 1

    def __init__(self, site, params):
        super().__init__(site, params)
        import my_late
        raise ValueError(f"ran {self.own} {STEP} {my_late.LATE}")
"""
EDITS = {"mine.py": "own = ", "my_parts/base.py": "STEP = ", "my_late.py": "LATE = "}


def write_plug_in(folder):
    (folder / "my_parts").mkdir(parents=True)
    (folder / "mine.py").write_text(EXAMPLE.read_text() + MINE)
    (folder / "my_parts/steps.py").write_text("from .base import STEP\n")
    (folder / "my_parts/base.py").write_text("STEP = 1\n")
    (folder / "my_late.py").write_text("LATE = 1\n")


def slyly_edit(path, start):
    """With the same size and time, which is all that Python's bytecode cache looks at."""
    before = path.stat()
    edit(path, f"{start}1", f"{start}2")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def run(name, **options):
    options = {"runtime": "sim", "out": "out", "force": True, **exactly(2), **options}
    return feederflex.run(FORK, algorithm=name, **options)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    write_plug_in(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield
    for name in [name for name in sys.modules if name.startswith(("mine", "my_"))]:
        del sys.modules[name]


@pytest.mark.parametrize("name", NAMES)
def test_each_edit_runs_in_the_same_process(name, tmp_path):
    sys.path.append(str(tmp_path))
    importlib.import_module("mine")  # as in a notebook
    for (file, start), ran in zip(EDITS.items(), ("2 1 1", "2 2 1", "2 2 2"), strict=True):
        slyly_edit(tmp_path / file, start)
        summary = run(name).summary
        assert f"ran {ran}" in summary["reason"]
        hashes = [summary["algorithm_sha256"], *summary["algorithm_modules"].values()]
        assert hashlib.sha256((tmp_path / file).read_bytes()).hexdigest() in hashes
    assert summary["algorithm_modules"].keys() - {"mine"} == {
        "my_late",
        "my_parts.base",
        "my_parts.steps",
    }


def test_two_plug_ins_keep_their_own_modules_of_one_name(tmp_path):
    write_plug_in(tmp_path / "other")
    edit(tmp_path / "other/my_parts/base.py", "1", "2")
    for name, ran in (("mine.py:Mine", "ran 1 1 1"), ("other/mine.py:Mine", "ran 1 2 1")) * 2:
        assert ran in run(name).reason


def test_a_host_does_not_take_an_earlier_plug_in_of_the_same_name(tmp_path):
    write_plug_in(tmp_path / "other")
    edit(tmp_path / "other/mine.py", "own = 1", "own = 2")
    assert "ran 2 1 1" in run("other/mine.py:Mine").reason
    assert "ran 1 1 1" in run("mine:Mine", runtime="processes", processes=1).reason


def test_a_module_that_nobody_edited_is_not_run_twice():
    assert find_code("tests.golden.test_documented_names:Witness").method is (
        importlib.import_module("tests.golden.test_documented_names").Witness
    )


def test_a_host_refuses_code_that_was_edited_after_the_launcher_read_it(tmp_path, monkeypatch):
    briefing = Supervisor.briefing

    def edit_first(*arguments, **options):
        (tmp_path / "my_late.py").write_text("LATE = 2\n")
        return briefing(*arguments, **options)

    monkeypatch.setattr(Supervisor, "briefing", edit_first)
    result = run("mine:Mine", runtime="processes", processes=1)
    assert result.status == "failed"
    assert "my_late.py: has changed" in result.reason


@pytest.mark.parametrize("name", NAMES)
def test_resume_refuses_an_edited_module(name, tmp_path):
    result = run(name)
    (result.folder / "summary.json").write_text(json.dumps(result.summary | {"status": "running"}))
    slyly_edit(tmp_path / "my_parts/base.py", "STEP = ")
    with pytest.raises(feederflex.InputError, match=r"base\.py: has changed"):
        feederflex.resume(result.folder)


@pytest.mark.parametrize("name", NAMES)
def test_an_experiment_refuses_an_edited_module(name, tmp_path):
    path = write_study(tmp_path, f'{SIM}algorithm = "{name}"\n')
    begin(path)
    begin(path)
    slyly_edit(tmp_path / "my_late.py", "LATE = ")
    with pytest.raises(feederflex.InputError, match="holds another experiment"):
        begin(path)


def test_a_deployment_has_its_own_copies_and_refuses_an_edit(tmp_path):
    for force in (False, True):
        file = feederflex.deploy(FORK, out="site", algorithm=NAMES[0], force=force)[1]
    slyly_edit(tmp_path / "my_parts/base.py", "STEP = ")
    assert read_config(file).settings.code.modules["my_parts.base"].code == b"STEP = 1\n"
    slyly_edit(file.parent / "my_parts/base.py", "STEP = ")
    with pytest.raises(feederflex.InputError, match=r"base\.py: has changed"):
        read_config(file)
