"""An unbalanced feeder's tables, against a closed form and an independent nodal flow."""

import json
import shutil

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.analysis.day import phase_tables
from feederflex.coordinator.report.text import describe
from feederflex.coordinator.results.tables import dispatched_table, setpoint_tables
from feederflex.scenarios.problem import build_problem
from tests.support.feeder_with_every_device import read_rows, write_rows
from tests.support.nodal_flow import nodal_flow
from tests.support.unbalanced_feeders import (
    HAND_WRITTEN,
    centre_tap_with_neutral,
    delta_with_regulator,
    wye_with_laterals,
)


def uncontrolled(scenario):
    problem = build_problem(scenario)
    setpoints = np.array([device.fallback_setpoints for device in problem.devices])
    return setpoint_tables(scenario, problem, setpoints)


def rows(table, **wanted):
    chosen = np.all([table[name] == value for name, value in wanted.items()], axis=0)
    assert chosen.any(), wanted
    return {name: column[chosen] for name, column in table.items()}


def test_one_resistive_load_gives_the_closed_form():
    """A heater of 10 Ω at 230 V, on phase b of a line of 1 Ω."""
    line = {"from": "grid", "to": "home", "phases": "bc", "r_ohm": 1, "x_ohm": 0, "rating_a": 40}
    heater = {"id": "heater", "bus": "home", "phases": "b", "p_kw": 5.29, "q_kvar": 0}
    feeder = {"substation": "grid", "phases": "abc", "base_kv": 0.23 * 3**0.5, "lines": [line]}
    written = {"name": "heater", "slot_minutes": 60, "profiles": {"flat": [1.0]}, "feeder": feeder}
    tables = uncontrolled(feederflex.load(written | {"loads": [heater | {"p_exponent": 2}]}))
    home, wire = rows(tables["buses"], bus="home"), rows(tables["lines"], phases="b")
    assert (list(home["phases"]), home["v_min_pu"], home["v_max_pu"]) == (["b"], 0.95, 1.05)
    assert home["v_up_pu"] == pytest.approx(10 / 11, abs=1e-5)
    assert wire["current_low_a"] == pytest.approx(230 / 11, rel=1e-5)
    assert (wire["rating_a"], wire["base_kv"], wire["rating_kva"]) == (40, 0.23, 9.2)
    assert wire["loading_up_kva"] == pytest.approx(0.23 * 230 / 11, rel=1e-5)
    assert rows(tables["lines"], phases="c")["current_up_a"] == pytest.approx(0, abs=1e-4)
    assert tables["lines"]["loss_up_kw"].sum() == pytest.approx((230 / 11) ** 2 / 1000, rel=1e-4)
    grid = rows(tables["buses"], bus="grid")
    assert list(grid["phases"]) == ["a", "b", "c"]
    assert np.isnan(grid["v_min_pu"]).all()


@pytest.mark.parametrize("written", HAND_WRITTEN)
def test_each_row_agrees_with_a_nodal_flow(written):
    scenario = written(slots=2)
    tables, flow = uncontrolled(scenario), nodal_flow(scenario)
    assert set(tables["buses"]["bus"]) == set(flow.wirings)
    for bus in build_problem(scenario).buses:
        for name, voltage in flow.legs(bus.name).items():
            found = rows(tables["buses"], bus=bus.name, phases=name)["v_low_pu"]
            assert found == pytest.approx(voltage, abs=1e-6)
        if bus.line:
            lines, ends = tables["lines"], [bus.line.parent, bus.name]
            own = np.isin(lines["from"], ends) & np.isin(lines["to"], ends)
            found = lines["loading_up_kva"][own].reshape(-1, 2).max(axis=0)
            most_kva = 1000 * np.abs(flow.currents[bus.name]).max(axis=0)
            assert found == pytest.approx(most_kva, rel=1e-4)
    assert set(tables["taps"]["regulator"]) == set(flow.taps)
    for name, tap in flow.taps.items():
        assert rows(tables["taps"], regulator=name)["tap_up_pu"] == pytest.approx(tap, abs=1e-6)


def test_a_three_wire_feeder_is_read_between_phases_even_where_it_has_no_leg():
    buses = uncontrolled(delta_with_regulator(slots=1))["buses"]
    assert list(rows(buses, bus="head")["phases"]) == ["ab", "bc", "ca"]
    assert np.isnan(rows(buses, bus="head")["v_max_pu"]).all()


def test_a_centre_tap_has_rows_for_each_side_and_belongs_to_its_primarys_phase():
    tables = uncontrolled(centre_tap_with_neutral(slots=1))
    assert set(rows(tables["buses"], bus="home-1")["phases"]) == {"a", "ab"}
    assert set(rows(tables["buses"], bus="home-1")["supply"]) == {"b"}
    can = rows(tables["lines"], line="pole-drop")
    assert list(zip(can["phases"], can["supply"], can["base_kv"].round(2), strict=True)) == [
        ("b", "b", 7.2),
        ("a", "b", 0.12),
        ("b", "b", 0.12),
        ("n", "n", 0.12),
    ]


@pytest.fixture(scope="module")
def regulated(tmp_path_factory):
    return feederflex.central(delta_with_regulator(slots=2), out=tmp_path_factory.mktemp("delta"))


def test_a_folder_reads_back_as_it_was_written(regulated):
    stored = feederflex.read_run(regulated.folder)
    for name in ("buses", "lines", "taps"):
        for column, values in getattr(regulated, name).items():
            np.testing.assert_array_equal(getattr(stored, name)[column], values)
    assert describe(stored) == describe(regulated)


def test_the_summary_gives_the_model_the_deadbands_and_their_margins(regulated):
    summary, printed = regulated.summary, describe(regulated)
    assert "unbalanced" in summary["model"]
    half_band = regulated.scenario.feeder.regulators[0].band_v / 2 / 121
    assert half_band < summary["voltage_margin_pu"] < 1.3 * half_band
    # A load of constant impedance adds twice that, by the power that it draws.
    assert half_band < summary["rating_margin"] < 3.3 * half_band
    # A load of exponent n moves by n times the voltage: here 170 kW by 1, and 140 kW by 2.
    assert summary["deadband_kw"] == pytest.approx((170 + 2 * 140) * half_band, rel=0.25)
    assert f"move the meter by up to {summary['deadband_kw']:.2f} kW" in printed
    bc = rows(regulated.buses, phases="bc", v_min_pu=0.95)
    assert f"{np.max([bc['v_up_pu'], bc['v_low_pu']]):.4f} across bc" in printed


def test_a_feeder_without_regulators_says_nothing_of_them(tmp_path):
    result = feederflex.central(wye_with_laterals(slots=1), out=tmp_path)
    assert "deadband_kw" not in result.summary
    assert "Taps" not in describe(result)
    assert len(feederflex.read_run(tmp_path).taps["slot"]) == 0


@pytest.mark.parametrize(
    ("name", "kept", "fault"),
    [
        ("buses.csv", slice(-1), "needs a row for each of 2 slots"),
        ("lines.csv", slice(-2), "lines.csv has"),
        ("taps.csv", slice(1), "taps.csv has 0 rows, not 4"),
    ],
)
def test_missing_rows_fail_the_checks(regulated, tmp_path, name, kept, fault):
    folder = shutil.copytree(regulated.folder, tmp_path / "run")
    write_rows(folder / name, read_rows(folder / name)[kept])
    assert fault in " ".join(feederflex.verify(folder, central=False).faults)


def test_an_edited_tap_or_deadband_fails_the_checks(regulated, tmp_path):
    folder = shutil.copytree(regulated.folder, tmp_path / "run")
    taps = read_rows(folder / "taps.csv")
    taps[1][-1] = "0.9"
    write_rows(folder / "taps.csv", taps)
    (folder / "summary.json").write_text(json.dumps(regulated.summary | {"deadband_kw": 0.0}))
    tables, summary = feederflex.verify(folder, central=False).faults
    assert "taps.csv, line 2: tap_low_pu is 0.9" in tables
    assert "deadband_kw" in summary


def test_a_day_that_is_stopped_before_its_first_slot_has_empty_tables():
    scenario = delta_with_regulator(slots=2)
    delivered = dispatched_table(scenario, np.zeros((len(scenario.devices), 2, 0)))
    assert [len(table["slot"]) for table in phase_tables(scenario, delivered, 0).values()] == [
        0
    ] * 3
