"""What really happens in a day, against its forecast."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.profile_table import SLOT
from feederflex.scenarios.inputs.caps import MAX_SLOTS
from feederflex.scenarios.inputs.matching import rows_by_slot
from feederflex.scenarios.inputs.mistakes import Mistakes, RawTable, listed, suggestion
from feederflex.scenarios.inputs.numerals import values_by_mark
from feederflex.scenarios.inputs.schema import ANY_NUMBER
from feederflex.scenarios.inputs.tables import TIME, Sheet, read_table
from feederflex.scenarios.inputs.time_columns import find_times
from feederflex.scenarios.model import KINDS, Scenario
from feederflex.scenarios.profiles import Profiles


def corrected(forecast: Scenario, path: Path, mistakes: Mistakes) -> Profiles:
    """A profile, a slot or a cell that the table leaves out is as it was forecast."""
    profiles = forecast.profiles
    given = columns_in(path, profiles, forecast.slot_minutes, mistakes)
    return replace(profiles, columns={**profiles.columns, **given})


def columns_in(
    table: Path | Sheet, profiles: Profiles, minutes: float, mistakes: Mistakes
) -> dict[str, Array]:
    """Return the profiles that a table names, as forecast in any slot that it leaves out."""
    known_names = [*profiles.columns, SLOT, TIME]
    sheet = table if isinstance(table, Sheet) else read_table(table, known_names, MAX_SLOTS)
    path = sheet.path
    clock = find_times(sheet.columns, (SLOT, *profiles.columns), minutes)
    timing = SLOT, TIME, *(clock.names if clock else ())
    names = [  # remarks are passed over, but not numbers under a misspelt name
        name
        for name, cells in sheet.columns.items()
        if name not in timing and (name in profiles.columns or any(map(values_by_mark, cells)))
    ]
    if unknown := [name for name in names if name not in profiles.columns]:
        hint = suggestion(unknown[0], profiles.columns)
        raise InputError(f"{path}: the scenario has no profile {unknown[0]!r}{hint}")
    if not (names and sheet.lines):
        known = listed(list(profiles.columns)) or "it has none"
        raise InputError(f"{path}: needs rows of one of the scenario's profiles: {known}")
    numbers = sheet.numbers(name for name in (SLOT, *names) if name in sheet.columns)
    if clock or SLOT in numbers:
        slots = rows_by_slot(sheet, numbers.get(SLOT), clock, profiles, minutes)
    elif len(slots := list(range(len(sheet.lines)))) != profiles.slots:
        need = f"a row for each of the {profiles.slots} slots, or a column of {SLOT} or {TIME}"
        raise InputError(f"{path}: has {len(slots)} rows, but needs {need}")
    columns = {name: np.array(profiles.columns[name]) for name in names}
    for name in names:
        for slot, line, cell in zip(slots, sheet.lines, numbers[name], strict=True):
            try:
                columns[name][slot] = columns[name][slot] if cell == "" else ANY_NUMBER.check(cell)
            except ValueError as error:
                mistakes.add(RawTable({}, f"{path}, line {line}"), name, str(error))
    return columns


def aligned(actual: Scenario, forecast: Scenario, path: Path) -> Scenario:
    """With its devices in the forecast's order. Only numbers and profiles may differ."""
    if difference := next(_differences(actual, forecast), None):
        raise InputError(f"{path}: must have the scenario's {difference}")
    places = {device.id: place for place, device in enumerate(forecast.devices)}
    lists = {k: tuple(sorted(getattr(actual, k), key=lambda d: places[d.id])) for k in KINDS}
    return replace(actual, **lists)  # type: ignore[arg-type]


def _differences(actual: Scenario, forecast: Scenario) -> Iterator[str]:
    true, assumed = ((s.profiles.slots, s.slot_minutes) for s in (actual, forecast))
    if true != assumed:
        yield "{} slots of {:g} minutes, not {} of {:g}".format(*assumed, *true)
    if actual.feeder.substation != forecast.feeder.substation:
        yield f"substation, {forecast.feeder.substation}"
    if actual.feeder.phases != forecast.feeder.phases:
        yield f"phases at the source, {forecast.feeder.phases or 'which it does not state'}"
    ours, theirs = (set(_parts(scenario)) for scenario in (forecast, actual))
    if ours != theirs:
        yield f"lines and devices, but only one of the two has {min(ours ^ theirs)}"


def _parts(scenario: Scenario) -> Iterator[str]:
    for line in scenario.feeder.lines:
        yield "a line between {} and {}".format(*sorted([line.from_bus, line.to_bus]))
    for device in scenario.devices:
        mode = f' with mode = "{device.mode}"' if hasattr(device, "mode") else ""
        yield f"{device.noun} {device.id!r} at bus {device.bus}{mode}"
    if scenario.feeder.is_unbalanced:
        yield from _phased_parts(scenario)


def _phased_parts(scenario: Scenario) -> Iterator[str]:
    from feederflex.scenarios.circuit.circuit import Circuit
    from feederflex.scenarios.circuit.legs import pairs_across

    busbars = Circuit(scenario.feeder).busbars
    for bus in busbars.values():
        yield f"conductors {bus.conductors} at bus {bus.name}"
    for regulator in scenario.feeder.regulators:
        state = "live" if regulator.live else "fixed"
        yield f"the {state} regulator {regulator.id!r} at bus {regulator.to_bus}"
    for device in scenario.devices:
        legs = ", ".join(
            sorted("".join(sorted(p)) for p in pairs_across(device, busbars[device.bus]))
        )
        yield f"{device.noun} {device.id!r} across {legs}"
