"""An import offers no power that its file forbids, and a rating is the file's own current."""

import numpy as np
import pytest

from feederflex.scenarios.problem import build_problem
from tests.support.cases import HAMLET, imported

NOON = 36


def ranges(result, prefix):
    """In kW and kvar injected, over the devices of that name: [least or most, P or Q, slot]."""
    devices = [d for d in build_problem(result.scenario).devices if d.id.startswith(prefix)]
    return 1000 * np.sum([[d.lower, d.upper] for d in devices], axis=0)


def at_noon(result, prefix):
    """The least and most kW, then kvar."""
    return ranges(result, prefix)[..., NOON].T.ravel()


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


@pytest.fixture
def net(pp):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.2, 0.1, 0, 0.2)
    return net


def mega(p=None, q=None):
    """pandapower's columns for these ranges in kW and kvar."""
    columns = {}
    for name, ends in (("p_mw", p), ("q_mvar", q)):
        if ends:
            columns |= {f"min_{name}": ends[0] / 1000, f"max_{name}": ends[1] / 1000}
    return columns


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        (mega((-200, 50), (-100, 100)), [-50, 200, -100, 100]),
        (mega((-30, 150), (-20, 60)) | {"sn_mva": 0.3}, [-150, 30, -20, 20]),
        (mega((-90, 0), (10, 60)) | {"sn_mva": 0.3}, [0, 90, -10, -10]),
        (mega((-200, 50)) | {"controllable": False}, [-20, -20, 0, 0]),
        (mega((10, 50)), [-20, -20, 0, 0]),
    ],
)
def test_pandapower_storage(pp, net, tmp_path, stated, expected):
    pp.create_storage(net, 1, 0.02, 0.8, soc_percent=10, min_e_mwh=0.2, **stated)
    result = imported(tmp_path, pp.to_json(net), "net.json")
    assert at_noon(result, "storage-0") == pytest.approx(expected)
    assert all(unit.initial_kwh == 80 for unit in result.scenario.batteries)


def test_pandapower_pv(pp, net, tmp_path):
    def result():
        return imported(tmp_path, pp.to_json(net), "net.json")

    pp.create_sgen(net, 1, 0.1, 0.01, sn_mva=0.2, type="PV")
    (least, most), _ = ranges(result(), "sgen-0").swapaxes(0, 1)
    assert (least.max(), most.max() > 90) == (0, True)  # False is only pandapower's default
    pp.create_sgen(net, 1, 0.1, 0, 0.2, type="PV", controllable=True, **mega((30, 80), (-5, 5)))
    both = result()
    assert ranges(both, "sgen-0") == pytest.approx(np.array([[most, 10 + 0 * most]] * 2))
    active, reactive = ranges(both, "sgen-1").swapaxes(0, 1)
    assert active == pytest.approx(np.array([np.minimum(30, 0.8 * most), 0.8 * most]))
    assert np.abs(reactive) == pytest.approx(5)


@pytest.mark.parametrize(
    ("kind", "p_mw", "stated", "expected"),
    [
        ("load", 0.2, mega((50, 200), (0, 20)), [-200, -50, -20, -5]),
        ("load", 0.2, mega((50, 260), (15, 20)), [-260, -50, -20, -20]),
        ("load", 0.2, mega((50, 1e12)), [-200, -50, -20, -5]),
        ("load", 0.0, mega((0, 70)), [-70, 0, -20, -20]),
        ("sgen", 0.2, mega((120, 300), (20, 20)), [120, 300, 20, 20]),
    ],
)
def test_a_controllable_load_or_generator_has_its_range_all_day(
    pp, net, tmp_path, kind, p_mw, stated, expected
):
    pp.create_load(net, 1, 0.01, index=7)
    getattr(pp, f"create_{kind}")(net, 1, p_mw, 0.02, index=0, controllable=True, **stated)
    result = imported(tmp_path, pp.to_json(net), "net.json", profiles="clear", flexible_loads=1)
    assert at_noon(result, f"{kind}-0") == pytest.approx(expected)
    assert np.ptp(ranges(result, f"{kind}-0"), axis=-1).max() == 0
    assert result.voltage_error_pu < 1e-7


def loading_of_first_line(result):
    problem = build_problem(result.scenario)
    return problem.uncontrolled_flow.loading[1, 0] / problem.buses[1].line.rating


@pytest.mark.parametrize("fed_from", ["hv", "lv"])
@pytest.mark.parametrize(
    ("hv_kv", "lv_kv", "side", "tap"),
    [(20, 0.42, "hv", 0), (21, 0.4, "hv", -2), (20, 0.4, "lv", 2), (19, 0.41, "hv", 2)],
)
def test_a_transformer_is_as_full_as_in_pandapower(pp, tmp_path, fed_from, hv_kv, lv_kv, side, tap):
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 20), pp.create_bus(net, 0.4)
    source, far = (high, low) if fed_from == "hv" else (low, high)
    pp.create_ext_grid(net, source)
    pp.create_load(net, far, 0.5, 0.2)
    taps = {"tap_side": side, "tap_pos": tap, "tap_neutral": 0, "tap_step_percent": 2.5}
    taps |= {"tap_changer_type": "Ratio", "parallel": 2, "df": 0.9}
    pp.create_transformer_from_parameters(net, high, low, 0.4, hv_kv, lv_kv, 1, 4, 0, 0, **taps)
    result = imported(tmp_path, pp.to_json(net), "net.json")
    pp.runpp(net, numba=False)
    assert 100 * loading_of_first_line(result) == pytest.approx(net.res_trafo.loading_percent[0])


def test_matpower_pv(tmp_path):
    gen = "mpc.gen = [mpc.gen(1, 1:10); 3 0.1 0 0.02 -0.03 1 1 1 0.2 0.04];"
    result = imported(tmp_path, f"{HAMLET}{gen} mpc.genfuel = {{'coal'; 'solar'}};")
    least, most, *kvar = at_noon(result, "gen-2")
    assert (least, most > 90, *kvar) == pytest.approx((40, True, -20, 20))


CIRCUIT = """new circuit.a basekv=11 bus1=src mvasc3=1e7 mvasc1=1e7
new transformer.t buses=[src mid] kvs=[11.5 0.433] kvas=[500 500] taps=[1 1.05]
new load.l bus1=mid kv=0.4 kw=300 kvar=60 vmaxpu=2
set voltagebases=[11 0.4]
calcv
"""
INVERTERS = """new storage.a bus1=src kv=11 kwrated=200 kva=250 kwhrated=400 %kwrated=40
~ %stored=12 %reserve=20 kvarmax=70 kvarmaxabs=30
new storage.b like=a bus1=src %kwrated=40
new storage.c bus1=src kv=11 kwrated=200 kwhrated=400
new pvsystem.a bus1=src kv=11 kva=900 pmpp=800 kvarmax=44
new pvsystem.b bus1=src kv=11 kva=900 pmpp=800
new pvsystem.c bus1=src kv=11 kva=900 pmpp=800 %pminnovars=10
new pvsystem.d like=a bus1=src
new xycurve.worn npts=2 xarray=[0 1] yarray=[0.9 0.9]
new pvsystem.e bus1=src kv=11 kva=900 pmpp=800 effcurve=worn
"""


def test_opendss_inverters_and_windings(tmp_path):
    dss = pytest.importorskip("opendssdirect").dss.NewContext()
    result = imported(tmp_path, CIRCUIT + INVERTERS, "a.dss", balanced=True)
    for name in ("storage.a", "storage.b"):
        assert at_noon(result, name) == pytest.approx([-82, 78, -30, 30])  # with 2 kW for idling
    assert at_noon(result, "storage.c") == pytest.approx([-202, 198, -200, 200])
    assert result.scenario.batteries[0].initial_kwh == 48
    assert [unit.max_kvar for unit in result.scenario.pv] == [44, None, 0, 44, None]
    assert result.scenario.pv[-1].peak_kw == pytest.approx(720)

    dss.Text.Commands(f"{CIRCUIT}solve")
    dss.Circuit.SetActiveElement("transformer.t")
    amps = dss.CktElement.CurrentsMagAng()[::2]
    share = max(amps[0] * 11.5, amps[4] * 0.433) * 3**0.5 / 500
    assert loading_of_first_line(result) == pytest.approx(share, rel=1e-4)
