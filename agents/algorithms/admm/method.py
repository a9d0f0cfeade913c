"""ADMM between each bus's own limits and the network equations (the paper's footnote 2).

Every device and every voltage has a *target*. An iteration has two steps:

1. Find the point nearest to the targets at which the network equations hold, and the objective is
   best. That is exact, and takes one sweep up the tree and one down. Going up, each subtree says
   how it would answer any prices and voltage y at its top: by H·y + f, as `sweep` explains. The
   substation chooses its y, and each bus going down then finds its own.
2. Each bus reflects its targets through that point, projects the result onto its own limits, and
   moves the targets by the difference. `targets` has that step.

Distances are weighted by penalties, ρ, which adapt as `penalties` explains. H depends only on the
penalties, so it is sent only when one has changed. The iterate that the stopping check sees is a
running mean.

All of a slot's penalties are divided by its `step_scale`. That does not move the nearest point, so
the sweep ignores it, and the sweep's prices are `step_scale` times the true ones. Messages carry
true prices, since rounding gives a row of slots one scale, which must suit them all.

docs/explanation/mathematics.md has the derivation.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from feederflex.agents.algorithms import upgrades
from feederflex.agents.algorithms.admm import kept, penalties, sweep
from feederflex.agents.algorithms.admm.line import LineState
from feederflex.agents.algorithms.admm.penalties import REVIEWS, running_mean
from feederflex.agents.algorithms.admm.targets import Targets
from feederflex.agents.algorithms.base import Iterate, Neighbours
from feederflex.agents.algorithms.state import Stored
from feederflex.agents.site import Site
from feederflex.protocol.encodings import coarse
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import KEPT, Array, P, Q
from feederflex.scenarios.networks.network import Branch

POWERS, V = slice(0, 2), 2  # the rows of y and of f

STATE = (
    *("count", "device_rho", "device_target", "own_rho", "own_target", "voltage_rho", "flows"),
    *("h", "g", "children_h", "needs_refresh", "y", "parent_y"),
    *("step_scale", "next_step_scale", "movement", "last_review", "gap_bias"),
    *("mean_setpoints", "mean_multipliers"),
)


class Admm(Targets):
    supports = frozenset({"ac", "reserve", "recharge"})
    _stored = Stored(3, STATE, {1: upgrades.admm_from_version_1, 2: upgrades.admm_from_version_2})

    def __init__(self, site: Site, params: Mapping[str, Any]) -> None:
        super().__init__(site, params)
        self._zeros, self._stiffest = np.zeros((2, site.slots)), penalties.stiffest_at(site)
        self.voltage_rho = 0.0  # the natural size of `own_rho`, which `start` finds
        self.flows: LineState | None = None  # the targets of the line's flow, under AC flow
        if site.ac and site.line:
            compliance = self._compliance(max(site.subtree_size, 1e-6 * site.power_scale))
            self.flows = LineState.new(site.slots, 1 / compliance if site.ac.rating else 0.0)

        # H as the parent sees it, and G, which turns the parent's y into this bus's. See `sweep`.
        self.h = self.g = np.zeros((3, 3, 2, site.slots))
        self.children_h = [self.h] * len(site.children)
        self.needs_refresh = True  # whether a penalty has changed since H was worked out
        self.y = self.parent_y = np.zeros((3, 2, site.slots))

    @staticmethod
    def fields(slots: int) -> Shapes:
        vector = (3, 2, slots)
        return {
            "answer": vector,  # up: H·y + f, at the last y
            "H": (-1, 7),  # up: what has changed of it
            "drift": (-1,),  # up, at a review: the subtree's movement
            "y": vector,  # down
            "stiffness": (-1,),  # down, at a review: the inverse of the next step scales
            "reach": (3,),  # down, in `start`
            **kept.shapes(slots),
        }

    def hand_over(self) -> Any:
        """Return the progress in true prices, since the next step scale is 1."""
        if not self.count:
            return None
        scale = self.step_scale
        of_line = (self.flows.rho / scale, self.flows.target) if self.flows else None
        prices, own_rho = self.y[POWERS] / scale, self.own_rho / scale
        return self.mean_setpoints, prices, own_rho, self.own_target, of_line

    def take_over(self, earlier: Any) -> None:
        self.mean_setpoints, prices, self.own_rho, self.own_target, of_line = earlier
        costs = kept.device_costs(self.site.devices, prices, prices[P])
        self.device_target = self.mean_setpoints + costs / self.device_rho
        if self.flows:
            self.flows.rho, self.flows.target = of_line

    async def start(self, neighbours: Neighbours) -> None:
        """Find how easily the devices move this bus's voltage. Its natural penalty is the inverse.

        R and X are the voltage's slopes in the power injected beyond the bus. Its compliance is
        the sum of (R² + X²)/ρ over all devices, each with the slopes that apply to it.
        """
        site = self.site
        neighbours.send_up({})
        await neighbours.from_children()
        r = x = compliance = 0.0
        if line := site.line:
            r_above, x_above, compliance = (await neighbours.from_parent())["reach"].tolist()
            r, x = line.gain * r_above + line.slopes[P], line.gain * x_above + line.slopes[Q]
            of_subtree = self._compliance(site.subtree_size)
            of_others = compliance - of_subtree * (r_above**2 + x_above**2)
            compliance = line.gain**2 * of_others + of_subtree * (r**2 + x**2)
            least = 1e-6 * (site.voltage_scale * site.power_scale) ** 2
            self.voltage_rho = 1 / max(compliance, least)
            self.own_rho = np.maximum(self.own_rho, penalties.SOFTEST * self.voltage_rho)
        neighbours.send_down([{"reach": np.array([r, x, compliance])}] * len(site.children))

    async def iterate(self, neighbours: Neighbours) -> Iterate:
        self.count += 1
        return self._move_targets(*await self._project_onto_network(neighbours))

    def magnitudes(self) -> Mapping[str, Array]:
        power, slope = self.site.power_scale, self.site.voltage_scale
        y, answer = [1 / power, 1 / power, power * slope], [0.0, 0.0, 1 / (power * slope)]
        return {"y": np.reshape(y, (3, 1)), "answer": np.reshape(answer, (3, 1))}

    def rating_multipliers(self) -> Array:
        assert self.flows
        return self.flows.mean_multipliers

    # Step 1: the nearest point on the network equations.

    async def _project_onto_network(self, neighbours: Neighbours) -> tuple[Array, Array]:
        """Find this bus's y.

        Return the flow on its line, which is right if that has a rating, and the band's own cost,
        which is right if a store at or beyond this bus recharges.
        """
        site, is_review = self.site, self.count in REVIEWS
        children = await neighbours.from_children()
        f = self._subtree_offset(neighbours, children)
        kept_back = kept.of_subtree(site.devices, self.device_target, self.device_rho, children)
        flow = f[POWERS]
        if self.flows and site.ac and self.flows.update_curvature(site.ac, self.step_scale):
            self.needs_refresh = True
        upward = self._refresh() if self.needs_refresh else {}
        if line := site.line:
            f[V] -= self.own_rho * self.own_target
            parent_f = sweep.f_for_parent(line, self.g, f)
            # The answer to the last y is sent in place of f, which jumps whenever a penalty
            # changes. So rounding does little harm, and a lost H only slows the method.
            answer = sweep.add_product(parent_f.copy(), self.h, self._y_above())
            answer[V] /= self.step_scale
            upward["answer"] = answer
            if is_review:
                upward["drift"] = self.movement.ravel()
            neighbours.send_up(upward | kept_back.as_fields() if kept_back else upward)
            parent = await neighbours.from_parent()
            y_above, band_cost = self._hear_parent(line, parent, f), self.y[P]
            if kept.BAND_COST in parent:
                band_cost = parent[kept.BAND_COST] * self.step_scale
            if line.rating:
                flow = sweep.add_product(parent_f, self.h, y_above)[POWERS]
        else:
            self.y = self._substation_y(f, self.step_scale, kept_back)
            band_cost = self.y[P]
            if is_review:
                self._review_step_scale(self.movement)
        downward = {}
        if site.children:
            downward["y"] = _with_prices_times(self.y, 1 / self.step_scale)
            if self._may_change_step_scale:
                downward["stiffness"] = 1 / self.next_step_scale
        with_cost = downward | {kept.BAND_COST: band_cost / self.step_scale} if kept_back else {}
        neighbours.send_down([with_cost if kept.TARGET in own else downward for own in children])
        return flow, band_cost

    def _subtree_offset(self, neighbours: Neighbours, children: list[Fields]) -> Array:
        """Return f at this bus, but for its own voltage's term. Take in the children's news."""
        f = np.zeros((3, 2, self.site.slots))
        f[POWERS] = self.site.fixed + self.device_target[:, :KEPT].sum(axis=0)
        for index, message in enumerate(children):
            if "H" in message:
                self.children_h[index] = sweep.changed(self.children_h[index], message["H"])
                self.needs_refresh = True
            if "drift" in message and self.count in REVIEWS:
                self.movement = self.movement + message["drift"].reshape(2, -1)
            f[POWERS] += message["answer"][POWERS]
            f[V] += message["answer"][V] * self.step_scale
            rounded = neighbours.as_rounded(index, "y")
            answered = self.y if rounded is None else _with_prices_times(rounded, self.step_scale)
            sweep.add_product(f, self.children_h[index], answered, -1.0)
        return f

    def _hear_parent(self, line: Branch, parent: Fields, f: Array) -> Array:
        """Find this bus's y from its parent's. Return the y that the subtree then answers."""
        self.parent_y = _with_prices_times(parent["y"], self.step_scale)
        if self._may_change_step_scale and "stiffness" in parent:
            self.next_step_scale = np.ones(self.site.slots) / parent["stiffness"]
        y_above = self._y_above()
        self.y = sweep.y_from_parent(line, self.g, f, y_above, self._line_curvature)
        return y_above

    def _substation_y(
        self, f: Array, step_scale: Array | float, kept_back: kept.Kept | None = None
    ) -> Array:
        """Return the y at which the feeder offers the band that the objective then wants."""
        assert self.site.utility
        y, free, compliance = np.zeros_like(f), f[P], -self.h[P, P]
        if kept_back:
            free, compliance = free + kept_back.target, compliance + kept_back.compliance
        y[P] = self.site.utility.clearing_costs(free, compliance, step_scale)
        return y

    def _y_above(self) -> Array:
        """Return the parent's y, with any cost of the line itself added to its prices."""
        if self.flows and self.site.ac:
            return self.flows.with_own_cost(self.site.ac, self.step_scale, self.parent_y)
        return self.parent_y

    @property
    def _line_curvature(self) -> Array:
        return self.flows.curvature if self.flows else self._zeros

    def _compliance(self, size: float) -> float:
        """Return how far devices of this total size move for a unit of price: the sum of 1/ρ."""
        compliance: float = size * self.site.power_scale / self._rho
        return compliance

    def _refresh(self) -> Fields:
        """Work out H again, and return what the parent must be told of it."""
        old = self.h
        self._work_out_h(1.0)
        if self.site.line is None:
            return {}
        rows = sweep.changes(coarse(old, self.site.digits), coarse(self.h, self.site.digits))
        return {"H": rows} if len(rows) else {}

    def _work_out_h(self, step_scale: Array | float) -> None:
        """Set H and G, for this bus's penalties divided by a step scale."""
        h = sum(self.children_h, np.zeros_like(self.h))
        compliance = (1 / self.device_rho).sum() * step_scale
        h[P, P] -= compliance
        h[Q, Q] -= compliance
        self.h, self.needs_refresh = h, False
        if line := self.site.line:
            h[V, V] += self.own_rho / step_scale
            self.g, self.h = sweep.across(line, h, self._line_curvature / step_scale)

    # Step 2: this bus's own limits.

    def _move_targets(self, flow: Array, band_cost: Array) -> Iterate:
        """Move each target, from this bus's y and the flow on its line."""
        site, step_scale = self.site, self.step_scale
        costs = kept.device_costs(site.devices, self.y[POWERS], band_cost)
        setpoints, device_excess = self._move_device_targets(costs)
        if site.line:
            voltage, voltage_excess = self._move_limit_targets(self.y[V])
            multipliers = self.own_rho * voltage_excess
        else:  # the substation has no voltage limit, so its multipliers are the band's prices
            voltage, voltage_excess, multipliers = self._zeros, self._zeros, self.y[P]
        self.mean_multipliers = running_mean(
            self.mean_multipliers, multipliers / step_scale, self.count
        )

        if self._turn + 1 in REVIEWS:
            parts = 2 if site.line else 1
            self._measure_movement([setpoints, voltage][:parts], [device_excess, voltage_excess])
        if self.flows and site.ac and site.ac.rating:
            self.flows.move_target(
                site.ac,
                flow,
                relaxation=self._relaxation,
                count=self.count,
                turn=self._turn,
                step_scale=step_scale,
                next_step_scale=self.next_step_scale,
            )
        if self._may_change_step_scale:
            self._change_step_scale(device_excess, voltage_excess)
            voltage_excess = voltage_excess * (self.step_scale / step_scale)
        if site.utility:
            prices = site.utility.prices_from(self.mean_multipliers)
            return Iterate(self.mean_setpoints, self._zeros, prices)
        new = penalties.limit_penalty(
            self._turn, self.own_rho, voltage_excess, self.voltage_rho, self._stiffest
        )
        self.needs_refresh |= bool(self._change_limit_penalty(new, voltage_excess).any())
        return Iterate(self.mean_setpoints, self.mean_multipliers)

    def _within_limits(self, values: Array) -> Array:
        return np.minimum(np.maximum(values, self.site.v_min), self.site.v_max)

    def _change_step_scale(self, device_excess: Array, limit_excess: Array) -> None:
        ratio = self.next_step_scale / self.step_scale
        self.y = _with_prices_times(self.y, ratio)
        self.parent_y = _with_prices_times(self.parent_y, ratio)
        super()._change_step_scale(device_excess, limit_excess)


def _with_prices_times(y: Array, factor: Array) -> Array:
    """Return a copy of y whose prices are multiplied by each slot's factor."""
    scaled = y.copy()
    scaled[POWERS] *= factor
    return scaled
