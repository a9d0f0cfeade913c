"""Reads a column of times in the usual spellings.

Where a spelling can mean several things, as 01/02/2024 or 0.25 can, every meaning is returned.
The caller knows the slots, which rule most of them out.
"""

import contextlib
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple

from feederflex.scenarios.inputs.mistakes import shown

HOUR_S, DAY_S = 3600, 86_400
_YEAR_S = 366 * DAY_S
_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_EPOCH_DAYS = (_EPOCH - datetime(1899, 12, 30)).days
_LONGEST_SPELLING = 100
_EXAMPLES = "such as 13:45 or 2024-06-21 13:45"
_YEARS = range(1800, 3000)

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ?")
_DATES = [
    re.compile(rf"{pattern}(?:$|t|_|:(?=\d{{4}})|,? (?:at )?)")
    for pattern in (
        r"(?P<y>\d{4})(?P<mark>[-/.])(?P<m>\d\d?)(?P=mark)(?P<d>\d\d?)",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
        r"(?P<d>\d\d?)\. ?(?P<m>\d\d?)\. ?(?P<y>\d{4}|\d\d)",
        r"(?P<d>\d\d?)(?P<either>[-/])(?P<m>\d\d?)(?P=either)(?P<y>\d{4}|\d\d)",
        rf"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<m>{_MONTH}),?[-/ ]?(?P<y>\d{{4}}|\d\d)",
        rf"(?P<m>{_MONTH})[- ](?P<d>\d\d?)(?:st|nd|rd|th)?,?[- ](?P<y>\d{{4}}|\d\d)",
    )
]
_CLOCK = re.compile(
    r"""(?:\d{1,3}\ days?,?\ )?
    (?: (?P<h>\d{1,3}) (?: [:.h](?P<m>\d\d) (?:[:.](?P<s>\d\d(?:[.,]\d+)?))? )?
      | (?P<hh>\d\d?)(?P<mm>\d\d)(?P<ss>\d\d)? )
    \ ?(?: (?P<half>[ap])\.?\ ?m\.? | h | uhr )?
    \ ?(?P<utc>z|utc|gmt)?
    (?: (?P<sign>[-+])(?P<zone_h>[01]?\d):?(?P<zone_m>[0-5]\d)? )?
    (?: \ \(?(?P<initials>[a-z]{1,4}[tz])\)? )?  # these are not unique, so they give no offset
    (?: \ ?\[?(?P<zone>[a-z]+(?:/[a-z_-]+)+)\]? )?
    """,
    re.VERBOSE,
)
_INTERVAL = re.compile(r" - | to | ?[–—] ?")
_CLOCK_INTERVAL = re.compile(r"(.*\d:\d\d(?::\d\d)?)-(\d\d?:\d\d(?::\d\d)?)$")
_NUMBER = re.compile(r"\d+([.,]\d*)?(e[-+]?\d\d?)?")


class Stamp(NamedTuple):
    """One time, as it was read from a cell."""

    wall_s: float  # as the clock shows it: since 1970 if dated, or else since midnight
    dated: bool = False
    offset_s: int | None = None  # from UTC
    zone: str = ""  # its name or initials in lower case, if it has those and no offset

    @property
    def instant_s(self) -> float:
        return self.wall_s - (self.offset_s or 0)

    @property
    def wall(self) -> datetime:
        return _EPOCH + timedelta(seconds=self.wall_s if self.dated else self.wall_s % DAY_S)

    def label(self) -> str:
        """Write it in ISO 8601, with seconds only where there are any."""
        wall = self.wall
        precision = "milliseconds" if wall.microsecond else "seconds" if wall.second else "minutes"
        text = wall.isoformat(" ", precision) if self.dated else wall.time().isoformat(precision)
        if self.offset_s is None:
            return text
        hours, minutes = divmod(abs(self.offset_s) // 60, 60)
        return f"{text}{'-' if self.offset_s < 0 else '+'}{hours:02}:{minutes:02}"


class UnreadableTime(ValueError):
    def __init__(self, cells: Sequence[str], row: int, problem: str) -> None:
        super().__init__(f"{problem}, not {shown(cells[row])}")
        self.row = row


def readings(cells: Sequence[str], unit_s: int | None = None) -> list[list[Stamp]]:
    """Return every way to read the whole column, the likeliest first, or raise UnreadableTime.

    `unit_s` is that of bare numbers, if it is known.
    """
    texts = _starts(list(map(_plain, cells)))
    found: list[list[Stamp]] = []
    furthest = 0
    for read in _readers(texts, unit_s):
        stamps: list[Stamp] = []
        with contextlib.suppress(ValueError):
            for text in texts:
                if len(text) > _LONGEST_SPELLING:
                    break
                stamps.append(read(text))
        furthest = max(furthest, len(stamps))
        if len(stamps) == len(texts) and stamps not in found:
            found.append(stamps)
    if not found:
        like = "like those above it" if furthest else _EXAMPLES
        raise UnreadableTime(cells, furthest, f"must be a time {like}")
    for row, stamp in enumerate(found[0]):
        if stamp.dated != found[0][0].dated:
            raise UnreadableTime(cells, row, "must have a date in every row or in none")
        if (stamp.offset_s is None) != (found[0][0].offset_s is None):
            raise UnreadableTime(cells, row, "must have an offset from UTC in every row or in none")
    return found


def meanings(moment: str) -> list[Stamp]:
    """Return every way to read one time by itself. With no steps to go by, 7 is 07:00."""
    text = _plain(moment)
    if are_spans([text]):
        raise ValueError(f"must be one time, not the span {moment!r}; write an offset as -0500")
    found = [stamp for (stamp,) in readings([moment]) if stamp.dated]
    if not found and "day" not in _WEEKDAY.sub("day", text):
        with contextlib.suppress(ValueError):
            found = [stamp for stamp in [_read_clock(text)] if stamp.wall_s <= DAY_S]
    if not found:
        raise UnreadableTime([moment], 0, f"must be a time {_EXAMPLES}")
    return found


def without_zone_name(moment: str) -> str:
    """Remove the name or initials of a time's zone, unless it also has an offset."""
    with contextlib.suppress(ValueError):
        while zone := meanings(moment)[0].zone:
            moment = moment[: moment.casefold().rindex(zone)].rstrip(" ([")
    return moment


def _plain(cell: str) -> str:
    return " ".join(cell.casefold().replace("−", "-").split())


def _starts(texts: list[str]) -> list[str]:
    """Replace each span by its start.

    13:00-14:00 could also be a time with an offset. It is a span if its end moves on from row to
    row.
    """
    dashed = [match for text in texts if (match := _CLOCK_INTERVAL.match(text[:_LONGEST_SPELLING]))]
    starts, ends = ({match[part] for match in dashed} for part in (1, 2))
    is_undated = all(len(start) <= len("00:00:00") for start in starts)
    if len(ends) > 2 or (is_undated and len(ends) == len(starts)):
        texts = [_CLOCK_INTERVAL.sub(r"\1", text[: _LONGEST_SPELLING + 1]) for text in texts]
    return [_INTERVAL.split(text)[0] for text in texts]


def are_spans(cells: Sequence[str]) -> bool:
    texts = list(map(_plain, cells))
    return _starts(texts) != texts


def are_dated(cells: Sequence[str]) -> bool:
    try:
        return bool(cells) and readings(cells)[0][0].dated
    except UnreadableTime:
        return False


def _readers(texts: list[str], known_s: int | None) -> list[Callable[[str], Stamp]]:
    """Return the ways to read cells like these, the likeliest first. `known_s` is their unit."""
    if not texts or not _NUMBER.fullmatch(texts[0]):
        return [_read_written, lambda text: _read_written(text, month_first=True)]
    has_fractions = not all(map(str.isdigit, texts))
    unix = {
        unit_s: _count_reader(unit_s, 1e8 / unit_s, 5e9 / unit_s, zero_s=0, offset_s=0)
        for unit_s in (1, 1e-3, 1e-6, 1e-9)
    }
    if known_s == HOUR_S:  # "hour" also heads 1345, 13.45 and a spreadsheet's share of a day
        is_packed = has_fractions or max(map(len, texts)) > 2
        ways = [_count_reader(HOUR_S, 0, _YEAR_S / HOUR_S)]
        if is_packed:
            ways.append(_read_packed)
        if has_fractions:  # shares of a day
            ways.append(_count_reader(DAY_S, 0, 1))
        return ways
    if known_s:
        ways = [_count_reader(known_s, 0, _YEAR_S / known_s)]
        if known_s == 1:
            ways.append(unix[1])
        return ways
    ways = [_count_reader(DAY_S, 20_000, 80_000, zero_s=-_SPREADSHEET_EPOCH_DAYS * DAY_S)]
    ways += [_count_reader(unit_s, 0, _YEAR_S / unit_s) for unit_s in (HOUR_S, 60, 1)]
    if has_fractions:
        ways.append(_count_reader(DAY_S, 0, _YEAR_S / DAY_S))
    return [*ways, _read_packed, *unix.values()]


def _read_written(text: str, month_first: bool = False) -> Stamp:
    """Read a clock time, with or without a date before it."""
    start = _WEEKDAY.sub("", text)
    for pattern in _DATES:
        if match := pattern.match(start):
            clock = _read_clock(start[match.end() :] or "0:00")
            if clock.wall_s > DAY_S:
                raise ValueError(text)
            return clock._replace(wall_s=_midnight_s(match, month_first) + clock.wall_s, dated=True)
    return _read_clock(start)


def _midnight_s(match: re.Match[str], month_first: bool) -> int:
    year, day = int(match["y"]), int(match["d"])
    month = int(match["m"]) if match["m"].isdigit() else _MONTHS.index(match["m"][:3]) + 1
    if month_first and "either" in match.re.groupindex:
        day, month = month, day
    if len(match["y"]) == 2:
        year += 2000 if year < 69 else 1900  # as POSIX has it
    if year not in _YEARS:
        raise ValueError(year)
    return (date(year, month, day) - _EPOCH.date()).days * DAY_S


def _read_clock(text: str) -> Stamp:
    """Read a time of day, with any offset or zone."""
    match = _CLOCK.fullmatch(text)
    if not match:
        raise ValueError(text)
    hour, minute = int(match["h"] or match["hh"]), int(match["m"] or match["mm"] or 0)
    second = float((match["s"] or match["ss"] or "0").replace(",", "."))
    if minute >= 60 or second >= 60 or (match["half"] and hour > 12):
        raise ValueError(text)
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    offset_s = 0 if match["utc"] else None
    if match["sign"]:
        size_s = HOUR_S * int(match["zone_h"]) + 60 * int(match["zone_m"] or 0)
        offset_s = -size_s if match["sign"] == "-" else size_s
    zone = (match["zone"] or match["initials"] or "") if offset_s is None else ""
    return Stamp(HOUR_S * hour + 60 * minute + second, offset_s=offset_s, zone=zone)


def _read_packed(text: str) -> Stamp:
    """Read a time that looks like a number: 202406211345, 1345 or 13.45."""
    if len(text) in (10, 12, 14) and text.isdigit():
        return _read_written(f"{text[:8]} {text[8:]}")
    stamp = _read_written(text.zfill(4) if text.isdigit() else text)
    if not stamp.dated and (stamp.wall_s > DAY_S or len(text) > 5):
        raise ValueError(text)
    return stamp


def _count_reader(
    unit_s: float, low: float, high: float, zero_s: int | None = None, offset_s: int | None = None
) -> Callable[[str], Stamp]:
    """Make a reader of numbers that count units since the date `zero_s`, or since midnight.

    It refuses a number that is not between `low` and `high`.
    """

    def read(text: str) -> Stamp:
        number = float(text.replace(",", "."))
        if not low <= number <= high:
            raise ValueError(text)
        # A fraction of a day or an hour is seldom saved to better than a second.
        seconds = round(unit_s * number, 0 if unit_s >= HOUR_S else 3)
        return Stamp(seconds + (zero_s or 0), zero_s is not None, offset_s)

    return read
