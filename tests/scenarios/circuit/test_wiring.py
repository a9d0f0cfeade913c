"""What each bus of an unbalanced feeder is told: its legs, ratings and margins."""

from dataclasses import replace

import numpy as np
import pytest

from feederflex.scenarios.circuit.circuit import Circuit
from feederflex.scenarios.format.reader import load
from feederflex.scenarios.problem import build_problem
from tests.support.nodal_flow import nodal_flow
from tests.support.small_feeders import VILLAGE
from tests.support.unbalanced_feeders import (
    centre_tap_with_neutral,
    delta_with_regulator,
    unbalanced_feeder,
    wye_with_laterals,
)

SQRT3 = 3**0.5


def wirings(scenario):
    return {bus.name: bus.wiring for bus in build_problem(scenario).buses}


def legs(wiring):
    return {leg.name: (leg.nominal, leg.is_limited) for leg in wiring.legs}


def ratings_a(wiring):
    """At the far end."""
    return list(1000 * wiring.feed.ratings[len(wiring.feed.near) :] / wiring.base_kv)


def test_a_balanced_feeder_given_phases_has_the_same_flow():
    balanced = load(replace(VILLAGE, capacitors=()), {"feeder.power_flow": "ac"})
    one, three = (build_problem(s) for s in (balanced, load(balanced, {"feeder.phases": "abc"})))
    flow = three.uncontrolled_flow
    expected = one.uncontrolled_flow.voltage_pu[flow.network.voltage_places.rows]
    assert flow.voltage_pu == pytest.approx(expected, abs=1e-7)
    assert flow.meter == pytest.approx(one.uncontrolled_flow.meter, abs=1e-8)
    for ours, theirs in zip(three.buses[1:], one.buses[1:], strict=True):
        assert (ours.line.r, ours.line.x) == pytest.approx((theirs.line.r, theirs.line.x))


def test_legs_lie_where_devices_do_and_a_capacitor_s_have_no_limits():
    wye = wirings(wye_with_laterals())
    assert legs(wye["grid"]) == {}
    assert legs(wye["fork"]) == dict.fromkeys("abc", (1, False))
    assert legs(wye["hamlet"]) == dict.fromkeys("bc", (1, True))
    assert legs(wye["town"]) == dict.fromkeys("abc", (1, True)) | {"ca": (SQRT3, True)}
    assert wye["mill"].base_kv == pytest.approx(0.48 / SQRT3)
    assert wye["hamlet"].onward == {"farm": (1,)}


def test_a_split_phase_returns_to_its_neutral_unless_told_otherwise():
    home = wirings(centre_tap_with_neutral(**{"batteries.ups.neutral": "0"}))["home-1"]
    assert (home.conductors, home.base_kv) == (("a", "b", "n"), 0.12)
    found = [(leg.name, leg.ends, leg.nominal) for leg in home.legs]
    assert found == [("a", (0, 2), 1), ("a0", (0, -1), 1), ("ab", (0, 1), 2)]


def test_a_named_bus_has_limits_across_the_legs_that_suit_its_earthing():
    named = {f"feeder.buses.{bus}.v_max_pu": 1.04 for bus in ("grid", "head")}
    delta = wirings(delta_with_regulator(**named))
    assert legs(delta["grid"]) == dict.fromkeys("abc", (1, True))
    assert legs(delta["head"]) == dict.fromkeys(["ab", "bc", "ca"], (SQRT3, True))
    assert legs(delta["yard"]) == {}


def test_margins_follow_the_widest_live_regulator():
    delta = wirings(delta_with_regulator(**{"regulators.reg-cb.band_v": 3}))
    share = 1.1 * 1.5 / 121
    assert [delta[bus].voltage_margin for bus in ("yard", "head", "east")] == pytest.approx(
        [0, 1.05 * share, 1.05 * share]
    )
    # The one line that is rated keeps more, for the loads that vary with voltage beyond it.
    *unrated, rated = sorted(delta.values(), key=lambda x: np.isfinite(x.feed.ratings).any())
    assert [wiring.rating_margin for wiring in unrated] == pytest.approx([share] * 5)
    assert share < rated.rating_margin < 3 * share


def test_a_regulator_that_is_off_keeps_its_tap_and_needs_no_margin():
    flow = nodal_flow(delta_with_regulator(**{"regulators.live": False, "regulators.tap": 1.05}))
    before, after = (abs(flow.voltages[bus][0] - flow.voltages[bus][1]) for bus in ("yard", "head"))
    assert after / before == pytest.approx(1.05, abs=1e-6)
    assert not any(w.voltage_margin or w.feed.regulators for w in flow.wirings.values())


def test_ratings_in_amps_and_in_kva():
    wye = wirings(
        wye_with_laterals(**{"transformers.rating_kva": 300, "lines.spur.rating_kva": 48})
    )
    assert ratings_a(wye["fork"]) == pytest.approx([200] * 3)
    assert ratings_a(wye["mill"]) == pytest.approx([300 / SQRT3 / 0.48] * 3)
    assert ratings_a(wye["farm"]) == pytest.approx([48 * SQRT3 / 4.16])
    delta = wirings(delta_with_regulator(**{"transformers.rating_kva": 1500}))
    assert ratings_a(delta["yard"]) == pytest.approx([1500 / SQRT3 / 4.8] * 3)
    split = wirings(centre_tap_with_neutral(**{"transformers.rating_kva": 36}))
    assert ratings_a(split["drop"]) == pytest.approx([150, 150, np.inf])


def element(name, siemens, **keys):
    ends = {"from": "farm", "to": "shed", "from_conductors": "c", "to_conductors": "c"}
    matrices = {"g_siemens": [[siemens], [-siemens, siemens]], "b_siemens": [[0], [0, 0]]}
    return {"id": name, **ends, **matrices, **keys}


def test_elements_in_parallel_are_full_when_the_first_of_them_is():
    pair = [element("thick", 3, ratings_a=[90, 90]), element("thin", 1, ratings_a=[50, 50])]
    assert ratings_a(wirings(wye_with_laterals(**{"feeder.elements": pair}))["shed"]) == [
        pytest.approx(120)
    ]


def test_a_level_is_inherited_and_gives_no_limits():
    changes = {
        "feeder.elements": [element("wire", 3)],
        "feeder.levels": [{"bus": "fork", "phase_kv": 2.5}],
    }
    wye = wirings(wye_with_laterals(**changes))
    assert [wye[bus].base_kv for bus in ("fork", "shed")] == [2.5, 2.5]
    assert not any(leg.is_limited for leg in wye["fork"].legs)


def test_a_winding_with_no_path_to_earth_is_given_one():
    coupling = np.outer([1, -1, 1], [1, -1, 1]).tolist()
    winding = element("winding", 0, to_conductors="ab", g_siemens=coupling, b_siemens=coupling)
    voltages = nodal_flow(wye_with_laterals(**{"feeder.elements": [winding]})).voltages
    assert voltages["shed"] == pytest.approx(np.outer([0.5, -0.5], voltages["farm"]), abs=1e-6)


def test_a_delta_that_arrives_on_spare_conductors_floats():
    coupling = np.outer([1, -1, 1], [1, -1, 1]).tolist()
    wires = np.kron([[1, -1], [-1, 1]], np.eye(2)).tolist()
    onward = {"from": "shed", "to": "hut", "from_conductors": "de", "to_conductors": "ab"}
    elements = [
        element("wire", 3),
        element("winding", 0, to_conductors="de", g_siemens=coupling, b_siemens=coupling),
        element("onward", 0, g_siemens=wires, b_siemens=wires, **onward),
    ]
    busbars = Circuit(wye_with_laterals(**{"feeder.elements": elements}).feeder).busbars
    assert [busbars[name].is_floating for name in ("shed", "hut")] == [False, True]


def test_a_switched_capacitor_follows_its_profile():
    scenario = wye_with_laterals(**{"capacitors.bank.profile": "sun"})
    (bank,) = (device for device in build_problem(scenario).devices if device.id == "bank")
    assert bank.fallback[1] == pytest.approx(0.09 * scenario.profiles.columns["sun"])


def test_ieee37_gives_the_voltages_that_opendss_finds_at_its_spot_loads():
    spot = {"pv": [], "batteries": [], "loads.profile": None, "profiles": {"one": [1.0]}}
    scenario = load("ieee37-unbalanced", spot | {"regulators.live": False})
    assert sum(complex(one.p_kw, one.q_kvar) for one in scenario.loads) == 2457 + 1201j
    flow = nodal_flow(scenario)
    found = [*flow.legs("701").values(), flow.legs("740")["ca"], flow.legs("722")["bc"]]
    assert np.ravel(found) == pytest.approx([1.03172, 1.01444, 1.01835, 0.98467, 0.99541], abs=1e-5)


def test_ieee37_has_the_same_lines_and_devices_in_both_forms():
    one, three = (build_problem(load(name)) for name in ("ieee37", "ieee37-unbalanced"))
    impedances = {bus.name: complex(bus.line.r, bus.line.x) for bus in three.buses[1:]}
    for bus in one.buses[1:]:
        assert impedances[bus.name] == pytest.approx(complex(bus.line.r, bus.line.x), rel=0.03)
    for part in ("lower", "upper"):
        ours, theirs = (sum(getattr(d, part) for d in p.devices) for p in (three, one))
        assert ours == pytest.approx(theirs)


@pytest.mark.parametrize("seed", range(6))
def test_a_generated_feeder_keeps_its_limits_uncontrolled(seed):
    flow = build_problem(unbalanced_feeder(seed, buses=12, slots=2)).uncontrolled_flow
    places = flow.network.voltage_places
    low, high = (places.limits_pu + np.outer([1, -1], places.margins_pu))[..., None]
    assert ((low < flow.voltage_pu) & (flow.voltage_pu < high)).all()
    assert (1 - flow.network.rated_places.margins > flow.rating_shares.T).all()
