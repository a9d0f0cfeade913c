"""Another program holds a peer's port for a moment. ZeroMQ alone would never call again."""

import contextlib
import socket

import msgpack
import pytest

from feederflex.protocol.keys import new_keys
from feederflex.protocol.remote import Address, Answering, Peer, Redialling
from feederflex.protocol.transport import Transport
from feederflex.protocol.uploader import JournalUploader
from tests.support.small_feeders import wait_until

# ZeroMQ's greeting, version 3.1, from a socket with no encryption.
UNENCRYPTED = (b"\xff" + bytes(8) + b"\x7f\x03\x01NULL").ljust(64, b"\0")
each_stranger = pytest.mark.parametrize(
    "greeting", [b"SSH-2.0-Other\r\n", UNENCRYPTED], ids=["text", "zeromq"]
)


@pytest.fixture
def stranger():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(10)
        yield server


def answer_once(stranger, greeting):
    connection, _ = stranger.accept()
    with connection, stranger, contextlib.suppress(ConnectionError):
        connection.settimeout(10)
        connection.sendall(greeting)
        while connection.recv(1024):  # until the caller has given up
            pass


@each_stranger
@pytest.mark.parametrize("kind", [Transport, Redialling])
def test_a_neighbour_is_called_again(kind, stranger, greeting):
    ours, theirs = new_keys(), new_keys()
    address = f"tcp://{Address(*stranger.getsockname())}"
    with contextlib.closing(kind(ours, {"b": theirs.public}, 1024)) as caller:
        caller.route({"b": address})
        answer_once(stranger, greeting)
        with contextlib.closing(Transport(theirs, {"a": ours.public}, 1024, address)) as peer:
            arrivals = wait_until(lambda: caller.send("b", b"hello") or peer.wait(0.05)[0], 10)
    assert arrivals[0] == ({"a"}, b"hello")


@each_stranger
def test_the_collector_is_called_again(stranger, greeting):
    ours, theirs, address = new_keys(), new_keys(), Address(*stranger.getsockname())
    with contextlib.closing(JournalUploader([], b"token", ours, Peer(address, theirs.public))):
        answer_once(stranger, greeting)
        collector = Answering(theirs, {"a": ours.public}, 1024, f"tcp://{address}")
        with contextlib.closing(collector):
            ((names, data),) = wait_until(lambda: collector.wait(0.05)[0], 10)
    assert (names, msgpack.unpackb(data)[1]) == ({"a"}, b"token")
