"""The live page in headless Chromium, with a real mouse and keyboard."""

import json
import signal
from dataclasses import replace
from pathlib import Path

import pytest

import feederflex
from feederflex.scenarios.format.writer import write_scenario
from tests.support.feeder_with_every_device import HAMLET, with_feeder
from tests.support.live_page import CHROMIUM, browser, live
from tests.support.markets import ALL_DAY, selling
from tests.support.runs import on_tree

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")]

LINEAR = "--set", "feeder.power_flow=linear"
AC = "--set", "feeder.power_flow=ac", "--algorithm", "admm"
TRAP = '<img src=x onerror="window.sprung=1"></script>'
TEXT = "document.getElementById('{}').textContent".format


def trapped():
    scenario = on_tree({"1": "0", "2": "1", "3": "1"}, slots=6)
    lines = tuple(replace(x, to_bus=TRAP) if x.to_bus == "2" else x for x in scenario.feeder.lines)
    loads = tuple(replace(x, bus=TRAP, id=TRAP) if x.bus == "2" else x for x in scenario.loads)
    kept = tuple(battery for battery in scenario.batteries if battery.bus != "2")
    return replace(
        scenario,
        name=TRAP,
        feeder=replace(scenario.feeder, lines=lines),
        loads=loads,
        batteries=kept,
    )


def assert_self_contained(page, client):
    sent = (
        e["params"]["request"]["url"]
        for e in page.events
        if e["method"] == "Network.requestWillBeSent"
    )
    assert all(url.startswith((client.base, "data:")) for url in sent)
    assert [
        e for e in page.events if e["method"] in ("Runtime.exceptionThrown", "Log.entryAdded")
    ] == []
    assert page.value("document.documentElement.scrollWidth <= innerWidth")


def test_a_day_is_broken_and_mended_with_the_mouse():
    write_scenario(trapped(), Path())
    with live("operate", "scenario.toml", "--algorithm", "admm") as client, browser() as page:
        page.open(client.address)
        assert page.value(TEXT("phase")) == "Waiting for Start"
        page.click("[data-action=step]")
        page.until("document.querySelector('#tree circle.solving')")
        page.click("#tree > g:nth-child(2) > g:last-child circle")
        assert TRAP in page.value(TEXT("about-bus"))
        page.click("[data-action=kill]")
        page.until("document.querySelector('#tree circle.dead')")
        page.click("[data-action=restart]")
        page.click("[data-action=cut]")
        page.until("document.querySelector('#tree path.cut')")
        page.click("[data-action=mend]")
        page.value("document.getElementById('delay').value = 2")
        page.click("#line button")
        page.until("document.querySelector('#tree path.impaired')")
        page.click("#share")
        page.value("document.getElementById('share').dispatchEvent(new Event('change'))")
        page.until(f"{TEXT('moved')}.includes('50% of the band')")
        page.click("[data-action=start]")
        page.until(f"{TEXT('phase')}.startsWith('Ended: the day')")
        assert f"crashbus {TRAP}" in page.value(TEXT("events"))
        assert "6 of 6" in page.value(TEXT("figures"))
        assert page.value("document.querySelectorAll('#day path').length") == 3
        assert page.value(
            "[window.sprung ?? 0, document.images.length, document.querySelector('h1').textContent]"
        ) == [0, 0, TRAP]
        assert_self_contained(page, client)


def test_the_keyboard_will_do_in_a_narrow_window():
    with live("run", "--algorithm", "admm", "--runtime", "sim") as client, browser() as page:
        page.open(client.address, width=360)
        page.press("Tab", "Tab", "Tab", "Enter")  # Step
        page.until(f"{TEXT('phase')} == 'Paused'")
        page.press("Tab", "Tab", "ArrowRight")
        assert page.value(TEXT("line-name")) == "Line 701 – 702"
        page.press("Tab", "Tab", "Enter")  # Kill
        page.until(f"{TEXT('about-bus')}.includes('dead')")
        assert page.value("document.activeElement.dataset.action") == "kill"
        assert_self_contained(page, client)


def ended_page(*arguments):
    """The page's verdict and figures at the end, and the summary that they must equal."""
    with live(*arguments, "--runtime", "sim", "--out", "run") as client, browser() as page:
        page.open(client.address)
        page.click("[data-action=start]")
        page.until(f"{TEXT('phase')}.startsWith('Ended')")
        assert page.value("document.querySelectorAll('#tree circle.solving').length") == 0
        verdict = page.value("document.getElementById('verdict').className").split()[1]
        found = verdict, page.value(TEXT("phase")), page.value(TEXT("reason")), page.figures()
        assert_self_contained(page, client)
    return *found, json.loads(Path("run/summary.json").read_text())


def in_kw(summary, key):
    return f"{summary[key]:,.2f} kW"


def test_a_safe_run_ends_with_the_safe_bands_figures():
    options = "--algorithm", "pcpm", "--anytime", "--max-iterations", 60
    _, phase, reason, figures, summary = ended_page("run", "ieee37-tight", *LINEAR, *options)
    assert phase == "Ended: safe, but only in the linear model"
    assert reason.startswith(summary["ac_breaches"][0])
    assert summary["reason"] in reason
    assert figures["Width"] == in_kw(summary, "geomean_width_kw")
    assert figures["Bound"] == in_kw(summary, "bound_kw")
    assert figures["Iterations"] == str(summary["iterations"])
    first_iterate_kw = feederflex.read_run("run").convergence["geomean_width_kw"][0]
    assert first_iterate_kw > 1.05 * summary["geomean_width_kw"]


def test_a_failed_run_ends_with_no_width():
    crash = '{kind = "crash", bus = "703", at_iteration = 40}'
    Path("plan.toml").write_text(f"lost_after_s = 0.5\nfaults = [{crash}]")
    options = "--algorithm", "pcpm", "--faults", "plan.toml"
    verdict, phase, reason, figures, summary = ended_page("run", "ieee37", *LINEAR, *options)
    assert (verdict, phase, reason) == ("bad", "Ended: failed", summary["reason"])
    assert figures["Band"] == "none to offer"
    assert not any("kW" in text for text in figures.values())


def test_an_ac_run_ends_with_the_meters_width():
    write_scenario(HAMLET, Path())
    verdict, _, _, figures, summary = ended_page("run", "scenario.toml", *AC)
    assert verdict == "good"
    assert figures["Width at the meter"] == in_kw(summary, "geomean_width_kw")
    assert figures["Width at the devices"] == in_kw(summary, "device_width_kw")
    assert figures["Width at the meter"] != figures["Width at the devices"]
    assert figures["Bound at the devices"] == in_kw(summary, "bound_kw")


def test_a_reserve_run_ends_with_its_revenue_and_bound():
    write_scenario(selling(HAMLET, ALL_DAY), Path())
    *_, figures, summary = ended_page("run", "scenario.toml", *AC)
    assert summary["revenue"] > 0
    assert figures["Revenue"] == f"{summary['revenue']:,.2f}"
    assert figures["Bound on revenue"] == f"{summary['revenue_bound']:,.2f}"


def test_a_day_ends_with_what_it_missed_and_its_first_plan():
    write_scenario(with_feeder(HAMLET, v_min_pu=0.9), Path())
    Path("true.csv").write_text("slot,homes\n2,6\n")
    options = "--actual", "true.csv", "--replan-every", 2
    verdict, phase, reason, figures, summary = ended_page("operate", "scenario.toml", *AC, *options)
    missed = f"{summary['missed_kwh']:,.2f} kWh"
    breaches = summary["device_breaches"] + summary["network_breaches"]
    assert verdict == "bad"
    assert (
        phase == f"Ended: the day missed {missed} in 1 of 4 slots, and breached {breaches} limits"
    )
    assert reason.startswith(summary["breaches"][0])
    assert list(figures.items())[:2] == [
        ("Missed energy", missed),
        ("Limits breached", str(breaches)),
    ]
    assert figures["First plan: width at the meter"] == in_kw(summary, "geomean_width_kw")


def test_controls_follow_the_run_after_a_reload_and_in_a_second_tab():
    write_scenario(HAMLET, Path())
    Path("plan.toml").write_text('faults = [{kind = "drop", probability = 0.1}]')
    options = "--runtime", "sim", "--faults", "plan.toml", "--requests", "upper"
    inputs = "['loss', 'delay', 'share'].map(id => document.getElementById(id).value).join()"
    with live("operate", "scenario.toml", *AC, *options) as client, browser() as page:
        page.open(client.address)
        assert page.value(inputs).startswith("10,0,")
        client.do("impair", link=["grid", "green"], loss=0.25, delay_ms=2)
        client.do("request", share=0.83)
        page.until(f"{inputs} == '25,2,0.83'")
        page.open(client.address)
        assert page.value(inputs) == "25,2,0.83"
        page.value("document.getElementById('delay').value = 0")
        page.click("#line button")
        line = client.until(lambda state: not state["buses"][1]["line"]["delay_ms"])["buses"][1]
        assert line["line"]["loss"] == 0.25

        client.step_to_the_day()
        page.until(f"{TEXT('reason')} == 'A step delivers slot 0.'")
        page.value("document.getElementById('p-kw').value = -40")
        page.click("#request button")
        page.until(f"{TEXT('moved')}.startsWith('moved to -40.0 kW')")
        assert client.step()["slots"][0]["request_kw"] == -40
        page.click("[data-action=hand-back]")
        page.until(f"{TEXT('moved')}.startsWith('as planned') && {inputs} == '25,0,1'")

        page.until("document.querySelector('#day path')")
        assert "06:00" in page.value(TEXT("day"))
        page.point_at("#day")
        readout = page.value("document.querySelector('#day ~ .readout').innerText")
        assert readout.startswith("slot 0, 00:00")
        assert "requested: -40.00" in readout


def test_after_ctrl_c_the_page_says_so():
    write_scenario(HAMLET, Path())
    with live("run", "scenario.toml", *AC) as client, browser() as page:
        page.open(client.address)
        client.do("cut", link=["green", "farm"])
        client.do("start")
        page.until(f"{TEXT('phase')} == 'Running'")
        client.process.send_signal(signal.SIGINT)
        page.until(f"{TEXT('phase')} != 'Running'")
        assert page.value(TEXT("phase")) in ("Ended: interrupted", "The run no longer answers")
        assert page.value("document.querySelectorAll('#tree circle.solving').length") == 0
        assert page.value("document.querySelectorAll('button[aria-disabled=false]').length") == 0


def test_in_a_narrow_window_a_refusal_and_the_chosen_of_300_buses_are_in_sight():
    box = "document.querySelector('{}').getBoundingClientRect().toJSON()".format
    with live("run", "synthetic:300", *AC, "--runtime", "sim") as client, browser() as page:
        page.open(client.address, width=360, height=640)
        assert page.value(box("#tree .chosen circle"))["width"] >= 20
        page.click("[data-action=restart]")
        page.until("document.querySelector('aside .refusal').textContent")
        refusal, button = map(page.value, (box("aside .refusal"), box("[data-action=restart]")))
        assert 0 <= refusal["top"] - button["bottom"] < 30
        assert refusal["bottom"] <= 640
