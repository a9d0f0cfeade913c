"""Asynchronous ADMM: relaxed ADMM (arXiv 1901.09252), with a matrix penalty on each line.

Each bus iterates at its own pace, on the newest message from each neighbour. A line's penalty is
the H of the subtree beyond it. So a bus sends up the f of `sweep`, and with no delay or loss this
is `Admm`. A parent sends down its y, and the answer that it assumed from the child. If the child's
true answer differs, the child makes up half of the difference.

`rounds` has how the penalties adapt. docs/explanation/mathematics.md has the derivation.
"""

import numpy as np

from feederflex.agents.algorithms import upgrades
from feederflex.agents.algorithms.admm import sweep
from feederflex.agents.algorithms.admm.method import POWERS, STATE, Admm, V
from feederflex.agents.algorithms.admm.rounds import ROUNDS_STATE, Rounds
from feederflex.agents.algorithms.base import Iterate, Neighbours
from feederflex.agents.algorithms.state import Stored
from feederflex.protocol.messages import Shapes
from feederflex.scenarios.arrays import Array, P


class AsyncAdmm(Rounds, Admm):
    supports = Admm.supports - {"recharge"}
    _stored = Stored(2, (*STATE, *ROUNDS_STATE), {1: upgrades.admm_from_version_2})

    @staticmethod
    def fields(slots: int) -> Shapes:
        return Rounds.fields_beside(Admm.fields(slots))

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
        self._follow_rounds()
        if parent_f is None:
            y, flow = self._substation_y(f, 1.0), f[POWERS]
        else:
            y, flow = self._across_line(f, parent_f)
        self.y = y.copy()
        self.y[POWERS] *= self.step_scale
        children = zip(self.below, self.children_h, strict=True)
        assumed = [sweep.add_product(child["f"].copy(), h, y) for child, h in children]
        neighbours.send_down(self._downward(y, assumed))
        return self._move_targets(flow, self.y[P])

    def _whole_h(self) -> Array:
        return sweep.changes(np.full_like(self.h, np.nan), self.h)

    def _take_h(self, child: int, numbers: Array) -> None:
        self.children_h[child] = sweep.changed(np.zeros_like(self.h), numbers)
        self.needs_refresh = True

    def _subtree(self) -> tuple[Array, Array | None]:
        """Return f at this bus and, except at the substation, as its parent sees it."""
        site, flows = self.site, self.flows
        f = sum((child["f"] for child in self.below), np.zeros_like(self.y))
        f[POWERS] += site.fixed + self.device_target.sum(axis=0)
        if flows and site.ac and flows.update_curvature(site.ac, self.step_scale):
            self.needs_refresh = True
        if self.needs_refresh:
            self._work_out_h(self.step_scale)
            self._name_version(self.h)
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

    def _across_line(self, f: Array, parent_f: Array) -> tuple[Array, Array]:
        """Return this bus's y and its line's flow, from the parent's last message."""
        line, above = self.site.line, self.above
        assert line
        surplus = sweep.add_product(parent_f - above["assumed"], self.h, above["y"])
        near = above["y"] - sweep.offsetting(self.h, surplus) / 2
        y_above = near + self._line_prices() if self.flows else near
        y = sweep.y_from_parent(line, self.g, f, y_above, self._line_curvature / self.step_scale)
        return y, sweep.add_product(parent_f.copy(), self.h, near)[POWERS]

    def _change_step_scale(self, device_excess: Array, excess: Array) -> None:
        super()._change_step_scale(device_excess, excess)
        self.needs_refresh = True
