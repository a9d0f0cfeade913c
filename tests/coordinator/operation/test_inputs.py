"""`operate` as a command, in an experiment, and with bad input."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.report.text import describe
from feederflex.scenarios.format.reader import load_actual
from feederflex.scenarios.format.writer import write_scenario
from tests.support.days import for_slots, operated
from tests.support.feeder_with_every_device import HAMLET, command, with_feeder
from tests.support.report_reader import headline, page_of, section, text_of


def test_the_command_prints_the_day_and_reports_it(tmp_path):
    write_scenario(HAMLET, tmp_path)
    Path("asked.csv").write_text("time;share\n06:00;0,5\n00:00;1\n")
    options = "--runtime", "sim", "--requests", "asked.csv", "--out", "day", "--report"
    done = command("operate", "scenario.toml", *options)
    result = feederflex.read_run("day")
    assert done.returncode == 0
    assert f"Delivered  2 slots, and missed {result.summary['missed_kwh']:,.2f} kWh" in done.stdout
    wanted = result.p_low_kw[:2] + [1, 0.5] * result.width_kw[:2]
    np.testing.assert_allclose(result.operation["request_kw"], wanted, atol=1e-4)
    assert f"{result.summary['missed_kwh']:,.2f} kWh" in text_of(
        section(page_of(result.folder), "operation")
    )


@pytest.mark.parametrize(
    ("option", "text", "words"),
    [
        ("requests", "slot,share\n0,50\n", "line 2: share: must be from 0 to 1"),
        ("requests", "slot,share,p_kw\n0,1,2\n", "has both p_kw and share"),
        ("requests", "slot,power\n0,1\n", "needs the columns p_kw or share"),
        ("requests", "slot,share\n1,1\n", "has no row for slot 0"),
        ("actual", "slot,son\n0,1\n", "no profile 'son'"),
        ("actual", "sun\n0\n1\n", "has 2 rows, but needs a row for each of the 4 slots"),
        ("actual", "slot,sun\n0,dark\n", "line 2: sun: must be a number"),
        ("actual", "slot,sun\n4,1\n", "slot: must be a whole number from 0 to 3"),
        ("actual", "slot\n1\n", "needs rows of one of the scenario's profiles"),
    ],
)
def test_a_bad_table_is_named(option, text, words):
    Path("bad.csv").write_text(text)
    with pytest.raises(feederflex.InputError, match=f"bad.csv.*{words}"):
        operated(HAMLET, out="day", **{option: "bad.csv"})
    assert not Path("day").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"requests": "uper"}, "--requests uper: no such file.*upper"),
        ({"requests": None}, "--requests"),
        ({"replan_every": 0}, "--replan-every: must be at least 1"),
        ({"time_limit": 1}, "needs --replan-every"),
        ({"slot_seconds": None}, "--slot-seconds: must be above 0"),
        ({"live": "yes"}, "--live: must be"),
        ({"plan": {"faults": [for_slots("crash", 4, bus="farm")]}}, "at_slot: the last slot is 3"),
        (
            {"plan": {"faults": [for_slots("crash", 1, 1, bus="farm", restart_after_s=1)]}},
            "only one",
        ),
        ({"plan": {"faults": [for_slots("crash", 1, bus="farm", at_s=1)]}}, "only one"),
        ({"plan": {"faults": [for_slots("pause", 1, bus="farm")]}}, "seconds: missing"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(feederflex.InputError, match=words):
        operated(HAMLET, **options)


def test_a_true_scenario_must_have_the_same_devices(tmp_path):
    write_scenario(replace(HAMLET, batteries=HAMLET.batteries[:1]), tmp_path)
    with pytest.raises(feederflex.InputError, match="only one of the two has battery 'shed'"):
        operated(HAMLET, actual="scenario.toml")


def test_a_run_has_no_slots_to_strike_in():
    with pytest.raises(feederflex.InputError, match="at_slot: only `operate`"):
        feederflex.run(
            HAMLET, runtime="sim", faults={"faults": [for_slots("crash", 1, bus="farm")]}
        )


def test_a_users_file_with_the_name_of_a_days_table_is_left_alone():
    feederflex.central(HAMLET, out="run")
    Path("run/plans.csv").write_text("mine")
    assert feederflex.central(HAMLET, out="run", force=True).plans == {}
    with pytest.raises(feederflex.InputError, match=r"no run wrote its plans\.csv"):
        operated(HAMLET, out="run", force=True)
    assert Path("run/plans.csv").read_text() == "mine"
    operated(HAMLET, out="day")
    feederflex.central(HAMLET, out="day", force=True)
    assert not [*Path("day").glob("day-*"), *Path("day").glob("operation*")]


@pytest.mark.slow
def test_an_experiment_sweeps_days_and_notices_an_edited_table(tmp_path):
    write_scenario(HAMLET, tmp_path)
    Path("dark.csv").write_text("slot,sun\n1,0\n")
    Path("study.toml").write_text(
        '[run]\nscenario = "scenario.toml"\nruntime = "sim"\nalgorithm = "admm"\n'
        'requests = "upper"\nset.feeder.power_flow = "ac"\n[sweep]\nactual = ["none", "dark.csv"]\n'
    )
    done = feederflex.experiment("study.toml", "study", jobs=1)
    assert done.results["missed_kwh"][0] < 1
    assert done.results["missed_kwh"][1] == pytest.approx(6 * 40, rel=0.06)
    assert "missed_kwh.png" in [plot.name for plot in done.plots]
    table = Path("study/summary.md").read_text().splitlines()
    last_row = dict(zip(table[0].split(" | "), table[-1].split(" | "), strict=True))
    assert last_row["kWh missed"] == f"{done.results['missed_kwh'][1]:.0f}"
    Path("dark.csv").write_text("slot,sun\n1,0.5\n")
    with pytest.raises(feederflex.InputError, match="holds another experiment"):
        feederflex.experiment("study.toml", "study", jobs=1)


def test_remarks_beside_the_true_profiles_are_passed_over():
    Path("actual.csv").write_text("slot,sun,Remarks\n1,0.25,cloud at 12\n")
    expected = np.array(HAMLET.profiles.columns["sun"])
    expected[1] = 0.25
    assert list(load_actual(HAMLET, Path("actual.csv")).profiles.columns["sun"]) == list(expected)


def test_what_was_missed_and_breached_leads_the_report_and_the_printed_result():
    scenario = with_feeder(HAMLET, power_flow="ac", v_min_pu=0.9)
    Path("true.csv").write_text("slot,homes\n2,6\n")
    calm, bad = operated(scenario, out="calm"), operated(scenario, actual="true.csv", out="bad")
    breaches = bad.summary["device_breaches"] + bad.summary["network_breaches"]
    missed = f"missed {bad.summary['missed_kwh']:,.2f} kWh in 1 of 4 slots"
    for result, style, words in [
        (calm, "good", "met every request within 0.1 kW, and kept every limit"),
        (bad, "bad", f"{missed}, and breached {breaches} limits"),
    ]:
        page = page_of(result.folder)
        assert headline(page) == f"The day {words}"
        assert page.find(".//div").get("class") == f"verdict {style}"
        assert page.find(".//dt").text == "Missed energy"
        assert describe(result).splitlines()[0] == f"hamlet: the day {words}"
