"""Imports that keep the phases, against OpenDSS reading each script for itself."""

import numpy as np
import pytest

import feederflex
from feederflex import InputError
from feederflex.scenarios.problem import build_problem
from tests.support.cases import imported, noted

opendssdirect = pytest.importorskip("opendssdirect")
slow = pytest.mark.slow

TRUNK = """new circuit.a basekv=12.47 pu=1.02 angle=20 mvasc3=300 mvasc1=250
new linecode.pole nphases=3 units=km normamps=250 rmatrix=[.3|.1 .31|.09 .1 .32]
~ xmatrix=[.7|.3 .68|.25 .28 .69] cmatrix=[10|-3 11|-1 -2 10]
new line.trunk bus1=sourcebus bus2=mid linecode=pole length=3 units=km
new load.mid phases=1 bus1=mid.2 kv=7.2 kw=400 kvar=150
"""


def bank(name, near, far):
    """A three-phase transformer, and uneven loads that suit its far winding."""
    conn = "delta" if far == "delta" else "wye"
    ends = ("1.2", "2.3") if far == "delta" else ("1", "2")
    kv = 0.48 if far == "delta" else 0.277
    return f"""new transformer.{name} buses=[mid {name}] conns=[{near} {far}] kvs=[12.47 .48]
        ~ kvas=[300 300] xhl=4 %noloadloss=.2 %imag=.5 taps=[1 1.02]
        new load.{name}1 phases=1 bus1={name}.{ends[0]} conn={conn} kv={kv} kw=50 kvar=20
        new load.{name}2 phases=1 bus1={name}.{ends[1]} conn={conn} kv={kv} kw=20 kvar=5
    """


BANKS = "".join(
    bank(near[0] + far[0], near, far) for near in ("wye", "delta") for far in ("wye", "delta")
)
OPEN_DELTA = """new transformer.oa phases=1 buses=[mid.1 open.1.2] kvs=[7.2 .48] kvas=[100 100]
new transformer.ob phases=1 buses=[mid.2 open.2.3] kvs=[7.2 .48] kvas=[50 50]
new load.open bus1=open conn=delta kv=.48 kw=40 kvar=10
"""
CENTRE_TAP = """new line.lane phases=1 bus1=mid.3 bus2=pole.3 r1=1 x1=1 r0=1 x0=1
new transformer.pole phases=1 windings=3 buses=[pole.3 drop.1.0 drop.0.2] kvs=[7.2 .12 .12]
~ kvas=[50 50 50] %rs=[.6 1.2 1.2] xhl=2 xht=2 xlt=1.4
new line.drop phases=2 bus1=drop.1.2 bus2=home.1.2 rmatrix=[.02|.005 .02] xmatrix=[.01|.004 .01]
new load.cooker phases=1 bus1=home.1.2 kv=.24 kw=9 kvar=1
new load.lights phases=1 bus1=home.2 kv=.12 kw=3 kvar=1 model=2
"""
NEUTRAL = """new transformer.four buses=[mid four.1.2.3.4] conns=[delta wye] kvs=[12.47 .4] xhl=4
~ kvas=[200 200]
new reactor.earth phases=1 bus1=four.4 r=2 x=0
new line.four phases=4 bus1=four.1.2.3.4 bus2=street.1.2.3.10 r1=.05 x1=.02 r0=.1 x0=.08
new reactor.rod phases=1 bus1=street.10 r=20 x=0
new load.house phases=1 bus1=street.1.10 kv=.23 kw=15 kvar=3
new load.fence phases=1 bus1=street.2.0 kv=.23 kw=.2 kvar=0
"""
MODELS = "".join(
    f"new load.m{model} bus1=mid kv=13.2 kw=90 kvar=60 model={model} conn={conn} "
    "cvrwatts=.7 cvrvars=2.6 zipv=[.3 .5 .2 .6 -.1 .5 0]\n"
    for model, conn in zip(range(1, 9), ["wye", "delta"] * 4, strict=True)
)
OTHERS = """new capacitor.wye bus1=mid kv=13.2 kvar=300
new capacitor.delta bus1=mid kv=12.47 kvar=150 conn=delta
new capacitor.star bus1=mid bus2=mid.7.7.7 kv=12.47 kvar=90
new capacitor.filter bus1=mid kv=12.47 kvar=90 r=5 xl=40
new line.tie bus1=pole.3 bus2=sourcebus.3 phases=1
open line.tie 2
new line.spare bus1=ww bus2=dw enabled=no
new load.vee phases=2 bus1=mid.1.2.3 conn=delta kv=12.47 kw=60 kvar=10
new generator.chp phases=1 bus1=mid.1 kv=7.2 kw=80 pf=.95
set loadmult=0.9
"""
TOWN = TRUNK + BANKS + OPEN_DELTA + CENTRE_TAP + NEUTRAL + MODELS + OTHERS

FAR = """new line.far bus1=out bus2=far linecode=pole length=6 units=km
new load.far bus1=far conn=delta kv=12.47 kw=1800 kvar=700
new load.farther phases=1 bus1=far.1.2 conn=delta kv=12.47 kw=500 kvar=200
"""
UNIT = "phases=1 xhl=.1 %loadloss=.01 kvas=[2000 2000]"
RELAY = "winding=2 vreg=122 band=2 ctprim=200 r=2 x=4"
BY_PHASE = "".join(
    f"new transformer.r{n} {UNIT} buses=[mid.{n} out.{n}] kvs=[7.2 7.2]\n"
    f"new regcontrol.r{n} transformer=r{n} {RELAY} ptratio=60\n"
    for n in (1, 2, 3)
)
GANGED = f"""new transformer.r buses=[mid out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=2
new regcontrol.r transformer=r {RELAY} ptratio=60 ptphase=2
"""
GANGED_DELTA = GANGED.replace("xhl=2", "xhl=2 conns=[wye delta]").replace("=60", "=104")
OPEN_DELTA_REGULATORS = "".join(
    f"new transformer.r{n} {UNIT} buses=[mid.{n}.2 out.{n}.2] kvs=[12.47 12.47]\n"
    f"new regcontrol.r{n} transformer=r{n} {RELAY} ptratio=104\n"
    for n in (1, 3)
) + ("new line.jumper phases=1 bus1=mid.2 bus2=out.2 r1=.001 r0=.001 x1=0 x0=0 c1=0 c0=0\n")


def opendss(text):
    """Solve with the controls on, and again at those taps with loads true to their models."""
    dss = opendssdirect.dss.NewContext()
    dss.Text.Commands(f"{text}\nset maxcontroliter=100 maxiterations=500\nsolve")
    dss.Text.Commands(
        "batchedit load..* vminpu=.3 vlowpu=.2 vmaxpu=2\nset tolerance=1e-9 controlmode=off\nsolve"
    )
    return dss


def uncontrolled(scenario, **options):
    problem = build_problem(scenario)
    fallback = np.array([device.fallback for device in problem.devices])
    return problem, problem.phase_network.flow(fallback[..., :1], **options)


def largest_error_pu(path, dss):
    """Across every leg of the scenario as it was written, at OpenDSS's taps."""
    scenario = feederflex.load(path)
    taps = np.array([one.tap for one in build_problem(scenario).network().regulators])
    problem, flow = uncontrolled(scenario, taps=taps.reshape(-1, 1))
    volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
    volts = dict(zip(dss.Circuit.AllNodeNames(), volts, strict=True))
    stated = {level.bus: (level.nodes or "").split() for level in scenario.feeder.levels}
    errors = []
    for row, bus in enumerate(problem.buses):
        wiring = bus.wiring
        if wiring.legs:
            nodes = {"a": "1", "b": "2", "c": "3", "n": "4"}
            nodes |= dict(pair.split("=") for pair in stated.get(bus.name, ()))
            name = bus.name.partition(".")[0]
            theirs = [volts.get(f"{name}.{nodes.get(c, c)}", 0) for c in wiring.conductors]
            theirs = np.abs(wiring.incidence @ theirs) / (1000 * wiring.base_kv)
            errors += list(np.abs(np.abs(wiring.incidence @ flow.phasors(row)[:, 0]) - theirs))
    return max(errors)


def checked(folder, text, **options):
    result = imported(folder, text, "a.dss", **options)
    assert largest_error_pu(result.path, opendss(text)) < 1e-5
    assert result.voltage_error_pu < 1e-5
    return result


def by_id(items):
    return {item.id: item for item in items}


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return imported(tmp_path_factory.mktemp("town"), TOWN, "town.dss")


def test_every_winding_neutral_and_load_model_has_opendss_s_voltages(town):
    assert largest_error_pu(town.path, opendss(TOWN)) < 1e-6
    assert town.voltage_error_pu < 1e-6
    assert noted(town, "out of service", "line.tie", "line.spare")


def test_the_meter_is_opendss_s_total_power(town):
    _, flow = uncontrolled(town.scenario)
    assert 1000 * flow.meter[:, 0] == pytest.approx(opendss(TOWN).Circuit.TotalPower(), abs=0.01)


def test_each_level_is_found_without_voltage_bases(town):
    _, flow = uncontrolled(town.scenario)
    assert 0.93 < flow.voltage_pu.min() < flow.voltage_pu.max() < 1.06
    levels = {level.bus: level for level in town.scenario.feeder.levels}
    assert (levels["drop"].phase_kv, levels["drop"].is_split) == (0.12, True)
    assert levels["open"].phase_kv == pytest.approx(0.48 / 3**0.5)
    assert levels["street"].nodes == "n=10"


def test_devices_lie_on_their_true_legs(town):
    devices = by_id(town.scenario.devices)
    expected = {
        "load.cooker": ("ab", "delta", None),
        "load.lights": ("b", "wye", None),
        "load.house": ("a", "wye", None),
        "load.fence": ("b", "wye", "0"),
        "load.vee-bc": ("bc", "delta", None),
        "capacitor.star": ("abc", "delta", None),
        "generator.chp": ("a", "wye", None),
    }
    found = {id: (one.phases, one.connection, one.neutral) for id, one in devices.items()}
    assert {id: found[id] for id in expected} == expected
    assert (devices["capacitor.wye"].q_kvar, devices["load.m6-kvar"].q_kvar) == (300, 60)


def test_only_stated_ratings_hold_and_for_each_conductor(town):
    lines, elements = by_id(town.scenario.feeder.lines), by_id(town.scenario.feeder.elements)
    assert (lines["line.trunk"].rating_a, lines["line.lane"].rating_a) == (250, None)
    high, low = 200 / 12.47 / 3**0.5, 200 / 0.4 / 3**0.5
    assert elements["transformer.four"].ratings_a == pytest.approx([high] * 3 + [low] * 3 + [0])
    assert elements["transformer.pole"].ratings_a == pytest.approx([50 / 7.2, *[50 / 0.12] * 2])


def test_placed_devices_take_a_load_s_connection_or_a_table_s(tmp_path):
    table = tmp_path / "batteries.csv"
    table.write_text("bus,phases,connection,rating_kva,capacity_kwh\nHOME,AB,delta,5,9\nmid,c,,7,9")
    text = TRUNK + CENTRE_TAP + OPEN_DELTA
    scenario = imported(tmp_path, text, "a.dss", pv="100%", batteries=table).scenario
    assert [(x.bus, x.phases, x.connection, x.rating_kva) for x in scenario.pv] == [
        ("mid", "b", "wye", 800),
        ("home", "ab", "delta", 18),
        ("open", "abc", "delta", 80),
    ]
    assert [(x.phases, x.connection) for x in scenario.batteries] == [("ab", "delta"), ("c", None)]


@slow
def test_a_table_s_device_on_a_missing_phase_is_refused(tmp_path):
    (tmp_path / "pv.csv").write_text("id,bus,phases,rating_kva\nroof,pole,a,5\n")
    with pytest.raises(InputError, match=r"'roof'.*'pole' has no phase 'a'"):
        imported(tmp_path, TRUNK + CENTRE_TAP, "a.dss", pv=tmp_path / "pv.csv")


@pytest.mark.parametrize(
    "regulators",
    [
        BY_PHASE,
        pytest.param(GANGED, marks=slow),
        pytest.param(GANGED_DELTA, marks=slow),
        pytest.param(OPEN_DELTA_REGULATORS, marks=slow),
    ],
    ids=["by phase", "ganged", "ganged delta", "open delta"],
)
def test_opendss_s_relays_are_content_with_our_taps(tmp_path, regulators):
    text = TRUNK + regulators + FAR
    scenario = checked(tmp_path, text).scenario
    problem, flow = uncontrolled(scenario)
    moved, dss = by_id(scenario.feeder.regulators), opendss(text)
    assert len(moved) == regulators.count("regcontrol")
    taps = {}
    for regulator, tap in zip(problem.network().regulators, flow.taps[:, 0], strict=True):
        taps[moved[regulator.name].moves.removeprefix("transformer.")] = tap
    for name, tap in taps.items():
        dss.Text.Command(f"edit transformer.{name} wdg=2 tap={tap} numtaps=200000")
    # With so fine a band and so many steps, a relay that reads 0.001 V off would move its tap.
    dss.Text.Commands("batchedit regcontrol..* band=.002\nset controlmode=static\nsolve")
    for name, tap in taps.items():
        dss.Transformers.Name(name)
        dss.Transformers.Wdg(2)
        assert 1.01 < dss.Transformers.Tap() == pytest.approx(tap, abs=1e-9)


@slow
def test_a_regulator_whose_control_is_off_keeps_its_tap(tmp_path):
    off = "transformer.r1.taps=[1 1.05]\nregcontrol.r1.enabled=no\nregcontrol.r2.maxtapchange=0\n"
    result = checked(tmp_path, TRUNK + BY_PHASE + FAR + off)
    assert [one.id for one in result.scenario.feeder.regulators] == ["regcontrol.r3"]


@slow
def test_controls_that_are_only_approximated_are_named(tmp_path):
    odd = "regcontrol.r1.bus=far.1\nregcontrol.r2.reversible=yes\nregcontrol.r3.ldc_z=3\n"
    text = TRUNK + BY_PHASE + FAR + odd
    result = checked(tmp_path, text)
    assert warned(result, "remote bus", "regcontrol.r1", "regcontrol.r3")
    assert warned(result, "reversible", "regcontrol.r2")
    problem, flow = uncontrolled(result.scenario)
    far_v = abs(flow.phasors(problem.bus_index["far"])[0, 0]) * 12470 / 3**0.5
    assert far_v / 60 == pytest.approx(122, abs=0.1)


def test_a_switched_capacitor_follows_the_scenario_s_own_day(tmp_path):
    text = f"""{TRUNK}new load.mill bus1=mid kv=12.47 kw=900 kvar=900
        new capacitor.c bus1=mid kv=12.47 kvar=300 states=[0]
        new capcontrol.c capacitor=c element=line.trunk type=kvar on=600 off=100
    """
    # The load's kvar: above `on`; between the two while it is in; below `off`; between, while out.
    (tmp_path / "day.csv").write_text("load_mixed,pv\n0.8,0\n0.5,0\n0.2,0\n0.5,0\n0.9,0\n")
    options = {"profiles": "clear", "set": {"profiles": str(tmp_path / "day.csv")}}
    result = imported(tmp_path, text, "a.dss", **options)
    scenario = feederflex.load(result.path)
    (capacitor,) = scenario.capacitors
    assert list(scenario.profiles.series(capacitor.profile)) == [1, 1, 0, 0, 1]
    assert (capacitor.q_kvar, result.voltage_error_pu) == (300, pytest.approx(0, abs=1e-6))


ROUTE = "new line.{0} phases=1 bus1={1} bus2={2} r1=.5 x1=.5 r0=.5 x0=.5\n"
ROUTES = "".join(
    ROUTE.format(*ends)
    for ends in [("a", "mid.1", "c.1"), ("b", "mid.2", "x.2"), ("c", "x.2", "c.2")]
)
ODD = {
    "third winding": """new transformer.t windings=3 buses=[mid two three] conns=[wye wye delta]
        ~ kvs=[12.47 4.16 .48] kvas=[900 900 300] xhl=6 xht=9 xlt=4
        new regcontrol.t transformer=t winding=2 vreg=124 ptratio=20
        new load.two phases=1 bus1=two.1 kv=2.4 kw=150
        new load.three phases=1 bus1=three.1.2 conn=delta kv=.48 kw=70""",
    "routes apart": ROUTES + "new load.a 1 c.1 7.2 100\nnew load.b 1 c.2 7.2 200",
    "routes that meet": ROUTES + "new load.c phases=1 bus1=c.1.2 conn=delta kv=12.47 kw=200",
    "blown fuse": """new line.f bus1=mid bus2=f linecode=pole
        open line.f 1 2
        new load.f bus1=f kv=12.47 kw=300 model=2""",
    "high leg": """new transformer.h phases=1 windings=3 buses=[mid.1 h.1.0 h.0.2]
        ~ kvs=[7.2 .12 .12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
        new transformer.i phases=1 buses=[mid.2 h.2.3] kvs=[7.2 .24] kvas=[25 25] xhl=2
        new load.motor bus1=h conn=delta kv=.24 kw=15
        new load.lamp phases=1 bus1=h.1 kv=.12 kw=3""",
    "source with a neutral": """edit vsource.source bus2=sourcebus.4.4.4
        new reactor.n phases=1 bus1=sourcebus.4 r=1 x=0""",
    "negative sequence": "edit vsource.source sequence=negative",
    "autotransformer": """new autotrans.t buses=[mid low] conns=[series wye] kvs=[12.47 7.2] xhx=4
        new load.low phases=1 bus1=low.3 kv=4.16 kw=100""",
    "series capacitor": """new capacitor.s bus1=mid bus2=beyond kv=1 kvar=900
        new load.beyond phases=1 bus1=beyond.3 kv=7.2 kw=300""",
    "a source for each phase": """edit vsource.source phases=1 basekv=7.2 bus1=sourcebus.1
        new vsource.b phases=1 basekv=7.2 bus1=sourcebus.2 angle=-101 pu=1.01
        new vsource.c phases=1 basekv=7.2 bus1=sourcebus.3 angle=140""",
    "earthed corner": """new transformer.t buses=[mid x.1.0.3] conns=[delta delta] kvs=[12.47 .48]
        new load.x bus1=x.1.0.3 conn=delta kv=.48 kw=50""",
    "admittance loads": "set loadmodel=admittance",
}


@slow
@pytest.mark.parametrize("name", ODD)
def test_an_unusual_circuit_has_opendss_s_voltages(tmp_path, name):
    _, flow = uncontrolled(checked(tmp_path, TRUNK + ODD[name]).scenario)
    assert 0.95 < flow.voltage_pu.min() <= flow.voltage_pu.max() < 1.05


@slow
def test_a_switch_of_no_impedance_leaves_the_meter_exact(tmp_path):
    switch = "new line.s bus1=mid bus2=s switch=y r1=1e-9 r0=1e-9 x1=0 x0=0\n"
    result = imported(tmp_path, f"{TRUNK}{switch}new load.s bus1=s kw=100", "a.dss")
    expected = opendss(f"{TRUNK}new load.s bus1=mid kw=100").Circuit.TotalPower()
    assert 1000 * uncontrolled(result.scenario)[1].meter[:, 0] == pytest.approx(expected, abs=0.01)


@slow
def test_a_wye_on_three_wires_becomes_a_delta_and_an_odd_kv_is_named(tmp_path):
    loads = "new pvsystem.p bus1=t kv=.48 kva=60 pmpp=50\nnew load.k 1 mid.1 12.47 50"
    result = imported(tmp_path, TRUNK + bank("t", "delta", "delta") + loads, "a.dss")
    assert (result.scenario.pv[0].connection, result.voltage_error_pu < 1e-6) == ("delta", True)
    assert warned(result, "three-wire", "pvsystem.p")
    assert warned(result, "kV is far", "load.k")


@slow
def test_a_closed_delta_of_single_units_is_full_at_their_ratings(tmp_path):
    units = "".join(
        f"new transformer.u{n} phases=1 buses=[mid.{n} x.{n}.{n % 3 + 1}] kvs=[7.2 .48] "
        "kvas=[100 100] xhl=2\n"
        for n in (1, 2, 3)
    )
    full = "new load.x bus1=x conn=delta kv=.48 kw=300 pf=1 model=5"
    text = f"{TRUNK}load.mid.enabled=no\n{units}{full}"
    problem, flow = uncontrolled(imported(tmp_path, text, "a.dss").scenario)
    owners = problem.network().rated_places.owners
    shares = flow.rating_shares[[owner == "mid-x" for owner in owners]]
    assert shares == pytest.approx(1, abs=0.002)


@slow
def test_shapes_and_the_file_s_own_inverters_are_kept(tmp_path):
    text = f"""{TRUNK}{BY_PHASE}{FAR}new loadshape.day npts=3 interval=8 mult=[.3 1 .6]
        load.far.daily=day
        new pvsystem.roof phases=1 bus1=far.3 kv=7.2 kva=120 pmpp=100
        new storage.store bus1=far conn=delta kv=12.47 kwrated=200 kwhrated=400 state=discharging
    """
    result = imported(tmp_path, text, "a.dss")
    (pv,), (battery,) = result.scenario.pv, result.scenario.batteries
    assert (pv.phases, pv.peak_kw, battery.phases, battery.connection) == ("c", 100, "abc", "delta")
    assert result.voltage_error_pu < 1e-6
    assert result.summary[-1].endswith("highest and lowest demand: at most 0.00000 pu")


@slow
@pytest.mark.parametrize("bus", ["mid", "pole", "drop", "four"])
def test_a_feeder_can_be_cut_at_a_bus(tmp_path, bus):
    result = imported(tmp_path, TRUNK + CENTRE_TAP + NEUTRAL, "a.dss", substation=bus)
    assert result.scenario.feeder.substation == bus
    assert "sourcebus" not in result.voltages_pu
    assert result.voltage_error_pu < (1e-6 if bus == "pole" else 0.02)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ROUTES + ROUTE.format("d", "mid.2", "c.2"), "meshed, with 1 loop: .* - "),
        pytest.param("new vsource.two bus1=mid basekv=12.47", "2 sources", marks=slow),
        pytest.param(
            "new load.p 1 mid.1.7 7.2 10\nnew load.q 1 mid.3.7 7.2 10 model=2\nload.p.model=2",
            "load.p: its current flows through mid.7",
            marks=slow,
        ),
    ],
    ids=["mesh", "sources", "floating"],
)
def test_what_has_no_model_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        imported(tmp_path, TRUNK + text, "a.dss")
