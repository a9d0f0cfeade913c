"""A host as a process: real sockets, real time, and a pipe to the launcher.

The launcher sends these commands. `seconds` is the run's clock, and `origin` is the launcher's
monotonic time at which that showed 0.

    ("place", bind, folder)                       first, and only on another machine
    ("briefing", briefing, keys, peers, folder)   answered by ("listening", address, pid)
    ("addresses", addresses, seconds, origin)     starts the host, and comes again on any change
    ("fired", index, seconds)                     a partition has begun
    ("finish",)                                   answered by reports, and then ("finished",)

Under `operate` or `live`, it also sends:

    ("situation", number, situation, seconds, origin)   answered by ("answered", number, epoch)
    ("read", bus, reading)
    ("statuses",)

All else that the host sends is a notice.
"""

import os
import signal
import time
from math import prod
from pathlib import Path
from typing import Any

from feederflex.agents import wiring_table
from feederflex.agents.agent import message_shapes
from feederflex.agents.hosting.fault_injector import Halt
from feederflex.agents.hosting.host import Host
from feederflex.agents.hosting.notices import Briefing, Broken, Happened
from feederflex.agents.messaging.exchange import longest_field
from feederflex.agents.processes.checkpoint_files import MEDIA, FolderStore
from feederflex.agents.stand_in import HEADING
from feederflex.protocol.faults import Crash
from feederflex.protocol.media import SharedMedia
from feederflex.protocol.pipe import Pipe
from feederflex.protocol.transport import BATCH, LOOPBACK, Transport
from feederflex.scenarios.errors import InputError

_PUSH_EVERY_S = 0.005
_FRAME_MARGIN_BYTES = 1 << 16


class HostProcess:
    """Runs one `Host` for a launcher."""

    def __init__(self, pipe: Pipe) -> None:
        self._pipe = pipe
        self._commands: list[Any] = []
        command = self._next_command()
        place = None
        if command[0] == "place":
            place, command = command[1:], self._next_command()
        self._briefing: Briefing
        _, self._briefing, keys, peers, folder = command
        bind, folder = place or (LOOPBACK, folder)
        self._folder, self._is_local = Path(os.fsdecode(folder)), place is None
        try:
            largest_bytes = largest_frame(self._briefing)
        except InputError as error:  # its plug-in has been edited, which no restart mends
            pipe.send(Broken(self._briefing.buses[0].name, False, str(error), f"{error}\n", 0, 0.0))
            raise EOFError from None
        self._transport = Transport(keys, peers, largest_bytes, bind)
        self._origin, self._earliest_s, self._is_frozen = 0.0, 0.0, False
        self._unanswered: int | None = None

    def serve(self) -> None:
        """Wait for the neighbours' addresses, run until told to finish, and report."""
        pipe, transport = self._pipe, self._transport
        pipe.send(("listening", transport.address, os.getpid()))
        command = self._next_command()
        while command[0] == "fired":
            _, index, seconds = command
            self._briefing.fired.setdefault(index, seconds)
            command = self._next_command()
        if command[0] == "finish":
            return
        _, addresses, seconds, origin = command
        self._set_clock(seconds, origin, self._briefing.situation.is_frozen)
        self._route(addresses)
        store, media = FolderStore(self._folder), SharedMedia(self._folder / MEDIA)
        host = Host(store, transport.send, pipe.post, self._clock(), self._clock, media)
        host.start(self._briefing)
        self._run(host)
        next(iter(host.nodes.values())).ledger.traffic.strays += transport.refused
        host.tell_times()
        for node in host.nodes.values():
            node.save_if_between_plans()
            pipe.send(node.report())
        pipe.send(("finished",))

    def _run(self, host: Host) -> None:
        while True:
            while self._commands:
                if (command := self._commands.pop(0))[0] == "finish":
                    return
                self._obey(command, host)
            wait_s = min(max(host.deadline() - self._clock(), 0.0), 1.0)
            # It answers only when idle, so that any fault in the new situation has struck.
            if wait_s and self._unanswered is not None:
                epoch = max(node.epoch for node in host.nodes.values())
                self._pipe.post(("answered", self._unanswered, epoch))
                self._unanswered = None
            if self._pipe.is_behind:
                self._pipe.push()
                wait_s = min(wait_s, _PUSH_EVERY_S)
            arrivals, has_commands = self._transport.wait(wait_s, [self._pipe.fileno()])
            for speaks_for, data in arrivals:
                host.receive(speaks_for, data)
            if has_commands:
                self._commands += self._pipe.receive()
            host.set_clock(self._clock(), wait_s)
            try:
                host.run(BATCH)
            except Halt as halt:
                self._halt(host, halt)

    def _halt(self, host: Host, halt: Halt) -> None:
        """Kill or stop this process, as planned. After a pause, the launcher continues it."""
        host.tell_times()
        for node in host.nodes.values():
            node.save_if_between_plans()
        self._pipe.flush()  # the launcher must know that this was planned
        os.kill(os.getpid(), signal.SIGKILL if isinstance(halt.fault, Crash) else signal.SIGSTOP)
        iteration = halt.fault.at_iteration or host.nodes[halt.bus].report().iteration
        self._pipe.post(Happened("wake", halt.bus, iteration, self._clock()))
        host.nudge(halt.bus)

    def _obey(self, command: Any, host: Host) -> None:
        match command:
            case ("fired", index, seconds):
                for node in host.nodes.values():
                    node.injector.mark_fired(index, seconds)
            case ("addresses", addresses, *_):
                self._route(addresses)
            case ("situation", number, situation, seconds, origin):
                self._set_clock(seconds, origin, situation.is_frozen)
                self._unanswered = number
                host.set_situation(situation)
            case ("read", bus, reading):
                host.read_meter(bus, reading)
            case ("statuses",):
                host.tell_statuses()

    def _set_clock(self, seconds: float, origin: float, is_frozen: bool) -> None:
        """Follow the launcher's clock, but never back: a host stops a little later than that."""
        self._earliest_s = max(seconds, self._clock()) if self._origin else seconds
        self._origin = origin if self._is_local else time.monotonic() - seconds
        self._is_frozen = is_frozen

    def _route(self, addresses: dict[str, str]) -> None:
        near = {name for bus in self._briefing.buses for name in bus.neighbours}
        self._transport.route(addresses, addresses.keys() - near)

    def _clock(self) -> float:
        if self._is_frozen:
            return self._earliest_s
        return max(time.monotonic() - self._origin, self._earliest_s)

    def _next_command(self) -> Any:
        while not self._commands:
            self._commands += self._pipe.receive()
        return self._commands.pop(0)


def largest_frame(briefing: Briefing) -> int:
    """Return a bound on a frame's bytes: room for every field at once, in float64."""
    first = briefing.buses[0]
    slots, shapes = first.slots, message_shapes(briefing.rules, first).values()
    numbers = sum(longest_field(first) if -1 in shape else prod(shape) for shape in shapes)
    if first.ranges:  # a check's note has a flow for each end of each range, and three more
        numbers += (2 * len(first.ranges.profiles) + 3) * longest_field(first)
    if first.is_simple:
        numbers += max(len(bus.parent_of) for bus in briefing.buses) * (HEADING + 2 * slots)
    elif briefing.rules.plan.on_lost != "fail":
        numbers += wiring_table.MOST_NUMBERS
    return 8 * numbers + _FRAME_MARGIN_BYTES
