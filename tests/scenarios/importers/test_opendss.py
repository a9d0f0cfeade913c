import contextlib
import os
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from feederflex import InputError
from feederflex.scenarios.importers.grid import Notes
from feederflex.scenarios.importers.opendss.script import Script, Vocabulary
from tests.scenarios.importers.test_matlab import SEEDED
from tests.support.cases import equivalent, noted, written_voltages

opendssdirect = pytest.importorskip("opendssdirect")

BALANCED = """Clear
New Circuit.town basekv=66 pu=1.02 bus1=Grid MVAsc3=400 MVAsc1=400
/* a three-winding transformer,
   tapped */
New Transformer.main windings=3 buses=[grid mv works] conns=[delta wye delta] kvs=[66 11 6.6]
~ kvas=[10000 10000 10000] %rs=[.4 .5 .6] xhl=8 xht=9 xlt=5 taps=[1.0125 1.025 0.99] %imag=.5
New Linecode.cable nphases=3 units=km normamps=300 rmatrix=(.3|.1 .3|.1 .1 .3)
more xmatrix=(.35 | .2 .35 | .2 .2 .35) cmatrix=(300|0 300|0 0 300)  // a matrix code
var @far=east
New Line.a mv mid cable 3000 units=m
New Line.b bus1=mid bus2=mv linecode=cable len=3 units=km   ! in parallel, and reversed
New Transformer.reg buses=[mid midr] kvs=[11 11] kvas=[5000 5000] xhl=.1 %loadloss=.01
New RegControl.reg transformer=reg winding=2 vreg=123 band=1 ptratio=52.92
New Reactor.choke bus1=midr bus2=choked r=0.05 x=0.4
New Line.c bus1=choked bus2=@far linecode=cable length=(1 3 +) units=km
New Transformer.up buses=[lv east] conns=[wye delta] kvs=[.42 11] kvas=[630 630] xhl=4
New AutoTrans.auto buses=[mv up] conns=[series wye] kvs=[11 6.6] kvas=[2000 2000] xhx=4
New Load.up bus1=up kv=6.6 kw=500 kvar=200 status=exempt
New Line.tie bus1=east bus2=mv linecode=cable
New Line.spare like=tie bus1=east bus2=mid enabled=no
Open Line.tie 2
New Load.mid bus1=mid kv=11 kw=1500 pf=.95
New Load.east bus1=east kv=11 kw=1 kvar=300 conn=delta
New Load.works bus1=works kv=6.6 kw=2000 kvar=900 conn=delta status=fixed
New Load.lv bus1=lv kv=.4 kw=300 kvar=100
New Load.gone bus1=lv kv=.4 kw=300 enabled=false
Load.east.kw=1200 kvar=300
BatchEdit Load..* vminpu=.8 vmaxpu=1.2
New Capacitor.bank bus1=east kv=11 kvar=[300 300] numsteps=2 states=[1 0]
New Generator.chp bus1=mid kv=11 kw=400 pf=1
New PVSystem.roof bus1=lv kv=.4 kva=120 pmpp=100 irradiance=.9 vmaxpu=1.2
New Storage.store bus1=east kv=11 kwrated=250 kva=250 kwhrated=1000 %stored=60 %reserve=10
~ %idlingkw=0
Set loadmult=0.9 voltagebases=[66 11 6.6 .4]
calcv
"""

# A single-phase lateral, and a centre-tapped transformer whose two halves are loaded alike.
LATERAL = """new circuit.lane basekv=12.47 mvasc3=1e7 mvasc1=1e7
new line.lane phases=1 bus1=sourcebus.2 bus2=pole.2 rmatrix=[20] xmatrix=[15] cmatrix=[0]
new transformer.pole phases=1 windings=3 buses=[pole.2 drop.1.0 drop.0.2] kvs=[7.2 .12 .12]
~ kvas=[50 50 50] %rs=[.6 1.2 1.2] xhl=2 xht=2 xlt=1.4
new line.drop phases=2 bus1=drop.1.2 bus2=home.1.2 rmatrix=[.02|.005 .02] xmatrix=[.01|.004 .01]
new load.home phases=1 bus1=home.1.2 kv=.24 kw=30 kvar=10 vminpu=.8
"""
HIDDEN = LATERAL + "new line.b phases=1 bus1=pole.2 bus2=b.4\nnew load.b 1 b.4 7.2 10"


def solved_by_opendss(text):
    """Each bus's voltages in volts, and its base, with the script read by OpenDSS itself."""
    dss = opendssdirect.dss.NewContext()
    dss.Text.Commands(text + "\nsolve")
    buses = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        buses[bus] = np.array(dss.Bus.VMagAngle()[::2]), 1000 * dss.Bus.kVBase()
    return buses


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return equivalent(tmp_path_factory.mktemp("town"), BALANCED, "town.dss")


def test_a_balanced_circuit_has_opendss_s_voltages(town):
    expected = {bus: v.mean() / base for bus, (v, base) in solved_by_opendss(BALANCED).items()}
    written = written_voltages(town.path)
    assert {bus: written[bus] for bus in expected} == pytest.approx(expected, abs=1e-4)
    assert town.voltage_error_pu < 1e-4
    assert town.load_kw == pytest.approx(0.9 * (1500 + 1200 + 300) + 2000 + 500)


def test_devices_and_ratings_are_kept(town):
    (pv,), (battery,) = town.scenario.pv, town.scenario.batteries
    assert (pv.rating_kva, pv.peak_kw) == (120, 90)
    assert (battery.rating_kva, battery.capacity_kwh) == (250, 1000)
    assert (battery.min_kwh, battery.initial_kwh) == (100, 600)
    lines = {line.id: line for line in town.scenario.feeder.lines}
    assert town.scenario.feeder.base_kv == pytest.approx(11)
    assert (lines["line.c"].r_ohm, lines["line.c"].x_ohm) == pytest.approx((0.8, 0.6))
    assert lines["line.a + line.b"].rating_kva == pytest.approx(2 * 3**0.5 * 11 * 300)
    assert lines["transformer.up"].ratio == pytest.approx(1.05, abs=1e-4)
    assert (battery.charge_efficiency, battery.discharge_efficiency) == (0.9, 0.9)
    assert noted(town, "LoadMult, 0.9")
    assert noted(town, "out of service", "line.tie", "line.spare", "load.gone")


def test_a_lateral_with_no_voltage_bases_has_opendss_s_voltages(tmp_path):
    solved, written = solved_by_opendss(LATERAL), equivalent(tmp_path, LATERAL, "a.dss").voltages_pu
    assert written["pole"] == pytest.approx(solved["pole"][0].mean() / 7199.6, abs=1e-4)
    assert written["home"] == pytest.approx(solved["home"][0].mean() / 120, abs=1e-4)
    assert written["home"] < 0.97


def mill(phases):
    """One balanced feeder, whole or as one of its phases."""
    share, kv = phases / 3, 11 * (phases / 3) ** 0.5
    at = f"bus1=mill phases={phases} kv={kv}"
    return f"""new circuit.a phases={phases} basekv={kv} r1=1e-6 x1=1e-6 r0=1e-6 x0=1e-6
        set cktmodel={"positive" if phases == 1 else "multiphase"}
        new line.a phases={phases} bus1=sourcebus bus2=mill r1=2 x1=3 r0=2 x0=3 c1=900 c0=900
        new load.a {at} kw={1200 * share} kvar={600 * share}
        new generator.a {at} kw={300 * share} pf=1
        new capacitor.a {at} kvar={150 * share}
        new pvsystem.a {at} kva={120 * share} pmpp={90 * share}
        new storage.a {at} kva={60 * share} kwrated={60 * share} kwhrated=300 state=discharging
    """


@pytest.mark.slow
def test_a_positive_sequence_model_is_the_whole_feeder(tmp_path):
    one, whole = (equivalent(tmp_path, mill(phases), "a.dss") for phases in (1, 3))
    assert (one.load_kw, noted(one, "tripled"), noted(whole, "tripled")) == (1200, True, False)
    assert one.voltages_pu == pytest.approx(whole.voltages_pu, abs=1e-6)
    items = ((*found.scenario.feeder.lines, *found.scenario.devices) for found in (one, whole))
    for mine, theirs in zip(*items, strict=True):
        numbers = {key: value for key, value in vars(theirs).items() if isinstance(value, float)}
        assert {key: getattr(mine, key) for key in numbers} == pytest.approx(numbers, abs=0.05)

    alone = equivalent(tmp_path, mill(1).replace("positive", "multiphase"), "a.dss")
    assert (alone.load_kw, noted(alone, "CktModel=Positive")) == (400, True)


@pytest.mark.slow
def test_a_limit_on_pv_and_a_capacitor_s_own_star_point_count(tmp_path):
    earthed = equivalent(tmp_path, mill(3) + "pvsystem.a.%pmpp=50", "a.dss")
    floating = equivalent(
        tmp_path, mill(3) + "pvsystem.a.%pmpp=50\ncapacitor.a.bus2=n.1.1.1", "a.dss"
    )
    assert earthed.scenario.pv[0].peak_kw == 45
    assert floating.voltages_pu == pytest.approx(earthed.voltages_pu)
    assert floating.voltage_error_pu < 1e-4


def test_an_unbalanced_circuit_reports_its_error_and_nothing_else_happens(tmp_path):
    (tmp_path / "Parts").mkdir()
    (tmp_path / "Parts" / "Shape.CSV").write_text("100\n900\n")
    (tmp_path / "Parts" / "Loads.DSS").write_text(
        "new loadshape.s npts=2 mult=(file=shape.csv) useactual=yes act=dblsave\n"
        "new load.one phases=1 bus1=end.1 kv=7.2 kw=1 pf=1 yearly=s\n"
        "new load.two phases=1 bus1=far.1 kv=7.2 kw=50 pf=1\n"
    )
    text = f"""new circuit.a basekv=12.47 mvasc3=1e7 mvasc1=1e7
        new line.a bus1=sourcebus bus2=end r1=1 x1=1 r0=3 x0=3
        new line.b phases=1 bus1=end.1 bus2=far.1
        redirect parts\\loads.dss
        new generator.g bus1=end kw=0 debug=yes usermodel={tmp_path}/none.so
        set datapath={tmp_path} recorder=yes tracecontrol=yes
        solve
        export voltages {tmp_path}/voltages.csv
        sav circuit dir={tmp_path}/saved
        show voltages
        doscmd touch {tmp_path}/touched
    """
    before, folder = set(tmp_path.rglob("*")), Path.cwd()
    result = equivalent(tmp_path, text, "a.dss")
    made = {path.name for path in set(tmp_path.rglob("*")) - before}
    assert (made, Path.cwd()) == ({"a.dss", "out.toml", "out-profiles.csv"}, folder)
    assert result.load_kw == 950
    assert 0.01 < result.voltage_error_pu < 0.05
    assert any("unbalanced" in line for line in result.summary)
    assert any("differ from OpenDSS" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BALANCED + "close line.tie 2", "meshed, with 1 loop: .* mv - "),
        (LATERAL + "new line.x bus1=home bus2=b linecode=none2", "line 7: OpenDSS says: .*none2"),
        pytest.param(HIDDEN, "load.b: OpenDSS supplies it", marks=pytest.mark.slow),
        pytest.param("! nothing", "defines no circuit", marks=pytest.mark.slow),
    ],
    ids=["mesh", "engine", "hidden", "empty"],
)
def test_a_refusal_names_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        equivalent(tmp_path, text, "a.dss")


@pytest.mark.slow
def test_an_element_defined_twice_takes_its_later_values(tmp_path):
    assert equivalent(tmp_path, LATERAL + "new load.home kw=20", "a.dss").load_kw == 20


WORDS = Vocabulary(
    [
        *("new", "edit", "more", "~", "save", "solve", "compile", "set", "open", "redirect"),
        *("export", "cd", "doscmd", "var", "remove"),
    ],
    ["mode", "loadmult", "datapath", "recorder", "object"],
    {
        "vsource": ["bus1", "basekv"],
        "generator": ["bus1", "kw", "usermodel", "debugtrace"],
        "loadshape": ["mult", "csvfile", "action"],
    },
)


def commands(folder, text):
    (folder / "a.dss").write_text(text, encoding="utf-8")
    return [command.text for command in Script(WORDS, Notes()).commands(folder / "a.dss")]


@pytest.mark.parametrize(
    "line",
    [
        "~ kw=1 lib.so yes",
        "~ kw=1, U=lib.so D = yes",
        "Generator.g.usermodel=lib.so kw=1",
        "g.kw=1 'lib.so'",
        "set object=generator.g recorder=yes\nkw=1 lib.so",
    ],
)
def test_a_library_is_never_named_to_opendss(tmp_path, line):
    found = commands(tmp_path, f"new generator.g\n{line}")
    assert found == ['new "generator.g"', 'edit "generator.g" kw=1']


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("redirect a", "line 1: a.dss includes itself"),
        ("\nredirect lines.dss", "line 2: needs 'lines.dss'"),
        (f"redirect {os.devnull}", "not a file"),
        ("new generater.g", "did you mean 'generator'"),
        ("new generator.g kww=1", "did you mean 'kw'"),
        ("~ kw=1", "none has been defined"),
        ("remove line.a", "not read"),
    ],
)
def test_a_faulty_script_is_refused_by_line(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        commands(tmp_path, text)


PIECES = st.sampled_from(
    [
        *"[](){}\"'=,.!~@\\ \n",
        *("/*", "*/", "//", "@v", "var @v=", "file=", "a.dss", "x" * 300, "1", "lib", "d"),
        *(f"\n{word} " for word in WORDS.commands),
        *(f" {word}=" for names in (WORDS.options, *WORDS.properties.values()) for word in names),
        *("generator.g", "loadshape.s", "circuit.c", "\nnew generator.g ", "\nnew loadshape.s "),
    ]
)


@SEEDED
@given(pieces=st.lists(PIECES, max_size=12))
def test_any_script_is_refused_or_comes_out_harmless(tmp_path_factory, pieces):
    parser = opendssdirect.dss.Parser
    with contextlib.suppress(InputError):
        for command in commands(
            tmp_path_factory.getbasetemp(), "new generator.g " + "".join(pieces)
        ):
            assert re.match(r"(new|edit|solve|set|open)\b", command)
            if command.startswith(("new", "edit")):
                parser.CmdString(command)  # OpenDSS's own parser must see only named, safe values
                seen = [(parser.NextParam(), parser.StrValue()) for _ in range(20)]
                names = {name for name, value in seen[2:] if value}
                assert names <= {"bus1", "basekv", "kw", "mult", "csvfile"}
