"""Decides, from the trouble that nodes tell of, whether a run can go on.

Nodes notice silence themselves, and give up a child where the plan allows that. The detector only
keeps the list of those buses, and ends a run that no node can mend. What a bus says once it has
been excluded counts for nothing.
"""

from collections import Counter
from typing import Literal, NamedTuple

from feederflex.agents.hosting.notices import Broken, Jammed, Returned, Silence
from feederflex.agents.hosting.port import SILENT_PARENT
from feederflex.agents.rules import Rules
from feederflex.coordinator.runtimes.event_log import EventLog
from feederflex.coordinator.runtimes.history import History
from feederflex.scenarios.problem import Problem

MOST_UPSETS = 500  # crashes and returns of one bus, with no progress between them

Trouble = Silence | Returned | Jammed | Broken


class Failure(NamedTuple):
    ending: Literal["failed", "diverged"]
    reason: str


class FailureDetector:
    """Logs each trouble, and keeps `history.excluded`."""

    def __init__(self, problem: Problem, rules: Rules, history: History, events: EventLog) -> None:
        self._problem, self._plan, self._operates = problem, rules.plan, rules.operates
        self._history, self._events = history, events
        self._upsets: Counter[str] = Counter()

    def judge(self, trouble: Trouble) -> Failure | None:
        """Return why the run must end, if this trouble ends it."""
        if isinstance(trouble, Jammed):
            return self._judge_jam(trouble)
        if self._is_excluded(trouble.bus):
            return None
        if isinstance(trouble, Broken):
            return self._judge_error(trouble)
        if isinstance(trouble, Returned):
            self._note_return(trouble)
            return self.count_upset(trouble.neighbour)
        if trouble.excluded:
            self._note_exclusion(trouble)
            return None
        return self._judge_silence(trouble)

    def count_upset(self, bus: str) -> Failure | None:
        """Count a crash or a return. Return a failure if they leave no time to work."""
        self._upsets[bus] += 1
        if self._upsets[bus] != MOST_UPSETS:
            return None
        return Failure(
            "failed",
            f"the faults leave no time to work: bus {bus} went down or came back {MOST_UPSETS} "
            "times, and nothing got further",
        )

    def note_progress(self) -> None:
        self._upsets.clear()

    def _note_exclusion(self, silence: Silence) -> None:
        if silence.neighbour not in self._history.excluded:
            self._history.excluded.append(silence.neighbour)
            self._log("bridged" if self._plan.on_lost == "bridge" else "excluded", silence)

    def _note_return(self, returned: Returned) -> None:
        freed = {returned.neighbour}
        if self._plan.on_lost == "bridge":
            freed = set(self._problem.subtree([returned.neighbour]))
        self._history.excluded = [bus for bus in self._history.excluded if bus not in freed]
        self._log("returned", returned)

    def _judge_silence(self, silence: Silence) -> Failure | None:
        plan, ancestors = self._plan, self._ancestors(silence.bus)
        is_substation = silence.neighbour == self._problem.substation.name
        # A silent parent should be given up from above, though each ancestor may die just in time
        # to put that off. If it never happens, then no ancestor is left.
        is_orphan = plan.on_lost != "fail" and silence.neighbour in ancestors and not is_substation
        if is_orphan and silence.silent_s < len(ancestors) * SILENT_PARENT * plan.lost_after_s:
            return None
        self._log("lost", silence)
        awaited = f"bus {silence.neighbour}"
        if is_substation:
            awaited = f"the substation, {awaited}"
        when = f"in iteration {silence.iteration}" if silence.iteration else "during set-up"
        reason = (
            f"bus {silence.bus} was waiting for {awaited}, "
            f"which was silent for over {plan.lost_after_s:g} s {when}"
        )
        if is_orphan:
            reason += f"; no bus above it was left to {plan.on_lost} it"
        if self._operates and plan.on_lost == "fail" and not is_substation:
            reason += '; a day needs a first plan, which on_lost = "exclude" makes without a bus'
        return Failure("failed", reason)

    def _judge_jam(self, jammed: Jammed) -> Failure:
        self._events.log("jammed", jammed.seconds, jammed.iteration, bus=jammed.bus)
        return Failure(
            "failed",
            f"the medium of fault {jammed.index + 1} is too slow for its traffic: a frame of bus "
            f"{jammed.bus} would queue for {jammed.wait_s:,.1f} s and cross in "
            f"{jammed.length_s:,.1f} s, with a lost_after_s of {self._plan.lost_after_s:g}; "
            "raise that or kbit_s, or send less, as with --algorithm admm --encoding lazy8",
        )

    def _judge_error(self, broken: Broken) -> Failure:
        event = "diverged" if broken.diverged else "error"
        self._events.log(event, broken.seconds, broken.iteration, bus=broken.bus)
        where = f"bus {broken.bus}, iteration {broken.iteration}"
        if broken.diverged:
            return Failure("diverged", f"the algorithm diverged at {where}: {broken.reason}")
        return Failure("failed", f"the agent failed at {where}: {broken.reason}; see logs/")

    def _log(self, event: str, notice: Silence | Returned) -> None:
        self._events.log(
            event, notice.seconds, notice.iteration, bus=notice.neighbour, by=notice.bus
        )

    def _is_excluded(self, bus: str) -> bool:
        excluded = self._history.excluded
        if bus in excluded:
            return True
        if self._plan.on_lost != "exclude":
            return False
        return any(ancestor in excluded for ancestor in self._ancestors(bus))

    def _ancestors(self, bus: str) -> list[str]:
        found = []
        while line := self._problem.buses[self._problem.bus_index[bus]].line:
            bus = line.parent
            found.append(bus)
        return found
