"""ADMM between each bus's own limits and the network equations (the paper's footnote 2).

An iteration projects a target onto the network equations, exactly, in one sweep up the tree and
one down. Then each bus projects the reflection onto its own limits, and moves its target by the
difference. docs/explanation/mathematics.md explains the penalties.
"""

from collections.abc import Mapping
from math import inf
from types import MappingProxyType
from typing import Any

import numpy as np

from feederflex.agents.algorithms.admm import penalties, sweep
from feederflex.agents.algorithms.admm.flows import FlowSplit
from feederflex.agents.algorithms.admm.penalties import REVIEWS, running_mean
from feederflex.agents.algorithms.base import Algorithm, Iterate, Neighbours
from feederflex.agents.algorithms.state import Stored
from feederflex.agents.site import Site
from feederflex.protocol.encodings import coarse
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import LOW, UP, Array, P, Q

POWERS, V = slice(0, 2), 2
_LEAST_GIVE = 1e-6  # there is none if no device can be controlled

_KEPT = (
    "device_rho device_target own_rho own_target voltage_rho h g y children_h is_stale parent_y "
    "mean_setpoints mean_multipliers count"
)
STATE = f"{_KEPT} ease next_ease reviewed drift lean"


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Its one stiffness is part of every penalty, and its substation had a penalty of its own."""
    slots = old["y"].shape[-1]
    kept = {name: old[name] for name in f"{_KEPT} flows".split() if name in old}
    reset = {"drift": np.zeros((2, slots)), "reviewed": [], "lean": 1.0}
    return kept | reset | {"ease": np.ones(slots), "next_ease": np.ones(slots)}


def _scaled(vector: Array, prices: slice | int, factor: Array) -> Array:
    """Return a copy in which the rows that are prices are multiplied by each slot's factor."""
    scaled = vector.copy()
    scaled[prices] *= factor
    return scaled


class Admm(Algorithm):
    """A bus's `own` variable is its voltage. The substation has none.

    All of a slot's penalties are divided by its `ease`. That leaves the projection onto the network
    as it is, so the sweep ignores it, and its prices are `ease` times the true ones. Messages
    carry true prices: rounding gives a row of slots one scale, which must suit them all.
    """

    parameters = MappingProxyType({"rho": (0, inf), "relaxation": (0, 2)})
    defaults = MappingProxyType({"rho": penalties.DEVICE, "relaxation": 1.6})
    sweeps = prices_edges = True
    _stored = Stored(2, STATE, "flows", {1: _from_version_1})

    def __init__(self, site: Site, params: Mapping[str, Any]) -> None:
        super().__init__(site, params)
        params = {**Admm.defaults, **self.defaults, **params}  # a subclass may have only its own
        self._relaxation, self._rho = params["relaxation"], params["rho"]
        self._none, self._stiffest = np.zeros((2, site.slots)), penalties.stiffest_at(site)
        self.device_rho = self._rho / (site.power_scale * site.devices.sizes.reshape(-1, 1, 1, 1))
        self.ease = self.next_ease = np.ones(site.slots)
        self.device_target = self.mean_setpoints = site.devices.widest()
        self.own_rho = self.own_target = self.mean_multipliers = self.drift = self._none
        self.voltage_rho, self.lean = 0.0, 1.0
        self.h = self.g = np.zeros((3, 3, 2, site.slots))
        self.children_h = [self.h] * len(site.children)
        self.is_stale = True
        self.y = self.parent_y = np.zeros((3, 2, site.slots))
        self.reviewed: list[list[Array]] = []
        self.count, self.flows = 0, None
        if site.ac and site.line:
            give = max(site.subtree_size, 1e-6 * site.power_scale) * site.power_scale / self._rho
            self.flows = FlowSplit.new(site.slots, 1 / give if site.ac.rating else 0.0)

    @staticmethod
    def fields(slots: int) -> Shapes:
        vector = (3, 2, slots)
        return {
            "answer": vector,
            "y": vector,
            "H": (-1, 7),
            "stiffness": (-1,),
            "drift": (-1,),
            "reach": (3,),
        }

    def hand_over(self) -> Any:
        """In true prices, since the next ease is 1."""
        flows, ease = self.flows, self.ease
        own = self.mean_setpoints, self.y[POWERS] / ease, self.own_rho / ease, self.own_target
        return (*own, flows and (flows.rho / ease, flows.target)) if self.count else None

    def take_over(self, earlier: Any) -> None:
        self.mean_setpoints, prices, self.own_rho, self.own_target, flows = earlier
        self.device_target = self.mean_setpoints + prices / self.device_rho
        if self.flows:
            self.flows.rho, self.flows.target = flows

    async def start(self, neighbours: Neighbours) -> None:
        """Find how easily the devices move each bus's voltage, which scales its penalty."""
        site = self.site
        neighbours.send_up({})
        await neighbours.from_children()
        if line := site.line:
            # R and X are sensitivities to the devices beyond, and reach is Σ (R² + X²)/ρ over all.
            r_above, x_above, reach = (await neighbours.from_parent())["reach"].tolist()
            r, x = line.gain * r_above + line.slopes[P], line.gain * x_above + line.slopes[Q]
            give = site.subtree_size * site.power_scale / self._rho
            reach = line.gain**2 * (reach - give * (r_above**2 + x_above**2)) + give * (r**2 + x**2)
            self.voltage_rho = 1 / max(reach, 1e-6 * (site.voltage_scale * site.power_scale) ** 2)
            self.own_rho = np.maximum(self.own_rho, penalties.SOFTEST_VOLTAGE * self.voltage_rho)
        else:
            r = x = reach = 0.0
        neighbours.send_down([{"reach": np.array([r, x, reach])}] * len(site.children))

    async def iterate(self, neighbours: Neighbours) -> Iterate:
        self.count += 1
        return self._move_targets(await self._project_onto_network(neighbours))

    def _move_targets(self, flow: Array) -> Iterate:
        """From this bus's y, and the flow on its line."""
        site, ease, step, turn = self.site, self.ease, self._relaxation, self._turn
        shift = self.y[POWERS] / self.device_rho
        powers = self.device_target - shift
        device_reflected = powers - shift
        setpoints = site.devices.project(device_reflected, ease)
        self.device_target = self.device_target + step * (setpoints - powers)
        self.mean_setpoints = running_mean(self.mean_setpoints, setpoints, self.count)
        if site.line:
            voltage = self.y[V]
            if self.count == 1 and not self.own_target.any():  # or half a limit would seem to bind
                self.own_target = voltage
            reflected = voltage + voltage - self.own_target
            allowed = np.minimum(np.maximum(reflected, site.v_min), site.v_max)
            self.own_target = self.own_target + step * (allowed - voltage)
            excess = reflected - allowed
            multipliers = self.own_rho * excess
        else:
            allowed, excess, multipliers = self._none, self._none, self.y[P]
        self.mean_multipliers = running_mean(self.mean_multipliers, multipliers / ease, self.count)

        if turn + 1 in REVIEWS:
            self._measure_drift([setpoints, allowed], [device_reflected - setpoints, excess])
        if self.flows and site.ac and site.ac.rating:
            self.flows.step(site.ac, flow, step, (self.count, turn), (ease, self.next_ease))
        if self._may_change_ease:
            self._change_ease(device_reflected - setpoints, excess)
            excess = excess * (self.ease / ease)
        if site.line:
            self._adapt_voltage_penalty(excess)
            return Iterate(self.mean_setpoints, self.mean_multipliers)
        assert site.utility
        return Iterate(
            self.mean_setpoints, self._none, site.utility.prices_from(self.mean_multipliers)
        )

    def magnitudes(self) -> Mapping[str, Array]:
        power, slope = self.site.power_scale, self.site.voltage_scale
        y, answer = [1 / power, 1 / power, power * slope], [0.0, 0.0, 1 / (power * slope)]
        return {"y": np.reshape(y, (3, 1)), "answer": np.reshape(answer, (3, 1))}

    def hear_check(self, gap: float, breach: float) -> None:
        self.lean = penalties.lean(gap, breach) if self.site.ac else 1.0

    def rating_multipliers(self) -> Array:
        assert self.flows
        return self.flows.mean_multipliers

    async def _project_onto_network(self, neighbours: Neighbours) -> Array:
        """Find this bus's y. Returns the flow on its line, if that has a rating.

        A subtree sends its answer to the last y, not f, which jumps whenever a penalty changes. So
        rounding does little harm, and a lost H only slows the method.
        """
        site, line, is_review = self.site, self.site.line, self.count in REVIEWS
        f = np.zeros((3, 2, site.slots))
        f[POWERS] = site.fixed + self.device_target.sum(axis=0)
        for index, message in enumerate(await neighbours.from_children()):
            if "H" in message:
                self.children_h[index] = sweep.changed(self.children_h[index], message["H"])
                self.is_stale = True
            if is_review and "drift" in message:
                self.drift = self.drift + message["drift"].reshape(2, -1)
            f += _scaled(message["answer"], V, self.ease)
            answered = neighbours.as_rounded(index, "y")
            y = self.y if answered is None else _scaled(answered, POWERS, self.ease)
            sweep.add_product(f, self.children_h[index], y, -1.0)
        flows, flow = self.flows, f[POWERS]
        if flows and site.ac and flows.bend(site.ac, self.ease):
            self.is_stale = True
        news = self._refresh() if self.is_stale else {}
        if line:
            f[V] -= self.own_rho * self.own_target
            seen = sweep.f_for_parent(line, self.g, f)
            answer = sweep.add_product(seen.copy(), self.h, self._pushed())
            news["answer"] = _scaled(answer, V, 1 / self.ease)
            neighbours.send_up(news | {"drift": self.drift.ravel()} if is_review else news)
            parent = await neighbours.from_parent()
            self.parent_y = _scaled(parent["y"], POWERS, self.ease)
            if self._may_change_ease and "stiffness" in parent:
                self.next_ease = np.ones(site.slots) / parent["stiffness"]
            pushed = self._pushed()
            self.y = sweep.y_from_parent(line, self.g, f, pushed, self._curvature)
            if line.rating:
                flow = sweep.add_product(seen, self.h, pushed)[POWERS]
        else:
            self.y = self._price_of_width(f, self.ease)
            if is_review:
                self.next_ease = penalties.ease(self.ease, self.drift, self.lean)
        downward = {"y": _scaled(self.y, POWERS, 1 / self.ease)}
        if self._may_change_ease:
            downward["stiffness"] = 1 / self.next_ease
        neighbours.send_down([downward] * len(site.children))
        return flow

    def _price_of_width(self, f: Array, ease: Array | float) -> Array:
        """The y at which the feeder offers the width that the utility wants at that price."""
        assert self.site.utility
        y = np.zeros_like(f)
        if self.site.utility.is_two_sided:
            gives = np.maximum(-self.h[P, P], _LEAST_GIVE * self.site.power_scale**2)
            y[P] = (f[P] - self.site.utility.nearest(f[P], gives * ease)) / gives
            return y
        free, give = f[P, UP] - f[P, LOW], np.maximum(-self.h[P, P].sum(axis=0), 0.0)
        width = self.site.utility.best_width(free, give * ease)
        np.divide(width - free, give, out=y[P, LOW], where=give > 0)
        y[P, UP] = -y[P, LOW]
        return y

    @property
    def _turn(self) -> int:
        """The count by which penalties adapt."""
        return self.count

    @property
    def _may_change_ease(self) -> bool:
        """Where a review's message may be lost, every message repeats it."""
        return self.count in REVIEWS or self.site.best_effort

    @property
    def _curvature(self) -> Array:
        return self.flows.curvature if self.flows else self._none

    def _pushed(self) -> Array:
        ac, flows = self.site.ac, self.flows
        return flows.pushed(ac, self.ease, self.parent_y) if ac and flows else self.parent_y

    def _refresh(self) -> Fields:
        """Work out H again after a penalty has changed. Returns what the parent must be told."""
        line, old = self.site.line, self.h
        h = sum(self.children_h, np.zeros_like(old))
        give = (1 / self.device_rho).sum()
        h[P, P] -= give
        h[Q, Q] -= give
        self.h, self.is_stale = h, False
        if line is None:
            return {}
        h[V, V] += self.own_rho
        self.g, self.h = sweep.across(line, h, self._curvature)
        rows = sweep.changes(coarse(old, self.site.digits), coarse(self.h, self.site.digits))
        return {"H": rows} if len(rows) else {}

    def _change_ease(self, device_excess: Array, excess: Array) -> None:
        """The targets move so that the multipliers stay as they are."""
        ratio, self.ease = self.next_ease / self.ease, self.next_ease
        lost = 1 - ratio
        self.y, self.parent_y = (
            _scaled(self.y, POWERS, ratio),
            _scaled(self.parent_y, POWERS, ratio),
        )
        self.device_target = self.device_target + device_excess * lost
        self.own_target = self.own_target + excess * lost

    def _adapt_voltage_penalty(self, excess: Array) -> None:
        old = self.own_rho
        new = penalties.limit_penalty(self._turn, old, excess, self.voltage_rho, self._stiffest)
        if new is not old and (new != old).any():
            self.own_target = self.own_target + excess * (1 - old / new)
            self.own_rho, self.is_stale = new, True

    def _measure_drift(self, points: list[Array], excesses: list[Array]) -> None:
        """By slot, how far points and multipliers have moved: squared, in the penalties' norm."""
        weights = [self.device_rho / self.ease, self.own_rho / self.ease]
        now = [points, [rho * excess for rho, excess in zip(weights, excesses, strict=True)]]
        self.drift = np.zeros_like(self._none)
        for part, rho in enumerate(weights[: 2 if self.site.line else 1] if self.reviewed else ()):
            moved, priced = (now[kind][part] - self.reviewed[kind][part] for kind in range(2))
            for total, squared in zip(self.drift, (rho * moved**2, priced**2 / rho), strict=True):
                total += squared.reshape(-1, self.site.slots).sum(axis=0)
        self.reviewed = now
