"""Reduce and broadcast: how agents learn anything about the whole feeder, one hop at a time."""

from collections.abc import Callable, Sequence

from feederflex.agents.messaging.mail import Mail
from feederflex.protocol.messages import Fields
from feederflex.scenarios.networks.network import Branch


class Tree:
    """One bus's place in the tree, during set-up. Every bus makes the same calls, in order."""

    def __init__(self, mail: Mail, line: Branch | None, children: Sequence[Branch]) -> None:
        self._mail, self.line, self.children = mail, line, children

    async def reduce(self, combine: Callable[[list[Fields]], Fields]) -> Fields:
        """Combine the children's values with this bus's own, and send the result to the parent.

        Returns that result, which at the substation is the whole feeder's.
        """
        combined = combine(await self._mail.read([branch.child for branch in self.children]))
        if self.line:
            self._mail.send(self.line.parent, "setup", 0, combined)
        return combined

    async def broadcast(
        self, at_substation: Callable[[], Fields], across_line: Callable[[Branch, Fields], Fields]
    ) -> Fields:
        """Pass values from the substation to every bus, and return this bus's.

        `across_line` turns the parent's values into this bus's, which its children are then sent.
        """
        if self.line:
            (above,) = await self._mail.read([self.line.parent])
            own = across_line(self.line, above)
        else:
            own = at_substation()
        for branch in self.children:
            self._mail.send(branch.child, "setup", 0, own)
        return own
