"""One end of a reliable link: messages and the time in, frames and the next deadline out.

A message is sent again only on evidence: the peer has seen a later frame and still lacks it. A
time-out sends a small ping to get that evidence, so a slow link or a busy machine costs no
retransmissions. A message is kept until the peer's checkpoint covers it.

Ping, answer and message must all arrive in turn. If one frame in n does, that would take n³
pings. So under heavy loss a ping asks for copies, and the peer sends about n of each frame.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any

from feederflex.protocol.frames import ASIDE, UNNUMBERED, Frame
from feederflex.protocol.messages import Kind

# Time before the first ping. A link that has lost nothing waits out any stall of the machine,
# and twice as long as its last acknowledgement took.
CLEAN_PING_S = 0.25
LOSSY_PING_S = 0.004
# A time-out, in round trips.
PATIENCE = 1.5
# Pings slow down in proportion to the wait. Doubling would sit out a burst of loss for seconds.
BACKOFF = 1 / 8
# Shares of `lost_after_s`. After a worrying silence, a few hundred pings tell loss from death.
HEARTBEAT, WORRY, WORRIED_PING = 1 / 10, 1 / 4, 1 / 500
MOST_TIMED_PINGS = 64
# n is the median of so many steps in the peer's serial, since one outage says nothing about it.
STEPS_JUDGED = 15
# Milder loss is mended more cheaply one frame at a time.
HEAVY_LOSS_STEP, MOST_COPIES = 3, 32
# An honest peer runs only a few checkpoints ahead.
MOST_EARLY_MESSAGES = 1024
_SERIALS_PER_INCARNATION, _LARGEST_SERIAL = 2**40, 2**63
_NO_LOSS = (1,) * STEPS_JUDGED

# Called with each frame, the kind to count it as, and False if it was sent before a restart.
# Last comes the time at which its message was first sent.
Emit = Callable[[Frame, Kind, bool, float], None]


class Forgotten(Exception):
    """The peer lacks a message that it had called saved: its checkpoint was lost."""


@dataclass(slots=True)
class _Kept:
    kind: Kind
    iteration: int
    body: bytes
    serial: int | None = None  # of the frame that last carried it
    sent_at: float = inf  # unknown after a restart


class Link:
    """Numbers, acknowledges and repeats the messages between two buses, at one end.

    `incarnation` counts this end's restarts. Without `durable`, an arrival counts as saved.
    """

    def __init__(
        self,
        ends: tuple[str, str],
        emit: Emit,
        now: float,
        lost_after_s: float,
        incarnation: int = 0,
        durable: bool = True,
    ) -> None:
        self._ends, self._emit, self._durable = ends, emit, durable
        self._lost_after_s = lost_after_s
        self.heartbeat_s = HEARTBEAT * lost_after_s
        self._serial, self._seen = incarnation * _SERIALS_PER_INCARNATION, 0
        self.heard_at = self.echoed_at = now  # when the peer last spoke, and last had heard us
        self._sent_at = self._waiting_since = self._asked_at = now
        self._echo = 0
        self._pings: deque[tuple[int, float]] = deque(maxlen=MOST_TIMED_PINGS)  # serial, time
        self._round_trip_s, self.lossy = 0.0, incarnation > 0
        self._clean_ping_s = CLEAN_PING_S
        self._steps, self._copies = _NO_LOSS, 1
        self.begin_epoch(0)
        # After a restart, nothing is sent until the peer has said what it lacks.
        self.in_touch = incarnation == 0

    def begin_epoch(self, epoch: int) -> None:
        """Forget both streams."""
        self._epoch = epoch
        self._kept: dict[int, _Kept] = {}
        self._early: dict[int, Any] = {}
        self._numbered = self._acknowledged = self.received = self.saved = 0

    def send(self, kind: Kind, iteration: int, body: bytes, now: float) -> None:
        number = self._numbered
        self._numbered += 1
        kept = self._kept[number] = _Kept(kind, iteration, body, None, now)
        if number == self._acknowledged:
            self._waiting_since = now
        if self.in_touch:
            self._transmit(number, kept, now)
        self._copies = max(7 * self._copies // 8, 1)  # on a mended link, no ping would say so

    def send_once(self, kind: Kind, iteration: int, body: bytes, now: float) -> None:
        self._emit(self._frame(now, 0, UNNUMBERED, iteration, body), kind, True, now)

    def send_aside(self, kind: Kind, body: bytes, now: float) -> None:
        self._emit(self._frame(now, 0, ASIDE, 0, body), kind, True, now)

    def bypass(self, peer: "Link") -> None:
        """Count a message that the caller hands to the other end, and need not be kept."""
        self._numbered = self._acknowledged = peer.received = self._numbered + 1

    def receive(self, frame: Frame, message: Any, now: float) -> list[Any]:
        """Take a frame and the message decoded from it. Return the messages now due, in order."""
        self.heard_at = now
        if self._serial < frame.seen < _LARGEST_SERIAL:  # this end has lost count of its restarts
            self._serial = frame.seen
        if frame.epoch != self._epoch:
            self.acknowledge(now)  # which tells the peer of the new epoch
            return []
        due = []
        if frame.number == UNNUMBERED:
            due = [message] if frame.body else []
        elif 0 <= frame.number - self.received < MOST_EARLY_MESSAGES:
            self._early[frame.number] = message
            while self.received in self._early:
                due.append(self._early.pop(self.received))
                self.received += 1
        self._copies = min(frame.asks, MOST_COPIES) or self._copies
        if frame.serial > self._seen:
            self._hear_acknowledgement(frame, now)
        for _ in range(self._copies if frame.asks else 0):
            self.acknowledge(now)
        return due

    def acknowledge(self, now: float, asks: bool = False) -> None:
        wanted = self._copies_wanted() if asks else 0
        self._emit(self._frame(now, wanted, UNNUMBERED, 0, b""), "control", True, now)
        if asks:
            self._asked_at = now
            self._pings.append((self._serial, now))

    def call(self, now: float) -> None:
        """Ping until the peer answers in this epoch."""
        self.in_touch, self._waiting_since = False, now
        self.acknowledge(now, asks=True)

    def deadline(self) -> float:
        return min(self._sent_at + self.heartbeat_s, self._ping_at())

    def tick(self, now: float) -> None:
        if now >= self._ping_at():
            for _ in range((self._copies + 1) // 2 if self._is_waiting else 1):
                self.acknowledge(now, asks=True)
        elif now >= self._sent_at + self.heartbeat_s:
            self.acknowledge(now)

    @property
    def keeps_messages(self) -> bool:
        """Whether it holds a message that the peer could need again."""
        return bool(self._kept)

    @property
    def was_echoed(self) -> bool:
        """Whether the peer has shown, in any epoch, that it hears this end."""
        return self._echo > 0

    @property
    def has_unsaved(self) -> bool:
        return self.saved < self.received

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint holds. Once that is stored, the caller must raise `saved`."""
        kept = [[n, k.kind, k.iteration, k.body, k.serial] for n, k in self._kept.items()]
        counts = {"numbered": self._numbered, "received": self.received, "seen": self._seen}
        return counts | {"kept": kept}

    def restore(self, state: dict[str, Any]) -> None:
        # Without `seen`, a late frame would seem to deny what the peer has since saved.
        self._numbered, self._seen = state["numbered"], state["seen"]
        self.received = self.saved = state["received"]
        self._kept = {
            number: _Kept(kind, iteration, body, serial and 0)
            for number, kind, iteration, body, serial in state["kept"]
        }

    def _hear_acknowledgement(self, frame: Frame, now: float) -> None:
        restarted = (
            frame.serial // _SERIALS_PER_INCARNATION != self._seen // _SERIALS_PER_INCARNATION
        )
        skipped = frame.serial != self._seen + 1
        self.lossy |= skipped
        if self.lossy:
            self._steps = (*self._steps[1:], frame.serial - self._seen)
        self._seen, self.in_touch = frame.serial, True
        if frame.seen != self._echo:
            self._echo, self.echoed_at = frame.seen, now
        while self._pings and self._pings[0][0] <= frame.seen:
            serial, asked_at = self._pings.popleft()
            if serial == frame.seen and not skipped:  # or the true answer may have been lost
                self._learn_round_trip(now - asked_at)
        if frame.received != self._acknowledged:
            self._clean_ping_s = max(CLEAN_PING_S, 2 * (now - self._waiting_since))
            self._acknowledged, self._waiting_since = frame.received, now
        if frame.received < min(self._numbered, next(iter(self._kept), inf)):
            raise Forgotten
        held_back = self._kept and self._kept[next(reversed(self._kept))].serial is None
        for number in self._kept if held_back else range(frame.received, self._numbered):
            kept = self._kept[number]
            if kept.serial is None:
                self._transmit(number, kept, now)
            elif number >= frame.received and (restarted or kept.serial <= frame.seen):
                self.lossy, self._waiting_since = True, now
                self._transmit(number, kept, now)
        while self._kept and (oldest := next(iter(self._kept))) < frame.saved:
            del self._kept[oldest]

    def _copies_wanted(self) -> int:
        step = sorted(self._steps)[STEPS_JUDGED // 2]
        return min(2 * step, MOST_COPIES) if step >= HEAVY_LOSS_STEP else 1

    def _learn_round_trip(self, seconds: float) -> None:
        """Update the estimate. It falls faster than it rises, so one stall is soon forgotten."""
        known_s = self._round_trip_s or seconds
        self._round_trip_s = known_s + (seconds - known_s) / (4 if seconds > known_s else 2)

    def _transmit(self, number: int, kept: _Kept, now: float) -> None:
        needed = number >= self._acknowledged
        for _ in range(self._copies if needed else 1):
            frame = self._frame(now, 0, number, kept.iteration, kept.body, needed)
            kind = kept.kind if kept.serial is None else "retransmit"
            self._emit(frame, kind, needed, min(kept.sent_at, now))
            kept.serial = frame.serial

    def _frame(
        self, now: float, asks: int, number: int, iteration: int, body: bytes, real: bool = True
    ) -> Frame:
        if real:
            self._serial += 1
            self._sent_at = now
        saved = self.saved if self._durable else self.received
        return Frame(
            *self._ends,
            self._epoch,
            self._serial,
            self._seen,
            self.received,
            saved,
            asks,
            number,
            iteration,
            body,
        )

    @property
    def _is_waiting(self) -> bool:
        return self._acknowledged < self._numbered or not self.in_touch

    def _ping_at(self) -> float:
        lost_after_s, timeout_s = self._lost_after_s, PATIENCE * self._round_trip_s
        ping_at = max(
            self.echoed_at + WORRY * lost_after_s,
            self.echoed_at + timeout_s,
            self._asked_at + WORRIED_PING * lost_after_s,
        )
        if ping_at > self.echoed_at + 2 * lost_after_s:  # given up: heartbeats are enough
            ping_at = inf
        if self._is_waiting:
            last = max(self._waiting_since, self._asked_at)
            patience = max(
                LOSSY_PING_S if self.lossy else self._clean_ping_s,
                timeout_s,
                BACKOFF * (last - self._waiting_since),
            )
            ping_at = min(ping_at, last + min(patience, self.heartbeat_s))
        return ping_at
