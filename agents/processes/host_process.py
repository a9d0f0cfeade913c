"""A host as a process: real sockets, real time, and a pipe to the launcher.

The launcher sends ("briefing", briefing, keys, peers, folder), then ("addresses", addresses, clock,
origin) whenever they change, ("fired", index, seconds) when a partition begins, and at last
("finish",). The origin is the launcher's monotonic time at which the run's clock showed 0.
Under `operate` or `live` it also sends ("read", bus, reading), ("show",), and ("situation", number,
situation, clock, origin), which is answered by ("met", number, epoch).
The host answers with its address, and then with notices. On another machine, the first order is
("place", bind, folder).
"""

import os
import signal
import time
from pathlib import Path
from typing import Any

from feederflex.agents.agent import message_shapes
from feederflex.agents.hosting.fault_injector import Halt
from feederflex.agents.hosting.host import Host
from feederflex.agents.hosting.notices import Briefing, Broken, Happened
from feederflex.agents.processes.checkpoint_files import MEDIA, FolderStore
from feederflex.agents.stand_in import HEADING
from feederflex.protocol.faults import Crash
from feederflex.protocol.media import SharedMedia
from feederflex.protocol.messages import most_numbers
from feederflex.protocol.pipe import Pipe
from feederflex.protocol.transport import BATCH, LOOPBACK, Transport
from feederflex.scenarios.errors import InputError

_PUSH_EVERY_S = 0.005
_FRAME_MARGIN_BYTES = 1 << 16


class HostProcess:
    def __init__(self, pipe: Pipe) -> None:
        self._pipe = pipe
        self._orders: list[Any] = []
        order = self._next_order()
        place = None
        if order[0] == "place":
            place, order = order[1:], self._next_order()
        self._briefing: Briefing
        _, self._briefing, keys, peers, folder = order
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
        pipe, transport = self._pipe, self._transport
        pipe.send(("listening", transport.address, os.getpid()))
        order = self._next_order()
        while order[0] == "fired":
            self._briefing.fired.setdefault(*order[1:])
            order = self._next_order()
        if order[0] == "finish":
            return
        self._set_clock(order[2], order[3], self._briefing.situation.is_frozen)
        self._route(order[1])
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
            while self._orders:
                if (order := self._orders.pop(0))[0] == "finish":
                    return
                self._obey(order, host)
            wait_s = min(max(host.deadline() - self._clock(), 0.0), 1.0)
            if wait_s and self._unanswered is not None:  # so any fault that it brought has struck
                epoch = max(node.epoch for node in host.nodes.values())
                self._pipe.post(("met", self._unanswered, epoch))
                self._unanswered = None
            if self._pipe.is_behind:
                self._pipe.push()
                wait_s = min(wait_s, _PUSH_EVERY_S)
            arrivals, has_orders = self._transport.wait(wait_s, [self._pipe.fileno()])
            for arrival in arrivals:
                host.receive(*arrival)
            if has_orders:
                self._orders += self._pipe.receive()
            host.set_clock(self._clock(), wait_s)
            try:
                host.run(BATCH)
            except Halt as halt:
                host.tell_times()
                for node in host.nodes.values():
                    node.save_if_between_plans()
                self._pipe.flush()  # the launcher must know that this was planned
                os.kill(
                    os.getpid(), signal.SIGKILL if isinstance(halt.fault, Crash) else signal.SIGSTOP
                )
                at = halt.fault.at_iteration or host.nodes[halt.bus].report().iteration
                self._pipe.post(Happened("wake", halt.bus, at, self._clock()))
                host.nudge(halt.bus)

    def _obey(self, order: Any, host: Host) -> None:
        match order:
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
            case ("show",):
                host.tell_statuses()

    def _set_clock(self, seconds: float, origin: float, is_frozen: bool) -> None:
        """It never goes back, though each host stops a little later than the launcher."""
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

    def _next_order(self) -> Any:
        while not self._orders:
            self._orders += self._pipe.receive()
        return self._orders.pop(0)


def largest_frame(briefing: Briefing) -> int:
    """Room for every field at once, in float64."""
    slots = briefing.buses[0].slots
    numbers = sum(
        most_numbers(shape, slots) for shape in message_shapes(briefing.rules, slots).values()
    )
    numbers += max(len(bus.parent_of) for bus in briefing.buses) * (HEADING + 2 * slots)
    return 8 * numbers + _FRAME_MARGIN_BYTES
