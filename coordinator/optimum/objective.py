"""The central problem's utility (9a), in cones that Clarabel can solve."""

import cvxpy as cp
import numpy as np

from feederflex.coordinator.optimum.fleet import Fleet
from feederflex.coordinator.optimum.lines import Lines
from feederflex.scenarios.arrays import LOW, UP, Array
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.problem import Problem

_SLACK = 1e-9  # MW: an edge that can only just reach the baseline leaves the solver no interior


def utility(problem: Problem, fleet: Fleet, even: float) -> cp.Expression:
    """Return (9a), but for a constant and a factor. `even` is the last solve's even width."""
    slots = np.flatnonzero(problem.weights)
    if not len(slots):
        return cp.Constant(0)
    weights = problem.weights[slots] / problem.weights[slots].mean()
    width = fleet.width[slots]
    typical = np.sum([_sustained_width(device) for device in problem.devices], axis=0)[slots]
    has_losses = problem.network_model.has_losses
    return problem.utility.central_objective(width, weights, typical, even, has_losses)


def revenue(
    problem: Problem, lines: Lines, even: float
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Scaled to have the slope of slots × log(mean capacity) where that capacity is `even`."""
    market, unit = problem.goal.market, _unit(problem)
    assert market
    capacities = cp.Variable(len(market.prices), nonneg=True)
    rows = np.flatnonzero(market.needs.any(axis=1) | market.is_fixed)
    upper, lower, scale = lines.meter(UP), lines.meter(LOW), _count(problem) * unit / (even or unit)
    earned = scale * market.values / market.values.sum() @ capacities
    if (
        market.is_fixed and problem.network_model.has_losses
    ):  # the last round's losses may leave less than no room
        borrowed = cp.Variable(len(problem.weights), nonneg=True)
        lower, earned = lower - unit * borrowed, earned - 2 * scale * cp.sum(borrowed)
    rooms = cp.hstack(_rooms(problem, upper, lower)) if market.is_fixed else upper - lower
    # These rooms hold the upper edge already. A second copy of its cones would stall Clarabel.
    fits = market.needs[rows] @ capacities <= rooms[rows] / unit
    return earned, [fits, *containment(problem, lines)[LOW:]]


def containment(
    problem: Problem, lines: Lines, short: cp.Expression | float = 0.0
) -> list[cp.Constraint]:
    """`short` is in units of the devices' typical width."""
    if problem.goal.baseline == "chosen":
        return []
    lowest = lines.lowest(problem.uncontrolled_flow.losses.sum(axis=0))
    rooms = _rooms(problem, lines.meter(UP), lowest)
    return [room / _unit(problem) >= -short for room in rooms]


def gain(problem: Problem, even: float) -> float:
    """The MW of even width, or thousands of revenue, for a unit of the objective around `even`."""
    if market := problem.goal.market:
        return float(market.values.sum() * (even or _unit(problem)) / _count(problem))
    has_losses = problem.network_model.has_losses
    return problem.utility.central_unit(even, _unit(problem), has_losses) / _count(problem)


def _rooms(problem: Problem, upper: cp.Expression, lower: cp.Expression) -> list[cp.Expression]:
    power = problem.uncontrolled
    return [upper - power + _SLACK, power - lower + _SLACK]


def _count(problem: Problem) -> int:
    return max(int(np.count_nonzero(problem.weights)), 1)


def _unit(problem: Problem) -> float:
    typical = sum((_sustained_width(device) for device in problem.devices), 0 * problem.weights)
    return float(typical[problem.weights > 0].mean()) if problem.weights.any() else 1.0


def _sustained_width(device: Device) -> Array:
    """The width that a device offers alone, with a battery's charge spread over all slots."""
    width = device.power_range
    return (
        np.minimum(width, device.store.room / (np.count_nonzero(width) or 1))
        if device.store
        else width
    )
