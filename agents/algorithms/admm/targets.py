"""ADMM's second step, which is the same on any network: a bus's own limits, and their penalties.

Each device has a target, and so has each of the bus's limited values, such as its voltage. Every
change of a penalty also moves the targets, so that no multiplier jumps.
"""

from abc import abstractmethod
from collections.abc import Mapping
from math import inf
from types import MappingProxyType
from typing import Any

import numpy as np

from feederflex.agents.algorithms.admm import penalties
from feederflex.agents.algorithms.admm.penalties import REVIEWS, running_mean
from feederflex.agents.algorithms.base import Algorithm
from feederflex.agents.site import Site
from feederflex.protocol.messages import Fields
from feederflex.scenarios.arrays import Array, Mask


class Targets(Algorithm):
    parameters = MappingProxyType({"rho": (0, inf), "relaxation": (0, 2)})
    defaults = MappingProxyType({"rho": penalties.DEVICE, "relaxation": 1.6})
    sweeps = True
    _averaged_share = penalties.AVERAGED_SHARE

    def __init__(self, site: Site, params: Mapping[str, Any]) -> None:
        super().__init__(site, params)
        self._relaxation, self._rho = self._params["relaxation"], self._params["rho"]
        self.count = 0
        limits = site.limits_shape

        self.device_rho = self._rho / (site.power_scale * site.devices.sizes.reshape(-1, 1, 1, 1))
        self.device_target = site.devices.widest()
        self.own_rho = self.own_target = np.zeros(limits)  # those of the limited values

        self.step_scale = self.next_step_scale = np.ones(site.slots)
        # Of the points and the multipliers, since the last review.
        self.movement = np.zeros((2, site.slots))
        self.last_review: list[list[Array]] = []  # where those were then
        self.gap_bias = 1.0

        self.mean_setpoints, self.mean_multipliers = self.device_target, np.zeros(limits)

    def hear_check(self, gap: float, breach: float) -> None:
        self.gap_bias = penalties.gap_bias(gap, breach) if self.site.has_losses else 1.0

    @abstractmethod
    def _within_limits(self, values: Array) -> Array:
        """Return the nearest limited values that are allowed."""

    def _move_device_targets(self, costs: Array) -> tuple[Array, Array]:
        """Return the reflected set-points within their limits, and their excess over those.

        `costs` is for a unit injected, times the step scale.
        """
        shift = costs / self.device_rho
        powers = self.device_target - shift
        reflected = powers - shift
        setpoints = self._project(reflected)
        self.device_target = self.device_target + self._relaxation * (setpoints - powers)
        self.mean_setpoints = self._mean(self.mean_setpoints, setpoints)
        return setpoints, reflected - setpoints

    def _mean(self, mean: Array, latest: Array) -> Array:
        return running_mean(mean, latest, self.count, self._averaged_share)

    def _project(self, targets: Array) -> Array:
        return self.site.devices.project(targets, self.step_scale)

    def _move_limit_targets(self, values: Array) -> tuple[Array, Array]:
        """Return the same for the limited values."""
        if self.count == 1 and not self.own_target.any():  # or half a limit would seem to bind
            self.own_target = values
        reflected = values + values - self.own_target
        allowed = self._within_limits(reflected)
        self.own_target = self.own_target + self._relaxation * (allowed - values)
        return allowed, reflected - allowed

    @property
    def _turn(self) -> int:
        """The count by which penalties adapt."""
        return self.count

    @property
    def _may_change_step_scale(self) -> bool:
        """Whether it may in this iteration. If a review's message can be lost, all repeat it."""
        return self.count in REVIEWS or self.site.best_effort

    def _review_step_scale(self, movement: Array) -> None:
        self.next_step_scale = penalties.next_step_scale(self.step_scale, movement, self.gap_bias)

    def _review_news(self) -> Fields:
        """Return what a bus tells its children of the substation's last review."""
        return {"stiffness": 1 / self.next_step_scale}

    def _hear_review(self, parent: Fields) -> None:
        if "stiffness" in parent:
            self.next_step_scale = np.ones(self.site.slots) / parent["stiffness"]

    def _change_step_scale(self, device_excess: Array, limit_excess: Array) -> None:
        ratio, self.step_scale = self.next_step_scale / self.step_scale, self.next_step_scale
        self.device_target = self.device_target + device_excess * (1 - ratio)
        self.own_target = self.own_target + limit_excess * (1 - ratio)

    def _change_limit_penalty(self, new: Array, excess: Array) -> Mask:
        """Take on new penalties for the limited values. Return where they differ."""
        old = self.own_rho
        is_changed: Mask = new != old
        if is_changed.any():
            self.own_target, self.own_rho = self.own_target + excess * (1 - old / new), new
        return is_changed

    def _measure_movement(self, points: list[Array], excesses: list[Array]) -> None:
        """Find by slot how far the points and the multipliers have moved since the last review.

        Each list has the devices' part, and then that of any limited values. Distances are squared,
        and in the penalties' norm.
        """
        rhos = [self.device_rho / self.step_scale, self.own_rho / self.step_scale]
        multipliers = [rho * excess for rho, excess in zip(rhos, excesses, strict=True)]
        self.movement = np.zeros_like(self.movement)
        if self.last_review:
            old_points, old_multipliers = self.last_review
            for part in range(len(points)):
                of_points = rhos[part] * (points[part] - old_points[part]) ** 2
                of_multipliers = (multipliers[part] - old_multipliers[part]) ** 2 / rhos[part]
                for total, squared in zip(self.movement, (of_points, of_multipliers), strict=True):
                    total += squared.reshape(-1, self.site.slots).sum(axis=0)
        self.last_review = [points, multipliers]
