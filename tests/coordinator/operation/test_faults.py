"""What faults cost a day, and what holds whatever they do."""

import signal
import subprocess
import time

import numpy as np
import pytest

import feederflex
from feederflex.scenarios.format.writer import write_scenario
from tests.support.days import (
    HOMES,
    assert_devices_kept_their_limits,
    check_day,
    for_slots,
    operated,
    true_day,
)
from tests.support.runs import FORK, chance, crash, events, quick_then_slow, total
from tests.support.small_feeders import COMMAND, TIMEOUT_S

OUTAGES = {
    "crash": {"bus": "2"},
    "pause": {"bus": "2"},
    "partition": {"link": ["2", "1"]},
}


@pytest.fixture(scope="module")
def calm():
    return operated(HOMES, requests="lower")


@pytest.mark.parametrize("kind", OUTAGES)
def test_an_outage_costs_its_own_slots_alone(calm, kind):
    result = operated(HOMES, for_slots(kind, 4, 3, **OUTAGES[kind]), requests="lower")
    assert np.flatnonzero(result.operation["missed_kw"] > 0.1).tolist() == [4, 5, 6]
    assert [(event["slot"], event["slots"]) for event in events(result, kind)] == [(4, 3)]
    is_moved = np.abs(result.delivered["p_kw"] - calm.delivered["p_kw"]) > 1e-3
    assert set(result.delivered["bus"][is_moved]) <= {"2", "4", "6"}
    up, low = (result.devices[f"p_{side}_kw"] for side in ("up", "low"))
    assert (
        (low - 1e-5 <= result.delivered["p_kw"]) & (result.delivered["p_kw"] <= up + 1e-5)
    ).all()


def test_the_others_make_up_for_a_silent_bus_while_they_can():
    result = operated(FORK, for_slots("crash", 0, bus="3"), requests="middle")
    assert result.operation["missed_kw"].max() <= 0.1


def test_faults_that_heal_within_a_slot_cost_nothing():
    faults = chance("drop", 0.2), for_slots("crash", 4, bus="1", restart_after_s=0.3)
    faults += (for_slots("crash", 5, bus="0", restart_after_s=0.3),)
    result, calm = (operated(HOMES, *own, replan_every=4, slot_seconds=30) for own in (faults, ()))
    np.testing.assert_allclose(result.delivered["p_kw"], calm.delivered["p_kw"], atol=0.05)
    assert total(result, "messages", "retransmit")


def test_under_best_effort_a_lost_order_is_not_repeated():
    cut = for_slots("drop", 5, 1, probability=1, link=["1", "2"])
    result = operated(HOMES, cut, plan={"delivery": "best-effort"}, requests="lower")
    assert np.flatnonzero(result.operation["missed_kw"] > 0.1).tolist() == [5]
    assert not total(result, "messages", "retransmit")


def test_a_bridge_carries_orders_and_new_plans():
    dead, plan = for_slots("crash", 1, bus="2"), {"lost_after_s": 1}
    cut_off, bridged = (
        operated(HOMES, dead, plan=plan | {"on_lost": rule}, requests="lower", replan_every=6)
        for rule in ("fail", "bridge")
    )
    assert list(cut_off.plans["outcome"]) == ["adopted", "skipped"]
    assert list(bridged.plans["outcome"]) == ["adopted", "adopted"]
    assert bridged.summary["missed_kwh"] < cut_off.summary["missed_kwh"] / 2
    assert bridged.operation["missed_kw"][6:].max() <= 0.1


def test_only_the_first_plan_can_fail_a_day():
    failed, degraded = (
        operated(FORK, crash("3", 2), plan={"on_lost": rule}, requests="middle")
        for rule in ("fail", "exclude")
    )
    assert (failed.status, failed.operation) == ("failed", {})
    assert 'on_lost = "exclude"' in failed.reason
    assert degraded.status == "degraded"
    assert degraded.operation["missed_kw"].max() <= 0.1
    for bus in "03":
        later = operated(FORK, for_slots("crash", 0, bus=bus), replan_every=1)
        assert (later.status, len(later.operation["slot"])) == ("converged", 2)


@pytest.mark.parametrize("runtime", ["sim", pytest.param("processes", marks=pytest.mark.slow)])
def test_a_restart_at_once_is_over_before_its_slot_begins(calm, runtime):
    """As one that was made by hand in a pause, which its saved plan must repeat."""
    faults = (for_slots("crash", 4, bus=bus, restart_after_s=0) for bus in "12")
    result = operated(HOMES, *faults, requests="lower", runtime=runtime, slot_seconds=0.5)
    np.testing.assert_allclose(result.delivered["p_kw"], calm.delivered["p_kw"], atol=0.05)


@pytest.mark.parametrize("number", quick_then_slow(4, 120))
def test_no_faults_take_a_device_past_its_limits(number):
    check_day(number)


@pytest.mark.parametrize("processes", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_real_processes_deliver_what_the_simulation_does(processes):
    faults = [for_slots("partition", 5, 2, link=["3", "5"])]
    faults += [for_slots("crash", 1, 2, bus="4"), for_slots("pause", 9, 2, bus="0")] * (
        not processes
    )
    real = operated(HOMES, *faults, runtime="processes", processes=processes, replan_every=4)
    simulated = operated(HOMES, *faults, replan_every=4)
    assert real.delivered["p_kw"].tobytes() == simulated.delivered["p_kw"].tobytes()
    pids = dict(zip(real.agents["bus"], real.agents["restarts"], strict=True))
    assert sum(pids.values()) == (not processes)  # the same agents live all day


@pytest.mark.slow
@pytest.mark.parametrize("runtime", ["processes", "sim"])
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize("slot", [3, 4])
def test_a_day_that_is_stopped_goes_on(tmp_path, runtime, stop, slot):
    write_scenario(HOMES, tmp_path)
    mark = f'{{kind = "partition", link = ["3", "5"], at_slot = {slot}, seconds = 0}}'
    slow = f'{{kind = "delay", ms = 5, at_slot = {slot}, slots = 3}}'
    (tmp_path / "plan.toml").write_text(f"faults = [{mark}, {slow}]")
    options = ["--runtime", runtime, "--algorithm", "admm", "--replan-every", "4", "--out", "day"]
    # Where a plan may be under way, it also has errors to remember.
    actual = true_day(HOMES, tmp_path, 1.05, "loads") if slot == 4 else None
    options += ["--actual", str(actual)] if actual else []
    line = [*COMMAND, "operate", "scenario.toml", "--faults", "plan.toml", *options]
    log, until = tmp_path / "day/events.jsonl", time.monotonic() + TIMEOUT_S
    with subprocess.Popen(line, stdout=subprocess.DEVNULL) as process:
        while not (log.exists() and log.stat().st_size) and time.monotonic() < until:
            time.sleep(0.002)
        time.sleep(0.2 * (runtime == "processes"))
        process.send_signal(stop)
        process.wait(TIMEOUT_S)
    assert feederflex.read_run("day").status in ("interrupted", "running")
    result = feederflex.resume("day")
    calm = operated(HOMES, replan_every=4, actual=actual)
    np.testing.assert_allclose(result.delivered["p_kw"], calm.delivered["p_kw"], atol=1e-6)
    assert_devices_kept_their_limits(result)
    assert feederflex.verify(result, central=False).passed
