"""An unbalanced feeder on the live page, against the tables that its run then writes."""

from pathlib import Path

import numpy as np
import pytest

import feederflex
from feederflex.scenarios.format.writer import write_scenario
from tests.coordinator.live.test_page import TEXT, assert_self_contained
from tests.support.live_page import CHROMIUM, browser, live
from tests.support.unbalanced_feeders import centre_tap_with_neutral, delta_with_regulator

IN_SIM = "scenario.toml", "--runtime", "sim", "--out", "run"


def span(table, column, **wanted):
    chosen = np.all([table[name] == value for name, value in wanted.items()], axis=0)
    values = [table[column.format(side)][chosen] for side in ("up", "low")]
    return [np.min(values), np.max(values)]


@pytest.mark.slow
def test_the_agents_last_check_is_what_the_tables_hold():
    write_scenario(delta_with_regulator(slots=2), Path())
    with live("run", *IN_SIM) as client:
        assert client.state()["by_phase"] == {"legs": {}, "loading": {}, "taps": {}}
        state, code = client.finish()
    result, whole = feederflex.read_run("run"), state["by_phase"]
    assert code == 0
    for name in ("ab", "bc", "ca"):
        expected = span(result.buses, "v_{}_pu", phases=name, v_min_pu=0.95)
        assert whole["legs"][name] == pytest.approx(expected, abs=2e-4)
    for name in "abc":
        _, most_a = span(result.lines, "current_{}_a", line="trunk", phases=name)
        assert whole["loading"][name][1] == pytest.approx(most_a / 150, abs=2e-3)
    for name in ("reg-ab", "reg-cb"):
        expected = span(result.taps, "tap_{}_pu", regulator=name)
        assert whole["taps"][name] == pytest.approx(expected, abs=2e-4)


@pytest.mark.slow
def test_a_days_split_phase_voltages_count_under_the_phase_that_supplies_them():
    write_scenario(centre_tap_with_neutral(slots=2), Path())
    with live("operate", *IN_SIM) as client:
        state, _ = client.finish()
    buses = feederflex.read_run("run").delivered_buses
    last = buses["v_pu"][(buses["slot"] == 1) & np.isfinite(buses["v_min_pu"])]
    assert state["slots"][1]["legs"] == {"b": pytest.approx([last.min(), last.max()], abs=1e-5)}
    assert [list(bus["legs"]) for bus in state["buses"][:2]] == [[], []]


@pytest.mark.slow
@pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")
def test_a_days_phases_and_taps_are_drawn():
    write_scenario(delta_with_regulator(slots=2), Path())
    with live("operate", *IN_SIM) as client, browser() as page:
        page.open(client.address, width=360)
        page.click("[data-action=start]")
        page.until(f"{TEXT('phase')}.startsWith('Ended: the day')")
        tap = feederflex.read_run("run").delivered_taps["tap_pu"][-1]
        assert f"reg-cb{tap:.4f}" in page.value(TEXT("taps"))
        for drawn, count in (
            ("#profile .area", 3),
            ("#day-voltages .area", 3),
            ("#day-taps path", 2),
        ):
            assert page.value(f"document.querySelectorAll('{drawn}').length") == count
        assert_self_contained(page, client)
