"""The asynchronous schedule: an agent iterates in its own time, on whatever has arrived."""

from collections.abc import Callable, Sequence
from math import inf
from typing import Any

import numpy as np

from feederflex.agents.messaging.mail import CHECK, EXCHANGE, Mail, pause
from feederflex.protocol.messages import Fields, Lane, Message, lane

SHORTEST_PERIOD_S = 0.002
# While the stopping check is stuck, some part of the feeder is out of reach, and iterations achieve
# little. So after this many they slow down, in proportion to the wait.
_PATIENCE = 300


class AsynchronousMail(Mail):
    """Only the newest iteration message counts. Set-up and the stopping check stay reliable."""

    def __init__(self, neighbours: Sequence[str], hear: Callable[[str, Fields], None]) -> None:
        super().__init__(neighbours, hear)
        self._fresh: dict[Lane, Fields] = {}
        self._turn_at = self._checked_at = -inf

    def deliver(self, sender: str, iteration: int, fields: Fields) -> None:
        if iteration == 0 or any(name.startswith(CHECK) for name in fields):
            super().deliver(sender, iteration, fields)
        else:
            self._fresh[lane(sender, int(fields.pop(EXCHANGE, 0)))] = fields

    def has_news(self) -> bool:
        return any(self._queues.values())

    def send_work(self, receiver: str, iteration: int, exchange: int, fields: Fields) -> None:
        if fields:
            fields = fields | ({EXCHANGE: np.array(exchange, float)} if exchange else {})
            self.outbox.append(Message(receiver, "iteration", iteration, fields, False, exchange))

    async def read_work(self, senders: list[str], iteration: int, exchange: int) -> list[Fields]:
        """Return each sender's newest message, or an empty one if none has come since the last."""
        self.stale.difference_update(senders)
        self.stale.update(name for name in senders if lane(name, exchange) not in self._fresh)
        return [self._fresh.pop(lane(sender, exchange), {}) for sender in senders]

    async def take_turn(self) -> bool:
        """Read the stopping check's notes first. Then wait until the lines' period has passed."""
        if self._checked_at == -inf or self.has_news():
            self._checked_at = self.now
            self.read_notes()
            return False
        stuck_s = self._turn_at - self._checked_at
        self.deadline = self._turn_at + max(self.period_s, SHORTEST_PERIOD_S, stuck_s / _PATIENCE)
        if self.now < self.deadline:
            self.awaited = ()
            await pause()
            return False
        self._turn_at, self.deadline = self.now, inf
        return True

    def state(self) -> dict[str, Any]:
        return super().state() | {"fresh": self._fresh}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._fresh = state["fresh"]
