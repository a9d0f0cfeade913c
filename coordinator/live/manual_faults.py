"""Faults that are made by hand. Each joins the run's plan, so that the plan runs again.

A fault has two forms here. The world holds one that strikes at once and never ends. The plan holds
one that says when it began, and, once it has been undone, how long it lasted.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from math import isclose
from typing import Any

from feederflex.coordinator.live.actions import Action, NotNow
from feederflex.coordinator.results.events import Event, Incident
from feederflex.coordinator.runtimes.event_log import place_of
from feederflex.coordinator.runtimes.supervisor import Supervisor
from feederflex.coordinator.runtimes.world import Driver
from feederflex.protocol.faults import (
    Burst,
    Chance,
    Crash,
    Delay,
    Fault,
    Line,
    LinkFault,
    Outage,
    Partition,
    Pause,
    length_s,
)

_FOR_GOOD_S = 1e6  # a plan's pause must have a length
_ROUNDING = 1e-6  # of a loss or a delay that the page has shown and sent back


@dataclass
class Condition:
    """Of a line, by all the faults that are in force on it."""

    cut: bool = False
    loss: float = 0.0
    delay_ms: float = 0.0


class ManualFaults:
    """Begins and ends faults. `iterations_done` gives how many the substation has finished."""

    def __init__(self, supervisor: Supervisor, iterations_done: Callable[[], int]) -> None:
        self._supervisor, self._world = supervisor, supervisor.world
        self._iterations_done = iterations_done
        self._began_s: dict[int, float] = {}  # of faults of links, on the run's clock

    def do(self, action: Action, driver: Driver | None) -> None:
        """Carry out an action, or raise NotNow. Before the start there is no driver."""
        if action.link:
            self._act_on_line(action, action.link)
        elif action.action == "restart":
            self._restart(action.bus or "", driver)
        else:
            self._stop(action, action.bus or "", driver)
        if driver:
            driver.announce()

    def hear(self, event: Event) -> None:
        """Enter in the plan the iteration in which an outage struck, which only its agent knew."""
        match event:
            case Incident(
                event="crash" | "pause" | "partition", details={"by_hand": True, "fault": number}
            ):
                if self._planned[number - 1].at_slot is None:
                    self._amend(number - 1, at_iteration=event.iteration)

    def line_conditions(self) -> dict[str, Condition]:
        """Return the condition of each line, by the bus that it feeds."""
        cut = {frozenset(fault.link) for fault in self._cuts().values()}
        impairments, found = self._impairments().values(), {}
        for bus in self._supervisor.problem.buses:
            if bus.line:
                link = bus.line.parent, bus.name
                found[bus.name] = _condition(link, impairments)
                found[bus.name].cut = frozenset(link) in cut
        return found

    def _stop(self, action: Action, bus: str, driver: Driver | None) -> None:
        stoppage = driver.stoppages().get(bus) if driver else None
        if stoppage in ("dead", "paused") or self._outages_at(bus, driver):
            raise NotNow(f"the agent of bus {bus} is down already")
        if action.action == "kill":
            self._begin(Crash(kind="crash", bus=bus))
        elif self._slot is None:
            self._begin(Pause(kind="pause", bus=bus, seconds=_FOR_GOOD_S))
        else:
            slots_left = self._supervisor.problem.substation.slots - self._slot
            self._begin(Pause(kind="pause", bus=bus, slots=slots_left))

    def _restart(self, bus: str, driver: Driver | None) -> None:
        outages = self._outages_at(bus, driver)
        if any(length_s(fault) == 0 for fault in outages.values()):
            raise NotNow(f"the agent of bus {bus} is starting already")
        if outages:
            for index, fault in outages.items():
                self._end_outage(index, fault)
            if driver:
                driver.announce()
                driver.revive(bus)
        elif not driver:
            raise NotNow("the run has not started")
        elif bus in driver.stoppages():
            raise NotNow(f"the agent of bus {bus} is on its way back already")
        else:
            self._begin(Crash(kind="crash", bus=bus, restart_after_s=0.0))

    def _act_on_line(self, action: Action, link: Line) -> None:
        cuts = {n: fault for n, fault in self._cuts().items() if set(fault.link) == set(link)}
        if action.action == "impair":
            self._impair(action, link)
        elif action.action == "cut":
            if cuts:
                raise NotNow("that line is cut already")
            self._begin(Partition(kind="partition", link=link))
        elif not cuts:
            raise NotNow("that line is not cut")
        else:
            for index, fault in cuts.items():
                self._end_outage(index, fault)

    def _impair(self, action: Action, link: Line) -> None:
        """Add to the plan's own loss and delay whatever brings the line to those of the action."""
        in_force, by_hand = self._impairments(), self._world.by_hand
        now = _condition(link, in_force.values())
        own = _condition(link, [fault for n, fault in in_force.items() if n not in by_hand])
        loss = own.loss if action.loss is None else action.loss
        delay_ms = own.delay_ms if action.delay_ms is None else action.delay_ms
        if loss < own.loss - _ROUNDING or delay_ms < own.delay_ms - _ROUNDING:
            raise NotNow(
                f"the fault plan gives this line a loss of {100 * own.loss:g}% and a delay of "
                f"{own.delay_ms:g} ms, which can only be added to"
            )
        added = {n: fault for n, fault in in_force.items() if n in by_hand and fault.covers(*link)}
        if not isclose(loss, now.loss, abs_tol=_ROUNDING):
            self._end_impairments(added, Chance)
            if loss > own.loss + _ROUNDING:
                probability = round((loss - own.loss) / (1 - own.loss), 9)
                index = self._begin(Chance(kind="drop", link=link, probability=probability))
                self._log("drop", index, link=list(link), probability=probability)
        if not isclose(delay_ms, now.delay_ms, abs_tol=_ROUNDING):
            self._end_impairments(added, Delay)
            if delay_ms > own.delay_ms + _ROUNDING:
                ms = round(delay_ms - own.delay_ms, 9)
                index = self._begin(Delay(kind="delay", link=link, ms=ms))
                self._log("delay", index, link=list(link), ms=ms)

    def _begin(self, fault: Fault) -> int:
        """Put a fault in force, and return its place in the plan."""
        index, when = len(self._planned), dict[str, Any]()
        if self._slot is not None:
            when["at_slot"] = self._slot
        else:
            when["at_iteration" if isinstance(fault, Outage) else "from_iteration"] = (
                self._iteration
            )
        self._world.faults[index], self._began_s[index] = fault, self._supervisor.seconds
        self._world.by_hand.add(index)
        self._supervisor.change_faults((*self._planned, replace(fault, **when)))
        return index

    def _end_outage(self, index: int, fault: Outage) -> None:
        """End an outage, and enter in the plan for how many slots or seconds it lasted."""
        history, key = self._supervisor.history, "seconds"
        if isinstance(fault, Crash):
            key = "restart_after_s"
        event = "mend" if isinstance(fault, Partition) else "revive"
        began_in = self._world.struck_in.get(index, self._slot or 0)
        del self._world.faults[index]
        if slots := (self._slot or 0) - began_in:
            history.day.struck_in[index] = began_in
            self._amend(index, slots=slots, **{key: None})
            self._log(event, index, **place_of(fault), lasted_slots=slots)
        else:
            seconds = self._seconds_since(history.fired.get(index, self._supervisor.seconds))
            self._amend(index, slots=None, **{key: seconds})
            self._log(event, index, **place_of(fault), lasted_s=seconds)

    def _end_impairments(self, faults: dict[int, LinkFault], kind: type[LinkFault]) -> None:
        """End the faults of that kind, and enter in the plan how long they lasted.

        Iterations alone would not do, since a loss that lets none through would never end.
        """
        for index in [index for index, fault in faults.items() if isinstance(fault, kind)]:
            link, began_in = list(faults[index].lines[0]), self._planned[index].at_slot
            seconds = self._seconds_since(self._began_s[index])
            del self._world.faults[index]
            if slots := (self._slot or 0) - (began_in or 0):
                self._amend(index, slots=slots)
                self._log("mend", index, link=link, lasted_slots=slots)
                continue
            if began_in is None:
                self._amend(index, seconds=seconds, to_iteration=self._iteration)
            else:
                self._amend(index, seconds=seconds, slots=1 if seconds else 0)
            self._log("mend", index, link=link, lasted_s=seconds)

    def _amend(self, index: int, **changes: Any) -> None:
        faults = list(self._planned)
        faults[index] = replace(faults[index], **changes)
        self._supervisor.change_faults(tuple(faults))

    def _log(self, event: str, index: int, **details: Any) -> None:
        seconds = self._supervisor.seconds
        self._supervisor.events.log(
            event, seconds, self._iteration, **details, by_hand=True, fault=index + 1
        )

    def _outages_at(self, bus: str, driver: Driver | None) -> dict[int, Outage]:
        """Return the outages under way that take the bus's agent, by their place in the plan."""
        mates = driver.process_mates(bus) if driver else [bus]
        return {
            index: fault
            for index, fault in self._world.faults.items()
            if isinstance(fault, Crash | Pause)
            and fault.bus in mates
            and self._is_under_way(index, fault)
        }

    def _cuts(self) -> dict[int, Partition]:
        return {
            index: fault
            for index, fault in self._world.faults.items()
            if isinstance(fault, Partition) and self._is_under_way(index, fault)
        }

    def _impairments(self) -> dict[int, LinkFault]:
        """Return the faults of links that are in force."""
        found: dict[int, LinkFault] = {}
        now = self._supervisor.seconds
        for index, fault in self._world.faults.items():
            if isinstance(fault, LinkFault) and fault.is_active(self._iteration):
                began_s = self._began_s.setdefault(index, now)
                if fault.seconds is None or now < began_s + fault.seconds:
                    found[index] = fault
        return found

    def _is_under_way(self, index: int, fault: Outage) -> bool:
        fired, lasts_s = self._supervisor.history.fired, length_s(fault)
        if index not in fired:
            return index in self._world.by_hand
        return lasts_s is None or self._supervisor.seconds < fired[index] + lasts_s

    def _seconds_since(self, began_s: float) -> float:
        return round(max(self._supervisor.seconds - began_s, 0.0), 3)

    @property
    def _planned(self) -> tuple[Fault, ...]:
        return self._supervisor.rules.plan.faults

    @property
    def _iteration(self) -> int:
        """The one under way, or the next. Set-up is 0."""
        done = self._iterations_done()
        return done + 1 if done else 0

    @property
    def _slot(self) -> int | None:
        """The one under way, or the next."""
        day = self._supervisor.history.day
        return min(day.slot, self._supervisor.problem.substation.slots - 1) if day else None


def _condition(link: Line, faults: Collection[LinkFault]) -> Condition:
    """Return the mean loss and delay that these faults give the line, in its worse direction."""
    found = Condition()
    for direction in (link, (link[1], link[0])):
        arriving, delay_ms = 1.0, 0.0
        for fault in faults:
            if not fault.covers(*direction):
                continue
            if isinstance(fault, Chance) and fault.kind == "drop":
                arriving *= 1 - fault.probability
            elif isinstance(fault, Burst) and fault.enter:
                arriving *= fault.leave / (fault.enter + fault.leave)
            elif isinstance(fault, Delay):
                delay_ms += fault.ms
        found.loss = max(found.loss, round(1 - arriving, 8))
        found.delay_ms = max(found.delay_ms, round(delay_ms, 8))
    return found
