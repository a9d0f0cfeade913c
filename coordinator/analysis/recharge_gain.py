"""How much wider a band would at least be if its stores could recharge.

This builds such a band from the run's own, and checks it against every limit. So the gain is true,
but the optimum's is larger: only the largest stores move, and only by a few steps.
"""

from dataclasses import replace

import numpy as np

from feederflex.agents.projection.direct import Projector
from feederflex.agents.stopping.trimming import trimmed
from feederflex.coordinator.optimum import limits
from feederflex.scenarios.arrays import KEPT, LOW, SIDES, UP, Array, P, Q
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.problem import Problem

_MOST_STORES, _SWEEPS = 40, 3
_UNEVEN = 1.2  # only a slot whose width is worth so much less than another's can spare any
# Where the limits bind, the other devices must make room. They try giving up these shares of their
# width on each edge, in the slots in which it is worth least.
_TRIMS = (0.0, 0.08)
_VAR_SHIFTS = np.array([0.0, -0.1, 0.1])  # and then the stores try these, as shares of their rating
_SHARE_OF_ROOM = 0.9  # to each of the feeder's limits, since losses bend the way there


def gain_from_recharge(problem: Problem, setpoints: Array) -> float:
    """Return the share by which the devices' mean width can surely rise. It may be zero."""
    rows = [row for row, d in enumerate(problem.devices) if d.store and d.size]
    rows = sorted(rows, key=lambda row: -problem.devices[row].size)[:_MOST_STORES]
    width_kw, widths = limits.width_kw(problem, setpoints), limits.firm_widths(problem, setpoints)
    prices = problem.weights * problem.utility.marginal(widths.clip(1e-9))
    if not (rows and width_kw and prices.max() > _UNEVEN * prices.min()):
        return 0.0
    recharging = replace(problem, devices=tuple(d.recharging() for d in problem.devices))
    others = [row for row, device in enumerate(problem.devices) if not device.store]
    best_kw = width_kw
    for trim in _TRIMS:
        start = setpoints.copy()
        start[others] = trimmed(setpoints[others], trim * (prices < prices.max() / 2))
        wider = _climbed(problem, _with_vars(problem, start, rows) if trim else start, rows)
        if limits.network_breach(recharging, wider) <= 1:
            best_kw = max(best_kw, limits.width_kw(problem, wider))
    return best_kw / width_kw - 1


def _with_vars(problem: Problem, setpoints: Array, rows: list[int]) -> Array:
    """Shift the stores' reactive power, in each slot as leaves the most room to the limits."""
    shifted = np.array([setpoints] * len(_VAR_SHIFTS))
    for row in rows:
        device, own = problem.devices[row], setpoints[row]
        spare = np.sqrt((device.rating**2 - (own[P] ** 2).max(axis=0)).clip(0))
        most = np.minimum(spare, device.upper[Q])
        shifted[:, row, Q] = (own[Q] + device.rating * _VAR_SHIFTS[:, None, None]).clip(-most, most)
    rooms = [_rooms(problem, own, setpoints).min(axis=(0, 1), initial=1.0) for own in shifted]
    best = np.nan_to_num(rooms, nan=-1.0).argmax(axis=0)
    chosen: Array = np.take_along_axis(shifted, best.reshape(1, 1, 1, 1, -1), axis=0)[0]
    return chosen


def _climbed(problem: Problem, setpoints: Array, rows: list[int]) -> Array:
    """Let each store in turn take a Newton step on the utility, within its share of the feeder."""
    boxes, utility = _safe_ranges(problem, setpoints, rows), problem.utility
    projectors = [
        Projector(_within(problem.devices[row], box), True)
        for row, box in zip(rows, boxes, strict=True)
    ]
    warm_starts = [projector.new_warm_start() for projector in projectors]
    points = np.zeros((len(rows), 3, *setpoints.shape[2:]))
    points[:, P] = setpoints[rows, P]
    widths = limits.firm_widths(problem, setpoints)
    # A slot that does not count is kept open by a little weight.
    weights = np.maximum(problem.weights, 0.01 * problem.weights.max())
    for _ in range(_SWEEPS):
        for point, projector, warm_start in zip(points, projectors, warm_starts, strict=True):
            if not projector.device.recharges:
                continue
            at = widths.clip(1e-3 * widths.max())
            steps = 1 / (2 * weights * utility.curvature(at))
            target = point.copy()
            target[[P, KEPT]] += SIDES * steps * weights * utility.marginal(at)
            moved = projector.project(target, warm_start, steps / steps.mean())
            new = widths + (SIDES * (moved - point)[[P, KEPT]]).sum(axis=(0, 1))
            if (new >= np.minimum(widths, 0.0)).all():
                point[...], widths = moved, new
    wider = setpoints.copy()
    wider[rows, P] = points[:, P] + points[:, KEPT]
    return wider


def _within(device: Device, box: Array) -> Device:
    """Return a store that recharges within these active powers, and has no reactive power."""
    lower, upper = (np.stack([box[side], 0 * box[side]]) for side in (LOW, UP))
    return replace(device, lower=lower, upper=upper, rating=0.0).recharging()


def _safe_ranges(problem: Problem, setpoints: Array, rows: list[int]) -> Array:
    """Return [store, UP or LOW, slot]: the active powers that its inverter and the feeder allow."""
    widest = setpoints.copy()
    for row in rows:
        device, own = problem.devices[row], widest[row]
        spare = np.sqrt(((device.rating or np.inf) ** 2 - (own[Q] ** 2).max(axis=0)).clip(0))
        own[P, UP] = np.maximum(own[P, UP], np.minimum(device.upper[P], spare))
        own[P, LOW] = np.minimum(own[P, LOW], np.maximum(device.lower[P], -spare))
    now, then = (_rooms(problem, own, setpoints) for own in (setpoints, widest))
    now = now.clip(0)
    with np.errstate(all="ignore"):
        shares = np.where(then >= 0, 1.0, _SHARE_OF_ROOM * now / (now - then))
    share = np.nan_to_num(shares).min(axis=0, initial=1.0)
    ranges: Array = (setpoints + share * (widest - setpoints))[rows, P]
    return ranges


def _rooms(problem: Problem, setpoints: Array, band: Array) -> Array:
    """Return [limit, UP or LOW, slot]: the room to each limit that a `band` has to keep."""
    flow, (low, high) = problem.flow(setpoints), limits.firm_limits_pu(problem, band)
    to_voltage = np.minimum(high - flow.voltage_pu, flow.voltage_pu - low)[1:]
    return np.concatenate([to_voltage, limits.usable_ratings(problem, band) - flow.rating_shares])
