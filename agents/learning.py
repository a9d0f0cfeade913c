"""Correcting a device's forecast by what it has measured, for a new plan.

An error has two parts. The lasting one, as on an overcast day, is fitted to the last few hours and
fades slowly. What that leaves of the latest reading is passing, as a cloud is. It fades as fast as
such remainders have been seen to. docs/guides/operating.md has the rule in words.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import Array, P, Q
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.problem import Bus

# Time constants, in hours: of a reading's weight, and of the two parts of the correction.
_MEMORY_H, _LASTING_H, _LONGEST_PASSING_H = 3.0, 12.0, 3.0
# A forecast below this share of the day's largest, as at dawn, says little about proportions.
_FAINT = 0.03
# Nor may a proportion raise a forecast by more than so many times the largest error measured.
_MOST_GROWTH = 2.0
_TINY = 1e-300


@record(frozen=True, eq=False)
class ForecastErrors:
    """What one device has measured, less its forecast, in MW. The last axis is the slots so far.

    For a store, it is the power that would have made up for its surroundings, as [slot]. For any
    other device, it is its `powers`.
    """

    values: Array
    slot_minutes: float


def powers(device: Device) -> Array:
    """Return what a device could do, and would: [lower, upper or fallback, P or Q, slot]."""
    return np.stack([device.lower, device.upper, device.fallback])


def rest_of_day(
    bus: Bus, first: int, used: Mapping[str, float], errors: Mapping[str, ForecastErrors]
) -> Bus:
    """Return the bus from one slot on. A device with no `errors` is as it was forecast."""
    devices = tuple(
        _corrected(device, errors[device.id], used.get(device.id, 0.0))
        if device.id in errors
        else device
        for device in bus.devices
    )
    return (replace(bus, devices=devices) if errors else bus).from_slot(first, used)


def expected_errors(forecast: Array, errors: ForecastErrors) -> Array:
    """Return what to add to a whole day's forecast. It is zero in the slots that have passed."""
    measured, hours = errors.values, errors.slot_minutes / 60
    now = measured.shape[-1]
    past, coming = forecast[..., :now], forecast[..., now:]
    weights = np.exp(-hours / _MEMORY_H * np.arange(now)[::-1])
    faint = (_FAINT * np.abs(forecast).max(axis=-1, keepdims=True)) ** 2 + _TINY

    lasting = _lasting_share(past, measured, weights, faint)
    remainders = measured - lasting * past
    latest = past[..., -1:]
    passing = remainders[..., -1:] * latest / (latest**2 + faint)
    kept = _persistence(remainders, weights).clip(0, np.exp(-hours / _LONGEST_PASSING_H))

    ahead = np.arange(1, coming.shape[-1] + 1)
    share = lasting * np.exp(-hours / _LASTING_H * ahead) + passing * kept**ahead
    most = _MOST_GROWTH * np.abs(measured).max(axis=-1, keepdims=True)
    change = np.sign(coming) * np.minimum(np.maximum(share, -1.0) * np.abs(coming), most)
    return np.concatenate([np.zeros_like(past), change], axis=-1)


def _lasting_share(forecast: Array, errors: Array, weights: Array, faint: Array) -> Array:
    """Fit the errors as a share of the forecast, and shrink that as far as chance explains it."""
    evidence = _total(weights * forecast**2) + faint
    share = _total(weights * forecast * errors) / evidence
    variance = _total((weights * forecast * (errors - share * forecast) / evidence) ** 2)
    shrunk: Array = share * share**2 / (share**2 + variance + _TINY)
    return shrunk


def _persistence(values: Array, weights: Array) -> Array:
    """Return the correlation of each value with the one before it."""
    before, after, weights = values[..., :-1], values[..., 1:], weights[1:]
    sizes = np.sqrt(_total(weights * before**2) * _total(weights * after**2))
    correlation: Array = _total(weights * before * after) / (sizes + _TINY)
    return correlation


def _total(values: Array) -> Array:
    total: Array = values.sum(axis=-1, keepdims=True)
    return total


def _corrected(device: Device, errors: ForecastErrors, used: float) -> Device:
    if device.store:
        return _in_other_surroundings(device, errors, used)
    forecast = powers(device)
    lower, upper, fallback = forecast + expected_errors(forecast, errors)
    if device.size == 0:
        return replace(device, lower=fallback, upper=fallback, fallback=fallback)
    if device.rating:
        lower, upper = np.clip([lower, upper], -device.rating, device.rating)
        lower[Q], upper[Q] = device.lower[Q], device.upper[Q]  # an inverter's are no forecast
    lower = np.minimum(lower, upper)
    return replace(device, lower=lower, upper=upper, fallback=fallback.clip(lower, upper))


def _in_other_surroundings(device: Device, errors: ForecastErrors, used: float) -> Device:
    """Air has no natural zero, so its error is taken as a share of its own largest."""
    assert device.store
    lower, upper, first = device.lower[P], device.upper[P], len(errors.values)
    gain = expected_errors(np.full_like(lower, np.abs(errors.values).max()), errors)
    fallback = device.fallback.copy()
    fallback[P] = (fallback[P] + gain).clip(lower, upper)
    store = device.store.with_gain(gain, first, used, lower, upper)
    return replace(device, fallback=fallback, store=store)
