"""An agent's messages in and out, and how it waits for them.

An agent is a coroutine that its host drives. With reliable delivery it reads each neighbour's
messages in order, and only when it asks for them, so within an epoch nothing that it computes
depends on timing. With best-effort delivery it uses what has come by a deadline, which does.
"""

import types
from collections import defaultdict
from collections.abc import Awaitable, Callable, Generator, Sequence
from math import inf
from typing import Any

import numpy as np

from feederflex.protocol.messages import Fields, Kind, Lane, Message, lane

# Fields of the set-up sweep and of the stopping check. An algorithm's own have no dot.
SETUP, CHECK = "setup.", "check."
# Where messages may be lost, their order cannot tell an iteration's exchanges apart. This does.
EXCHANGE = "mail.exchange"


@types.coroutine
def pause(reason: object = None) -> Generator[object, None, None]:
    """Give control back to the host."""
    yield reason


class Mail:
    """Reliable delivery. `hear` is given the stopping check's fields from each message read."""

    def __init__(self, neighbours: Sequence[str], hear: Callable[[str, Fields], None]) -> None:
        self.outbox: list[Message] = []
        self.awaited: Sequence[str] = ()
        self.now, self.deadline = 0.0, inf
        self.period_s = 0.0  # how often the fastest line can use a message, if nobody waits
        self.stale: set[str] = set()  # senders whose last message read was not a new one
        self._hear = hear
        self._queues: dict[str, list[tuple[int, Fields]]] = {name: [] for name in neighbours}

    def deliver(self, sender: str, iteration: int, fields: Fields) -> None:
        self._queues[sender].append((iteration, fields))

    def has_news(self) -> bool:
        """Return whether the agent could now go on."""
        return all(map(self._queues.__getitem__, self.awaited))

    def send(self, receiver: str, kind: Kind, iteration: int, fields: Fields) -> None:
        self.outbox.append(Message(receiver, kind, iteration, fields))

    def send_work(self, receiver: str, iteration: int, exchange: int, fields: Fields) -> None:
        """Send a message of the algorithm's."""
        self.outbox.append(Message(receiver, "iteration", iteration, fields, True, exchange))

    async def read(self, senders: Sequence[str]) -> list[Fields]:
        """Wait for the next message of each sender, and return them."""
        queues = self._queues
        while missing := [name for name in senders if not queues[name]]:
            self.awaited = missing
            await pause()
        self.awaited = ()
        return [self._open(name, queues[name].pop(0)[1]) for name in senders]

    def read_work(
        self, senders: list[str], iteration: int, exchange: int
    ) -> Awaitable[list[Fields]]:
        """Wait for the algorithm's messages of one exchange."""
        return self.read(senders)

    async def take_turn(self) -> bool:
        """Return whether an iteration may begin. If not, the agent will ask again."""
        return True

    def read_notes(self) -> None:
        """Read all the stopping check's notes that have come, where those travel alone."""
        for sender, queue in self._queues.items():
            while queue:
                self._open(sender, queue.pop(0)[1])

    def state(self) -> dict[str, Any]:
        return {"queues": self._queues}

    def restore(self, state: dict[str, Any]) -> None:
        self._queues = state["queues"]

    def _open(self, sender: str, fields: Fields) -> Fields:
        """Give the stopping check any note that rides on a message, and return the rest."""
        for name in fields:
            if name.startswith(CHECK):
                self._hear(sender, {n: v for n, v in fields.items() if n.startswith(CHECK)})
                return {n: v for n, v in fields.items() if not n.startswith(CHECK)}
        return fields


class BestEffortMail(Mail):
    """After a deadline, the algorithm goes on with the last values heard in the same exchange.

    Set-up, the stopping check and each lane's first values still travel reliably: without them
    there would be nothing to go on with, and no agreement on when to stop.
    """

    def __init__(
        self, neighbours: Sequence[str], hear: Callable[[str, Fields], None], deadline_s: float
    ) -> None:
        super().__init__(neighbours, hear)
        self._deadline_s = deadline_s
        self._greeted: list[Lane] = []  # lanes whose first, reliable message has been sent
        # By lane: the unread messages by their iteration, and the last that was read.
        self._fresh: dict[Lane, dict[int, Fields]] = defaultdict(dict)
        self._last: dict[Lane, tuple[int, Fields]] = defaultdict(lambda: (0, {}))

    def deliver(self, sender: str, iteration: int, fields: Fields) -> None:
        source = lane(sender, int(fields.pop(EXCHANGE, 0)))
        if iteration == 0 or any(name.startswith(CHECK) for name in fields):
            super().deliver(sender, iteration, fields)
        elif iteration > self._last[source][0]:
            self._fresh[source][iteration] = fields

    def has_news(self) -> bool:
        return True

    def send_work(self, receiver: str, iteration: int, exchange: int, fields: Fields) -> None:
        if first := lane(receiver, exchange) not in self._greeted:
            self._greeted.append(lane(receiver, exchange))
        if exchange:
            fields = fields | {EXCHANGE: np.array(exchange, float)}
        self.outbox.append(Message(receiver, "iteration", iteration, fields, first, exchange))

    async def read_work(self, senders: list[str], iteration: int, exchange: int) -> list[Fields]:
        deadline = self.now + self._deadline_s
        lanes = {sender: lane(sender, exchange) for sender in senders}
        while True:
            self.read_notes()
            newest = {s: max(self._fresh[n], default=self._last[n][0]) for s, n in lanes.items()}
            needed = iteration if self.now < deadline else 1
            self.awaited = [sender for sender in senders if newest[sender] < needed]
            if not self.awaited:
                self.deadline = inf
                self.stale.difference_update(senders)
                self.stale |= {sender for sender in senders if newest[sender] < iteration}
                return [self._latest(lanes[sender], iteration) for sender in senders]
            self.deadline = deadline if self.now < deadline else inf
            await pause()

    def state(self) -> dict[str, Any]:
        own = {"greeted": self._greeted, "fresh": dict(self._fresh), "last": dict(self._last)}
        return super().state() | own

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._greeted = state["greeted"]
        self._fresh.update(state["fresh"])
        self._last.update(state["last"])

    def _latest(self, sender: Lane, iteration: int) -> Fields:
        """Return the values as of this iteration or, if the sender is far ahead, its newest."""
        fresh = self._fresh[sender]
        for number in sorted(fresh):
            if iteration <= self._last[sender][0] and len(fresh) <= 2:
                break
            self._last[sender] = number, self._last[sender][1] | fresh.pop(number)
        return self._last[sender][1]
