"""A user's algorithm gets both runtimes, faults, recovery and counting."""

import hashlib
import json
import re

import pytest

import feederflex
from feederflex.coordinator.settings.checking import check_settings
from feederflex.coordinator.settings.options import options_among
from tests.agents.algorithms.test_optimum import assert_optimal
from tests.support import ROOT
from tests.support.runs import FORK, assert_same_answer, chance, crash, exactly, simulate
from tests.support.small_feeders import VILLAGE, feederflex_command, saved

EXAMPLE = ROOT / "examples" / "price_signals.py"
NAME = f"{EXAMPLE}:PriceSignals"


def edited(folder, old, new):
    source = EXAMPLE.read_text(encoding="utf-8")
    assert old in source
    (folder / "mine.py").write_text(source.replace(old, new), encoding="utf-8")
    return f"{folder / 'mine.py'}:PriceSignals"


@pytest.mark.parametrize("scenario", [VILLAGE, "ieee37"], ids=["village", "ieee37"])
def test_the_example_reaches_the_optimum(scenario, tmp_path):
    result = assert_optimal(
        feederflex.load(scenario), tmp_path, algorithm=NAME, max_iterations=3000
    )
    assert result.summary["algorithm_sha256"] == hashlib.sha256(EXAMPLE.read_bytes()).hexdigest()


def test_a_path_with_decomposed_accents_is_found(tmp_path):
    file = tmp_path / "Mu\N{COMBINING DIAERESIS}ller.py"
    file.write_bytes(EXAMPLE.read_bytes())
    options = {"algorithm": f"{file}:PriceSignals", **exactly(3)}
    result = feederflex.run(FORK, out=tmp_path / "out", runtime="sim", **options)
    assert result.iterations == 3
    assert check_settings(options_among(result.summary)).algorithm_sha256


def test_the_manual_shows_the_example_as_it_is():
    (shown,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/guides/own-algorithm.md").read_text("utf-8"), re.S
    )
    assert shown in EXAMPLE.read_text(encoding="utf-8")


def test_it_survives_loss_and_a_killed_process(tmp_path):
    options = {"algorithm": NAME, "encoding": "delta8", **exactly(40)}
    faults = {"faults": [chance("drop", 0.1), crash("1", 25, 0)]}
    result = feederflex.run(FORK, out=tmp_path, faults=faults, **options)
    assert result.agents["restarts"].sum() == 1
    assert_same_answer(result, simulate(FORK, **options))


@pytest.mark.parametrize("name", ["mine.py:PriceSignals", "mine:PriceSignals"])
def test_a_file_or_module_in_the_working_folder(name, tmp_path):
    edited(tmp_path, "0.1", "0.1")
    arguments = "--algorithm", name, "--param", "voltage_step=0.2", "--json"
    done = feederflex_command("run", saved(FORK, tmp_path / "in"), *arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["params"] == {"voltage_step": 0.2}


def test_resume_refuses_an_edited_algorithm(tmp_path):
    options = {"algorithm": edited(tmp_path, "0.1", "0.1"), "runtime": "sim", **exactly(2)}
    result = feederflex.run(FORK, out=tmp_path / "run", **options)
    (result.folder / "summary.json").write_text(json.dumps(result.summary | {"status": "running"}))
    edited(tmp_path, "0.1", "0.2")
    with pytest.raises(feederflex.InputError, match="has changed"):
        feederflex.resume(result.folder)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("import numpy", "import no_such_library", "ModuleNotFoundError"),
        ("def fields(slots):", "def fields(slots)", "SyntaxError"),
        ("class PriceSignals(", "class Other(", "PriceSignals is not in"),
        ("(Algorithm):", ":", "not a subclass of feederflex.Algorithm"),
        ("def iterate", "def step", "must define iterate"),
        ('"pressure": pair', '"check.pressure": pair', "check.pressure"),
        ('"pressure": pair', '"pressure": "two rows"', "pressure"),
    ],
)
def test_one_that_cannot_be_loaded_is_bad_input(old, new, message, tmp_path):
    with pytest.raises(feederflex.InputError, match=message):
        simulate(FORK, algorithm=edited(tmp_path, old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('{"power": power,', '{"flow": power,', "'flow' is not among"),
        ('{"power": power,', '{"power": power[0],', r"shape \(2, 2\), not \(2, 2, 2\)"),
        ("neighbours.send_up(", "print(", "send_up must come before from_parent"),
        ("neighbours.send_down(", "print(", "ended without send_down"),
        (" * len(site.children)", "", "one message for each child"),
        ("return Iterate(new,", "return Iterate(new[0:0, 0],", "must return an Iterate"),
        ("self.setpoints = self.ahead", "self.f = print; self.setpoints = self.ahead", "f cannot"),
        ("new = site", "1 / 0; new = site", "ZeroDivisionError"),
    ],
)
def test_a_slip_fails_the_run_at_once_and_is_named(old, new, message, tmp_path):
    result = simulate(FORK, algorithm=edited(tmp_path, old, new))
    assert result.status == "failed"
    assert re.search(message, result.reason)


def test_one_that_goes_nowhere_is_never_converged(tmp_path):
    name = edited(tmp_path, "return Iterate(new,", "return Iterate(0.9 * new,")
    assert simulate(FORK, algorithm=name, max_iterations=150).status == "not-converged"
