"""Saved state is used only for the inputs and the bus that it was computed from."""

import json
import shutil
from dataclasses import dataclass, replace

import pytest

import feederflex
from feederflex.agents.processes.checkpoint_files import FolderStore, save_file
from feederflex.coordinator.results.folder import RunFolder
from feederflex.coordinator.runtimes.supervisor import Supervisor
from feederflex.coordinator.settings.checking import check_settings
from feederflex.coordinator.settings.differences import without_defaults
from feederflex.coordinator.settings.options import Settings, options_among
from feederflex.coordinator.settings.snapshot import changed_settings
from tests.golden.test_stored_files import GOLDEN, OPTIMUM_KW, UPGRADE_STEP, contents, settle

VILLAGE = GOLDEN / "scenarios/by-hand/village.toml"
FARM, SCHOOL = "farm-c8cf701f30.checkpoint", "school-d64debd942.checkpoint"


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def assert_refused(call, folder, message):
    before = contents(folder)
    with pytest.raises(feederflex.InputError, match=message):
        call(folder)
    assert contents(folder) == before


@pytest.fixture(scope="module")
def stopped_once(tmp_path_factory):
    hear = Supervisor.hear

    def hear_then_stop(collector, notice):
        hear(collector, notice)
        if collector.iteration > 70:
            collector.end("interrupted")

    out = tmp_path_factory.mktemp("stopped")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Supervisor, "hear", hear_then_stop)
        with pytest.raises(feederflex.Interrupted):
            feederflex.run(VILLAGE, set=UPGRADE_STEP, out=out, processes=2)
    return out


@pytest.fixture
def stopped(stopped_once, tmp_path):
    return shutil.copytree(stopped_once, tmp_path / "run")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("scenario.toml", "_kwh = 50.0", "_kwh = 80", "store.capacity_kwh was 50.0, and is now 80"),
        ("scenario.toml", '"log"', '"quadratic"', "objective.utility was 'log'"),
        ("profiles.csv", "11:00,0.", "11:00,0.1", r"profiles.csv: has changed: .*\[1\] was"),
        ("faults.toml", '"reliable"', '"best-effort"', "faults.toml: has changed: delivery"),
        ("summary.json", '"float64"', '"delta8"', "summary.json: has changed: encoding"),
    ],
)
def test_resume_names_an_edit_and_alters_nothing(stopped, file, old, new, message):
    edit(stopped / file, old, new)
    assert_refused(feederflex.resume, stopped, message)


def test_saving_again_is_no_edit(stopped):
    edit(stopped / "scenario.toml", "_kwh = 50.0", "_kwh = 50")
    edit(stopped / "scenario.toml", '"village"', '"hamlet"  # renamed')
    for name in ("scenario.toml", "profiles.csv", "faults.toml"):
        text = (stopped / name).read_text()
        (stopped / name).write_text(text, encoding="utf-8-sig", newline="\r\n")
    result = feederflex.resume(stopped)
    assert result.status == "converged"
    assert "gap" not in result.summary  # the agents' own proof stands
    assert min(e["checkpoint"] for e in result.events if e["event"] == "rejoin") >= 64
    assert result.geomean_width_kw == pytest.approx(OPTIMUM_KW, rel=2e-3)


def test_a_later_option_or_key_is_no_edit(stopped):
    summary = json.loads((stopped / "summary.json").read_text())
    settings = check_settings(options_among(summary))
    del summary["processes"]
    assert not changed_settings(Settings.unchecked(summary), replace(settings, processes=None))
    assert (
        changed_settings(Settings.unchecked(summary), settings)
        == "processes was not set, and is now 2"
    )

    @dataclass
    class Then:
        ms: float

    @dataclass
    class Later(Then):
        shape: str = "even"

    assert without_defaults(Then(1)) == without_defaults(Later(1))
    assert without_defaults(Then(1)) != without_defaults(Later(1, "odd"))


def test_a_stranger_among_the_checkpoints_is_named(stopped):
    folder = stopped / "checkpoints"
    store = FolderStore(folder)
    save_file(folder / SCHOOL, store.load("school"))  # it may have shared its host's file
    save_file(folder / FARM, store.load("farm") | {"token": b"another"})
    assert_refused(feederflex.resume, stopped, f"{FARM}: is another run's")
    for source, message in [
        (folder / SCHOOL, "is the checkpoint of bus school, not of bus farm"),
        (GOLDEN / "interrupted/pcpm/checkpoints" / FARM, "is another run's"),
        (RunFolder(stopped).history, "is not an agent's checkpoint"),
    ]:
        shutil.copy(source, folder / FARM)
        assert_refused(feederflex.resume, stopped, f"{FARM}: {message}")


def test_a_stranger_in_a_shared_file_is_named_by_that_file(stopped):
    folder = stopped / "checkpoints"
    store = FolderStore(folder)
    states = {bus: store.load(bus) for bus in ("grid", "7", "farm", "school")}
    for file in folder.glob("*.checkpoint*"):
        file.unlink()
    with store.together("7") as save:
        for bus, state in states.items():
            save(bus, state | {"token": b"another"})
    assert_refused(feederflex.resume, stopped, r"7\.checkpoints: is another run's")


def test_in_a_folder_of_the_first_release_too(tmp_path):
    folder = shutil.copytree(GOLDEN / "interrupted/pcpm", tmp_path / "run")
    shutil.copy(folder / "checkpoints" / SCHOOL, folder / "checkpoints" / FARM)
    assert_refused(feederflex.resume, folder, f"{FARM}: does not fit bus farm")


@pytest.mark.slow
def test_an_edit_to_a_folder_of_the_first_release_gives_the_new_optimum(tmp_path):
    folder = shutil.copytree(GOLDEN / "interrupted/pcpm", tmp_path / "run")
    edit(folder / "scenario.toml", "_kwh = 50.0", "_kwh = 80")
    best = feederflex.central(folder / "scenario.toml", set=UPGRADE_STEP, out=tmp_path / "best")
    best_kw = best.geomean_width_kw
    assert best_kw > 1.01 * OPTIMUM_KW
    result = feederflex.resume(folder)
    assert result.bound_kw == pytest.approx(best_kw)
    assert result.status == "converged"
    assert result.geomean_width_kw == pytest.approx(best_kw, rel=1e-3)


@pytest.fixture
def deployed(tmp_path):
    feederflex.deploy(VILLAGE, set=UPGRADE_STEP, out=tmp_path / "site", wait_s=1)
    return tmp_path / "site"


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("collector/scenario.toml", "_kwh = 50.0", "_kwh = 80", "store.capacity_kwh was 50"),
        ("bus-farm/bus.json", '"v_min": 0.', '"v_min": 0.1', "bus.json: has changed: bus.v_min"),
        ("bus-farm/agent.toml", "= 0.001", "= 0.01", "agent.toml: has changed: tolerance"),
        ("bus-farm/faults.toml", '"fail"', '"exclude"', "faults.toml: has changed: on_lost"),
    ],
)
def test_a_deployed_folder_names_an_edit(deployed, file, old, new, message):
    edit(deployed / file, old, new)
    assert_refused(feederflex.agent, (deployed / file).parent, message)


def test_a_deployed_folder_needs_its_own_snapshot(deployed):
    shutil.copy(deployed / "bus-7/snapshot.json", deployed / "bus-farm")
    assert_refused(feederflex.agent, deployed / "bus-farm", "snapshot.json: is missing, damaged")


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        (SCHOOL, FARM, "does not fit bus farm"),
        ("journal", "journal", "is the journal of bus school"),
    ],
)
def test_a_deployed_agent_names_another_buss_state(tmp_path, source, target, message):
    site = shutil.copytree(GOLDEN / "deployments/midway", tmp_path / "site")
    settle(site)
    shutil.copy(site / "bus-school/state" / source, site / "bus-farm/state" / target)
    assert_refused(feederflex.agent, site / "bus-farm", f"{target}: {message}")
