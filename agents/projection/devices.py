"""The controllable devices of one bus, behind either local solver."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from feederflex.agents.projection.direct import Projector
from feederflex.scenarios.arrays import KEPT, LOW, UP, Array, P
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.recharging import offered

if TYPE_CHECKING:
    from feederflex.agents.projection.modelled import CvxpyProjector

LocalSolver = Literal["direct", "cvxpy"]


class Devices:
    """Solves for all of a bus's devices. Set-points are [device, P or Q, UP or LOW, slot].

    If a store at the bus recharges, they have the row KEPT too, which is zero for other devices.
    """

    def __init__(
        self, limits: Sequence[Device], slots: int, order_reactive: bool, solver: LocalSolver
    ) -> None:
        self.limits = [device for device in limits if device.size > 0]
        self.order_reactive, self.solver = order_reactive, solver
        self.sizes = np.array([device.size for device in self.limits])
        self.fallback = np.reshape([d.fallback_setpoints for d in self.limits], (-1, 2, 2, slots))
        self.recharges = np.array([device.recharges for device in self.limits], bool)
        self.has_kept = bool(self.recharges.any())
        if self.has_kept:
            self.fallback = np.pad(self.fallback, [(0, 0), (0, 1), (0, 0), (0, 0)])
        self.projectors = [Projector(device, order_reactive) for device in self.limits]
        self.warm_starts = [projector.new_warm_start() for projector in self.projectors]

    def __len__(self) -> int:
        return len(self.limits)

    def widest(self) -> Array:
        """Return each device's full range of active power, with a store's room spread evenly."""
        setpoints = self.fallback.copy()
        for own, device in zip(setpoints, self.limits, strict=True):
            own[P] = device.upper[P], device.lower[P]
            if device.store:
                open_slots = np.count_nonzero(own[P, UP] - own[P, LOW])
                discharge, charge = device.store.supply.sum(axis=1) / open_slots
                own[P] = np.clip([[discharge], [-charge]], device.lower[P], device.upper[P])
        return setpoints

    def project(self, targets: Array, step_scale: Array | None = None) -> Array:
        """Return each device's allowed set-points that are nearest to its target.

        Each slot's squared distance is divided by its `step_scale`, if that is given.
        """
        if step_scale is not None:  # a kernel would read past the end of a shorter one
            step_scale = np.ascontiguousarray(step_scale, float).reshape(self.fallback.shape[-1])
        nearest = np.zeros(self.fallback.shape)
        for index, projector in enumerate(self.projectors):
            own, target = nearest[index], targets[index]
            if self.has_kept:
                own, target = own[: projector.rows], target[: projector.rows]
            if self.solver == "direct":
                projector.project_into(own, target, self.warm_starts[index], step_scale)
            else:
                own[...] = self._cvxpy_projectors[index].project(target, step_scale)
        return nearest

    def best_response(self, prices: Array) -> Array:
        """Return each device's allowed set-points that earn the most.

        `prices` is for a unit injected: [P or Q, UP or LOW, slot], or that for each device.
        """
        best = np.zeros_like(self.fallback)
        for index, own in enumerate(np.broadcast_to(prices, best.shape)):
            rows = self.projectors[index].rows
            best[index, :rows] = self.projectors[index].best_response(own[:rows])
        return best

    def offered(self, setpoints: Array) -> Array:
        """Return set-points as a result holds them, with what is kept back taken off."""
        if setpoints.shape[1] <= KEPT:
            return setpoints
        return offered(setpoints, np.array([device.rating for device in self.limits]))

    @cached_property
    def _cvxpy_projectors(self) -> list["CvxpyProjector"]:
        """Build the CVXPY models on first use, since CVXPY is slow to import."""
        from feederflex.agents.projection.modelled import CvxpyProjector

        return [CvxpyProjector(device, self.order_reactive) for device in self.limits]
