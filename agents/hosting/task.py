"""An agent's coroutine and its state. `states.py` has the transitions."""

from collections.abc import Iterable, Mapping

from feederflex.agents.agent import BETWEEN_ITERATIONS, Agent
from feederflex.agents.hosting.horizon import last_slots
from feederflex.agents.hosting.states import END, READY, REST, TASK_TRANSITIONS, WAIT, WAITING, WAKE
from feederflex.agents.memory import Memory
from feederflex.agents.rules import Rules
from feederflex.protocol.messages import Fields
from feederflex.scenarios.problem import Bus, Goal


class Task:
    """One agent for one epoch: a node's own, or a stand-in for a lost bus."""

    def __init__(self, bus: Bus, goal: Goal | None, rules: Rules, memory: Memory) -> None:
        self.name, self.slots = bus.name, bus.slots
        self.agent = Agent(bus, goal, rules, memory)
        self.state = READY
        self._coroutine = self.agent.run()

    def step(self, now: float) -> None:
        """Run the agent until its next pause. What it sends is left in its mail's outbox."""
        self.agent.mail.now = now
        try:
            event = REST if self._coroutine.send(None) is BETWEEN_ITERATIONS else WAIT
        except StopIteration:
            event = END
        self.state = TASK_TRANSITIONS[self.state][event]

    def deliver(self, sender: str, iteration: int, fields: Fields) -> bool:
        """Give the agent a message, by whatever way it came. Return whether that woke it."""
        mail = self.agent.mail
        mail.deliver(sender, iteration, fields)
        if self.state is WAITING and mail.has_news():
            self.state = TASK_TRANSITIONS[WAITING][WAKE]
            return True
        return False

    def wake_if_overdue(self, now: float) -> bool:
        """Wake the agent if it has waited as long as it meant to. Return whether it had."""
        if self.state is WAITING and now >= self.agent.mail.deadline:
            self.state = TASK_TRANSITIONS[WAITING][WAKE]
            return True
        return False

    def close(self) -> None:
        self._coroutine.close()


def stand_in_tasks(
    buses: Iterable[Bus], rules: Rules, earlier: Mapping[str, Task]
) -> dict[str, Task]:
    """Return a task for each of these lost buses, warmed by its task of the last epoch."""
    tasks = {}
    for bus in buses:
        warm = None
        if old := earlier.get(bus.name):
            warm = last_slots(old.agent.memory.warm, old.slots, bus.slots)
        tasks[bus.name] = Task(bus, None, rules, Memory(warm=warm))
    return tasks
