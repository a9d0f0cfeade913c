"""The AC power flow, against pandapower's Newton-Raphson and against a closed form."""

from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.model import Feeder, Line, Scenario
from feederflex.scenarios.networks.ac import AcNetwork
from feederflex.scenarios.problem import build_problem
from feederflex.scenarios.profiles import Profiles
from tests.support.feeder_with_every_device import with_feeder
from tests.support.random_feeders import random_feeder


def by_pandapower(scenario, problem, injections):
    """Built from the scenario's own ohms, so that it also checks the conversion to per unit."""
    pp = pytest.importorskip("pandapower")
    feeder, net = scenario.feeder, pp.create_empty_network()
    kv, index = feeder.base_kv, problem.bus_index
    pp.create_buses(net, len(index), kv)
    pp.create_ext_grid(net, 0, vm_pu=feeder.v_substation_pu)
    buses = [index[device.bus] for device in scenario.devices]
    pp.create_sgens(net, buses, p_mw=injections[:, 0], q_mvar=injections[:, 1])
    plain = [line for line in feeder.lines if line.ratio == 1]
    ends = ([index[line.from_bus] for line in plain], [index[line.to_bus] for line in plain])
    r_ohm, x_ohm = [line.r_ohm for line in plain], [line.x_ohm for line in plain]
    pp.create_lines_from_parameters(net, *ends, 1, r_ohm, x_ohm, 0, 1)
    for line in (line for line in feeder.lines if line.ratio != 1):
        near, far = sorted([index[line.from_bus], index[line.to_bus]])
        ratio = line.ratio if index[line.from_bus] == near else 1 / line.ratio
        vkr, vk = (100 * ohm / kv**2 for ohm in (line.r_ohm, np.hypot(line.r_ohm, line.x_ohm)))
        pp.create_transformer_from_parameters(net, near, far, 1, kv / ratio, kv, vkr, vk, 0, 0)
    pp.runpp(net, numba=False, tolerance_mva=1e-10, init="flat", calculate_voltage_angles=True)
    return net, [max(pair) for pair in zip(*ends, strict=True)]


def tapped(seed):
    scenario = random_feeder(seed, buses=14, slots=3)
    ratios = {0: 1.03, 4: 0.96, 9: 1.05}
    lines = [replace(x, ratio=ratios.get(n, 1.0)) for n, x in enumerate(scenario.feeder.lines)]
    return with_feeder(scenario, lines=tuple(lines))


@pytest.mark.parametrize("seed", [None, 0, 1, 2], ids=lambda seed: f"{seed}")
def test_it_agrees_with_pandapower(seed):
    scenario = feederflex.load("ieee37") if seed is None else tapped(seed)
    problem, rng = build_problem(scenario), np.random.default_rng(0)
    injections = np.array([rng.uniform(d.lower, d.upper) for d in problem.devices])
    flow, slot = problem.flow(injections, AcNetwork), scenario.profiles.slots // 2
    net, rows = by_pandapower(scenario, problem, injections[..., slot])

    assert flow.voltage_pu[:, slot] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8)
    imported = complex(net.res_ext_grid.p_mw[0], net.res_ext_grid.q_mvar[0])
    assert complex(*flow.meter[:, slot]) == pytest.approx(-imported, abs=1e-8)
    losses = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    assert flow.losses[:, slot].sum() == pytest.approx(losses, abs=1e-8)
    assert losses > 1e-5
    at_nominal_voltage = np.sqrt(3) * scenario.feeder.base_kv * net.res_line.i_ka.to_numpy()
    assert flow.loading[rows, slot] == pytest.approx(at_nominal_voltage, abs=1e-8)


def test_a_load_beyond_the_nose_is_marked_and_spoils_no_other_case():
    """Through r alone, V = (1 + √(1 - 4rP))/2, which has no solution past rP = 1/4."""
    feeder = Feeder("a", 1.0, (Line("a", "b", 1.0, 0.0),), power_flow="linear")
    problem = build_problem(Scenario("nose", 60, Profiles(1, {}), feeder, (Load("x", "b", 1),)))
    loads = np.array([0.0, 0.1, 0.23, 0.26, 1.0, 1e200])
    flow = problem.flow(np.array([[-loads, 0 * loads]]), AcNetwork)
    assert flow.voltage_pu[1, :3] == pytest.approx((1 + np.sqrt(1 - 4 * loads[:3])) / 2, abs=1e-9)
    for values in (flow.voltage_pu[1], flow.losses[1], flow.meter[1]):
        assert np.isnan(values[3:]).all()


def test_a_lone_substation_meters_its_own_devices():
    problem = build_problem(random_feeder(0, buses=1, slots=2))
    injections = np.array([device.fallback for device in problem.devices])
    flow = problem.flow(injections, AcNetwork)
    assert flow.meter[0] == pytest.approx(injections[:, 0].sum(axis=0))
    assert not flow.losses.any()
