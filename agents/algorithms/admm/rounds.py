"""What asynchronous ADMM keeps track of, on any network: versions of H, and rounds.

A subtree's f means nothing without the H that goes with it. So a bus sends H until its parent shows
that it has that version.

Buses share no count of iterations, so penalties adapt by *rounds*. The substation starts a round,
and its number travels to every bus and back. A round holds nobody up. While one is under way the
buses' step scales differ, so H and all messages are in true prices.
"""

import zlib
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from feederflex.agents.algorithms.admm.penalties import REVIEWS
from feederflex.agents.algorithms.admm.targets import Targets
from feederflex.agents.site import Site
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import Array

ROUNDS_STATE = "below", "above", "version", "round", "began_at"
_NO_ROUND = -1
# In "tags": the version of the child's H, and the number of a round.
_VERSION, _ROUND = 0, 1


class Rounds(Targets):
    # With delays, any relaxation from 0.6 to 1 does about as well.
    defaults = MappingProxyType({**Targets.defaults, "relaxation": 0.8})
    sweeps, asynchronous = False, True

    def __init__(self, site: Site, params: Mapping[str, Any]) -> None:
        super().__init__(site, params)
        self.below: list[Fields] = [{} for _ in site.children]  # the last that each has said
        self.above: Fields = {}
        self.version = 0  # of H, as a checksum
        self.round, self.began_at = 0, 0  # and the count at which it reached this bus

    @staticmethod
    def fields_beside(waiting: Shapes) -> Shapes:
        """Return the fields, from those of the same method when it waits."""
        own = {"f": waiting["answer"], "assumed": waiting["answer"], "tags": (-1,)}
        return {name: shape for name, shape in waiting.items() if name != "answer"} | own

    @abstractmethod
    def _whole_h(self) -> Array:
        """Return this subtree's H as it travels."""

    @abstractmethod
    def _take_h(self, child: int, numbers: Array) -> None: ...

    @property
    def _turn(self) -> int:
        return self.round if self.count == self.began_at else _NO_ROUND

    @property
    def _may_change_step_scale(self) -> bool:
        return self.count == self.began_at and self.round in REVIEWS

    @property
    def _returned_round(self) -> int:
        """The last round that has reached this bus's whole subtree."""
        return min([self.round, *(int(child["tags"][_ROUND]) for child in self.below)])

    @property
    def _subtree_movement(self) -> Array:
        told = (child["drift"].reshape(2, -1) for child in self.below if "drift" in child)
        return sum(told, self.movement)

    def _name_version(self, h: Array) -> None:
        self.version = zlib.crc32(h.tobytes())

    def _hear_children(self, messages: list[Fields]) -> None:
        for index, (old, new) in enumerate(zip(self.below, messages, strict=True)):
            if new and old and new["tags"][_VERSION] == old["tags"][_VERSION]:
                self.below[index] = new
            elif "H" in new:
                self._take_h(index, new["H"])
                self.below[index] = new

    def _upward(self, f: Array) -> Fields:
        message = {"f": f, "tags": np.array([self.version, self._returned_round], float)}
        if not self.above or self.above["tags"][_VERSION] != self.version:
            message["H"] = self._whole_h()
        if self._returned_round + 1 in REVIEWS:
            message["drift"] = self._subtree_movement.ravel()
        return message

    def _downward(self, y: Array, assumed: Sequence[Array]) -> list[Fields]:
        """Return each child's message, with the answer that this bus has assumed from it."""
        review = self._review_news() if self.round in REVIEWS else {}
        return [
            {"y": y, "assumed": answer, "tags": np.array([child["tags"][_VERSION], self.round])}
            | review
            for child, answer in zip(self.below, assumed, strict=True)
        ]

    def _follow_rounds(self) -> None:
        """Join the parent's round. The substation starts one if the last has returned."""
        if self.site.line is None:
            if (returned := self._returned_round) >= self.round:
                if returned + 1 in REVIEWS:
                    self._review_step_scale(self._subtree_movement)
                self.round, self.began_at = returned + 1, self.count
        elif (latest := int(self.above["tags"][_ROUND])) > self.round:
            self.round, self.began_at = latest, self.count
            self._hear_review(self.above)
