"""A bound on the optimum from a run's certificate, in one pass and with no solver.

Nothing in the certificate is trusted. By weak duality any prices give a true bound, so wrong ones
can only make it loose. The flow and its slopes are found afresh, at the band's own set-points.
With losses, the bound is that of the model which is linear around the band, as the agents' is.
docs/explanation/mathematics.md has the bound, under "Stopping".
"""

from math import exp, inf
from typing import NamedTuple

import numpy as np

from feederflex.agents.options import TOLERANCE
from feederflex.agents.projection.direct import Projector
from feederflex.coordinator.analysis.band import Band
from feederflex.coordinator.analysis.records import tolerance_of
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.results.certificate import Certificate
from feederflex.coordinator.results.result import Result
from feederflex.scenarios.arrays import KW_PER_MW, SIDES, Array, P
from feederflex.scenarios.networks import ac
from feederflex.scenarios.problem import Problem

# Of the search for a store's prices of energy. More of them tend to tighten the bound.
_ROUNDS = 4, 40, 160
# Large multipliers make large terms that cancel. So much of each is added for their rounding.
_ROUNDING = 1e-11
_LARGEST_EXPONENT = 30.0
_BOUND_ACCURACY = 1e-5  # as is allowed for the central solver


class _Costs(NamedTuple):
    """What the feeder's limits and losses cost, to first order around the band."""

    slopes: Array  # [controlled device, P or Q, UP or LOW, slot]
    room: Array  # for each limit: its multiplier, times how far the band stays within it


def proved_gap(result: Result, band: Band) -> float | None:
    """Return a gap that the certificate proves, if that settles all that the run claims.

    It is None in any case of doubt, which only a central solve can then decide.
    """
    problem, summary, network = band.problem, result.summary, band.problem.network_model
    claims_more = summary.get("closed_slots") or summary.get("central_width_kw") is not None
    if claims_more or summary.get("safe_band") or not can_be_bounded(problem):
        return None
    certificate = Certificate.of_table(problem, result.certificate)
    if certificate is None or band.assessment.breaches:
        return None
    width_kw = limits.width_kw(problem, band.setpoints)
    allowed = min(tolerance_of(result), TOLERANCE) + (network.local_allowance or _BOUND_ACCURACY)
    highest_kw = width_kw / (1 - allowed)
    if network.is_convex:  # where the run's own bound claims to hold for good
        highest_kw = min(highest_kw, (result.bound_kw or 0.0) * (1 + _BOUND_ACCURACY))
    lowest_kw = max(width_kw / (1 + TOLERANCE), limits.DEVICE_ACCURACY)
    for rounds in _ROUNDS:
        if (
            lowest_kw
            <= (bound := bound_kw(problem, band.setpoints, certificate, rounds))
            <= highest_kw
        ):
            return round(max(1 - width_kw / bound, 0.0), 9)
    return None


def can_be_bounded(problem: Problem) -> bool:
    """Return whether the objective is the plain one that `bound_kw` knows: the mean width."""
    goal = problem.goal
    if goal.market or goal.baseline == "uncontrolled" or goal.recharge or problem.is_firm:
        return False
    return problem.utility.maximises_geomean and bool(problem.weights.any())


def bound_kw(
    problem: Problem, setpoints: Array, certificate: Certificate, rounds: int = _ROUNDS[0]
) -> float:
    """Return a width that no band passes, once it is charged for any losses beyond this one's."""
    counted = problem.weights > 0
    weights = problem.weights[counted] / problem.weights[counted].mean()
    prices = np.where(counted, certificate.width.min(axis=1), 0.0)
    prices = prices[(prices[:, counted] > 0).all(axis=1)]
    if not len(prices):
        return inf
    count, is_local = len(weights), not problem.network_model.is_convex
    loss_price = count * problem.loss_price / (2 * len(counted))  # for each edge and slot

    bounds = []
    for multipliers in _worth_trying(problem, certificate):
        earnings = _most_earned(problem, setpoints, prices, multipliers, loss_price, rounds)
        for own, earning in zip(prices[:, counted], earnings.tolist(), strict=True):
            bound, slope = problem.utility.bound(own, weights, earning)
            if is_local:  # further losses of cost x earn x more, and are charged exp(-x/count)
                bound = slope * count * exp(min(earning / count - 1, _LARGEST_EXPONENT))
            bounds.append(bound)
    return KW_PER_MW * float(np.min(bounds))


def _worth_trying(problem: Problem, certificate: Certificate) -> list[Certificate]:
    """Under linear flow, the part of the multipliers that both edges share may only be a burden."""
    voltage = certificate.voltage
    if problem.network_model.has_losses or not voltage.any():
        return [certificate]
    return [certificate, certificate._replace(voltage=(voltage - voltage[:, ::-1]) / 2)]


def _most_earned(
    problem: Problem,
    setpoints: Array,
    prices: Array,
    certificate: Certificate,
    loss_price: float,
    rounds: int,
) -> Array:
    """Return for each row of `prices` the most that a band within the limits could earn."""
    rows = [row for row, device in enumerate(problem.devices) if device.size > 0]
    find_costs = _with_phases if problem.network_model.has_phases else _balanced
    costs = find_costs(problem, setpoints, rows, certificate, loss_price)
    # A local model is widened to hold the band, so that a tolerated breach cannot empty it.
    least = -inf if problem.network_model.is_convex else 0.0
    earnings: Array = prices @ limits.widths(setpoints) + np.maximum(costs.room, least).sum()
    earnings += _ROUNDING * sum(np.abs(multipliers).sum() for multipliers in certificate[1:])

    for_width = np.zeros((len(prices), 2, 2, prices.shape[-1]))
    for_width[:, P] = SIDES * prices[:, None]
    for row, slopes in zip(rows, costs.slopes, strict=True):
        projector = Projector(problem.devices[row], problem.substation.ordering == "all")
        own, starts = for_width - slopes, [projector.new_warm_start() for _ in prices]
        best = projector.best_earnings(own, setpoints[row], starts, [rounds] * len(prices))
        earnings += np.maximum(best - (own * setpoints[row]).sum(axis=(1, 2, 3)), least)
        earnings += _ROUNDING * projector.size * np.abs(own).sum(axis=(1, 2, 3))
    return earnings


def _voltage_room(problem: Problem, squared: Array, multipliers: Array) -> Array:
    low, high = limits.limits_pu(problem) ** 2
    room: Array = multipliers * (np.where(multipliers > 0, high, low) - squared)
    return room


def _balanced(
    problem: Problem, setpoints: Array, rows: list[int], certificate: Certificate, loss_price: float
) -> _Costs:
    flow = problem.flow(setpoints)
    room = [_voltage_room(problem, flow.voltage, certificate.voltage)]
    of_power, of_voltage = np.zeros_like(flow.leaving), certificate.voltage.copy()
    of_current = np.zeros_like(flow.voltage)
    for row, _, line in flow.network.lines:
        of_current[row] = loss_price * line.r
    ratings = np.stack([certificate.rating_real, certificate.rating_imaginary], axis=1)
    for row, own in zip(flow.network.rated_places.rows, ratings, strict=True):
        rated = problem.buses[row].line
        assert rated
        assert rated.rating
        voltage, leaving = flow.voltage[row], flow.leaving[row]
        allowed = np.hypot(*own) * rated.rating * rated.power_per_rating(voltage)
        # The rating is taken at whichever end the multiplier finds the busier.
        impedance = np.reshape([rated.r, rated.x], (2, 1, 1))
        near_end = np.maximum(-(ac.rated_loss(rated, impedance) * own).sum(axis=0), 0.0)
        current = np.square(leaving).sum(axis=0) / voltage
        room.append((allowed - (own * leaving).sum(axis=0) - near_end * current)[None])
        of_power[row] = own
        of_current[row] += near_end
        if rated.rating_basis == "current":
            of_voltage[row] -= allowed / (2 * voltage)
    slopes = problem.network_model.slopes(flow, of_power, of_voltage, of_current)
    buses = [problem.bus_index[problem.devices[row].bus] for row in rows]
    return _Costs(slopes[buses], np.concatenate(room))


def _with_phases(
    problem: Problem, setpoints: Array, rows: list[int], certificate: Certificate, loss_price: float
) -> _Costs:
    from feederflex.coordinator.optimum.connections import Connections
    from feederflex.coordinator.optimum.linearised_feeder import LinearisedFeeder, by_case

    connections = Connections(problem)
    needed, numbers = np.unique(np.array(connections.of_devices)[rows], return_inverse=True)
    cases = by_case(setpoints)
    flow = problem.phase_network.flow(cases)
    feeder = LinearisedFeeder(problem, cases, [connections.listed[n] for n in needed], flow)

    shape = -1, 2, setpoints.shape[-1]
    across, currents = (part.reshape(shape) for part in np.split(feeder.gauges, [feeder.legs]))
    ratings = certificate.rating_real + 1j * certificate.rating_imaginary
    margins = np.array([bus.wiring.rating_margin for bus in problem.buses if bus.wiring])
    per_share = ratings / (1 - margins[feeder.rows[feeder.legs :], None, None])
    directions = np.concatenate([2 * certificate.voltage * across, per_share])
    slopes = feeder.summed_slopes(directions.reshape(-1, cases.shape[-1]))
    slopes = np.moveaxis(slopes + loss_price * feeder.loss_slopes, 0, -1)[numbers]

    room = (
        _voltage_room(problem, np.abs(across) ** 2, certificate.voltage),
        np.abs(ratings) - (per_share.conj() * currents).real,
    )
    return _Costs(slopes.reshape(len(rows), 2, *shape[1:]), np.concatenate(room))
