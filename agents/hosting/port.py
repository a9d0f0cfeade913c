"""An agent's end of one line: the link, the faults beyond it, and the counting between them."""

from collections.abc import Callable, Mapping
from math import inf
from typing import Protocol

import msgpack

from feederflex.agents.hosting.crowd import Crowd
from feederflex.agents.hosting.notices import Briefing, Jammed, Notice, Traced
from feederflex.agents.hosting.stopwatch import Stopwatch
from feederflex.protocol.channel import Channel, Copies
from feederflex.protocol.counters import Traffic
from feederflex.protocol.faults import Fault, Line, LinkFault
from feederflex.protocol.frames import UNNUMBERED, Frame, run_key, seal, sealed_size
from feederflex.protocol.link import CLEAN_PROBE_S, Link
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


class Surroundings(Protocol):
    """What a host offers its agents."""

    now: float
    clock: Callable[[], float]  # unlike `now`, it runs on while agents compute
    crowd: Crowd | None
    media: Media

    def post(self, receiver: str, data: bytes, arrival: float) -> None: ...

    def hand_over(self, frame: Frame) -> None: ...

    def pass_on(self, sender: str, message: Message, body: bytes) -> None: ...

    def notify(self, notice: Notice) -> None: ...

    def stopwatch(self, bus: str, briefing: Briefing) -> Stopwatch | None: ...


class Port:
    """`line` is the one whose faults it has, from this end. Only a bridge's `ends` differ."""

    def __init__(
        self,
        ends: Line,
        line: Line,
        to_parent: bool,
        briefing: Briefing,
        host: Surroundings,
        traffic: Traffic,
        stopwatch: Stopwatch | None,
    ) -> None:
        rules, plan = briefing.rules, briefing.rules.plan
        self._host, self._traffic, self._trace = host, traffic, briefing.trace
        self._ends, self._receiver, self._key = ends, ends[1], run_key(briefing.token)
        self.line, self._lost_after_s = line, plan.lost_after_s
        self.channel = Channel((), line, rules.seed, briefing.life, host.media)
        self.channel.struck = traffic.struck
        self.link = Link(
            ends, self._emit, host.now, plan.lost_after_s, briefing.life, briefing.checkpoints
        )
        self.pace = Pace() if rules.method.asynchronous else None
        self.iteration = 0  # the sender's, which opens and closes a fault's window
        self.gave_up_at = -inf
        self.busy_until = -inf  # when the last frame that a fault delayed will leave
        self.is_muted = False
        self._refused: Frame | None = None
        self._refusals = 0
        self._silent_s, self._deaf_s = plan.lost_after_s, inf
        self._quiet_until = -inf  # a probe waits until the last one has had its turn on a medium
        self._sending_until = -inf
        self._queue_s, self._queued_at = 0.0, -inf  # the longest wait since the peer was heard
        # Such a line cannot fail, and in a crowded host its timers would cost more than the work.
        self.is_sure = ends[1] in briefing.names and briefing.is_calm
        self._stopwatch = None if self.is_sure else stopwatch
        self._empty_size = len(seal(Frame(*ends, 0, 0, 0, 0, 0, 0, 0, 0, b""), self._key))
        self._calm_s = 0.0
        self._faults: Mapping[int, Fault] = {}
        # Faults that last so many seconds, by their place in the plan: those that have yet to
        # end, and when each will, once a frame has met it.
        self._timed: dict[int, LinkFault] = {}
        self._ends_at: dict[int, float] = {}
        if plan.on_lost != "fail" and to_parent:
            self._silent_s *= SILENT_PARENT
        elif plan.on_lost != "fail":
            self._deaf_s = DEAF_CHILD * plan.lost_after_s

    def use(self, faults: Mapping[int, Fault]) -> None:
        self._faults, now = faults, self._host.now
        lasting = {n: fault for n, fault in faults.items() if now < self._ends_at.get(n, inf)}
        self._timed = {
            index: fault
            for index, fault in lasting.items()
            if isinstance(fault, LinkFault) and fault.seconds is not None
        }
        self.channel.use(lasting)
        self._calm_s = 0.0 if faults else min(CLEAN_PROBE_S, self.link.heartbeat_s)

    @property
    def grace_s(self) -> float:
        """For how much longer a busy medium may explain a silence."""
        return TURNS_TO_BE_HEARD * self._queue_s

    def wants(self, message: Message) -> bool:
        """Where nobody waits, a line that is still busy with older values is given no newer."""
        if message.reliable or not self.pace:
            return True
        return self._host.now >= self._sending_until and self.pace.is_ready(self._host.now)

    def period_s(self) -> float:
        assert self.pace
        return max(self.pace.period_s(self._host.now), self._sending_until - self._host.now)

    def send(self, message: Message, body: bytes) -> None:
        host, (_, kind, iteration, _, reliable, _) = self._host, message
        if self.is_sure and host.crowd:
            size = sealed_size(body, self._empty_size)
            self._traffic.count(self._receiver, kind, size)
            if self._trace:
                self._show(kind, iteration, body, size, None)
            host.pass_on(self._ends[0], message, body)
        elif reliable:
            self.link.send(kind, iteration, body, host.now)
        else:
            self.link.send_once(kind, iteration, body, host.now)

    def insists_on(self, frame: Frame) -> bool:
        """Note a whole frame with an unsound message. True once that has blocked the line."""
        if frame.number != self.link.received:
            return False
        last, self._refused = self._refused, frame
        if last is None or (last.number, last.body) != (frame.number, frame.body):
            self._refusals = 1
        elif frame.serial > last.serial:  # or it is only a copy
            self._refusals += 1
        return self._refusals >= MOST_REFUSALS

    def give_up_at(self) -> float:
        link = self.link
        if self.is_sure:
            return inf
        first = min(link.heard_at + self._silent_s, link.echoed_at + self._deaf_s)
        return max(first + self.grace_s, self.gave_up_at + self._silent_s)

    def deadline(self) -> float:
        """When `tick` is next needed."""
        if self.is_sure and self.link.in_touch:
            return inf
        deadline, release_at = self._link_deadline(), self.channel.release_at
        return deadline if release_at is None else min(deadline, release_at)

    def sooner(self, deadline: float) -> float:
        """The earlier of that and its own, just after a frame has come or gone."""
        if self.is_sure and self.link.in_touch:
            return deadline
        # A frame on a calm line makes nothing due so soon, which saves working it out each time.
        if not self.link.lossy and deadline <= self._host.now + self._calm_s:
            return deadline
        return min(deadline, self.deadline())

    def tick(self, now: float) -> None:
        if self.channel.release_at is not None and now >= self.channel.release_at:
            self._post(self.channel.release(now))
        if now >= self._link_deadline() and not (self.is_sure and self.link.in_touch):
            self.link.tick(now)

    def _link_deadline(self) -> float:
        return inf if self.channel.is_mending else max(self.link.deadline(), self._quiet_until)

    def _emit(self, frame: Frame, kind: Kind, needed: bool, first_sent_at: float) -> None:
        if self.is_muted:
            return
        host, size = self._host, sealed_size(frame.body, self._empty_size)
        count = self._traffic.count(self._receiver, kind, size)
        if not needed:
            return
        if self._trace:
            self._show(kind, frame.iteration, frame.body, size, frame)
        if self.is_sure:
            host.hand_over(frame)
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
            self._stopwatch.send(frame, first_sent_at, sent_at, queued_s, crossing_s)
        if not frame.body and channel.turns:
            self._quiet_until = max(turn.until for turn in channel.turns)
        if self.pace and frame.asks:
            self.pace.sent(frame.serial, host.now, is_probe=True)
        elif self.pace and frame.body and not is_numbered:
            self.pace.sent(frame.serial, host.now)
            self._sending_until = channel.free_at
        self._post(copies)

    def _end_timed_faults(self, iteration: int) -> None:
        """Before a frame of that iteration leaves."""
        now = self._host.now
        for index, fault in self._timed.items():
            if fault.is_active(iteration):
                self._ends_at.setdefault(index, now + (fault.seconds or 0.0))
        if any(now >= self._ends_at.get(index, inf) for index in self._timed):
            self.use(self._faults)

    def _post(self, copies: Copies) -> None:
        if self.channel.carried:
            self._count_channels()
        for arrival, copy in copies:
            self.busy_until = max(self.busy_until, arrival)
            self._host.post(self._receiver, copy, arrival)

    def _count_channels(self) -> None:
        channel, carried, now = self.channel, self._traffic.carried, self._host.now
        for index, size in channel.carried:
            carried[self._receiver, index] = carried.get((self._receiver, index), 0) + size
        for index, wait_s, length_s, _ in channel.turns:
            is_stale = self._queued_at < min(self.link.heard_at, self.link.echoed_at)
            if is_stale or wait_s + length_s > self._queue_s:
                self._queue_s, self._queued_at = wait_s + length_s, now
            if length_s > self._lost_after_s or wait_s > LONGEST_QUEUE * self._lost_after_s:
                when = self.iteration, now
                self._host.notify(Jammed(self._ends[0], index, wait_s, length_s, *when))
        channel.carried.clear()
        channel.turns.clear()

    def _show(
        self, kind: Kind, iteration: int, body: bytes, size: int, frame: Frame | None
    ) -> None:
        fields = list(msgpack.unpackb(body)) if body else []
        known_as = (frame.epoch, frame.serial) if frame else ()
        seconds = self._host.clock()
        self._host.notify(Traced(*self._ends, kind, iteration, fields, size, seconds, *known_as))
