"""Each writing command, killed or refused a write, leaves the old result or the new one, whole.

Slow commands are tried at a sample of their steps. EVERY_STEP=1 in the environment tries them all.
"""

import json
import os
import shutil
from collections import Counter
from pathlib import Path

import pytest

import feederflex
from feederflex.coordinator.results.folder import is_unfinished
from feederflex.scenarios.format.writer import write_scenario
from feederflex.scenarios.staging import settle
from tests.support import cases
from tests.support.deployment import CHAIN, COLLECTOR, Bench
from tests.support.feeder_with_every_device import edit_summary
from tests.support.file_system_failures import tries
from tests.support.runs import FORK, on_tree
from tests.support.small_feeders import VILLAGE

OUT, NEW = Path("out"), "new/scenario.toml"
SIM = {"runtime": "sim", "algorithm": "admm"}
RUN = f"run {NEW} --out out --algorithm admm --quiet"
STUDY = '[run]\nscenario = "{}/scenario.toml"\nruntime = "sim"\nalgorithm = "admm"\n'
# Runs are made in the command's own process, so that their steps count too. One plot will do.
SMALL_EXPERIMENT = """
from feederflex.coordinator.experiments import api, jobs, plots
api.run_here = lambda left, *_: ((job, jobs.perform(job)) for job in left)
plots._FIGURES, plots._page = (), lambda *_: __import__("matplotlib.figure").figure.Figure((1, 1))
"""
# Tiny feeders stand in for the paper's, and a number for each drawing.
SMALL_REPRODUCTION = """
from feederflex.coordinator.reproduction import api
api.SETTINGS = dict.fromkeys(api.SETTINGS, ("{}/scenario.toml", []))
api.save_plot = lambda _, c, stem: stem.with_suffix(".csv").write_text(str(c["tight"].mean_kw))
api.measure_claims = lambda cases: [api.Claim(*[True] * len(api.fields(api.Claim)))]
"""
NO_WAITING = "from feederflex.coordinator.deployment import collecting; collecting.CALL_EVERY_S = 0"


def mine(*names):
    for name in names:
        (OUT / name).parent.mkdir(parents=True, exist_ok=True)
        (OUT / name).write_text("mine")


def old_run():
    feederflex.run(FORK, out=OUT, trace=True, **SIM)
    mine("notes.txt", "logs/notes.log", "logs/2024.log", "checkpoints/best.checkpoint")


def stopped_run():
    feederflex.run(NEW, out=OUT, **SIM)
    edit_summary(OUT, status="interrupted")
    mine("logs/notes.log", "checkpoints/best.checkpoint")


def old_scenario():
    feederflex.new(OUT, VILLAGE)
    mine("notes.txt")


def old_import():
    Path("case.m").write_text(cases.HAMLET)
    feederflex.import_feeder("case.m", out=OUT / "a.toml", pv=1, profiles="cloudy")


def old_additions():
    old_run()
    band = feederflex.read_run(OUT)
    Path("request.csv").write_text(f"slot,p_kw\n0,{(band.p_up_kw[0] + band.p_low_kw[0]) / 2}\n")
    for name in ("ac.csv", "ac_buses.csv", "report.html", "set.csv"):
        (OUT / name).write_text("old")


def old_deployment():
    feederflex.deploy(FORK, out=OUT)
    feederflex.run(FORK, out=OUT / "collector/run", **SIM)
    mine("bus-1/notes.txt", "bus-4/state/notes.txt", "collector/run/logs/notes.log")


def old_collection():
    with Bench(OUT.absolute()) as bench:
        bench.start(COLLECTOR, "0", "1", "2")
        assert bench.exit_codes(COLLECTOR, "0", "1", "2") == [0] * 4
    edit_summary(OUT / "collector/run", status="failed")
    mine("collector/run/logs/notes.log")


def old_experiment():
    Path("old.toml").write_text("seeds = 2\n" + STUDY.format("old"))
    Path("study.toml").write_text(STUDY.format("new"))
    made_by("experiment old.toml --out out", SMALL_EXPERIMENT)
    mine("plots/mine.png", "runs/0002/logs/notes.log")


def old_reproduction():
    made_by("reproduce --out out", SMALL_REPRODUCTION.format("old"))
    mine("runs/tight/logs/notes.log")


def made_by(command, prelude):
    copy = shutil.copytree(Path.cwd(), Path.cwd().with_name("earlier") / "before")
    shutil.copytree(tries(copy, command.split(), 10**6, prelude)[0][0] / OUT, OUT)


# What is there, the command, the file that vouches for the rest, the slow stride, and a prelude.
COMMANDS = {
    "run": (old_run, f"{RUN} --runtime sim --force", "summary.json", 1, ""),
    "new": (old_scenario, f"new out --from {NEW} --force", "scenario.toml", 1, ""),
    "first-run": (lambda: mine("notes.txt"), f"{RUN} --runtime sim", "summary.json", 3, ""),
    "processes": (old_run, f"{RUN} --force", "summary.json", 40, ""),
    "central": (old_run, f"central {NEW} --out out --force", "summary.json", 5, ""),
    "resume": (stopped_run, "resume out", "summary.json", 3, ""),
    "import": (old_import, "import case.m --out out/a.toml --pv 2 --force", "a.toml", 1, ""),
    "dispatch": (
        old_additions,
        "dispatch out request.csv --out out/set.csv --force",
        "set.csv",
        1,
        "",
    ),
    "report": (old_additions, "report out", "report.html", 3, ""),
    "verify": (old_additions, "verify out --no-central", "ac.csv", 2, ""),
    "deploy": (old_deployment, f"deploy {NEW} --out out --force", "docker-compose.yml", 5, ""),
    "collector": (
        old_collection,
        "agent out/collector",
        "collector/run/summary.json",
        20,
        NO_WAITING,
    ),
    "experiment": (
        old_experiment,
        "experiment study.toml --out out --force",
        "results.csv",
        40,
        SMALL_EXPERIMENT,
    ),
    "reproduce": (
        old_reproduction,
        "reproduce --out out --force",
        "claims.md",
        40,
        SMALL_REPRODUCTION.format("new"),
    ),
}
# These hold clock readings or keys.
VARYING = (
    "summary.json",
    "agents.csv",
    "convergence.csv",
    "links.csv",
    "delays.csv",
    "events.jsonl",
    "results.csv",
    "agent.toml",
    "secret.key",
    "snapshot.json",
)


def seen(folder):
    found = {path.relative_to(folder): path for path in folder.rglob("*") if path.is_file()}
    shown = (name for name in found if not any(part[0] == "." for part in name.parts))
    return {name: found[name].read_bytes() for name in shown}


def is_new(files, new, old):
    def fits(name):
        data = files[name]
        if name.name not in VARYING or data == new[name]:
            return data == new[name]
        if name.name == "summary.json":
            return data != old.get(name) and json.loads(data)["status"] == "converged"
        if name.name in ("events.jsonl", "links.csv", "delays.csv"):  # their lengths vary too
            return not data or data.endswith(b"\n")
        return data != old.get(name) and data.count(b"\n") == new[name].count(b"\n")

    # A run removes its checkpoints last, once its result is whole.
    spent = {name for name in files.keys() - new.keys() - old.keys() if "checkpoints" in name.parts}
    return files.keys() - spent == new.keys() and all(map(fits, new))


@pytest.mark.parametrize(
    ("name", "stride"),
    [
        ("run", 9),
        ("new", 2),
        *(pytest.param(name, row[3], marks=pytest.mark.slow) for name, row in COMMANDS.items()),
    ],
)
def test_a_mishap_at_any_step_leaves_the_old_result_or_the_new(tmp_path, monkeypatch, name, stride):
    prepare, command, seal, _, prelude = COMMANDS[name]
    before = tmp_path / "before"
    write_scenario(CHAIN, before / "new")
    write_scenario(on_tree({"1": "0"}), before / "old")
    monkeypatch.chdir(before)
    prepare()
    old = seen(OUT)
    stride = 1 if os.environ.get("EVERY_STEP") else stride
    first, second, *rest = tries(before, command.split(), stride, prelude)
    new, outcomes = seen(first[0] / OUT), Counter()
    assert first[2] == second[2] == 0, second[3]
    assert is_new(seen(second[0] / OUT), new, old)
    assert not is_new(old, new, old)
    assert not list((first[0] / OUT).rglob(".*"))

    for folder, mishap, code, output in rest:
        out, case = folder / OUT, (folder.name, code, output)
        # A run in a new or unfinished folder has no result to keep, and works in place.
        works_in_place = name in ("first-run", "resume")
        if (out / seal).exists() and not works_in_place:  # even to a reader that is not ours
            assert seen(out) == old or is_new(seen(out), new, old), case
        settle((out / seal).parent)
        files = seen(out)
        if files != old and not is_new(files, new, old):
            assert works_in_place, case
            summary = feederflex.read_run(out).summary
            assert is_unfinished(summary), case
            assert mishap != "refuse" or summary["status"] != "running", case
            feederflex.resume(out)
            assert is_new(seen(out), new, old), case
        elif seal == "summary.json" and (out / seal).exists():
            assert feederflex.resume(out).status == "converged", case
            assert seen(out) == old or is_new(seen(out), new, old), case
        assert all(files[path] == b"mine" for path in old if old[path] == b"mine"), case
        if mishap != "kill":
            assert "Traceback" not in output or name == "experiment", case
            assert "Error: " in output if code else files != old or "not be saved" in output, case
        outcomes[mishap, files == old] += 1
    print(name, "tries, by mishap and by whether the old was left:", dict(outcomes))
    assert {is_old for _, is_old in outcomes} == {True, False} or stride > 1
