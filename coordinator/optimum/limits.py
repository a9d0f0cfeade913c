"""Measures set-points: their width, the meter's reading, and their distance from each limit.

Set-points are [device, P or Q, trajectory, slot], in MW and Mvar. The first two trajectories are
the band's edges. `assessment` turns these measures into breaches.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from feederflex.agents.stopping.finding import RATING_ACCURACY, VOLTAGE_ACCURACY_PU
from feederflex.coordinator.optimum.firmness import firm_margins
from feederflex.scenarios.arrays import KW_PER_MW, LOW, SIDES, UP, Array, P, Q, geomean
from feederflex.scenarios.model import Line, Scenario
from feederflex.scenarios.networks.days import FALL, RISE
from feederflex.scenarios.networks.linear import LinearNetwork
from feederflex.scenarios.problem import Problem

Mask = NDArray[np.bool_]

DEVICE_ACCURACY = 0.01  # kW, kvar, kWh or °C


class NetworkExcess(NamedTuple):
    """How far the feeder's limits are passed. Arrays are [place, trajectory, slot].

    The places are the network's `voltage_places` and `rated_places`.
    """

    voltage_pu: Array  # positive above the upper limit, and negative below the lower
    overload: Array  # as a share of the rating
    collapsed: Mask  # [trajectory, slot]. There, the bus that gives way first counts as at 0 pu.

    @property
    def worst_pu(self) -> float:
        return float(np.abs(self.voltage_pu).max(initial=0.0))

    @property
    def worst_overload(self) -> float:
        return float(self.overload.max(initial=0.0))


class Margins(NamedTuple):
    """The room to each limit in a band's worst case, as [place, slot]. Infinite with no limit."""

    upper_pu: Array
    lower_pu: Array
    rating: Array  # as a share of it


def widths(setpoints: Array) -> Array:
    """Return the devices' width in each slot."""
    active = setpoints[:, P].sum(axis=0)
    by_slot: Array = active[UP] - active[LOW]
    return by_slot


def firm_widths(problem: Problem, setpoints: Array) -> Array:
    """Return the devices' width in each slot, less any that the forecast's ranges withhold."""
    by_slot: Array = widths(setpoints) - problem.withheld.sum(axis=0)
    return by_slot


def width_kw(problem: Problem, setpoints: Array) -> float:
    """Return the weighted geometric mean of the devices' width."""
    return mean_width_kw(problem, KW_PER_MW * firm_widths(problem, setpoints))


def mean_width_kw(problem: Problem, by_slot_kw: Array) -> float:
    """Return the weighted geometric mean of these widths."""
    is_open = problem.utility.without_slivers(by_slot_kw / KW_PER_MW) != 0
    return geomean(np.multiply(by_slot_kw, is_open), problem.weights)


def close_slots(setpoints: Array, slots: Sequence[int]) -> Array:
    """Move both edges to their middle in these slots. By Theorem 1, that keeps every limit."""
    setpoints = setpoints.copy()
    setpoints[..., slots] = setpoints[..., slots].mean(axis=2, keepdims=True)
    return setpoints


def metered_kw(problem: Problem, kw: Array) -> Array:
    """Return the substation's active power, from [device, P or Q, ...]. NaN on a collapse."""
    return problem.network_model.meter_kw(kw, problem.flow)


def firm_edges_kw(problem: Problem, kw: Array) -> Array:
    """Return the edges that the meter can reach on every day within the ranges. They may cross."""
    edges_kw, margins = metered_kw(problem, kw), firm_margins(problem, kw / KW_PER_MW)
    return edges_kw - KW_PER_MW * SIDES * margins.meter if margins else edges_kw


def offered_edges_kw(problem: Problem, kw: Array) -> Array:
    """Return the band at the meter. Where firm edges cross, it is one power, with no promise."""
    edges_kw = firm_edges_kw(problem, kw)
    if not problem.deviations:
        return edges_kw
    up, low = metered_kw(problem, kw)
    middle = np.minimum(np.maximum(edges_kw.mean(axis=0), low), up)
    return np.where(edges_kw[UP] < edges_kw[LOW], middle, edges_kw)


def is_promised(problem: Problem, kw: Array) -> Mask:
    """Return by slot whether the band holds on every day within the ranges."""
    up, low = firm_edges_kw(problem, kw)
    return np.asarray(up - low >= -DEVICE_ACCURACY)


def mean_losses(problem: Problem, setpoints: Array) -> float:
    """Return the mean over both edges and all slots. It is infinite if the voltage collapses."""
    return float(np.nan_to_num(problem.flow(setpoints).losses.sum(axis=0).mean(), nan=np.inf))


def required_power(problem: Problem) -> Array | None:
    """Return by slot a power that the band must contain: the uncontrolled one, if any."""
    return problem.uncontrolled if problem.goal.baseline == "uncontrolled" else None


def shortfall_kw(problem: Problem, setpoints: Array) -> Array:
    """Return by slot how far the band leaves out its `required_power`."""
    required = required_power(problem)
    if required is None:
        return np.zeros(setpoints.shape[-1])
    edges_kw = firm_edges_kw(problem, KW_PER_MW * setpoints[:, :, :2])
    shortfall = (SIDES * (KW_PER_MW * required - edges_kw)).max(axis=0).clip(0)
    return np.where(np.isnan(shortfall), np.inf, shortfall)


def crossing_kw(problem: Problem, setpoints: Array) -> Array:
    """Return by slot how far recharging stores have put the meter's lower edge above its upper."""
    if not problem.must_order_edges:
        return np.zeros(setpoints.shape[-1])
    edges = setpoints[:, :, :2]
    is_recharging = (problem.extremes(edges) != edges).any(axis=(0, 1, 2))
    up_kw, low_kw = metered_kw(problem, KW_PER_MW * edges)
    return np.where(is_recharging, np.nan_to_num(low_kw - up_kw).clip(0), 0.0)


def limits_pu(problem: Problem) -> Array:
    """Return the voltage limits that a band must keep, as [lower or upper, place, 1, 1].

    They are narrowed by any margin for the regulators' deadbands.
    """
    places = problem.network().voltage_places
    narrowed: Array = places.limits_pu + SIDES * places.margins_pu
    return narrowed[..., None, None]


def firm_limits_pu(problem: Problem, setpoints: Array) -> Array:
    """Return those limits as [lower or upper, place, ..., 1, slot], less a firm band's margins."""
    usual, margins = limits_pu(problem), firm_margins(problem, setpoints)
    usual = np.expand_dims(usual, tuple(range(2, setpoints.ndim - 2)))
    if not margins:
        return usual
    inwards = np.array([margins.voltage[FALL], -margins.voltage[RISE]])[..., None, :]
    narrowed: Array = np.sqrt(np.maximum(usual**2 + inwards, 0.0))
    return narrowed


def usable_ratings(problem: Problem, setpoints: Array) -> Array:
    """Return the share of each rating that a band may use, as [place, ..., 1, slot]."""
    places, margins = problem.network().rated_places, firm_margins(problem, setpoints)
    usable = 1 - np.expand_dims(places.margins, tuple(range(1, setpoints.ndim - 1)))
    return usable - margins.rating[places.rows, ..., None, :] if margins else usable


def voltage_excess_pu(problem: Problem, voltages_pu: Array, band: Array | None = None) -> Array:
    """Return how far voltages [place, trajectory, slot] lie above (+) or below (-) their limits.

    With a band's set-points, the limits are narrowed by any margins that make it firm.
    """
    low, high = limits_pu(problem) if band is None else firm_limits_pu(problem, band)
    excess: Array = voltages_pu - voltages_pu.clip(low, high)
    return excess


def network_excess(problem: Problem, setpoints: Array) -> NetworkExcess:
    """Return how far these very trajectories pass the feeder's limits."""
    model, flow = problem.network_model, problem.flow(setpoints)
    voltages_pu = flow.voltage_pu
    collapsed = ~flow.is_solved & model.can_collapse
    if of_other_days := firm_margins(problem, setpoints):
        collapsed = collapsed | of_other_days.collapses
    if collapsed.any():
        strain = _strain(problem, setpoints)[flow.network.voltage_places.rows]
        stand_in_pu = limits_pu(problem)[0] * (1 - strain**2)
        voltages_pu = np.where(collapsed, stand_in_pu, voltages_pu)
    overload = np.nan_to_num(flow.rating_shares - usable_ratings(problem, setpoints)).clip(0)
    return NetworkExcess(voltage_excess_pu(problem, voltages_pu, setpoints), overload, collapsed)


def network_breach(problem: Problem, setpoints: Array) -> float:
    """Return a band's worst breach of a voltage limit or rating, as a multiple of the accuracy."""
    excess = network_excess(problem, problem.cases(setpoints))
    of_voltage = excess.worst_pu / VOLTAGE_ACCURACY_PU
    return float(max(of_voltage, excess.worst_overload / RATING_ACCURACY))


def margins(problem: Problem, setpoints: Array) -> Margins:
    """Return the room that a band leaves to each of the feeder's limits."""
    cases = problem.cases(setpoints)
    flow, (low, high) = problem.flow(cases), firm_limits_pu(problem, cases)
    to_upper, to_lower = high - flow.voltage_pu, flow.voltage_pu - low
    fixed = slice(flow.network.voltage_places.varying.start or 0)
    to_upper[fixed] = to_lower[fixed] = np.inf
    return Margins(
        upper_pu=to_upper.min(axis=1),
        lower_pu=to_lower.min(axis=1),
        rating=(usable_ratings(problem, cases) - flow.rating_shares).min(axis=1),
    )


def line_name(line: Line) -> str:
    return line.id or f"{line.from_bus}-{line.to_bus}"


def line_rows(scenario: Scenario, problem: Problem) -> list[int]:
    """Return each line's row in a flow: that of its far bus, which comes after its near one."""
    index = problem.bus_index
    return [max(index[line.from_bus], index[line.to_bus]) for line in scenario.feeder.lines]


def _strain(problem: Problem, setpoints: Array) -> Array:
    """Sum impedance times lossless flow along the path to each bus, as a share of the greatest."""
    leaving = problem.flow(setpoints, LinearNetwork).leaving
    loading = np.hypot(leaving[:, P], leaving[:, Q])
    strain = np.zeros_like(loading)
    for row, bus in enumerate(problem.buses):
        if line := bus.line:
            at_parent = strain[problem.bus_index[line.parent]]
            strain[row] = at_parent + np.hypot(line.r, line.x) * loading[row]
    shares: Array = strain / strain.max(axis=0).clip(np.finfo(float).tiny)
    return shares
