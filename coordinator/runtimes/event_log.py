"""Makes the lines of events.jsonl, and gives each its iteration and its slot."""

from typing import Any

from feederflex.agents.hosting.notices import Fired, Happened
from feederflex.coordinator.results.events import Incident, Observer
from feederflex.coordinator.runtimes.history import History
from feederflex.coordinator.runtimes.world import World
from feederflex.protocol.faults import Crash, Outage, Partition, Plan, length_s


class EventLog:
    """Tells the observers of each incident."""

    def __init__(self, tell: Observer, world: World, history: History) -> None:
        self._tell, self._world, self._history = tell, world, history
        self.iteration = 0  # the furthest that the substation is known to have ended
        self._last_logged = 0  # the furthest iteration of any incident

    def reach(self, iteration: int) -> None:
        self.iteration = max(self.iteration, iteration)

    def log(
        self, event: str, seconds: float, iteration: int | None = None, **details: object
    ) -> None:
        """Log an incident. With no `iteration`, it is placed at the furthest that is known."""
        if iteration is None:
            iteration = max(self.iteration, self._last_logged)
        self._last_logged = max(self._last_logged, iteration)
        if self._world.slot is not None:
            details.setdefault("slot", self._world.slot)
        self._tell(Incident(round(seconds, 6), iteration, event, details))

    def log_happened(self, notice: Happened) -> None:
        if notice.event == "rejoin":  # its iteration is the one that it has gone back to
            iteration = max(notice.iteration, self.iteration, self._last_logged)
            self.log(
                "rejoin", notice.seconds, iteration, bus=notice.bus, checkpoint=notice.iteration
            )
        else:
            self.log(notice.event, notice.seconds, notice.iteration, bus=notice.bus)

    def log_outage(self, fired: Fired, fault: Outage) -> None:
        iteration, lasts_s, details = fired.iteration, length_s(fault), place_of(fault)
        if fired.index in self._world.by_hand:  # its length is not known until it is undone
            details["by_hand"] = True
            if isinstance(fault, Crash) and lasts_s is not None:
                details["lasts_s"] = lasts_s
            if fired.bus in self._history.restarts:  # it may be back at an earlier iteration
                iteration = max(iteration, self._last_logged)
        elif fault.slots:
            details["slots"] = fault.slots
        else:
            details["lasts_s"] = round(lasts_s, 6) if fired.drawn and lasts_s else lasts_s
        if fired.drawn or self._world.situation.is_watched:
            details["fault"] = fired.index + 1
        self.log(fault.kind, fired.seconds, iteration, **details)

    def log_unreached(self, plan: Plan, seconds: float, iteration: int) -> None:
        """Log each outage that never fired, so that no reader takes the run to have survived it."""
        for index, fault in enumerate(plan.faults):
            is_undone = index in self._world.by_hand and index not in self._world.faults
            if isinstance(fault, Outage) and index not in self._history.fired and not is_undone:
                self.log("unreached", seconds, iteration, **place_of(fault), fault=index + 1)


def place_of(fault: Outage) -> dict[str, Any]:
    """Return the bus or the line of an outage, as an event names it."""
    return {"link": list(fault.link)} if isinstance(fault, Partition) else {"bus": fault.bus}
