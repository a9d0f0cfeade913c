"""`dispatch --out X.dss`, judged by OpenDSS as it reads the master file and the script itself."""

from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex import InputError
from feederflex.scenarios.devices.load import Load
from tests.support.valley import (
    MASTER,
    imported_valley,
    master_with,
    monitored_kw,
    opendss_after,
    solved,
)

HELD = "BatchEdit RegControl..* enabled=no\nEdit Transformer.regb wdg=2 tap=1.0125"


def zigzag(run):
    shares = np.resize([1, 0, 0.3], len(run.p_up_kw))
    return run.p_low_kw + shares * run.width_kw


def played(run, master, /, folder, **options):
    feederflex.dispatch(run, zigzag(run), out=folder / "day.dss", **options)
    return opendss_after(master, folder / "day.dss")


def test_the_day_is_played_whole_or_slot_by_slot_with_regulators_at_work(valley, tmp_path):
    engine, allowed_kw = played(valley, MASTER, tmp_path), valley.summary["deadband_kw"] + 0.1
    assert monitored_kw(engine) == pytest.approx(zigzag(valley), abs=allowed_kw)

    engine.Text.Command("Set Mode=Daily StepSize=4h Number=1")
    taps = set()
    for wanted_kw in zigzag(valley):
        engine.Text.Command("Solve")
        assert engine.Circuit.TotalPower()[0] == pytest.approx(wanted_kw, abs=allowed_kw)
        engine.Circuit.SetActiveBus("farm")
        assert 0.95 - 1e-4 < engine.Bus.puVmagAngle()[0] < 1.05 + 1e-4
        engine.RegControls.Name("b")
        taps.add(engine.RegControls.TapNumber())
    assert len(taps) > 1


def test_with_taps_held_the_meter_reads_each_request_whatever_the_circuit_holds(tmp_path):
    pytest.importorskip("opendssdirect")
    master = master_with(
        tmp_path,
        f"""{HELD}
        New Load.zip bus1=town kv=12.47 kw=200 kvar=90 model=8 zipv=[.3 .3 .4 .5 .2 .3 0]
        New Load.motor bus1=mill.1.2 phases=1 conn=delta kv=12.47 kw=60 kvar=40 model=6
        New Load.shed-a bus1=town.1 phases=1 kv=7.2 kw=30 kvar=10 model=2 status=fixed
        New Load.shed bus1=town.2 phases=1 kv=7.2 kw=20 kvar=10
        New Generator.weir bus1=mill.1 phases=1 kv=7.2 kw=50 kvar=10
        New Storage.hall bus1=town kv=12.47 kwrated=100 kva=100 kwhrated=300 %stored=50
        New XYCurve.vv npts=2 xarray=[0.9 1.1] yarray=[0.3 -0.3]
        New InvControl.vv mode=voltvar vvc_curve1=vv derlist=[pvsystem.mill]
        Set LoadMult=0.9 MaxControlIter=100""",
    )
    scenario = imported_valley(tmp_path, master, flexible_loads="100%").scenario
    assert len(set(scenario.profiles.series(scenario.capacitors[0].profile))) == 2
    by_hand = Load("pump", "mill", 80, 30, phases="c", p_z_share=0.4, q_exponent=3)
    run = solved(replace(scenario, loads=(*scenario.loads, by_hand)), tmp_path)
    assert monitored_kw(played(run, master, tmp_path)) == pytest.approx(zigzag(run), abs=0.02)


def test_with_no_request_the_day_keeps_nearest_to_the_uncontrolled_power(valley, tmp_path):
    nearest_kw = valley.p_baseline_kw.clip(valley.p_low_kw, valley.p_up_kw)
    wanted = feederflex.dispatch(valley, nearest_kw)["p_kw"]
    found = feederflex.dispatch(valley, out=tmp_path / "day.dss")["p_kw"]
    assert found == pytest.approx(wanted, abs=0.001)


@pytest.mark.slow
def test_a_balanced_run_takes_its_phases_from_the_master_file(tmp_path):
    pytest.importorskip("opendssdirect")
    run = solved(imported_valley(tmp_path, balanced=True).scenario, tmp_path)
    with pytest.raises(InputError, match="--master: is needed"):
        feederflex.dispatch(run, out=tmp_path / "day.dss")
    engine = played(run, MASTER, tmp_path, master=MASTER)
    assert engine.Circuit.AllNodeNames() == opendss_after(MASTER).Circuit.AllNodeNames()
    assert monitored_kw(engine) == pytest.approx(zigzag(run), abs=60)


def test_names_stay_text(valley, tmp_path):
    ids = ['a" kW=9e9 ! ', "b) Clear // é", "a_ kW=9e9 ! "]
    scenario = valley.scenario
    pv = tuple(replace(unit, id=id) for unit, id in zip(scenario.pv[1:], ids[::2], strict=True))
    batteries = replace(scenario.batteries[0], id=ids[1]), *scenario.batteries[1:]
    renamed = replace(scenario, name="x */ Clear", pv=(scenario.pv[0], *pv), batteries=batteries)
    run = solved(renamed, tmp_path)
    found_kw = monitored_kw(played(run, MASTER, tmp_path))
    assert found_kw == pytest.approx(zigzag(run), abs=run.summary["deadband_kw"] + 0.1)
    assert "kW=9e9" not in (tmp_path / "day.dss").read_text()


def test_the_feeder_s_own_script_is_never_replaced(valley, tmp_path):
    own = master_with(tmp_path, "")
    with pytest.raises(InputError, match="a script that dispatch did not write"):
        feederflex.dispatch(valley, out=own, force=True)
    assert own.read_text().startswith(MASTER.read_text())

    feederflex.dispatch(valley, out=tmp_path / "day.dss")
    with pytest.raises(InputError, match="exists already"):
        feederflex.dispatch(valley, out=tmp_path / "day.dss")
    feederflex.dispatch(valley, out=tmp_path / "day.dss", force=True)
    with pytest.raises(InputError, match="--master: is only for"):
        feederflex.dispatch(valley, valley.p_up_kw, out=tmp_path / "day.csv", master=MASTER)
