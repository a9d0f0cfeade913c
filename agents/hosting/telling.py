"""What an agent tells the launcher of its progress."""

from typing import Any

import numpy as np

from feederflex.agents.agent import Agent
from feederflex.agents.hosting import notices
from feederflex.agents.hosting.crew import Seat
from feederflex.agents.hosting.port import Surroundings
from feederflex.agents.memory import Memory
from feederflex.agents.rules import Rules
from feederflex.protocol.messages import Fields, Message
from feederflex.scenarios.problem import Bus

PROGRESS_EVERY = 5


class Teller:
    def __init__(
        self, bus: Bus, rules: Rules, memory: Memory, ledger: notices.Ledger, host: Surroundings
    ) -> None:
        self._name, self._is_substation, self._rules = bus.name, bus.line is None, rules
        self._memory, self._ledger, self._host = memory, ledger, host
        self.begin_epoch(0)

    def begin_epoch(self, epoch: int) -> None:
        self._epoch, self._findings_shown = epoch, 0
        self.safe_iteration = 0  # of the last safe band that it reported in this epoch

    def follow(self, agent: Agent) -> None:
        """After each of the agent's steps."""
        if not (check := agent.check):
            return
        state, notify = check.state, self._host.notify
        if state.taken:
            self._mark(state.due)
        if self._is_substation:
            for finding in state.findings[self._findings_shown :]:
                self._mark(finding.iteration)
                notify(notices.Checked(self._epoch, finding))
            self._findings_shown = len(state.findings)
        for iteration, setpoints in state.safe.items() if self._rules.anytime else ():
            if iteration > self.safe_iteration:
                self.safe_iteration, lost = iteration, list(self._memory.lost)
                notify(notices.Kept(self._name, self._epoch, iteration, setpoints, lost))

    def end_iteration(self, agent: Agent) -> None:
        assert agent.check
        iteration = self._memory.iteration
        if iteration >= agent.check.state.last:
            self._mark(iteration)
        if self._is_substation and iteration % PROGRESS_EVERY == 0:
            self._host.notify(notices.Advanced(iteration))
        if self._rules.curve and agent.latest:
            setpoints, spent = (
                np.array(agent.latest.setpoints, float),
                self._ledger.traffic.totals(),
            )
            when = iteration, self._host.clock()
            self._host.notify(notices.Iterated(self._name, *when, setpoints, spent, agent.hops))
        if names := self._rules.record:
            self._host.notify(notices.Recorded(self._name, iteration, agent.values(names)))

    def report(self, seat: Seat) -> notices.Report:
        check = seat.agent.check if seat.is_finished else None
        iterate = check.state.iterate if check else seat.agent.latest
        setpoints, multipliers = iterate[:2] if iterate else (None, None)
        return notices.Report(
            self._name,
            self._epoch,
            check.state.verdict if check else "undecided",
            self._memory.iteration,
            setpoints,
            multipliers,
            list(self._memory.lost),
            self._ledger,
            self._host.now,
            check.state.priced if check else None,
        )

    def glimpse(self, agent: Agent, state: str) -> list[Any]:
        squared = agent.check.voltage if agent.check else None
        voltages = None if squared is None else [squared.min().item(), squared.max().item()]
        sent = [
            [to, c.messages, c.bytes, c.dropped] for (to, _), c in self._ledger.traffic.sent.items()
        ]
        return [self._memory.iteration, state, voltages, sent]

    def tell(self, event: str) -> None:
        self._host.notify(notices.Happened(event, self._name, *self._when))

    def tell_values(self, message: Message, fields: Fields) -> None:
        about = message.receiver, message.kind, message.iteration, message.exchange
        self._host.notify(notices.Said(self._name, *about, self._host.clock(), fields))

    def tell_return(self, bus: str) -> None:
        self._host.notify(notices.Returned(self._name, bus, *self._when))

    def repeat_losses(self) -> None:
        for bus in self._memory.lost:
            self._host.notify(notices.Silence(self._name, bus, True, 0.0, *self._when))

    @property
    def _when(self) -> tuple[int, float]:
        return self._memory.iteration, self._host.now

    def _mark(self, iteration: int) -> None:
        if iteration not in (marks := self._ledger.marks):
            marks[iteration] = (*self._ledger.traffic.totals(), self._host.now)
