"""A set of nodes, with one queue of events and one of timers.

A runtime sets the time, passes in the bytes from other hosts, and calls `run` no later than
`deadline`. The host gives back bytes to transmit, and notices for the supervisor.

An event is for one node, and is a frame or a nudge. A nudge makes the node look at its timers.
After either, the node works until its agents wait.
"""

import heapq
import itertools
from collections import deque
from collections.abc import Callable, Container
from math import inf

from feederflex.agents.delivery import Reading
from feederflex.agents.hosting.checkpoints import (
    CHECKPOINT_EVERY,
    CheckpointStore,
    JointCheckpoints,
    can_save_jointly,
)
from feederflex.agents.hosting.node import Node
from feederflex.agents.hosting.notices import Briefing, Notice, Situation, Statuses
from feederflex.agents.hosting.stopwatch import Stopwatch
from feederflex.protocol.frames import Frame, Rejected, read_unchecked, run_key, unseal
from feederflex.protocol.media import Media
from feederflex.protocol.messages import Kind, Message

# A bus, and a frame for it, or the bytes of one. None is a nudge.
_Event = tuple[str, Frame | bytes | None]


class Host:
    """Runs the nodes of one process, and carries their frames to each other through memory."""

    def __init__(
        self,
        store: CheckpointStore,
        transmit: Callable[[str, bytes], None],
        notify: Callable[[Notice], None],
        now: float,
        clock: Callable[[], float] | None = None,
        media: Media | None = None,
    ) -> None:
        self.now, self.notify = now, notify
        self.clock, self.media = clock or (lambda: self.now), media or Media()
        self._stopwatches: dict[str, Stopwatch] = {}
        self.nodes: dict[str, Node] = {}
        self.joint_checkpoints: JointCheckpoints | None = None
        self._store, self._transmit = store, transmit
        self._ready: deque[_Event] = deque()
        # Events of buses with other hosts beyond them come first, so that hosts work side by side.
        self._urgent: deque[_Event] = deque()
        self._above_other_hosts: set[str] = set()
        # A heap of delayed frames and of nodes' deadlines. The count keeps ties in order.
        self._later: list[tuple[float, int, str, bytes | None]] = []
        self._count = itertools.count()
        self._wake_at: dict[str, float] = {}

    def start(self, briefing: Briefing) -> None:
        """Make a node for each bus of the briefing."""
        self._key = run_key(briefing.token)
        self._stall_s = briefing.rules.plan.lost_after_s / 10
        if can_save_jointly(briefing):
            self.joint_checkpoints = JointCheckpoints(briefing, self._store, CHECKPOINT_EVERY)
        for bus in reversed(briefing.buses):  # children before their parent
            below = [branch.child for branch in bus.children]
            is_above = any(name in self._above_other_hosts for name in below)
            if is_above or not briefing.names.issuperset(below):
                self._above_other_hosts.add(bus.name)
        for bus in briefing.buses:
            self.add(Node(bus, briefing, self, self._store))

    def stopwatch(self, bus: str, briefing: Briefing) -> Stopwatch | None:
        """Return the bus's stopwatch, if the run is timed."""
        if not briefing.timed:
            return None
        name = briefing.buses[0].name if briefing.is_calm else bus
        if name not in self._stopwatches:
            self._stopwatches[name] = Stopwatch(name, self.now)
        return self._stopwatches[name]

    def tell_times(self) -> None:
        for stopwatch in self._stopwatches.values():
            self.notify(stopwatch.read())

    def add(self, node: Node) -> None:
        """Run a node that is new, restarted, or back from a pause."""
        self.nodes[node.name], self._wake_at[node.name] = node, inf
        self.nudge(node.name)

    def set_situation(self, situation: Situation, only: str | None = None) -> None:
        """Give the supervisor's news to every node, or to `only` that bus's."""
        for name, node in list(self.nodes.items()):
            if only is None or name == only:
                node.set_situation(situation)
                self.nudge(name)

    def read_meter(self, bus: str, reading: Reading) -> None:
        self.nodes[bus].read_meter(reading)
        self.nudge(bus)

    def tell_statuses(self) -> None:
        self.notify(Statuses({name: node.status() for name, node in self.nodes.items()}))

    def nudge(self, bus: str) -> None:
        self._ready.append((bus, None))

    def post(self, receiver: str, data: bytes, arrival: float) -> None:
        """Send a frame's bytes, here or to another host, once the time has reached `arrival`."""
        if arrival > self.now:
            heapq.heappush(self._later, (arrival, next(self._count), receiver, data))
        elif receiver in self.nodes:
            self._ready.append((receiver, data))
        else:
            self._transmit(receiver, data)

    def queue_frame(self, frame: Frame) -> None:
        """Queue a frame that is known to be whole for one of this host's nodes."""
        queue = self._urgent if frame.receiver in self._above_other_hosts else self._ready
        queue.append((frame.receiver, frame))

    def deliver_directly(self, sender: str, message: Message, body: bytes) -> None:
        """Deliver a message with no frame, between two nodes that save jointly."""
        name = message.receiver
        node = self.nodes[name]
        self.nodes[sender].ports[name].link.bypass(node.ports[sender].link)
        if node.receive_directly(sender, message.iteration, body):
            queue = self._urgent if name in self._above_other_hosts else self._ready
            queue.append((name, None))

    def receive(self, speaks_for: Container[str], data: bytes) -> None:
        """Take any bytes from another host, which may speak only for its own buses."""
        node = next(iter(self.nodes.values()))
        frame: Frame | None
        try:
            frame, is_whole = unseal(data, self._key), True
        except Rejected:
            frame, is_whole = _claimed(data), False
        if frame is None or frame.sender not in speaks_for:
            node.ledger.traffic.strays += 1
        elif is_whole and frame.receiver in self.nodes:
            self.queue_frame(frame)
        else:
            self._count_rejected(node, frame)

    def set_clock(self, now: float, waited_s: float) -> None:
        """Set the real time after a wait. If over `waited_s` has passed, this host stood still."""
        stalled_s, self.now = now - self.now - waited_s, now
        if stalled_s > self._stall_s:
            for node in self.nodes.values():
                node.excuse_silence(stalled_s)

    def deadline(self) -> float:
        """Return when `run` is next needed."""
        if self._ready or self._urgent:
            return self.now
        return self._later[0][0] if self._later else inf

    def run(self, most_events: int) -> None:
        """Do what is due: frames before timers, so that no neighbour is wrongly missed."""
        urgent, ready, later = self._urgent, self._ready, self._later
        # Timers get their turn even while frames keep coming.
        for _ in range(most_events):
            if not (queue := urgent or ready):
                break
            self._handle(*queue.popleft())
        while later and later[0][0] <= self.now:
            at, _, bus, data = heapq.heappop(later)
            if data is not None:
                self.post(bus, data, at)
            elif at == self._wake_at[bus]:
                self._wake_at[bus] = inf
                self.nudge(bus)

    def _handle(self, bus: str, data: Frame | bytes | None) -> None:
        node = self.nodes.get(bus)
        if node is None:
            if isinstance(data, bytes):
                self._transmit(bus, data)
            return
        if data is None:
            if self.now >= node.deadline:
                node.tick()
        else:
            try:
                node.receive(unseal(data, self._key) if isinstance(data, bytes) else data)
            except Rejected:
                self._count_rejected(node, _claimed(data) if isinstance(data, bytes) else data)
        node.work()
        deadline = node.deadline
        if deadline < self._wake_at[node.name]:
            self._wake_at[node.name] = deadline
            heapq.heappush(self._later, (deadline, next(self._count), node.name, None))

    def _count_rejected(self, node: Node, frame: Frame | None) -> None:
        """Count a bad frame on the line that it names, or else as a stray at `node`."""
        if frame and (named := self.nodes.get(frame.receiver)) and frame.sender in named.ports:
            kind: Kind = (
                "control" if not frame.body else "iteration" if frame.iteration else "setup"
            )
            named.ledger.traffic.reject(frame.sender, kind)
        else:
            node.ledger.traffic.strays += 1


def _claimed(data: bytes) -> Frame | None:
    """Return what damaged bytes claim to be, if that can be read."""
    try:
        return read_unchecked(data)
    except Rejected:
        return None
