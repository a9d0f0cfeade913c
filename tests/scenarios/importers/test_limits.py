"""Ratings, buses' own limits and batteries' losses: those that a file states, and no others."""

import re

import numpy as np
import pytest

import feederflex
from tests.support.cases import HAMLET, imported, noted
from tests.support.small_feeders import feederflex_command


def ratings_of(result):
    return {line.id: line.rating_kva for line in result.scenario.feeder.lines}


def own_limits(result):
    return {bus.name: (bus.v_min_pu, bus.v_max_pu) for bus in result.scenario.feeder.buses}


@pytest.mark.parametrize("none", ["0", "999", "9900", "99999", "Inf", "1e9"])
def test_matpower_s_ways_to_say_unlimited(tmp_path, none):
    result = imported(tmp_path, f"{HAMLET}mpc.branch(1:2, 6) = [{none}; 99];")
    assert ratings_of(result) == {"branch-1": None, "branch-2": 99_000, "branch-3": 2000}


@pytest.mark.parametrize(
    ("limits", "own"),
    [
        ("1.03 0.97", {"3": (0.97, 1.03)}),
        ("1.06 0.9", {"3": (0.9, None)}),
        ("Inf 0.97", {"3": (0.97, None)}),
        ("1.03 0", {"3": (None, 1.03)}),
        ("2 0", {}),
        ("1 1", {}),
        ("0.9 1.1", {}),
    ],
)
def test_a_matpower_bus_keeps_the_limits_in_which_it_differs(tmp_path, limits, own):
    result = imported(tmp_path, f"{HAMLET}mpc.bus(3, 12:13) = [{limits}];")
    feeder = feederflex.load(result.path).feeder
    assert (feeder.v_min_pu, feeder.v_max_pu, own_limits(result)) == (0.94, 1.06, own)
    assert noted(result, "leave no room", "3") == (limits == "0.9 1.1")


def test_the_advice_mends_a_bus_s_own_limit(tmp_path):
    case = f"{HAMLET}mpc.bus(3, 13) = 1.01;"
    advice = re.findall(r"--set (\S+)", " ".join(imported(tmp_path, case).warnings))
    assert [option.partition("=")[0] for option in advice] == ["feeder.buses.v_min_pu"]
    assert imported(tmp_path, case, set=advice).limits_that_hold_pu is None


@pytest.mark.slow
def test_import_has_ac_flow_and_warns_of_an_overload(tmp_path):
    (tmp_path / "a.m").write_text(f"{HAMLET}mpc.branch(3, 6) = 0.2;")
    line = "import", tmp_path / "a.m", "--force", "--out", tmp_path / "a.toml"
    printed = feederflex_command(*line).stdout
    assert "power_flow" not in printed
    assert "Warning: line 'branch-3': the uncontrolled flow reaches 134.4%" in printed
    assert feederflex.load(tmp_path / "a.toml").feeder.power_flow == "ac"


CIRCUIT = """new circuit.a basekv=10 mvasc3=1e7 mvasc1=1e7
new linecode.bare r1=.1 x1=.1
new linecode.rated r1=.1 x1=.1
~ normamps=400
new xfmrcode.small kvas=[300 300] kvs=[10 10]
"""
KVA_PER_A = 10 * 3**0.5


def test_opendss_s_defaults_are_not_ratings(tmp_path):
    pytest.importorskip("opendssdirect")
    lines = {
        "": None,
        "switch=yes": None,
        "linecode=bare": None,
        "normamps=99999": None,
        "normamps=400": 400,
        "linecode=rated": 400,
        "linecode=bare normamps=400": 400,
        "linecode=rated normamps=120": 120,
    }
    transformers = {
        "kvs=[10 10]": None,
        "kvs=[10 10] kvas=[1000 1000]": 1000,
        "kvs=[10 10] kvas=[500 500] normhkva=450": 450,
        "xfmrcode=small": 300,
    }
    script = [f"new line.{n} bus1=sourcebus bus2=l{n} {x}" for n, x in enumerate(lines)]
    script += [f"new transformer.{n} buses=[l0 t{n}] {x}" for n, x in enumerate(transformers)]
    script += [
        "new transformer.w windings=3 buses=[l0 x y] kvs=[10 10 10] kvas=[900 600 400]",
        "new load.a bus1=l1 kv=10 kw=9 vminnorm=0.97",
        "new load.b bus1=l2 kv=10 kw=9 vminpu=0.8",
        "new storage.a bus1=l1 kv=10 %effcharge=90 %effdischarge=96",
        "new storage.b bus1=l1 kv=10",
    ]
    result = imported(tmp_path, CIRCUIT + "\n".join(script), "a.dss", balanced=True)
    expected = {f"line.{n}": a and a * KVA_PER_A for n, a in enumerate(lines.values())}
    expected |= {f"transformer.{n}": kva for n, kva in enumerate(transformers.values())}
    expected |= {"transformer.w": 900, "transformer.w to x": 600, "transformer.w to y": 400}
    assert ratings_of(result) == pytest.approx(expected)
    assert own_limits(result) == {"l1": (0.97, None)}
    shares = [(x.charge_efficiency, x.discharge_efficiency) for x in result.scenario.batteries]
    assert shares == [(0.9, 0.96), (0.9, 0.9)]


OPEN_DELTA = """
new transformer.a phases=1 buses=[sourcebus.1.2 b.1.2] kvs=[10 10] kvas=[900 900] xhl=.1
new transformer.c like=a buses=[sourcebus.3.2 b.3.2]
new line.jumper phases=1 bus1=sourcebus.2 bus2=b.2 r1=.001 r0=.001 x1=0 x0=0
"""
UNEQUAL = """new line.a bus1=sourcebus bus2=b linecode=bare length=.1 normamps=100
new line.c bus1=b bus2=sourcebus linecode=bare length=.3 {}
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("branches", "amps"),
    [
        (OPEN_DELTA, {"transformer.a": 90}),
        (UNEQUAL.format("normamps=100"), {"line.a": 100, "line.c": 100}),
        (UNEQUAL.format("normamps=20"), {"line.a": 100, "line.c": 20}),
        (UNEQUAL.format(""), {"line.a": 100}),
    ],
    ids=["open-delta", "short-one-fills", "long-one-fills", "one-unrated"],
)
def test_at_a_group_s_rating_opendss_finds_its_first_member_full(tmp_path, branches, amps):
    dss = pytest.importorskip("opendssdirect").dss.NewContext()
    (rating_kva,) = ratings_of(
        imported(tmp_path, CIRCUIT + branches, "a.dss", balanced=True)
    ).values()
    load = f"new load.a bus1=b kv=10 conn=delta kw={rating_kva} pf=1"
    dss.Text.Commands(f"{CIRCUIT}{branches}\n{load}\nsolve")
    shares = []
    for name, most in amps.items():
        dss.Circuit.SetActiveElement(name)
        shares.append(max(dss.CktElement.CurrentsMagAng()[::2]) / most)
    assert max(shares) == pytest.approx(1, abs=0.01)


@pytest.fixture(scope="module")
def from_pandapower(tmp_path_factory):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    names = "grid", "twin", "derated", "open", "fused", "switched", "merged", "coupled", "lv"
    names += ("busbar",)
    bus = {name: pp.create_bus(net, 0.4 if name == "lv" else 20, name) for name in names}
    pp.create_ext_grid(net, bus["grid"])

    def line(end, ohm, ka, **more):
        return pp.create_line_from_parameters(net, 0, bus[end], 1, ohm, ohm, 0, ka, **more)

    line("twin", 0.01, 0.1), line("twin", 0.03, 0.1)
    line("derated", 0.01, 0.2, df=0.9, parallel=2, max_loading_percent=50)
    line("open", 0.01, 99999)
    pp.create_switch(net, bus["switched"], line("switched", 0.01, 0.4), "l", in_ka=0.25)
    line("fused", 0.01, 9900 / 20 / 3**0.5)
    pp.create_switch(net, bus["fused"], bus["merged"], "b")
    pp.create_switch(net, bus["grid"], bus["busbar"], "b", in_ka=0.6)
    pp.create_switch(net, bus["grid"], bus["coupled"], "b", z_ohm=0.01, in_ka=0.1)
    pp.create_transformer(net, bus["open"], bus["lv"], "0.4 MVA 20/0.4 kV", max_loading_percent=80)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.0, 2.0
    net.bus.loc[[bus["fused"], bus["merged"]], ["min_vm_pu", "max_vm_pu"]] = [
        [0.9, 1.02],
        [0.97, 1.1],
    ]
    for efficiency, leak in ((0.95, 0.13), (90, np.nan), (np.nan, np.nan), (950, 0)):
        row = pp.create_storage(net, bus["lv"], 0, 0.1, sn_mva=0.05)
        net.storage.loc[row, ["efficiency_percent", "self-discharge_percent_per_day"]] = (
            efficiency,
            leak,
        )
    return pp, net, imported(tmp_path_factory.mktemp("net"), pp.to_json(net), "net.json")


def test_at_each_rating_pandapower_finds_the_weakest_part_full(from_pandapower):
    pp, net, result = from_pandapower
    ratings = {line.to_bus: line.rating_kva for line in result.scenario.feeder.lines}
    assert (ratings.pop("open"), ratings.pop("fused")) == (None, None)
    for name, kva in ratings.items():
        pp.create_load(net, net.bus.index[net.bus.name == name][0], kva / 1000)
    pp.runpp(net, numba=False)
    lines, switches = net.res_line.loading_percent, net.res_switch.loading_percent
    assert [lines[0], lines[2], switches[0], switches[3]] == pytest.approx(
        [100, 50, 100, 100], rel=1e-3
    )
    assert net.res_trafo.loading_percent[0] == pytest.approx(80, rel=0.02)
    assert ratings["busbar"] == pytest.approx(3**0.5 * 20 * 600)


def test_merged_buses_keep_the_narrowest_limits(from_pandapower):
    result = from_pandapower[2]
    assert (result.scenario.feeder.v_min_pu, own_limits(result)) == (0.95, {"fused": (0.97, 1.02)})


def test_simbench_s_efficiency_is_a_share_or_a_percentage(from_pandapower):
    result = from_pandapower[2]
    units = result.scenario.batteries
    assert [(x.charge_efficiency, x.discharge_efficiency) for x in units] == [
        (share, share) for share in (0.95, 0.9, 1, 1)
    ]
    daily = [1 - (1 - unit.self_discharge_per_hour) ** 24 for unit in units]
    assert daily == pytest.approx([0.0013, 0, 0, 0])
    assert any("impossible" in text and "storage-3" in text for text in result.warnings)
