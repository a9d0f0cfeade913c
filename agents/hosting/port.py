"""A node's end of one line.

    message -> Link -> frame -> (counted here) -> bytes -> Channel -> host

The `Link` makes delivery reliable, and the `Channel` acts out the line's faults. The port joins
them, counts what passes, and says when the peer has been silent for too long.

A line is *in memory* if both its ends are in one host and no fault can come between. Its frames
skip the checksum and the channel, and it has no timers, which would cost more than the work.
"""

from collections.abc import Callable, Mapping
from math import inf
from typing import Protocol

import msgpack

from feederflex.agents.hosting.checkpoints import JointCheckpoints
from feederflex.agents.hosting.notices import Briefing, Jammed, Notice, Traced
from feederflex.agents.hosting.stopwatch import Stopwatch
from feederflex.protocol.channel import Channel, Copies
from feederflex.protocol.counters import Traffic
from feederflex.protocol.faults import Fault, Line, LinkFault
from feederflex.protocol.frames import UNNUMBERED, Frame, run_key, seal, sealed_size
from feederflex.protocol.link import CLEAN_PING_S, Link
from feederflex.protocol.media import Media
from feederflex.protocol.messages import Kind, Message
from feederflex.protocol.pace import Pace

# Where a run goes on without a lost bus, in units of `lost_after_s`: a parent also gives up on a
# child that speaks but cannot hear, and a child waits longer, since its parent decides.
DEAF_CHILD, SILENT_PARENT = 1.5, 2.0
# An unsound message that comes so often is no stray: its sender will never send another instead.
MOST_REFUSALS = 3
# On a shared medium a neighbour has so many more turns to be heard, each as long as the queue.
TURNS_TO_BE_HEARD = 10
# A medium is too slow for its traffic once its queue is this many times `lost_after_s`.
LONGEST_QUEUE = 10


class HostServices(Protocol):
    """What a host offers its nodes."""

    now: float
    clock: Callable[[], float]  # unlike `now`, it runs on while agents compute
    joint_checkpoints: JointCheckpoints | None
    media: Media

    def post(self, receiver: str, data: bytes, arrival: float) -> None: ...

    def queue_frame(self, frame: Frame) -> None: ...

    def deliver_directly(self, sender: str, message: Message, body: bytes) -> None: ...

    def notify(self, notice: Notice) -> None: ...

    def stopwatch(self, bus: str, briefing: Briefing) -> Stopwatch | None: ...


class Port:
    """One end of a line.

    `ends` are this bus and its peer. `line` is the feeder's line whose messages and faults the port
    has, seen from this end. The two differ only across a lost bus.
    """

    def __init__(
        self,
        ends: Line,
        line: Line,
        to_parent: bool,
        briefing: Briefing,
        host: HostServices,
        traffic: Traffic,
        stopwatch: Stopwatch | None,
    ) -> None:
        rules, plan = briefing.rules, briefing.rules.plan
        self._host, self._traffic, self._trace = host, traffic, briefing.trace
        self._ends, self._receiver, self._key = ends, ends[1], run_key(briefing.token)
        self.line, self._lost_after_s = line, plan.lost_after_s
        self.channel = Channel((), line, rules.seed, briefing.incarnation, host.media)
        self.channel.struck = traffic.struck
        self.link = Link(
            ends,
            self._emit,
            host.now,
            plan.lost_after_s,
            briefing.incarnation,
            briefing.checkpoints,
        )
        self.pace = Pace() if rules.method.asynchronous else None
        self.iteration = 0  # the sender's, which opens and closes a fault's window
        self.gave_up_at = -inf
        self.busy_until = -inf  # when the last frame that a fault delayed will leave
        self.is_muted = False
        self._refused: Frame | None = None
        self._refusals = 0
        self._silent_s, self._deaf_s = plan.lost_after_s, inf
        self._quiet_until = -inf  # a ping waits until the last one has had its turn on a medium
        self._sending_until = -inf  # when the last unnumbered message will have left
        self._queue_s, self._queued_at = 0.0, -inf  # the longest wait since the peer was heard
        self.is_in_memory = ends[1] in briefing.names and briefing.is_calm
        self._stopwatch = None if self.is_in_memory else stopwatch
        self._empty_size = len(seal(Frame(*ends, 0, 0, 0, 0, 0, 0, 0, 0, b""), self._key))
        self._calm_s = 0.0  # on a line with no faults, no frame sets a timer shorter than this
        self._faults: Mapping[int, Fault] = {}
        # Faults that last so many seconds, by their place in the plan: those that have yet to
        # end, and when each will, once a frame has met it.
        self._timed: dict[int, LinkFault] = {}
        self._ends_at: dict[int, float] = {}
        if plan.on_lost != "fail" and to_parent:
            self._silent_s *= SILENT_PARENT
        elif plan.on_lost != "fail":
            self._deaf_s = DEAF_CHILD * plan.lost_after_s

    def set_faults(self, faults: Mapping[int, Fault]) -> None:
        """Put these faults in force, but for any whose time on this line is over."""
        self._faults, now = faults, self._host.now
        lasting = {n: fault for n, fault in faults.items() if now < self._ends_at.get(n, inf)}
        self._timed = {
            index: fault
            for index, fault in lasting.items()
            if isinstance(fault, LinkFault) and fault.seconds is not None
        }
        self.channel.use(lasting)
        self._calm_s = 0.0 if faults else min(CLEAN_PING_S, self.link.heartbeat_s)

    @property
    def grace_s(self) -> float:
        """For how much longer a busy medium may explain a silence."""
        return TURNS_TO_BE_HEARD * self._queue_s

    def has_room_for(self, message: Message) -> bool:
        """Return False if an asynchronous message would only queue behind older ones."""
        if message.reliable or not self.pace:
            return True
        return self._host.now >= self._sending_until and self.pace.is_ready(self._host.now)

    def period_s(self) -> float:
        """Return the time between the asynchronous messages that this line can carry."""
        assert self.pace
        return max(self.pace.period_s(self._host.now), self._sending_until - self._host.now)

    def send(self, message: Message, body: bytes) -> None:
        host, kind, iteration = self._host, message.kind, message.iteration
        if self.is_in_memory and host.joint_checkpoints:
            size = sealed_size(body, self._empty_size)
            self._traffic.count(self._receiver, kind, size)
            if self._trace:
                self._tell_trace(kind, iteration, body, size, None)
            host.deliver_directly(self._ends[0], message, body)
        elif message.reliable:
            self.link.send(kind, iteration, body, host.now)
        else:
            self.link.send_once(kind, iteration, body, host.now)

    def count_refusal(self, frame: Frame) -> bool:
        """Count a whole frame with an unsound message. Return whether it has blocked the line."""
        if frame.number != self.link.received:
            return False
        last, self._refused = self._refused, frame
        if last is None or (last.number, last.body) != (frame.number, frame.body):
            self._refusals = 1
        elif frame.serial > last.serial:  # it was sent again, and is no mere copy
            self._refusals += 1
        return self._refusals >= MOST_REFUSALS

    def give_up_at(self) -> float:
        """Return when the peer will have been silent, or deaf, for too long."""
        link = self.link
        if self.is_in_memory:
            return inf
        first = min(link.heard_at + self._silent_s, link.echoed_at + self._deaf_s)
        return max(first + self.grace_s, self.gave_up_at + self._silent_s)

    def deadline(self) -> float:
        """Return when `tick` is next needed."""
        if self.is_in_memory and self.link.in_touch:
            return inf
        deadline, release_at = self._link_deadline(), self.channel.release_at
        return deadline if release_at is None else min(deadline, release_at)

    def bring_forward(self, deadline: float) -> float:
        """Return the earlier of that deadline and its own, just after a frame has come or gone."""
        if self.is_in_memory and self.link.in_touch:
            return deadline
        # A frame on a calm line makes nothing due so soon, which saves working it out each time.
        if not self.link.lossy and deadline <= self._host.now + self._calm_s:
            return deadline
        return min(deadline, self.deadline())

    def tick(self, now: float) -> None:
        if self.channel.release_at is not None and now >= self.channel.release_at:
            self._post(self.channel.release(now))
        if now >= self._link_deadline() and not (self.is_in_memory and self.link.in_touch):
            self.link.tick(now)

    def _link_deadline(self) -> float:
        return inf if self.channel.is_mending else max(self.link.deadline(), self._quiet_until)

    def _emit(self, frame: Frame, kind: Kind, needed: bool, first_sent_at: float) -> None:
        """Count a frame of the link, and send it unless the peer already has its message."""
        if self.is_muted:
            return
        host, size = self._host, sealed_size(frame.body, self._empty_size)
        count = self._traffic.count(self._receiver, kind, size)
        if not needed:
            return
        if self._trace:
            self._tell_trace(kind, frame.iteration, frame.body, size, frame)
        if self.is_in_memory:
            host.queue_frame(frame)
            return
        is_first_try = kind in ("setup", "iteration")
        iteration = frame.iteration if is_first_try else self.iteration
        if self._timed:
            self._end_timed_faults(iteration)
        is_numbered, channel = frame.number != UNNUMBERED, self.channel
        copies, is_lost, queued_s, crossing_s = channel.carry(
            seal(frame, self._key), iteration, host.now, count, is_numbered
        )
        count.dropped += is_lost
        if self._stopwatch and not is_lost:
            sent_at = host.clock()
            first_sent_at = first_sent_at if first_sent_at < host.now else sent_at
            self._stopwatch.note_sending(frame, first_sent_at, sent_at, queued_s, crossing_s)
        if not frame.body and channel.turns:
            self._quiet_until = max(turn.until for turn in channel.turns)
        if self.pace and frame.asks:
            self.pace.sent(frame.serial, host.now, is_ping=True)
        elif self.pace and frame.body and not is_numbered:
            self.pace.sent(frame.serial, host.now)
            self._sending_until = channel.free_at
        self._post(copies)

    def _end_timed_faults(self, iteration: int) -> None:
        """Start the clock of each fault that this frame meets, and end those that have run out."""
        now = self._host.now
        for index, fault in self._timed.items():
            if fault.is_active(iteration):
                self._ends_at.setdefault(index, now + (fault.seconds or 0.0))
        if any(now >= self._ends_at.get(index, inf) for index in self._timed):
            self.set_faults(self._faults)

    def _post(self, copies: Copies) -> None:
        if self.channel.carried:
            self._count_channels()
        for arrival, copy in copies:
            self.busy_until = max(self.busy_until, arrival)
            self._host.post(self._receiver, copy, arrival)

    def _count_channels(self) -> None:
        """Count the bytes on channels that have a rate, and tell of a medium that is jammed."""
        channel, carried, now = self.channel, self._traffic.carried, self._host.now
        for index, size in channel.carried:
            carried[self._receiver, index] = carried.get((self._receiver, index), 0) + size
        for index, wait_s, length_s, _ in channel.turns:
            is_stale = self._queued_at < min(self.link.heard_at, self.link.echoed_at)
            if is_stale or wait_s + length_s > self._queue_s:
                self._queue_s, self._queued_at = wait_s + length_s, now
            if length_s > self._lost_after_s or wait_s > LONGEST_QUEUE * self._lost_after_s:
                jammed = Jammed(self._ends[0], index, wait_s, length_s, self.iteration, now)
                self._host.notify(jammed)
        channel.carried.clear()
        channel.turns.clear()

    def _tell_trace(
        self, kind: Kind, iteration: int, body: bytes, size: int, frame: Frame | None
    ) -> None:
        self._host.notify(
            Traced(
                sender=self._ends[0],
                receiver=self._receiver,
                kind=kind,
                iteration=iteration,
                fields=list(msgpack.unpackb(body)) if body else [],
                bytes=size,
                seconds=self._host.clock(),
                epoch=frame.epoch if frame else None,
                serial=frame.serial if frame else None,
            )
        )
