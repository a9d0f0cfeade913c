"""`timeline`: what Perfetto needs of a file, and that it shows the run that was traced."""

import json
import shutil
from collections import Counter, defaultdict

import pytest

import feederflex
from feederflex.scenarios.errors import InputError
from tests.support.runs import FORK, chance, crash, exactly, on_tree
from tests.support.small_feeders import feederflex_command

FAULTS = [{"kind": "delay", "ms": 20}, {"kind": "compute", "ms": 3}]


def traced(folder, faults=FAULTS, scenario=FORK, runtime="sim"):
    options = {"faults": {"faults": faults}, "runtime": runtime, "trace": True} | exactly(10)
    return feederflex.run(scenario, out=folder, **options)


def events_of(result):
    return json.loads(feederflex.timeline(result).read_text())["traceEvents"]


def arrows(events):
    starts = {event["id"]: event for event in events if event["ph"] == "s"}
    return [(starts[event["id"]], event) for event in events if event["ph"] == "f"]


def test_a_track_for_each_agent_and_an_arrow_for_each_message(tmp_path):
    events = events_of(result := traced(tmp_path))
    names = {e["tid"]: e["args"]["name"] for e in events if e["name"] == "thread_name"}
    assert sorted(names.values()) == [f"bus {bus}" for bus in "01234"]
    drawn = Counter((names[a["tid"]], names[b["tid"]], a["name"]) for a, b in arrows(events))
    links = result.links
    for sender, receiver, kind, count in zip(
        *map(links.get, ("sender", "receiver", "kind", "messages")), strict=True
    ):
        if kind != "control":  # the run may end with an acknowledgement under way
            assert drawn[f"bus {sender}", f"bus {receiver}", kind] == count
    assert {round(end["ts"] - start["ts"]) for start, end in arrows(events)} == {20_000}
    assert {round(e["dur"]) for e in events if e["name"] == "computing"} >= {3000}


@pytest.mark.parametrize("runtime", ["sim", pytest.param("processes", marks=pytest.mark.slow)])
def test_every_arrow_begins_and_ends_on_a_slice(runtime, tmp_path):
    """Perfetto draws no other."""
    faults = [*FAULTS, chance("drop", 0.2), crash("2", 4, 0.1)]
    events = events_of(traced(tmp_path, faults, runtime=runtime))
    slices = {(e["pid"], e["tid"], e["ts"]) for e in events if e["ph"] == "X"}
    assert len(arrows(events)) > 50
    for start, end in arrows(events):
        assert {(e["pid"], e["tid"], e["ts"]) for e in (start, end)} <= slices
        assert start["ts"] <= end["ts"]
    names = [event["name"] for event in events]
    assert "crash at bus 2" in names
    assert any(name.endswith("never arrived") for name in names)


@pytest.mark.parametrize("more", [[], [{"kind": "compute", "ms": 3}, chance("drop", 0.2)]])
def test_faults_may_overlap_and_the_slices_of_a_track_only_nest(more, tmp_path):
    faults = [
        {"kind": "partition", "link": ["1", "2"], "at_s": 0.05, "seconds": 1.0},
        {"kind": "pause", "bus": "2", "at_s": 0.5, "seconds": 1.0},
        {"kind": "delay", "ms": 5},
    ]
    events = events_of(traced(tmp_path, faults + more))
    ends = {event["id"]: event["ts"] for event in events if event["ph"] == "e"}
    spans = {e["name"]: (e["ts"], ends[e["id"]]) for e in events if e["ph"] == "b"}
    assert spans["partition of link 1-2"] == pytest.approx((0.05e6, 1.05e6))
    assert spans["pause at bus 2"] == pytest.approx((0.5e6, 1.5e6))

    open_until_ns = defaultdict(list)
    for event in sorted((e for e in events if e["ph"] == "X"), key=lambda e: (e["ts"], -e["dur"])):
        start, stack = round(1000 * event["ts"]), open_until_ns[event["pid"], event["tid"]]
        end = start + round(1000 * event["dur"])
        while stack and stack[-1] <= start:
            stack.pop()
        assert not stack or end <= stack[-1], event
        stack.append(end)


def test_a_calm_run_in_one_process(tmp_path):
    assert len(arrows(events_of(traced(tmp_path, [], on_tree({"1": "0"}))))) >= 20


def test_the_command_needs_a_trace_and_replaces_nothing_unasked(tmp_path):
    traced(tmp_path / "run")
    (tmp_path / "mine.json").write_text("mine")
    done = feederflex_command("timeline", "run", "--out", "mine.json", cwd=tmp_path)
    assert (done.returncode, (tmp_path / "mine.json").read_text()) == (2, "mine")
    assert feederflex_command("timeline", "run", cwd=tmp_path).returncode == 0
    shutil.move(tmp_path / "run/trace.jsonl", tmp_path)
    with pytest.raises(InputError, match="run it with --trace"):
        feederflex.timeline(tmp_path / "run")


def test_a_damaged_trace_is_named_and_the_old_timeline_kept(tmp_path):
    before = feederflex.timeline(traced(tmp_path)).read_bytes()
    with (tmp_path / "trace.jsonl").open("a") as file:
        file.write('{"sender": "nobody"}\n')
    with pytest.raises(InputError, match=r"trace.jsonl, line \d+: is damaged"):
        feederflex.timeline(tmp_path)
    assert (tmp_path / "timeline.json").read_bytes() == before


def test_the_report_says_where_the_time_went(tmp_path):
    result = traced(tmp_path, [*FAULTS, {"kind": "medium", "kbit_s": 100}])
    page = feederflex.report(result).read_text(encoding="utf-8")
    assert "queueing" in page
    assert f"{result.channels['utilisation'][0]:.1%}" in page
