"""On an unbalanced feeder, limits are judged by leg and conductor, and named so."""

from dataclasses import replace

import numpy as np
import pytest

from feederflex.coordinator.analysis.safe_cut import cut_to_limits
from feederflex.coordinator.optimum.assessment import BreachKind, assess
from feederflex.coordinator.optimum.solver import why_infeasible
from feederflex.coordinator.optimum.wording import breach_in_words
from feederflex.scenarios.format.reader import load
from feederflex.scenarios.problem import build_problem
from tests.support.unbalanced_feeders import delta_with_regulator, wye_with_laterals

KV = 4.16 / 3**0.5


def spur(feeder, **devices):
    feeder = {"substation": "0", "phases": "abc", "base_kv": 4.16} | feeder
    written = {"name": "spur", "slot_minutes": 60, "profiles": {"flat": [1.0]}, "feeder": feeder}
    return load(written | devices)


def battery(bus, phases):
    return {"id": "battery", "bus": bus, "phases": phases, "rating_kva": 900, "capacity_kwh": 9000}


def assessed(scenario, up_kw, low_kw):
    """A band in which only the battery moves."""
    problem = build_problem(scenario)
    setpoints = problem.setpoints_from({})
    setpoints[[d.id for d in problem.devices].index("battery"), 0, :, 0] = up_kw / 1e3, low_kw / 1e3
    return assess(scenario, problem, setpoints)


def test_a_breach_names_its_phase_and_is_as_large_as_ohms_law_says():
    line = {"from": "0", "to": "1", "r_ohm": 1, "x_ohm": 0, "rating_a": 150}
    band = assessed(spur({"lines": [line]}, batteries=[battery("1", "b")]), 400, 0)
    voltage_pu = (1 + np.sqrt(1 + 4 * 0.4 / KV**2)) / 2
    percent = 100 * (400 / (KV * voltage_pu) / 150 - 1)
    assert [(b.kind, b.place) for b in band.breaches] == [
        (BreachKind.OVERVOLTAGE, "1 (phase b)"),
        (BreachKind.OVERLOAD, "0-1 (phase b)"),
    ]
    assert [b.amount for b in band.breaches] == pytest.approx([voltage_pu - 1.05, percent])


def test_a_voltage_within_a_deadband_of_its_limit_is_a_breach():
    regulator = {"id": "r", "from": "0", "to": "1", "set_v": 125.4, "band_v": 2.4}
    band = assessed(spur({"regulators": [regulator]}, batteries=[battery("1", "a")]), 10, 0)
    (breach,) = band.breaches
    assert breach.margin >= 0.01
    assert breach.amount == pytest.approx(1.045 + breach.margin - 1.05, abs=1e-6)
    assert "bus 1 (phase a)" in breach_in_words(breach)
    assert "deadbands" in breach_in_words(breach)


def test_a_voltage_that_dips_between_the_edges_is_a_breach():
    """As the battery gives more, the relay lowers the tap. At its last tap, the voltage rises."""
    relay = {"set_v": 118, "band_v": 0, "ct_a": 100, "r_v": 3, "min_tap": 0.98}
    feeder = {
        "v_min_pu": 0.99,
        "lines": [{"from": "0", "to": "1", "r_ohm": 0.3, "x_ohm": 0}],
        "regulators": [{"id": "r", "from": "1", "to": "2", "phases": "a", **relay}],
    }
    scenario = spur(feeder, batteries=[battery("2", "a")])
    band = assessed(scenario, 300, -300)
    assert band.voltage_breach_pu == 0
    assert [(b.kind, b.place) for b in band.breaches] == [(BreachKind.UNDERVOLTAGE, "2 (phase a)")]
    cut, (is_safe,) = cut_to_limits(band.problem, band.setpoints[:, :, None])
    assert not (is_safe and assess(scenario, band.problem, cut[:, :, 0]).breaches)


def test_limits_that_cannot_be_met_name_buses_and_phases():
    words = why_infeasible(build_problem(wye_with_laterals(1, **{"feeder.v_min_pu": 1.02})))
    assert words.startswith("the lower voltage limit cannot be met at buses")
    assert "town (phase" in words
    assert "deadbands" not in words
    words = why_infeasible(build_problem(delta_with_regulator(1, **{"feeder.v_min_pu": 1.0})))
    assert "fork (phases ab, bc)" in words
    assert "deadbands" in words


def test_a_collapse_names_a_bus():
    scenario = wye_with_laterals(1)
    heavy = tuple(replace(own, p_kw=40 * own.p_kw) for own in scenario.loads)
    problem = build_problem(scenario := replace(scenario, loads=heavy))
    (breach,) = assess(scenario, problem, problem.setpoints_from({})).breaches
    assert breach.kind == BreachKind.COLLAPSE
    assert breach.place in ("mill", "farm")


def test_a_feeder_with_no_leg_has_no_limit_to_breach():
    scenario = spur({"regulators": [{"id": "r", "from": "0", "to": "1"}]})
    problem = build_problem(scenario)
    band = assess(scenario, problem, problem.setpoints_from({}))
    assert (band.breaches, band.voltage_breach_pu) == ([], 0)
    assert problem.network().deadband_kw(band.setpoints) == pytest.approx(0, abs=1e-3)
