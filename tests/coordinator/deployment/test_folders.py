"""What `deploy` writes, and what it and `agent` refuse."""

import re
import shutil
import socket
import stat

import pytest

import feederflex
from feederflex import InputError
from feederflex.agents.processes.journal import Journal
from feederflex.coordinator.deployment.busfile import read_bus
from feederflex.coordinator.deployment.config import folder_name, read_config
from feederflex.protocol import plain
from feederflex.scenarios.problem import build_problem
from tests.support import ROOT
from tests.support.deployment import CHAIN, COLLECTOR, Bench
from tests.support.random_feeders import random_feeder
from tests.support.runs import FORK, crash, pause
from tests.support.small_feeders import VILLAGE, feederflex_command, renamed

HOSTS = "bus,host,port\ncollector,10.0.0.9,9000\n0,pi-a,\n1,pi-a,7400\n2,10.0.0.2,\n"


def deploy_on(hosts, tmp_path, scenario=CHAIN):
    (tmp_path / "hosts.csv").write_text(hosts)
    files = feederflex.deploy(scenario, out=tmp_path / "out", hosts=tmp_path / "hosts.csv")
    return {config.bus: config for config in map(read_config, files)}


@pytest.mark.parametrize("seed", range(6))
def test_a_bus_reads_back_to_the_bit(seed, tmp_path):
    scenario = random_feeder(seed, buses=6, slots=4)
    problem = build_problem(feederflex.load(scenario))
    for file, bus in zip(feederflex.deploy(scenario, out=tmp_path)[1:], problem.buses, strict=True):
        expected = bus, None if bus.line else problem.goal
        assert plain.pack(read_bus(file.with_name("bus.json"))) == plain.pack(expected)


def test_a_folder_holds_only_its_own_bus_and_is_private(tmp_path):
    bench = Bench(tmp_path, FORK)
    neighbours = {"0": "1", "1": "024", "2": "13", "3": "2", "4": "1"}
    for bus, expected in neighbours.items():
        folder = bench.folder(bus)
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        assert stat.S_IMODE((folder / "secret.key").stat().st_mode) == 0o600
        text = "".join(path.read_text() for path in folder.iterdir())
        assert set(re.findall(r"(?:load|battery)(\d)", text)) == {bus} - {"0"}
        for other in neighbours.keys() - {bus}:
            config = bench.config(other)
            assert config.keys.secret not in text
            assert (
                (config.keys.public in text) == (str(config.listen) in text) == (other in expected)
            )


def test_any_names_give_distinct_folders_that_are_host_names(tmp_path):
    names = {"grid": "collector", "square": "../É $x", "farm": "Farm", "school": "farm"}
    files = feederflex.deploy(renamed(VILLAGE, names), out=tmp_path)
    assert len({file.parent.name.lower() for file in files}) == 5
    assert all(re.fullmatch("[a-z][a-z0-9-]{0,61}[a-z0-9]", file.parent.name) for file in files)
    assert {read_config(file).bus for file in files} == {None, *names.values()}


def test_the_command_passes_its_options_on(tmp_path):
    options = "--algorithm pcpm --param mu=0.1 --encoding delta8 --tolerance 1e-5 --faults lossy"
    done = feederflex_command("deploy", "synthetic:3", "--out", tmp_path, *options.split())
    assert done.returncode == 0, done.stderr
    settings = read_config(next(tmp_path.glob("bus-*/agent.toml"))).settings
    assert (settings.params, settings.encoding, settings.tolerance) == ({"mu": 0.1}, "delta8", 1e-5)
    assert 'kind = "drop"' in next(tmp_path.glob("bus-*/faults.toml")).read_text()


@pytest.mark.parametrize(("plan", "seconds"), [(None, 60), ({}, 60), ({"lost_after_s": 10}, 10)])
def test_silence_is_borne_longer_unless_the_plan_says(plan, seconds, tmp_path):
    text = (Bench(tmp_path, faults=plan).folder("1") / "faults.toml").read_text()
    assert f"lost_after_s = {seconds}.0" in text


@pytest.mark.parametrize("fault", [crash("1", 3), pause("1", 3, 1)])
def test_faults_that_need_a_launcher_are_refused(fault, tmp_path):
    with pytest.raises(InputError, match=f"fault 1 .{fault['kind']}.: a deployment has no"):
        feederflex.deploy(CHAIN, out=tmp_path, faults={"faults": [fault]})
    assert not list(tmp_path.iterdir())


def test_only_force_replaces_a_deployment_and_nothing_else_is_replaced(tmp_path):
    (tmp_path / "bus-1").mkdir()  # as Docker may leave it
    token = Bench(tmp_path, FORK).config("1").token
    (tmp_path / "bus-notes").mkdir()
    with pytest.raises(InputError, match="--force"):
        feederflex.deploy(CHAIN, out=tmp_path)
    assert Bench(tmp_path, force=True).config("1").token != token
    kept = {"bus-0", "bus-1", "bus-2", "bus-notes", "collector", "docker-compose.yml"}
    assert {path.name for path in tmp_path.iterdir()} == kept
    (tmp_path / "bus-notes" / "docker-compose.yml").write_text("mine")
    with pytest.raises(InputError, match=r"would replace its docker-compose\.yml"):
        feederflex.deploy(CHAIN, out=tmp_path / "bus-notes", force=True)


def test_a_hosts_file_places_every_agent(tmp_path):
    configs = deploy_on(HOSTS, tmp_path)
    assert {bus: str(peer.address) for bus, peer in configs[COLLECTOR].peers.items()} == {
        "0": "pi-a:7401",
        "1": "pi-a:7400",
        "2": "10.0.0.2:7400",
    }
    assert [str(configs[bus].listen) for bus in "12"] == ["0.0.0.0:7400", "10.0.0.2:7400"]
    assert str(configs["2"].collector.address) == "10.0.0.9:9000"


def test_a_spreadsheets_hosts_file_reads_the_same(tmp_path):
    rows = [
        "Bench A",
        "Bus;Host;Port;Remarks",
        "Collector;PI-A;9000;desk",
        "0;pi-a;;",
        "1;b;;",
        "2;b;;",
    ]
    configs = deploy_on("\r\n".join(rows), tmp_path)
    assert str(configs["0"].collector.address) == "pi-a:9000"
    assert [configs[bus].listen.port for bus in "012"] == [7400, 7400, 7401]


def test_a_bus_may_be_called_collector(tmp_path):
    scenario = renamed(CHAIN, {"0": "0", "1": "1", "2": "collector"})
    configs = deploy_on("host,bus\na,_collector\nb,collector\nb,0\nb,1\n", tmp_path, scenario)
    assert configs["collector"].collector.address.host == "a"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2,10.0.0.2,\n", "", "has no row for 2"),
        ("collector,", "colector,", "line 2: bus: .* did you mean 'collector'"),
        ("2,10", "1,10", "line 5: bus: 1 has a row already"),
        ("0,pi-a,", "0,PI-A,7400", "line 4: port: pi-a:7400 is taken by 0"),
        ("9000", "70000", "line 2: port: must be a whole number"),
        ("9000", "http", "line 2: port: must be a whole number"),
        ("10.0.0.2,", "10.0.0.2:80,", "a port goes in its own column"),
        ("10.0.0.2", "10.0.0.256", "line 5: host: must be"),
        ("10.0.0.2", "fe80::1", "IPv4"),
        ("10.0.0.2", "", "line 5: host: must be"),
        ("10.0.0.9", "localhost", "collector: other machines cannot reach a loopback address"),
        (",port", ",prot", "did you mean 'port'"),
    ],
)
def test_a_faulty_hosts_file_is_refused(old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        deploy_on(HOSTS.replace(old, new), tmp_path)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("agent.toml", "format = 2", "format = 3", "newer than this feederflex"),
        ("agent.toml", "token = ", "nekot = ", "is not an agent.toml"),
        ("agent.toml", "wait_s", "wait", "did you mean 'wait_s'"),
        ("agent.toml", 'listen = "127.0.0.1:', 'listen = "127.0.0.1 ', "must be HOST:PORT"),
        ("agent.toml", 'bus = "2"', 'bus = "7"', "must be these buses: 0, 2"),
        ("agent.toml", '"admm"', '"amdm"', "no such algorithm"),
        ("agent.toml", "[collector]", "[[peers]]", "collector.: must be a table"),
        ("bus.json", '"format": 4', '"format": 5', "newer than this feederflex"),
        ("bus.json", '"slots": 2', '"slots": 3', "is damaged"),
        ("bus.json", "null}", "", "is damaged"),
        ("bus.json", '"bus": "1"', '"bus": "2"', "is bus 2's, not bus 1's"),
    ],
)
def test_a_damaged_folder_is_refused(file, old, new, message, tmp_path):
    folder = Bench(tmp_path, wait_s=1).folder("1")
    (folder / file).write_text((folder / file).read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        feederflex.agent(folder / "agent.toml")


def test_a_key_that_others_can_read_or_that_is_anothers_is_refused(tmp_path):
    bench = Bench(tmp_path, wait_s=1)
    shutil.copy(bench.folder("2") / "secret.key", bench.folder("1"))
    with pytest.raises(InputError, match="is not the key that belongs"):
        feederflex.agent(bench.folder("1"))
    (bench.folder("2") / "secret.key").chmod(0o640)
    with pytest.raises(InputError, match="chmod 600"):
        feederflex.agent(bench.folder("2"))


def test_a_taken_port_is_named(tmp_path):
    bench = Bench(tmp_path, wait_s=1)
    address = bench.config("1").listen
    with socket.create_server(address), pytest.raises(InputError, match=f"listen on {address}"):
        feederflex.agent(bench.folder("1"))


def test_containers_call_each_other_by_their_folders_names(tmp_path):
    config = Bench(tmp_path).config("1")
    moved = config.in_containers()
    assert moved.listen == ("0.0.0.0", config.listen.port)
    assert moved.peers["2"].address == (folder_name("2"), config.peers["2"].address.port)
    assert moved.collector.address.host == "collector"


def test_a_journal_cut_anywhere_keeps_its_whole_entries(tmp_path):
    path, entries = tmp_path / "journal", [b"first", b"second"]
    Journal(path, b"token").append(*entries)
    data = path.read_bytes()
    for length in range(len(data) + 1):
        path.write_bytes(data[:length])
        Journal(path, b"token").append(b"next")
        whole = [entry for entry in entries if entry in data[:length]]
        assert Journal(path, b"token").entries == [*whole, b"next"]
    with pytest.raises(ValueError, match="not a journal of this deployment"):
        Journal(path, b"other")


def test_force_removes_its_copy_of_a_plug_in_but_not_a_script_beside_it(tmp_path):
    feederflex.deploy(
        CHAIN, out=tmp_path, algorithm=f"{ROOT}/examples/price_signals.py:PriceSignals"
    )
    (tmp_path / "bus-1" / "mine.py").write_text("mine")
    feederflex.deploy(CHAIN, out=tmp_path, force=True)
    assert list(tmp_path.rglob("*.py")) == [tmp_path / "bus-1" / "mine.py"]
