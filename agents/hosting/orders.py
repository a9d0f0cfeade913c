"""Passes each slot's order down the tree, in a day of operation.

An order tells every bus what share of the way to go from its LOW set-points to its UP ones. The
substation makes one from the request, and corrects it from its meter. Each bus follows the newest
that it has heard, and repeats it to each child until that child answers.
docs/reference/protocol.md has the rules.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from feederflex.agents.delivery import Corrector, Reading, mixed
from feederflex.agents.hosting import notices
from feederflex.agents.hosting.fault_injector import FaultInjector
from feederflex.agents.hosting.horizon import Horizon
from feederflex.agents.hosting.membership import Membership
from feederflex.agents.hosting.port import HostServices, Port
from feederflex.protocol import messages
from feederflex.protocol.counters import Traffic
from feederflex.protocol.faults import Plan
from feederflex.protocol.link import CLEAN_PING_S, PATIENCE
from feederflex.protocol.messages import Fields, Kind, Message

WHICH, SHARE = "order.which", "order.share"  # the first alone acknowledges that order
_SHAPES = {WHICH: (2,), SHARE: ()}
_SHORTEST_WAIT_S = 0.02


class Order(NamedTuple):
    slot: int
    turn: int  # rises with each reading of the meter
    share: float


class Orders:
    """One bus's orders. Only the newest matters, so they stay out of the reliable streams."""

    def __init__(
        self,
        horizon: Horizon,
        membership: Membership,
        injector: FaultInjector,
        traffic: Traffic,
        host: HostServices,
        plan: Plan,
    ) -> None:
        self._horizon, self._membership, self._injector = horizon, membership, injector
        self._traffic, self._host = traffic, host
        self._is_reliable = plan.delivery == "reliable"
        self.deadline = inf  # when `tick` is next needed
        self._name, self._corrector = horizon.bus.name, Corrector()
        self._order: Order | None = None
        # By child: when the order was first sent, and is due again; and how long an answer takes.
        self._sent_at: dict[str, float] = {}
        self._due_at: dict[str, float] = {}
        self._round_trip_s: dict[str, float] = {}

    def read_meter(self, reading: Reading) -> None:
        """Make an order from a reading, at the substation, or tell that none is needed."""
        if (share := self._corrector.share(reading)) is None:
            self._host.notify(notices.Settled(reading.slot, reading.turn))
        else:
            self._follow(Order(reading.slot, reading.turn, share))
        self.tick()

    def receive(self, sender: str, body: bytes) -> None:
        """Take the parent's order, or a child's answer. Raise Rejected if it is unsound."""
        fields, port = messages.decode(body, _SHAPES), self._membership.ports[sender]
        slot, turn = map(int, fields.get(WHICH, (-1, -1)))
        if SHARE in fields and sender == self._membership.parent:
            if self._is_reliable and not port.is_in_memory:
                self._send(port, "control", {WHICH: fields[WHICH]})
            if self._order is None or (slot, turn) > self._order[:2]:
                self._follow(Order(slot, turn, float(fields[SHARE].clip(0, 1))))
        elif self._order and (slot, turn) == self._order[:2] and sender in self._sent_at:
            taken_s = self._host.now - self._sent_at.pop(sender)
            self._round_trip_s[sender] = min(taken_s, self._round_trip_s.get(sender, inf))
            self._due_at[sender] = inf
        self.tick()

    def tick(self) -> None:
        """Send the order to each child that may lack it, and set the `deadline`."""
        if (order := self._order) is None:
            return
        membership, now = self._membership, self._host.now
        self.deadline = inf
        for name, port in membership.ports.items():
            if name == membership.parent or not membership.awaits(name):
                continue
            if now >= self._due_at.get(name, now):
                kind: Kind = "retransmit" if name in self._due_at else "order"
                self._send(port, kind, self._fields_for(order, name))
                self._due_at[name] = now + self._patience_s(name, port)
            self.deadline = min(self.deadline, self._due_at[name])

    def _follow(self, order: Order) -> None:
        self._order, self._sent_at, self._due_at = order, {}, {}
        self.tick()
        edges = self._horizon.scheduled(order.slot)
        setpoints = None if edges is None else mixed(edges, order.share)
        spent = self._traffic.totals()
        self._host.notify(notices.Acted(self._name, order.slot, order.turn, setpoints, spent))

    def _patience_s(self, name: str, port: Port) -> float:
        """Return how long to wait for a child's answer before sending the order again."""
        if port.is_in_memory or not self._is_reliable:
            return inf
        waited_s = self._host.now - self._sent_at.setdefault(name, self._host.now)
        is_known = name in self._round_trip_s and (port.link.lossy or port.channel.has_faults)
        least_s = _SHORTEST_WAIT_S if is_known else CLEAN_PING_S
        wait_s = max(least_s, 2 * PATIENCE * self._round_trip_s.get(name, 0.0), waited_s / 4)
        return min(wait_s, port.link.heartbeat_s) + port.grace_s

    def _fields_for(self, order: Order, child: str) -> Fields:
        """Return the order's fields for a child. If this bus lies, the share is distorted."""
        share = {SHARE: np.array(order.share)}
        if self._injector.lies:
            iteration = self._membership.ports[child].iteration
            message = Message(child, "order", iteration, share, exchange=order.turn)
            share = self._injector.distort(message)
        return {WHICH: np.array(order[:2], float), **share}

    def _send(self, port: Port, kind: Kind, fields: Fields) -> None:
        port.link.send_aside(kind, messages.encode(fields), self._host.now)
