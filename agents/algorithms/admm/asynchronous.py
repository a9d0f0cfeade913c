"""Asynchronous ADMM: relaxed ADMM (arXiv 1901.09252), with a matrix penalty on each line.

Each bus iterates at its own pace, on the newest message from each neighbour. A line's penalty is
the H of the subtree beyond it. So a bus sends up the f of `sweep`, and with no delay or loss this
is `Admm`. A parent sends down its y, and the answer that it assumed from the child. If the child's
true answer differs, the child makes up half of the difference.

Buses share no count of iterations, so penalties adapt by *rounds*. The substation starts a round,
and its number travels to every bus and back. A round holds nobody up. While one is under way the
buses' step scales differ, so H and all messages are in true prices.

docs/explanation/mathematics.md has the derivation.
"""

import zlib
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from feederflex.agents.algorithms import upgrades
from feederflex.agents.algorithms.admm import sweep
from feederflex.agents.algorithms.admm.method import POWERS, STATE, Admm, V
from feederflex.agents.algorithms.admm.penalties import REVIEWS
from feederflex.agents.algorithms.base import Iterate, Neighbours
from feederflex.agents.algorithms.state import Stored
from feederflex.agents.site import Site
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import Array

_NO_ROUND = -1
# In "tags": the version of the child's H, and the number of a round.
_VERSION, _ROUND = 0, 1


class AsyncAdmm(Admm):
    # With delays, any relaxation from 0.6 to 1 does about as well.
    defaults = MappingProxyType({**Admm.defaults, "relaxation": 0.8})
    sweeps, asynchronous = False, True
    _stored = Stored(
        2,
        (*STATE, "below", "above", "version", "round", "began_at"),
        {1: upgrades.admm_from_version_2},
    )

    def __init__(self, site: Site, params: Mapping[str, Any]) -> None:
        super().__init__(site, params)
        self.below: list[Fields] = [{} for _ in site.children]  # the last that each has said
        self.above: Fields = {}
        self.version = 0  # of H, as a checksum
        self.round, self.began_at = 0, 0  # and the count at which it reached this bus

    @staticmethod
    def fields(slots: int) -> Shapes:
        vector = (3, 2, slots)
        own = {"f": vector, "assumed": vector, "tags": (-1,)}
        return {name: shape for name, shape in Admm.fields(slots).items() if name != "answer"} | own

    async def iterate(self, neighbours: Neighbours) -> Iterate:
        self._hear_children(await neighbours.from_children())
        f, parent_f = self._subtree() if all(self.below) else (None, None)
        neighbours.send_up({} if parent_f is None else self._upward(parent_f))
        self.above = await neighbours.from_parent() or self.above
        if f is None or (self.site.line and not self.above):  # until the first news has spread
            neighbours.send_down([{}] * len(self.below))
            multipliers = self.mean_multipliers if self.site.line else self._zeros
            return Iterate(self.mean_setpoints, multipliers)
        self.count += 1
        y, flow = self._at_substation(f) if parent_f is None else self._across_line(f, parent_f)
        self.y = y.copy()
        self.y[POWERS] *= self.step_scale
        neighbours.send_down([self._downward(y, index) for index in range(len(self.below))])
        return self._move_targets(flow)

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

    def _hear_children(self, messages: list[Fields]) -> None:
        for index, (old, new) in enumerate(zip(self.below, messages, strict=True)):
            if new and old and new["tags"][_VERSION] == old["tags"][_VERSION]:
                self.below[index] = new
            elif "H" in new:  # without it, its f means nothing
                self.children_h[index] = sweep.changed(np.zeros_like(self.h), new["H"])
                self.below[index], self.needs_refresh = new, True

    def _subtree(self) -> tuple[Array, Array | None]:
        """Return f at this bus and, except at the substation, as its parent sees it."""
        site, flows = self.site, self.flows
        f = sum((child["f"] for child in self.below), np.zeros_like(self.y))
        f[POWERS] += site.fixed + self.device_target.sum(axis=0)
        if flows and site.ac and flows.update_curvature(site.ac, self.step_scale):
            self.needs_refresh = True
        if self.needs_refresh:
            self._work_out_h(self.step_scale)
            self.version = zlib.crc32(self.h.tobytes())
        if not site.line:
            return f, None
        f[V] -= self.own_rho / self.step_scale * self.own_target
        parent_f = sweep.f_for_parent(site.line, self.g, f)
        return f, sweep.add_product(parent_f, self.h, self._line_prices()) if flows else parent_f

    def _line_prices(self) -> Array:
        """Return what the line's own cost adds to the parent's y."""
        ac, none = self.site.ac, np.zeros_like(self.y)
        return (
            self.flows.with_own_cost(ac, self.step_scale, none) / self.step_scale
            if ac and self.flows
            else none
        )

    def _upward(self, parent_f: Array) -> Fields:
        """Return the message for the parent. H goes with it until the parent has that version."""
        message = {"f": parent_f, "tags": np.array([self.version, self._returned_round], float)}
        if not self.above or self.above["tags"][_VERSION] != self.version:
            message["H"] = sweep.changes(np.full_like(self.h, np.nan), self.h)
        if self._returned_round + 1 in REVIEWS:
            message["drift"] = self._subtree_movement.ravel()
        return message

    def _downward(self, y: Array, index: int) -> Fields:
        child = self.below[index]
        assumed = sweep.add_product(child["f"].copy(), self.children_h[index], y)
        message = {
            "y": y,
            "assumed": assumed,
            "tags": np.array([child["tags"][_VERSION], self.round]),
        }
        return message | ({"stiffness": 1 / self.next_step_scale} if self.round in REVIEWS else {})

    def _at_substation(self, f: Array) -> tuple[Array, Array]:
        """Return the substation's y and injection. Start a round if the last has returned."""
        if (returned := self._returned_round) >= self.round:
            if returned + 1 in REVIEWS:
                self._review_step_scale(self._subtree_movement)
            self._begin_round(returned + 1)
        return self._substation_y(f, 1.0), f[POWERS]

    def _across_line(self, f: Array, parent_f: Array) -> tuple[Array, Array]:
        """Return this bus's y and its line's flow, from the parent's last message."""
        line, above = self.site.line, self.above
        assert line
        if (latest := int(above["tags"][_ROUND])) > self.round:
            self._begin_round(latest)
            if "stiffness" in above:
                self.next_step_scale = 1 / above["stiffness"]
        surplus = sweep.add_product(parent_f - above["assumed"], self.h, above["y"])
        near = above["y"] - sweep.offsetting(self.h, surplus) / 2
        y_above = near + self._line_prices() if self.flows else near
        y = sweep.y_from_parent(line, self.g, f, y_above, self._line_curvature / self.step_scale)
        return y, sweep.add_product(parent_f.copy(), self.h, near)[POWERS]

    def _begin_round(self, number: int) -> None:
        self.round, self.began_at = number, self.count

    def _change_step_scale(self, device_excess: Array, excess: Array) -> None:
        super()._change_step_scale(device_excess, excess)
        self.needs_refresh = True
