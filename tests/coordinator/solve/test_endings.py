"""A lack of disk or memory, and Ctrl-C, end a command plainly and cost no result."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import feederflex
from feederflex.coordinator.results.events import Started
from feederflex.coordinator.results.progress import Progress
from tests.support.deployment import CHAIN
from tests.support.runs import FORK
from tests.support.small_feeders import COMMAND, TIMEOUT_S, feederflex_command, saved, summary_of

OUT, SIM = Path("out"), {"runtime": "sim", "algorithm": "admm"}
PLUG_IN = """
import os
import numpy as np
import feederflex

class Greedy(feederflex.Algorithm):
    fields = staticmethod(lambda slots: dict())

    async def iterate(self, neighbours):
        {}
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")


def limited(limit, *arguments):
    command = ["sh", "-c", f'ulimit {limit} && exec "$@"', "sh", *COMMAND, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert "Traceback" not in done.stderr
    return done


def contents():
    return {path: path.read_bytes() for path in OUT.iterdir() if path.is_file()}


def test_a_refused_write_spares_the_result_and_the_input_beside_it():
    feederflex.run(out=OUT, max_iterations=1, **SIM)
    before = contents()
    done = limited("-f 4", "run", OUT / "scenario.toml", "--out", OUT, "--force")
    assert (done.returncode, "File too large" in done.stderr) == (5, True)
    assert contents() == before
    assert not list(OUT.glob(".*"))


@pytest.mark.parametrize("given", [OUT, OUT / ".feederflex-new"])
def test_ctrl_c_spares_the_old_result_until_resume_has_a_new_one(monkeypatch, given):
    def press(_, event):
        if isinstance(event, Started):
            signal.raise_signal(signal.SIGINT)

    feederflex.run(CHAIN, out=OUT, **SIM)
    before = contents()
    monkeypatch.setattr(Progress, "show", press)
    with pytest.raises(feederflex.Interrupted) as stop:
        feederflex.run(FORK, out=OUT, force=True, **SIM)
    monkeypatch.setattr(Progress, "show", lambda *_: None)
    assert contents() == before
    assert feederflex.read_run(stop.value.result.folder).status == "interrupted"
    result = feederflex.resume(given)
    assert (result.folder, result.status) == (OUT, "converged")
    assert feederflex.read_run(OUT).scenario.feeder == FORK.feeder
    assert not list(OUT.glob(".*"))


@pytest.mark.parametrize("module", ["feederflex.coordinator", "click", "numpy"])
def test_ctrl_c_during_any_import_ends_plainly(module):
    program = f"""
import runpy, signal, sys
def hook(event, arguments):
    if event == "import" and arguments[0] == {module!r}:
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(hook)
runpy.run_module("feederflex", run_name="__main__")
"""
    command = [sys.executable, "-c", program, "run", "--runtime", "sim"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_S)
    assert (done.returncode, done.stderr.strip()) == (130, "")


@on_linux
def test_an_out_that_is_not_utf_8_gives_a_run(village_file):
    out = Path(os.fsdecode(b"caf\xe9"))
    done = feederflex_command("run", village_file, "--out", out, "--algorithm", "admm", "--json")
    assert done.returncode == 0, done.stderr
    assert feederflex.read_run(json.loads(done.stdout)["folder"]).status == "converged"


@pytest.mark.parametrize(
    ("runtime", "lack"),
    [
        ("sim", "np.ones(2**58)"),
        ("processes", "os.write(2, b'memory allocation of 8 bytes failed'), os._exit(134)"),
    ],
)
def test_an_agent_without_memory_breaks_the_run_off(runtime, lack):
    Path("greedy.py").write_text(PLUG_IN.format(lack))
    result = feederflex.run(CHAIN, out=OUT, runtime=runtime, algorithm="greedy.py:Greedy")
    assert (result.status, result.summary["broke_off"]) == ("failed", True)
    assert "memory" in result.reason.lower()


@pytest.mark.slow
def test_a_run_whose_worker_aborts_gets_a_final_status():
    Path("fatal.py").write_text(PLUG_IN.format("os._exit(134)"))
    scenario = saved(CHAIN, Path("in"))
    options = f'scenario = "{scenario}"\nruntime = "sim"\nalgorithm = "fatal.py:Greedy"'
    Path("study.toml").write_text(f"[run]\n{options}\n")
    feederflex.experiment("study.toml", OUT)
    assert summary_of(OUT / "runs/0001")["reason"] == "the run broke off: its worker exited (134)"


@on_linux
def test_too_little_memory_to_start_is_named():
    done = limited("-v 90000", "central", "--out", OUT)
    assert (done.returncode, "out of memory" in done.stderr) == (5, True)


@on_linux
@pytest.mark.slow
def test_a_solver_that_aborts_for_memory_leaves_a_final_status():
    done = limited("-v 700000", "central", "synthetic:3000", "--out", OUT)
    assert (done.returncode, "out of memory" in done.stderr) == (5, True)
    assert summary_of(OUT)["status"] == "failed"
    assert "out of memory" in summary_of(OUT)["reason"]


@on_linux
def test_a_cap_that_is_enough_changes_no_ending():
    assert limited("-v 8000000", "check", "missing.toml").returncode == 2
