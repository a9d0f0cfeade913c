"""How the optimum's merit, its width or revenue, moves with the problem's data.

Prices give the slope of the objective F that is maximised. The merit M is another function under
the quadratic utility, and under AC flow, where F charges for losses. But mixed derivatives are
symmetric, so M's slope in any datum is the rate at which F's slope in it changes as F is tilted
to F + εM. One more solve thus serves every datum.
"""

from dataclasses import dataclass

import numpy as np

from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.objective import gain
from feederflex.coordinator.optimum.prices import Nudges
from feederflex.coordinator.optimum.solver import even_width, widest_around
from feederflex.scenarios.arrays import KW_PER_MW, LOW, SIDES, Array, P, Q
from feederflex.scenarios.networks.network import Flow
from feederflex.scenarios.problem import Problem

TILT = 0.01
_LOOSER, _TIGHTER = 3e-4, 2e-3  # of the even width, a rating, or the voltages' spread
_ADJOINT_SWEEPS = 8


@dataclass(frozen=True, eq=False)
class Slopes:
    """Of the objective at one optimum, in MW of width or in thousands of revenue."""

    injected: Array  # [bus, P or Q, UP or LOW, slot], for a MW or Mvar
    limits: Array  # [bus, 3]: for a unit of squared v_min and v_max, and an MVA of its rating
    fallback: Array  # [bus, P or Q, slot]: through a baseline that is the uncontrolled power
    power_scale: float  # for a MW of each of the objective's own two scales
    largest_width: float
    edges: Array  # [UP or LOW, slot]: the part of the substation's prices that products pay


def is_merit_maximised(problem: Problem) -> bool:
    """Whether the objective rises and falls with the merit alone."""
    return not problem.network_model.has_losses and problem.goal.utility != "quadratic"


def loosenings(problem: Problem, optimum: Array) -> list[tuple[Array, Array]]:
    """Two opposite ways to loosen every limit a little, as `Nudges` takes them.

    Where several limits bind at once, the prices are not unique, and these bring out the extremes.
    """
    random, buses = np.random.default_rng(0), problem.buses
    edge_shares = random.uniform(size=(2, problem.substation.slots))
    limit_shares = random.uniform(size=(len(buses), 3))
    width = even_width(problem, optimum) or 0.1 * problem.power_scale
    spread = float(np.ptp(problem.flow(optimum).voltage))
    ratings = [(bus.line.rating if bus.line else None) or 0.0 for bus in buses]
    sizes = np.array([(-spread, spread, rating) for rating in ratings])
    return [
        (_LOOSER * width * SIDES * of_edges, _LOOSER * sizes * of_limits)
        for of_edges, of_limits in (
            (edge_shares, limit_shares),
            (1 - edge_shares, 1 - limit_shares),
        )
    ]


def tightening(problem: Problem, optimum: Array) -> tuple[Array, Array]:
    """The other way, and further, to find a kink that even a small step of a key would pass."""
    wider, limits = loosenings(problem, optimum)[0]
    return -_TIGHTER / _LOOSER * wider, -_TIGHTER / _LOOSER * limits


def slopes_at(
    problem: Problem,
    optimum: Array,
    loosening: tuple[Array, Array] | None = None,
    tilt: Array | None = None,
) -> Slopes | None:
    """By one solve around the optimum. `tilt` rewards injections, on top of the objective."""
    nudges = Nudges(problem, *loosening) if loosening else Nudges(problem)
    even = even_width(problem, optimum)
    if not (unit := gain(problem, even)):
        return None
    if tilt is None:
        tilt = np.zeros((len(problem.buses), 2, 2, problem.substation.slots))
    found = widest_around(problem, optimum, 0.0, nudges, tilt / unit).setpoints
    if found is None:
        return None
    injected = unit * nudges.injection_prices() + tilt
    edges = injected[0, P].copy()
    edges[LOW] -= unit * nudges.lowest_prices()

    fallback = np.zeros_like(injected[:, :, LOW])
    if problem.goal.baseline == "uncontrolled":
        metered = meter_slopes(problem, problem.uncontrolled_flow)
        lost = -metered
        lost[:, P] += 1
        fallback = unit * nudges.usual_loss_prices() * lost - injected[0, P].sum(axis=0) * metered
    slots = max(int(np.count_nonzero(problem.weights)), 1)
    charge = slots * problem.loss_price * limits.mean_losses(problem, found)
    return Slopes(
        injected,
        unit * nudges.limit_prices(),
        fallback,
        unit * charge / problem.power_scale,
        _slope_in_largest_width(problem, found, even),
        edges,
    )


def merit_slopes(problem: Problem, optimum: Array, slopes: Slopes) -> Array:
    """[bus, P or Q, UP or LOW, slot]: how the merit moves with each injection, all else fixed."""
    if problem.goal.market:
        return np.asarray(slopes.edges * meter_slopes(problem, problem.flow(optimum)))
    width, shares = limits.widths(optimum), problem.weights / problem.weights.sum()
    mean = limits.width_kw(problem, optimum) / KW_PER_MW
    found = np.zeros_like(slopes.injected)
    found[:, P] = SIDES * np.divide(mean * shares, width, out=0 * width, where=width > 0)
    return found


def meter_slopes(problem: Problem, flow: Flow) -> Array:
    """[bus, P or Q, ...]: the meter's gain from an injection, by the adjoint of the branch flow."""
    by_power = np.zeros_like(flow.leaving)
    by_power[:, P] = 1
    if not problem.network_model.has_losses:
        return by_power
    lines = problem.network().lines
    by_voltage, by_current = np.zeros_like(flow.voltage), np.zeros_like(flow.voltage)
    current = np.square(flow.leaving).sum(axis=1) / flow.voltage
    for _ in range(_ADJOINT_SWEEPS):
        for row, parent, line in lines:
            of_losses = line.r * by_power[parent, P] + line.x * by_power[parent, Q]
            by_current[row] = -of_losses - (line.r**2 + line.x**2) * by_voltage[row]
            by_power[row] = (
                by_power[parent]
                + np.multiply.outer(line.slopes, by_voltage[row])
                + by_current[row] * 2 * flow.leaving[row] / flow.voltage[row]
            )
        by_voltage = -by_current * current / flow.voltage
        for row, parent, line in reversed(lines):
            by_voltage[parent] += line.gain * by_voltage[row]
    return by_power


def _slope_in_largest_width(problem: Problem, setpoints: Array, even: float) -> float:
    """The quadratic utility measures each width from w_max, which grows with the devices."""
    if problem.goal.utility != "quadratic":
        return 0.0
    most, width, weights = problem.largest_width, limits.widths(setpoints), problem.weights
    if not problem.network_model.has_losses:
        return float(np.average(width, weights=weights)) / (most - even or np.inf)
    shortfall = float(np.sqrt(np.average((most - width) ** 2, weights=weights)))
    mean_shortfall = float(np.average(most - width, weights=weights))
    return even * (1 - mean_shortfall / (shortfall or np.inf)) / (most - shortfall)
