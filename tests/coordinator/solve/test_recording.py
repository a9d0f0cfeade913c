"""What a run tells its observers, and what its summary declares and claims."""

import json
from dataclasses import replace

import pytest

import feederflex
from feederflex.agents.hosting.notices import Advanced, Checked, Traced
from feederflex.coordinator.report.text import describe
from feederflex.coordinator.results.events import Finished, Incident, Started
from feederflex.coordinator.results.progress import Progress
from feederflex.coordinator.results.summary import key_types
from tests.support import ROOT
from tests.support.feeder_with_every_device import HAMLET, edit_summary

CRASH = {"faults": [{"kind": "crash", "bus": "farm", "at_iteration": 2, "restart_after_s": 0.1}]}


def simulated(out, scenario=HAMLET, **options):
    return feederflex.run(scenario, out=out, runtime="sim", algorithm="admm", **options)


def test_an_observer_hears_all_that_the_folder_records(tmp_path, monkeypatch):
    heard = []
    monkeypatch.setattr(Progress, "show", lambda _, event: heard.append(event))
    result = simulated(tmp_path, faults=CRASH, trace=True)

    def of(kind):
        return [event for event in heard if isinstance(event, kind)]

    assert of(Started | Finished) == [heard[0], heard[-1]]
    assert (heard[0].summary["status"], heard[-1].summary) == ("running", result.summary)
    assert [event.event for event in of(Incident)] == ["crash", "restart", "rejoin"]
    assert [event.seconds for event in of(Incident)] == [e["seconds"] for e in result.events]
    assert [e.finding.iteration for e in of(Checked)] == list(result.convergence["iteration"])
    assert 0 < of(Advanced)[-1].iteration <= result.iterations
    lines = (tmp_path / "trace.jsonl").read_text().splitlines()
    assert [Traced(**json.loads(line)) for line in lines] == of(Traced) != []


def test_every_key_is_declared_and_described(tmp_path):
    declared = key_types().keys()
    run, central = simulated(tmp_path / "run"), feederflex.central(HAMLET, out=tmp_path / "central")
    assert type(run.summary) is dict
    assert {*run.summary, *central.summary} <= declared
    (manual,) = (ROOT / "docs").rglob("run-folder.md")
    assert [key for key in declared if f"`{key}`" not in manual.read_text()] == []


def test_a_value_of_the_wrong_type_or_a_missing_key_is_named(tmp_path):
    summary, path = simulated(tmp_path).summary, tmp_path / "summary.json"
    for key in key_types().keys() - {"format"}:
        for wrong in ([[]], float("nan"), 10**400):
            path.write_text(json.dumps(summary | {key: wrong}))
            with pytest.raises(feederflex.InputError, match=f"{key}: is damaged"):
                feederflex.read_run(tmp_path)
    path.write_text(json.dumps({key: summary[key] for key in summary if key != "lost"}))
    with pytest.raises(feederflex.InputError, match="it has no lost"):
        feederflex.read_run(tmp_path)


def test_verify_counts_messages_by_the_exchanges_of_any_algorithm(tmp_path):
    summary = simulated(tmp_path).summary
    assert summary.pop("exchanges") == 1
    (tmp_path / "summary.json").write_text(
        json.dumps(summary | {"format": 1})
    )  # as in an old folder
    assert feederflex.verify(tmp_path, central=False).passed
    edit_summary(tmp_path, exchanges=2, algorithm="mine.py:Mine")
    (fault,) = feederflex.verify(tmp_path, central=False).faults
    assert "exchanges is 2" in fault


def test_the_quadratic_utility_claims_only_what_was_proved(tmp_path):
    scenario = replace(HAMLET, objective=replace(HAMLET.objective, utility="quadratic"))
    reason = simulated(tmp_path, scenario).reason
    assert "utility, as an even width, is proved within 0.005%" in reason
    assert "geometric mean" not in reason
    edit_summary(tmp_path, reason="proved within 0.1% of the optimum")  # as in an old folder
    assert reason in describe(feederflex.read_run(tmp_path))
    assert reason in feederflex.report(tmp_path).read_text(encoding="utf-8")
