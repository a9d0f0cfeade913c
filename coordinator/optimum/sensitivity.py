"""How the optimum's merit, its width or revenue, moves with the problem's data.

Prices give the slope of the objective F that is maximised. The merit M is another function under
a utility that does not maximise the geometric mean, and wherever F charges for losses. But mixed
derivatives are symmetric, so M's slope in any datum is the rate at which F's slope in it changes
as F is tilted to F + εM. One more solve thus serves every datum.
"""

from dataclasses import dataclass, replace

import numpy as np

from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.connections import Connections
from feederflex.coordinator.optimum.objective import objective_of
from feederflex.coordinator.optimum.prices import Nudges, whole_rating
from feederflex.coordinator.optimum.solver import even_width, meter_slopes, solve_around
from feederflex.scenarios.arrays import LOW, SIDES, Array, P
from feederflex.scenarios.problem import Problem

TILT = 0.01
_LOOSER, _TIGHTER = 3e-4, 2e-3  # of the even width, a rating, or the voltages' spread
_SCALE_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Slopes:
    """Of the objective at one optimum, in MW of width or in thousands of revenue."""

    connections: Connections
    injected: Array  # [connection, P or Q, UP or LOW, slot], for a MW or Mvar
    limits: (
        Array  # [bus, 3]: for a unit of squared v_min and v_max, and of its rating as in `Nudges`
    )
    fallback: Array  # [connection, P or Q, slot]: through a baseline that is the uncontrolled power
    power_scale: float  # for a MW of each of the objective's own two scales
    largest_width: float
    edges: Array  # [UP or LOW, slot]: the part of the substation's prices that products pay


def is_merit_maximised(problem: Problem) -> bool:
    """Return whether the objective rises and falls with the merit alone."""
    return objective_of(problem).maximises_merit and not problem.network_model.has_losses


def loosenings(problem: Problem, optimum: Array) -> list[tuple[Array, Array]]:
    """Return two opposite ways to loosen every limit a little, as `Nudges` takes them.

    Where several limits bind at once, the prices are not unique, and these bring out the extremes.
    """
    random, buses = np.random.default_rng(0), problem.buses
    edge_shares = random.uniform(size=(2, problem.substation.slots))
    limit_shares = random.uniform(size=(len(buses), 3))
    width = even_width(problem, optimum) or 0.1 * problem.power_scale
    spread = float(np.ptp(voltages)) if (voltages := problem.flow(optimum).voltage).size else 0.0
    sizes = np.array([(-spread, spread, whole_rating(bus)) for bus in buses])
    return [
        (_LOOSER * width * SIDES * of_edges, _LOOSER * sizes * of_limits)
        for of_edges, of_limits in (
            (edge_shares, limit_shares),
            (1 - edge_shares, 1 - limit_shares),
        )
    ]


def tightening(problem: Problem, optimum: Array) -> tuple[Array, Array]:
    """Return a way to tighten every limit, far enough to pass any kink that a key's step would."""
    wider, limits = loosenings(problem, optimum)[0]
    return -_TIGHTER / _LOOSER * wider, -_TIGHTER / _LOOSER * limits


def slopes_at(
    problem: Problem,
    optimum: Array,
    loosening: tuple[Array, Array] | None = None,
    tilt: Array | None = None,
) -> Slopes | None:
    """Find the prices by one solve around the optimum. `tilt` adds a reward for injections."""
    nudges = Nudges(problem, *loosening) if loosening else Nudges(problem)
    objective, even = objective_of(problem), even_width(problem, optimum)
    unit = objective.gain(even)
    if not unit:
        return None
    if tilt is None:
        tilt = np.zeros((len(nudges.connections), 2, 2, problem.substation.slots))
    found = solve_around(problem, optimum, nudges=nudges, tilt=tilt / unit).setpoints
    if found is None:
        return None
    injected = unit * nudges.injection_prices() + tilt
    edges = injected[0, P].copy()
    edges[LOW] -= unit * nudges.lowest_prices()

    fallback = np.zeros_like(injected[:, :, LOW])
    if limits.required_power(problem) is not None:
        metered = meter_slopes(problem, problem.setpoints_from({})[:, :, LOW])
        lost = -metered
        lost[:, P] += 1
        fallback = unit * nudges.usual_loss_prices() * lost - injected[0, P].sum(axis=0) * metered
    # The objective has two scales, which grow with the devices. Losses are charged by the first.
    charge = objective.counted_slots * problem.loss_price * limits.mean_losses(problem, found)
    by_losses = unit * charge / problem.power_scale
    return Slopes(
        connections=nudges.connections,
        injected=injected,
        limits=unit * nudges.limit_prices(),
        fallback=fallback,
        power_scale=by_losses + even * _utility_slope(problem, found, "scale"),
        largest_width=even * _utility_slope(problem, found, "largest_width"),
        edges=edges,
    )


def _utility_slope(problem: Problem, setpoints: Array, scale: str) -> float:
    """Return the slope of log(even width) in one of the utility's scales, at fixed set-points.

    It is zero for the geometric mean, and so for a band that sells products.
    """
    utility, width = problem.utility, limits.widths(setpoints)
    size = getattr(utility, scale)
    step = _SCALE_STEP * size
    above = replace(utility, **{scale: size + step}).even_width(width, problem.weights)
    below = replace(utility, **{scale: size - step}).even_width(width, problem.weights)
    return float(np.log(above / below) / (2 * step)) if min(above, below, step) > 0 else 0.0
