"""Drives one host, with all agents, in virtual time.

The clock jumps from one deadline to the next, so computing takes only what the fault plan says. A
crash drops a node, and a restart builds it again from its checkpoint. A pause sets it aside.

`resume` replays a simulation from its start. Only a day that was steered by hand cannot be
replayed, and saves its state in the run folder.
"""

import heapq
import itertools
import os
import time
from math import inf
from typing import NamedTuple

from feederflex.agents.delivery import Reading
from feederflex.agents.hosting.checkpoints import CheckpointStore, MemoryCheckpoints
from feederflex.agents.hosting.fault_injector import Halt
from feederflex.agents.hosting.host import Host
from feederflex.agents.hosting.node import Node
from feederflex.agents.hosting.notices import Fired, Notice
from feederflex.agents.processes.checkpoint_files import FolderStore
from feederflex.coordinator.results.tables import Placement
from feederflex.coordinator.runtimes.interruption import Interruption
from feederflex.coordinator.runtimes.supervisor import CHANGES_HISTORY, Supervisor
from feederflex.coordinator.runtimes.world import Stoppage
from feederflex.protocol.faults import Crash, length_s

_BATCH = 256
_WATCHED_STEP_S = 0.02


class _Paused(NamedTuple):
    node: Node
    since: float
    waiting: list[bytes | Reading]  # what has come for it meanwhile


class SimulationDriver:
    """A `Driver` that runs the host itself."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor, self._is_saved = supervisor, supervisor.history.is_steered
        checkpoints = supervisor.folder.checkpoints
        self._store: CheckpointStore = (
            FolderStore(checkpoints) if self._is_saved else MemoryCheckpoints()
        )
        self._host = Host(self._store, self._hold, self._hear, supervisor.history.seconds)
        self._agenda: list[tuple[float, int, str]] = []  # a heap: when which bus returns
        self._count = itertools.count()
        self._paused: dict[str, _Paused] = {}
        self._dead = set(supervisor.history.gone)
        self.top_epoch = 0

    def run(self, interruption: Interruption) -> None:
        """Run the agents until the supervisor has an ending."""
        self._start()
        while not self._supervisor.ending:
            self._advance(interruption)
        self._finish()

    def _start(self) -> None:
        supervisor, host = self._supervisor, self._host
        buses, world = supervisor.problem.buses, supervisor.world
        supervisor.note_placement(buses, Placement(0, os.getpid()))
        # Only a planned crash can end an agent here, so without one nothing need be saved.
        plan, is_watched = supervisor.rules.plan, world.situation.is_watched
        may_crash = plan.crashes_at_random or any(isinstance(f, Crash) for f in plan.faults)
        takes_time = bool(plan.faults) or supervisor.rules.method.asynchronous
        is_steered = is_watched or self._is_saved
        living = [bus for bus in buses if bus.name not in self._dead]
        if living:
            briefing = supervisor.briefing(
                living, checkpoints=may_crash or is_steered, timed=takes_time or is_steered
            )
            self._save_history()
            host.start(briefing)

    def _advance(self, interruption: Interruption) -> None:
        """Move the clock to whatever is due first, and do that."""
        supervisor, host, agenda = self._supervisor, self._host, self._agenda
        world = supervisor.world
        is_watched = world.situation.is_watched
        soonest = min(world.attend(self), host.deadline(), agenda[0][0] if agenda else inf)
        if not (host.nodes or agenda or is_watched):
            first = supervisor.problem.buses[0].name
            supervisor.end("failed", f"every agent is dead, bus {first} among them")
        if is_watched and soonest > host.now:  # keep to real time, so that an onlooker can act
            step_s = min(soonest - host.now, _WATCHED_STEP_S)
            time.sleep(step_s)
            soonest = host.now if world.situation.is_frozen else min(host.now + step_s, soonest)
        if interruption.requested:
            supervisor.end("interrupted")
        if supervisor.ending or soonest == inf:
            return
        if soonest > supervisor.time_limit:
            host.now = supervisor.time_limit
            supervisor.run_out_of_time()
            return
        host.now = max(host.now, soonest)
        while agenda and agenda[0][0] <= host.now:
            self.revive(heapq.heappop(agenda)[2])
        try:
            host.run(_BATCH)
        except Halt as halt:
            self._halt(halt)

    def _finish(self) -> None:
        supervisor, host = self._supervisor, self._host
        supervisor.note_clock(host.now)
        host.tell_times()
        if supervisor.world.situation.is_watched:
            host.tell_statuses()
        for node in self._living():
            if self._is_saved:
                node.save_if_between_plans()
            supervisor.hear(node.report())
            node.close()
        self._save_history()

    @property
    def is_settled(self) -> bool:
        returns_at = self._agenda[0][0] if self._agenda else inf
        return min(self._host.deadline(), returns_at) > self._host.now

    def clock(self) -> float:
        return self._host.now

    def announce(self, only_to: str | None = None) -> None:
        self.top_epoch = max([self.top_epoch, *(node.epoch for node in self._living())])
        situation = self._supervisor.world.situation_of(self._supervisor.problem.buses)
        self._host.set_situation(situation, only_to)

    def read_meter(self, bus: str, reading: Reading) -> None:
        if bus in self._host.nodes:
            self._host.read_meter(bus, reading)
        else:
            self._hold(bus, reading)

    def ask_statuses(self) -> None:
        self._host.tell_statuses()

    def down(self) -> dict[str, bool]:
        returning = {bus for *_, bus in self._agenda}
        return {bus: bus in returning for bus in (*self._dead, *self._paused)}

    def stoppages(self) -> dict[str, Stoppage]:
        found: dict[str, Stoppage] = dict.fromkeys(self._dead, "dead")
        found |= dict.fromkeys(self._paused, "paused")
        return found

    def process_mates(self, bus: str) -> list[str]:
        return [bus]

    def revive(self, bus: str) -> None:
        self._agenda[:] = sorted(entry for entry in self._agenda if entry[2] != bus)
        if bus in self._paused:
            self._wake(bus)
        elif bus in self._dead:
            self._restart(bus)

    def _living(self) -> list[Node]:
        return [*self._host.nodes.values(), *(paused.node for paused in self._paused.values())]

    def _save_history(self) -> None:
        if self._is_saved:
            self._supervisor.save_history(self._host.now)

    def _hear(self, notice: Notice) -> None:
        self._supervisor.hear(notice)
        if isinstance(notice, CHANGES_HISTORY):
            self._save_history()
        # A partition begins at both ends of its line at once.
        if isinstance(notice, Fired) and not notice.drawn:
            for node in self._living():
                node.injector.mark_fired(notice.index, notice.seconds)

    def _halt(self, halt: Halt) -> None:
        node, now = self._host.nodes.pop(halt.bus), self._host.now
        if isinstance(halt.fault, Crash):
            node.save_if_between_plans()
            node.close()
            self._dead.add(halt.bus)
            if self._is_saved and halt.fault.restart_after_s is None:
                self._supervisor.note_gone([halt.bus])
                self._save_history()
        else:
            self._paused[halt.bus] = _Paused(node, since=now, waiting=[])
        if (seconds := length_s(halt.fault)) is not None:
            heapq.heappush(self._agenda, (now + seconds, next(self._count), halt.bus))

    def _restart(self, name: str) -> None:
        supervisor, host = self._supervisor, self._host
        bus = supervisor.problem.buses[supervisor.problem.bus_index[name]]
        self._dead.remove(name)
        supervisor.note_revived([name])
        supervisor.note_restart([bus], host.now)
        briefing = supervisor.briefing([bus], checkpoints=True, timed=True)
        self._save_history()
        host.add(Node(bus, briefing, host, self._store))

    def _wake(self, name: str) -> None:
        host = self._host
        node, since, waiting = self._paused.pop(name)
        self._supervisor.events.log("wake", host.now, bus=name)
        node.excuse_silence(host.now - since)
        host.add(node)
        if self._supervisor.world.directors:
            self.announce(only_to=name)
        for item in waiting:
            if isinstance(item, bytes):
                host.post(name, item, host.now)
            else:
                host.read_meter(name, item)

    def _hold(self, receiver: str, item: bytes | Reading) -> None:
        """Keep what comes for a paused agent, as its socket would. A dead one's is dropped."""
        if receiver in self._paused:
            self._paused[receiver].waiting.append(item)
