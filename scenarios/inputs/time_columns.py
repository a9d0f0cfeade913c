"""Finds the columns that time a table's rows, and what their headings say of them."""

import contextlib
import re
from collections.abc import Collection, Mapping
from itertools import groupby, pairwise
from typing import NamedTuple

from feederflex.scenarios.inputs.delimited import folded
from feederflex.scenarios.inputs.stamps import (
    DAY_S,
    HOUR_S,
    Stamp,
    UnreadableTime,
    are_dated,
    are_spans,
    readings,
)
from feederflex.scenarios.inputs.tables import TIME, counts_rows, holds_times
from feederflex.scenarios.inputs.zones import zones_changing

Columns = Mapping[str, list[str]]

# The words of a heading, by what they say. They may be run together, as in INTERVALENDTIME.
_WORDS = {
    "end": "ending|ended|ende|ends|end|until|till|stop|bis|fin|he|to",
    "start": "starting|start|beginning|beginn|begin|anfang|from|von|hb",
    "hour": "hours|hour|hrs|hr|stunde|heure|hora|he|hb|h",
    "minute": "minutes|minute|mins|min",
    "second": "seconds|second|secs|sec|s",
    "stamp": "timestamp|datetime|zeitstempel|unix|epoch|ts",
    "date": "date|day|datum|fecha|data|dt",
    "other": "time|stamp|zeit|intervall|interval|period|slot|of|the|year|local|utc|gmt|ms|us|ns"
    "|delivery|trading|trade|operating|oper|opr|market|valid|[ecmp][sdp]t|ces?t",
}
_WORD = re.compile("|".join(sorted("|".join(_WORDS.values()).split("|"), key=len, reverse=True)))
_UNITS_S = {"hour": HOUR_S, "minute": 60, "second": 1}
_DATE_HEADINGS = ("date", "day", "datum", "fecha", "data")
_MAYBE_A_CLOCK = re.compile(r"(date_?)?time(_?stamp)?(_[a-z]+)?|date")
# Alone, these may as well be a height, a humidity or a minimum.
_ABBREVIATIONS = ("h", "hr", "hb", "he", "s", "sec", "min")
_MARKED_HOUR = re.compile(r"(?i)^(?:he ?)?(\d+) ?[*xab]?$")  # markets mark the repeated hour
_MIDNIGHT = re.compile(r"(?i)0?0:00(:00)?|12:00(:00)? ?am")


class TimeColumn(NamedTuple):
    """One column, or several read as one."""

    names: list[str]
    cells: list[str]
    ends: bool = False  # each time is the end of its slot
    labels: bool = True  # or else it is only held against the slots
    stamps: list[list[Stamp]] | None = None  # its readings, if the cells alone do not give them
    elapsed: bool = False  # it counts the hours of a day straight through a change of the clocks

    @property
    def name(self) -> str:
        return " and ".join(self.names)

    def read(self, slot_s: float) -> list[list[Stamp]]:
        """Return every way to read it. An end may be given as the slot's last minute or second."""
        found = self.stamps or readings(self.cells)
        if not self.ends or slot_s < 300:
            return found
        for short_s in (1, 60):
            if all(round(stamp.wall_s + short_s) % 300 == 0 for stamp in found[0]):
                return [_added(row, [Stamp(short_s)] * len(row)) for row in found]
        return found


def find_times(columns: Columns, taken: Collection[str], slot_minutes: float) -> TimeColumn | None:
    """Find the times of the rows, among the columns that are not `taken` for something else."""
    free = {name: cells for name, cells in columns.items() if name == TIME or name not in taken}
    names = sorted(free, key=lambda name: (name != TIME, _ends(name)))
    for name in names:
        if name == TIME or (holds_times(free[name]) and not _holds_days(free[name], free)):
            return _read_clock_column(name, free)
    said = {name: _meanings_of(name) for name in names if _is_about_time(name) and free[name]}
    for kind in ("stamp", "hour", "minute", "second", "start", "end"):
        for name in (name for name in said if kind in said[name]):
            with contextlib.suppress(UnreadableTime):
                if column := _read_number_column(name, free, 60 * slot_minutes):
                    return column
    # A heading such as time_step or date times the rows only if it tells them all apart.
    for name in (name for name in names if _MAYBE_A_CLOCK.fullmatch(folded(name))):
        cells = [cell.removesuffix(".0") for cell in free[name]]
        with contextlib.suppress(UnreadableTime):
            is_daily = slot_minutes * 60 >= DAY_S and are_dated(cells)
            if (is_daily or len(set(cells)) == len(cells)) and readings(cells):
                return TimeColumn([name], cells, labels=False)
    return None


def may_be_a_clock(heading: str) -> bool:
    """Tell whether `find_times` would look at a column of numbers under this heading."""
    name = folded(heading)
    return _is_about_time(heading) or name == "month" or bool(_MAYBE_A_CLOCK.fullmatch(name))


def _pieces(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:100])
    return re.findall(r"[^\W_]+", spaced.casefold())


def _meanings_of(heading: str) -> set[str]:
    """Return the keys of `_WORDS` for the words in a heading."""
    known = (piece for piece in _pieces(heading) if not _WORD.sub("", piece))
    words = [word for piece in known for word in _WORD.findall(piece)]
    return {kind for kind, own in _WORDS.items() for word in words if re.fullmatch(own, word)}


def _is_about_time(heading: str) -> bool:
    """Tell whether every word of a heading is about time, which is not so for sun_hours."""
    return not any(_WORD.sub("", piece) for piece in _pieces(heading))


def _ends(heading: str) -> bool:
    """Tell whether a heading says that its times end their slots."""
    return _meanings_of(heading) & {"start", "end"} == {"end"}


def _holds_days(cells: list[str], columns: Columns) -> bool:
    """Tell whether a column holds only dates, which a spreadsheet saves as midnights."""
    at_midnight = all(cell.endswith((" 00:00:00", "T00:00:00", " 00:00")) for cell in cells)
    return at_midnight and len(set(cells)) < len(cells) and len(columns) > 1


def _date_columns(columns: Columns) -> list[str]:
    names = (name for name in columns if "date" in _meanings_of(name) and _is_about_time(name))
    return sorted(names, key=_ends)


def _read_clock_column(name: str, columns: Columns) -> TimeColumn:
    """Read a column of clock times, joined to the dates of another column if there is one."""
    times = columns[name]
    ends = _ends(name) and not are_spans(times)
    for other in _date_columns(columns):
        if other != name and (ends or folded(other) in _DATE_HEADINGS):
            days = [re.sub(r"[ T]00:00(:00)?$", "", day) for day in columns[other]]
            joined = [f"{day} {time}" for day, time in zip(days, times, strict=True)]
            for row in range(1, len(days)):
                if ends and _MIDNIGHT.fullmatch(times[row]) and days[row] == days[row - 1]:
                    joined[row] = f"{days[row]} 24:00"
            if are_dated(joined) and not are_dated(times):
                return TimeColumn([name], joined, ends)
    return TimeColumn([name], times, ends)


def _read_number_column(name: str, columns: Columns, slot_s: float) -> TimeColumn | None:
    """Read numbers in the unit that their heading names, with any columns of dates and minutes."""
    said, names = _meanings_of(name), [name]
    unit_s = next((_UNITS_S[kind] for kind in _UNITS_S if kind in said), None)
    cells = [_MARKED_HOUR.sub(r"\1", cell.removesuffix(".0")) for cell in columns[name]]
    found = readings(cells, unit_s)
    steps = [b.wall_s - a.wall_s for a, b in pairwise(found[0]) if a != b]
    if dated := [stamps for stamps in found if stamps[0].dated]:
        found = dated
    elif unit_s is None:
        if not _MAYBE_A_CLOCK.fullmatch(folded(name)) or counts_rows(cells):
            return None
    elif name.casefold() in _ABBREVIATIONS and not _is_regular(steps, unit_s):
        return None
    elif unit_s == HOUR_S and (finer := _finer_columns(columns)):
        names += finer
        for other in finer:
            part = readings(columns[other], 60 if "minute" in _meanings_of(other) else 1)[0]
            found = [_added(stamps, part) for stamps in found]
    elif len(set(cells)) == 1 < len(cells) and (unit_s < HOUR_S or "hours" in name.casefold()):
        return None  # the length of a slot, perhaps
    elif unit_s == HOUR_S:
        found = [_spread(stamps, slot_s, _ends(name)) for stamps in found]
    elif len(set(cells)) < len(cells) and max(s.wall_s for s in found[0]) <= 60 * unit_s:
        return None  # the minute of an hour that is not given

    found_in_a_day = [row for row in found if max(s.wall_s for s in row) <= DAY_S + HOUR_S]
    date_names, dates = _dates(columns) if found_in_a_day else ([], [])
    if dates:
        names = date_names + names
        pairs = [(days, times) for days in dates for times in found_in_a_day]
        counted = [stamps for pair in pairs if (stamps := _counted_through(*pair))]
        found, elapsed = counted or [_added(*pair) for pair in pairs], bool(counted)
    else:
        elapsed = unit_s == HOUR_S and found[0][-1].wall_s == DAY_S + HOUR_S
    texts = [" ".join(row) for row in zip(*(columns[name] for name in names), strict=True)]
    # Which day an end date covers, or which hour its minutes fall in, conventions differ.
    is_clear = slot_s < DAY_S and not elapsed and not (_ends(name) and names[-1] != name)
    labels = is_clear and bool(said & {"start", "end"})
    return TimeColumn(names, texts, _ends(name), labels, found, elapsed)


def _is_regular(steps_s: list[float], unit_s: int) -> bool:
    return len(steps_s) > 2 and steps_s.count(unit_s) > 0.75 * len(steps_s)


def _finer_columns(columns: Columns) -> list[str]:
    """Name the columns of minutes and seconds that go with a column of hours."""
    return [
        name
        for name, cells in columns.items()
        if re.fullmatch(r"(?i)min(utes?)?|sec(onds?)?", name)
        and all(re.fullmatch(r"[0-5]?\d(\.0)?", cell) for cell in cells)
        and len(set(cells)) > 1
    ]


def _added(stamps: list[Stamp], parts: list[Stamp]) -> list[Stamp]:
    return [a._replace(wall_s=a.wall_s + b.wall_s) for a, b in zip(stamps, parts, strict=True)]


def _spread(hours: list[Stamp], slot_s: float, ends: bool) -> list[Stamp]:
    """Give the rows that share a whole hour the times of its slots, in turn."""
    runs = [(hour, len(list(rows))) for hour, rows in groupby(hours)]
    each = round(HOUR_S / slot_s)
    if each < 2 or len(runs) > 0.75 * len(hours) or any(hour.wall_s % HOUR_S for hour in hours):
        return hours
    spread: list[Stamp] = []
    for hour, count in runs:
        start_s = hour.wall_s + (slot_s - HOUR_S) if ends else hour.wall_s
        missing = 0 if spread else -count % each  # a table may begin within an hour
        spread += [Stamp(start_s + (missing + row) % each * slot_s) for row in range(count)]
    return spread


def _dates(columns: Columns) -> tuple[list[str], list[list[Stamp]]]:
    """Return the names of the columns that give each row's day, and every way to read them."""
    choices = [([name], columns[name]) for name in _date_columns(columns)]
    parts = [name for part in ("year", "month", "day") for name in columns if folded(name) == part]
    if len(parts) == 3:
        rows = [[cell.removesuffix(".0") for cell in columns[name]] for name in parts]
        # A typical year takes each month from another year, so its dates do not run on.
        steps = zip(pairwise(rows[0]), rows[1], strict=False)
        if all(year == following or month == "12" for (year, following), month in steps):
            choices.append((parts, list(map("-".join, zip(*rows, strict=True)))))
    for names, cells in choices:
        with contextlib.suppress(UnreadableTime):
            if found := [
                [Stamp(day.wall_s - day.wall_s % DAY_S, True) for day in days]
                for days in readings(cells)
                if days[0].dated
            ]:
                return names, found
    return [], []


def _counted_through(days: list[Stamp], hours: list[Stamp]) -> list[Stamp] | None:
    """Return the times on a clock that never changes, if any day counts 23 or 25 hours."""
    stamps: list[Stamp] = []
    shift_s, is_counted = 0.0, False
    for day, rows in groupby(zip(days, hours, strict=True), key=lambda pair: pair[0]):
        times = [hour.wall_s for _, hour in rows]
        steps = {after - before for before, after in pairwise(times)}
        length_s = len(times) * steps.pop() if len(steps) == 1 else DAY_S
        next_day = day._replace(wall_s=day.wall_s + DAY_S)
        stamps += [Stamp(day.wall_s + shift_s + time, True) for time in times]
        if times[0] <= HOUR_S and length_s > 0 and zones_changing(day, next_day, length_s):
            shift_s, is_counted = shift_s + length_s - DAY_S, True
    return stamps if is_counted else None
