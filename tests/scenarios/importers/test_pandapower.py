import contextlib
import json
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feederflex import InputError
from feederflex.scenarios.importers.conversion import convert
from tests.scenarios.importers.test_matlab import SEEDED
from tests.support.cases import imported, noted, written_voltages

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
pandas = pytest.importorskip("pandas")

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


@pytest.fixture(scope="module")
def town():
    """Most kinds of element, solved by pandapower, and its JSON."""
    net = pp.create_empty_network(sn_mva=7)
    levels = {"grid": 110, "a": 20, "b": 20, "mid": 20, "far": 20, "works": 10, "lv": 0.4}
    levels |= {"side": 20, "off": 20, "yard": 20, "north": 20}
    bus = {
        name: pp.create_bus(net, kv, name, index=100 - 3 * i, in_service=name != "off")
        for i, (name, kv) in enumerate(levels.items())
    }
    pp.create_ext_grid(net, bus["grid"], 1.02)
    for busbar in "ab":
        pp.create_transformer(net, bus["grid"], bus[busbar], "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_switch(net, bus["a"], bus["b"], "b")
    pp.create_transformer3w(
        net, bus["grid"], bus["north"], bus["works"], "63/25/38 MVA 110/20/10 kV", tap_pos=1
    )
    pp.create_transformer_from_parameters(
        net, bus["far"], bus["lv"], 0.63, 20, 0.42, 1.2, 6, 1.1, 0.3, tap_side="lv", tap_pos=1,
        tap_neutral=0, tap_step_percent=-2.5, tap_changer_type="Ratio",
    )  # fmt: skip
    pp.create_line(net, bus["mid"], bus["b"], 9, CABLE, parallel=2)
    pp.create_line(net, bus["mid"], bus["far"], 12, CABLE)
    tie = pp.create_line(net, bus["far"], bus["a"], 15, CABLE)
    pp.create_switch(net, bus["a"], tie, "l", closed=False)
    pp.create_line(net, bus["far"], bus["b"], 1, CABLE, in_service=False)
    pp.create_line(net, bus["mid"], bus["off"], 1, CABLE)
    pp.create_impedance(net, bus["mid"], bus["side"], 0.01, 0.03, 10)
    pp.create_switch(net, bus["side"], bus["yard"], "b", z_ohm=0.5)
    for name, mw in {"b": 3, "far": 4, "works": 12, "lv": 0.5, "yard": 1, "off": 9}.items():
        pp.create_load(net, bus[name], mw, mw / 3, scaling=0.9)
    pp.create_load(net, bus["far"], 5, in_service=False)
    pp.create_shunt(net, bus["far"], -0.4, step=2, max_step=2)
    pp.create_sgen(net, bus["lv"], 0.1, sn_mva=0.12, type="PV")
    pp.create_sgen(net, bus["mid"], 1.5, 0.2, type="WP")
    pp.create_gen(net, bus["north"], 2, 1.0)
    pp.create_storage(net, bus["lv"], 0, 0.2, sn_mva=0.05, soc_percent=25, min_e_mwh=0.02)
    pp.runpp(net, numba=False)
    return net, pp.to_json(net)


def test_voltages_load_and_devices_are_pandapower_s(tmp_path, town):
    net, text = town
    result = imported(tmp_path, text, "town.json")
    expected = dict(zip(net.bus.name, net.res_bus.vm_pu, strict=True))
    assert expected.pop("b") == expected["a"]
    assert np.isnan(expected.pop("off"))
    written = written_voltages(result.path)
    assert {bus: written[bus] for bus in expected} == pytest.approx(expected, abs=2e-4)
    assert result.load_kw == pytest.approx(1000 * net.res_load.p_mw.sum())
    (pv,), (battery,) = result.scenario.pv, result.scenario.batteries
    assert (pv.bus, pv.rating_kva, pv.peak_kw) == ("lv", 120, 100)
    assert (battery.rating_kva, battery.capacity_kwh) == (50, 200)
    assert (battery.min_kwh, battery.initial_kwh) == (20, 50)
    ratings = {line.id: line.rating_kva for line in result.scenario.feeder.lines}
    assert ratings["trafo-0 + trafo-1"] == pytest.approx(50_000)
    # Each end of the two cables also carries half of their charging current.
    cable = net.line.loc[0]
    charging_kvar = 2 * 100 * np.pi * cable.c_nf_per_km * cable.length_km * 20**2 / 1e6
    assert ratings["line-0"] == pytest.approx(2 * 3**0.5 * 20 * 362 - charging_kvar / 2)
    assert noted(result, "open", "line-2", "line-3")
    assert noted(result, "b into a")
    assert noted(result, "8,100.0 kW", "off")


def changed(text, table, row, **cells):
    document = json.loads(text)
    wrapped = document["_object"][table]
    content = json.loads(wrapped["_object"])
    for column, value in cells.items():
        content["data"][row][content["columns"].index(column)] = value
    wrapped["_object"] = json.dumps(content)
    return json.dumps(document)


def test_a_closed_tie_is_a_loop(tmp_path, town):
    with pytest.raises(InputError, match=r"meshed.* a - (mid - far|far - mid) - a"):
        imported(tmp_path, changed(town[1], "switch", 1, closed=True), "town.json")


def test_a_bus_that_is_not_there_is_named(tmp_path, town):
    with pytest.raises(InputError, match="load-0: is at bus 4000000000,"):
        imported(tmp_path, changed(town[1], "load", 0, bus=4_000_000_000), "town.json")


@pytest.mark.parametrize(("table", "column"), [("load", "q_mvar"), ("line", "r_ohm_per_km")])
def test_a_missing_number_is_named(tmp_path, town, table, column):
    with pytest.raises(InputError, match=f"{table}-1: {column} is missing"):
        imported(tmp_path, changed(town[1], table, 1, **{column: None}), "town.json")


@pytest.mark.parametrize(("key", "value"), [("f_hz", "50"), ("sn_mva", 0)])
def test_a_faulty_setting_is_named(tmp_path, town, key, value):
    document = json.loads(town[1])
    document["_object"][key] = value
    with pytest.raises(InputError, match=f"{key}: must be"):
        imported(tmp_path, json.dumps(document), "town.json")


def test_a_lone_voltage_limit_is_kept(tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, min_vm_pu=0.9)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1, CABLE)
    feeder = imported(tmp_path, pp.to_json(net), "a.json").scenario.feeder
    assert (feeder.v_min_pu, feeder.v_max_pu) == (0.9, 1.05)


def test_a_substation_by_index_and_a_line_of_no_length(tmp_path, town):
    text = changed(town[1], "line", 1, length_km=0)
    result = imported(tmp_path, text, "town.json", substation=91)
    assert set(result.voltages_pu) == {"mid", "far", "lv", "side", "yard"}
    assert result.voltages_pu["far"] == pytest.approx(result.voltages_pu["mid"])
    assert result.voltage_error_pu < 1e-4


def test_nothing_that_a_file_names_is_imported(tmp_path, town, monkeypatch):
    (tmp_path / "stowaway.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "stowaway", "_class": "Thing", "_object": "{}"}
    document = json.loads(changed(town[1], "load", 0, name=thing))
    document["_object"] |= {"extra": thing, "name": thing}
    assert imported(tmp_path, json.dumps(document), "town.json").load_kw > 0
    assert "stowaway" not in sys.modules


def test_simbench_profiles_give_one_day(tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1, CABLE)
    pp.create_load(net, 1, 0.4, 0.1, profile="H0")
    pp.create_sgen(net, 1, 0.3, type="RES", profile="PV3")
    pp.create_sgen(net, 1, 0.2, 0.05, type="RES", profile="WP1")
    time = [f"0{day}.02.2016 {hour:02}:00" for day in (1, 2, 3) for hour in (0, 6, 12, 18)]
    rising, sun = np.arange(12) / 20, [0, 0, 0.2, 0, 0, 0.1, 0.9, 0, 0, 0, 0.3, 0]
    net.profiles = {
        "load": pandas.DataFrame({"time": time, "H0_pload": rising, "H0_qload": rising / 2}),
        "renewables": pandas.DataFrame({"time": time, "PV3": sun, "WP1": 1 - rising}),
    }
    text = pp.to_json(net)
    scenario = imported(tmp_path, text, "a.json").scenario
    columns, (home, wind) = scenario.profiles.columns, scenario.loads
    assert (scenario.slot_minutes, scenario.profiles.time[1]) == (360, "2016-02-02 06:00")
    assert home.p_kw * columns[home.profile] == pytest.approx(400 * rising[4:8])
    assert home.q_kvar * columns[home.q_profile] == pytest.approx(50 * rising[4:8])
    assert wind.p_kw * columns[wind.profile] == pytest.approx(-200 * (1 - rising[4:8]))
    assert wind.q_kvar * columns[wind.q_profile] == pytest.approx([-50] * 4)
    assert columns[scenario.pv[0].profile] == pytest.approx(sun[4:8])
    other = imported(tmp_path, text, "a.json", day="2016-02-03").scenario
    assert other.profiles.columns["H0_pload"] == pytest.approx(rising[8:])
    with pytest.raises(InputError, match="from 2016-02-01 to 2016-02-03"):
        imported(tmp_path, text, "a.json", day="2017-01-01")


def test_a_generator_that_is_idle_every_night_is_pv(tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1, CABLE)
    for profile in ("village", "river"):
        pp.create_sgen(net, 1, 0.3, type="RES", profile=profile)
    time = [f"{day:02}.03.2016 {hour:02}:00" for day in range(1, 31) for hour in (0, 12)]
    shapes = {"time": time, "village": [0, 0.6] * 30, "river": [0, 0.6] * 29 + [0.1, 0.6]}
    net.profiles = {"renewables": pandas.DataFrame(shapes)}
    scenario = imported(tmp_path, pp.to_json(net), "a.json").scenario
    assert [(unit.profile, unit.peak_kw) for unit in scenario.pv] == [("village", 300)]
    assert [(unit.profile, unit.p_kw) for unit in scenario.loads] == [("river", -300)]


def read_or_refused(text):
    from feederflex.scenarios.importers.pandapower.net import read_pandapower

    with contextlib.suppress(InputError):
        found = convert(read_pandapower(text, balanced=True), None)
        assert np.isfinite(list(found.voltages_pu.values())).all()


ATOMS = st.sampled_from([None, True, 0, -1, 1e308, "", "{", "[" * 5000, "DataFrame"])
KEYS = st.sampled_from(["_object", "_class", "bus", "orient", "columns", "data", "index"])


@settings(SEEDED, max_examples=60)
@given(st.recursive(ATOMS, lambda x: st.lists(x, max_size=2) | st.dictionaries(KEYS, x)))
def test_no_document_gives_a_traceback(document):
    read_or_refused(json.dumps(document))


@pytest.mark.slow
@settings(SEEDED, max_examples=60)
@given(
    table=st.sampled_from(["bus", "line", "trafo", "load", "sgen", "storage", "ext_grid", "shunt"]),
    column=st.integers(0, 20),
    value=ATOMS,
)
def test_no_damaged_cell_gives_a_traceback(town, table, column, value):
    columns = town[0][table].columns
    read_or_refused(changed(town[1], table, 0, **{columns[column % len(columns)]: value}))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "case33bw",
        "create_cigre_network_lv",
        "create_cigre_network_mv",
        "create_dickert_lv_network",
        "create_kerber_landnetz_kabel_1",
        "example_simple",
        "simple_mv_open_ring_net",
    ],
)
def test_pandapower_s_own_networks(tmp_path, name):
    net = getattr(networks, name)()
    result = imported(tmp_path, pp.to_json(net), "net.json")
    pp.runpp(net, numba=False)
    lowest = min(written_voltages(result.path).values())
    assert lowest == pytest.approx(net.res_bus.vm_pu.min(), abs=2e-4)
    assert result.load_kw == pytest.approx(1000 * net.res_load.p_mw.sum())
