"""Whom a bus talks to, as others are lost and return. docs/reference/protocol.md has the rules."""

from collections.abc import Callable, Iterable
from math import inf

from feederflex.agents.hosting.notices import Briefing
from feederflex.agents.hosting.port import Port
from feederflex.agents.memory import Memory
from feederflex.agents.stand_in import Descendants
from feederflex.protocol.faults import Line
from feederflex.protocol.frames import Frame
from feederflex.scenarios.problem import Bus

# Out of touch with its parent for this share of `lost_after_s`, a bus may be about to be given up.
_ADRIFT = 0.5


class Ties:
    """Each change is made in `memory`. The caller must then begin a new epoch."""

    def __init__(
        self,
        bus: Bus,
        briefing: Briefing,
        memory: Memory,
        new_port: Callable[[str, Line, bool], Port],
    ) -> None:
        plan = briefing.rules.plan
        self._bus, self._plan, self._memory, self._new_port = bus, plan, memory, new_port
        self.ports: dict[str, Port] = {}
        self._bridges = plan.on_lost == "bridge"
        self._above = set()
        name = bus.name
        while name in bus.parent_of:
            self._above.add(name := bus.parent_of[name])
        self._is_muted, self._has_restarted = False, briefing.life > 0

    @property
    def parent(self) -> str | None:
        return self._memory.follows or (self._bus.line.parent if self._bus.line else None)

    @property
    def beyond(self) -> Descendants:
        return Descendants(self._bus, self._memory.fallbacks)

    def connect(self) -> None:
        """Give it a port to each that it must talk to, and to no other."""
        bus, lost, wanted = self._bus, self._memory.lost, {}
        if bus.line and self.parent:
            wanted[self.parent] = bus.name, bus.line.parent
        wanted |= {branch.child: (bus.name, branch.child) for branch in bus.children}
        if self._bridges and lost:
            wanted |= {
                name: (above, name) for name, above in bus.parent_of.items() if above in lost
            }
        for name in () if self._plan.rejoin else lost:
            del wanted[name]
        for name in self.ports.keys() - wanted.keys():
            del self.ports[name]
        for name, line in wanted.items():
            if name not in self.ports:
                self.ports[name] = self._new_port(name, line, name == self.parent)
                self.ports[name].is_muted = self._is_muted and name != self.parent
                if name in lost:  # which is no cause for worry: heartbeats are enough
                    self.ports[name].link.echoed_at = -inf

    def awaits(self, name: str) -> bool:
        """Whether that peer's silence means anything."""
        return name not in self._memory.lost and not self.ports[name].is_muted

    def lose(self, name: str) -> bool:
        """False if there is no going on without it."""
        memory = self._memory
        if self._bridges:
            beyond = self.beyond
            names = beyond.lost_with(name) if name in beyond else []
        else:
            names = [name] if name in memory.fallbacks else []
        memory.lost += names
        self._reconnect(names)
        return bool(names)

    def take_back(self, name: str) -> None:
        """Any that are lost beyond it are its own concern again."""
        freed = self.beyond.subtree(name) if self._bridges else [name]
        self._memory.lost[:] = [lost for lost in self._memory.lost if lost not in freed]
        self.connect()

    def follow(self, frame: Frame) -> bool:
        """A bus follows whichever above it has last called in a new epoch. True if that changes."""
        called_in = self._memory.called_in
        if frame.sender not in self._above or frame.epoch <= called_in.get(frame.sender, 0):
            return False
        called_in[frame.sender] = frame.epoch
        if frame.sender == self.parent:
            return False
        self._memory.follows = frame.sender
        self.connect()
        return True

    def mute_if_adrift(self, now: float) -> None:
        """Adrift, a bus keeps silent to those beyond, lest it call them away from its stand-in."""
        if not (self._bridges and self.parent):
            return
        port = self.ports[self.parent]
        adrift_at = min(port.link.heard_at, port.link.echoed_at) + port.grace_s
        is_adrift = now > adrift_at + _ADRIFT * self._plan.lost_after_s
        is_adrift |= self._has_restarted and not port.link.was_echoed
        self._has_restarted &= is_adrift
        if is_adrift == self._is_muted:
            return
        self._is_muted = is_adrift
        for name, other in self.ports.items():
            other.is_muted = is_adrift and other is not port
            if name != self.parent and self.awaits(name):
                other.link.heard_at = other.link.echoed_at = now
                other.link.call(now)

    def _reconnect(self, names: Iterable[str]) -> None:
        """A new link knows nothing of what the peer had heard on the old one."""
        for name in names:
            self.ports.pop(name, None)
        self.connect()
