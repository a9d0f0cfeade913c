"""What is done by hand is shown, recorded, replayed and resumed as it happened."""

import json
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.settings.plans import load_plan
from feederflex.scenarios.format.writer import write_scenario
from tests.support.feeder_with_every_device import with_feeder
from tests.support.live_page import live
from tests.support.report_reader import headline, page_of, section, text_of
from tests.support.runs import assert_same_answer, chance, events, on_tree, simulate
from tests.support.small_feeders import TIMEOUT_S

#   0 - 1 - 2 - 3
#        \- 4
STREET = with_feeder(on_tree({"1": "0", "2": "1", "3": "2", "4": "1"}, slots=8), power_flow="ac")
LINE = ["1", "2"]
ROUGHLY = "--tolerance", 0.02  # so that a plan takes few steps
RUNTIMES = [pytest.param("processes", marks=pytest.mark.slow), "sim"]


def street(command, *options, plan="", algorithm="admm"):
    write_scenario(STREET, Path())
    Path("plan.toml").write_text(plan)
    options = "--algorithm", algorithm, "--faults", "plan.toml", "--out", "run", *options
    return live(command, "scenario.toml", *options)


def replayed(**options):
    """The run, and the same again from its saved plan."""
    options = {"algorithm": "admm", "runtime": "sim"} | options
    again = feederflex.run(STREET, faults="run/faults.toml", out="again", **options)
    return feederflex.read_run("run"), again


def states(state):
    return [bus["state"] for bus in state["buses"]]


@pytest.mark.slow
@pytest.mark.parametrize(("action", "stopped"), [("kill", "dead"), ("pause", "paused")])
def test_a_process_is_restarted_through_any_of_its_buses(action, stopped):
    with street("run", "--processes", 2, plan="lost_after_s = 3") as client:
        client.step(2)
        client.do(action, bus="4")
        state = client.until_agent(4, stopped)
        mates = [str(bus) for bus, own in enumerate(states(state)) if own == stopped]
        assert len(mates) > 1
        assert set(states(state)) == {stopped, "solving"}
        client.do("restart", bus=mates[0])
        assert client.finish()[0]["outcome"]["status"] == "converged"
    result, again = replayed(runtime="processes", processes=2)
    assert_same_answer(again, result)


@pytest.mark.parametrize("impairment", [{"loss": 1}, {"loss": 0.9999}, {"delay_ms": 60_000}])
def test_a_line_that_lets_nothing_through_until_it_is_mended_replays(impairment):
    with street("run", "--runtime", "sim") as client:
        client.step(2)
        client.do("impair", link=LINE, **impairment)
        if "loss" in impairment:  # a frame that was delayed would hold up those behind it
            client.do("start")
            client.until(lambda state: state["buses"][2]["line"]["dropped"])
        client.do("impair", link=LINE)
        assert client.finish()[1] == 0
    result, again = replayed()
    assert_same_answer(again, result)
    assert "for good" not in text_of(section(page_of("run"), "faults"))


def test_a_fault_of_a_link_may_last_so_many_seconds():
    brief, long = (
        simulate(STREET, chance("drop", 1, from_iteration=3, seconds=s), algorithm="admm")
        for s in (2, 20)
    )
    assert_same_answer(brief, simulate(STREET, algorithm="admm"))
    assert brief.summary["virtual_s"] >= 2
    assert long.status == "failed"


@pytest.mark.parametrize("runtime", RUNTIMES)
@pytest.mark.parametrize(("steps", "status"), [(0, "failed"), (1, "degraded")])
def test_a_kill_before_an_agents_first_iteration_replays(runtime, steps, status):
    """Under pcpm, a far bus may not have iterated when the substation has."""
    plan = 'on_lost = "exclude"\nlost_after_s = 0.7'
    with street("run", "--runtime", runtime, plan=plan, algorithm="pcpm") as client:
        if steps:
            client.step(steps)
        client.do("kill", bus="3")
        last, _ = client.finish()
    assert states(last) == ["stopped", "stopped", "stopped", "dead", "stopped"]
    result, again = replayed(algorithm="pcpm")
    assert (result.status, again.status) == (status, status)
    assert result.summary["lost"] == again.summary["lost"]
    (crash,) = load_plan("run/faults.toml", None).faults
    assert crash.at_iteration == events(result, "crash")[0]["iteration"]


@pytest.mark.parametrize("runtime", RUNTIMES)
@pytest.mark.parametrize("killed", [True, False])
def test_restarting_twice_at_once_replays(runtime, killed):
    with street("run", "--runtime", runtime, plan="lost_after_s = 3") as client:
        client.step(2)
        if killed:
            client.do("kill", bus="2")
            client.until_agent(2, "dead")
        for _ in range(2):
            status, _ = client.ask("/api/actions", b'{"action": "restart", "bus": "2"}')
            assert status in (200, 409)
        assert client.finish()[1] == 0
    result, again = replayed()
    assert_same_answer(again, result)
    assert len(events(again, "crash")) == len(events(result, "crash"))


def test_a_lines_loss_and_delay_include_the_plans_own():
    plan = 'faults = [{kind = "drop", probability = 0.2}, {kind = "delay", ms = 3, bus = "2"}]'
    with street("run", "--runtime", "sim", plan=plan) as client:

        def conditions(state):
            return [(bus["line"]["loss"], bus["line"]["delay_ms"]) for bus in state["buses"][1:3]]

        assert conditions(client.state()) == [(0.2, 0), (0.2, 3)]
        assert conditions(client.do("impair", link=LINE, loss=0.6, delay_ms=3))[1] == (0.6, 3)
        less = json.dumps({"action": "impair", "link": LINE, "loss": 0.1}).encode()
        assert client.ask("/api/actions", less)[0] == 409
        assert conditions(client.do("impair", link=LINE))[1] == (0.2, 3)
    assert [fault.probability for fault in load_plan("run/faults.toml", None).faults[2:]] == [0.5]


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_a_days_events_plan_and_report_agree(runtime):
    options = "--runtime", runtime, "--requests", "middle", "--replan-every", 6, *ROUGHLY
    with street("operate", *options) as client:
        client.do("impair", link=["1", "4"], delay_ms=1)
        client.step_to_the_day()
        client.step(1)
        client.do("kill", bus="3")
        client.do("cut", link=["1", "4"])
        client.do("request", p_kw=-300)
        client.until_agent(3, "dead")
        client.step(2)
        client.do("restart", bus="3")
        client.do("mend", link=["1", "4"])
        client.do("impair", link=["1", "4"], loss=0.1)
        client.do("hand-back")
        assert client.step(3)["plan_is_due"]
        state = client.step(1)  # one slot, with its new plan
        assert (len(state["slots"]), len(state["plans"])) == (7, 2)
        client.finish()
    result = feederflex.read_run("run")
    by_hand = sorted((e.get("slot", -1), e["event"]) for e in result.events if e.get("by_hand"))
    assert by_hand == [
        (-1, "delay"),
        *[(1, event) for event in ("crash", "partition", "request")],
        *[(3, event) for event in ("drop", "mend", "mend", "request", "revive")],
    ]
    assert [(f.kind, f.at_slot, f.slots) for f in load_plan("run/faults.toml", None).faults] == [
        ("delay", None, 3),
        ("crash", 1, 2),
        ("partition", 1, 2),
        ("drop", 3, None),
    ]
    faults = text_of(section(page_of("run"), "faults"))
    for words in (
        "delay of 1 ms for 3 slots, by hand",
        "crash for 2 slots in slot 1",
        "partition for 2 slots in slot 1",
        "request moved to -300 kW in slot 1",
        "request handed back in slot 3",
        "drop of 10% for good in slot 3",
    ):
        assert words in faults
    assert np.flatnonzero(result.operation["request_kw"] == -300).tolist() == [1, 2]
    again = feederflex.operate(
        STREET,
        algorithm="admm",
        runtime="sim",
        faults="run/faults.toml",
        requests="run/day-requests.csv",
        replan_every=6,
        tolerance=0.02,
        out="again",
    )
    np.testing.assert_allclose(again.delivered["p_kw"], result.delivered["p_kw"], atol=0.05)


def test_a_day_that_is_interrupted_before_its_first_slot_has_a_report():
    with street("operate", "--runtime", "sim", *ROUGHLY) as client:
        client.step_to_the_day()
        client.do("quit")
        assert client.process.wait(TIMEOUT_S) == 130
    assert headline(page_of("run")) == "Interrupted before the first slot"


@pytest.mark.slow
@pytest.mark.parametrize("runtime", ["processes", "sim"])
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_what_was_asked_and_delivered_stays_on_resume(runtime, stop):
    def steer(client):
        client.do("request", share=0.9)
        client.step_to_the_day()
        client.step(2)
        client.do("request", p_kw=-350)
        client.step(1)
        return client.do("request", share=0.1)

    options = "--runtime", runtime, "--replan-every", 4, *ROUGHLY
    with street("operate", *options) as client:
        steer(client)
        client.finish()
    whole = feederflex.read_run(Path("run").rename("whole"))
    with street("operate", *options) as client:
        before = steer(client)["slots"]
        client.process.send_signal(stop)
        client.process.wait(TIMEOUT_S)
    time.sleep(0.3)  # for a killed launcher's agents to go
    if stop == signal.SIGINT:
        report = page_of("run")
        assert headline(report).startswith("Interrupted; so far the day met every request")
        assert "no band" not in text_of(report)
    result = feederflex.resume("run")
    for column in ("request_kw", "metered_kw"):
        assert list(result.operation[column][:3]) == [slot[column] for slot in before]
        np.testing.assert_allclose(result.operation[column], whole.operation[column], atol=1e-4)
    assert list(result.plans["iterations"]) == list(whole.plans["iterations"])
    assert len(events(result, "request")) == 3
    assert feederflex.verify(result, central=False).passed
