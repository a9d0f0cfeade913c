"""The collector of a deployment, which makes the run folder from the agents' journals alone.

Each agent keeps a journal of what a host would tell a launcher. Its entries reach the collector in
batches over the network, or straight from the bus's folder if that lies beside the collector's.
The collector stores each entry before it acknowledges it, checks it, and passes it to the same
code that hears the hosts of a local run. It reads all stored entries afresh at each start, so it
may start late, or again.

It ends when every agent has finished, soon after the run has an outcome, or when no news has come
for longer than any agent would wait.
"""

import contextlib
import dataclasses
import secrets
import time
from math import inf
from typing import Any

import msgpack

from feederflex.agents.hosting.notices import Fired, Report, Silence
from feederflex.agents.processes.journal import (
    Entry,
    Outcome,
    OutOfTime,
    SetUp,
    Started,
    read_journal,
)
from feederflex.coordinator.deployment.config import JOURNAL, STATE, Config, folder_name
from feederflex.coordinator.deployment.entry_validation import valid_entry
from feederflex.coordinator.results.progress import Progress
from feederflex.coordinator.results.tables import Placement
from feederflex.coordinator.runtimes.interruption import Interruption
from feederflex.coordinator.runtimes.supervisor import Supervisor
from feederflex.protocol.remote import Answering
from feederflex.protocol.uploader import CALL_EVERY_S, FORMAT
from feederflex.scenarios.inputs.mistakes import listed

# Once the run is over, how long after the last news the agents' final counts are awaited.
FINISH_TIMEOUT_S = 5.0
_LOOK_EVERY_S = 0.1
_READ_FOLDERS_EVERY_S = 1.0
_SAY_EVERY_S = 10.0


class Collection:
    """Gathers the journals of one deployment's agents."""

    def __init__(self, config: Config, collector: Supervisor, progress: Progress) -> None:
        self._config, self._collector, self._progress = config, collector, progress
        self._problem, self._plan = collector.problem, collector.rules.plan
        self._buses, self._substation = self._problem.bus_index, self._problem.substation.name
        self._session = secrets.token_bytes(8)
        self._journals = {b: config.journal(f"{folder_name(b)}.{JOURNAL}") for b in self._buses}
        self._stored_entries = {
            bus: set(journal.entries) for bus, journal in self._journals.items()
        }
        self._sizes_read: dict[str, int] = {}
        self._set_up_at: dict[str, float] = {}  # on each bus's own clock
        self._finished_buses: set[str] = set()
        self._is_out_of_time = False
        self._refused: set[str] = set()
        self._silences_of_parents: list[Silence] = []
        self._news_at = time.monotonic()
        self._heard_at = {self._substation: self._news_at}
        self._called_at = self._news_at
        self.wall_s = 0.0  # since the substation's agent first started

    def run(self, transport: Answering, interruption: Interruption) -> None:
        """Hear the stored entries, and then take in new ones until the run is over."""
        collector = self._collector
        for bus, journal in self._journals.items():
            for raw in journal.entries:
                self._hear(bus, raw)
        read_at, say_at = 0.0, time.monotonic() + _SAY_EVERY_S
        while not interruption.requested:
            if time.monotonic() >= read_at:
                self._read_folders()
                read_at = time.monotonic() + _READ_FOLDERS_EVERY_S
            self._serve(transport)
            if self._is_over():
                break
            if time.monotonic() >= max(say_at, self._news_at + _SAY_EVERY_S):
                say_at = 2 * time.monotonic() - self._news_at
                self._progress.say(f"waiting for {self._awaited()}")
        # An agent whose journal came from its folder has yet to hear that it may go.
        until = time.monotonic() + CALL_EVERY_S
        while collector.ending and time.monotonic() < until:
            self._serve(transport)
        if interruption.requested:
            collector.end("interrupted")
        collector.end(
            "failed",
            f"no result came from {self._awaited()}; "
            "copy their folders beside the collector's, and run it again",
        )
        reports = collector.answer or collector.reports
        collector.note_clock(max((report.seconds for report in reports.values()), default=0.0))

    def _is_over(self) -> bool:
        now, lost_after_s = time.monotonic(), self._plan.lost_after_s
        if self._silences_of_parents and now > self._heard_at[self._substation] + lost_after_s:
            root = self._collector.reports.get(self._substation)
            if not root or root.verdict == "undecided":
                while self._silences_of_parents:
                    self._collector.hear(
                        dataclasses.replace(self._silences_of_parents.pop(0), silent_s=inf)
                    )
        if self._is_out_of_time and self._has_all_it_can_expect(now):
            self._collector.run_out_of_time()
        if len(self._finished_buses) == len(self._buses):
            return True
        if self._collector.ending:
            return now > self._news_at + FINISH_TIMEOUT_S
        patience_s = self._config.wait_s
        if self._finished_buses:  # so start-up is over
            patience_s = min(patience_s, self._config.linger_s)
        return now > max(self._news_at, self._called_at) + patience_s + 2 * lost_after_s

    def _has_all_it_can_expect(self, now: float) -> bool:
        """Return whether to stop waiting once the time limit has passed.

        A bus that was heard and is now quiet may be down. One never heard may yet deliver.
        """
        collector = self._collector
        missing = self._buses.keys() - self._finished_buses
        missing -= set(collector.lost)
        is_quiet = now > self._news_at + FINISH_TIMEOUT_S
        return not missing or (is_quiet and missing <= collector.placements.keys())

    def _awaited(self) -> str:
        """Name the buses that have not started, or else those that have no verdict."""
        reports, placed = self._collector.reports, self._collector.placements
        names = [bus for bus in self._buses if bus not in placed] or [
            bus for bus in self._buses if bus not in reports or reports[bus].verdict == "undecided"
        ]
        if not names:
            return "the agents"
        return f"bus {names[0]}" if len(names) == 1 else f"buses {listed(names)}"

    def _serve(self, transport: Answering) -> None:
        """Store the batches that arrive within a moment, and acknowledge each."""
        for (bus,), data in transport.wait(_LOOK_EVERY_S)[0]:
            self._collector.count_bytes(len(data))
            if batch := self._batch(data):
                session, first, entries = batch
                self._called_at = self._heard_at[bus] = time.monotonic()
                stored = 0
                if session == self._session:
                    self._store(bus, entries)
                    stored = first + len(entries)
                transport.answer(msgpack.packb([self._session, stored, self._collector.ending]))

    def _batch(self, data: bytes) -> tuple[bytes, int, list[bytes]] | None:
        """Return a batch's session, first index and entries, or None if it is not sound."""
        with contextlib.suppress(ValueError, TypeError):
            version, token, session, first, entries = msgpack.unpackb(data)
            is_sound = type(first) is int and 0 <= first < 2**53 and type(entries) is list
            is_ours = (version, token) == (FORMAT, self._config.token)
            if is_ours and is_sound and all(type(raw) is bytes and raw for raw in entries):
                return session, first, entries
        return None

    def _read_folders(self) -> None:
        """Read the journals of buses whose folders lie beside the collector's, parents first."""
        parent = self._config.folder.resolve().parent
        for bus in self._buses:
            path = parent / folder_name(bus) / STATE / JOURNAL
            try:
                size = path.stat().st_size
                if size == self._sizes_read.get(bus):
                    continue
                self._sizes_read[bus] = size
                entries = read_journal(path, self._config.token)[0]
            except OSError:
                continue
            except ValueError as error:
                self._progress.say(f"{path}: {error}")
                continue
            self._store(bus, entries)

    def _store(self, bus: str, entries: list[bytes]) -> None:
        if news := [raw for raw in dict.fromkeys(entries) if raw not in self._stored_entries[bus]]:
            self._journals[bus].append(*news)
            self._journals[bus].sync()
            self._stored_entries[bus].update(news)
            self._news_at = self._heard_at[bus] = time.monotonic()
            for raw in news:
                self._hear(bus, raw)

    def _hear(self, name: str, raw: bytes) -> None:
        """Act on one entry of a bus's journal, unless it is malformed or not that bus's to make."""
        collector, bus = self._collector, self._problem.buses[self._buses[name]]
        entry = valid_entry(raw, bus, self._plan)
        if entry is None:
            if name not in self._refused:
                self._refused.add(name)
                collector.events.log("refused", 0.0, bus=name)
            return
        if name == self._substation:
            self.wall_s = max(self.wall_s, getattr(entry, "seconds", 0.0))
        if isinstance(entry, SetUp):
            self._set_up_at.setdefault(name, entry.seconds)
        match entry := _since(self._set_up_at.get(name, inf), entry):
            case SetUp():
                pass
            case OutOfTime():
                self._is_out_of_time = self._config.settings.time_limit is not None
            case Outcome():
                self._finished_buses.add(name)
            case Started():
                placement = Placement(self._buses[name], entry.pid, entry.address)
                collector.note_own_start(bus, placement, entry.seconds)
            case Silence() if self._may_be_excluded(entry):
                self._silences_of_parents.append(entry)
            case _:
                collector.hear(entry)

    def _may_be_excluded(self, silence: Silence) -> bool:
        """Return whether a bus misses its parent, which may only have given that bus up.

        Journals come in any order, so such a silence counts only if the substation is silent too.
        """
        depths = self._problem.depths
        return self._plan.on_lost != "fail" and depths[silence.neighbour] < depths[silence.bus]


def _since(origin_s: float, entry: Entry) -> Entry:
    """Return the same entry, with its times counted from `origin_s`."""
    if not hasattr(entry, "seconds"):
        return entry
    changes: dict[str, Any] = {"seconds": max(entry.seconds - origin_s, 0.0)}
    if isinstance(entry, Report | Fired):
        ledger = entry.ledger
        marks = {k: (*mark[:2], max(mark[2] - origin_s, 0.0)) for k, mark in ledger.marks.items()}
        elapsed_s = max(ledger.elapsed_s - origin_s, 0.0)
        changes["ledger"] = dataclasses.replace(ledger, marks=marks, elapsed_s=elapsed_s)
    return dataclasses.replace(entry, **changes)
