"""The stores, lines and limits, read back off the page and held against the files of the run."""

import json
import shutil

import numpy as np
import pytest

import feederflex
from tests.coordinator.report.conftest import BATTERY, NAMES
from tests.support import ROOT
from tests.support.report_reader import drawn, headline, page_of, section, text_of
from tests.support.small_feeders import rows_of


def column(folder, file, name, **among):
    """[item, slot]"""
    rows = [r for r in rows_of(folder / file) if all(r[key] in among[key] for key in among)]
    return np.reshape([float(row[name]) for row in rows], (-1, 6))


def figures(page, name):
    return {f.find("figcaption").text: f for f in section(page, name).iter("figure")}


def assert_shows(figure, style, expected):
    heights, accuracy = drawn(figure, style)
    assert heights == pytest.approx(np.repeat(expected, 200), abs=accuracy)


def readout(figure):
    return dict(json.loads(figure.find("div").get("data-readout"))["series"])


def listed(page, name):
    return {tr[0].text: [td.text for td in tr[1:]] for tr in section(page, name).find(".//tbody")}


@pytest.fixture(scope="module")
def homes(folder_of):
    return folder_of("central-ac"), page_of(folder_of("central-ac"))


def test_the_metered_band_stands_beside_the_devices(homes):
    folder, page = homes
    band, filling = figures(page, "answer").values()
    up, low = (column(folder, "devices.csv", f"p_{side}_kw").sum(0) for side in ("up", "low"))
    assert_shows(band, "lower", column(folder, "envelope.csv", "p_low_kw"))
    assert_shows(band, "lower dashed", low)
    shares = readout(filling)
    parts = np.array([shares[k] for k in ("PV and loads", "batteries", "EVs", "heat pumps")], float)
    assert parts.sum(axis=0) == pytest.approx(up - low, abs=0.01)
    car = [column(folder, "devices.csv", f"p_{s}_kw", device=["car"])[0] for s in ("up", "low")]
    assert parts[2] == pytest.approx(car[0] - car[1], abs=0.01)
    answer, summary = text_of(section(page, "answer")), feederflex.read_run(folder).summary
    assert f"Width at the devices {np.exp(np.log(up - low).mean()):.2f} kW" in answer
    assert f"Mean losses {summary['mean_loss_kw']:.2f} kW" in answer
    assert "lossless" not in answer
    assert "Proved upper bound" not in answer


@pytest.mark.parametrize("kind", ["central-ac", "linear-stores"])
def test_charges_and_temperatures_are_drawn_within_their_limits(folder_of, kind):
    folder = folder_of(kind)
    shown = figures(page_of(folder), "storage")
    inside = column(folder, "devices.csv", "temperature_up_end_c", device=["hall", "dairy"])
    assert_shows(shown["All 2: mean temperature (°C)"], "upper", inside.mean(axis=0))
    assert_shows(shown["dairy: temperature (°C)"], "upper", inside[1])
    assert set(readout(shown["dairy: temperature (°C)"])["limits"]) == {"2.0000 to 6.0000"}
    assert readout(shown["shed: charge (kWh)"])["limits"][-2:] == [
        "6.0000 to 60.000",
        "15.000 to 60.000",
    ]
    car = readout(shown["car: charge (kWh)"])
    assert car["limits"] == [
        "none",
        "0 to 70.000",
        "0 to 70.000",
        "30.000 to 70.000",
        "none",
        "none",
    ]
    charge = column(folder, "devices.csv", "charge_low_end_kwh", device=["car"])[0]
    assert np.array(car["lower"][1:4], float) == pytest.approx(charge[1:4], abs=0.001)


def test_lines_are_shown_against_their_ratings(homes):
    folder, page = homes
    loading, losses = figures(page, "lines").values()
    kva = column(folder, "lines.csv", "loading_low_kva")
    assert_shows(loading, "lower", np.maximum(100 * kva[0] / 200, 100 * kva[2] / 24))
    assert_shows(losses, "upper", column(folder, "lines.csv", "loss_up_kw").sum(axis=0))
    rows = listed(page, "lines")
    assert list(rows) == ["school-square", "main", "square-farm"]
    assert rows["school-square"][:3] == ["24.00", "24.00", "100.0%"]
    lost = [column(folder, "lines.csv", f"loss_{side}_kw")[1] for side in ("up", "low")]
    assert float(rows["square-farm"][-1]) == pytest.approx(np.mean(lost), rel=0.005)


def test_a_linear_run_shows_the_overload_that_it_ignored(folder_of):
    page = page_of(folder_of("linear-stores"))
    assert "only in the linear model" in headline(page)
    assert float(listed(page, "lines")["school-square"][2][:-1]) > 101
    assert section(page_of(folder_of("converged")), "lines") is None


def test_a_bus_is_measured_against_its_own_limits(homes):
    folder, page = homes
    rows = listed(page, "voltages")
    assert next(iter(rows)) == "farm"
    assert (rows["farm"][2], rows["farm"][-1]) == ("0.0000", "0.85–1.04")
    assert rows["school"][-1] == "0.85–1.15"
    own = column(folder, "buses.csv", "v_up_pu", bus=["farm"])
    assert_shows(figures(page, "voltages")["Bus farm (pu)"], "upper", own)


def test_set_points_that_collapse_the_voltage_still_have_a_page(folder_of):
    page = page_of(folder_of("ac-collapsed"))
    assert headline(page).startswith("Failed its checks")
    assert "the voltage collapses" in text_of(section(page, "voltages"))
    assert "AC power flow : no voltage" not in text_of(section(page, "checks"))
    assert "car: charge (kWh)" in figures(page, "storage")


def test_names_of_stores_and_lines_stay_text(folder_of, homes):
    page = page_of(folder_of("ac-marked-up"))
    assert {e.tag for e in page.iter()} <= {e.tag for e in homes[1].iter()}
    assert len(list(page.iter("script"))) == 1
    assert f"{BATTERY}: charge (kWh)" in figures(page, "storage")
    assert f"Bus {NAMES['farm']} (pu)" in figures(page, "voltages")
    assert f"{NAMES['school']}-{NAMES['square']}" in listed(page, "lines")


@pytest.mark.parametrize("name", ["central", "finished", "every-fault"])
def test_a_folder_of_an_earlier_release_shows_its_batteries(tmp_path, name):
    page = page_of(shutil.copytree(ROOT / "tests/golden/format-1/runs" / name, tmp_path / name))
    assert headline(page).startswith("Checked out")
    assert any(title.endswith("charge (kWh)") for title in figures(page, "storage"))
