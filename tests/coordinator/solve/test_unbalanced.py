"""What the launcher makes of an unbalanced feeder: a run, its checks, a dispatch and a day."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.results.tables import write_columns
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.format.reader import load
from tests.support.days import for_slots, operated
from tests.support.nodal_flow import nodal_flow
from tests.support.unbalanced_feeders import delta_with_regulator, wye_with_laterals


@pytest.fixture(scope="module")
def regulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("regulated") / "run"
    return feederflex.run(delta_with_regulator(3), runtime="sim", out=folder, curve=True)


def replayed(scenario, table):
    """The independent flow of a table's set-points, in which every device is a fixed load."""
    slots, loads = scenario.profiles.slots, {own.id: own for own in scenario.loads}
    p_kw, q_kvar = (-table[name].reshape(-1, slots) for name in ("p_kw", "q_kvar"))
    blank = Load(id="", bus="", p_kw=0, q_kvar=0)
    for slot in range(slots):
        fixed = [
            replace(
                loads.get(own.id, blank),
                **{key: getattr(own, key) for key in ("id", "bus", "phases", "connection")},
                p_kw=p_kw[row, slot],
                q_kvar=q_kvar[row, slot],
                profile=blank.profile,
                min_fraction=1.0,
            )
            for row, own in enumerate(scenario.devices)
        ]
        yield nodal_flow(replace(scenario, loads=tuple(fixed), pv=(), batteries=()))


def meter_kw(flow):
    return 1e3 * (flow.voltages["grid"][:, 0] @ flow.currents["grid"][3:, 0].conj()).real


def test_a_run_passes_verify_and_its_curve_closes_on_the_optimum(regulated):
    assert regulated.status == "converged"
    found = feederflex.verify(regulated)
    assert (found.faults, found.warnings) == ([], ())
    assert abs(found.gap) < 1e-3
    assert found.ac_figures["voltage_error_pu"] is None
    assert set(found.ac_buses["phases"]) == {"ab", "bc", "ca"}
    assert regulated.curve["safe_gap"][-1] < 1e-3 < regulated.curve["safe_gap"][0]
    assert regulated.device_width_kw <= 1.001 * feederflex.water_level(regulated).geomean_width_kw


def test_verify_notices_an_edited_voltage(regulated, tmp_path):
    folder = shutil.copytree(regulated.folder, tmp_path / "edited")
    buses = regulated.buses
    write_columns(folder / "buses.csv", buses | {"v_up_pu": buses["v_up_pu"] + 1e-5})
    (fault,) = feederflex.verify(folder, central=False).faults
    assert "v_up_pu" in fault


def test_a_dispatch_meets_its_request_at_the_meter(regulated):
    up, low = (regulated.envelope[edge] for edge in ("p_up_kw", "p_low_kw"))
    request_kw = low + np.array([0.1, 0.5, 1.0]) * (up - low)
    table = feederflex.dispatch(regulated, request_kw)
    flows = list(replayed(regulated.scenario, table))
    assert list(map(meter_kw, flows)) == pytest.approx(request_kw, abs=0.01)
    one = feederflex.Dispatcher(regulated).dispatch(1, request_kw[1])
    assert one["p_kw"] == pytest.approx(table["p_kw"][table["slot"] == 1], abs=1e-3)


def test_a_run_that_is_cut_short_offers_a_safe_band(tmp_path):
    options = {"anytime": True, "max_iterations": 15, "tolerance": 1e-7}
    result = feederflex.run(wye_with_laterals(), runtime="sim", out=tmp_path / "run", **options)
    assert result.status == "safe"
    assert feederflex.verify(result, central=False).passed


def test_the_agents_name_the_phase_whose_limit_cannot_be_met(tmp_path):
    scenario = wye_with_laterals(**{"feeder.v_min_pu": 1.01})
    result = feederflex.run(scenario, runtime="sim", out=tmp_path / "run")
    assert result.status == "infeasible"
    assert "lower voltage limit" in result.reason
    assert "mill (phase a)" in result.reason


def test_a_day_plans_again_and_names_the_phase_that_a_wrong_forecast_overloads(tmp_path):
    (actual := tmp_path / "actual.csv").write_text("slot,homes\n2,2.2\n")
    day = operated(
        delta_with_regulator(3), actual=actual, replan_every=2, requests="lower", out=tmp_path / "d"
    )
    assert day.plans["outcome"].tolist() == ["adopted", "adopted"]
    assert day.operation["missed_kw"][:2].max() <= 0.1
    assert any(
        breach.startswith("line head-fork (phase a)") and breach.endswith("slot 2")
        for breach in day.summary["breaches"]
    )
    assert feederflex.verify(day, central=False).passed


def test_a_silent_bus_lets_the_other_phases_pull_its_voltage_out_of_limits():
    """Power on all three phases returns through none, but on two it meets the earth's impedance."""
    trunk = {"from": "grid", "to": "fork", "r_ohm": 0.1, "x_ohm": 0.1, "r0_ohm": 3, "x0_ohm": 0.1}
    spur = {"from": "fork", "to": "farm", "phases": "a", "r_ohm": 0.01, "x_ohm": 0.01}
    feeder = {"substation": "grid", "phases": "abc", "base_kv": 4.16, "lines": [trunk, spur]}
    feeder |= {"v_min_pu": 0.98, "v_max_pu": 1.02}
    batteries = [
        {"id": bus, "bus": bus, "phases": phases, "max_kvar": 0}
        | {"rating_kva": 200 * len(phases), "capacity_kwh": 2000 * len(phases)}
        for bus, phases in (("fork", "bc"), ("farm", "a"))
    ]
    day = {"name": "silent", "slot_minutes": 60, "profiles": {"flat": [1.0, 1.0]}}
    scenario = load(day | {"feeder": feeder, "batteries": batteries})
    result = operated(scenario, for_slots("crash", 1, bus="farm"), requests="upper")
    followed, silent = replayed(scenario, result.delivered)
    assert 0.98 < followed.lowest_pu <= followed.highest_pu < 1.02
    below_pu = 0.98 - silent.legs("farm")["a"][0]
    assert (
        f"bus farm (phase a) is {below_pu:.3g} pu below its voltage limit in slot 1"
        in result.summary["breaches"]
    )
    assert result.operation["v_lowest_pu"][1] == pytest.approx(silent.lowest_pu, abs=1e-6)
