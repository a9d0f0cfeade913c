"""The agents that a controller runs in an epoch: its own, and one for each bus that it bridges."""

from collections.abc import Iterable

from feederflex.agents.agent import Agent
from feederflex.agents.hosting.session import rest_of
from feederflex.agents.memory import Memory
from feederflex.agents.rules import Rules
from feederflex.scenarios.problem import Bus, Goal


class Seat:
    def __init__(self, bus: Bus, goal: Goal | None, rules: Rules, memory: Memory) -> None:
        self.name, self.agent = bus.name, Agent(bus, goal, rules, memory)
        self.slots = bus.slots
        self.running = self.agent.run()
        self.has_work, self.at_rest, self.is_finished = True, False, False

    def hear_news(self) -> bool:
        """After a delivery. True if it wakes the agent."""
        wakes = not (self.has_work or self.is_finished) and self.agent.mail.has_news()
        self.has_work |= wakes
        return wakes


def stand_ins(buses: Iterable[Bus], rules: Rules, earlier: dict[str, Seat]) -> dict[str, Seat]:
    """No checkpoint holds them, so a controller that has any restarts in a new epoch."""
    seats = {}
    for bus in buses:
        old = earlier.get(bus.name)
        warm = rest_of(old.agent.memory.warm, old.slots, bus.slots) if old else None
        seats[bus.name] = Seat(bus, None, rules, Memory(warm=warm))
    return seats
