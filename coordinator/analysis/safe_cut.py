"""Cuts a safe band out of an iterate, as the agents' check does, but by the true power flow."""

import numpy as np
from numpy.typing import NDArray

from feederflex.agents.stopping.finding import RATING_ACCURACY, VOLTAGE_ACCURACY_PU
from feederflex.coordinator.optimum import limits
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.networks import ac
from feederflex.scenarios.problem import Problem

_MOST_CUTS = 4  # under AC flow a limit is not linear along a cut, so one may fall short
_NEGLIGIBLE = 1e-3  # of a limit's accuracy
_ALLOWED = 0.9  # likewise, where no cut meets the limit exactly


def cut_to_limits(problem: Problem, iterates: Array) -> tuple[Array, NDArray[np.bool_]]:
    """From [device, P or Q, iterate, UP or LOW, slot] within the devices' own limits.

    In each slot, each edge moves towards the other until the feeder's limits hold. Returns those
    set-points, and for each iterate whether they now make a band within every limit.
    """
    bands = iterates.copy()
    is_safe = np.zeros(iterates.shape[2], bool)
    pending = np.arange(iterates.shape[2])
    for cuts_left in range(_MOST_CUTS, -1, -1):
        excess = _excesses(problem, bands[:, :, pending])
        worst = excess.max(axis=(0, 2, 3))
        is_safe[pending] = worst <= 1
        trim = _trim(excess)
        trim = np.where(_is_possible(trim), trim, _trim(excess - _ALLOWED))
        goes_on = (
            (worst > _NEGLIGIBLE) & _is_possible(trim).all(axis=(1, 2)) & trim.any(axis=(1, 2))
        )
        pending = pending[goes_on]
        if not (cuts_left and len(pending)):
            break
        edges = bands[:, :, pending]
        bands[:, :, pending] = edges + trim[goes_on] * (edges[..., ::-1, :] - edges)
    for number in np.flatnonzero(is_safe):
        short_kw = limits.shortfall_kw(problem, bands[:, :, number]).max()
        is_safe[number] = short_kw <= limits.DEVICE_ACCURACY
    return bands, is_safe


def _excesses(problem: Problem, bands: Array) -> Array:
    """[limit, iterate, UP or LOW, slot], in multiples of the accuracy; negative within a limit."""
    flow = problem.flow(ac.with_middle(bands) if problem.network_model.has_losses else bands)
    low, high = limits.limits_pu(problem)[:, 1:, None]
    squared = flow.voltage[1:, :, :2]
    highest = (
        squared + ac.peak_above_edges(flow.voltage[1:])[:, :, None]
        if problem.network_model.has_losses
        else squared
    )
    excesses = [
        (np.sqrt(highest.clip(0)) - high) / VOLTAGE_ACCURACY_PU,
        (low - np.sqrt(squared.clip(0))) / VOLTAGE_ACCURACY_PU,
        np.full((1, *bands.shape[2:]), -1.0),  # so that a feeder of one bus has a row
    ]
    for bus, loading in zip(problem.buses, flow.loading, strict=True):
        if bus.line and bus.line.rating:
            excesses.append((loading[None, :, :2] / bus.line.rating - 1) / RATING_ACCURACY)
    excess = np.concatenate(excesses)
    return np.where(np.isnan(excess), np.inf, excess)  # the voltage collapses


def _trim(excess: Array) -> Array:
    """[iterate, UP or LOW, slot]: the share of the width that each edge must give up."""
    other_edge = excess[..., ::-1, :]
    is_breached = excess > _NEGLIGIBLE
    is_curable = is_breached & (other_edge < 0) & np.isfinite(excess)
    share = np.where(is_breached, np.inf, 0.0)
    share[is_curable] = excess[is_curable] / (excess[is_curable] - other_edge[is_curable])
    most: Array = share.max(axis=0)
    return most


def _is_possible(trim: Array) -> NDArray[np.bool_]:
    return np.asarray(trim.sum(axis=-2, keepdims=True) <= 1)
