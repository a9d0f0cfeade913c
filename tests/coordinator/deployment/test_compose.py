"""The Compose files: current, valid, and run service by service in network namespaces."""

import os
import shutil
import subprocess
import time
from collections import Counter

import pytest
import yaml

import feederflex
from feederflex.agents.hosting.notices import Advanced, Fired
from feederflex.coordinator.deployment import compose
from feederflex.coordinator.deployment.config import folder_name, read_config
from feederflex.scenarios.format.reader import load
from feederflex.scenarios.problem import build_problem
from tests.support import namespaces
from tests.support.deployment import CHAIN, entries_of
from tests.support.namespaces import SOURCE, Composition
from tests.support.runs import FORK, assert_same_answer, exactly, partition, simulate
from tests.support.small_feeders import wait_until

OWN = SOURCE / "docker-compose.yml"


@pytest.fixture
def _namespaces():
    if reason := namespaces.why_not():
        pytest.skip(reason)


def test_the_projects_file_is_current():
    assert OWN.read_text() == compose.for_project(), "its first line says how to renew it"


def test_each_service_is_not_root_and_sees_only_its_own_folder():
    services = yaml.safe_load(OWN.read_text())["services"]
    assert {service["user"] for service in services.values()} == {"${FEEDERFLEX_USER:-1000:1000}"}
    assert services.pop("set-up")["network_mode"] == "none"
    assert len(services) == 37 + 1
    for name, service in services.items():
        assert service["volumes"] == [f"./deployment/{name}:/agent"]
        assert "ports" not in service
    assert "/deployment/" in (SOURCE / ".gitignore").read_text().split()


def test_compose_accepts_both_files(tmp_path):
    tools = (t for t in (["docker-compose"], ["docker", "compose"]) if shutil.which(t[0]))
    options = {"capture_output": True, "text": True, "timeout": 60}
    tool = next((t for t in tools if not subprocess.run([*t, "version"], **options).returncode), [])
    if not tool:
        pytest.skip("install docker-compose")
    feederflex.deploy(FORK, out=tmp_path)
    for file, count in ((OWN, 39), (tmp_path / "docker-compose.yml", 6)):
        done = subprocess.run([*tool, "-f", file, "config", "--services"], **options)
        assert (done.returncode, len(done.stdout.split())) == (0, count), done.stderr


@pytest.mark.parametrize("sudo", [{}, {"SUDO_UID": "1234", "SUDO_GID": "56"}, {"SUDO_UID": "0"}])
def test_the_services_user_owns_the_folders_and_is_not_root(sudo, tmp_path, monkeypatch):
    monkeypatch.delenv("SUDO_UID", raising=False)
    for key, value in sudo.items():
        monkeypatch.setenv(key, value)
    files = feederflex.deploy(CHAIN, out=tmp_path)
    found = [path.stat() for file in files for path in (file.parent, *file.parent.iterdir())]
    ((uid, gid),) = {(each.st_uid, each.st_gid) for each in found}
    assert uid == (os.geteuid() or int(sudo.get("SUDO_UID", 0)) or 1000)
    services = yaml.safe_load((tmp_path / "docker-compose.yml").read_text())["services"]
    assert {s["user"] for s in services.values()} == {f"${{FEEDERFLEX_USER:-{uid}:{gid}}}"}


def test_only_a_container_accepts_a_key_with_the_mode_of_a_windows_folder(tmp_path, caplog):
    file = feederflex.deploy(CHAIN, out=tmp_path)[1]
    keys = read_config(file).keys
    file.with_name("secret.key").chmod(0o777)
    assert read_config(file, in_container=True).keys == keys
    assert "has mode 777" in caplog.text
    for mode, in_container in ((0o777, False), (0o644, True)):
        file.with_name("secret.key").chmod(mode)
        with pytest.raises(feederflex.InputError, match="chmod 600"):
            read_config(file, in_container)


def test_no_network_holds_a_thousand_containers_and_all_peers_share_one():
    buses = build_problem(load("synthetic:1100")).buses
    file = yaml.safe_load(compose.for_deployment(buses, "1:1"))
    joined = {name: set(service["networks"]) for name, service in file["services"].items()}
    sizes = Counter(network for networks in joined.values() for network in networks)
    assert sizes.keys() == file["networks"].keys()
    assert max(sizes.values()) < 1000
    for bus in buses:
        for peer in (None, *bus.neighbours):
            assert joined[folder_name(bus.name)] & joined[folder_name(peer)]


def latest_iteration(folder):
    return max((entry.iteration for entry in entries_of(folder, Advanced)), default=0)


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.usefixtures("_namespaces")
def test_ieee37_survives_real_loss_a_real_partition_and_a_killed_service(tmp_path):
    with namespaces.the_projects_own(tmp_path) as composition:
        deployment = composition.project / "deployment"
        composition.lose(percent=2)
        composition.up()
        wait_until(lambda: latest_iteration(deployment / "bus-799") >= 10, 300)
        composition.cut("bus-701", "bus-702")
        time.sleep(4)
        stalled_at = latest_iteration(deployment / "bus-799")
        time.sleep(6)
        assert latest_iteration(deployment / "bus-799") == stalled_at
        assert composition.heal("bus-701", "bus-702") > 0
        composition.kill("bus-709")
        assert set(composition.wait(480).values()) == {0}
        assert composition.dropped("loss", composition.agents) > 0

        result = feederflex.read_run(deployment / "collector" / "run")
        assert_same_answer(result, simulate("ieee37"))
        assert stalled_at < result.iterations
        assert result.agents["bus"][result.agents["restarts"] > 0].tolist() == ["709"]
        assert (result.folder / "summary.json").stat().st_uid == namespaces.USER_ID

        # A second start keeps the keys and the result.
        kept = [deployment / "bus-701" / "secret.key", result.folder / "summary.json"]
        before = [path.read_bytes() for path in kept]
        composition.up()
        assert set(composition.wait(240).values()) == {0}
        assert [path.read_bytes() for path in kept] == before


@pytest.mark.slow
@pytest.mark.usefixtures("_namespaces")
def test_a_deployments_own_file_runs_while_its_collector_is_cut_off(tmp_path):
    options = exactly(20) | {"algorithm": "admm", "encoding": "delta8"}
    feederflex.deploy(FORK, out=tmp_path / "out", **options)
    with Composition(tmp_path / "out" / "docker-compose.yml", tmp_path) as composition:
        composition.cut("collector", "bus-0")
        composition.up()
        wait_until(lambda: latest_iteration(tmp_path / "out" / "bus-0") == 20)
        wait_until(lambda: composition.dropped("cut", ["collector"]))
        composition.heal("collector", "bus-0")
        assert set(composition.wait(180).values()) == {4}
    result = feederflex.read_run(tmp_path / "out" / "collector" / "run")
    assert_same_answer(result, simulate(FORK, **options))


@pytest.mark.slow
@pytest.mark.usefixtures("_namespaces")
def test_machines_of_a_hosts_file_find_one_that_comes_back_at_a_new_address(tmp_path):
    out, hosts = tmp_path / "out", tmp_path / "hosts.csv"
    hosts.write_text("bus,host\ncollector,10.77.0.2\n0,10.77.0.3\n1,bus-1\n2,bus-2\n")
    hold = {"faults": [partition(["1", "2"], 2, seconds=3)]}
    feederflex.deploy(CHAIN, out=out, hosts=hosts, faults=hold, algorithm="admm")
    with Composition(out / "docker-compose.yml", tmp_path) as composition:
        for service in composition.services.values():
            service["command"] = [word for word in service["command"] if word != "--compose"]
        composition.up()
        wait_until(lambda: entries_of(out / "bus-1", Fired))
        composition.kill("bus-1")
        composition.move("bus-1", "10.77.0.99")
        assert set(composition.wait(180).values()) == {0}
    result = feederflex.read_run(out / "collector" / "run")
    assert_same_answer(result, simulate(CHAIN, algorithm="admm"))
    assert result.agents["restarts"].tolist() == [0, 1, 0]
