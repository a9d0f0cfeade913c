"""One bus's agent with no launcher: it finds its neighbours, and decides when to leave.

It runs a host of one node, and writes that node's notices into a journal, which a thread uploads
to the collector. After a restart, the journal also tells it the run's clock and its incarnation.

Two things differ from a launched run. Neighbours start at different times, so one that has not yet
been heard is awaited for longer. And nobody says that the run is over, so a finished agent stays
until its neighbours have saved all its messages.
"""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from pathlib import Path

from feederflex.agents.hosting.host import Host
from feederflex.agents.hosting.notices import Briefing, Broken, Fired, Report, Returned, Silence
from feederflex.agents.processes.checkpoint_files import FolderStore
from feederflex.agents.processes.journal import Entry, Journal, Outcome, OutOfTime, SetUp, Started
from feederflex.agents.stand_in import Descendants
from feederflex.protocol import plain
from feederflex.protocol.keys import Keys
from feederflex.protocol.remote import Peer, Redialling, Resolver
from feederflex.protocol.transport import BATCH
from feederflex.protocol.uploader import JournalUploader

_LOOK_EVERY_S = 0.1
_ASK_EVERY_S = 0.25
_SAY_EVERY_S = 10.0
# Nobody confirms the last acknowledgement, so it is repeated.
_LAST_ACKNOWLEDGEMENTS, _REPEAT_EVERY_S = 8, 0.02
# The wait for a collector that has had the whole journal before.
_LINGER_AGAIN_S = 2.0


@dataclass(frozen=True)
class Post:
    """A deployed agent's folder, keys and peers, and how long it waits for them."""

    state: Path
    token: bytes
    keys: Keys
    neighbours: dict[str, Peer]
    collector: Peer
    wait_s: float  # for a neighbour that has not been heard since this agent started
    linger_s: float  # for the collector, at the end


class DeployedAgent:
    """Takes one bus through a deployed run: first `solve`, then `deliver`."""

    def __init__(
        self,
        post: Post,
        journal: Journal,
        is_interrupted: Callable[[], bool],
        say: Callable[[str], None],
    ) -> None:
        self._post, self._journal = post, journal
        self._is_interrupted, self._say = is_interrupted, say
        self._earlier_entries: list[Entry] = [plain.unpack(entry) for entry in journal.entries]
        self.outcome = next(
            (entry for entry in self._earlier_entries if isinstance(entry, Outcome)), None
        )
        self._uploader = JournalUploader(journal.entries, post.token, post.keys, post.collector)
        self._report: Report | None = None  # the latest with a verdict
        self._routes: dict[str, str] = {}
        self._heard_at: dict[str, float] = {}
        self._unheard = set(post.neighbours)  # since this agent started
        self._distant: set[str] = set()  # peers that matter only if a bus between is lost

    def close(self) -> None:
        self._uploader.close()

    def solve(self, briefing: Briefing, transport: Redialling) -> None:
        """Take part until there is an outcome, or an interruption."""
        addresses = {name: peer.address for name, peer in self._post.neighbours.items()}
        self._transport, self._resolver = transport, Resolver(addresses)
        with contextlib.closing(self._resolver):
            self._start(briefing)
            set_up = next(
                (entry for entry in self._earlier_entries if isinstance(entry, SetUp)), None
            )
            limit_s = briefing.rules.time_limit or inf
            while not self.outcome and not self._is_interrupted():
                if not set_up and all(port.iteration for port in self._node.ports.values()):
                    set_up = SetUp(self._name, self._host.now)
                    self._write_entry(set_up)
                stop_at = set_up.seconds + limit_s if set_up else inf
                self._turn(min(max(stop_at - self._clock(), 0.0), _LOOK_EVERY_S))
                if self._is_finished:
                    self._finish()
                elif self._host.now >= stop_at or self._uploader.ending == "time":
                    self._write_entry(OutOfTime(self._name))
                    self._end("not-converged", f"the time limit of {limit_s:g} s was reached")
                elif ending := self._uploader.ending:
                    status = "not-converged" if ending == "diverged" else "failed"
                    self._end(status, "the run ended without this agent; the collector says why")
        self._node.ledger.traffic.strays += transport.refused
        self._write_entry(self._node.report())
        if self.outcome:
            self._write_entry(self.outcome)
        self._journal.sync()

    def deliver(self) -> bool:
        """Wait for the collector to hold the whole journal. Return False if it does not."""
        receipt = self._post.state / "delivered"
        linger_s = self._post.linger_s
        until = time.monotonic() + min(linger_s, _LINGER_AGAIN_S if receipt.exists() else inf)
        while not self._uploader.has_delivered:
            if time.monotonic() > until or self._is_interrupted():
                return receipt.exists()
            time.sleep(_REPEAT_EVERY_S)
        receipt.touch()
        return True

    def _start(self, briefing: Briefing) -> None:
        self._name, self._lost_after_s = briefing.buses[0].name, briefing.rules.plan.lost_after_s
        bus, plan = briefing.buses[0], briefing.rules.plan
        self._distant = self._unheard - set(bus.neighbours)
        self._unheard -= self._distant
        # Whoever has given up its parent may yet call, or take the parent back.
        is_awaited = bus.line and (plan.on_lost == "bridge" or plan.rejoin)
        self._orphaned_s = self._post.wait_s if is_awaited else 0.0
        self._beyond = {*Descendants(bus, {}).subtree(bus.name), *(b.child for b in bus.children)}
        starts = [entry for entry in self._earlier_entries if isinstance(entry, Started)]
        # The clock runs on across restarts, but never back: small computers forget the date.
        seconds = max(
            (getattr(entry, "seconds", 0.0) for entry in self._earlier_entries), default=0.0
        )
        if starts:
            seconds = max(seconds, starts[-1].seconds + time.time() - starts[-1].unix_s)
        self._origin, self._started_at = time.monotonic() - seconds, seconds
        self._say_at = seconds + _SAY_EVERY_S
        self._write_entry(
            Started(self._name, os.getpid(), self._transport.address, time.time(), seconds)
        )
        self._journal.sync()
        fired = {
            entry.index: entry.seconds
            for entry in self._earlier_entries
            if isinstance(entry, Fired)
        }
        self._host = Host(FolderStore(self._post.state), self._transport.send, self._hear, seconds)
        self._host.start(dataclasses.replace(briefing, incarnation=len(starts), fired=fired))
        self._node = self._host.nodes[self._name]
        self._route()

    def _turn(self, most_s: float) -> None:
        """Wait for frames, for at most so long, and let the host do what is due."""
        host = self._host
        wait_s = min(max(host.deadline() - self._clock(), 0.0), most_s)
        arrivals, _ = self._transport.wait(wait_s)
        host.set_clock(self._clock(), wait_s)
        self._route()
        if self._unheard or self._is_finished:
            self._excuse_silences()
        for names, data in arrivals:
            self._heard_at |= dict.fromkeys(names, host.now)
            self._unheard -= names
            host.receive(names, data)
        host.run(BATCH)

    def _route(self) -> None:
        """Connect to any neighbour whose address has been resolved anew, and ping it."""
        if self._resolver.endpoints != self._routes:
            before, self._routes = self._routes, dict(self._resolver.endpoints)
            self._transport.route(self._routes, self._distant)
            for name, port in self._node.ports.items():
                if self._routes.get(name) != before.get(name):
                    port.link.acknowledge(self._host.now, asks=True)

    def _excuse_silences(self) -> None:
        """Excuse the silence of a neighbour that may be yet to start, or may have finished."""
        now, ports = self._host.now, self._node.ports
        self._unheard &= ports.keys()
        is_late = now > self._started_at + self._post.wait_s and not self._is_finished
        for name in ports if self._is_finished else self._unheard:
            link = ports[name].link
            link.heard_at = link.echoed_at = self._started_at if is_late else now
        if is_late:
            self._unheard.clear()
            self._host.nudge(self._name)
        elif self._unheard and now >= self._say_at:
            self._say_at = now + max(_SAY_EVERY_S, (now - self._started_at) / 2)
            for name in sorted(self._unheard):
                self._say(f"waiting for bus {name} at {self._post.neighbours[name].address}")

    @property
    def _is_finished(self) -> bool:
        return self._report is not None and self._report.epoch == self._node.epoch

    def _finish(self) -> None:
        """Stay while a neighbour could still need a message again."""
        node, host = self._node, self._host
        finished_at, ask_at = host.now, -inf
        self._journal.sync()
        while True:
            if any(port.link.has_unsaved for port in node.ports.values()):
                node.save()
                self._acknowledge()
            waiting = [
                port.link
                for name, port in node.ports.items()
                if port.link.keeps_messages
                and host.now < self._heard_at.get(name, finished_at) + self._lost_after_s
            ]
            is_late = host.now > finished_at + max(self._post.wait_s, self._lost_after_s)
            if not waiting or is_late or self._uploader.ending:
                break
            if host.now >= ask_at:
                ask_at = host.now + _ASK_EVERY_S
                for link in waiting:
                    link.acknowledge(host.now, asks=True)
            self._turn(_LOOK_EVERY_S)
            if not self._is_finished or self._is_interrupted():
                return
        for _ in range(_LAST_ACKNOWLEDGEMENTS):
            self._acknowledge()
            self._serve_until(host.now + _REPEAT_EVERY_S)
        in_flight_until = max((port.busy_until for port in node.ports.values()), default=0.0)
        self._serve_until(min(in_flight_until + _REPEAT_EVERY_S, host.now + self._lost_after_s))
        if self._report and self._is_finished:
            reason = f"the agents stopped after {self._report.iteration:,} iterations"
            self._end(self._report.verdict, reason)

    def _acknowledge(self) -> None:
        for port in self._node.ports.values():
            port.link.acknowledge(self._host.now)

    def _serve_until(self, seconds: float) -> None:
        while self._host.now < seconds:
            self._turn(_REPEAT_EVERY_S)

    def _hear(self, notice: Entry) -> None:
        self._write_entry(notice)
        match notice:
            case Report():
                self._report = notice
            case Silence(excluded=True):
                self._say(f"going on without bus {notice.neighbour}")
            case Returned():
                self._say(f"bus {notice.neighbour} is back")
            case Silence() if (
                notice.neighbour in self._beyond or notice.silent_s >= self._orphaned_s
            ):
                address = self._post.neighbours[notice.neighbour].address
                silent = f"was silent for {notice.silent_s:.0f} s"
                self._end("failed", f"bus {notice.neighbour}, at {address}, {silent}")
            case Broken():
                status = "not-converged" if notice.diverged else "failed"
                self._end(status, f"in iteration {notice.iteration}, {notice.reason}")

    def _end(self, status: str, reason: str) -> None:
        if status == "not-converged" and self._node.reporter.safe_iteration:
            status = "safe"
        self.outcome = self.outcome or Outcome(self._name, status, reason)

    def _write_entry(self, entry: Entry) -> None:
        self._journal.append(plain.pack(entry))

    def _clock(self) -> float:
        return time.monotonic() - self._origin
