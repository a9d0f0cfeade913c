"""What a store can know as a slot begins: its own ratings, the past, and the forecast."""

from dataclasses import fields, replace
from functools import cache
from typing import NamedTuple, get_args, get_type_hints

import numpy as np

from feederflex.scenarios.arrays import LOW, UP, Array
from feederflex.scenarios.devices.kind import PROFILE, StoreKind
from feederflex.scenarios.inputs.schema import Moment
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.profiles import Profiles


class Outlook(NamedTuple):
    """Each slot's entry is what the store knows in that slot."""

    rooms: Array  # as in `Store`: [UP or LOW, slot]
    fallback: Array  # [P or Q, slot]


def outlook_of(
    true: StoreKind, assumed: StoreKind, actual: Scenario, forecast: Scenario
) -> Outlook:
    """The limits that a store keeps, and what it does uncontrolled.

    Both prepare for later slots, as a house is heated before a cold night. They may only prepare
    for the weather and the departure that were forecast.
    """
    minutes, expecting = actual.slot_minutes, _with_times_of(assumed, true)
    expected = _forecast_for(true, assumed, forecast.profiles)
    surprises = {0}
    for name, values in expected.items():
        surprises.update(np.flatnonzero(values != actual.profiles.columns[name]).tolist())
    rooms, fallback = np.empty((2, 2, actual.profiles.slots))
    for slot in sorted(surprises):
        known = _known_in(slot, actual.profiles, expected)
        rooms[:, slot:] = expecting.dynamics(known, minutes).store().rooms[:, slot:]
        fallback[:, slot:] = true.limits(known, minutes).fallback[:, slot:]
    present = expecting.dynamics(actual.profiles, minutes)
    # It breaks no limit now in order to keep one later.
    rooms[UP] = np.maximum(rooms[UP], (present.idle - present.high) / present.fill)
    rooms[LOW] = np.maximum(rooms[LOW], (present.low - present.idle) / present.fill)
    return Outlook(rooms, fallback)


def _with_times_of(assumed: StoreKind, true: StoreKind) -> StoreKind:
    """The true device, but with the forecast's times, such as a car's departure."""
    keys = [key for key, marks in _marks_of(type(true)).items() if Moment in marks]
    return replace(true, **{key: getattr(assumed, key) for key in keys})


def _forecast_for(true: StoreKind, assumed: StoreKind, forecast: Profiles) -> dict[str, Array]:
    """The forecast of each profile that the true device reads, by the name that it uses."""
    keys = [key for key, marks in _marks_of(type(true)).items() if PROFILE in marks]
    return {getattr(true, key): forecast.series(getattr(assumed, key)) for key in keys}


def _known_in(slot: int, true: Profiles, expected: dict[str, Array]) -> Profiles:
    """True up to and including that slot, and as expected after it."""
    has_come = np.arange(true.slots) <= slot
    known = {name: np.where(has_come, true.columns[name], expected[name]) for name in expected}
    return replace(true, columns=known)


@cache
def _marks_of(kind: type[StoreKind]) -> dict[str, tuple[object, ...]]:
    """Each key's type, and what it is annotated with."""
    hints = get_type_hints(kind, include_extras=True)
    return {key.name: get_args(hints[key.name]) for key in fields(kind)}
