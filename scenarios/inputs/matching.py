"""Finds the slots of a scenario that the times of another table name."""

from collections import defaultdict, deque

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.mistakes import shown
from feederflex.scenarios.inputs.stamps import DAY_S, Stamp, UnreadableTime
from feederflex.scenarios.inputs.tables import Sheet
from feederflex.scenarios.inputs.time_columns import TimeColumn
from feederflex.scenarios.inputs.times import read_timeline
from feederflex.scenarios.inputs.zones import NEEDS_OFFSET, is_on_another_clock
from feederflex.scenarios.profiles import Profiles


def rows_by_slot(
    sheet: Sheet,
    numbers: list[float | str] | None,
    clock: TimeColumn | None,
    profiles: Profiles,
    slot_minutes: float,
) -> list[int]:
    """Each row's slot: by its number if it has one, with which any time must agree."""
    if numbers is None:
        assert clock
        return slots_of(sheet, clock, profiles.time, slot_minutes)
    slots = _numbered_slots(sheet, numbers, profiles.slots)
    if profiles.time and clock and clock.labels and any(clock.cells):
        _check_times_agree(sheet, clock, slots, profiles.time, slot_minutes)
    return slots


def slots_of(
    sheet: Sheet, column: TimeColumn, labels: tuple[str, ...] | None, slot_minutes: float
) -> list[int]:
    """Which of `labels` each row's time names. No two are the same, but they may leave gaps.

    A time that several slots share, as when the clocks go back, names each of them in turn.
    """
    cells, slot_s = column.cells, 60 * slot_minutes
    if labels is None:
        raise InputError(
            f"{sheet.path}: has a time column, but the scenario's profiles have none; "
            "give a slot column instead, counting from 0"
        )
    if not column.ends and tuple(cells) == labels[: len(cells)]:
        return list(range(len(cells)))
    try:
        asked = column.read(slot_s)
    except UnreadableTime as error:
        raise sheet.refusal(error.row, f"{column.name}: {error}") from None
    known = [
        stamps
        for starts in read_timeline(labels, slot_minutes).readings
        for stamps in _as_stamped(starts, column, slot_s)
    ]
    for row, stamp in enumerate(asked[0]):
        if known and is_on_another_clock(stamp, known[0]):
            raise sheet.refusal(row, f"{column.name}: {cells[row]!r} {NEEDS_OFFSET}")
    matches = [_matched(rows, slots, slot_s) for rows in asked for slots in known]
    whole = [slots for slots in matches if len(slots) == len(cells)]
    if not whole:
        row = max(map(len, matches), default=0)
        edge = "end" if column.ends else "start"
        problem = "is given twice" if cells[row] in cells[:row] else f"is not the {edge} of a slot"
        span = f"one every {slot_minutes:g} minutes from {labels[0]} to {labels[-1]}"
        if not column.ends and row == len(cells) - 1 > 0:
            span += "; if the times end their slots, name the column interval_end or hour_ending"
        raise sheet.refusal(row, f"{column.name}: {cells[row]!r} {problem}; there is {span}")
    # Bare numbers can be hours, minutes or days. A reading that gives the first slots is meant.
    earliest, latest = min(whole, key=max), max(whole, key=max)
    if earliest != latest and max(earliest) >= len(earliest) and not column.ends:
        row = next(row for row, slot in enumerate(earliest) if slot != latest[row])
        either = f"{labels[earliest[row]]} or {labels[latest[row]]}"
        raise sheet.refusal(row, f"{column.name}: {cells[row]!r} could be {either}; write it so")
    return earliest


def _as_stamped(starts: list[Stamp], column: TimeColumn, slot_s: float) -> list[list[Stamp]]:
    """The ways in which such a column could write these slots."""
    first = starts[0]
    if column.elapsed:
        starts = [first._replace(wall_s=first.wall_s + n * slot_s) for n in range(len(starts))]
    if not column.ends:
        return [starts]
    by_old_clock = [start._replace(wall_s=start.wall_s + slot_s) for start in starts]
    return [by_old_clock, [*starts[1:], by_old_clock[-1]]]


def _matched(rows: list[Stamp], slots: list[Stamp], slot_s: float) -> list[int]:
    """The slots of the rows, as far as the first that has none."""
    zoned = rows[0].offset_s is not None and slots[0].offset_s is not None
    dated = rows[0].dated and slots[0].dated
    grain_s = 60 if slot_s >= 300 else 1 if slot_s >= 60 else 0.001

    def key(stamp: Stamp) -> int:
        grains = round((stamp.instant_s if zoned else stamp.wall_s) / grain_s)
        return grains if dated else grains % round(DAY_S / grain_s)

    free: dict[int, deque[int]] = defaultdict(deque)
    for slot, stamp in enumerate(slots):
        free[key(stamp)].append(slot)
    matched: list[int] = []
    for stamp in rows:
        if not free[key(stamp)]:
            break
        slot = free[key(stamp)].popleft()
        if matched and not slot and stamp.wall_s == DAY_S:
            break  # 24:00 ends the day that these slots begin
        # A slot's stray seconds may be left out, but a request may not bring its own.
        seconds = round(stamp.wall_s) % 60
        if grain_s == 60 and seconds not in (0, slots[slot].wall_s % 60):
            break
        # Slots with no date take a request for any day, but not for a mixture of days.
        elapsed_s = (slot - matched[0]) * slot_s if matched else 0
        if stamp.dated and abs(stamp.instant_s - rows[0].instant_s - elapsed_s) > DAY_S / 2:
            break
        matched.append(slot)
    return matched


def _numbered_slots(sheet: Sheet, cells: list[float | str], count: int) -> list[int]:
    rows: dict[int, int] = {}
    for row, cell in enumerate(cells):
        if isinstance(cell, str) or not cell.is_integer() or not 0 <= cell < count:
            raise sheet.wrong_cell(row, "slot", f"must be a whole number from 0 to {count - 1}")
        if (first := rows.setdefault(int(cell), row)) != row:
            raise sheet.refusal(row, f"slot {cell:g} is also on line {sheet.lines[first]}")
    return list(rows)


def _check_times_agree(
    sheet: Sheet, clock: TimeColumn, slots: list[int], labels: tuple[str, ...], slot_minutes: float
) -> None:
    """By the times as written, since one that several slots share may be read as another."""
    by_time = slots_of(sheet, clock, labels, slot_minutes)
    for row, (slot, named) in enumerate(zip(slots, by_time, strict=True)):
        if labels[slot] != labels[named]:
            edge = "end of slot {}, from {}" if clock.ends else "start of slot {}, {}"
            need = f"must be the {edge.format(slot, labels[slot])}"
            raise sheet.refusal(row, f"{clock.name}: {need}, not {shown(clock.cells[row])}")
