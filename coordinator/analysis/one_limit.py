"""Estimates the band if only the voltage limits, or only the lines' ratings, had to hold.

A central solve would take far longer than the run. So this takes a few steps of a primal-dual
method (Condat and Vũ) from the run's own band, with the flow linearised there.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from feederflex.agents.projection.direct import Projector
from feederflex.coordinator.analysis.water_filling import Basin
from feederflex.coordinator.optimum.connections import Connections
from feederflex.coordinator.optimum.limits import limits_pu, widths
from feederflex.coordinator.optimum.linearised_feeder import LinearisedFeeder, Readings, by_case
from feederflex.scenarios.arrays import SIDES, Array, P, Q
from feederflex.scenarios.problem import Problem

Limit = Literal["voltage", "lines"]
_STEPS = 150
_GAUGES = 64  # of an unbalanced feeder, so many nearest to their limits are kept in each case


class _Limits(ABC):
    """One kind of limit, on a quantity that is linear in the devices' moves from a band."""

    @abstractmethod
    def change(self, moves: Array) -> Array:
        """Return the change in the limited quantity, for [device, P or Q, ...]."""

    @abstractmethod
    def pressure(self, multipliers: Array) -> Array:
        """Apply the transpose of `change`."""

    @abstractmethod
    def excess(self, change: Array) -> Array:
        """Return the part of a change that lies beyond the limits."""

    @abstractmethod
    def stiffness(self, step: Array) -> Array:
        """Bound how far each quantity moves for a unit of the multipliers, at the devices' step."""


class _BalancedLimits(_Limits):
    def __init__(self, problem: Problem, rows: list[int], setpoints: Array) -> None:
        self._flow = problem.flow(setpoints)
        paths: dict[str, list[int]] = {}
        for row, bus in enumerate(problem.buses):
            paths[bus.name] = [*paths[bus.line.parent], row] if bus.line else []
        lines = np.array([line for path in paths.values() for line in path], int)
        starts = np.cumsum([0, *map(len, paths.values())])
        shape = len(paths), len(paths)
        # [line, bus] and [line, device]: 1 where the line carries its power.
        self._buses = sparse.csc_array((np.ones(len(lines)), lines, starts), shape)
        self._devices = self._buses[:, [problem.bus_index[problem.devices[r].bus] for r in rows]]

    def stiffness(self, step: Array) -> Array:
        scale = np.sqrt(self.change(step * np.ones((1, 2, 1, 1))))
        per_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        return np.asarray(scale * np.abs(self.change(step * self.pressure(per_scale))))


class _Voltages(_BalancedLimits):
    def __init__(self, problem: Problem, rows: list[int], setpoints: Array) -> None:
        super().__init__(problem, rows, setpoints)
        slopes = [bus.line.slopes if bus.line else (0, 0) for bus in problem.buses]
        self._slopes = np.reshape(slopes, (-1, 2, 1, 1))
        limits = np.array([(bus.v_min, bus.v_max) for bus in problem.buses]).T[..., None, None]
        self._least, self._most = (limits - self._flow.voltage)[:, :, None]

    def change(self, moves: Array) -> Array:
        rises = (self._slopes * _times(self._devices, moves)).sum(axis=1, keepdims=True)
        return _times(self._buses.T, rises)

    def pressure(self, multipliers: Array) -> Array:
        return _times(self._devices.T, self._slopes * _times(self._buses, multipliers))

    def excess(self, change: Array) -> Array:
        return np.asarray(change - change.clip(self._least, self._most))


class _Ratings(_BalancedLimits):
    def __init__(self, problem: Problem, rows: list[int], setpoints: Array) -> None:
        super().__init__(problem, rows, setpoints)
        rated = [row for row, bus in enumerate(problem.buses) if bus.line and bus.line.rating]
        ratings = [bus.line.rating for bus in problem.buses if bus.line and bus.line.rating]
        self._devices, self._leaving = self._devices[rated, :], self._flow.leaving[rated]
        apparent, loading = _apparent(self._leaving), self._flow.loading[rated, None]
        per_loading = np.divide(apparent, loading, out=np.ones_like(loading), where=loading > 0)
        self._most = np.reshape(ratings, (-1, 1, 1, 1)) * per_loading

    def change(self, moves: Array) -> Array:
        return _times(self._devices, moves)

    def pressure(self, multipliers: Array) -> Array:
        return _times(self._devices.T, multipliers)

    def excess(self, change: Array) -> Array:
        power = self._leaving + change
        return np.asarray(power * (1 - self._most / np.maximum(_apparent(power), self._most)))


class _PhaseLimits(_Limits):
    """Some of an unbalanced feeder's gauges. Quantities are [gauge, component, edge, slot]."""

    def __init__(self, problem: Problem, rows: list[int], setpoints: Array) -> None:
        connections = Connections(problem)
        own = [connections.listed[connections.of_devices[row]] for row in rows]
        self._feeder = LinearisedFeeder(problem, by_case(setpoints), own)
        self._edges_and_slots = setpoints.shape[2:]

    def _keep(self, gauges: NDArray[np.intp], turns: list[complex]) -> None:
        """Keep [gauge, case], with a component for each turn from its present direction."""
        cases = np.arange(gauges.shape[1])
        values = self._feeder.gauges[gauges, cases]
        directions = np.exp(1j * np.angle(values.T))[..., None] * turns
        every = np.broadcast_arrays(gauges.T[..., None], cases[:, None, None], directions)
        slopes = self._feeder.slopes(Readings(*map(np.ravel, every)))
        self._slopes = slopes.reshape(len(cases), len(gauges) * len(turns), -1)
        self._shape = len(gauges), len(turns), *self._edges_and_slots
        self._sizes = np.abs(values).reshape(len(gauges), 1, *self._edges_and_slots)

    def change(self, moves: Array) -> Array:
        by_column = moves.reshape(-1, len(self._slopes))
        return np.reshape(np.einsum("cgm,mc->gc", self._slopes, by_column), self._shape)

    def pressure(self, multipliers: Array) -> Array:
        by_row = multipliers.reshape(-1, len(self._slopes))
        by_column: Array = np.einsum("cgm,gc->mc", self._slopes, by_row)
        return by_column.reshape(-1, 2, *self._edges_and_slots)

    def stiffness(self, step: Array) -> Array:
        """Phases pull on each other with either sign, so this adds up the couplings' sizes."""
        roots = self._slopes * np.sqrt(step.reshape(len(step), -1).max(axis=1)).repeat(2)
        couplings = np.abs(roots @ roots.swapaxes(1, 2)).sum(axis=2)
        return np.asarray(couplings.T.reshape(self._shape).max(axis=1, keepdims=True))


class _LegVoltages(_PhaseLimits):
    def __init__(self, problem: Problem, rows: list[int], setpoints: Array) -> None:
        super().__init__(problem, rows, setpoints)
        rooms = limits_pu(problem)[..., 0] - np.abs(self._feeder.gauges[: self._feeder.legs])
        nearest = np.argsort(np.minimum(-rooms[0], rooms[1]), axis=0)[:_GAUGES]
        self._keep(nearest, [1])
        kept = np.take_along_axis(rooms, nearest[None], axis=1)
        self._least, self._most = kept.reshape(2, *self._shape)

    def excess(self, change: Array) -> Array:
        return np.asarray(change - change.clip(self._least, self._most))


class _ConductorRatings(_PhaseLimits):
    def __init__(self, problem: Problem, rows: list[int], setpoints: Array) -> None:
        super().__init__(problem, rows, setpoints)
        feeder = self._feeder
        margins = np.array([bus.wiring.rating_margin for bus in problem.buses if bus.wiring])
        usable = 1 - margins[feeder.rows]
        spare = (usable[:, None] - np.abs(feeder.gauges))[feeder.legs :]
        nearest = feeder.legs + np.argsort(spare, axis=0)[:_GAUGES]
        self._keep(nearest, [1, 1j])
        self._most = usable[nearest].reshape(self._sizes.shape)

    def excess(self, change: Array) -> Array:
        current = change + self._sizes * np.reshape([1, 0], (2, 1, 1))
        return np.asarray(current * (1 - self._most / np.maximum(_apparent(current), self._most)))


# By kind of limit, and by whether the feeder is unbalanced.
_LIMITS: dict[tuple[Limit, bool], Callable[[Problem, list[int], Array], _Limits]] = {
    ("voltage", False): _Voltages,
    ("lines", False): _Ratings,
    ("voltage", True): _LegVoltages,
    ("lines", True): _ConductorRatings,
}


def width_within(limit: Limit, problem: Problem, basin: Basin, setpoints: Array) -> float:
    """Return the even width of the best band that keeps only this kind of the feeder's limits."""
    rows = [row for row, device in enumerate(problem.devices) if device.size]
    limits = _LIMITS[limit, problem.network_model.has_phases](problem, rows, setpoints)
    is_ordered = problem.substation.ordering == "all"
    projectors = [Projector(problem.devices[row], is_ordered) for row in rows]
    warm_starts = [projector.new_warm_start() for projector in projectors]
    start = now = setpoints[rows]
    width = widths(start)[basin.slots]
    # Widths near zero would leave the steps no length.
    least_width = basin.even_width(width) / 4
    sizes = np.reshape([projector.size for projector in projectors], (-1, 1, 1, 1))
    step = sizes / sizes.sum() / (2 * basin.curvature(np.maximum(width, 2 * least_width)))

    # Each multiplier's step is as long as its own row of the problem allows.
    compliance = 2 * limits.stiffness(step)
    dual_step = 1 / np.where(compliance > 0, compliance, np.inf)

    multipliers = np.zeros_like(limits.change(start))
    for _ in range(_STEPS):
        slope = -limits.pressure(multipliers)
        slope[:, P][..., basin.slots] += SIDES * basin.marginal_utility(width.clip(least_width))
        moved = np.array(list(map(Projector.project, projectors, now + step * slope, warm_starts)))
        change = limits.change(2 * moved - now - start)
        multipliers = dual_step * limits.excess(change + compliance * multipliers)
        now, width = moved, widths(moved)[basin.slots]
    # The last iterate still breaches a little, and what that buys is taken off.
    bought = np.sum(multipliers * limits.excess(limits.change(now - start)))
    width = width.clip(least_width)
    return basin.even_width(width) - float(bought / basin.marginal_utility(width).sum())


def _times(matrix: Any, values: Array) -> Array:
    """Multiply along the first axis."""
    product = matrix @ values.reshape(len(values), -1)
    return np.reshape(product, (-1, *values.shape[1:]))


def _apparent(power: Array) -> Array:
    return np.asarray(np.hypot(power[:, P], power[:, Q])[:, None])
