"""Estimates the band if only the voltage limits, or only the lines' ratings, had to hold.

A central solve would take far longer than the run. So this takes a few steps of a primal-dual
method (Condat and Vũ) from the run's own band, with the flow linearised there.
"""

from abc import ABC, abstractmethod
from typing import Any, Literal

import numpy as np
from scipy import sparse

from feederflex.agents.projection.direct import Projector
from feederflex.coordinator.analysis.water_filling import Basin
from feederflex.coordinator.optimum.limits import widths
from feederflex.scenarios.arrays import SIDES, Array, P, Q
from feederflex.scenarios.problem import Problem

Limit = Literal["voltage", "lines"]
_STEPS = 150


class _Limits(ABC):
    """One kind of limit, on a quantity that is linear in the devices' moves from a band."""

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

    @abstractmethod
    def change(self, moves: Array) -> Array:
        """Return the change in the limited quantity, for [device, P or Q, ...]."""

    @abstractmethod
    def pressure(self, multipliers: Array) -> Array:
        """Apply the transpose of `change`."""

    @abstractmethod
    def excess(self, change: Array) -> Array:
        """Return the part of a change that lies beyond the limits."""


class _Voltages(_Limits):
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


class _Ratings(_Limits):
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


def width_within(limit: Limit, problem: Problem, basin: Basin, setpoints: Array) -> float:
    """Return the even width of the best band that keeps only this kind of the feeder's limits."""
    rows = [row for row, device in enumerate(problem.devices) if device.size]
    limits = (_Voltages if limit == "voltage" else _Ratings)(problem, rows, setpoints)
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
    scale = np.sqrt(limits.change(step * np.ones((1, 2, 1, 1))))
    per_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    stiffness = scale * np.abs(limits.change(step * limits.pressure(per_scale)))
    compliance = 2 * stiffness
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
