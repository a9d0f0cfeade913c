"""What a node tells the supervisor of its progress."""

from typing import Any

import numpy as np

from feederflex.agents.agent import Agent
from feederflex.agents.hosting import notices
from feederflex.agents.hosting.port import HostServices
from feederflex.agents.hosting.states import DONE, NodeState
from feederflex.agents.hosting.task import Task
from feederflex.agents.memory import Memory
from feederflex.agents.rules import Rules
from feederflex.agents.stopping.check import StoppingCheck
from feederflex.protocol.faults import Outage
from feederflex.protocol.messages import Fields, Message
from feederflex.scenarios.problem import Bus

PROGRESS_EVERY = 5  # iterations
_ON_THE_LIVE_PAGE = {
    NodeState.STANDBY: "ready",
    NodeState.HELD: "solving",
    NodeState.SOLVING: "solving",
    NodeState.FINISHED: "ready",
    NodeState.BROKEN: "failed",
}


class Reporter:
    """Turns what an agent has done into notices, and enters each check's cost in the ledger."""

    def __init__(
        self, bus: Bus, rules: Rules, memory: Memory, ledger: notices.Ledger, host: HostServices
    ) -> None:
        self._name, self._is_substation, self._rules = bus.name, bus.line is None, rules
        self._memory, self._ledger, self._host = memory, ledger, host
        self._parent = bus.line.parent if bus.line else None
        self.begin_epoch(0)

    def begin_epoch(self, epoch: int) -> None:
        self._epoch, self._findings_told = epoch, 0
        self.safe_iteration = 0  # of the last safe band that it reported in this epoch

    def after_step(self, agent: Agent) -> None:
        """Tell of any new finding of the stopping check, and any new share of a safe band."""
        if not agent.check:
            return
        state, notify = agent.check.state, self._host.notify
        if state.taken:
            self._mark_cost(state.due)
        if self._is_substation:
            for finding in state.findings[self._findings_told :]:
                self._mark_cost(finding.iteration)
                notify(notices.Checked(self._epoch, finding))
            self._findings_told = len(state.findings)
        if self._rules.anytime:
            for iteration, setpoints in state.safe.items():
                if iteration > self.safe_iteration:
                    self.safe_iteration, lost = iteration, list(self._memory.lost)
                    offered = agent.offered(setpoints)
                    notify(notices.Kept(self._name, self._epoch, iteration, offered, lost))

    def after_iteration(self, agent: Agent) -> None:
        """Tell of the progress, and of whatever the run's options ask to see of each iterate."""
        assert agent.check
        iteration = self._memory.iteration
        if iteration >= agent.check.state.last:
            self._mark_cost(iteration)
        if self._is_substation and iteration % PROGRESS_EVERY == 0:
            self._host.notify(notices.Advanced(iteration))
        if self._rules.curve and agent.latest:
            self._host.notify(
                notices.Iterated(
                    bus=self._name,
                    iteration=iteration,
                    seconds=self._host.clock(),
                    setpoints=np.array(agent.offered(agent.latest.setpoints), float),
                    spent=self._ledger.traffic.totals(),
                    hops=agent.hops,
                )
            )
        if names := self._rules.record:
            self._host.notify(notices.Recorded(self._name, iteration, agent.values(names)))

    def report(self, task: Task) -> notices.Report:
        check = task.agent.check if task.state is DONE else None
        iterate = check.state.iterate if check else task.agent.latest
        setpoints, multipliers = iterate[:2] if iterate else (None, None)
        return notices.Report(
            bus=self._name,
            epoch=self._epoch,
            verdict=check.state.verdict if check else "undecided",
            iteration=self._memory.iteration,
            setpoints=None if setpoints is None else task.agent.offered(setpoints),
            voltage_multipliers=multipliers,
            lost=list(self._memory.lost),
            ledger=self._ledger,
            seconds=self._host.now,
            priced=check.state.priced if check else None,
            rating_multipliers=check.state.ratings if check else None,
            trial_prices=check.state.prices if check else None,
        )

    def status(self, agent: Agent, state: NodeState) -> list[Any]:
        """Return this bus's entry of a `Statuses` notice."""
        readings = _readings(agent.check) if agent.check else None
        sent = [
            [receiver, count.messages, count.bytes, count.dropped]
            for (receiver, _), count in self._ledger.traffic.sent.items()
        ]
        return [self._memory.iteration, _ON_THE_LIVE_PAGE[state], readings, sent]

    def iteration_under_way(self, agent: Agent) -> int:
        """Return it. Set-up is 0, until the parent has what it needs to go on without this bus."""
        done = self._memory.iteration
        if agent.check:
            return min(done + 1, agent.check.state.last)
        if done == 0 and (self._parent, "setup") in self._ledger.traffic.sent:
            return 1
        return done

    def tell_outage(self, index: int, iteration: int, drawn: Outage | None) -> None:
        """Tell that a fault of the plan has struck. A random one comes with what was `drawn`."""
        self._host.notify(
            notices.Fired(
                index=index,
                bus=self._name,
                iteration=iteration,
                seconds=self._host.now,
                ledger=self._ledger,
                drawn=drawn,
            )
        )

    def tell_event(self, event: str) -> None:
        iteration, now = self._memory.iteration, self._host.now
        self._host.notify(notices.Happened(event, self._name, iteration, now))

    def tell_values(self, message: Message, fields: Fields) -> None:
        self._host.notify(
            notices.Said(
                sender=self._name,
                receiver=message.receiver,
                kind=message.kind,
                iteration=message.iteration,
                exchange=message.exchange,
                seconds=self._host.clock(),
                fields=fields,
            )
        )

    def tell_return(self, neighbour: str) -> None:
        iteration, now = self._memory.iteration, self._host.now
        self._host.notify(notices.Returned(self._name, neighbour, iteration, now))

    def tell_failure(self, reason: str, diverged: bool, details: str) -> None:
        iteration, now = self._memory.iteration + 1, self._host.now
        self._host.notify(notices.Broken(self._name, diverged, reason, details, iteration, now))

    def repeat_losses(self) -> None:
        """Tell again of every bus that this one has given up."""
        for neighbour in self._memory.lost:
            self._host.notify(
                notices.Silence(
                    bus=self._name,
                    neighbour=neighbour,
                    excluded=True,
                    silent_s=0.0,
                    iteration=self._memory.iteration,
                    seconds=self._host.now,
                )
            )

    def _mark_cost(self, iteration: int) -> None:
        if iteration not in self._ledger.marks:
            sent, size = self._ledger.traffic.totals()
            self._ledger.marks[iteration] = sent, size, self._host.now


def _readings(check: StoppingCheck) -> list[Any] | None:
    """Return the lowest and highest squared voltage at the last check.

    With phases, return such a pair for each leg, each rated terminal's loading, and each tap.
    """
    if check.voltage is None:
        return None
    if check.loading is None or check.taps is None:
        return [check.voltage.min().item(), check.voltage.max().item()]
    return [
        [[row.min().item(), row.max().item()] for row in rows]
        for rows in (check.voltage, check.loading, check.taps)
    ]
