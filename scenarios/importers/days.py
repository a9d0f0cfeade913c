"""Gives an imported feeder a day: one of the shipped ones, or one from its file's own profiles."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.reader import load
from feederflex.scenarios.importers.conversion import Converted
from feederflex.scenarios.importers.grid import CONSTANT, SUN, Day, Grid
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.profiles import Profiles

SHIPPED = {"clear": "ieee37", "cloudy": "ieee37-cloudy"}
_DEMAND = "load_mixed"

T = TypeVar("T", Load, Pv)


def with_a_day(
    name: str, grid: Grid, found: Converted, profiles: str | None, day: str | None
) -> Scenario:
    shipped = load(SHIPPED[profiles or "clear"])
    loads, fixed, pv = found.loads, found.fixed, found.pv
    if day is not None and (profiles or not (grid.year or grid.day)):
        raise InputError("--day: chooses among a file's own profiles, and none are in use")
    if grid.year and not profiles:
        series, slot_minutes = _own_day(grid, grid.year, found, day, shipped)
    elif grid.day and not profiles:
        series, slot_minutes = _with_sun(grid, grid.day, found, shipped), grid.day.slot_minutes
        loads, fixed, pv = _shaped(loads, grid.day), _shaped(fixed, grid.day), _shaped(pv, grid.day)
    else:
        series, slot_minutes = shipped.profiles, shipped.slot_minutes
        # A negative load is generation, which does not follow demand.
        shaped = {x.id for x in loads if profiles and x.p_kw > 0} - grid.ranged
        loads = [_following(x, _DEMAND if x.id in shaped else None) for x in loads]
        fixed = [_following(unit, None) for unit in fixed]
        pv = [replace(unit, profile=SUN) for unit in pv]
        if grid.day:
            grid.notes.warn(
                "--profiles replaces the file's shapes, under which its load is "
                + _load_range(grid.day, found)
            )
        if profiles:
            grid.notes.add(f"Loads are the file's times {_DEMAND}, on the shipped {profiles} day")
        else:
            grid.notes.add("Loads are constant and PV has a clear day; --profiles shapes the loads")
        for unit in loads + fixed:
            if profiles and unit.p_kw < 0:
                grid.notes.add("Generation that is not PV is constant all day", unit.id)
    devices = (*loads, *fixed), tuple(found.capacitors), tuple(pv), tuple(found.batteries)
    return Scenario(name, slot_minutes, series, found.feeder, *devices)


def _shaped(units: list[T], day: Day) -> list[T]:
    return [cast("T", day.devices.get(unit.id, unit)) for unit in units]


def _load_range(day: Day, found: Converted) -> str:
    sizes: dict[str | None, float] = defaultdict(float)
    for unit in _shaped(found.loads, day):
        sizes[unit.profile] += unit.p_kw
    total = np.sum([kw * day.profiles.series(name) for name, kw in sizes.items()], axis=0)
    return f"{total.min():,.1f} to {total.max():,.1f} kW"


def _with_sun(grid: Grid, day: Day, found: Converted, shipped: Scenario) -> Profiles:
    slots, pv = day.profiles.slots, _shaped(found.pv, day)
    grid.notes.add(f"{day.remark}: {slots:,} slots, with {_load_range(day, found)} of load")
    loads = _shaped(found.loads + found.fixed, day)
    used = {name for unit in loads for name in (unit.profile, unit.q_profile)}
    used |= {unit.profile for unit in pv}
    columns = {name: values for name, values in day.profiles.columns.items() if name in used}
    columns[SUN] = _sun(
        grid, pv, columns, day.slot_minutes * np.arange(slots, dtype=float), shipped
    )
    for unit in pv:
        if unit.profile == SUN:
            grid.notes.add(f"PV with no shape follows the profile {SUN}", unit.id)
    return replace(day.profiles, columns=columns)


def day_error(grid: Grid, found: Converted, scenario: Scenario) -> tuple[float, str] | None:
    """The largest difference from the tool's voltages in the slots that it solved, and where."""
    if not grid.day or not grid.day.solved:
        return None
    errors = {}
    for slot, solved in grid.day.solved.items():
        columns = {name: values[[slot]] for name, values in scenario.profiles.columns.items()}
        one = replace(scenario, profiles=Profiles(1, columns))
        for bus, error in found.errors_in_slot(grid, one, solved).items():
            errors[bus, slot] = math.inf if math.isnan(error) else error
    bus, slot = max(errors, key=errors.__getitem__)
    time = scenario.profiles.time
    when = time[slot] if time else f"{slot * scenario.slot_minutes:g} min"
    return errors[bus, slot], f"at bus {bus} in the slot from {when}"


def _following(load: Load, profile: str | None) -> Load:
    return replace(load, profile=profile, q_profile=None)


def _own_day(
    grid: Grid, year: Profiles, found: Converted, day: str | None, shipped: Scenario
) -> tuple[Profiles, float]:
    assert year.time
    rows_of = defaultdict(list)
    for row, time in enumerate(year.time):
        rows_of[time[:10]].append(row)
    why = "--day chooses another"
    if day is None:
        sunshine = _total(year, [(unit.profile, unit.peak_kw or 0) for unit in found.pv])
        demand = _total(year, [(unit.profile, unit.p_kw) for unit in found.loads])
        most, what = (sunshine, "PV") if sunshine.any() else (demand, "load")
        day = max(rows_of, key=lambda date: most[rows_of[date]].sum())
        why = f"the day with most {what}; {why}"
    elif day not in rows_of:
        raise InputError(f"--day: must be from {min(rows_of)} to {max(rows_of)}, not {day!r}")
    grid.notes.add(f"The profiles are the file's own for {day} ({why})")

    rows = rows_of[day]
    times = tuple(year.time[row] for row in rows)
    minutes = np.array([60 * int(time[11:13]) + int(time[14:16]) for time in times])
    slot_minutes = float(np.median(np.diff(minutes))) if len(rows) > 1 else 24 * 60.0
    used = {name for unit in found.loads + found.fixed for name in (unit.profile, unit.q_profile)}
    used |= {unit.profile for unit in found.pv}
    columns = {name: values[rows] for name, values in year.columns.items() if name in used}
    if CONSTANT in used:
        columns[CONSTANT] = np.ones(len(rows))
    columns[SUN] = _sun(grid, found.pv, columns, minutes, shipped)
    return Profiles(len(rows), columns, times), slot_minutes


def _sun(
    grid: Grid, pv: list[Pv], columns: dict[str, Array], minutes: Array, shipped: Scenario
) -> Array:
    """PV that is placed later shares the weather of the PV that is there."""
    if own := [unit.profile for unit in pv if unit.profile in columns]:
        return columns[own[0]]
    grid.notes.add("The file has no profile of PV, so any PV has the shipped clear day")
    starts = shipped.slot_minutes * np.arange(shipped.profiles.slots)
    return np.interp(minutes, starts, shipped.profiles.columns[SUN]).round(4)


def _total(year: Profiles, units: list[tuple[str | None, float]]) -> Array:
    sizes: dict[str, float] = defaultdict(float)
    for profile, size in units:
        if profile and profile in year.columns:
            sizes[profile] += size
    return sum((size * year.columns[name] for name, size in sizes.items()), np.zeros(year.slots))
