"""`verify --against`: a sound band passes in the user's tool, and a breach there is found."""

import json
from dataclasses import replace

import pytest
from click.testing import CliRunner

import feederflex
from feederflex import InputError
from feederflex.coordinator.cli import cli
from tests.support.cases import HAMLET
from tests.support.feeder_with_every_device import command as run_command
from tests.support.generated_grids import write_opendss, write_pandapower
from tests.support.valley import MASTER, imported_valley, master_with, solved


def against(run, file):
    return feederflex.verify(run, against=file, central=False, write=False)


def command(run, file, *options):
    arguments = ["verify", str(run.folder), "--against", str(file), "--no-central", *options]
    return CliRunner().invoke(cli, [*arguments, "--no-write", "--quiet"])


def placed_and_solved(file, folder, **options):
    (folder / "day.csv").write_text("time,pv,load_mixed\n00:00,0,1\n12:00,1,0.6\n")
    day = {"profiles": str(folder / "day.csv"), "slot_minutes": 720}
    imported = feederflex.import_feeder(
        file, folder / "f.toml", pv=2, batteries=1, profiles="clear", set=day, **options
    )
    return solved(imported.scenario, folder)


def assert_agrees(found, meter_kw=0.01):
    assert found.passed, found.faults
    assert found.against["voltage_error_pu"] < 1e-5
    assert found.against["held_meter_error_kw"] < meter_kw


def test_a_band_holds_in_opendss_with_its_regulators_at_work(valley):
    done = command(valley, MASTER, "--json")
    assert done.exit_code == 0, done.output
    found = json.loads(done.stdout)
    figures = found["against"]
    assert not found["warnings"]
    assert figures["voltage_error_pu"] < 1e-5
    assert figures["held_meter_error_kw"] < 0.01
    assert 0.1 < figures["meter_error_kw"] <= valley.summary["deadband_kw"] + 0.1
    assert figures["v_max_at"].startswith("bus farm (phase b)")
    assert 1.04 < figures["v_max_pu"] < 1.0501


def test_a_changed_circuit_is_judged_as_it_now_is(valley, tmp_path):
    changes = (
        "Line.farm.normamps=15\nNew Load.new bus1=farm.2 phases=1 kv=7.2 kw=500\nLoad.town.kw=9"
    )
    found = against(valley, master_with(tmp_path, changes))
    (fault,) = found.faults
    assert "below its limit at buses farm (phase b)" in fault
    assert "line.farm (node 2)" in fault
    assert found.against["loading"] > 2
    for name in ("load.new", "load.town", "has it changed"):
        assert name in " ".join(found.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rating",
    ["", "Line.town.normamps=95\nLoad.town.kw=10 kvar=0\nLoad.school.kw=10 kvar=0"],
    ids=["voltage", "rating"],
)
def test_limits_hold_upstream_of_regulators_whose_loads_vary_with_voltage(tmp_path, rating):
    pytest.importorskip("opendssdirect")
    changes = f"BatchEdit Load..* model=2\nLoad.mill.kw=1500 kvar=700\n{rating}"
    master = master_with(tmp_path, changes)
    found = against(solved(imported_valley(tmp_path, master).scenario, tmp_path), master)
    assert_agrees(found)
    if rating:
        assert found.against["loading"] > 0.97
        assert found.against["loading_at"].startswith("line.town")
    else:
        assert found.against["v_min_pu"] < 0.952
        assert found.against["v_min_at"].startswith("bus town")


@pytest.mark.slow
def test_regulators_that_no_longer_work_are_found_out(valley, tmp_path):
    found = against(valley, master_with(tmp_path, "BatchEdit RegControl..* enabled=no"))
    assert not found.passed
    assert "no working control for the run's regulators: regcontrol.a" in found.warnings[0]


@pytest.mark.slow
def test_another_feeder_is_refused_with_what_does_not_match(valley, tmp_path):
    other = write_opendss(tmp_path / "other.dss", 4)
    done = run_command("verify", valley.folder, "--against", other)
    assert done.returncode == 2
    assert "other.dss: is not this run's feeder: it lacks the buses: grid, town" in done.stderr


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("case.m", HAMLET, "only OpenDSS and pandapower"),
        ("empty.dss", "", "is empty"),
        pytest.param(
            "bad.dss", "New Lion.a", "no class that OpenDSS knows", marks=pytest.mark.slow
        ),
        pytest.param("bad.json", '{"bus": 1}', "not a pandapower network", marks=pytest.mark.slow),
    ],
)
def test_a_file_that_cannot_be_replayed_is_refused(valley, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        against(valley, tmp_path / name)


@pytest.mark.slow
def test_a_moved_or_missing_element_is_refused(valley, tmp_path):
    moved = master_with(tmp_path, "Load.school.bus1=mill.1\nDisable PVSystem.mill")
    with pytest.raises(InputError, match=r"disabled: pvsystem\.mill; .* another bus: load\.school"):
        against(valley, moved)


@pytest.mark.slow
def test_the_file_writes_nothing(valley, tmp_path):
    file = master_with(
        tmp_path, f'Export Voltages "{tmp_path}/v.csv"\nSave Circuit dir="{tmp_path}/c"'
    )
    assert against(valley, file).passed
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.slow
@pytest.mark.parametrize("substation", [None, 2])
def test_a_balanced_import_of_a_balanced_circuit_agrees(tmp_path, substation):
    pytest.importorskip("opendssdirect")
    file = write_opendss(tmp_path / "even.dss", 6)
    file.write_text(file.read_text().replace("=1e8", "=200"))  # a source that has losses
    found = against(placed_and_solved(file, tmp_path, balanced=True, substation=substation), file)
    if substation:  # whose voltage the run takes as fixed
        assert found.against["held_meter_error_kw"] < 0.1
    else:
        assert_agrees(found)


@pytest.mark.slow
def test_a_scenario_from_elsewhere_takes_the_place_of_all_the_file_s_devices(valley, tmp_path):
    scenario = valley.scenario
    renamed = {
        kind: tuple(replace(x, id=x.id.replace(".", " ")) for x in getattr(scenario, kind))
        for kind in ("loads", "capacitors", "pv")
    }
    assert_agrees(against(solved(replace(scenario, **renamed), tmp_path), MASTER))


@pytest.mark.slow
def test_a_model_of_one_phase_for_three_is_played_by_thirds(tmp_path):
    pytest.importorskip("opendssdirect")
    (file := tmp_path / "one.dss").write_text(
        """New Circuit.one basekv=7.2 phases=1 bus1=a.1 r1=0 x1=0.0001
        Set CktModel=Positive
        New Line.b phases=1 bus1=a.1 bus2=b.1 r1=1 x1=1 r0=1 x0=1 c1=0 c0=0
        New Line.c like=b bus1=b.1 bus2=c.1
        New Load.b phases=1 bus1=b.1 kv=7.2 kw=300 kvar=100
        New Load.c like=b bus1=c.1"""
    )
    assert_agrees(against(placed_and_solved(file, tmp_path), file))


@pytest.mark.slow
def test_a_balanced_band_is_replayed_in_pandapower(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    file = write_pandapower(tmp_path / "net.json", 6)
    net = pandapower.from_json(str(file))
    pandapower.create_sgen(net, 3, 0.4, sn_mva=0.5, type="PV")
    pandapower.create_storage(net, 4, 0.1, 0.8, sn_mva=0.3)
    pandapower.to_json(net, str(file))
    run = placed_and_solved(file, tmp_path, flexible_loads=2)
    assert_agrees(against(run, file))

    pandapower.create_gen(net, 5, 0.3, vm_pu=0.995)
    pandapower.to_json(net, str(held := tmp_path / "held.json"))
    (tmp_path / "gen").mkdir()
    found = against(placed_and_solved(held, tmp_path / "gen"), held)
    assert found.against["held_meter_error_kw"] < 10  # only the losses differ, by its vars

    net.line.loc[0, "max_i_ka"] = 0.01
    pandapower.to_json(net, str(file))
    assert "a rating is passed" in against(run, file).faults[0]
    net.load.loc[0, "in_service"] = False
    pandapower.to_json(net, str(file))
    with pytest.raises(InputError, match="out of service: load-0"):
        against(run, file)


@pytest.mark.slow
def test_phases_are_replayed_in_pandapower(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    net = pandapower.create_empty_network()
    grid, near, far = pandapower.create_buses(net, 3, 0.4, name=["grid", "near", "far"])
    pandapower.create_ext_grid(net, grid, s_sc_max_mva=1000, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"r0_ohm_per_km": 1.2, "x0_ohm_per_km": 0.4, "c0_nf_per_km": 0}
    for start, end in ((grid, near), (near, far)):
        pandapower.create_line_from_parameters(net, start, end, 0.2, 0.3, 0.1, 0, 0.3, **zero)
    pandapower.create_load(net, near, 0.01, 0.002)
    pandapower.create_asymmetric_load(net, far, p_a_mw=0.012, p_b_mw=0.001, q_a_mvar=0.003)
    pandapower.create_asymmetric_load(net, near, p_b_mw=0.004, type="delta")
    pandapower.to_json(net, str(file := tmp_path / "net.json"))

    run = placed_and_solved(file, tmp_path)
    assert run.scenario.feeder.is_unbalanced
    assert_agrees(against(run, file))
    (tmp_path / "merged").mkdir()
    found = against(placed_and_solved(file, tmp_path / "merged", balanced=True), file)
    assert "below its limit at bus far (phase a)" in found.faults[0]
