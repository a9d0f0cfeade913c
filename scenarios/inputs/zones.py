"""What the world's clocks did. A table seldom names its zone, so any zone will do."""

import functools
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo

from feederflex.scenarios.inputs.stamps import DAY_S, HOUR_S, Stamp

NEEDS_OFFSET = "names a zone that is not the profiles'; write its offset from UTC, as in +02:00"


def zones_changing(before: Stamp, after: Stamp, slot_s: float) -> int:
    """In how many zones a change of the clocks put these two times one slot apart."""
    shift_s = abs(after.instant_s - before.instant_s - slot_s)
    if not before.dated or shift_s not in (HOUR_S, HOUR_S / 2):
        return 0
    if before.offset_s is not None:  # only slots of whole days stretch with the clocks
        return slot_s % DAY_S == 0 and after.wall_s - before.wall_s == slot_s

    def fits(zone: tzinfo, fold: int) -> bool:
        start = before.wall.replace(tzinfo=zone, fold=fold)
        end_utc = start - (start.utcoffset() or timedelta()) + timedelta(seconds=slot_s)
        exists = zone.fromutc(end_utc - timedelta(seconds=slot_s)) == start
        return exists and zone.fromutc(end_utc).replace(tzinfo=None) == after.wall

    return sum(fits(zone, 0) or fits(zone, 1) for zone in _zones())


def share_a_zone(*stamps: Stamp) -> bool:
    """Whether some zone had each one's offset at its instant."""
    instants = [datetime.fromtimestamp(stamp.instant_s, UTC) for stamp in stamps]
    offsets = [timedelta(seconds=stamp.offset_s or 0) for stamp in stamps]
    return any([at.astimezone(zone).utcoffset() for at in instants] == offsets for zone in _zones())


def is_on_another_clock(stamp: Stamp, slots: Sequence[Stamp]) -> bool:
    """Whether a time names a zone, such as CEST, that the slots' offsets from UTC do not fit."""
    if not stamp.zone or slots[0].offset_s is None:
        return False
    return not any(stamp.zone in _names_of_clock(slot) for slot in (slots[0], slots[-1]))


@functools.lru_cache(maxsize=8)
def _names_of_clock(stamp: Stamp) -> set[str]:
    """The names and initials of the zones that had this offset at this instant."""
    instant = datetime.fromtimestamp(stamp.instant_s, UTC)
    names = set()
    for zone in _zones():
        local = instant.astimezone(zone)
        if local.utcoffset() == timedelta(seconds=stamp.offset_s or 0):
            names |= {str(zone).casefold(), str(local.tzname()).casefold()}
    return names


@functools.cache
def _zones() -> list[tzinfo]:
    import zoneinfo

    return [zoneinfo.ZoneInfo(name) for name in sorted(zoneinfo.available_timezones())]
