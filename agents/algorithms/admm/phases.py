"""ADMM on an unbalanced feeder, with and without waiting.

The method is that of `method`, on the linear model that each stopping check renews. A bus's limited
values are its legs' voltages and its feed's currents, and each has a target and a penalty of its
own. Since the model changes anyway, H includes the step scales, and all prices are true ones.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from feederflex.agents.algorithms import upgrades
from feederflex.agents.algorithms.admm import phase_penalties, phase_sweep
from feederflex.agents.algorithms.admm.penalties import REVIEWS
from feederflex.agents.algorithms.admm.phase_sweep import Offsets, Response
from feederflex.agents.algorithms.admm.rounds import ROUNDS_STATE, Rounds
from feederflex.agents.algorithms.admm.targets import Targets
from feederflex.agents.algorithms.base import Iterate, Neighbours
from feederflex.agents.algorithms.state import Stored
from feederflex.agents.phases.model import product
from feederflex.agents.projection.weighted import evenly_weighted
from feederflex.agents.site import Site
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import Array, P, Q

STATE = (
    *("count", "device_target", "own_rho", "own_target", "children_h", "stale", "model_version"),
    *("y", "parent_y", "step_scale", "next_step_scale", "movement", "last_review", "gap_bias"),
    *(
        "mean_setpoints",
        "mean_multipliers",
        "mean_costs",
        "device_rho",
        "setpoints",
        "reactive_scale",
    ),
)
_UPGRADES = {1: upgrades.phase_admm_from_version_1}


class PhaseAdmm(Targets):
    supports = frozenset({"ac", "reserve", "phases"})
    # H magnifies the rounding of y in its stiff directions. Rounding that answer too spreads the
    # error to the soft ones, and on a floating delta it then grows from each sweep to the next.
    fine_fields = ("answer",)
    _averaged_share = phase_penalties.AVERAGED_SHARE
    _stored = Stored(2, STATE, _UPGRADES)

    def __init__(self, site: Site, params: Mapping[str, Any]) -> None:
        assert site.phases
        self._model = model = site.phases
        super().__init__(site, params)
        self._natural_rho = self._rho / model.mobility
        self.own_rho = self.own_rho + phase_penalties.SOFTEST * self._natural_rho
        self.device_rho = self.device_rho * np.ones((2, 1, site.slots))  # for P and Q apart
        self.setpoints = self.device_target  # of the last projection

        columns = 2, site.slots
        self.children_h = [np.zeros((*columns, len(r), len(r))) for r in model.onward_rows]
        self.stale = np.ones(columns, bool)  # where H has changed since it was worked out
        self.model_version = model.terms.version
        self._response: Response | None = None  # it follows from the state, so is not saved
        self.y = np.zeros((2 * model.flow_rows - 1, *columns))
        self.parent_y = np.zeros((2 * len(model.near_flow) - 1, *columns))  # this bus's rows of it
        # The largest step scale that vars may have.
        self.reactive_scale = phase_penalties.LEAST_REACTIVE_SCALE
        self.mean_costs = np.zeros(columns)  # at the substation, of a unit injected

    @staticmethod
    def fields(slots: int) -> Shapes:
        vector = (-1, 2, slots)
        return {
            "answer": vector,  # up: H·y + f, at the last y
            "H": (-1,),  # up: what has changed of it
            "drift": (-1,),  # up, at a review: the subtree's movement
            "y": vector,  # down
            "stiffness": (-1,),  # down, at a review: the inverse of the next step scales
            "reactive_scale": (1,),  # likewise
        }

    def hand_over(self) -> Any:
        if not self.count:
            return None
        costs = self._model.device_costs(self.y[: self._model.flow_rows])
        return self.mean_setpoints, costs, self.own_rho / self.step_scale, self.own_target

    def take_over(self, earlier: Any) -> None:
        self.mean_setpoints, costs, self.own_rho, self.own_target = earlier
        self.setpoints = self.mean_setpoints
        self.device_target = self.mean_setpoints + costs / self.device_rho

    async def iterate(self, neighbours: Neighbours) -> Iterate:
        self.count += 1
        site, is_review = self.site, self.count in REVIEWS
        f = self._subtree_offset(neighbours, await neighbours.from_children())
        columns = self.stale | (self.model_version != self._model.terms.version)
        response = self._fresh_response()
        offsets = response.offsets(f, self.own_target)
        if site.line:
            # The answer to the last y is sent in place of f, for the reasons that `Admm` gives.
            upward = {"answer": offsets.answer + product(response.seen, self.parent_y)}
            if columns.any():
                upward["H"] = phase_sweep.packed(response.seen, columns)
            if is_review:
                upward["drift"] = self.movement.ravel()
            neighbours.send_up(upward)
            parent = await neighbours.from_parent()
            self.parent_y = self._own_rows(parent["y"])
            if self._may_change_step_scale:
                self._hear_review(parent)
        else:
            self.parent_y = self._above_substation(response, offsets)
            if is_review:
                self._review_step_scale(self.movement)
        self.y, limited = response.follow(offsets, self.parent_y)
        downward = {"y": self.y}
        if self._may_change_step_scale:
            downward |= self._review_news()
        neighbours.send_down([downward] * len(site.children))
        return self._move_targets(limited)

    def _subtree_offset(self, neighbours: Neighbours, children: list[Fields]) -> Array:
        """Return f at this bus, and take in the children's news."""
        f = self._own_offset()
        for index, (rows, message) in enumerate(
            zip(self._model.onward_rows, children, strict=True)
        ):
            if "H" in message:
                self._change_child_h(index, message["H"])
            if "drift" in message and self.count in REVIEWS:
                self.movement = self.movement + message["drift"].reshape(2, -1)
            rounded = neighbours.as_rounded(index, "y")
            answered = self.y if rounded is None else rounded
            f[rows] += message["answer"] - product(self.children_h[index], answered[rows])
        return f

    def _own_offset(self) -> Array:
        model, f = self._model, np.zeros_like(self.y)
        unpriced = self.device_target - model.terms.device_costs * self.step_scale / self.device_rho
        f[: model.flow_rows] = model.own_flow(unpriced)
        return f

    def _change_child_h(self, child: int, numbers: Array) -> None:
        self.children_h[child], columns = phase_sweep.unpacked(self.children_h[child], numbers)
        self.stale = self.stale | columns

    def _fresh_response(self) -> Response:
        model = self._model
        if self._response is None or self.stale.any() or self.model_version != model.terms.version:
            compliances = self.step_scale / self.device_rho[:, :, 0]
            rho = self.own_rho / self.step_scale
            self._response = Response(model, self.children_h, compliances, rho)
            self.stale, self.model_version = np.zeros_like(self.stale), model.terms.version
        return self._response

    def _own_rows(self, parent_y: Array) -> Array:
        model, parent_flows = self._model, (len(parent_y) + 1) // 2
        return parent_y[np.append(model.near_flow, parent_flows + model.near_voltage)]

    def _above_substation(self, response: Response, offsets: Offsets) -> Array:
        """Return the y at which the feeder offers the band that the objective then wants."""
        assert self.site.utility
        above = np.zeros_like(self.parent_y)
        compliance = -response.seen[..., 0, 0]
        above[0] = self.site.utility.clearing_costs(offsets.answer[0], compliance, 1.0)
        return above

    def _move_targets(self, limited: Array) -> Iterate:
        site, model, step_scale = self.site, self._model, self.step_scale
        costs = model.device_costs(self.y[: model.flow_rows])
        setpoints, device_excess = self._move_device_targets(step_scale * costs)
        allowed, excess = self._move_limit_targets(limited)
        multipliers = self.own_rho / step_scale * excess
        self.mean_multipliers = self._mean(self.mean_multipliers, multipliers)
        if self._turn + 1 in REVIEWS:
            self._measure_movement([setpoints, allowed], [device_excess, excess])
        if self._may_change_step_scale:
            self.stale = self.stale | (self.next_step_scale != step_scale)
            self._change_step_scale(device_excess, excess)
            ratio = self.step_scale / step_scale
            device_excess, excess = ratio * device_excess, ratio * excess
        self._adapt_penalties(device_excess, excess)
        if not site.utility:
            return Iterate(self.mean_setpoints, self.mean_multipliers)
        self.mean_costs = self._mean(self.mean_costs, self.parent_y[0])
        prices = site.utility.prices_from(self.mean_costs)
        return Iterate(self.mean_setpoints, self.mean_multipliers, prices)

    def _review_step_scale(self, movement: Array) -> None:
        super()._review_step_scale(movement)
        self.reactive_scale = phase_penalties.next_reactive_scale(
            self.reactive_scale, self.gap_bias
        )

    def _review_news(self) -> Fields:
        return super()._review_news() | {"reactive_scale": np.array([self.reactive_scale])}

    def _hear_review(self, parent: Fields) -> None:
        super()._hear_review(parent)
        if "reactive_scale" in parent:
            self.reactive_scale = float(parent["reactive_scale"][0])

    def _adapt_penalties(self, device_excess: Array, excess: Array) -> None:
        turn, old = self._turn, self.device_rho
        new = phase_penalties.limit_penalty(
            turn, self._model, self.own_rho, excess, self._natural_rho
        )
        if new is not self.own_rho:
            self.stale = self.stale | self._change_limit_penalty(new, excess).any(axis=0)
        new = phase_penalties.device_penalty(
            turn, self.site.devices, old, device_excess, self.step_scale / self.reactive_scale
        )
        if new is not old:
            self.stale = self.stale | (new != old).any(axis=(0, 1))
            self.device_target = self.device_target + device_excess * (1 - old / new)
            self.device_rho = new

    def _project(self, targets: Array) -> Array:
        devices, rho = self.site.devices, self.device_rho
        even = evenly_weighted(devices, targets, rho[:, Q] / rho[:, P], self.setpoints)
        self.setpoints = super()._project(even)
        return self.setpoints

    def _within_limits(self, values: Array) -> Array:
        return self._model.within_limits(values)


class AsyncPhaseAdmm(Rounds, PhaseAdmm):
    """As `AsyncAdmm`."""

    _stored = Stored(2, (*STATE, *ROUNDS_STATE), _UPGRADES)

    @staticmethod
    def fields(slots: int) -> Shapes:
        return Rounds.fields_beside(PhaseAdmm.fields(slots))

    async def iterate(self, neighbours: Neighbours) -> Iterate:
        self._hear_children(await neighbours.from_children())
        offsets, upward = None, {}
        if all(self.below):
            f = self._own_offset()
            for rows, child in zip(self._model.onward_rows, self.below, strict=True):
                f[rows] += child["f"]
            known, response = self._response, self._fresh_response()
            if response is not known:
                self._name_version(response.seen)
                natural = 1 / (self.site.power_scale * self.site.voltage_scale) ** 2
                self._per_surplus = response.per_surplus(least_stiffness=natural)
            offsets = response.offsets(f, self.own_target)
            upward = self._upward(offsets.answer)
        neighbours.send_up(upward)
        self.above = await neighbours.from_parent() or self.above
        if offsets is None or (self.site.line and not self.above):  # until news has spread
            neighbours.send_down([{}] * len(self.below))
            return Iterate(self.mean_setpoints, self.mean_multipliers)

        self.count += 1
        self._follow_rounds()
        if self.site.line:
            above = self._own_rows(self.above["y"])
            surplus = offsets.answer + product(response.seen, above) - self.above["assumed"]
            self.parent_y = above - product(self._per_surplus, surplus)
        else:
            self.parent_y = self._above_substation(response, offsets)
        self.y, limited = response.follow(offsets, self.parent_y)
        children = zip(self.below, self.children_h, self._model.onward_rows, strict=True)
        assumed = [child["f"] + product(h, self.y[rows]) for child, h, rows in children]
        neighbours.send_down(self._downward(self.y, assumed))
        return self._move_targets(limited)

    def _take_h(self, child: int, numbers: Array) -> None:
        self._change_child_h(child, numbers)

    def _whole_h(self) -> Array:
        return phase_sweep.packed(self._fresh_response().seen, np.ones_like(self.stale))
