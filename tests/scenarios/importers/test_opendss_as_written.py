"""Whatever changes OpenDSS's own answer is carried over, or named in a warning."""

import re

import numpy as np
import pytest

import feederflex
from feederflex import InputError
from feederflex.scenarios.importers.grid import Notes
from feederflex.scenarios.importers.opendss.script import Script, Vocabulary
from tests.support.cases import equivalent, noted

opendssdirect = pytest.importorskip("opendssdirect")
slow = pytest.mark.slow

TRUNK = """Clear
New Circuit.t basekv=12.47 pu=1.0 bus1=src r1=0 x1=0.0001 r0=0 x0=0.0001
New Linecode.oh nphases=3 r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=0 c0=0 units=km
New Linecode.one nphases=1 r1=0.5 x1=0.5 r0=0.5 x0=0.5 c1=0 c0=0 units=km
New Line.l1 bus1=src bus2=a linecode=oh length=2 units=km
New Line.l2 bus1=a bus2=b linecode=oh length=3 units=km
New Load.la bus1=a kv=12.47 kw=800 kvar=200 vminpu=0.7
New Load.lb bus1=b kv=12.47 kw=1500 kvar=500 vminpu=0.7
"""
SOLVE = "\nSet voltagebases=[12.47]\nCalcv\nSolve\n"


def read(folder, more, **options):
    return equivalent(folder, TRUNK + more + SOLVE, "a.dss", **options)


def engine(text):
    dss = opendssdirect.dss.NewContext()
    dss.Text.Commands(text + "\nset tolerance=1e-9 maxiterations=99\nsolve")
    return dss


def drawn_kva(dss, name):
    dss.Circuit.SetActiveElement(name)
    return complex(*dss.CktElement.TotalPowers()[:2])


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def lowest_in_opendss(result):
    return float(re.search(r"whose lowest is ([\d.]+)", " ".join(result.summary))[1])


def test_growth_counts_and_a_stray_nul_does_not(tmp_path):
    result = read(tmp_path, "Set %growth=4 ! a\0 year\nSet year=10\0\n\0\0")
    assert result.load_kw == pytest.approx(3273.6, abs=0.05)
    assert min(result.voltages_pu.values()) == pytest.approx(0.96285, abs=1e-5)
    assert lowest_in_opendss(result) == 0.96285


@slow
def test_each_load_grows_by_its_own_shape(tmp_path):
    more = """New Growthshape.g npts=2 year=[1 4] mult=[1.1 1.02]
        Load.lb.growth=g
        New Load.lc bus1=b kv=12.47 kw=100 status=fixed vminpu=.7
        Set year=7 loadmult=0.8"""
    dss = engine(TRUNK + more + SOLVE)
    for load in read(tmp_path, more).scenario.loads:
        assert complex(load.p_kw, load.q_kvar) == pytest.approx(drawn_kva(dss, load.id), rel=1e-6)


def test_a_disabled_element_does_not_shift_those_after_it(tmp_path):
    more = "".join(
        f"New {kind}.off bus1=a kv=12.47 {key}=99 enabled=no\n"
        f"New {kind}.on bus1=b kv=12.47 {key}=70 daily=d\n"
        for kind, key in (("Load", "kw"), ("Generator", "kw"), ("PVSystem", "pmpp"))
    )
    scenario = read(tmp_path, "New Loadshape.d npts=2 interval=12 mult=(0.5 1)\n" + more).scenario
    shaped = {load.id: load.p_kw for load in scenario.loads if load.profile}
    assert shaped == pytest.approx({"load.on": 70, "generator.on": -70}, abs=0.01)
    assert [(pv.id, pv.peak_kw) for pv in scenario.pv] == [("pvsystem.on", 70)]


def test_a_load_that_is_defined_again_counts_once(tmp_path):
    result = read(tmp_path, "New object=LOAD.LA kw=100")
    assert result.load_kw == 1600
    assert noted(result, "defined again", "line 9")


def test_a_shape_in_kw_becomes_a_profile(tmp_path):
    day = [300] * 6 + [900] * 11 + [1500] * 4 + [600] * 3
    more = f"New Loadshape.day npts=24 interval=1 mult={day}\nEdit Load.lb kw=1 pf=.95 daily=day"
    result = read(tmp_path, more)
    scenario = feederflex.load(result.path)
    total = sum(load.p_kw * scenario.profiles.series(load.profile) for load in scenario.loads)
    assert (total, scenario.slot_minutes) == (pytest.approx(np.add(day, 800)), 60)
    assert noted(result, "24 slots", "1,100.0 to 2,300.0 kW")
    assert result.summary[-1].endswith("lowest demand: at most 0.00000 pu")


SHAPES = """New Loadshape.plain npts=4 interval=6 mult=[.2 .9 1 .5] qmult=[.1 .3 .8 0]
New Loadshape.kw npts=5 minterval=30 mult=(file=kw.txt) useactual=yes
New Loadshape.pq npts=3 interval=1 pqcsvfile=pq.csv useactual=yes
New Loadshape.odd npts=3 interval=0 hour=[2 4.5 7] mult=[.4 1 .6]
New Loadshape.edge npts=3 interval=0 hour=[2 4.5 7] mult=[.4 1 .6] qmult=[1 0 2] interpolation=edge
New Loadshape.long npts=6 interval=12 mult=[.1 .2 .9 1 .3 .4]
Load.la.daily=plain
Edit Load.lb daily=odd yearly=long duty=edge
New Load.pf bus1=a kv=12.47 daily=kw kw=1 pf=-.9
New Load.kvar bus1=a kv=12.47 daily=kw kw=1 kvar=1
New Load.pq bus1=b kv=12.47 pf=.8 daily=pq
New Load.fixed bus1=b kv=12.47 kw=50 daily=plain status=fixed
New Load.exempt bus1=b kv=12.47 kw=50 daily=edge status=exempt
New Generator.g bus1=b kv=12.47 kw=200 pf=.9 daily=plain
New Generator.h bus1=b kv=12.47 yearly=pq daily=kw dutystart=1
New Generator.i bus1=b kv=12.47 kw=90 duty=odd dutystart=1
New PVSystem.p bus1=b kv=12.47 kva=300 pmpp=300 %pmpp=70 irradiance=.9 daily=long
~ %cutin=0 %cutout=0
BatchEdit Load..* vminpu=.7
Set loadmult=.8 genmult=.9 year=3
"""


@pytest.mark.parametrize(
    ("mode", "day", "first_hour"),
    [
        ("yearly", None, 24),
        pytest.param("daily", "3", 48, marks=slow),
        pytest.param("duty", "2023-01-01", 0, marks=slow),
    ],
)
def test_every_slot_has_opendss_s_powers(tmp_path, mode, day, first_hour):
    (tmp_path / "kw.txt").write_text("10\n40\n0\n25\n30\n")
    (tmp_path / "pq.csv").write_text("10,0\n20,-4\n30,6\n")
    more = SHAPES.replace("file=", f"file={tmp_path}/")
    result = read(tmp_path, f"{more}\nSet mode={mode}", day=day)
    scenario, dss = feederflex.load(result.path), engine(TRUNK + more + SOLVE)
    assert (scenario.profiles.slots, scenario.slot_minutes) == (48, 30)
    dss.Text.Command(f"set mode={mode} number=1 stepsize=30m hour={first_hour}")
    for slot in range(48):
        dss.Solution.Solve()
        for unit in (*scenario.loads, *scenario.pv):
            ours = -1000 * complex(*unit.limits(scenario.profiles, 30).fallback[:, slot])
            assert ours == pytest.approx(drawn_kva(dss, unit.id), abs=0.02), (unit.id, slot)
    assert warned(result, f"ends in {mode} mode")
    assert not warned(result, "Voltage error")


@slow
def test_what_cannot_be_carried_over_is_a_warning(tmp_path):
    more = """New Loadshape.s npts=2 interval=12 mult=[1 .96]
        Load.la.daily=s
        Vsource.source.daily=s
        New PVSystem.p bus1=b kv=12.47 kva=100 pmpp=100 pctPmpp=50 pf=.8 kvarLimit=20"""
    result = read(tmp_path, more)
    assert result.scenario.pv[0].peak_kw == 50
    assert result.scenario.pv[0].max_kvar == 20
    assert warned(result, "another output", "pvsystem.p")
    assert warned(result, "shapes of these are left out", "vsource.source")
    assert warned(result, "lowest demand: at most 0.04")
    assert warned(read(tmp_path, more, profiles="clear"), "replaces", "2,268.0 to 2,300.0 kW")


def test_old_names_are_translated_and_skipped_commands_named(tmp_path):
    words = Vocabulary(["new", "next", "show"], [], {"pvsystem": ["kvarmax", "%pmpp", "usermodel"]})
    path, notes = tmp_path / "a.dss", Notes()
    path.write_text("new PVSystem2.p kvarLimit=2 pctPmpp=3 usermodel=x\nnext\nshow")
    (command,) = Script(words, notes).commands(path)
    assert command.text == 'new "pvsystem.p" kvarmax=2 %pmpp=3'
    (warning,) = notes.lines(9, only_warnings=True)
    assert warning.endswith(": pvsystem usermodel, next")

    path.write_text("new pvsystem.p kvarmax=15\x0000")
    with pytest.raises(InputError, match="line 1: has a NUL"):
        list(Script(words, notes).commands(path))


def routes(start):
    return f"""New Line.p1 bus1=b.1 bus2=c.1 linecode=one length=.2
        New Line.p2 bus1={start}.2 bus2=d.2 linecode=one length=.2
        New Line.p3 bus1=d.2 bus2=c.2 linecode=one length=.2
        New Load.c1 bus1=c.1 phases=1 kv=7.2 kw=20 kvar=5 vminpu=0.7
        New Load.c2 bus1=c.2 phases=1 kv=7.2 kw=20 kvar=5 vminpu=0.7
    """


@pytest.mark.parametrize(
    ("start", "lowest"), [("a", 0.97291), pytest.param("b", 0.97277, marks=slow)]
)
def test_a_bus_with_a_route_for_each_phase_is_split(tmp_path, start, lowest):
    result = read(tmp_path, routes(start))
    assert (result.load_kw, lowest_in_opendss(result)) == (2340, pytest.approx(lowest, abs=2e-5))
    assert result.voltage_error_pu < 1e-3
    assert [load.bus for load in result.scenario.loads[2:]] == ["c", "c.2"]
    assert (noted(result, "c.2 from c"), noted(result, "out of service")) == (True, False)


def bank(start, end, km=0.001, tap=1):
    return "".join(
        f"""New Line.{end}{n} bus1={start}.{n} bus2={end}_{n}.{n} linecode=one length={km}
        New Transformer.{end}{n} phases=1 buses=[{end}_{n}.{n} {end}.{n}] kvs=[7.2 7.2]
        ~ kvas=[2000 2000] xhl=0.01 %loadloss=0.001 taps=[1 {tap}]
        """
        for n in (1, 2, 3)
    )


def test_routes_that_meet_are_merged(tmp_path):
    result = read(tmp_path, bank("b", "c") + "New Load.lc bus1=c kv=12.47 kw=300 kvar=100")
    assert (result.load_kw, result.voltages_pu["c"]) == (2600, pytest.approx(0.96977, abs=1e-5))
    assert noted(result, "merged into one line", "line.c1", "transformer.c3", "from b to c")
    assert result.scenario.feeder.lines[-1].rating_kva == pytest.approx(3**0.5 * 12.47 * 2000 / 7.2)


@slow
def test_merged_routes_keep_their_impedance_and_taps(tmp_path):
    more = bank("b", "c", 4, 1.05) + "New Line.on bus1=c bus2=d linecode=oh length=2\n"
    more += bank("d", "e", 3, 1.025) + bank("e", "f", 1) + "New Load.f bus1=f kv=12.47 kw=900"
    dss = engine(TRUNK + more + SOLVE)
    for bus, voltage in read(tmp_path, more).voltages_pu.items():
        dss.Circuit.SetActiveBus(bus)
        assert voltage == pytest.approx(dss.Bus.puVmagAngle()[0], abs=1e-4)


@slow
def test_a_route_that_feeds_others_is_named_and_a_loop_of_one_phase_refused(tmp_path):
    more = routes("a") + "New Load.both bus1=c.1.2 phases=1 kv=12.47 kw=50\n"
    result = read(tmp_path, more)
    assert (result.load_kw, warned(result, "bypasses", "line.l2")) == (2390, True)
    with pytest.raises(InputError, match="meshed"):
        read(tmp_path, routes("a") + "New Line.loop bus1=b.2 bus2=c.2 linecode=one")


LONG = """New Circuit.long basekv=24.9 pu=1.03 mvasc3=1e6 mvasc1=1e6
New Linecode.oh r1=.7 x1=.5 r0=1 x0=1.5 c1=0 c0=0 units=km
New Line.a sourcebus a oh 25
New Transformer.r1 buses=[a ar] kvs=[24.9 24.9] kvas=[9000 9000] xhl=.01 %loadloss=.001
New RegControl.r1 transformer=r1 winding=2 vreg=123 band=1 ptratio=119.8
New Line.b ar b oh 25
New Transformer.r2 buses=[b br] kvs=[24.9 24.9] kvas=[9000 9000] xhl=.01 %loadloss=.001
New RegControl.r2 transformer=r2 winding=2 vreg=123 band=1 ptratio=119.8
New Line.c br c oh 5
New Load.c bus1=c kv=24.9 kw=1700 kvar=500 vminpu=.7
Set voltagebases=[24.9] normvminpu=.9 emergvminpu=.8
Calcv
"""


def test_frozen_taps_are_named_as_the_cause(tmp_path):
    result = equivalent(tmp_path, LONG, "a.dss", profiles="clear")
    (warning,) = (text for text in result.warnings if "voltage limits" in text)
    assert warning.startswith("Frozen regulator taps")
    assert "transformer.r1, transformer.r2" in warning
    assert "--set" not in warning
    least = result.scenario.profiles.columns["load_mixed"].min()
    highest = max(engine(f"{LONG}set loadmult={least}").Circuit.AllBusMagPu())
    held = float(re.search(r"about [\d.]+ to ([\d.]+)", warning)[1])
    assert held == pytest.approx(highest, abs=0.01)


@slow
def test_the_advice_on_frozen_taps_sets_them_for_a_light_load(tmp_path):
    advice = "Set LoadMult=0.4\nSolve\nSet ControlMode=Off\nSet LoadMult=1"
    result = equivalent(tmp_path, LONG + advice, "a.dss")
    dss, lines = engine(LONG + "set loadmult=.4"), result.scenario.feeder.lines
    dss.Transformers.Name("r2")
    dss.Transformers.Wdg(2)
    (ratio,) = (line.ratio for line in lines if line.id == "transformer.r2")
    assert (result.load_kw, ratio) == (1700, pytest.approx(dss.Transformers.Tap(), abs=1e-4))
    assert not warned(result, "Frozen")
