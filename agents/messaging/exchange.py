"""An algorithm's view of its neighbours.

It also checks the algorithm's calls. A mistake that would stall the run is an error at once.
"""

from collections.abc import Awaitable, Sequence
from math import nan

import numpy as np

from feederflex.agents.messaging.mail import Mail
from feederflex.protocol.encodings import Codec
from feederflex.protocol.messages import Fields, Shapes, lane
from feederflex.scenarios.problem import Bus

# Numbers for each slot. With phases, that is a matrix of 32 by 32 for each of three trajectories.
_LONGEST_BALANCED, _LONGEST_UNBALANCED = 32, 3 * 32 * 32


class AlgorithmError(Exception):
    """An algorithm has broken the rules of its interface."""


def longest_field(bus: Bus) -> int:
    """Return the most numbers in a field of open length. It has a bound, so that a frame has."""
    return (_LONGEST_UNBALANCED if bus.wiring else _LONGEST_BALANCED) * bus.slots + 1024


class Exchange:
    def __init__(
        self,
        parent: list[str],
        children: list[str],
        mail: Mail,
        codec: Codec,
        shapes: Shapes,
        longest: int,
    ) -> None:
        self._parent, self._children = parent, children
        self._mail, self._codec, self._shapes = mail, codec, shapes
        self._longest = longest
        self._required = ["send_up", "from_parent"] if parent else []
        self._required += ["send_down", "from_children"] if children else []
        self.open(0, {})

    def open(self, iteration: int, notes: dict[str, Fields], exchanges: int = 1) -> None:
        """Begin an iteration; 0 is set-up. Each note rides on the next message to its receiver."""
        self._iteration, self._notes, self._exchanges = iteration, notes, exchanges
        self._calls = dict.fromkeys(("from_children", "from_parent", "send_down", "send_up"), 0)
        self._order: list[tuple[int, str]] = []

    def hops(self, depth: int) -> int:
        """Return how many hops this iteration's messages made in a row, as far as this bus sees.

        An exchange takes one, or two if a send answers a message, or twice the depth for a sweep.
        """
        places = {call: n for n, call in enumerate(self._order) if call[1] in self._required}
        if not places:  # a feeder of one bus
            return 0
        total = 0
        for exchange in range(self._exchanges):
            up, down, below, above = (
                places.get((exchange, name), nan)
                for name in ("send_up", "send_down", "from_children", "from_parent")
            )
            if below < up and above < down:
                total += 2 * depth
            elif below < up or below < down or above < down:
                total += 2
            else:
                total += 1
        return total

    def close(self) -> None:
        """End the iteration, which must have made all its calls."""
        self._require(self._exchanges, "ended")

    def send_up(self, fields: Fields) -> None:
        exchange = self._call("send_up")
        for parent in self._parent:
            self._send(parent, exchange, self._copied(fields))

    def send_down(self, messages: Sequence[Fields]) -> None:
        exchange = self._call("send_down")
        if isinstance(messages, dict) or len(messages) != len(self._children):
            raise AlgorithmError("send_down takes a list with one message for each child")
        given, copy = None, {}
        for child, fields in zip(self._children, messages, strict=True):
            if fields is not given:
                given, copy = fields, self._copied(fields)
            self._send(child, exchange, copy)

    async def from_children(self) -> list[Fields]:
        return await self._read(self._children, self._call("from_children"))

    async def from_parent(self) -> Fields:
        exchange = self._call("from_parent")
        if not self._parent:
            return {}
        if self._calls["send_up"] <= exchange:
            raise AlgorithmError("send_up must come before from_parent")
        return (await self._read(self._parent, exchange))[0]

    def as_rounded(self, child: int, field: str) -> np.ndarray | None:
        return self._codec.held_by(self._children[child], field)

    def _call(self, name: str) -> int:
        """Note a call, and return the number of its exchange, from 0."""
        exchange = self._calls[name]
        if exchange == self._exchanges:
            limit = f"`exchanges` is {exchange}" if self._iteration else "`start` has only one"
            raise AlgorithmError(f"{name} was called twice in one exchange, and {limit}")
        if exchange and name in self._required:
            self._require(exchange, f"called {name} again")
        self._calls[name] += 1
        self._order.append((exchange, name))
        return exchange

    def _require(self, complete: int, deed: str) -> None:
        if missing := [name for name in self._required if self._calls[name] < complete]:
            which = f"exchange {complete} of {self._exchanges}"
            raise AlgorithmError(f"{which} {deed} without {' and '.join(missing)}")

    def _send(self, receiver: str, exchange: int, fields: Fields) -> None:
        if self._iteration:
            if receiver in self._notes:
                fields = fields | self._notes.pop(receiver)
            self._mail.send_work(receiver, self._iteration, exchange, fields)
        else:
            self._mail.send(receiver, "setup", 0, fields)

    def _read(self, senders: list[str], exchange: int) -> Awaitable[list[Fields]]:
        if not self._iteration:
            return self._mail.read(senders)
        reading = self._mail.read_work(senders, self._iteration, exchange)
        return self._expanded(reading, senders, exchange) if self._codec.sends_changes else reading

    async def _expanded(
        self, reading: Awaitable[list[Fields]], senders: list[str], exchange: int
    ) -> list[Fields]:
        lanes = [lane(name, exchange) for name in senders]
        return list(map(self._codec.expand, lanes, await reading))

    def _copied(self, fields: Fields) -> Fields:
        """Check and copy fields, since the algorithm may change them before they leave."""
        return {name: self._checked(name, values) for name, values in fields.items()}

    def _checked(self, name: str, values: object) -> np.ndarray:
        array, shape = np.array(values, float), self._shapes.get(name)
        if array.shape != shape:
            if shape is None:
                raise AlgorithmError(f"the field {name!r} is not among those that `fields` names")
            lengths = zip(shape, array.shape, strict=False)
            if array.ndim != len(shape) or any(wanted not in (-1, n) for wanted, n in lengths):
                raise AlgorithmError(f"the field {name!r} has the shape {array.shape}, not {shape}")
            if array.size > self._longest:
                raise AlgorithmError(f"the field {name!r} is too long, with {array.size} numbers")
        return array
