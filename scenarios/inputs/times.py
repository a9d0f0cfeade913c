"""Holds a column of times against the length of a slot, and labels each slot by its start."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import inf, log

from feederflex.scenarios.inputs.stamps import DAY_S, HOUR_S, Stamp, UnreadableTime, are_spans
from feederflex.scenarios.inputs.tables import TIME, counts_rows
from feederflex.scenarios.inputs.time_columns import TimeColumn
from feederflex.scenarios.inputs.zones import share_a_zone, zones_changing

_JITTER = 0.01  # of a slot: a meter's clock, or a number saved with few decimals
# When clocks go forward, the first time that is skipped; when they go back, the first repeated.
_USUAL_CHANGE_HOURS = (1, 2, 3)
_BETWEEN_CHANGES_S = 28 * DAY_S  # at least


@dataclass
class Timeline:
    """What a column of times says about slots of a given length."""

    labels: tuple[str, ...]  # in ISO 8601, unless that would take a guess
    mistakes: list[tuple[int, str]] = field(default_factory=list)  # by row
    warnings: list[str] = field(default_factory=list)
    readings: list[list[Stamp]] = field(default_factory=list)  # those that fit the slots
    zones: int = 0  # how many bear out its changes of the clocks


def read_timeline(cells: Sequence[str], slot_minutes: float) -> Timeline:
    """Check a column of times that start their slots."""
    return timeline_of(TimeColumn([TIME], list(cells)), slot_minutes)


def timeline_of(column: TimeColumn, slot_minutes: float) -> Timeline:
    """Check every reading of a column against the slots, and return the one that fits."""
    cells, slot_s = column.cells, 60 * slot_minutes
    try:
        found = column.read(slot_s)
    except UnreadableTime as error:
        return Timeline(tuple(cells), [(error.row, str(error))])
    check = _check_ends if column.ends else _check_starts
    timelines = [check(stamps, cells, slot_s) for stamps in found]
    if not column.labels and all(timeline.mistakes for timeline in timelines):
        # A bare hour may as well be the one that ends.
        timelines += [_check_ends(stamps, cells, slot_s) for stamps in found]
    fitting = [timeline for timeline in timelines if not timeline.mistakes]
    fits = [timeline.readings[0] for timeline in fitting]
    is_plain = not column.ends and not column.stamps
    if is_plain and counts_rows(cells):
        warnings = [] if fits else ["time only counts the rows, so it cannot confirm slot_minutes"]
        return Timeline(tuple(cells), [], warnings, fits)
    if not fitting:
        return min(timelines, key=lambda timeline: _misfit(timeline, slot_s))
    dated = [stamps for stamps in fits if stamps[0].dated]
    if len(dated) < 2 or not column.labels:
        return fitting[0]
    either = f"{cells[0]!r} could be {dated[0][0].label()} or {dated[1][0].label()}"
    labels = tuple(cells) if is_plain else _in_either_order(*dated[:2])
    if not labels:
        return Timeline(tuple(cells), [(0, f"{either}; write dates as 2024-06-21")])
    return Timeline(labels, [], [f"time {either}, so it is kept as written"], fits)


def _in_either_order(day_first: list[Stamp], month_first: list[Stamp]) -> tuple[str, ...]:
    """Return labels that can still be read both day first and month first, if there are any."""
    one, other = (
        tuple(f"{stamp.wall:{order}/%Y} {stamp.label().split()[1]}" for stamp in stamps)
        for stamps, order in ((day_first, "%d/%m"), (month_first, "%m/%d"))
    )
    return one if one == other else ()


def _check_ends(ends: list[Stamp], cells: Sequence[str], slot_s: float) -> Timeline:
    """Check times that end their slots.

    The last slot before the clocks change may end by the old clock, or by the new.
    """
    starts = [end._replace(wall_s=end.wall_s - slot_s) for end in ends]
    by_old, by_new = _check_starts(starts, cells, slot_s), _check_starts(ends, cells, slot_s)
    change = next((pair for pair in pairwise(ends) if pair[0].offset_s != pair[1].offset_s), None)
    is_likelier = by_new.zones > by_old.zones or (change and share_a_zone(*change))
    if by_new.mistakes or not (by_old.mistakes or is_likelier):
        return by_old
    return _check_starts([starts[0], *ends[:-1]], cells, slot_s)


def _misfit(timeline: Timeline, slot_s: float) -> float:
    """Sum the factors by which steps differ from a slot. The intended reading has the least."""
    steps_s = (abs(b.instant_s - a.instant_s) for a, b in pairwise(timeline.readings[0]))
    return sum(abs(log((step_s or slot_s / 2) / slot_s)) for step_s in steps_s)


def _check_starts(stamps: list[Stamp], cells: Sequence[str], slot_s: float) -> Timeline:
    """Check that each time is one slot after the last, allowing for changes of the clocks."""
    if slot_s >= 60:
        stamps = [stamp._replace(wall_s=round(stamp.wall_s)) for stamp in stamps]
    labels = tuple(stamp.label() for stamp in stamps)
    if stamps and not stamps[0].dated and stamps[0].offset_s and are_spans(labels):
        labels = tuple(label[:-3] + label[-2:] for label in labels)  # 13:00-05:00 reads as a span
    timeline = Timeline(labels, readings=[stamps])
    steps_s = [step_between(before, after, slot_s) for before, after in pairwise(stamps)]
    drift_s, changed_s = 0.0, -inf
    for row, step_s in enumerate(steps_s, start=1):
        before, after = stamps[row - 1], stamps[row]
        drift_s += step_s - slot_s
        if abs(drift_s) <= _JITTER * slot_s:
            continue
        drift_s = 0.0
        pair = f"{cells[row]!r} follows {cells[row - 1]!r}"
        # A few faults are proof enough that the clocks are not the cause, and asking is slow.
        if len(timeline.mistakes) < 5 and (zones := zones_changing(before, after, slot_s)):
            timeline.zones += zones
            continue
        is_due = row * slot_s - changed_s >= _BETWEEN_CHANGES_S
        if is_due and _clocks_may_have_changed(stamps, row, step_s - slot_s, slot_s):
            changed_s = row * slot_s
            timeline.warnings.append(f"time {pair}, which is taken for a change of the clocks")
        else:
            timeline.mistakes.append((row, f"{pair}: {_out_of_step(step_s, slot_s)}"))

    if timeline.mistakes:
        usual_s, count = Counter(steps_s).most_common(1)[0]
        is_other_step = usual_s != 0 and abs(usual_s - slot_s) > 1e-6 * slot_s
        if is_other_step and count > len(steps_s) / 2:
            row = steps_s.index(usual_s)
            problem = (
                f"steps by {usual_s / 60:g} minutes, as from {cells[row]!r} to {cells[row + 1]!r}, "
                f"but slot_minutes is {slot_s / 60:g}"
            )
            newest_first = "runs backwards; sort the rows from the earliest"
            timeline.mistakes = [(0, problem if usual_s > 0 else newest_first)]
    elif stamps[0].wall_s % DAY_S == slot_s and stamps[-1].wall_s % DAY_S == 0 and slot_s <= HOUR_S:
        timeline.warnings.append(
            f"time runs from {cells[0]!r} to {cells[-1]!r}, which are taken to start their slots; "
            "if they end them, name the column interval_end"
        )
    return timeline


def step_between(before: Stamp, after: Stamp, slot_s: float) -> float:
    """Return the seconds from one time to the next.

    Without dates, whole days are unknown, so they are chosen to come nearest to one slot.
    """
    step_s = after.instant_s - before.instant_s
    is_whole = after.dated or (after.wall_s > DAY_S and step_s > 0)  # a count that runs on
    return round(step_s if is_whole else step_s - DAY_S * round((step_s - slot_s) / DAY_S), 3)


def _out_of_step(step_s: float, slot_s: float) -> str:
    """Say what is wrong with a step that is not one slot."""
    if step_s == 0:
        return "a repeat"
    if step_s < 0:
        return "a repeat, or out of order"
    if step_s > slot_s and (slots := step_s / slot_s).is_integer():
        return f"a gap of {slots - 1:g} slots" if slots > 2 else "a gap of 1 slot"
    return f"{step_s / 60:g} minutes later, but slot_minutes is {slot_s / 60:g}"


def _clocks_may_have_changed(stamps: list[Stamp], row: int, shift_s: float, slot_s: float) -> bool:
    """Tell whether a whole day with no dates skips or repeats one hour of the night here."""
    after = stamps[row]
    hour = (after.wall_s - max(shift_s, 0)) % DAY_S / HOUR_S
    is_plain = not after.dated and after.offset_s is None
    is_whole_day = len(stamps) * slot_s >= DAY_S - HOUR_S
    return is_plain and is_whole_day and abs(shift_s) == HOUR_S and hour in _USUAL_CHANGE_HOURS
