"""Whom a bus talks to, as other buses are lost and return.

Under `on_lost = "exclude"`, a bus can give up a child, and goes on without that whole subtree.
On an unbalanced feeder it does so by standing in for every bus of the subtree.
Under "bridge", it stands in for the child, and calls the child's own children, who then follow it
as their acting parent. docs/reference/protocol.md has the rules.
"""

from collections.abc import Callable
from math import inf

from feederflex.agents.hosting.notices import Briefing
from feederflex.agents.hosting.port import Port
from feederflex.agents.hosting.states import CONTACT_TRANSITIONS, Contact, ContactEvent
from feederflex.agents.memory import Memory
from feederflex.agents.stand_in import Descendants
from feederflex.agents.wiring_table import entries
from feederflex.protocol.faults import Line
from feederflex.protocol.frames import Frame
from feederflex.scenarios.problem import Bus

# Out of touch with its parent for this share of `lost_after_s`, a bus may be about to be given up.
_CUT_OFF_AFTER = 0.5


class Membership:
    """Keeps a node's ports, and records each change in `memory`. The node then changes epoch."""

    def __init__(
        self,
        bus: Bus,
        briefing: Briefing,
        memory: Memory,
        new_port: Callable[[str, Line, bool], Port],
    ) -> None:
        self._bus, self._plan, self._memory = bus, briefing.rules.plan, memory
        self._new_port = new_port
        self._bridges = self._plan.on_lost == "bridge"
        self.ports: dict[str, Port] = {}
        self._ancestors = set()
        name = bus.name
        while name in bus.parent_of:
            name = bus.parent_of[name]
            self._ancestors.add(name)
        was_restarted = briefing.incarnation > 0
        may_have_stand_in = self._bridges and bus.line and was_restarted
        self.contact = Contact.RESTARTED if may_have_stand_in else Contact.IN_TOUCH

    @property
    def parent(self) -> str | None:
        """The bus that it follows: its own parent, or whichever stands in for that."""
        return self._memory.acting_parent or (self._bus.line.parent if self._bus.line else None)

    def stand_ins(self, slots: int) -> list[Bus]:
        """Return the lost buses for which this one stands in, for so many of the last slots."""
        lost, buses = self._memory.lost, []
        if lost and self._bridges:
            buses = list(map(self._descendants().stand_in, lost))
        elif not self._bus.is_simple:
            buses = [entry.bus for name in lost for entry in entries(self._memory.fallbacks[name])]
        return [bus.from_slot(bus.slots - slots, {}) for bus in buses]

    def connect(self) -> None:
        """Open a port to each bus that it must talk to, and close any other."""
        lines = self._lines_by_peer()
        for name in self.ports.keys() - lines.keys():
            del self.ports[name]
        for name, line in lines.items():
            if name in self.ports:
                continue
            port = self.ports[name] = self._new_port(name, line, name == self.parent)
            port.is_muted = self._must_keep_silent_to(name)
            if name in self._memory.lost:  # its silence is expected, so heartbeats are enough
                port.link.echoed_at = -inf

    def awaits(self, name: str) -> bool:
        """Return whether that peer's silence counts towards declaring it lost."""
        return name not in self._memory.lost and not self.ports[name].is_muted

    def give_up(self, name: str) -> bool:
        """Count a peer as lost. Return False if there is no going on without it."""
        if self._bridges:
            descendants = self._descendants()
            lost = descendants.lost_with(name) if name in descendants else []
        else:
            lost = [name] if name in self._memory.fallbacks else []
        self._memory.lost += lost
        for peer in lost:  # if it is to rejoin, it gets a new link, which has heard nothing yet
            self.ports.pop(peer, None)
        self.connect()
        return bool(lost)

    def take_back(self, name: str) -> None:
        """Count a lost peer as present. Any lost buses beyond it are its own concern again."""
        freed = self._descendants().subtree(name) if self._bridges else [name]
        self._memory.lost[:] = [lost for lost in self._memory.lost if lost not in freed]
        self.connect()

    def follow_caller(self, frame: Frame) -> bool:
        """Follow an ancestor that calls in a new epoch. Return whether the parent has changed."""
        heard = self._memory.ancestors_epochs
        if frame.sender not in self._ancestors or frame.epoch <= heard.get(frame.sender, 0):
            return False
        heard[frame.sender] = frame.epoch
        if frame.sender == self.parent:
            return False
        self._memory.acting_parent = frame.sender
        self.connect()
        return True

    def review_contact(self, now: float) -> None:
        """Fall silent to the buses beyond while out of touch with the parent, or call them back."""
        if not (self._bridges and self.parent):
            return
        earlier = self.contact
        self.contact = CONTACT_TRANSITIONS[earlier][self._news_of(self.ports[self.parent], now)]
        if self.contact is earlier:
            return
        for name, port in self.ports.items():
            port.is_muted = self._must_keep_silent_to(name)
            if name != self.parent and self.awaits(name):
                port.link.heard_at = port.link.echoed_at = now
                port.link.call(now)

    def _news_of(self, parent: Port, now: float) -> ContactEvent:
        in_touch_at = min(parent.link.heard_at, parent.link.echoed_at) + parent.grace_s
        if now > in_touch_at + _CUT_OFF_AFTER * self._plan.lost_after_s:
            return ContactEvent.SILENT
        return ContactEvent.ANSWERED if parent.link.was_echoed else ContactEvent.NOT_YET_ANSWERED

    def _must_keep_silent_to(self, name: str) -> bool:
        return self.contact is not Contact.IN_TOUCH and name != self.parent

    def _descendants(self) -> Descendants:
        return Descendants(self._bus, self._memory.fallbacks)

    def _lines_by_peer(self) -> dict[str, Line]:
        """Return each bus to talk to, and the feeder's line whose messages go to it."""
        bus, lost = self._bus, self._memory.lost
        lines = {}
        if bus.line and self.parent:
            lines[self.parent] = bus.name, bus.line.parent
        for branch in bus.children:
            lines[branch.child] = bus.name, branch.child
        if self._bridges and lost:
            for name, parent in bus.parent_of.items():
                if parent in lost:
                    lines[name] = parent, name
        if not self._plan.rejoin:
            for name in lost:
                del lines[name]
        return lines
