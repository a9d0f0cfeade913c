"""Who may speak to an agent and to the collector, and where secret keys go."""

import contextlib
import dataclasses
import random
import socket
import time

import msgpack
import numpy as np
import psutil
import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

import feederflex
from feederflex.agents.hosting.notices import Advanced, Broken, Ledger, Report, Silence
from feederflex.agents.processes.journal import Journal, Outcome
from feederflex.agents.setup import FLEXIBLE, SUBTREE
from feederflex.coordinator.runtimes import processes
from feederflex.protocol import plain
from feederflex.protocol.frames import UNNUMBERED, Frame, run_key, seal, unseal
from feederflex.protocol.keys import new_keys
from feederflex.protocol.transport import Transport
from feederflex.protocol.uploader import JournalUploader
from tests.support.deployment import CHAIN, COLLECTOR, Bench
from tests.support.runs import FORK, assert_same_answer, events, exactly, simulate, total
from tests.support.small_feeders import TIMEOUT_S, wait_until

SOUND = {SUBTREE: np.ones(5).tobytes(), FLEXIBLE: np.ones(2).tobytes()}
UNSOUND = {
    "nan": SOUND | {SUBTREE: np.full(5, np.nan).tobytes()},
    "infinity": SOUND | {SUBTREE: np.full(5, np.inf).tobytes()},
    "wrong shape": SOUND | {SUBTREE: np.ones(4).tobytes()},
    "part of a number": SOUND | {SUBTREE: b"odd"},
    "unknown field": SOUND | {"unknown": bytes(8)},
    "no map": [1, 2],
}
NOISE = [random.Random(size).randbytes(size) for size in range(100)]


def forged(token, fields=SOUND, sender="3", number=0):
    """For bus 2. As it stands, the very message that it awaits."""
    frame = Frame(sender, "2", 0, 1, 0, 0, 0, False, number, 0, msgpack.packb(fields))
    return seal(frame, run_key(token))


@contextlib.contextmanager
def calling(address, keys, server_key):
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.linger, dealer.reconnect_ivl = 0, -1
        if keys:
            dealer.curve_serverkey = server_key.encode()
            dealer.curve_publickey = keys.public.encode()
            dealer.curve_secretkey = keys.secret.encode()
        with dealer.get_monitor_socket() as monitor:
            monitor.linger, monitor.rcvtimeo = 0, 1000 * TIMEOUT_S
            dealer.connect(f"tcp://{address}")
            try:
                yield dealer, monitor
            finally:
                dealer.disable_monitor()


def is_admitted(address, keys, server_key, data):
    """Offers the data, and tells whether the handshake succeeded."""
    with calling(address, keys, server_key) as (dealer, monitor):
        with contextlib.suppress(zmq.Again):
            dealer.send(data, zmq.DONTWAIT)
        ends = (zmq.EVENT_HANDSHAKE_SUCCEEDED, zmq.EVENT_DISCONNECTED)
        while (event := recv_monitor_message(monitor)["event"]) not in ends:
            pass
        return event == zmq.EVENT_HANDSHAKE_SUCCEEDED


class Neighbour:
    """The test stands in for a neighbour of bus 2, with its real key."""

    def __init__(self, bench, bus):
        self.config, self._serial = bench.config(bus), 1
        self.target = self.config.peers["2"]
        peers = {"2": self.target.public_key}
        self.transport = Transport(self.config.keys, peers, 1 << 16, f"tcp://{self.config.listen}")
        self.transport.route({"2": f"tcp://{self.target.address}"})

    def taken_after(self, *frames):
        """How many of this neighbour's messages bus 2 has accepted, once it has read these."""
        for data in frames:
            self.transport.send("2", data)
        key, first = run_key(self.config.token), self._serial + 1
        deadline = time.monotonic() + TIMEOUT_S
        while time.monotonic() < deadline:
            self._serial += 1
            probe = Frame(self.config.bus, "2", 0, self._serial, 0, 0, 0, True, UNNUMBERED, 0, b"")
            self.transport.send("2", seal(probe, key))
            for _, data in self.transport.wait(0.2)[0]:
                if (answer := unseal(data, key)).seen >= first:
                    return answer.received
        raise AssertionError("bus 2 does not answer")


@pytest.fixture(scope="module")
def victim(tmp_path_factory):
    """Bus 2 of 0-1-2-3, alone."""
    with Bench(tmp_path_factory.mktemp("victim"), FORK, faults={"lost_after_s": 3600}) as bench:
        bench.start("2")
        bench.wait_for("2", "listening")
        yield bench


@pytest.fixture(scope="module")
def child(victim):
    neighbour = Neighbour(victim, "3")
    yield neighbour
    neighbour.transport.close()


def test_a_true_neighbour_is_heard(child):
    """So the refusals below are for the one thing that each changes."""
    taken = child.taken_after()
    assert child.taken_after(forged(child.config.token, number=taken)) == taken + 1
    assert is_admitted(child.target.address, child.config.keys, child.target.public_key, b"")


@pytest.mark.parametrize(
    "who", ["no CURVE", "unknown key", "stolen public key", "far bus", "collector", "other run"]
)
def test_nobody_else_can_connect(who, victim, child, tmp_path):
    keys = {
        "no CURVE": lambda: None,
        "unknown key": new_keys,
        "stolen public key": lambda: dataclasses.replace(
            new_keys(), public=child.config.keys.public
        ),
        "far bus": lambda: victim.config("4").keys,
        "collector": lambda: victim.config(COLLECTOR).keys,
        "other run": lambda: Bench(tmp_path, FORK).config("3").keys,
    }[who]()
    taken = child.taken_after()
    data = forged(child.config.token, number=taken)
    assert not is_admitted(child.target.address, keys, child.target.public_key, data)
    assert child.taken_after() == taken


def test_a_caller_does_not_talk_to_an_agent_with_the_wrong_key(child):
    assert not is_admitted(child.target.address, child.config.keys, new_keys().public, b"")


def test_a_neighbour_cannot_speak_as_another(victim, child):
    taken, parent = child.taken_after(), Neighbour(victim, "1")
    try:
        assert parent.taken_after(forged(child.config.token, number=taken)) == 0
    finally:
        parent.transport.close()
    assert child.taken_after() == taken


def test_a_message_of_another_run_is_dropped_even_from_a_neighbour(child, tmp_path):
    taken, token = child.taken_after(), Bench(tmp_path, FORK).config("3").token
    assert child.taken_after(forged(token, number=taken)) == taken


@pytest.mark.parametrize("fields", UNSOUND.values(), ids=UNSOUND)
def test_an_unsound_message_is_dropped(fields, child):
    taken = child.taken_after()
    assert child.taken_after(forged(child.config.token, fields, number=taken)) == taken


def test_an_oversize_frame_ends_only_its_own_connection(child):
    taken = child.taken_after()
    address, server_key = child.target
    with calling(address, child.config.keys, server_key) as (dealer, monitor):
        dealer.send(bytes(1 << 22))
        while recv_monitor_message(monitor)["event"] != zmq.EVENT_DISCONNECTED:
            pass
    assert child.taken_after(*NOISE) == taken


def test_a_recorded_connection_is_unreadable_and_cannot_be_played_again():
    server, client, secret = new_keys(), new_keys(), b"the load of bus three"
    with contextlib.ExitStack() as stack:
        listener = Transport(server, {"3": client.public}, 1 << 16)
        caller = Transport(client, {"2": server.public}, 1 << 16)
        stack.callback(listener.close)
        stack.callback(caller.close)
        address = "127.0.0.1", int(listener.address.rpartition(":")[2])
        tap = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        tap.settimeout(TIMEOUT_S)
        caller.route({"2": f"tcp://127.0.0.1:{tap.getsockname()[1]}"})
        caller.send("2", secret)
        near = stack.enter_context(tap.accept()[0])
        far = stack.enter_context(socket.create_connection(address))
        recorded = bytearray()

        def relay():
            with contextlib.suppress(BlockingIOError):
                recorded.extend(data := near.recv(1 << 16, socket.MSG_DONTWAIT))
                far.sendall(data)
            with contextlib.suppress(BlockingIOError):
                near.sendall(far.recv(1 << 16, socket.MSG_DONTWAIT))
            return listener.wait(0)[0]

        assert wait_until(relay) == [({"3"}, secret)]
        assert secret not in recorded

        again = stack.enter_context(socket.create_connection(address))
        again.sendall(recorded)

        def is_closed():
            assert not listener.wait(0)[0]
            try:
                return not again.recv(1 << 16, socket.MSG_DONTWAIT)
            except OSError as error:
                return isinstance(error, ConnectionError)

        wait_until(is_closed)
        assert not listener.wait(0.1)[0]


@pytest.mark.slow
def test_a_run_under_all_this_counts_it_and_gives_the_same_answer(tmp_path):
    with Bench(tmp_path / "out", FORK) as bench:
        bench.start(COLLECTOR, *"0124")
        bench.wait_for("2", "listening")
        own = bench.config("3")
        address, server_key = own.peers["2"]
        assert not is_admitted(address, new_keys(), server_key, forged(own.token))
        strays = [*NOISE, forged(own.token, sender="1"), forged(own.token, sender="4")]
        rejected = [forged(own.token, fields) for fields in UNSOUND.values()] + [forged(b"other")]
        with calling(address, own.keys, server_key) as (dealer, _):
            dealer.send_multipart([b"several", b"parts"])
            for data in [*strays, *rejected]:
                dealer.send(data)

            # Bus 3 also tries to report as others, and to report nonsense.
            journal = Journal(tmp_path / "lies", own.token)
            lies = [
                Report(
                    "4",
                    0,
                    "converged",
                    1,
                    np.zeros((2, 2, 2, 2)),
                    np.zeros((2, 2)),
                    [],
                    Ledger(),
                    0.0,
                ),
                Report("3", 0, "converged", 1, np.zeros(3), np.zeros((2, 2)), [], Ledger(), 0.0),
                Report("3", 0, "undecided", 1, None, None, ["4"], Ledger(), 0.0),
                Report("3", 0, "undecided", 1, None, None, [], "no ledger", 0.0),
                Silence("3", "4", True, 1.0, 1, 1.0),
                Broken("0", False, "", "", 1, 1.0),
                Outcome("1", "failed", ""),
                Advanced(5),
            ]
            journal.append(*map(plain.pack, lies), *NOISE[1:])
            with contextlib.closing(
                JournalUploader(journal.entries, own.token, own.keys, own.collector)
            ) as liar:
                wait_until(lambda: liar.has_delivered)
            assert not is_admitted(own.collector.address, new_keys(), own.collector.public_key, b"")
            assert not is_admitted(own.collector.address, None, None, b"")

            bench.start("3")
            assert bench.exit_codes(COLLECTOR, *"01234") == [0] * 6
        result = bench.result()
        secrets = [bench.config(bus).keys.secret for bus in (COLLECTOR, *"01234")]
    assert_same_answer(result, simulate(FORK, algorithm="admm"))
    assert total(result, "rejected") == len(rejected)
    assert result.agents["stray_frames"][result.agents["bus"] == "2"] == len(strays) + 2
    assert [event["bus"] for event in events(result, "refused")] == ["3"]
    holders = [path for path in files_in(bench.path) if shows(path.read_bytes(), secrets)]
    assert [path.name for path in holders] == ["secret.key"] * 6


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def shows(data, secrets):
    forms = [form for key in secrets for form in (key.encode(), zmq.utils.z85.decode(key))]
    return any(form in data for form in forms)


def test_a_local_run_listens_on_loopback_and_shows_no_secret(tmp_path, monkeypatch):
    """It is looked at as its hosts are about to be told to finish."""
    keys, listening, shown = [], [], []
    finish, before = processes.ProcessDriver._finish, psutil.Process().children(recursive=True)

    def look_then_finish(cluster):
        keys.extend(process.keys.secret for process in cluster._processes)
        ours = [p for p in psutil.Process().children(recursive=True) if p not in before]
        for process in (psutil.Process(), *ours):
            shown.append(" ".join([*process.cmdline(), *process.environ().values()]).encode())
        for process in ours:
            listening.extend(c.laddr.ip for c in process.net_connections() if c.status == "LISTEN")
        shown.extend(path.read_bytes() for path in files_in(tmp_path))
        finish(cluster)

    monkeypatch.setattr(processes.ProcessDriver, "_finish", look_then_finish)
    feederflex.run(CHAIN, out=tmp_path, trace=True, **exactly(70))
    shown.extend(path.read_bytes() for path in files_in(tmp_path))
    assert listening == ["127.0.0.1"] * 3
    assert len(set(keys)) == 3
    assert any(data.startswith(b"feederflex checkpoint") for data in shown)
    assert not any(shows(data, keys) for data in shown)


def test_a_deployed_agent_listens_on_loopback_and_shows_no_secret(victim):
    process = psutil.Process(victim.processes["2"].pid)
    listening = [c.laddr for c in process.net_connections() if c.status == "LISTEN"]
    assert listening == [("127.0.0.1", victim.config("2").listen.port)]
    shown = " ".join([*process.cmdline(), *process.environ().values(), victim.output("2")])
    assert not shows(shown.encode(), [victim.config("2").keys.secret])


def test_a_second_agent_in_one_folder_is_refused(victim):
    with pytest.raises(feederflex.InputError, match="its agent is running"):
        feederflex.agent(victim.folder("2"))
    with pytest.raises(feederflex.InputError, match="its agent is running"):
        feederflex.deploy(FORK, out=victim.path, force=True)
