"""Reads `[forecast]`, and checks its ranges against the profiles and the devices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.devices.kind import DeviceKind
from feederflex.scenarios.devices.ranges import limits_at_ends, surely
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.forecast import Forecast
from feederflex.scenarios.format.actual import columns_in
from feederflex.scenarios.inputs.frames import is_table, sheet_of
from feederflex.scenarios.inputs.mistakes import MistakeList, Mistakes, RawTable, shown
from feederflex.scenarios.inputs.schema import ANY_NUMBER
from feederflex.scenarios.inputs.text import composed
from feederflex.scenarios.profiles import Profiles

KEYS = tuple(spec.name for spec in fields(Forecast))


def read_forecast(
    table: RawTable, profiles: Profiles, slot_minutes: float, mistakes: Mistakes
) -> Forecast:
    """Return the ranges, which are sound only if no mistake has been added."""
    for key in table.values:
        if key not in KEYS:
            mistakes.add(table, key, f"unknown key{mistakes.suggestion(key, KEYS)}")
    spread = dict(_spreads(table, profiles, mistakes))
    low, high = (_ends(table, key, profiles, slot_minutes, mistakes) for key in ("low", "high"))
    for key, ends in (("low", low), ("high", high)):
        for name in filter(ends.__contains__, spread):
            problem = f"profile {name!r} has both a spread and a table; keep one of them"
            mistakes.add(table, ("spread", key), problem)
    return Forecast(low, high, spread)


def unkept_limits(
    devices: Sequence[DeviceKind], forecast: Forecast, profiles: Profiles, slot_minutes: float
) -> Iterator[str]:
    """Yield each store whose level no one plan can keep within its limits on every day."""
    ranges = forecast.ranges(profiles)
    for item in devices:
        for name, ends in limits_at_ends(item, profiles, ranges, slot_minutes):
            if not ends[0].store:
                break
            device = surely(item, item.limits(profiles, slot_minutes), ends)
            assert device.store
            slot = device.store.first_unkept_slot(device.lower[0], device.upper[0])
            if slot is not None:
                yield (
                    f"the range of profile {name!r} is too wide for {item.noun} {item.id!r}: "
                    f"no one plan keeps its limits at both ends of it, by slot {slot}"
                )


def _spreads(
    table: RawTable, profiles: Profiles, mistakes: Mistakes
) -> Iterator[tuple[str, float]]:
    given = table.values.get("spread", {})
    if not isinstance(given, Mapping):
        problem = f"must name each profile, as in {{ pv = 0.2 }}, not {shown(given)}"
        mistakes.add(table, "spread", problem)
        return
    for written, value in given.items():
        name = composed(str(written))
        if name not in profiles.columns:
            hint = mistakes.suggestion(name, profiles.columns)
            mistakes.add(table, "spread", f"the scenario has no profile {name!r}{hint}")
            continue
        try:
            share = float(ANY_NUMBER.check(value))
        except ValueError as error:
            mistakes.add(table, "spread", f"profile {name!r}: {error}")
            continue
        if 0 <= share <= 1:
            yield name, share
            continue
        hint = f"; for {share:g}%, write {share / 100:g}" if 1 < share <= 100 else ""
        problem = f"profile {name!r}: must be a share from 0 to 1, not {shown(value)}{hint}"
        mistakes.add(table, "spread", problem)


def _ends(
    table: RawTable, key: str, profiles: Profiles, slot_minutes: float, mistakes: Mistakes
) -> dict[str, Array]:
    """Read the table of lows or of highs, from a file or from its own columns."""
    given = table.values.get(key)
    if given is None:
        return {}
    if not (isinstance(given, Path) or is_table(given)):
        mistakes.add(table, key, f"must be a CSV's path, not {shown(given)}")
        return {}
    try:
        source = given if isinstance(given, Path) else sheet_of(given, key)
        columns = columns_in(source, profiles, slot_minutes, mistakes)
    except MistakeList:
        raise
    except InputError as error:
        mistakes.add(table, key, str(error).removeprefix(f"{key}: "))
        return {}
    side, holder = (1, "above") if key == "low" else (-1, "below")
    for name, ends in columns.items():
        usual = profiles.columns[name]
        if len(wrong := np.flatnonzero(side * (ends - usual) > 0)):
            slot, more = wrong[0], f", and so in {len(wrong) - 1} more" * (len(wrong) > 1)
            when = f" ({profiles.time[slot]})" if profiles.time else ""
            where = f" of {given}" if isinstance(given, Path) else ""
            problem = (
                f"profile {name!r}{where} is {ends[slot]:.12g} in slot {slot}{when}, "
                f"{holder} its forecast of {usual[slot]:.12g}{more}"
            )
            mistakes.add(table, key, problem)
    return columns
