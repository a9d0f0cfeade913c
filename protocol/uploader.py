"""Takes a journal to the collector, in a thread, so that the solve never waits for it.

The uploader sends [format, token, session, first, entries], and the collector answers
[session, stored, ending]. A session is one start of the collector. In each, the journal is sent
from its beginning, and the collector skips what it already has.
"""

import contextlib
import secrets
import threading
import time
from collections.abc import Iterator, Sequence

import msgpack
import zmq

from feederflex.protocol.keys import Keys
from feederflex.protocol.remote import REDIAL, Peer, Resolver

FORMAT = 1
# It calls even with nothing to say: the collector learns that it lives, and it that a run is over.
CALL_EVERY_S = 0.5
BATCH_BYTES = 1 << 18
_ANSWER_WITHIN_S = 3.0
_LOOK_EVERY_S = 0.05
_LARGEST_ANSWER_BYTES = 1 << 12


class JournalUploader:
    """Uploads `entries`, which is the journal's own list and so grows."""

    def __init__(self, entries: Sequence[bytes], token: bytes, keys: Keys, collector: Peer) -> None:
        self.ending: str | None = None  # of the run, once the collector knows it
        self._entries, self._token, self._keys, self._collector = entries, token, keys, collector
        self._session, self._stored = b"", 0
        self._resolver = Resolver({"": collector.address})
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    @property
    def has_delivered(self) -> bool:
        return self._stored == len(self._entries)

    def close(self) -> None:
        self._closed.set()
        self._resolver.close()
        self._thread.join()

    def _serve(self) -> None:
        with zmq.Context() as context:
            while not self._closed.is_set():
                if endpoint := self._resolver.endpoints.get(""):
                    with self._dealer(context) as dealer, _hang_ups(dealer) as hang_ups:
                        dealer.connect(endpoint)
                        self._converse(dealer, hang_ups, endpoint)
                self._closed.wait(_LOOK_EVERY_S)

    def _dealer(self, context: zmq.Context[zmq.Socket[bytes]]) -> zmq.Socket[bytes]:
        dealer = context.socket(zmq.DEALER)
        for option, value in REDIAL.items():
            dealer.set(option, value)
        dealer.linger, dealer.immediate, dealer.sndhwm = 0, True, 1
        dealer.maxmsgsize = _LARGEST_ANSWER_BYTES
        dealer.curve_serverkey = self._collector.public_key.encode()
        dealer.curve_publickey = self._keys.public.encode()
        dealer.curve_secretkey = self._keys.secret.encode()
        return dealer

    def _converse(
        self, dealer: zmq.Socket[bytes], hang_ups: zmq.Socket[bytes], endpoint: str
    ) -> None:
        """Send one batch at a time, until this is closed, or the collector moves or hangs up.

        ZeroMQ would not call again after a protocol error, as when another program held the port.
        """
        call_at, is_answered = 0.0, True
        while not self._closed.is_set() and endpoint == self._resolver.endpoints[""]:
            now, has_hung_up = time.monotonic(), hang_ups.poll(0)
            if now >= call_at or (is_answered and not self.has_delivered):
                with contextlib.suppress(zmq.Again):
                    dealer.send(self._batch(), zmq.DONTWAIT)
                    call_at, is_answered = now + _ANSWER_WITHIN_S, False
            if dealer.poll(round(1000 * _LOOK_EVERY_S)):
                with contextlib.suppress(ValueError, TypeError):
                    self._hear(*msgpack.unpackb(dealer.recv()))
                    call_at, is_answered = now + CALL_EVERY_S, True
            elif has_hung_up:
                return

    def _batch(self) -> bytes:
        entries, size = [], 0
        unsent = self._entries[self._stored :] if self._session else []
        for entry in unsent:
            entries.append(entry)
            if (size := size + len(entry)) >= BATCH_BYTES:
                break
        return bytes(msgpack.packb([FORMAT, self._token, self._session, self._stored, entries]))

    def _hear(self, session: bytes, stored: int, ending: str | None) -> None:
        known = self._stored if session == self._session else 0
        self._stored = min(max(known, int(stored)), len(self._entries))
        self._session, self.ending = session, ending or self.ending


@contextlib.contextmanager
def _hang_ups(dealer: zmq.Socket[bytes]) -> Iterator[zmq.Socket[bytes]]:
    """Return a socket that is readable once the dealer has lost a connection."""
    address = f"inproc://{secrets.token_hex(8)}"  # an earlier one may not be free yet
    with dealer.get_monitor_socket(zmq.EVENT_DISCONNECTED, address) as monitor:
        try:
            yield monitor
        finally:
            dealer.disable_monitor()
