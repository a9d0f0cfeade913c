"""The buses' reports, and whether together they answer the problem."""

from collections.abc import Sequence
from pathlib import Path
from typing import Generic, TypeVar

from feederflex.agents.hosting.notices import Ledger, Report
from feederflex.agents.processes.checkpoint_files import FolderStore
from feederflex.coordinator.settings.plans import at_fallback
from feederflex.protocol.faults import Plan
from feederflex.scenarios.problem import Problem

_T = TypeVar("_T")


class RollCall(Generic[_T]):
    """Awaits something from every bus that is not lost. Only the answers say which are lost."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem, self._plan = problem, plan
        self._answers: dict[str, _T] = {}
        self.lost: set[str] = set()

    def add(self, bus: str, given_up: Sequence[str], answer: _T) -> dict[str, _T] | None:
        """Add a bus's answer. Once all are in, return those of the buses that are not lost."""
        answers, lost, buses = self._answers, self.lost, self._problem.bus_index.keys()
        answers[bus] = answer
        if given_up:
            lost.update(at_fallback(self._problem, self._plan, given_up))
        if len(answers) + len(lost) < len(buses) or buses != answers.keys() | lost:
            return None
        return {name: found for name, found in answers.items() if name not in lost}


class Reports:
    """Keeps each bus's latest report and counts, and gathers the verdicts of each epoch."""

    def __init__(self, problem: Problem, plan: Plan, checkpoints: Path) -> None:
        self._problem, self._plan, self._checkpoints = problem, plan, checkpoints
        self.latest: dict[str, Report] = {}
        self.answer: dict[str, Report] = {}  # one epoch's verdicts, once all of them are in
        self._verdicts: dict[int, RollCall[Report]] = {}  # by epoch
        self._ledgers: dict[str, Ledger] = {}

    def keep(self, report: Report) -> None:
        self.latest[report.bus] = report
        self.keep_ledger(report.bus, report.ledger)

    def keep_ledger(self, bus: str, ledger: Ledger) -> None:
        self._ledgers[bus] = ledger

    def count_verdict(self, report: Report) -> bool:
        """Count a report that has a verdict. Return whether it completes the answer."""
        roll_call = self._verdicts.setdefault(report.epoch, RollCall(self._problem, self._plan))
        answer = roll_call.add(report.bus, report.lost, report)
        if answer:
            self.answer = answer
        return bool(answer)

    def forget_verdicts(self) -> None:
        self.answer, self._verdicts = {}, {}

    def ledger(self, bus: str) -> Ledger:
        """Return the last counts that the bus's agent told of, or else those that it saved."""
        if bus not in self._ledgers:
            saved = FolderStore(self._checkpoints).load(bus)
            self._ledgers[bus] = saved["ledger"] if saved else Ledger()
        return self._ledgers[bus]
