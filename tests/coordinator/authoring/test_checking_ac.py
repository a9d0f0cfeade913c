"""`check` and `new` with AC flow, ratings, buses' own limits and stores."""

import json

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.authoring.drafting import describe
from tests.support.cases import bus_voltages
from tests.support.scenario_with_stores import write_evening
from tests.support.small_feeders import feederflex_command

AC = "feeder.power_flow=ac"


@pytest.fixture
def path(tmp_path):
    return write_evening(tmp_path)


def test_ac_figures_are_those_of_the_nodal_equations(path):
    changes = [
        AC,
        "heat_pumps=[]",
        "feeder.lines.spur.rating_kva=6.5",
        "feeder.lines.main.rating_kva=50",
    ]
    checked = feederflex.check(path, set=changes)
    main, spur = 0.16 / (0.1 + 0.05j), 0.16 / (0.2 + 0.06j)
    admittance = np.array([[main, -main, 0], [-main, main + spur, -spur], [0, -spur, spur]])
    _, farm, mill = bus_voltages(admittance, 0, 1, np.array([0, -0.006 - 0.002j, -0.007]))
    assert (checked.v_highest_pu[1], checked.v_lowest_pu[1]) == pytest.approx(
        (farm, mill), abs=1e-8
    )
    spur_kva = 7 + 1000 * (0.007 / mill) ** 2 / spur
    main_kw = 1000 * (abs(spur_kva + 6 + 2j) / 1000 / farm) ** 2 * (1 / main).real
    assert checked.p_baseline_kw[1] == pytest.approx(-6 - spur_kva.real - main_kw)
    fullest = {"id": "spur", "from": "mill", "to": "farm", "rating_kva": 6.5, "slot": 1}
    fullest["kva"] = round(7 / mill, 3)  # its current, as kVA at nominal voltage
    assert checked.summary["ratings"] == {"count": 2, "overloaded": 1, "fullest": fullest}
    (warning,) = checked.warnings
    assert f"line 'spur': the uncontrolled flow reaches {7 / mill / 6.5:.1%}" in warning
    for words in (
        "by the exact AC power flow",
        "of 6.5 kVA on line spur",
        "1: 7.0 kW, needing 20.0",
    ):
        assert words in describe(checked)


def test_a_collapse_is_told_and_is_never_nan(path):
    for changes, slots in (
        ("evs.charge_kw=200 evs.capacity_kwh=900 evs.required_kwh=400", 2),
        ("loads.p_kw=900", 8),
    ):
        checked = feederflex.check(path, set=[AC, "feeder.lines.rating_kva=99", *changes.split()])
        assert "uncontrolled, they collapse" in checked.warnings[0]
        assert f"no solution in {slots} of the slots" in describe(checked)
        assert "nan" not in describe(checked) + json.dumps(checked.summary, allow_nan=False)


@pytest.mark.parametrize("flow", ["linear", pytest.param("ac", marks=pytest.mark.slow)])
def test_each_bus_is_held_to_its_own_limits(path, tmp_path, flow):
    def checked(*limits):
        return feederflex.check(path, set=[f"feeder.{x}" for x in (f"power_flow={flow}", *limits)])

    # While the car charges, only the mill falls below 0.985 pu.
    for limits, slots in (
        (["buses.mill.v_min_pu=0.985"], 3),
        (["v_min_pu=0.985", "buses.mill.v_min_pu=0.9"], 0),
    ):
        assert checked(*limits).summary["voltages"]["slots_outside_limits"] == slots
    assert (
        checked("v_min_pu=1.04", "buses.mill.v_min_pu=0.9", "buses.farm.v_min_pu=0.9").warnings
        == []
    )
    for limit in ("v_min_pu=1.003", "v_max_pu=0.97"):
        found = checked(f"buses.farm.{limit}")
        assert f"{limit.replace('=', ': ')} cannot be met" in found.warnings[0]
        assert "bus 'farm'" in found.warnings[0]
        assert feederflex.central(found.scenario, out=tmp_path / limit).status == "infeasible"


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        (
            "feeder.power_flow=linear feeder.lines.main.rating_kva=50",
            "1 line has a rating, which linear flow ignores",
        ),
        (f"{AC} feeder.lines.main.rating_kva=0.05", "is that in MVA"),
        (f"{AC} feeder.lines.rating_kva=50000", "is it in VA?"),
        ("evs.required_kwh=0.8", "not shares of the capacity"),
        ("evs.charge_kw=7000 evs.required_kwh=20", "is charge_kw in W?"),
        ("evs.capacity_kwh=60000", "is capacity_kwh in Wh?"),
        ("evs.required_kwh=60", "it must leave full"),
        ("batteries.charge_efficiency=0.05", "is it the share lost?"),
        ("batteries.self_discharge_per_hour=0.1", "in %?"),
        ("batteries.final_min_kwh=0.5", "not a share of the capacity"),
        ("heat_pumps.rated_kw=3000", "is rated_kw in W?"),
        ("heat_pumps.capacitance_kwh_per_c=14400", "its time constant"),
        ("heat_pumps.min_c=66 heat_pumps.max_c=72 heat_pumps.rated_kw=9", "is it in °F?"),
    ],
)
def test_a_likely_mistake_is_one_warning(path, overrides, expected):
    (warning,) = feederflex.check(path, set=overrides.split()).warnings
    assert expected in warning


@pytest.mark.slow
def test_new_writes_ac_flow_unless_it_copies_a_linear_scenario(tmp_path):
    assert "linear flow" in feederflex_command("new", tmp_path / "a", "--from", "ieee37").stdout
    assert "linear flow" not in feederflex_command("new", tmp_path / "b").stdout
    written = [(tmp_path / name / "scenario.toml").read_text() for name in "ab"]
    assert ['\npower_flow = "ac"\n' in text for text in written] == [False, True]
