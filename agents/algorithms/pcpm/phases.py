"""The predictor-corrector proximal multiplier method, (16) to (18), on an unbalanced feeder.

The paper prices each line's equations. Here those would differ in size by many powers of ten, as a
switch's do from a floating winding's. So they hold exactly, by a sweep, and only the limits and the
band (7) have multipliers. An iteration is two exchanges:

1. Flows go up and voltages come down. Each bus corrects its multipliers by its breaches, and
   predicts the next ones by (16).
2. Pressures go up and prices come down. Each device takes its step of (18).

Limits that bind together act as one, so they share a step. The first exchange counts them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from feederflex.agents.algorithms.base import Iterate, Neighbours
from feederflex.agents.algorithms.pcpm.halpern import Halpern
from feederflex.agents.algorithms.pcpm.method import Pcpm
from feederflex.agents.algorithms.state import Stored
from feederflex.agents.projection.weighted import evenly_weighted
from feederflex.agents.site import Site
from feederflex.protocol.messages import Shapes
from feederflex.scenarios.arrays import Array, Mask, Q
from feederflex.scenarios.problem import SIZES_PER_SCALE

PRIMAL_WEIGHT = 0.6  # ω, in units of the power scale squared
# The band and the limits share what the primal steps leave for a stable method.
_BAND_SHARE, _LIMITS_SHARE = 0.3, 0.6
_SHARE_IF_STALE = 0.3  # of those steps, if a message may repeat old values
_LONGEST_REACTIVE = 30.0  # as a multiple of the active step
_LOSS_STEP = 0.3  # the most that a step may be, times the curvature of the losses


class PhasePcpm(Halpern):
    parameters = Pcpm.parameters
    supports = frozenset({"ac", "reserve", "phases"})
    sweeps, exchanges = True, 2
    _stored = Stored(1, ("point", "anchor", "count", "restarted_at", "is_binding"))

    def __init__(self, site: Site, params: Mapping[str, Any]) -> None:
        super().__init__(site, params)
        assert site.phases
        self._model = model = site.phases
        sizes, scale = site.devices.sizes.reshape(-1, 1, 1, 1), site.power_scale
        self._device_steps: Array | float = PRIMAL_WEIGHT * scale * sizes
        self._band_step = _BAND_SHARE / (PRIMAL_WEIGHT * SIZES_PER_SCALE * scale**2)
        self._limit_steps: Array | float = _LIMITS_SHARE / (PRIMAL_WEIGHT * model.mobility)
        if site.best_effort:
            self._device_steps *= _SHARE_IF_STALE
            self._band_step *= _SHARE_IF_STALE
            self._limit_steps *= _SHARE_IF_STALE
        if any(self._steps_given):
            self._device_steps, self._band_step = self._steps_given
            self._limit_steps = self._band_step

        multipliers = np.zeros_like(model.terms.offset)
        # The set-points, the limits' multipliers, and at the substation the cost of injection.
        self.point = self.anchor = [site.devices.widest(), multipliers, np.zeros((2, site.slots))]
        self.is_binding = multipliers != 0  # or has been, since the last restart

    @staticmethod
    def fields(slots: int) -> Shapes:
        vectors = dict.fromkeys(("flow", "voltage", "pressure", "prices"), (-1, 2, slots))
        return vectors | {"binding": (-1,)}

    def hand_over(self) -> Any:
        return self.point if self.count else None

    def take_over(self, earlier: Any) -> None:
        self.point = self.anchor = earlier
        self.is_binding = self._model.sizes(earlier[1]) > 0

    async def iterate(self, neighbours: Neighbours) -> Iterate:
        site, model, (setpoints, multipliers, costs) = self.site, self._model, self.point

        below = await neighbours.from_children()
        flow, arriving = model.add_flows(setpoints, [message["flow"] for message in below])
        binding = sum((m["binding"] for m in below), 1.0 * self.is_binding.sum(axis=0).ravel())
        neighbours.send_up({"flow": arriving, "binding": binding})
        above = await neighbours.from_parent()
        binding = above.get("binding", binding)
        limited, voltage = model.find_voltage(flow, above.get("voltage"))
        neighbours.send_down([{"voltage": voltage, "binding": binding}] * len(below))

        steps = self._limit_steps / np.maximum(binding.reshape(2, -1), 1.0)
        wanted = limited + multipliers / steps
        excess = wanted - model.within_limits(wanted)
        corrected, new_costs = steps * excess * self.is_binding, costs
        if site.utility:  # (17)
            band = flow[0] + costs / self._band_step
            new_costs = self._band_step * (band - site.utility.nearest(band, 1 / self._band_step))

        below = await neighbours.from_children()
        predicted = 2 * corrected - multipliers  # (16)
        slope, pressure = model.add_pressures(flow, predicted, [m["pressure"] for m in below])
        neighbours.send_up({"pressure": pressure})
        above = await neighbours.from_parent() or {
            "prices": model.grid_prices(2 * new_costs - costs)
        }
        device_costs, prices = model.find_prices(slope, above["prices"])
        neighbours.send_down([{"prices": prices}] * len(below))

        new = self._stepped(setpoints, device_costs, binding.reshape(2, -1).sum(axis=0) > 0)
        self._move_towards([new, corrected, new_costs])
        was_binding = self.is_binding & (self.restarted_at < self.count)
        self.is_binding = was_binding | (model.sizes(excess) > 0)
        return Iterate(
            new, corrected, site.utility.prices_from(new_costs) if site.utility else None
        )

    def _stepped(self, setpoints: Array, costs: Array, is_limited: Mask) -> Array:
        """Take (18) for the devices. In a slot where no limit binds, vars take a longer step.

        There they only follow the losses, whose slope is very gentle.
        """
        site = self.site
        curvature = self._model.terms.loss_weights.max(axis=0) * site.voltage_scale
        allowed = _LOSS_STEP / np.where(curvature, curvature * site.power_scale**2, np.inf)
        longer = np.where(
            is_limited | (not self._accelerated), 1.0, allowed.clip(1, _LONGEST_REACTIVE)
        )
        moves = self._device_steps * costs
        moves[:, Q] *= longer
        weights = np.broadcast_to(1 / longer, (len(moves), 1, site.slots))
        return site.devices.project(
            evenly_weighted(site.devices, setpoints - moves, weights, setpoints)
        )
