"""Gives each node the letter or digit by which a scenario knows its conductor."""

import string
from collections import defaultdict
from collections.abc import Iterable

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers.circuit import EARTH, Circuit, Node
from feederflex.scenarios.inputs import conductors

_USUAL = dict(enumerate(conductors.PHASES + conductors.NEUTRAL, 1))
_SPARE = [c for c in string.ascii_lowercase + "987654321" if c not in _USUAL.values()]


class Names:
    def __init__(self, circuit: Circuit, nodes: Iterable[Node]) -> None:
        self._circuit = circuit
        self.nodes_at: dict[str, list[Node]] = defaultdict(list)
        for node in sorted(set(nodes) - {EARTH}):
            self.nodes_at[circuit.bus_of(node)].append(node)
        self._letters = {EARTH: conductors.EARTH}
        for bus, own in self.nodes_at.items():
            self._name(bus, own)

    def __contains__(self, node: Node) -> bool:
        return node in self._letters

    def of(self, nodes: Iterable[Node]) -> str:
        return "".join(self._letters[node] for node in nodes)

    def nodes(self, bus: str, letters: Iterable[str]) -> list[Node]:
        by_letter = {self._letters[node]: node for node in self.nodes_at[bus]}
        return [by_letter[letter] for letter in letters]

    def unusual_at(self, bus: str) -> str | None:
        """Return the file's nodes for the conductors whose names do not tell them."""
        pairs = []
        for node in self.nodes_at[bus]:
            letter = self._letters[node]
            if not _is_own(node, bus):
                pairs.append(f"{letter}={node[0]}.{node[1]}")
            elif letter not in (_USUAL.get(node[1]), str(node[1])):
                pairs.append(f"{letter}={node[1]}")
        return " ".join(pairs) or None

    def _name(self, bus: str, nodes: list[Node]) -> None:
        own = [node for node in nodes if _is_own(node, bus)]
        returns = self._circuit.neutrals
        earthed = [n for n in own if (n in returns or n[1] > 3) and not self._circuit.is_live(n)]
        neutral = min(earthed, key=lambda node: (node not in returns, node), default=None)
        letters = {}
        for node in own:
            if node == neutral:
                letters[node] = conductors.NEUTRAL
            elif node[1] == 0:  # a delta's earthed corner
                free = (_USUAL[n] for n in (1, 2, 3) if (node[0], n) not in own)
                letters[node] = next(free, _SPARE[-1])
            elif node[1] < 10:
                letters[node] = _USUAL[node[1]] if node[1] <= 3 else str(node[1])
        rest = [node for node in nodes if node not in letters]
        spare = [letter for letter in _SPARE if letter not in letters.values()] if rest else []
        if len(rest) > len(spare):
            raise InputError(f"bus {bus}: has {len(nodes)} conductors, which is too many to name")
        self._letters |= letters | dict(zip(rest, spare, strict=False))


def _is_own(node: Node, bus: str) -> bool:
    """A route's own bus is named as OpenDSS names its nodes, such as c.2."""
    return node[0] in (bus, bus.partition(".")[0])
