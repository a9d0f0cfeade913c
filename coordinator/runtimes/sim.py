"""All agents in this process, in virtual time. Computing takes only what the plan says."""

import heapq
import itertools
import os
import time
from math import inf

from feederflex.agents.delivery import Reading
from feederflex.agents.hosting.checkpoints import CheckpointStore, MemoryCheckpoints
from feederflex.agents.hosting.fault_injector import Halt
from feederflex.agents.hosting.host import Host
from feederflex.agents.hosting.node import Node
from feederflex.agents.hosting.notices import Fired, Notice, Returned, Silence
from feederflex.agents.processes.checkpoint_files import FolderStore
from feederflex.coordinator.results.tables import Placement
from feederflex.coordinator.runtimes.collector import Collector
from feederflex.coordinator.runtimes.interruption import Interruption
from feederflex.coordinator.runtimes.world import Stoppage
from feederflex.protocol.faults import Crash, length_s

_BATCH = 256
_WATCHED_STEP_S = 0.02


class Simulation:
    """`resume` replays it from the start. Only a day that was steered by hand saves its state."""

    def __init__(self, collector: Collector) -> None:
        self._collector, self._is_saved = collector, collector.history.is_steered
        checkpoints = collector.folder.checkpoints
        self._store: CheckpointStore = (
            FolderStore(checkpoints) if self._is_saved else MemoryCheckpoints()
        )
        self._host = Host(self._store, self._hold, self._hear, collector.history.seconds)
        self._agenda: list[tuple[float, int, str]] = []  # when which bus returns
        self._count = itertools.count()
        self._paused: dict[str, tuple[Node, float, list[bytes | Reading]]] = {}  # and since when
        self._dead = set(collector.history.gone)
        self.top_epoch = 0

    def run(self, interruption: Interruption) -> None:
        collector, host, agenda = self._collector, self._host, self._agenda
        buses, world = collector.problem.buses, collector.world
        collector.placements = {bus.name: Placement(0, os.getpid()) for bus in buses}
        # Only a planned crash can end an agent here, so without one nothing need be saved.
        plan, is_watched = collector.rules.plan, world.situation.is_watched
        may_crash = plan.crashes_at_random or any(isinstance(f, Crash) for f in plan.faults)
        takes_time = bool(plan.faults) or collector.rules.method.asynchronous
        is_steered = is_watched or self._is_saved
        living = [bus for bus in buses if bus.name not in self._dead]
        if living:
            briefing = collector.briefing(living, may_crash or is_steered, takes_time or is_steered)
            self._save_history()
            host.start(briefing)
        while not collector.ending:
            soonest = min(world.attend(self), host.deadline(), agenda[0][0] if agenda else inf)
            if not (host.nodes or agenda or is_watched):
                collector.end("failed", f"every agent is dead, bus {buses[0].name} among them")
            if is_watched and soonest > host.now:  # so that there is time to act
                time.sleep(step_s := min(soonest - host.now, _WATCHED_STEP_S))
                soonest = host.now if world.situation.is_frozen else min(host.now + step_s, soonest)
            if interruption.requested:
                collector.end("interrupted")
            elif collector.ending or soonest == inf:
                continue
            elif soonest > collector.time_limit:
                host.now = collector.time_limit
                collector.run_out_of_time()
            else:
                host.now = max(host.now, soonest)
                while agenda and agenda[0][0] <= host.now:
                    self.revive(heapq.heappop(agenda)[2])
                try:
                    host.run(_BATCH)
                except Halt as halt:
                    self._halt(halt)
        collector.seconds = host.now
        host.tell_times()
        if is_watched:
            host.tell_statuses()
        for node in self._living():
            if self._is_saved:
                node.save_if_between_plans()
            collector.hear(node.report())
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
        situation = self._collector.world.situation_of(self._collector.problem.buses)
        self._host.set_situation(situation, only_to)

    def read(self, bus: str, reading: Reading) -> None:
        if bus in self._host.nodes:
            self._host.read_meter(bus, reading)
        else:
            self._hold(bus, reading)

    def show(self) -> None:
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
        return [*self._host.nodes.values(), *(node for node, *_ in self._paused.values())]

    def _save_history(self) -> None:
        if self._is_saved:
            self._collector.save_history(self._host.now)

    def _hear(self, notice: Notice) -> None:
        self._collector.hear(notice)
        if isinstance(notice, Fired | Silence | Returned):
            self._save_history()
        if (
            isinstance(notice, Fired) and not notice.drawn
        ):  # a partition begins at both ends at once
            for node in self._living():
                node.injector.mark_fired(notice.index, notice.seconds)

    def _halt(self, halt: Halt) -> None:
        node, now = self._host.nodes.pop(halt.bus), self._host.now
        if isinstance(halt.fault, Crash):
            node.save_if_between_plans()
            node.close()
            self._dead.add(halt.bus)
            if self._is_saved and halt.fault.restart_after_s is None:
                self._collector.history.gone.append(halt.bus)
                self._save_history()
        else:
            self._paused[halt.bus] = node, now, []
        if (seconds := length_s(halt.fault)) is not None:
            heapq.heappush(self._agenda, (now + seconds, next(self._count), halt.bus))

    def _restart(self, name: str) -> None:
        collector, host = self._collector, self._host
        bus = collector.problem.buses[collector.problem.bus_index[name]]
        self._dead.remove(name)
        collector.history.gone = [gone for gone in collector.history.gone if gone != name]
        collector.restarted([bus], host.now)
        briefing = collector.briefing([bus], checkpoints=True, timed=True)
        self._save_history()
        host.add(Node(bus, briefing, host, self._store))

    def _wake(self, name: str) -> None:
        host, (node, since, waiting) = self._host, self._paused.pop(name)
        self._collector.log("wake", host.now, bus=name)
        node.excuse_silence(host.now - since)
        host.add(node)
        if self._collector.world.directors:
            self.announce(only_to=name)
        for item in waiting:
            if isinstance(item, bytes):
                host.post(name, item, host.now)
            else:
                host.read_meter(name, item)

    def _hold(self, receiver: str, item: bytes | Reading) -> None:
        """A paused agent's frames wait, as in its socket. A dead one's are gone."""
        if receiver in self._paused:
            self._paused[receiver][2].append(item)
