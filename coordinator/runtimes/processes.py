"""Drives hosts that are processes, on this machine or on Dask's workers.

A `Starter` gives the driver a pipe to each new host. The driver briefs the host, and tells it where
its neighbours listen. From then on the hosts talk to each other, and the pipes carry only commands
and notices. `agents/processes/host_process.py` lists the commands.

A pipe that closes means that its host has died. After a planned crash the driver restarts it when
the plan says, and after any other at once. The run's clock starts when every host listens.
"""

import contextlib
import selectors
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import inf
from pathlib import Path
from typing import Any

from feederflex.agents.delivery import Reading
from feederflex.agents.hosting.notices import Fired, Happened
from feederflex.coordinator.results.breaking_off import is_shortage
from feederflex.coordinator.results.tables import Placement, agents_table
from feederflex.coordinator.runtimes.interruption import Interruption
from feederflex.coordinator.runtimes.starters import Starter
from feederflex.coordinator.runtimes.supervisor import CHANGES_HISTORY, Supervisor
from feederflex.coordinator.runtimes.world import Stoppage
from feederflex.protocol.faults import Crash, Pause
from feederflex.protocol.keys import Keys, new_keys
from feederflex.protocol.pipe import Pipe
from feederflex.scenarios.problem import Bus

POLL_S = 0.05
# The first start on a machine compiles the kernels, which takes seconds.
START_TIMEOUT_S = 120.0
# How long the launcher waits, since it last heard anything, for hosts' final reports.
FINISH_TIMEOUT_S = 2.0
MOST_UNPLANNED_DEATHS = 20


@dataclass
class _Process:
    """What the driver knows of one host. Its times are on the machine's clock."""

    number: int
    buses: Sequence[Bus]
    keys: Keys = field(default_factory=new_keys)  # which it keeps across restarts
    pipe: Pipe | None = None
    pid: int = 0
    address: str = ""
    started_at: float = inf  # until it listens
    restart_at: float = inf
    wake_at: float = inf
    crash: Crash | None = None  # the planned one that it has announced
    is_paused: bool = False
    is_dead: bool = False
    told: int = 0  # how many announcements it has been sent
    answered: int = 0  # and the last that it has answered
    deaths: int = 0
    logged: int = 0  # the bytes of its log that it wrote before this start


class ProcessDriver:
    """A `Driver` of one process for each group of buses."""

    def __init__(self, supervisor: Supervisor, spawner: Starter, groups: list[list[Bus]]) -> None:
        self._supervisor, self._spawner = supervisor, spawner
        self._processes = [_Process(number, buses) for number, buses in enumerate(groups)]
        self._home = {bus.name: process for process in self._processes for bus in process.buses}
        self._selector = selectors.DefaultSelector()
        self._origin: float | None = None  # of the run's clock, which starts when all listen
        self._frozen_at: float | None = None  # on the machine's clock
        self.top_epoch = 0

    def run(self, interruption: Interruption) -> None:
        """Run the hosts until the supervisor has an ending, and collect their last reports."""
        supervisor = self._supervisor
        try:
            gone = set(supervisor.history.gone)
            self._start([p for p in self._processes if p.buses[0].name not in gone])
            while not supervisor.ending:
                deadline = supervisor.time_limit
                if self._origin is not None:
                    deadline = min(deadline, supervisor.world.attend(self))
                if supervisor.ending:
                    break
                self._listen(min(self._run_timers(), deadline - self.clock()))
                if interruption.requested:
                    supervisor.end("interrupted")
                elif self.clock() >= supervisor.time_limit:
                    supervisor.run_out_of_time()
            supervisor.note_clock(self.clock())
            if supervisor.world.situation.is_watched:
                self.ask_statuses()
            self._finish()
            supervisor.save_history(self.clock())
        finally:
            for process in self._processes:
                self._hang_up(process)
            self._selector.close()

    @property
    def is_settled(self) -> bool:
        if any(min(p.restart_at, p.wake_at) <= self._now() for p in self._processes):
            return False
        running = (p for p in self._processes if p.pipe and not p.is_paused)
        return all(process.address and process.answered == process.told for process in running)

    def clock(self) -> float:
        if self._origin is None:
            return self._supervisor.history.seconds
        return self._now() - self._origin

    def announce(self, only_to: str | None = None) -> None:
        is_frozen = self._supervisor.world.situation.is_frozen
        if self._frozen_at is not None and not is_frozen:
            self._thaw(time.monotonic() - self._frozen_at)
        self._frozen_at = self._now() if is_frozen else None
        for process in [self._home[only_to]] if only_to else self._processes:
            self._tell_situation(process)

    def read_meter(self, bus: str, reading: Reading) -> None:
        if self._home[bus].address:
            self._command(self._home[bus], "read", bus, reading)

    def ask_statuses(self) -> None:
        for process in self._processes:
            if process.address and not process.is_paused:
                self._command(process, "statuses")

    def down(self) -> dict[str, bool]:
        down = (p for p in self._processes if p.is_paused or not p.pipe)
        return {bus.name: min(p.restart_at, p.wake_at) < inf for p in down for bus in p.buses}

    def stoppages(self) -> dict[str, Stoppage]:
        found: dict[str, Stoppage] = {}
        for process in self._processes:
            names = [bus.name for bus in process.buses]
            if process.is_dead or process.crash:
                found |= dict.fromkeys(names, "dead")
            elif process.is_paused:
                found |= dict.fromkeys(names, "paused")
            elif not process.address:
                found |= dict.fromkeys(names, "starting")
        return found

    def process_mates(self, bus: str) -> list[str]:
        return [mate.name for mate in self._home[bus].buses]

    def revive(self, bus: str) -> None:
        process = self._home[bus]
        self._supervisor.note_revived(self.process_mates(bus))
        if process.is_paused:
            process.is_paused, process.wake_at = False, self._now()
        elif process.crash:  # its death has yet to show
            process.crash = replace(process.crash, restart_after_s=0.0)
        elif not process.pipe:
            self._restart(process)

    def _tell_situation(self, process: _Process) -> None:
        if process.address and (world := self._supervisor.world).directors:
            process.told += 1
            situation = world.situation_of(process.buses)
            self._command(process, "situation", process.told, situation, self.clock(), self._origin)

    def _thaw(self, frozen_s: float) -> None:
        """Start the run's clock again, and put every timer off by the time that it stood."""
        assert self._origin is not None
        self._origin, self._frozen_at = self._origin + frozen_s, None
        for process in self._processes:
            process.restart_at += frozen_s
            process.wake_at += frozen_s

    def _restart(self, process: _Process) -> None:
        self._supervisor.note_restart(process.buses, self.clock())
        self._start([process])

    def _start(self, processes: list[_Process]) -> None:
        supervisor = self._supervisor
        briefings = [supervisor.briefing(p.buses, checkpoints=True, timed=True) for p in processes]
        supervisor.save_history(self.clock())
        for process in processes:
            log = supervisor.folder.log(process.buses[0].name)
            process.logged = log.stat().st_size if log.exists() else 0
            process.pipe = Pipe(self._spawner.spawn(log))
            process.pipe.socket.settimeout(START_TIMEOUT_S)
            process.started_at, process.restart_at = time.monotonic(), inf
            process.is_dead = False
            self._selector.register(process.pipe, selectors.EVENT_READ, process)
        for process, briefing in zip(processes, briefings, strict=True):
            peers = {name: self._home[name].keys.public for name in self._neighbours(process)}
            folder = bytes(supervisor.folder.checkpoints.resolve())  # it need not be UTF-8
            self._command(process, "briefing", briefing, process.keys, peers, folder)

    def _run_timers(self) -> float:
        """Do what is due. Return how long to listen before doing so again."""
        now, soonest = self._now(), inf
        for process in self._processes:
            if now >= process.restart_at:
                self._restart(process)
            if now >= process.wake_at:  # again until it answers: it may not have stopped yet
                self._wake(process)
                process.wake_at = now + POLL_S
            if time.monotonic() >= process.started_at + START_TIMEOUT_S:
                self._supervisor.end("failed", f"{_named(process)} did not start")
            soonest = min(soonest, process.restart_at, process.wake_at)
        is_held = self._frozen_at is not None  # so one may yet be restarted by hand
        if soonest == inf and not (self._selector.get_map() or is_held):
            self._supervisor.end(
                "failed", f"{_named(self._processes[0])} is dead, as are all others"
            )
        return max(0.0, min(POLL_S, soonest - now))

    def _listen(self, timeout_s: float) -> bool:
        """Hear whatever the hosts have sent. Return whether there was anything."""
        events = self._selector.select(timeout_s)
        for key, _ in events:
            process = key.data
            try:
                items = process.pipe.receive()
            except EOFError:
                self._handle_death(process)
                continue
            for item in items:
                self._hear(process, item)
        return bool(events)

    def _hear(self, process: _Process, item: Any) -> None:
        supervisor = self._supervisor
        match item:
            case ("listening", address, pid):
                process.address, process.pid, process.started_at = address, pid, inf
                self._tell_addresses(process)
                return
            case ("answered", number, epoch):
                process.answered, self.top_epoch = number, max(self.top_epoch, epoch)
                return
            case ("finished",):
                self._hang_up(process)
                return
            case Fired():
                fault = item.outage(supervisor.rules.plan)
                if isinstance(fault, Crash):
                    process.crash = fault
                    if fault.restart_after_s is None:
                        supervisor.note_gone(bus.name for bus in process.buses)
                elif isinstance(fault, Pause):
                    process.is_paused = True
                    process.wake_at = inf if fault.seconds is None else self._now() + fault.seconds
                elif not item.drawn:  # a partition begins everywhere at once
                    for other in self._processes:
                        self._command(other, "fired", item.index, item.seconds)
            case Happened(event="wake"):
                process.is_paused, process.wake_at = False, inf
        supervisor.hear(item)
        if isinstance(item, CHANGES_HISTORY):
            supervisor.save_history(self.clock())

    def _tell_addresses(self, newcomer: _Process) -> None:
        """Tell hosts where their neighbours listen: all at once at first, then on each restart."""
        supervisor = self._supervisor
        place = Placement(newcomer.number, newcomer.pid, newcomer.address)
        supervisor.note_placement(newcomer.buses, place)
        if self._origin is not None:
            others = {self._home[name].number for name in self._neighbours(newcomer)}
            told = [newcomer, *(self._processes[number] for number in others)]
        elif all(min(p.started_at, p.restart_at) == inf for p in self._processes):
            self._origin = time.monotonic() - supervisor.history.seconds
            told = self._processes
        else:
            return
        supervisor.folder.write_table(
            "agents",
            agents_table(supervisor.problem, supervisor.placements, supervisor.history.restarts),
        )
        for process in told:
            if process.address:
                homes = {name: self._home[name].address for name in self._neighbours(process)}
                known = {name: address for name, address in homes.items() if address}
                self._command(process, "addresses", known, self.clock(), self._origin)
                self._tell_situation(process)

    def _neighbours(self, process: _Process) -> list[str]:
        names = dict.fromkeys(name for bus in process.buses for name in bus.peers)
        return [name for name in names if self._home[name] is not process]

    def _handle_death(self, process: _Process) -> None:
        """Set the time of a dead host's restart, or end the run if it would only die again."""
        supervisor, crash, had_started = self._supervisor, process.crash, bool(process.pid)
        self._hang_up(process)
        process.crash, process.address, process.started_at, process.wake_at = None, "", inf, inf
        process.is_paused, process.is_dead = False, bool(crash) or not supervisor.ending
        if supervisor.ending:
            return
        if crash:
            if crash.restart_after_s is not None:
                process.restart_at = self._now() + crash.restart_after_s
            return
        process.deaths += 1
        if had_started:
            for bus in process.buses:
                supervisor.events.log("died", self.clock(), bus=bus.name)
        words = _last_line(supervisor.folder.log(process.buses[0].name), process.logged)
        if is_shortage(words):
            supervisor.end("failed", f"{_named(process)} ran out of memory or disk: {words}")
        elif process.deaths <= MOST_UNPLANNED_DEATHS:
            process.restart_at = self._now()
        else:
            cause = self._spawner.last_words() or "see logs/"
            what = f"died {process.deaths} times" if had_started else "could not be started"
            supervisor.end("failed", f"{_named(process)} {what}: {cause}")

    def _finish(self) -> None:
        """Ask every host for its last reports, and wait while any are coming."""
        for process in self._processes:
            if process.address:
                self._command(process, "finish")
            else:
                self._hang_up(process)
        patience = time.monotonic() + FINISH_TIMEOUT_S
        while self._selector.get_map() and time.monotonic() < patience:
            for process in self._processes:
                if process.is_paused or process.wake_at < inf:
                    self._wake(process)
            if self._listen(POLL_S):
                patience = time.monotonic() + FINISH_TIMEOUT_S

    def _wake(self, process: _Process) -> None:
        if process.pipe:  # an open pipe means that the pid is still this host's
            self._spawner.wake(process.pid)

    def _command(self, process: _Process, *command: object) -> None:
        if process.pipe:
            with contextlib.suppress(ConnectionError, TimeoutError):  # its death shows on reading
                process.pipe.send(command)

    def _hang_up(self, process: _Process) -> None:
        if pipe := process.pipe:
            self._supervisor.count_bytes(pipe.bytes_moved)
            self._selector.unregister(pipe)
            pipe.socket.close()
            process.pipe = None

    def _now(self) -> float:
        return self._frozen_at or time.monotonic()


def _last_line(log: Path, start: int) -> str:
    with contextlib.suppress(OSError), log.open("rb") as file:
        file.seek(start)
        return file.read().decode(errors="replace").strip().rpartition("\n")[2]
    return ""


def _named(process: _Process) -> str:
    return f"the agent of bus {process.buses[0].name}"
