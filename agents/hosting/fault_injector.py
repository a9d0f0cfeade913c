"""Acts out the faults of a plan that strike one bus: outages, slow computing and lies.

Faults of links are passed on to each port, whose channel acts them out.
"""

import random
from collections.abc import Iterator, Mapping
from math import inf

from feederflex.agents.hosting.notices import Briefing
from feederflex.agents.hosting.port import Port
from feederflex.agents.messaging.mail import EXCHANGE
from feederflex.agents.stopping.notes import VERDICT
from feederflex.protocol.channel import distort
from feederflex.protocol.faults import (
    Compute,
    Crash,
    Distortion,
    Fault,
    Outage,
    Outages,
    Partition,
    Pause,
    jittered_s,
    seed_of,
)
from feederflex.protocol.messages import Fields, Message, lane
from feederflex.scenarios.problem import Bus


class Halt(Exception):
    """A planned crash or pause is due. It takes the whole host, which must act on it."""

    def __init__(self, bus: str, fault: Crash | Pause) -> None:
        self.bus, self.fault = bus, fault


class FaultInjector:
    """One bus's share of the faults in force. A fault is known by its index in the plan."""

    def __init__(
        self,
        bus: Bus,
        briefing: Briefing,
        ports: Mapping[str, Port],
        now: float,
        struck: dict[int, bool],
    ) -> None:
        self._bus, self._ports, self._rules, self._struck = bus, ports, briefing.rules, struck
        self.pending: dict[int, Outage] = {}  # of random outages, only the next
        self.lies: dict[int, Distortion] = {}
        self._computing: dict[int, Compute] = {}
        self._drawn: dict[int, Iterator[Crash | Partition]] = {}
        self._cuts: dict[int, tuple[Partition, float]] = {}  # and when each ends
        self.faults: dict[int, Fault] = {}  # in force
        self._fired = dict(briefing.fired)
        faults = briefing.situation.faults
        if faults is None:
            faults = dict(enumerate(self._rules.plan.faults))
        self.set_faults(faults, now)

    def set_faults(self, faults: Mapping[int, Fault], now: float) -> None:
        """Put these faults in force, and end all others."""
        if faults.keys() == self.faults.keys():
            return
        for index in self.faults.keys() - faults.keys():
            for held in (self.pending, self.lies, self._computing, self._drawn, self._cuts):
                held.pop(index, None)
        earlier = self.faults
        self.faults = {index: earlier.get(index, fault) for index, fault in faults.items()}
        for index in faults:
            if index not in earlier:
                self._add(index, now)
        for port in self._ports.values():
            self.equip(port)

    @property
    def next_outage_at(self) -> float:
        return min((f.at_s for f in self.pending.values() if f.at_s is not None), default=inf)

    def due_outages(self, iteration: int, now: float) -> list[tuple[int, Outage]]:
        """Return the outages that are due now, or as that iteration begins."""
        pending = self.pending.items()
        return [(index, fault) for index, fault in pending if fault.is_due(iteration, now)]

    def mark_fired(self, index: int, seconds: float) -> None:
        """Note that an outage has begun, here or elsewhere, so that it never fires again."""
        fault = self.faults.get(index)
        self._fired.setdefault(index, seconds)
        self.pending.pop(index, None)
        if index in self._drawn:
            self._draw(index, seconds)
        elif isinstance(fault, Partition) and index not in self._cuts:
            self._cuts[index] = fault, inf if fault.seconds is None else seconds + fault.seconds
            for port in self._ports.values():
                self.equip(port)

    def equip(self, port: Port) -> None:
        """Give a port the faults in force, and any cut of its line."""
        port.set_faults(self.faults)
        ends = (until for fault, until in self._cuts.values() if fault.covers(*port.line))
        port.channel.cut_until = max(ends, default=-1.0)

    def computing_s(self, iteration: int) -> float:
        """Return how long an iteration takes. It is seeded, so a restart changes nothing."""
        total_s = 0.0
        for index, fault in self._computing.items():
            if fault.is_active(iteration):
                draw = 0.5
                if fault.jitter_ms:
                    seed = seed_of(self._rules.seed, index, self._bus.name, iteration)
                    draw = random.Random(seed).random()
                total_s += jittered_s(fault, draw)
                self._struck[index] = True
        return total_s

    def distort(self, message: Message) -> Fields:
        """Return a message's fields as this bus's lies change them.

        Set-up, verdicts and tables of open length hold counts and indices, and are spared. A field
        of slots with a row for each conductor is no such table.
        """
        method = self._rules.method_for(self._bus)
        tables = {name for name, shape in method.fields(self._bus.slots).items() if -1 in shape}
        spared = {VERDICT, EXCHANGE, *tables.difference(method.fields_by_slot(self._bus))}
        fields = {name: values for name, values in message.fields.items() if name not in spared}
        stream = lane(message.receiver, message.exchange), message.kind, message.iteration
        for index, lie in self.lies.items():
            if message.kind != "setup" and lie.is_active(message.iteration):
                own = () if lie.bus else (self._bus.name,)  # so that siblings draw differently
                fields = distort(fields, lie, self._rules.seed, index, *stream, *own)
                self._struck[index] = True
        return message.fields | fields

    def _add(self, index: int, now: float) -> None:
        bus = self._bus
        match fault := self.faults[index]:
            case Distortion() if fault.bus in (None, bus.name):
                self.lies[index] = fault
            case Compute() if fault.bus in (None, bus.name):
                self._computing[index] = fault
            case Partition() if any(fault.covers(bus.name, name) for name in bus.neighbours):
                # It goes first, since a crash that is due at the same time would put it off.
                self.pending = {index: fault} | self.pending
            case Crash() | Pause() if fault.bus == bus.name:
                self.pending[index] = fault
            case Outages():
                self._drawn[index] = self._random_outages(index, fault)
                self._draw(index, now)
        if index in self._fired and index not in self._drawn:
            self.mark_fired(index, self._fired[index])

    def _draw(self, index: int, now: float) -> None:
        """Make the next random outage pending. Skip any that began while the bus was down."""
        if later := next((f for f in self._drawn[index] if (f.at_s or 0.0) > now), None):
            self.pending[index] = later

    def _random_outages(self, index: int, fault: Outages) -> Iterator[Crash | Partition]:
        """Yield the random outages of this bus, or of the line that feeds it.

        The line's channels cut it themselves. Its outages are drawn here only to be reported.
        """
        name, seed = self._bus.name, self._rules.seed
        if fault.of == "buses" and fault.bus in (None, name):
            for start, end in fault.spells(seed, index, name):
                yield Crash(kind="crash", bus=name, at_s=start, restart_after_s=end - start)
        line = (self._bus.line.parent, name) if self._bus.line else None
        if fault.of == "links" and line and (fault.covers(*line) or fault.covers(*line[::-1])):
            for start, end in fault.spells(seed, index, *line):
                yield Partition(kind="partition", link=line, at_s=start, seconds=end - start)
