"""Reading, writing, refusing and checking unbalanced scenarios."""

import contextlib
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import feederflex
from feederflex.coordinator.authoring.drafting import check, describe
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.keys import EQUIPMENT, ITEMS
from feederflex.scenarios.format.reader import load, load_actual
from tests.support import ROOT
from tests.support.nodal_flow import nodal_flow
from tests.support.samples import SEEDED, contents, refusal, write_small
from tests.support.small_feeders import VILLAGE, feederflex_command
from tests.support.unbalanced_feeders import (
    HAND_WRITTEN,
    centre_tap_with_neutral,
    delta_with_regulator,
    wye_with_laterals,
)

WYE, DELTA, SPLIT = wye_with_laterals(), delta_with_regulator(), centre_tap_with_neutral()
SWITCH = {
    "id": "switch",
    "from": "farm",
    "to": "shed",
    "from_conductors": "c",
    "to_conductors": "c",
    "g_siemens": [[1e7 / 3], [-1e7 / 3, 1e7 / 3]],
    "b_siemens": [[-1e7 / 7, 1e7 / 7], [1e7 / 7, -1e7 / 7 + 1e-6]],
}
SWITCHED = load(WYE, {"feeder.elements": [SWITCH]})
STEP = {"id": "step", "from": "fork", "to": "town"}


@pytest.mark.parametrize("scenario", [WYE, DELTA, SPLIT, SWITCHED])
def test_a_saved_scenario_loads_back_exactly(tmp_path, scenario):
    path = feederflex.save(scenario, tmp_path)
    assert contents(load(path)) == contents(scenario)
    assert load(path).feeder == scenario.feeder
    assert "\nformat = 3\n" in path.read_text(encoding="utf-8")


def test_a_balanced_scenario_is_still_written_in_format_2(tmp_path):
    assert "\nformat = 2\n" in feederflex.save(VILLAGE, tmp_path).read_text(encoding="utf-8")


def test_the_documented_example_has_a_band(tmp_path):
    page = (ROOT / "docs/reference/scenarios.md").read_text(encoding="utf-8")
    profiles = re.search(r"```csv\n(.*?)```", page, re.DOTALL)[1]
    scenario = re.search(r"## Unbalanced feeders.*?```toml\n(.*?)```", page, re.DOTALL)[1]
    path = write_small(tmp_path, scenario, profiles)
    assert check(path).warnings == []
    result = feederflex.central(path, out=tmp_path / "run")
    assert result.status == "converged"
    assert result.geomean_width_kw > 90  # the mill's fifth, the PV, and a share of the battery


def test_each_edge_has_one_line_however_much_lies_along_it():
    ends = [(line.from_bus, line.to_bus) for line in DELTA.feeder.lines if not line.has_conductors]
    assert ends == [("grid", "yard"), ("yard", "head")]


def test_extends_and_overrides_reach_equipment_and_phases(tmp_path):
    feederflex.save(DELTA, tmp_path)
    (tmp_path / "more.toml").write_text(
        'extends = "scenario.toml"\npv = [{ id = "field", phases = "CA" }]\n', encoding="utf-8"
    )
    changes = ["feeder.regulators.reg-cb.set_v=123", "transformers.main.tap=1.025"]
    more = load(tmp_path / "more.toml", changes)
    assert (more.pv[0].phases, more.pv[0].connection) == ("ca", "delta")
    assert [regulator.set_v for regulator in more.feeder.regulators] == [121, 123]
    assert more.feeder.transformers[0].tap == 1.025


def test_tables_have_phases_and_connections(tmp_path):
    (tmp_path / "pv.csv").write_text(
        "id;bus;Phases;Connection;rating_kva;profile\n"
        "one;town;A-B;Delta;5;sun\ntwo;town;c;;5;sun\nthree;town;;;5;sun\n"
    )
    found = [(pv.phases, pv.connection) for pv in load(WYE, {"pv": tmp_path / "pv.csv"}).pv]
    assert found == [("ab", "delta"), ("c", None), (None, None)]
    (tmp_path / "steps.csv").write_text("id,from,to,live\nstep,farm,shed,FALSE\n")
    assert (
        load(WYE, {"feeder.regulators": tmp_path / "steps.csv"}).feeder.regulators[0].live is False
    )


def with_line(scenario, **line):
    lines = [ITEMS["lines"].values_of(one) for one in scenario.feeder.lines]
    return {"feeder.lines": [*lines, {"r_ohm": 1, "x_ohm": 1, **line}]}


@pytest.mark.parametrize(
    ("scenario", "changes", "expected"),
    [
        (WYE, "pv.barn.phases=a", "pv 'barn': phases: bus 'farm' has no phase 'a', only 'c'"),
        (WYE, "pv.barn.connection=delta", "pv 'barn': phases: a delta needs two or three phases"),
        (WYE, "pv.roof.phases=aa", "pv 'roof': phases: must not name a conductor twice"),
        (WYE, "pv.roof.phases=1.2", "pv 'roof': phases: must be letters"),
        (WYE, "pv.roof.connection=star", "connection: must be 'wye' or 'delta'"),
        (WYE, "pv.roof.neutral=n", "pv 'roof': neutral: nothing feeds 'n' at bus 'mill'"),
        (SPLIT, "loads.lights.phases=an", "load 'lights': phases: must not name 'n'"),
        (SPLIT, "pv.roof.neutral=n", "pv 'roof': neutral: a delta has none"),
        (DELTA, {"pv.field.connection": None}, "pv 'field': connection: bus 'east' is fed by a"),
        (WYE, "feeder.power_flow=linear", 'power_flow: "linear" needs a balanced feeder'),
        (WYE, "feeder.power_flow=phases", "power_flow: must be 'linear' or 'ac'"),
        (WYE, "feeder.rating_basis=power", 'rating_basis: must be "current"'),
        (WYE, "feeder.phases=abcn", "[feeder]: phases: must be the source's phases"),
        (WYE, with_line(WYE, **{"from": "farm", "to": "town"}), "closes the loop"),
        (WYE, {"feeder.elements": [SWITCH | {"to": "grid"}]}, "element 'switch': from, to: closes"),
        (WYE, "lines.spur.phases=a", "line 'spur': phases: nothing feeds 'a' at bus 'hamlet'"),
        (WYE, "lines.trunk.phases=ab", "code 'overhead' is for 3 conductors, not 'ab'"),
        (WYE, "lines.trunk.code=overhed", "line 'trunk': code: no line code has the id 'overhed'"),
        (WYE, "lines.trunk.r_ohm=1", "line 'trunk': r_ohm: cannot be given with a code"),
        (WYE, {"lines.trunk.length": None}, "line 'trunk': length: missing"),
        (WYE, "lines.spur.length=2", "line 'spur': length: needs a code"),
        (WYE, {"lines.spur.x_ohm": None}, "line 'spur': x_ohm: missing"),
        (WYE, "line_codes.two-wire.x_ohm=[[1], [2, 3, 4]]", "'two-wire': x_ohm: must be 2 by 2"),
        (WYE, "line_codes.two-wire.r_ohm=[[1], [2, 1]]", "'two-wire': r_ohm: would make power"),
        (WYE, "line_codes.two-wire={r_ohm=[[1], [0, 0]], x_ohm=[[1], [0, 0]]}", "singular"),
        (WYE, "line_codes.two-wire.r_ohm=[1, 2]", "'two-wire': r_ohm: must be a list"),
        (SWITCHED, "elements.to_conductors=ac", "element 'switch': g_siemens: must be 3 by 3"),
        (SWITCHED, "elements.from_conductors=b", "'switch': from_conductors: nothing feeds 'b'"),
        (SWITCHED, "elements.ratings_a=[1]", "ratings_a: must list 2 terminals, not 1"),
        (SWITCHED, "elements.tapped=[3]", "tapped: must count its terminals from 1 to 2"),
        (SWITCHED, "elements.to_conductors=0", "no conductor runs along it to bus 'shed'"),
        (SWITCHED, "elements.id=mill", "element 'switch': id: duplicate: transformer 'mill'"),
        (WYE, "transformers.mill={from='mill', to='town'}", "'mill': from, to: are swapped"),
        (WYE, "transformers.mill.to_phases=ab", "has 3 windings at from, but 2 at to"),
        (WYE, "transformers.mill={r_percent=0, x_percent=0}", "must not both be 0"),
        (WYE, "transformers.mill.connection=centre-tap", "a centre tap needs one or two"),
        (DELTA, "transformers.main.has_neutral=true", "has_neutral: a delta has no star point"),
        (WYE, {"feeder.regulators": [STEP]}, "would bypass the transformer or regulator on 'abc'"),
        (WYE, {"feeder.regulators": [STEP | {"from": "town", "to": "mill"}]}, "moves: missing"),
        (WYE, {"feeder.regulators": [STEP | {"moves": "mill"}]}, "no transformer or element"),
        (DELTA, "regulators.reg-cb.phases=ac", "another regulator here moves 'a' too"),
        (DELTA, {"regulators.reg-ab.ct_a": None}, "regulator 'reg-ab': ct_a: missing"),
        (DELTA, {"regulators.reg-ab.connection": None}, "connection: bus 'yard' is fed by a"),
        (DELTA, "regulators.reg-ab.relay=an", "relay: nothing feeds 'n' at bus 'head'"),
        (DELTA, "regulators.reg-ab.min_tap=1.2", "min_tap, max_tap: crossed"),
        (SPLIT, "shunts.home-rod.bus=hom-2", "shunt 'home-rod': bus: unknown bus 'hom-2'"),
        (SPLIT, "shunts.home-rod.conductors=c", "shunt 'home-rod': conductors: nothing feeds 'c'"),
        (SPLIT, "shunts.home-rod.g_siemens=[[1]]", "shunt 'home-rod': needs either r_ohm"),
        (VILLAGE, "pv.barn.phases=a", "pv 'barn': phases: is only for an unbalanced feeder"),
        (VILLAGE, "loads.pump.p_exponent=1", "load 'pump': p_exponent: is only for an unbalanced"),
        (VILLAGE, "feeder.source_x_ohm=1", "[feeder]: source_x_ohm: is only for an unbalanced"),
        (VILLAGE, {"feeder.regulators": [STEP]}, "regulator 'step': is only for an unbalanced"),
    ],
)
def test_one_mistake_is_one_message_that_names_the_item(scenario, changes, expected):
    (message,) = refusal(scenario, changes).splitlines()
    assert expected in message


def test_the_command_lists_every_misplaced_device_and_exits_2(tmp_path):
    changes = ["--set", "pv.barn.phases=a", "--set", "batteries.shed.phases=b"]
    ended = feederflex_command("check", feederflex.save(WYE, tmp_path), *changes)
    assert ended.returncode == 2
    assert "pv 'barn'" in ended.stderr
    assert "battery 'shed'" in ended.stderr


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"loads.west.phases": "ab"}, "load 'west' across ab"),
        ({"regulators.reg-ab.live": False}, "the fixed regulator 'reg-ab'"),
    ],
)
def test_what_came_to_pass_has_the_forecast_s_phases(tmp_path, changes, expected):
    with pytest.raises(InputError, match=expected):
        load_actual(DELTA, feederflex.save(load(DELTA, changes), tmp_path))


def test_what_came_to_pass_may_have_other_numbers(tmp_path):
    heavier = load(DELTA, {"loads.west.p_kw": 150, "loads.west.phases": "cb"})
    assert load_actual(DELTA, feederflex.save(heavier, tmp_path)).loads == heavier.loads
    (tmp_path / "actual.csv").write_text("slot,sun\n1,0.1\n")
    assert load_actual(DELTA, tmp_path / "actual.csv").profiles.columns["sun"][1] == 0.1


@pytest.mark.parametrize("make", HAND_WRITTEN)
def test_check_finds_the_extreme_legs(make):
    checked, flow = check(make()), nodal_flow(make())
    assert checked.warnings == []
    for key, expected in (("lowest", flow.lowest_pu), ("highest", flow.highest_pu)):
        found = checked.summary["voltages"][key]
        at_leg = flow.legs(found["bus"])[found["phases"]][found["slot"]]
        assert [found["v_pu"], at_leg] == pytest.approx([expected] * 2, abs=2e-6)
        assert f"at bus {found['bus']} (phase {found['phases']})" in describe(checked)


def test_check_names_an_overloaded_conductor():
    checked = check(WYE, set="lines.spur.rating_a=20")
    fullest = checked.summary["ratings"]["fullest"]
    assert (fullest["id"], fullest["conductor"], fullest["rating_a"]) == ("spur", "c", 20)
    assert fullest["a"] == pytest.approx(nodal_flow(WYE).most_amps("farm"), abs=0.001)
    (warning,) = checked.warnings
    assert "line 'spur'" in warning
    assert "the rating of conductor c" in warning


@pytest.mark.parametrize(
    ("scenario", "changes", "expected"),
    [
        (WYE, "transformers.from_kv=7.2", "worst at bus mill (phase"),
        (WYE, "loads.farm.p_kw=35000", "they collapse"),
        (WYE, "transformers.mill={r_percent=0.011, x_percent=0.03}", "is it in per unit?"),
        (WYE, "transformers.to_kv=480", "is it in volts?"),
        (DELTA, "regulators.set_v=1.02", "set_v is far from 120"),
        (DELTA, "regulators.band_v=0.016", "band_v is next to nothing"),
    ],
)
def test_check_doubts_units(scenario, changes, expected):
    assert expected in "\n".join(check(scenario, set=changes).warnings)


def test_a_feeder_with_no_devices_is_checked():
    checked = check(DELTA, set={"loads": [], "pv": [], "batteries": []})
    assert checked.summary["voltages"]["lowest"] is None
    assert "no faults" in describe(checked)


VALUES = [None, 0, -1, 1e-9, 1e9, 3, True, [], [[]], [[0]], [[1], [0, 1]], [1, 2], "delta", "wye"]
VALUES += ["a", "n", "0", "ab", "cb", "an", "abcn", "d", "fork", "mill", "centre-tap", "wye-delta"]
KEYS = [f"{kind}.{key}" for kind in ("lines", "loads", *EQUIPMENT) for key in ITEMS[kind].keys]


@SEEDED
@given(
    st.sampled_from([DELTA, SPLIT, SWITCHED]),
    st.dictionaries(st.sampled_from(KEYS), st.sampled_from(VALUES), min_size=1, max_size=2),
)
def test_any_value_is_checked_or_refused(scenario, changes):
    with contextlib.suppress(InputError):
        assert "no faults" in describe(check(scenario, set=changes))
