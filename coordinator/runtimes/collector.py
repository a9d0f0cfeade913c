"""Gathers what hosts report, and knows when a run is over. It takes no algorithmic decision."""

import secrets
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import field, replace
from math import inf
from typing import Any, Literal

from feederflex.agents.hosting import notices
from feederflex.agents.hosting.port import SILENT_PARENT
from feederflex.agents.hosting.stopwatch import Timed
from feederflex.agents.processes.checkpoint_files import FolderStore, load_file, save_file
from feederflex.agents.rules import Rules
from feederflex.agents.stopping.finding import Finding
from feederflex.coordinator.results.events import Incident, Observer, Secured
from feederflex.coordinator.results.folder import FAULTS, RunFolder
from feederflex.coordinator.results.tables import Placement
from feederflex.coordinator.runtimes.roll_call import RollCall
from feederflex.coordinator.runtimes.safe_bands import SafeBands, WholeBand
from feederflex.coordinator.runtimes.world import World
from feederflex.coordinator.settings.plans import at_fallback, write_plan
from feederflex.coordinator.settings.snapshot import Snapshot
from feederflex.protocol.faults import Crash, Fault, Outage, Partition, length_s
from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.files import replacing
from feederflex.scenarios.problem import Bus, Problem

Ending = Literal["verdict", "diverged", "failed", "interrupted", "time"]
MOST_UPSETS = 500


@record()
class History:
    """What `resume` must know besides the agents' own checkpoints."""

    token: bytes = field(default_factory=lambda: secrets.token_bytes(16))
    starts: dict[str, int] = field(default_factory=dict)  # how often each bus's host has started
    restarts: dict[str, int] = field(default_factory=dict)  # how often because it had died
    fired: dict[int, float] = field(default_factory=dict)  # when, by the fault's place in the plan
    gone: list[str] = field(default_factory=list)  # crashed for good
    excluded: list[str] = field(default_factory=list)  # or bridged
    findings: dict[tuple[int, int], Finding] = field(default_factory=dict)  # by epoch, iteration
    seconds: float = 0.0  # the run's clock when this was saved
    snapshot: Snapshot | None = None
    # Whether the agents' state may stem from other inputs, since release 0.1.0 took no snapshot.
    untied: bool = False
    bands: dict[int, WholeBand] = field(default_factory=dict)  # under anytime, by epoch
    curve: list[Array] = field(default_factory=list)  # its rows so far
    day: Any = None  # under `operate`, once the first plan is in force
    is_steered: bool = False  # whether it is a day under `live`, which a replay would not repeat
    moved: dict[str, float] | None = None  # the request, if that was moved before the day began

    @property
    def is_tied(self) -> bool:
        return self.snapshot is not None and not self.untied


class Collector:
    def __init__(
        self, problem: Problem, rules: Rules, trace: bool, folder: RunFolder, tell: Observer
    ) -> None:
        self.problem = problem.with_lineage() if rules.plan.on_lost == "bridge" else problem
        self.rules, self.folder = rules, folder
        self._trace, self.tell, self.world = trace, tell, World(rules.plan)
        # If it is set, it is told of any ending but an interruption, and the run goes on.
        self.outcomes_to: Callable[[Ending, str], None] | None = None
        self.history: History = load_file(folder.history) or History()
        self.ending: Ending | None = None
        self.reason = ""
        self.iteration, self.seconds, self.launcher_bytes = 0, 0.0, 0
        self.placements: dict[str, Placement] = {}
        self.reports: dict[str, notices.Report] = {}  # each bus's latest
        self.answer: dict[
            str, notices.Report
        ] = {}  # with a verdict, from every bus that is not lost
        self._ledgers: dict[str, notices.Ledger] = {}
        self.safe_bands = SafeBands(problem, rules.plan, self.history.findings, self.history.bands)
        self.time_limit = rules.time_limit or inf  # on the run's clock
        self._verdicts: dict[int, RollCall[notices.Report]] = {}  # by epoch
        self._logged_iteration = 0
        if self.history.starts:
            self._review_checkpoints()
        self.began_s = self.history.seconds
        self.times: list[Timed] = []
        self._upsets: Counter[str] = Counter()  # by bus, since the agents last got any further
        if band := self.safe_bands.best(self.lost):
            tell(Secured(band.safe))

    @property
    def given_up(self) -> list[str]:
        if self.answer:
            return [bus for report in self.answer.values() for bus in report.lost]
        return self.history.excluded

    @property
    def lost(self) -> list[str]:
        return at_fallback(self.problem, self.rules.plan, self.given_up)

    @property
    def iterations(self) -> int:
        """The substation's, as far as is known."""
        root = self.reports.get(self.problem.substation.name)
        return max(self.iteration, root.iteration if root else 0)

    def await_plan(self) -> None:
        """Forget the verdicts on the last."""
        self.answer, self._verdicts = {}, {}

    def briefing(self, buses: Sequence[Bus], checkpoints: bool, timed: bool) -> notices.Briefing:
        """For a host that is about to start. Its start is counted, but not yet saved."""
        history, names = self.history, {bus.name for bus in buses}
        incarnation = max(history.starts.get(name, 0) for name in names)
        history.starts |= dict.fromkeys(names, incarnation + 1)
        goal = self.problem.goal if self.problem.substation.name in names else None
        terms = self.rules, history.token, self._trace, checkpoints
        now = incarnation, dict(history.fired), timed and not self.rules.operates
        return notices.Briefing(tuple(buses), goal, *terms, *now, self.world.situation_of(buses))

    def tie_to(self, snapshot: Snapshot) -> None:
        """Before any agent starts. A run that is resumed keeps its first snapshot."""
        history = self.history
        if history.snapshot is None:
            history.snapshot, history.untied = snapshot, bool(history.starts)
            self.save_history(history.seconds)

    def change_faults(self, faults: tuple[Fault, ...]) -> None:
        """By hand. The folder's plan follows, and `resume` takes that for the run's own."""
        self.rules = replace(self.rules, plan=replace(self.rules.plan, faults=faults))
        with replacing(path := self.folder.path / FAULTS) as partial:
            write_plan(self.rules.plan, partial)
        if snapshot := self.history.snapshot:
            snapshot.files[FAULTS] = path.read_text(encoding="utf-8")
            self.save_history(self.seconds)

    def save_history(self, seconds: float) -> None:
        self.history.seconds = seconds
        save_file(self.folder.history, self.history)

    def restarted(self, buses: Sequence[Bus], seconds: float) -> None:
        for bus in buses:
            self.history.restarts[bus.name] = self.history.restarts.get(bus.name, 0) + 1
            self.log("restart", seconds, bus=bus.name)

    def log(self, event: str, seconds: float, iteration: int | None = None, **what: object) -> None:
        at = max(self.iteration, self._logged_iteration) if iteration is None else iteration
        self._logged_iteration = max(self._logged_iteration, at)
        if self.world.slot is not None:
            what.setdefault("slot", self.world.slot)
        self.tell(Incident(round(seconds, 6), at, event, what))

    def end(self, ending: Ending, reason: str = "") -> None:
        if self.outcomes_to and ending != "interrupted":
            self.outcomes_to(ending, reason)
        elif self.ending is None:
            self.ending, self.reason = ending, reason

    def run_out_of_time(self) -> None:
        self.end("time", f"the time limit of {self.time_limit:g} s was reached")

    def hear(self, notice: notices.Notice) -> None:
        match notice:
            case notices.Iterated() | notices.Traced() | notices.Said() | notices.Recorded():
                self.tell(notice)
            case notices.Adopted() | notices.Acted() | notices.Settled():
                self._upsets.clear()
                self.tell(notice)
            case notices.Stepped() | notices.Statuses():
                self.tell(notice)
            case Timed():
                self.times.append(notice)
            case notices.Advanced():
                if notice.iteration > self.iteration:
                    self._upsets.clear()
                self.iteration = max(self.iteration, notice.iteration)
                self.tell(notices.Advanced(self.iteration))
            case notices.Checked():
                if not self.history.day:
                    self.history.findings[notice.epoch, notice.finding.iteration] = notice.finding
                self.tell(notice)
            case notices.Report():
                self._hear_report(notice)
            case notices.Kept():
                if band := self.safe_bands.hear(notice):
                    self.tell(Secured(band.safe))
            case notices.Fired():
                self._hear_fired(notice)
            case notices.Happened(
                event="rejoin"
            ):  # its iteration is the one that it has gone back to
                at = max(notice.iteration, self.iteration, self._logged_iteration)
                self.log("rejoin", notice.seconds, at, bus=notice.bus, checkpoint=notice.iteration)
            case notices.Happened():
                self.log(notice.event, notice.seconds, notice.iteration, bus=notice.bus)
            case notices.Silence():
                self._hear_silence(notice)
            case notices.Returned():
                self._hear_returned(notice)
            case notices.Jammed():
                self._hear_jammed(notice)
            case notices.Broken():
                self._hear_broken(notice)

    def ledger(self, bus: str) -> notices.Ledger:
        """The last counts that the bus's agent recorded."""
        if bus not in self._ledgers:
            saved = FolderStore(self.folder.checkpoints).load(bus)
            self._ledgers[bus] = saved["ledger"] if saved else notices.Ledger()
        return self._ledgers[bus]

    def _review_checkpoints(self) -> None:
        """Before `resume`. Agents can do without one, but by spending iterations from the limit."""
        history, store = self.history, FolderStore(self.folder.checkpoints)
        saved_at = [(store.load(bus) or {}).get("seconds") for bus in self.problem.bus_index]
        # A killed launcher left its clock behind the agents' own.
        history.seconds = max([history.seconds, *filter(None, saved_at)])
        if None in saved_at and not (history.gone or history.excluded or history.day):
            history.findings.clear()
            for bus in self.problem.bus_index:
                store.discard(bus)

    def _hear_report(self, report: notices.Report) -> None:
        self.reports[report.bus], self._ledgers[report.bus] = report, report.ledger
        if report.verdict == "undecided" or self.ending:
            return
        verdicts = self._verdicts.setdefault(report.epoch, RollCall(self.problem, self.rules.plan))
        if answer := verdicts.add(report.bus, report.lost, report):
            self.answer = answer
            self.end("verdict")

    def log_unreached(self) -> None:
        """Or a quick run would pass for one that survived its plan."""
        seconds, last, self.world.slot = self.seconds, self.iterations, None
        for index, fault in enumerate(self.rules.plan.faults if self.ending == "verdict" else ()):
            is_undone = index in self.world.by_hand and index not in self.world.faults
            if isinstance(fault, Outage) and index not in self.history.fired and not is_undone:
                self.log("unreached", seconds, last, **place_of(fault), fault=index + 1)

    def _hear_fired(self, fired: notices.Fired) -> None:
        fault = fired.outage(self.rules.plan)
        is_news = fired.drawn or fired.index not in self.history.fired
        self.history.fired.setdefault(fired.index, fired.seconds)
        self._ledgers[fired.bus] = fired.ledger
        if fired.bus == self.problem.substation.name:  # it may never report
            self.iteration = max(self.iteration, fired.iteration - 1)
        if is_news:  # both ends of a line may reach a partition at once
            self.world.struck_in[fired.index] = self.world.slot or 0
            self._log_outage(fired, fault)
        if isinstance(fault, Crash):
            self._count_upset(fault.bus)

    def _log_outage(self, fired: notices.Fired, fault: Outage) -> None:
        iteration, lasts_s, details = fired.iteration, length_s(fault), place_of(fault)
        if fired.index in self.world.by_hand:  # its length is not known until it is undone
            details["by_hand"] = True
            if isinstance(fault, Crash) and lasts_s is not None:
                details["lasts_s"] = lasts_s
            if fired.bus in self.history.restarts:  # it may be back at an earlier iteration
                iteration = max(iteration, self._logged_iteration)
        elif fault.slots:
            details["slots"] = fault.slots
        else:
            details["lasts_s"] = round(lasts_s, 6) if fired.drawn and lasts_s else lasts_s
        if fired.drawn or self.world.situation.is_watched:
            details["fault"] = fired.index + 1
        self.log(fault.kind, fired.seconds, iteration, **details)

    def _hear_returned(self, returned: notices.Returned) -> None:
        if self.ending or self._is_excluded(returned.bus):
            return
        is_bridged, bus = self.rules.plan.on_lost == "bridge", returned.neighbour
        freed = self.problem.subtree([bus]) if is_bridged else [bus]
        self.history.excluded = [name for name in self.history.excluded if name not in freed]
        self.log("returned", returned.seconds, returned.iteration, bus=bus, by=returned.bus)
        self._count_upset(bus)

    def _count_upset(self, bus: str) -> None:
        self._upsets[bus] += 1
        if self._upsets[bus] == MOST_UPSETS:
            upset = f"bus {bus} went down or came back {MOST_UPSETS} times"
            self.end(
                "failed", f"the faults leave no time to work: {upset}, and nothing got further"
            )

    def _hear_jammed(self, jammed: notices.Jammed) -> None:
        if not self.ending:
            self.log("jammed", jammed.seconds, jammed.iteration, bus=jammed.bus)
        self.end(
            "failed",
            f"the medium of fault {jammed.index + 1} is too slow for its traffic: a frame of bus "
            f"{jammed.bus} would queue for {jammed.wait_s:,.1f} s and cross in "
            f"{jammed.length_s:,.1f} s, with a lost_after_s of {self.rules.plan.lost_after_s:g}; "
            "raise that or kbit_s, or send less, as with --algorithm admm --encoding lazy8",
        )

    def _hear_silence(self, silence: notices.Silence) -> None:
        problem, plan = self.problem, self.rules.plan
        if self.ending or self._is_excluded(silence.bus):
            return
        when = silence.seconds, silence.iteration
        if silence.excluded:
            if silence.neighbour not in self.history.excluded:
                self.history.excluded.append(silence.neighbour)
                event = "bridged" if plan.on_lost == "bridge" else "excluded"
                self.log(event, *when, bus=silence.neighbour, by=silence.bus)
            return
        above = self._ancestors(silence.bus)
        is_substation = silence.neighbour == problem.substation.name
        # A parent should be excluded from above, though each ancestor may die just in time to put
        # that off. If it never happens, then no ancestor is left.
        is_orphan = plan.on_lost != "fail" and silence.neighbour in above and not is_substation
        if is_orphan and silence.silent_s < len(above) * SILENT_PARENT * plan.lost_after_s:
            return
        self.log("lost", *when, bus=silence.neighbour, by=silence.bus)
        advice = ""
        if self.rules.operates and plan.on_lost == "fail" and not is_substation:
            advice = '; a day needs a first plan, which on_lost = "exclude" makes without a bus'
        self.end(
            "failed",
            f"bus {silence.bus} was waiting for {'the substation, ' * is_substation}"
            f"bus {silence.neighbour}, which was silent for over {plan.lost_after_s:g} s"
            + (f" in iteration {silence.iteration}" if silence.iteration else " during set-up")
            + f"; no bus above it was left to {plan.on_lost} it" * is_orphan
            + advice,
        )

    def _is_excluded(self, bus: str) -> bool:
        above = self._ancestors(bus) if self.rules.plan.on_lost == "exclude" else ()
        return any(name in self.history.excluded for name in (bus, *above))

    def _ancestors(self, bus: str) -> list[str]:
        """Nearest first."""
        found = []
        while line := self.problem.buses[self.problem.bus_index[bus]].line:
            found.append(bus := line.parent)
        return found

    def _hear_broken(self, broken: notices.Broken) -> None:
        self.folder.append_log(broken.bus, broken.details)
        if self._is_excluded(broken.bus):
            return
        event = "diverged" if broken.diverged else "error"
        if not self.ending:
            self.log(event, broken.seconds, broken.iteration, bus=broken.bus)
        where = f"bus {broken.bus}, iteration {broken.iteration}"
        if broken.diverged:
            self.end("diverged", f"the algorithm diverged at {where}: {broken.reason}")
        else:
            self.end("failed", f"the agent failed at {where}: {broken.reason}; see logs/")


def place_of(fault: Outage) -> dict[str, Any]:
    """As an event names it."""
    return {"link": list(fault.link)} if isinstance(fault, Partition) else {"bus": fault.bus}
