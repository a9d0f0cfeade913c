"""An unbalanced feeder's report, read back against its tables."""

import json
from dataclasses import replace

import numpy as np
import pytest

import feederflex
from tests.support.report_reader import drawn, headline, page_of, section, text_of
from tests.support.small_feeders import with_feeder
from tests.support.unbalanced_feeders import delta_with_regulator


def figure(part, title):
    (found,) = (one for one in part.iter("figure") if one.find("figcaption").text.startswith(title))
    return found


def readout(one):
    return dict(json.loads(one.find("div").get("data-readout"))["series"])


def by_slot(table, column, chosen):
    return table[column][chosen].reshape(-1, 1 + table["slot"].max())


def assert_drawn(one, style, values):
    heights, within = drawn(one, style)
    middles = heights.reshape(len(values), -1)[:, 100]
    assert middles == pytest.approx(values, abs=within)


@pytest.fixture(scope="module")
def wye(folder_of):
    return feederflex.read_run(folder_of("phases-wye")), page_of(folder_of("phases-wye"))


def test_each_phases_voltages_are_those_of_its_limited_legs(wye):
    result, page = wye
    assert headline(page) == "Checked out"
    buses, part = result.buses, section(page, "voltages")
    for name, title in (("a", "Phase a"), ("c", "Phase c"), ("ca", "Between phases ca")):
        pu = by_slot(buses, "v_low_pu", (buses["phases"] == name) & np.isfinite(buses["v_min_pu"]))
        shown = [text.split(" to ") for text in readout(figure(part, title))["lower"]]
        np.testing.assert_allclose(np.array(shown, float).T, [pu.min(0), pu.max(0)], atol=1e-4)
    profile = readout(figure(part, "Along the feeder: upper"))
    assert list(profile) == ["phase a", "phase b", "phase c", "ca"]
    assert [text != "none" for text in profile["ca"]] == [True, False]  # the town, at depth 2


def test_the_fullest_conductors_are_drawn_and_listed(wye):
    result, page = wye
    lines, part = result.lines, section(page, "lines")
    shares = lines | {"percent": 100 * lines["current_up_a"] / lines["rating_a"]}
    percent = by_slot(shares, "percent", (lines["phases"] == "c") & np.isfinite(lines["rating_a"]))
    assert_drawn(figure(part, "The fullest conductors: upper"), "phase-c", percent.max(axis=0))
    peaks = np.maximum(lines["current_up_a"], lines["current_low_a"]) / lines["rating_a"]
    row = np.nanargmax(peaks)
    first = [cell.text for cell in part.find(".//tbody/tr")]
    assert first[:2] == [lines["line"][row], lines["phases"][row]]
    assert section(page, "taps") is None


def test_the_map_colours_each_line_by_its_phases(wye):
    part = section(wye[1], "feeder")
    assert {line.get("class") for line in part.iter("line")} == {"phase-abc", "phase-bc", "phase-c"}
    assert "bus farm (c)" in text_of(part)


def test_taps_are_drawn_on_both_trajectories(folder_of):
    result = feederflex.read_run(folder_of("phases-delta"))
    part, own = section(page_of(result.folder), "taps"), result.taps["regulator"] == "reg-cb"
    for style, column in (("upper", "tap_up_pu"), ("lower", "tap_low_pu")):
        assert_drawn(figure(part, "reg-cb"), style, result.taps[column][own])
    assert f"up to {result.summary['deadband_kw']:.2f} kW" in text_of(part)


def test_a_split_phase_service_counts_under_the_phase_that_supplies_it(folder_of):
    part = section(page_of(folder_of("phases-centre-tap")), "voltages")
    assert [one.text for one in part.iter("figcaption")][2:] == ["Phase b (pu)"]


def test_an_infeasible_feeder_has_a_page_without_charts(folder_of):
    page = page_of(folder_of("phases-infeasible"))
    assert headline(page).startswith("Infeasible")
    assert "no set-points" in text_of(section(page, "taps"))


def test_a_regulators_name_stays_text(tmp_path):
    scenario, name = delta_with_regulator(slots=1), "=1+1</script><img src=x>'\""
    first, second = scenario.feeder.regulators
    feederflex.central(
        with_feeder(scenario, regulators=(replace(first, id=name), second)), out=tmp_path
    )
    page = page_of(tmp_path)
    assert figure(section(page, "taps"), name) is not None
    assert not list(page.iter("img"))
    assert "'=1+1" in (tmp_path / "taps.csv").read_text()
