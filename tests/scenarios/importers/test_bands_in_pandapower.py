"""With no option but placed devices, a public feeder's band holds in pandapower."""

import pytest

import feederflex
from tests.support.cases import imported

pytestmark = pytest.mark.slow
PLACED = {"pv": "30%", "batteries": "20%", "flexible_loads": "30%"}


def run_of(tmp_path, name):
    pp = pytest.importorskip("pandapower")
    net = getattr(pytest.importorskip("pandapower.networks"), name)()
    path = imported(tmp_path, pp.to_json(net), "net.json", **PLACED).path
    return pp, net, feederflex.run(path, runtime="sim", out=tmp_path / "run")


@pytest.mark.parametrize(
    ("name", "binds"),
    [
        ("case33bw", None),
        ("create_kerber_landnetz_freileitung_1", "voltage"),
        ("kb_extrem_dorfnetz", "rating"),
    ],
)
def test_the_edges_hold(tmp_path, name, binds):
    _, net, result = run_of(tmp_path, name)
    from tests.support.in_pandapower import misses

    assert result.status == "converged"
    worst = misses(net, result, slots=range(0, 72, 9))
    assert worst.voltage_pu <= 1e-4
    assert worst.loading_percent <= 100.1
    assert worst.meter_kw <= 0.1
    if binds == "voltage":
        assert worst.voltage_pu > -1e-4
    elif binds == "rating":
        assert worst.loading_percent > 99.5


def test_a_feeder_that_is_called_infeasible_is_so_in_pandapower(tmp_path):
    pp, net, result = run_of(tmp_path, "create_cigre_network_lv")
    assert result.status == "infeasible"
    assert "lower voltage limit cannot be met at bus Bus I2" in result.reason
    # It stays too low with every load cut, and every inverter at its rating in both kW and kvar.
    bus = {name: index for index, name in net.bus.name.items()}
    for unit in (*result.scenario.pv, *result.scenario.batteries):
        pp.create_sgen(net, bus[unit.bus], unit.rating_kva / 1000, unit.rating_kva / 1000)
    for load in result.scenario.loads:
        if load.min_fraction < 1:
            net.load.loc[int(load.id.removeprefix("load-")), "scaling"] = load.min_fraction
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu[bus["Bus I2"]] < 0.95
