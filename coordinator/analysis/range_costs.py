"""What the forecast's ranges cost a firm band."""

from dataclasses import replace

import numpy as np

from feederflex.coordinator.analysis.band import Band
from feederflex.coordinator.optimum import limits
from feederflex.scenarios.arrays import KW_PER_MW, LOW, SIDES, UP, Array, P
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.ranges import limits_at_ends, surely
from feederflex.scenarios.forecast import Forecast
from feederflex.scenarios.problem import build_problem

_LARGEST_SOLVED = 50_000  # buses and devices, times slots, times the cost of a flow ÷ 10
_NEAR_LIMIT = 0.01  # of a device's range


def certain_edges_kw(band: Band, lost: list[str]) -> Array | None:
    """Return the edges of the best band if the forecast were certain, unless that takes long."""
    from feederflex.coordinator.optimum.solver import solve_centrally

    problem = build_problem(replace(band.scenario, forecast=Forecast())).with_fallback(lost)
    size = (len(problem.buses) + len(problem.devices)) * problem.substation.slots
    if size * max(problem.network_model.flow_cost / 10, 1) > _LARGEST_SOLVED:
        return None
    best = solve_centrally(problem).setpoints
    return None if best is None else limits.metered_kw(problem, KW_PER_MW * best)


def costs_kw(band: Band) -> dict[str, float]:
    """Return about how much each profile's range takes from the mean width, the costliest first.

    That is what it withholds from both edges, and what it denies to devices that would use it. A
    narrow slot counts for more, as in a geometric mean. It leaves out the margins to limits.
    """
    scenario, problem = band.scenario, band.problem
    profiles, minutes, ranges = scenario.profiles, scenario.slot_minutes, problem.substation.ranges
    assert ranges
    taken = {name: np.zeros(profiles.slots) for name in ranges.profiles}
    if problem.deviations:
        total = np.sum([own[:, :, P] for own in problem.deviations.values()], axis=0)
        taken = dict(zip(ranges.profiles, np.ptp(total, axis=1), strict=True))
    ends = scenario.forecast.ranges(profiles)
    for item, device, own in zip(scenario.devices, problem.devices, band.setpoints, strict=True):
        if device.size > 0:
            for name, pair in limits_at_ends(item, profiles, ends, minutes):
                usual = item.limits(profiles, minutes)
                taken[name] += _denied(usual, surely(item, usual, pair), own[P])

    width = limits.firm_widths(problem, band.setpoints)
    shares = np.divide(problem.weights, width, out=np.zeros_like(width), where=width > 0)
    per_mw = limits.width_kw(problem, band.setpoints) * shares / (problem.weights.sum() or 1.0)
    if problem.goal.market or not per_mw.any():  # no geometric mean is maximised
        per_mw = np.full_like(width, KW_PER_MW / len(width))
    costs = {name: float(per_mw @ by_slot) for name, by_slot in taken.items()}
    return dict(sorted(costs.items(), key=lambda pair: -pair[1]))


def _denied(usual: Device, sure: Device, edges: Array) -> Array:
    """Return by slot the width that a device has lost, where its set-points press on that loss."""
    if usual.store and sure.store:
        return np.full(edges.shape[-1], (usual.store.room - sure.store.room) / edges.shape[-1])
    had, has = (np.array([one.upper[P], one.lower[P]]) for one in (usual, sure))
    is_pressed = SIDES * (has - edges) <= _NEAR_LIMIT * (had[UP] - had[LOW])
    denied: Array = (SIDES * (had - has) * is_pressed).sum(axis=0)
    return denied
