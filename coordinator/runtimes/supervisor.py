"""The supervisor of a run: it briefs hosts, hears their notices, and says when the run is over.

It relays no message between agents, and takes no algorithmic decision. It has no loop and no clock
of its own. A *driver* has those, and there is one for each runtime:

- `sim.py`, for one host in virtual time;
- `processes.py`, for hosts as processes, on this machine or on Dask's workers;
- `deployment/collecting.py`, for deployed agents, whose notices come in their journals.

A driver asks for a `briefing` as it starts a host, passes each notice to `hear`, and stops once
there is an `ending`. The supervisor hands each notice on to the part whose job it is:

- `Reports` gathers the verdicts, and `SafeBands` the shares of safe bands;
- `FailureDetector` judges silences and errors;
- `EventLog` makes the lines of events.jsonl;
- `History` is what must outlast the launcher, for `resume`.

What only onlookers need goes straight to the run's observers. A day of operation and the live page
change the agents' surroundings through the `World`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from math import inf
from typing import Literal

from feederflex.agents.hosting import notices
from feederflex.agents.hosting.stopwatch import Timed
from feederflex.agents.processes.checkpoint_files import save_file
from feederflex.agents.rules import Rules
from feederflex.coordinator.results.events import Observer, Secured
from feederflex.coordinator.results.folder import FAULTS, RunFolder
from feederflex.coordinator.results.tables import Placement
from feederflex.coordinator.runtimes.event_log import EventLog
from feederflex.coordinator.runtimes.failure_detector import Failure, FailureDetector, Trouble
from feederflex.coordinator.runtimes.history import History, open_history
from feederflex.coordinator.runtimes.reports import Reports
from feederflex.coordinator.runtimes.safe_bands import SafeBands
from feederflex.coordinator.runtimes.world import World
from feederflex.coordinator.settings.plans import at_fallback, write_plan
from feederflex.coordinator.settings.snapshot import Snapshot
from feederflex.protocol.faults import Crash, Fault
from feederflex.scenarios.files import replacing
from feederflex.scenarios.problem import Bus, Problem

__all__ = ["Ending", "History", "Supervisor"]

Ending = Literal["verdict", "diverged", "failed", "interrupted", "time"]
# After any of these notices, a driver whose run can be resumed saves the history.
CHANGES_HISTORY = (notices.Fired, notices.Silence, notices.Returned)


class Supervisor:
    """Supervises one run, whatever drives it."""

    def __init__(
        self, problem: Problem, rules: Rules, trace: bool, folder: RunFolder, tell: Observer
    ) -> None:
        self.problem = problem.with_lineage() if rules.plan.on_lost == "bridge" else problem
        self.rules, self.folder, self.tell = rules, folder, tell
        self._trace = trace
        self.time_limit = rules.time_limit or inf  # on the run's clock

        self.world = World(rules.plan)
        self.history = history = open_history(folder, problem.bus_index)
        self.events = EventLog(tell, self.world, history)
        self.safe_bands = SafeBands(problem, rules.plan, history.findings, history.bands)
        self._reports = Reports(self.problem, rules.plan, folder.checkpoints)
        self._detector = FailureDetector(self.problem, rules, history, self.events)

        self.ending: Ending | None = None
        self.reason = ""
        self._endings_go_to: Callable[[Ending, str], None] | None = None
        self.began_s = history.seconds  # on the run's clock, which a resume does not set back
        self.seconds = 0.0  # that clock, as last noted
        self.launcher_bytes = 0
        self.placements: dict[str, Placement] = {}
        self.times: list[Timed] = []
        if band := self.safe_bands.best(self.lost):
            tell(Secured(band.safe))

    # What is known of the run

    @property
    def reports(self) -> dict[str, notices.Report]:
        """Each bus's latest report."""
        return self._reports.latest

    @property
    def answer(self) -> dict[str, notices.Report]:
        """A report with a verdict from every bus that is not lost. Empty until all are in."""
        return self._reports.answer

    @property
    def given_up(self) -> list[str]:
        """The buses that a neighbour has excluded or bridged."""
        if self.answer:
            return [bus for report in self.answer.values() for bus in report.lost]
        return self.history.excluded

    @property
    def lost(self) -> list[str]:
        """The buses at their fallback: those given up, and any that were excluded with them."""
        return at_fallback(self.problem, self.rules.plan, self.given_up)

    @property
    def iteration(self) -> int:
        """The last iteration of which the substation told while it ran."""
        return self.events.iteration

    @property
    def iterations(self) -> int:
        """How many iterations the substation has done, by that or by its report."""
        root = self.reports.get(self.problem.substation.name)
        return max(self.iteration, root.iteration if root else 0)

    def ledger(self, bus: str) -> notices.Ledger:
        """Return the last counts that the bus's agent recorded."""
        return self._reports.ledger(bus)

    # What a driver tells it

    def briefing(self, buses: Sequence[Bus], checkpoints: bool, timed: bool) -> notices.Briefing:
        """Brief a host that is about to start. Its start is counted, but not yet saved."""
        history, names = self.history, {bus.name for bus in buses}
        incarnation = max(history.starts.get(name, 0) for name in names)
        history.starts |= dict.fromkeys(names, incarnation + 1)
        return notices.Briefing(
            buses=tuple(buses),
            goal=self.problem.goal if self.problem.substation.name in names else None,
            rules=self.rules,
            token=history.token,
            trace=self._trace,
            checkpoints=checkpoints,
            incarnation=incarnation,
            fired=dict(history.fired),
            timed=timed and not self.rules.operates,
            situation=self.world.situation_of(buses),
        )

    def note_own_start(self, bus: Bus, placement: Placement, seconds: float) -> None:
        """Note that a deployed agent, which needs no briefing, has started."""
        if bus.name in self.placements:
            self.note_restart([bus], seconds)
        self.history.starts[bus.name] = self.history.starts.get(bus.name, 0) + 1
        self.note_placement([bus], placement)

    def note_placement(self, buses: Iterable[Bus], placement: Placement) -> None:
        self.placements |= {bus.name: placement for bus in buses}

    def note_restart(self, buses: Iterable[Bus], seconds: float) -> None:
        for bus in buses:
            self.history.restarts[bus.name] = self.history.restarts.get(bus.name, 0) + 1
            self.events.log("restart", seconds, bus=bus.name)

    def note_gone(self, names: Iterable[str]) -> None:
        """Note that these buses have crashed for good, so that a resume leaves them down."""
        self.history.gone += names

    def note_revived(self, names: Sequence[str]) -> None:
        self.history.gone = [name for name in self.history.gone if name not in names]

    def note_clock(self, seconds: float) -> None:
        self.seconds = seconds

    def count_bytes(self, size: int) -> None:
        """Count the launcher's own traffic with the hosts."""
        self.launcher_bytes += size

    def hear(self, notice: notices.Notice) -> None:
        """Pass a host's notice to the part whose job it is."""
        match notice:
            case notices.Iterated() | notices.Traced() | notices.Said() | notices.Recorded():
                self.tell(notice)
            case notices.Adopted() | notices.Acted() | notices.Settled():
                self._detector.note_progress()
                self.tell(notice)
            case notices.Stepped() | notices.Statuses():
                self.tell(notice)
            case Timed():
                self.times.append(notice)
            case notices.Advanced():
                if notice.iteration > self.iteration:
                    self._detector.note_progress()
                self.events.reach(notice.iteration)
                self.tell(notices.Advanced(self.iteration))
            case notices.Checked():
                if not self.history.day:  # a day's result has the findings of its first plan
                    self.history.findings[notice.epoch, notice.finding.iteration] = notice.finding
                self.tell(notice)
            case notices.Report():
                self._hear_report(notice)
            case notices.Kept():
                if band := self.safe_bands.hear(notice):
                    self.tell(Secured(band.safe))
            case notices.Fired():
                self._hear_fired(notice)
            case notices.Happened():
                self.events.log_happened(notice)
            case notices.Silence() | notices.Returned() | notices.Jammed() | notices.Broken():
                self._hear_trouble(notice)

    # The ending

    def end(self, ending: Ending, reason: str = "") -> None:
        """End the run, unless it has ended already, or its endings are diverted."""
        if self._endings_go_to and ending != "interrupted":
            self._endings_go_to(ending, reason)
        elif self.ending is None:
            self.ending, self.reason = ending, reason

    def run_out_of_time(self) -> None:
        self.end("time", f"the time limit of {self.time_limit:g} s was reached")

    def divert_endings(self, handler: Callable[[Ending, str], None] | None) -> None:
        """Give any ending but an interruption to `handler`, and go on. None stops that."""
        self._endings_go_to = handler

    def set_ending(self, ending: Ending | None, reason: str) -> None:
        """End the run though its endings are diverted, or with None, take that back."""
        self.ending, self.reason = ending, reason

    def await_plan(self) -> None:
        """Forget the verdicts on a day's last plan."""
        self._reports.forget_verdicts()

    def log_unreached(self) -> None:
        """Log the planned outages that a finished run never reached. They belong to no slot."""
        self.world.slot = None
        if self.ending == "verdict":
            self.events.log_unreached(self.rules.plan, self.seconds, self.iterations)

    # What is stored

    def save_history(self, seconds: float) -> None:
        self.history.seconds = seconds
        save_file(self.folder.history, self.history)

    def tie_to(self, snapshot: Snapshot) -> None:
        """Store a snapshot of the inputs before any agent starts. A resumed run keeps its first."""
        if self.history.snapshot is None:
            self.history.snapshot = snapshot
            self.save_history(self.history.seconds)

    def change_faults(self, faults: tuple[Fault, ...]) -> None:
        """Replace the plan's faults, in the folder too, so that `resume` takes them as its own."""
        self.rules = replace(self.rules, plan=replace(self.rules.plan, faults=faults))
        path = self.folder.path / FAULTS
        with replacing(path) as partial:
            write_plan(self.rules.plan, partial)
        if snapshot := self.history.snapshot:
            snapshot.files[FAULTS] = path.read_text(encoding="utf-8")
            self.save_history(self.seconds)

    def _hear_report(self, report: notices.Report) -> None:
        self._reports.keep(report)
        has_verdict = report.verdict != "undecided"
        if has_verdict and not self.ending and self._reports.count_verdict(report):
            self.end("verdict")

    def _hear_fired(self, fired: notices.Fired) -> None:
        fault = fired.outage(self.rules.plan)
        # Both ends of a line may tell of the same partition.
        is_news = fired.drawn or fired.index not in self.history.fired
        self.history.fired.setdefault(fired.index, fired.seconds)
        self._reports.keep_ledger(fired.bus, fired.ledger)
        if fired.bus == self.problem.substation.name:  # it may never report
            self.events.reach(fired.iteration - 1)
        if is_news:
            self.world.struck_in[fired.index] = self.world.slot or 0
            self.events.log_outage(fired, fault)
        if isinstance(fault, Crash):
            self._end_if(self._detector.count_upset(fault.bus))

    def _hear_trouble(self, trouble: Trouble) -> None:
        if isinstance(trouble, notices.Broken):
            self.folder.append_log(trouble.bus, trouble.details)
        if not self.ending:
            self._end_if(self._detector.judge(trouble))

    def _end_if(self, failure: Failure | None) -> None:
        if failure:
            self.end(failure.ending, failure.reason)
