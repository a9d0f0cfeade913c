"""Makes a safe band out of an iterate, as the agents' check does, but by the true power flow.

Every function takes many iterates at once, as [device, P or Q, iterate, UP or LOW, slot].
"""

import numpy as np

from feederflex.agents.projection.direct import Projector
from feederflex.agents.stopping.finding import RATING_ACCURACY, VOLTAGE_ACCURACY_PU
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.limits import Mask
from feederflex.scenarios.arrays import LOW, UP, Array, P
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.store import decayed
from feederflex.scenarios.problem import Problem

_MOST_CUTS = 4  # under AC flow a limit is not linear along a cut, so one may fall short
_NEGLIGIBLE = 1e-3  # of a limit's accuracy
_ALLOWED = 0.9  # likewise, where no cut meets the limit exactly
_ROUNDING_MW = 1e-10


def move_within_devices(problem: Problem, iterates: Array) -> Array:
    """Move set-points, in place, to the nearest within their devices' limits.

    Returns by iterate the furthest that any had to move.
    """
    is_ordered = problem.substation.ordering == "all"
    furthest = np.zeros(iterates.shape[2])
    for device, own in zip(problem.devices, iterates, strict=True):
        if not device.size > 0:
            continue
        distances = _device_excess(device, own, is_ordered)
        for number in np.flatnonzero((distances > _ROUNDING_MW) & (distances < np.inf)):
            projector = Projector(device, is_ordered)
            nearest = projector.project(own[:, number], projector.new_warm_start())
            distances[number] = np.abs(nearest - own[:, number]).max()
            own[:, number] = nearest
        furthest = np.maximum(furthest, distances)
    return furthest


def cut_to_limits(problem: Problem, iterates: Array) -> tuple[Array, Mask]:
    """In each slot, move each edge towards the other until the feeder's limits hold.

    The iterates must keep the devices' own limits. Returns the new set-points, and for each iterate
    whether they now make a band within every limit.
    """
    bands = iterates.copy()
    is_safe = np.zeros(iterates.shape[2], bool)
    pending = np.arange(iterates.shape[2])
    for cuts_left in range(_MOST_CUTS, -1, -1):
        excess = _feeder_excess(problem, bands[:, :, pending])
        worst = excess.max(axis=(0, 2, 3))
        is_safe[pending] = worst <= 1
        shares = _shares_to_cut(excess)
        shares = np.where(_is_possible(shares), shares, _shares_to_cut(excess - _ALLOWED))
        can_cut = _is_possible(shares).all(axis=(1, 2)) & shares.any(axis=(1, 2))
        goes_on = (worst > _NEGLIGIBLE) & can_cut
        pending = pending[goes_on]
        if not (cuts_left and len(pending)):
            break
        edges = bands[:, :, pending]
        bands[:, :, pending] = edges + shares[goes_on] * (edges[..., ::-1, :] - edges)
    for number in np.flatnonzero(is_safe):
        shortfall_kw = limits.shortfall_kw(problem, bands[:, :, number]).max()
        is_safe[number] = shortfall_kw <= limits.DEVICE_ACCURACY
    return bands, is_safe


def _device_excess(device: Device, iterates: Array, is_ordered: bool) -> Array:
    """Return by iterate the most by which [P or Q, iterate, side, slot] passes a device's limit."""
    ordered = iterates if is_ordered else iterates[P, None]
    excesses = [
        (iterates - device.upper[:, None, None]).max(axis=(0, 2, 3)),
        (device.lower[:, None, None] - iterates).max(axis=(0, 2, 3)),
        (ordered[:, :, LOW] - ordered[:, :, UP]).max(axis=(0, 2)),
    ]
    if device.rating:
        apparent = np.sqrt((iterates * iterates).sum(axis=0))
        excesses.append(apparent.max(axis=(1, 2)) - device.rating)
    if store := device.store:
        excesses.append((store.used(iterates[P, :, UP]) - store.rooms[UP]).max(axis=1))
        excesses.append((-decayed(iterates[P, :, LOW], store.keep) - store.rooms[LOW]).max(axis=1))
    return np.asarray(np.max(excesses, axis=0, initial=0.0))


def _feeder_excess(problem: Problem, bands: Array) -> Array:
    """Return [limit, iterate, side, slot] in multiples of the accuracy, negative within a limit."""
    network = problem.network()
    flow, peaks = network.voltage_peaks(bands, problem.flow)
    varying = network.voltage_places.varying
    low, high = limits.firm_limits_pu(problem, bands)[:, varying]
    squared = flow.voltage[varying, :, :2]
    highest = squared + peaks[varying, :, None]
    lowest = squared - network.voltage_dips(flow)[varying, :, None]
    allowed = limits.usable_ratings(problem, bands)
    excesses = [
        (np.sqrt(highest.clip(0)) - high) / VOLTAGE_ACCURACY_PU,
        (low - np.sqrt(lowest.clip(0))) / VOLTAGE_ACCURACY_PU,
        np.full((1, *bands.shape[2:]), -1.0),  # so that a feeder of one bus has a row
        (flow.rating_shares[:, :, :2] - allowed) / RATING_ACCURACY,
    ]
    excess = np.concatenate(excesses)
    return np.where(np.isnan(excess), np.inf, excess)  # the voltage collapses


def _shares_to_cut(excess: Array) -> Array:
    """Return [iterate, UP or LOW, slot]: the share of the width that each edge must give up."""
    other_edge = excess[..., ::-1, :]
    is_breached = excess > _NEGLIGIBLE
    is_curable = is_breached & (other_edge < 0) & np.isfinite(excess)
    share = np.where(is_breached, np.inf, 0.0)
    share[is_curable] = excess[is_curable] / (excess[is_curable] - other_edge[is_curable])
    most: Array = share.max(axis=0)
    return most


def _is_possible(shares: Array) -> Mask:
    """Return whether the two edges would not cross."""
    return np.asarray(shares.sum(axis=-2, keepdims=True) <= 1)
