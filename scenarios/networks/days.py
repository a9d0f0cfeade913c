"""The margins that a firm band keeps, from the flows on a few trial days.

The first trial day is the forecast. Then each profile in turn is at either end of its range. With
several profiles, all are last at their first ends together, and all at their second.

A margin is the sum, over profiles, of the size of that profile's effect. Under linear flow that is
exact. Under AC flow effects do not quite add up, so the margin also has what the last two days show
them to do together. Arrays begin with the days.
"""

from typing import NamedTuple

import numpy as np

from feederflex.scenarios.arrays import LOW, UP, Array, Mask, Phasors

RISE, FALL = 0, 1
_WIDEST_RATING_MARGIN = 0.99


class FirmMargins(NamedTuple):
    """What a band keeps clear for the days within the ranges. Each ends with the slots."""

    voltage: Array  # squared: [RISE or FALL, place], on the worse edge
    rating: Array  # [bus]: a share of each rating of its line, likewise
    meter: Array  # [UP or LOW]: how far inside the forecast day's edge the firm one lies
    collapses: Mask  # where some day has no flow, so that the others mean nothing


def on_trial_days(deviations: Array) -> Array:
    """Turn deviations [profile, end, ...] into those of each trial day."""
    days = [np.zeros_like(deviations[0, :1]), deviations.reshape(-1, *deviations.shape[2:])]
    if len(deviations) > 1:
        days.append(deviations.sum(axis=0))
    return np.concatenate(days)


def rise_and_fall(values: Array) -> Array:
    """Return how far a value can lie above the forecast day's, and how far below."""
    effects, together = _effects(values)
    each_way = np.array([effects, -effects]).max(axis=2, initial=0.0)
    margins: Array = each_way.sum(axis=1) + together
    return margins


def voltage_margins(squared: Array) -> Array:
    """From [day, ..., UP or LOW, slot]."""
    margins: Array = rise_and_fall(squared).max(axis=-2)
    return margins


def rating_margin(shares: Phasors) -> Array:
    """From a current's or a power's phasor [day, ..., UP or LOW, slot], in units of its rating."""
    effects, together = _effects(shares)
    margin: Array = (np.abs(effects).max(axis=1).sum(axis=0) + together).max(axis=-2)
    return np.minimum(margin, _WIDEST_RATING_MARGIN)


def meter_margins(meter: Array) -> Array:
    """From [day, ..., UP or LOW, slot]. The upper edge can fall, and the lower one rise."""
    rise, fall = rise_and_fall(meter)
    return np.stack([fall[..., UP, :], rise[..., LOW, :]], axis=-2)


def _effects(values: np.ndarray) -> tuple[np.ndarray, Array]:
    """Return each profile's effects as [profile, end, ...], and the size of their interaction."""
    changes = (values[1:] - values[0]).reshape(len(values) // 2, 2, *values.shape[1:])
    if len(changes) == 1:
        return changes, np.zeros(values.shape[1:])
    return changes[:-1], np.abs(changes[-1] - changes[:-1].sum(axis=0)).max(axis=0)
