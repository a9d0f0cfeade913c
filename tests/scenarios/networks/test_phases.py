"""The power flow of an unbalanced feeder, against OpenDSS and closed forms."""

import pickle

import numpy as np
import pytest

from feederflex.scenarios.format.reader import load
from feederflex.scenarios.problem import build_problem
from tests.support.unbalanced_feeders import delta_with_regulator, wye_with_laterals

AT_ANY_VOLTAGE = "vminpu=0.3 vlowpu=0.2 vmaxpu=2"
NF = 1e3 / (120 * np.pi)  # for each microsiemens
WYE = f"""
new circuit.wye bus1=grid basekv=4.16 pu=1.02 r1=0.01 x1=0.06 r0=0.01 x0=0.06
new linecode.overhead nphases=3 rmatrix=[.29|.10 .30|.09 .10 .29]
~ xmatrix=[.67|.31 .65|.24 .26 .66]
~ cmatrix=[{3.5 * NF}|{-1.1 * NF} {3.7 * NF}|{-0.4 * NF} {-0.7 * NF} {3.3 * NF}]
new linecode.two nphases=2 rmatrix=[.82|.13 .83] xmatrix=[.84|.29 .84] cmatrix=[0|0 0]
new line.trunk bus1=grid bus2=fork linecode=overhead length=1
new line.town bus1=fork bus2=town linecode=overhead length=0.6
new line.hamlet bus1=fork.2.3 bus2=hamlet.2.3 linecode=two length=0.5
new line.spur phases=1 bus1=hamlet.3 bus2=farm.3 rmatrix=[.5] xmatrix=[.4] cmatrix=[0] length=1
new transformer.mill buses=[town mill] conns=[delta wye] kvs=[4.16 .48] kvas=[300 300]
~ %loadloss=1.1 xhl=3 ppm=0
new capacitor.bank bus1=fork kvar=90 kv=4.16
"""
LN, LL = f"phases=1 kv={4.16 / 3**0.5}", "phases=1 conn=delta kv=4.8"
WYE_DEVICES = {
    "town-a": f"bus1=town.1 {LN} model=5",
    "town-b": f"bus1=town.2 {LN}",
    "town-ca": "bus1=town.3.1 phases=1 conn=delta kv=4.16 model=2",
    "hamlet": "bus1=hamlet.2.3 phases=2 kv=4.16 model=8 zipv=[.3 .2 .5 .6 0 .4 0]",
    "farm": f"bus1=farm.3 {LN}",
    "mill": "bus1=mill kv=.48",
    "barn": f"bus1=farm.3 {LN}",
    "roof": f"bus1=mill.2 phases=1 kv={0.48 / 3**0.5}",
    "shed": f"bus1=farm.3 {LN}",
    "depot": "bus1=town kv=4.16",
}
REGULATOR = "phases=1 conns=[delta delta] kvs=[4.8 4.8] kvas=[1e5 1e5] xhl=0.01 %loadloss=0 ppm=0"
RELAY = "winding=2 vreg=121 band=0.01 ptratio=40 ctprim=200 r=1.5 x=1"
DELTA = f"""
new circuit.delta bus1=grid basekv=33 pu=1 r1=0 x1=1e-3 r0=0 x0=1e-3
new transformer.main buses=[grid yard] conns=[delta delta] kvs=[33 4.8] kvas=[1500 1500]
~ %loadloss=1.5 xhl=7
new transformer.ab buses=[yard.1.2 head.1.2] {REGULATOR} numtaps=100000
new transformer.cb buses=[yard.3.2 head.3.2] {REGULATOR} numtaps=100000
new regcontrol.ab transformer=ab {RELAY} maxtapchange=100000
new regcontrol.cb transformer=cb {RELAY} maxtapchange=100000
new line.common phases=1 bus1=yard.2 bus2=head.2 rmatrix=[1e-6] xmatrix=[0] cmatrix=[0] length=1
new linecode.cable nphases=3 rmatrix=[.49|.20 .48|.18 .20 .49] xmatrix=[.27|.02 .25|-.01 .02 .27]
~ cmatrix=[{55 * NF}|0 {55 * NF}|0 0 {55 * NF}]
new line.trunk bus1=head bus2=fork linecode=cable length=1.2
new line.east bus1=fork bus2=east linecode=cable length=1
new line.west bus1=fork bus2=west linecode=cable length=0.7
"""
DELTA_DEVICES = {
    "fork": "bus1=fork conn=delta kv=4.8",
    "east-ab": f"bus1=east.1.2 {LL} model=5",
    "east-ca": f"bus1=east.3.1 {LL}",
    "west": f"bus1=west.2.3 {LL} model=2",
    "field": f"bus1=east.2.3 {LL}",
    "depot": "bus1=west conn=delta kv=4.8",
}


def random_setpoints(problem, seed=0):
    """[device, P or Q], anywhere in each device's box in the last slot."""
    lower, upper = (
        np.array([getattr(device, side)[:, -1] for device in problem.devices])
        for side in ("lower", "upper")
    )
    return lower + np.random.default_rng(seed).random(lower.shape) * (upper - lower)


def in_opendss(script, devices, problem, setpoints):
    dss = pytest.importorskip("opendssdirect").dss.NewContext()
    dss.Text.Commands(script)
    for device, (p_kw, q_kvar) in zip(problem.devices, -1e3 * setpoints, strict=True):
        if where := devices.get(device.id):
            dss.Text.Command(
                f"new load.{device.id} {where} kw={p_kw} kvar={q_kvar} {AT_ANY_VOLTAGE}"
            )
    dss.Text.Commands("set tolerance=1e-9 maxiterations=200 maxcontroliter=200\nsolve")
    assert dss.Solution.Converged()
    return dss


def leg_voltages(dss, problem):
    """OpenDSS's voltage at each of the problem's places, in per unit."""
    places, found = problem.network().voltage_places, []
    for row, phases in zip(places.rows, places.phases, strict=True):
        bus = problem.buses[row]
        dss.Circuit.SetActiveBus(bus.name)
        volts = dict(zip(dss.Bus.Nodes(), np.array(dss.Bus.Voltages()).view(complex), strict=True))
        ends = [volts[1 + "abc".index(phase)] for phase in phases]
        across = ends[0] if len(ends) == 1 else (ends[0] - ends[1]) / 3**0.5
        found.append(abs(across) / 1e3 / bus.wiring.base_kv)
    return found


def test_laterals_load_models_and_a_transformer_match_opendss():
    problem = build_problem(wye_with_laterals())
    setpoints = random_setpoints(problem)
    dss, flow = in_opendss(WYE, WYE_DEVICES, problem, setpoints), problem.flow(setpoints)
    assert flow.voltage_pu == pytest.approx(leg_voltages(dss, problem), abs=1e-6)
    assert 1e3 * flow.meter == pytest.approx(dss.Circuit.TotalPower(), abs=0.005)
    assert 1e6 * flow.losses.sum() == pytest.approx(dss.Circuit.Losses()[0], abs=5)

    shares = dict(zip(flow.network.rated_places.names, flow.rating_shares, strict=True))
    dss.Circuit.SetActiveElement("line.trunk")
    amps = np.reshape(dss.CktElement.CurrentsMagAng()[::2], (2, 3)).max(axis=0)
    assert [shares[f"grid-fork (phase {p})"] for p in "abc"] == pytest.approx(amps / 200, rel=1e-5)


def test_an_open_delta_regulator_on_three_wires_rests_where_opendss_does():
    problem = build_problem(delta_with_regulator())
    setpoints = random_setpoints(problem)
    dss, flow = in_opendss(DELTA, DELTA_DEVICES, problem, setpoints), problem.flow(setpoints)
    taps = []
    for name in ("ab", "cb"):
        dss.Transformers.Name(name)
        dss.Transformers.Wdg(2)
        taps.append(dss.Transformers.Tap())
    assert flow.taps == pytest.approx(taps, abs=5e-5)  # half of the band there
    assert min(taps) > 1.02
    held = problem.phase_network.flow(setpoints, taps=np.array(taps))
    assert held.voltage_pu == pytest.approx(leg_voltages(dss, problem), abs=2e-6)
    assert 1e3 * held.meter == pytest.approx(dss.Circuit.TotalPower(), abs=0.01)


def chain(*, regulators=(), lines=(), shunts=(), **devices):
    feeder = {"substation": "0", "phases": "abc", "base_kv": 12.47}
    feeder |= {"regulators": list(regulators), "lines": list(lines), "shunts": list(shunts)}
    written = {"name": "chain", "slot_minutes": 60, "profiles": {"flat": [1.0]}, "feeder": feeder}
    return build_problem(load(written | devices))


def link(near, **keys):
    return {"from": str(near), "to": str(near + 1), **keys}


def test_a_regulator_makes_up_for_one_before_it_that_is_at_its_limit():
    """They have almost no impedance, and a switch of ten million siemens lies between them."""
    problem = chain(
        regulators=[
            link(0, id="first", set_v=126, max_tap=1.02),
            link(2, id="second", set_v=124.8),
        ],
        lines=[link(1, r_ohm=1e-7, x_ohm=0)],
        loads=[{"id": "load", "bus": "3", "p_kw": 900, "q_kvar": 0}],
    )
    flow = problem.uncontrolled_flow
    assert flow.taps[:, 0] == pytest.approx([1.02, 1.04 / 1.02], abs=1e-7)
    assert flow.voltage_pu == pytest.approx(1.04, abs=1e-7)
    assert flow.meter[0] == pytest.approx(-0.9, abs=1e-5)


def test_a_deadband_moves_the_meter_as_it_moves_the_load():
    heater = {"id": "heater", "bus": "1", "p_kw": 1000, "q_kvar": 0, "p_exponent": 2}
    problem = chain(regulators=[link(0, id="only", band_v=2.4)], loads=[heater])
    moved_kw = problem.network().deadband_kw(problem.setpoints_from({}))
    assert moved_kw == pytest.approx(1000 * (1.01**2 - 1), abs=1e-3)


def test_deadbands_that_pull_the_meter_in_opposite_ways_add_up():
    """A higher voltage raises the heater's power, but lowers the losses on the way to the motor."""
    heater = {"id": "heater", "bus": "1", "p_kw": 300, "q_kvar": 0, "p_exponent": 2}
    problem = chain(
        regulators=[link(0, id="near"), link(1, id="far")],
        lines=[link(2, r_ohm=4, x_ohm=2)],
        loads=[heater, {"id": "motor", "bus": "3", "p_kw": 2000, "q_kvar": 0}],
    )
    network, setpoints = problem.phase_network, problem.setpoints_from({})
    corners = np.array([[0, 1, 1, -1, -1], [0, 1, -1, 1, -1]])
    meters = 1e3 * network.flow(setpoints[:, :, 0].repeat(5, axis=2), rest=corners).meter[0]
    moves = np.abs(meters - meters[0])
    assert moves[[2, 3]].min() > moves[[1, 4]].max()
    assert network.deadband_kw(setpoints) == pytest.approx(moves.max(), abs=1e-3)


def test_a_case_with_no_solution_is_nan_and_spoils_no_other():
    problem = chain(
        lines=[link(0, phases="a", r_ohm=5, x_ohm=0)],
        loads=[{"id": "load", "bus": "1", "p_kw": 100, "q_kvar": 0}],
    )
    most_mw = 12.47**2 / 3 / (4 * 5)
    shares = np.array([0.5, 0.96, 1.01, 1e9, np.nan])
    flow = problem.flow(np.array([[-most_mw * shares, 0 * shares]]))
    assert flow.is_solved.tolist() == [True, True, False, False, False]
    assert flow.voltage_pu[0, :2] == pytest.approx((1 + np.sqrt(1 - shares[:2])) / 2, abs=1e-8)
    assert np.isnan(flow.voltage_pu[0, 2:]).all()


def test_a_star_point_that_is_barely_earthed_obeys_millmans_theorem():
    star = {"bus": "1", "q_kvar": 0, "p_exponent": 2, "q_exponent": 2, "neutral": "n"}
    sizes = np.array([100, 150, 200])
    problem = chain(
        lines=[link(0, r_ohm=1e-5, x_ohm=0)],
        shunts=[{"id": "leak", "bus": "1", "conductors": "n", "r_ohm": 1e9}],
        loads=[
            star | {"id": phase, "phases": phase, "p_kw": int(p_kw)}
            for phase, p_kw in zip("abc", sizes, strict=True)
        ],
    )
    source = np.exp(-2j * np.pi / 3 * np.arange(3))
    expected = np.abs(source - source @ sizes / sizes.sum())
    assert problem.uncontrolled_flow.voltage_pu[:, 0] == pytest.approx(expected, abs=1e-6)


def test_a_problem_that_has_solved_a_flow_can_still_be_copied():
    problem = build_problem(delta_with_regulator())
    meter = problem.uncontrolled
    copied = pickle.loads(pickle.dumps(problem))
    assert copied.flow(copied.setpoints_from({})).meter[0, 0] == pytest.approx(meter, abs=1e-9)
