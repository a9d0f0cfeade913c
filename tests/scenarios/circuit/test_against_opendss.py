"""Equipment that is written by hand, against the same circuit written by hand for OpenDSS."""

import numpy as np
import pytest

from feederflex.scenarios.format.reader import load
from feederflex.scenarios.problem import build_problem
from tests.support.unbalanced_feeders import OVERHEAD, TRIPLEX, TWO_WIRE

opendssdirect = pytest.importorskip("opendssdirect")

NODES = {"a": 1, "b": 2, "c": 3, "n": 4, "0": 0}
SOURCE = {
    "substation": "s",
    "phases": "abc",
    "base_kv": 12.47,
    "v_substation_pu": 1.02,
    "source_angle_deg": 20,
    "source_r_ohm": 0.2,
    "source_x_ohm": 1.1,
    "source_r0_ohm": 0.5,
    "source_x0_ohm": 2.0,
}
CIRCUIT = "new circuit.c bus1=s basekv=12.47 pu=1.02 angle=20 r1=0.2 x1=1.1 r0=0.5 x0=2"
AT_ANY_VOLTAGE = "vminpu=0.3 vlowpu=0.2 vmaxpu=2"


def ours(feeder, **devices):
    """Return each bus's volts by conductor, and the flow."""
    written = {"slot_minutes": 60, "profiles": {"one": [1.0]}, "feeder": SOURCE | feeder, **devices}
    problem = build_problem(load(written))
    flow = problem.uncontrolled_flow
    volts = {}
    for row, bus in enumerate(problem.buses):
        phasors = 1000 * bus.wiring.base_kv * flow.phasors(row)[:, 0]
        volts[bus.name] = dict(zip(bus.wiring.conductors, phasors, strict=True))
    return volts, flow


def solved(*commands):
    dss = opendssdirect.dss.NewContext()
    for command in [CIRCUIT, *commands, "set tolerance=1e-10 maxiterations=200", "solve"]:
        dss.Text.Command(command)
    assert dss.Solution.Converged()
    return dss


def assert_same(volts, flow, dss, floating=()):
    for bus, own in volts.items():
        dss.Circuit.SetActiveBus(bus)
        by_node = dict(
            zip(dss.Bus.Nodes(), np.array(dss.Bus.Voltages()).view(complex), strict=True)
        )
        assert sorted(by_node) == sorted(NODES[name] for name in own)
        error = np.array([phasor - by_node[NODES[name]] for name, phasor in own.items()])
        if bus in floating:
            error -= error.mean()
        assert np.abs(error).max() < 2e-6 * max(map(abs, own.values())), bus
    assert 1000 * flow.meter[:, 0] == pytest.approx(dss.Circuit.TotalPower(), abs=0.01)


def loads(bus, kv, *across):
    """Return unequal loads across pairs of terminals, for both tools."""
    own, theirs = [], []
    for number, pair in enumerate(across, start=1):
        name, kw = f"{bus}{pair}", round(15 * number * kv**0.5, 3)
        place = {"phases": pair[0], "neutral": pair[1]}
        if pair[1] in "abc":
            place = {"phases": pair, "connection": "delta"}
        own.append({"id": name, "bus": bus, "p_kw": kw, "q_kvar": kw / 2, **place})
        nodes = f"{bus}.{NODES[pair[0]]}.{NODES[pair[1]]}"
        nodes += f" conn={place.get('connection', 'wye')}"
        theirs.append(
            f"new load.{name} bus1={nodes} phases=1 kv={kv} kw={kw} kvar={kw / 2} {AT_ANY_VOLTAGE}"
        )
    return own, theirs


def linecode(code):
    def matrix(rows, scale=1.0):
        return "[" + " | ".join(" ".join(str(scale * n) for n in row) for row in rows) + "]"

    size = len(code["r_ohm"])
    nanofarads = matrix(code.get("b_us", [[0] * (n + 1) for n in range(size)]), 1e3 / (120 * np.pi))
    matrices = f"rmatrix={matrix(code['r_ohm'])} xmatrix={matrix(code['x_ohm'])}"
    return f"new linecode.{code['id']} nphases={size} {matrices} cmatrix={nanofarads}"


def test_lines_by_sequence_and_by_matrix():
    sequences = {"r_ohm": 0.9, "x_ohm": 1.6, "r0_ohm": 2, "x0_ohm": 5, "b_us": 90, "b0_us": 40}
    lines = [
        {"from": "s", "to": "p", **sequences},
        {"from": "q", "to": "p", "code": "overhead", "length": 9000},
        {"from": "q", "to": "r", "phases": "ca", "code": "two-wire", "length": 3},
    ]
    own, theirs = loads("r", 7.2, "a0", "c0", "ca")
    volts, flow = ours(
        {"lines": lines, "line_codes": [OVERHEAD | {"per": 1000}, TWO_WIRE]}, loads=own
    )
    dss = solved(
        linecode(OVERHEAD),
        linecode(TWO_WIRE),
        "new line.1 bus1=s bus2=p r1=0.9 x1=1.6 r0=2 x0=5 b1=90 b0=40",
        "new line.2 bus1=q bus2=p linecode=overhead length=9",
        "new line.3 bus1=q.3.1 bus2=r.3.1 linecode=two-wire length=3",
        *theirs,
    )
    assert_same(volts, flow, dss)


@pytest.mark.parametrize(
    ("keys", "model"),
    [
        ({}, "model=1"),
        ({"p_exponent": 2, "q_exponent": 2}, "model=2"),
        ({"q_exponent": 2}, "model=3"),
        ({"p_exponent": 0.8, "q_exponent": 3}, "model=4 cvrwatts=0.8 cvrvars=3"),
        ({"p_exponent": 1, "q_exponent": 1}, "model=5"),
        (
            {"p_z_share": 0.5, "p_i_share": 0.2, "q_z_share": 1.4, "q_i_share": -0.6},
            "model=8 zipv=[0.5 0.2 0.3 1.4 -0.6 0.2 0]",
        ),
    ],
)
def test_loads_and_capacitors_vary_with_voltage(keys, model):
    size = {"bus": "s", "p_kw": 900, "q_kvar": 400, **keys}
    volts, flow = ours(
        {},
        loads=[
            {"id": "wye", "phases": "b", "rated_kv": 7.62, **size},
            {"id": "delta", "connection": "delta", **size},
        ],
        capacitors=[{"id": "bank", "bus": "s", "q_kvar": 600, "rated_kv": 13.2 / 3**0.5}],
    )
    dss = solved(
        f"new load.wye bus1=s.2 phases=1 kv=7.62 kw=900 kvar=400 {model} {AT_ANY_VOLTAGE}",
        f"new load.delta bus1=s conn=delta kv=12.47 kw=900 kvar=400 {model} {AT_ANY_VOLTAGE}",
        "new capacitor.bank bus1=s kv=13.2 kvar=600",
    )
    assert_same(volts, flow, dss)


BANK = {"id": "t", "from": "s", "to": "p", "kva": 500, "r_percent": 1.2, "x_percent": 5}


@pytest.mark.parametrize("leads", [False, True])
@pytest.mark.parametrize("connection", ["wye-wye", "delta-wye", "wye-delta", "delta-delta"])
def test_three_phase_transformers(connection, leads):
    is_delta = connection.endswith("delta")
    own, theirs = loads("p", 4.16, *(("ab", "ca") if is_delta else ("a0", "c0", "bc")))
    keys = {"connection": connection, "from_kv": 12, "to_kv": 4.16, "tap": 0.975, "leads": leads}
    volts, flow = ours({"transformers": [BANK | keys]}, loads=own)
    dss = solved(
        f"new transformer.t buses=[s p] conns=[{connection.replace('-', ' ')}] kvs=[12 4.16] "
        f"kvas=[500 500] %rs=[0.6 0.6] xhl=5 taps=[1 0.975] leadlag={'lead' if leads else 'lag'}",
        *theirs,
    )
    assert_same(volts, flow, dss, floating=["p"] * is_delta)


def test_an_open_wye_and_open_delta_of_two_units():
    own, theirs = loads("p", 0.48, "ab", "bc", "ca")
    unit = BANK | {"connection": "wye-delta", "to_kv": 0.48}
    units = [unit | {"phases": "a", "to_phases": "ab"}]
    units.append(unit | {"id": "u", "phases": "b", "to_phases": "bc"})
    volts, flow = ours({"transformers": units}, loads=own)
    size = f"phases=1 kvs=[{12.47 / 3**0.5} 0.48] kvas=[500 500] %rs=[0.6 0.6] xhl=5"
    dss = solved(
        f"new transformer.t {size} buses=[s.1 p.1.2]",
        f"new transformer.u {size} buses=[s.2 p.2.3]",
        *theirs,
    )
    assert_same(volts, flow, dss, floating=["p"])


@pytest.mark.parametrize(("phases", "nodes", "kv"), [("b", "2", 7.2), ("ca", "3.1", 12.47)])
def test_a_centre_tap_with_an_earthed_neutral(phases, nodes, kv):
    own, theirs = loads("q", 0.12, "an", "bn", "ab")
    keys = {"connection": "centre-tap", "phases": phases, "from_kv": kv, "to_kv": 0.24}
    feeder = {
        "transformers": [BANK | keys | {"kva": 50, "x_percent": 2, "has_neutral": True}],
        "line_codes": [TRIPLEX],
        "lines": [{"from": "p", "to": "q", "code": "triplex", "length": 0.02}],
        "shunts": [
            {"id": "pole", "bus": "p", "conductors": "n", "r_ohm": 5},
            {"id": "home", "bus": "q", "conductors": "n", "g_siemens": [[0.04]]},
        ],
    }
    volts, flow = ours(feeder, loads=own)
    # OpenDSS's small admittances to earth differ between the two halves, and so move the neutral.
    dss = solved(
        f"new transformer.t phases=1 windings=3 buses=[s.{nodes} p.1.4 p.4.2] kvas=[50 50 50] "
        f"kvs=[{kv} 0.12 0.12] %rs=[0.6 1.2 1.2] xhl=2.4 xht=2.4 xlt=1.6 ppm=0",
        linecode(TRIPLEX),
        "new line.1 bus1=p.1.2.4 bus2=q.1.2.4 linecode=triplex length=0.02",
        "new reactor.pole bus1=p.4 phases=1 r=5 x=0",
        "new reactor.home bus1=q.4 phases=1 r=25 x=0",
        *(line.replace("kv=0.12", "kv=0.24") if "qab" in line else line for line in theirs),
    )
    assert_same(volts, flow, dss)


# So many steps, and so narrow a band, that OpenDSS's tap comes to rest where a smooth one does.
FINE = "numtaps=2000000"
CONTROL = "winding=2 vreg=124 band=0.00003 ctprim=40 r=2 x=3 maxtapchange=2000000"
RELAY = {"from": "s", "to": "p", "set_v": 124, "ct_a": 40, "r_v": 2, "x_v": 3}
IDEAL = f"kvas=[1e6 1e6] xhl=0.1 %rs=[0 0] ppm=0 {FINE}"


def assert_regulated_alike(feeder, across, commands, floating=()):
    own, theirs = loads("p", 12.47, *across)
    volts, flow = ours(feeder, loads=own)
    dss = solved(*commands, *theirs, "set maxcontroliter=200")
    assert_same(volts, flow, dss, floating)
    assert np.abs(flow.taps - 1).min() > 0.01


def test_a_regulator_on_each_phase():
    commands = []
    for node in (1, 2, 3):
        commands += [
            f"new transformer.{node} phases=1 buses=[s.{node} p.{node}] kvs=[7.2 7.2] {IDEAL}",
            f"new regcontrol.{node} transformer={node} ptratio=60 {CONTROL}",
        ]
    regulators = [RELAY | {"id": phase, "phases": phase, "pt_ratio": 60} for phase in "abc"]
    assert_regulated_alike({"regulators": regulators}, ["a0", "b0", "ca"], commands)


def test_a_ganged_regulator_that_reads_one_phase():
    commands = [
        f"new transformer.t buses=[s p] kvs=[12.47 12.47] {IDEAL}",
        f"new regcontrol.t transformer=t ptphase=2 ptratio={12470 / 3**0.5 / 120} {CONTROL}",
    ]
    regulators = [RELAY | {"id": "all", "relay": "b"}]
    assert_regulated_alike({"regulators": regulators}, ["a0", "b0", "ca"], commands)


def test_an_open_delta_regulator():
    commands = ["new line.jumper phases=1 bus1=s.2 bus2=p.2 r1=0 r0=0 x1=5e-5 x0=5e-5 c1=0 c0=0"]
    for node in (1, 3):
        buses = f"buses=[s.{node}.2 p.{node}.2]"
        commands += [
            f"new transformer.{node} phases=1 {buses} kvs=[12.47 12.47] {IDEAL}",
            f"new regcontrol.{node} transformer={node} ptratio={12470 / 120} {CONTROL}",
        ]
    regulators = [RELAY | {"id": p, "phases": p, "connection": "delta"} for p in ("ab", "cb")]
    assert_regulated_alike({"regulators": regulators}, ["ab", "bc", "ca"], commands)


TAP_CHANGER = [
    "new transformer.t buses=[s p] conns=[delta wye] kvs=[12.47 12.47] kvas=[500 500] "
    f"%rs=[0.6 0.6] xhl=5 taps=[1 0.95] {FINE}",
    f"new regcontrol.t transformer=t ptratio=60 {CONTROL}",
]


def test_a_transformer_with_a_tap_changer():
    feeder = {
        "transformers": [BANK | {"connection": "delta-wye", "to_kv": 12.47}],
        "regulators": [RELAY | {"id": "changer", "moves": "t", "pt_ratio": 60}],
    }
    assert_regulated_alike(feeder, ["a0", "b0", "ca"], TAP_CHANGER)


@pytest.mark.parametrize("is_reversed", [False, True])
def test_an_element_from_opendss_s_own_matrix_at_another_tap(is_reversed):
    dss = solved(TAP_CHANGER[0])
    dss.Circuit.SetActiveElement("transformer.t")
    matrix = np.array(dss.CktElement.YPrim()).view(complex).reshape(8, 8)
    ends, tapped = {"from": "s", "to": "p"}, [5, 6, 7, 8]
    if is_reversed:
        matrix, ends, tapped = np.roll(matrix, 4, (0, 1)), {"from": "p", "to": "s"}, [1, 2, 3, 4]
    element = {"id": "t", **ends, "from_conductors": "abc0", "to_conductors": "abc0", "tap": 0.95}
    element |= {"g_siemens": matrix.real.tolist(), "b_siemens": matrix.imag.tolist()}
    feeder = {
        "elements": [element | {"tapped": tapped}],
        "regulators": [RELAY | {"id": "changer", "moves": "t", "relay": "a", "pt_ratio": 60}],
    }
    assert_regulated_alike(feeder, ["a0", "b0", "ca"], TAP_CHANGER)
