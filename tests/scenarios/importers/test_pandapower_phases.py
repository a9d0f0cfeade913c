"""Networks with asymmetric loads, against `runpp_3ph`."""

import copy

import numpy as np
import pytest

import feederflex
from feederflex import InputError
from feederflex.scenarios.problem import build_problem
from tests.support.cases import imported, noted

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore")


def street(group="Dyn", source_mva=20):
    net = pp.create_empty_network()
    grid = pp.create_bus(net, 20, name="grid")
    bar, near, far = (pp.create_bus(net, 0.4, name=name) for name in ("bar", "near", "far"))
    pp.create_ext_grid(
        net, grid, 1.02, 10, s_sc_max_mva=source_mva, rx_max=0.2, r0x0_max=0.3, x0x_max=2
    )
    zero = {"vk0_percent": 5, "vkr0_percent": 1, "mag0_percent": 100, "mag0_rx": 0}
    zero |= {"si0_hv_partial": 0.9, "vector_group": group}
    shift = 0 if group == "YNyn" else 150
    pp.create_transformer_from_parameters(
        net, grid, bar, 0.4, 20, 0.41, 1.2, 5, 1, 0.3, shift, **zero
    )
    zero = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 100}
    for ends in ((bar, near), (near, far), (bar, far)):
        tie = pp.create_line_from_parameters(net, *ends, 0.1, 0.2, 0.08, 260, 0.27, **zero)
    pp.create_switch(net, far, tie, "l", closed=False)
    pp.create_asymmetric_load(net, near, 0.03, 0.01, 0, 0.005)
    pp.create_asymmetric_load(net, far, 0.02, 0, 0.01, type="delta", scaling=0.5)
    pp.create_asymmetric_sgen(net, far, 0, 0.01, 0)
    pp.create_load(net, far, 0.02, 0.005, type="delta")
    pp.create_shunt(net, near, -0.01)
    return net


@pytest.mark.parametrize(
    ("group", "source_mva"),
    [
        ("Dyn", 20),
        pytest.param("YNyn", 20, marks=pytest.mark.slow),
        pytest.param("Yzn", 1e6, marks=pytest.mark.slow),
    ],
)
def test_each_phase_has_runpp_3ph_s_voltage(tmp_path, group, source_mva):
    net = street(group, source_mva)
    result = imported(tmp_path, pp.to_json(net), "a.json")
    pp.runpp_3ph(net, numba=False)
    scenario = feederflex.load(result.path)
    problem = build_problem(scenario)
    for index, name in net.bus.name.items():
        ours = np.abs(problem.uncontrolled_flow.phasors(problem.bus_index[name])[:, 0])
        theirs = net.res_bus_3ph.loc[index, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]]
        assert ours == pytest.approx(theirs.to_numpy(), abs=1e-6)
    assert result.voltage_error_pu < 1e-6
    assert scenario.feeder.substation == ("grid" if source_mva > 20 else "ext_grid-grid")
    loads = {load.id: (load.phases, load.connection, load.p_kw) for load in scenario.loads}
    assert loads["asymmetric_load-1-ca"] == ("ac", "delta", 5)
    assert loads["asymmetric_sgen-0-b"] == ("b", "wye", -10)
    assert [line.rating_a for line in scenario.feeder.lines if line.code] == [270, 270]


@pytest.mark.slow
def test_what_runpp_3ph_passes_over_is_kept(tmp_path):
    net = street()
    alike = copy.deepcopy(net)
    pp.create_sgen(net, 2, 0.01, type="PV")
    pp.create_motor(net, 3, 0.008, cos_phi=1)
    pp.create_sgen(alike, 2, 0.01, type="wye")
    pp.create_load(alike, 3, 0.008)
    result, expected = (imported(tmp_path, pp.to_json(one), "a.json") for one in (net, alike))
    assert result.voltages_pu == pytest.approx(expected.voltages_pu, abs=1e-9)
    assert result.voltage_error_pu < 1e-6
    assert noted(result, "passes over", "motor-0", "sgen-0")


@pytest.mark.slow
def test_a_network_with_no_zero_sequence_needs_balanced(tmp_path):
    net = street()
    net.line = net.line.drop(columns="r0_ohm_per_km")
    with pytest.raises(InputError, match=r"r0_ohm_per_km.*--balanced"):
        imported(tmp_path, pp.to_json(net), "a.json")
    result = imported(tmp_path, pp.to_json(net), "a.json", balanced=True)
    assert (result.scenario.feeder.is_unbalanced, result.load_kw) == (False, pytest.approx(75))
