"""Places one time, such as a departure, among the slots."""

import functools
from itertools import pairwise
from math import ceil, inf
from typing import NamedTuple

from feederflex.scenarios.inputs.schema import Moment
from feederflex.scenarios.inputs.stamps import DAY_S, HOUR_S, Stamp, meanings
from feederflex.scenarios.inputs.times import read_timeline, step_between
from feederflex.scenarios.inputs.zones import NEEDS_OFFSET, is_on_another_clock
from feederflex.scenarios.profiles import Profiles

ON_THE_GRID = 1e-6  # of a slot


class _Stretch(NamedTuple):
    """Time in which the clocks do not change, in seconds from the start of the first slot."""

    start_s: float
    end_s: float
    clock_s: float  # what to add to those seconds to get the clock's


class _Clock(NamedTuple):
    first: Stamp
    last: Stamp
    stretches: list[_Stretch]


def slots_in_words(moment: Moment, profiles: Profiles) -> str:
    """Describe the slots, for an error about a moment that lies outside them."""
    slots, times = f"the {profiles.slots} slots", profiles.time
    if times and isinstance(moment, str):
        return f"{slots}, which start from {times[0]} to {times[-1]}"
    if times:
        return f'{slots} (a bare number counts slots, and a time is written as "08:00")'
    return slots


def position(moment: Moment, profiles: Profiles, slot_minutes: float, after: float) -> float:
    """Return a moment as a number of slots, whether it is written as that or as a time."""
    if isinstance(moment, str):
        return slots_until(moment, profiles.time, slot_minutes, after)
    return moment


def slots_until(
    moment: str, labels: tuple[str, ...] | None, slot_minutes: float, after: float = 0.0
) -> float:
    """Count the slots from the start of the first to `moment`, or raise a ValueError.

    With no date it is the first such time at or after the position `after`, and 24:00 ends the
    day that `after` is in. With no offset from UTC, it is read on the clock of the labels.
    """
    slot_s = 60 * slot_minutes
    clocks = _clocks(labels, slot_minutes) if labels else []
    if not labels or not clocks:
        raise ValueError(f"{moment!r} cannot be placed: the profiles need a column of clock times")
    found = {
        _seconds_until(moment, stamp, clock, round(after * slot_s, 3))
        for stamp in meanings(moment)
        for clock in clocks
    }
    # Of the two days that 01/02/2024 can be, one next to the slots is the one that was meant.
    found = {s for s in found if -DAY_S <= s <= len(labels) * slot_s + DAY_S} or found
    if len(found) > 1:
        raise ValueError(
            f"{moment!r} is ambiguous among slots from {labels[0]}; "
            "write dates as 2024-06-21, here and in the profiles"
        )
    return round(found.pop(), 3) / slot_s


@functools.lru_cache(maxsize=4)
def _clocks(labels: tuple[str, ...], slot_minutes: float) -> list[_Clock]:
    """Return a clock for each way to read the labels."""
    timeline = read_timeline(labels, slot_minutes)
    if timeline.mistakes or labels[0] == "1":  # a count from 1 may start or end the first hour
        return []
    return [
        _Clock(row[0], row[-1], _stretches(row, 60 * slot_minutes)) for row in timeline.readings
    ]


def _stretches(stamps: list[Stamp], slot_s: float) -> list[_Stretch]:
    """Split the slots' times wherever the clocks change."""
    stretches, start_s, clock_s = [], -inf, stamps[0].wall_s
    walls = (stamp._replace(offset_s=None) for stamp in stamps)
    for slot, pair in enumerate(pairwise(walls), start=1):
        # Clocks change by half hours. Anything less is a meter's jitter.
        if shift_s := HOUR_S / 2 * round((step_between(*pair, slot_s) - slot_s) / (HOUR_S / 2)):
            stretches.append(_Stretch(start_s, slot * slot_s, clock_s))
            start_s, clock_s = slot * slot_s, clock_s + shift_s
    return [*stretches, _Stretch(start_s, inf, clock_s)]


def _seconds_until(moment: str, stamp: Stamp, clock: _Clock, after_s: float) -> float:
    """Return the seconds from the start of the first slot to one reading of `moment`."""
    if stamp.dated and not clock.first.dated:
        raise ValueError(f"{moment!r} has a date, but the profiles have none; leave it out")
    if is_on_another_clock(stamp, [clock.first, clock.last]):
        raise ValueError(f"{moment!r} {NEEDS_OFFSET}")
    stretches = clock.stretches
    if stamp.offset_s is not None:
        if clock.first.offset_s is None:
            raise ValueError(f"{moment!r} has a zone, but the profiles have none; leave it out")
        stretches = [_Stretch(-inf, inf, clock.first.instant_s + stamp.offset_s)]
    if not stamp.dated:
        if stamp.wall_s == DAY_S:  # 24:00 ends the day, even one that begins at `after_s`
            after_s += 0.001
        stretches = [stretch for stretch in stretches if stretch.end_s > after_s]
        days = ceil(round(after_s + stretches[0].clock_s - stamp.wall_s, 3) / DAY_S)
        # Once the clocks have gone back, a time that has just passed comes again.
        for wall_s in (stamp.wall_s + DAY_S * (days - 1), stamp.wall_s + DAY_S * days):
            if later := [s for s in _showing(wall_s, stretches) if round(s, 3) >= after_s]:
                return later[0]
    elif len(found := _showing(stamp.wall_s, stretches)) == 1:
        return found[0]
    elif found:
        fix = "add its offset" if clock.first.offset_s is not None else "leave out the date"
        raise ValueError(f"{moment!r} is ambiguous: it comes twice as the clocks go back; {fix}")
    raise ValueError(f"{moment!r} is skipped as the clocks go forward; give a time either side")


def _showing(wall_s: float, stretches: list[_Stretch]) -> list[float]:
    """Return each time at which the clock shows this, or else jumps forward from it."""
    times = [(wall_s - stretch.clock_s, stretch) for stretch in stretches]
    inside = [s for s, stretch in times if stretch.start_s <= s < stretch.end_s]
    return inside or [s for s, stretch in times if s == stretch.end_s]
