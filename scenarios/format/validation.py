"""Turns a draft into a Scenario, or reports all that is wrong with it.

A check that rests on something already found faulty is skipped, so one mistake is one message.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from feederflex.scenarios.devices.kind import OUT_OF_REACH, PROFILE
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format import unbalanced
from feederflex.scenarios.format.draft import Draft, name_in
from feederflex.scenarios.format.forecast import read_forecast, unkept_limits
from feederflex.scenarios.format.keys import (
    FEEDER,
    FEEDER_LISTS,
    HEADING,
    ITEMS,
    NAMED_BY,
    OBJECTIVE,
)
from feederflex.scenarios.format.profile_table import read_profiles, with_checked_time
from feederflex.scenarios.format.topology import check_tree
from feederflex.scenarios.inputs.caps import check_size
from feederflex.scenarios.inputs.frames import is_table, sheet_of
from feederflex.scenarios.inputs.mistakes import MistakeList, Mistakes, RawTable, shown
from feederflex.scenarios.inputs.schema import Schema
from feederflex.scenarios.model import KINDS, Line, Objective, Scenario
from feederflex.scenarios.profiles import Profiles

_VOLTAGE_LIMITS = "v_min_pu", "v_max_pu"
_NEEDS_RISING_VOLTAGES = (
    "leaves devices at different points between their set-points, so the limits hold only if "
    "every voltage rises with every injection"
)


def validated(draft: Draft, mistakes: Mistakes) -> Scenario | None:
    """Check a draft and build its scenario, which is sound only if no mistake has been added."""
    if draft.is_unbalanced:
        unbalanced.add_implied_lines(draft)
    devices = [table for kind in KINDS for table in draft.lists[kind]]
    size = {"buses": len(draft.lists["lines"]) + 1, "devices": len(devices)}
    check_size(draft.heading.source, **size)

    heading = HEADING.build(draft.heading, mistakes)
    without_lines = replace(draft.feeder, values={**draft.feeder.values, "lines": ()})
    feeder = None if "feeder" in draft.broken else FEEDER.build(without_lines, mistakes)
    objective = OBJECTIVE.build(draft.objective, mistakes)
    items: dict[str, Any] = {
        kind: tuple(schema.build(table, mistakes) for table in draft.lists[kind])
        for kind, schema in ITEMS.items()
    }
    if draft.is_unbalanced:
        _check_equipment(draft, mistakes)
    else:
        unbalanced.check_balanced(draft, mistakes)
    _check_unique_ids(devices, mistakes)
    _check_unique_ids(draft.lists["lines"], mistakes)
    _check_unique_ids(draft.lists["products"], mistakes)
    _check_unique_ids(draft.lists["buses"], mistakes, "name")
    sound = [
        (table, device)
        for name, kind in KINDS.items()
        for table, device in zip(draft.lists[name], items[name], strict=True)
        if all(_check_rising(ITEMS[name], table, keys, mistakes) for keys in kind.rising) and device
    ]
    if _check_rising(FEEDER, draft.feeder, _VOLTAGE_LIMITS, mistakes):
        for bus in draft.lists["buses"]:
            _check_own_limits(bus, draft, mistakes)
    if "lines" not in draft.broken:
        _check_network(draft, devices, mistakes)
    uses = list(_profile_uses(draft))
    profiles, used = _profiles(draft, uses, mistakes), {name for *_, name in uses}
    if not (heading and feeder and objective and profiles):
        return None
    check_size(draft.heading.source, **size, slots=profiles.slots)
    # A device's own check takes its profiles as sound.
    if all(name in profiles.columns and np.isfinite(profiles.ranges[name]).all() for name in used):
        for table, device in sound:
            for key, problem in device.mistakes(profiles, heading.slot_minutes):
                if not (draft.is_actual and problem.startswith(OUT_OF_REACH)):
                    mistakes.add(table, key, problem)
    objective = replace(objective, products=items.pop("products"))
    for table, product in zip(draft.lists["products"], objective.products, strict=True):
        if product:
            for key, problem in product.mistakes(profiles, heading.slot_minutes):
                mistakes.add(table, key, problem)
    if objective.utility == "reserve" and "products" not in draft.broken:
        _check_reserve(objective, draft.objective, mistakes)
    lists: dict[str, Any] = {kind: items.pop(kind) for kind in FEEDER_LISTS}
    feeder = replace(feeder, **lists)
    if objective.recharge and (obstacle := feeder.obstacle_to_recharge(objective.ordering)):
        mistakes.add(draft.objective, "recharge", f"{_NEEDS_RISING_VOLTAGES}, {obstacle}")
    scenario = Scenario(
        heading.name, heading.slot_minutes, profiles, feeder, objective=objective, **items
    )
    if feeder.is_unbalanced and not mistakes:
        from feederflex.scenarios.format.misfits import check_circuit

        check_circuit(draft, scenario, mistakes)
    if draft.forecast.values and not draft.is_actual:  # what came to pass is certain
        return _with_forecast(scenario, draft.forecast, mistakes)
    return scenario


def _with_forecast(scenario: Scenario, table: RawTable, mistakes: Mistakes) -> Scenario:
    profiles, minutes = scenario.profiles, scenario.slot_minutes
    forecast = read_forecast(table, profiles, minutes, mistakes)
    if not mistakes:
        for problem in unkept_limits(scenario.devices, forecast, profiles, minutes):
            mistakes.add(table, (), problem)
    return replace(scenario, forecast=forecast)


def _check_equipment(draft: Draft, mistakes: Mistakes) -> None:
    unbalanced.check_keys(draft, mistakes)
    # A regulator names either of these by its id.
    _check_unique_ids(draft.lists["transformers"] + draft.lists["elements"], mistakes)
    for kind in ("line_codes", "regulators", "shunts", "levels"):
        _check_unique_ids(draft.lists[kind], mistakes, NAMED_BY[kind])
    for table in draft.lists["regulators"]:
        _check_rising(ITEMS["regulators"], table, ("min_tap", "max_tap"), mistakes)


def _check_reserve(objective: Objective, table: RawTable, mistakes: Mistakes) -> None:
    if not objective.products:
        mistakes.add(table, "products", 'missing: utility = "reserve" needs at least one')
    elif all(objective.products) and not any(product.price for product in objective.products):
        mistakes.add(table, "products", "every price is 0, so there is nothing to earn")
    if objective.weights:
        mistakes.add(table, "weights", 'has no meaning with utility = "reserve"; use prices')


def _check_unique_ids(tables: list[RawTable], mistakes: Mistakes, key: str = "id") -> None:
    owners: dict[str, RawTable] = {}
    for table in tables:
        name = name_in(table, key)
        if name and (owner := owners.setdefault(name, table)) is not table:
            mistakes.add(table, key, f"duplicate: {owner.item} in {owner.source} has it too")


def _check_rising(
    schema: Schema[Any], table: RawTable, keys: tuple[str, ...], mistakes: Mistakes
) -> bool:
    for lower, upper in pairwise(keys):
        low, high = schema.valid(table, lower), schema.valid(table, upper)
        if low is not None and high is not None and low > high:
            problem = f"crossed: {lower} = {shown(low)} is above {upper} = {shown(high)}"
            mistakes.add(table, (lower, upper), problem)
            return False
    return True


def _check_own_limits(bus: RawTable, draft: Draft, mistakes: Mistakes) -> None:
    feeder = draft.feeder
    usual = {key: FEEDER.valid(feeder, key) for key in _VOLTAGE_LIMITS}
    _check_rising(
        ITEMS["buses"], replace(bus, values=usual | bus.values), _VOLTAGE_LIMITS, mistakes
    )
    name = name_in(bus, "name")
    if name and name == name_in(feeder, "substation") and not draft.is_unbalanced:
        mistakes.add(bus, "name", "is the substation, whose voltage is v_substation_pu")


def _check_network(draft: Draft, devices: list[RawTable], mistakes: Mistakes) -> None:
    substation, tables = name_in(draft.feeder, "substation"), draft.lists["lines"]
    ends = ((name_in(table, "from"), name_in(table, "to")) for table in tables)
    # Only the ends count, so that a bad impedance does not hide a loop.
    lines = [Line(start, end, 0, 0) for start, end in ends if start and end]
    if substation is None or len(lines) < len(tables):
        return
    buses = dict.fromkeys(
        [bus for line in lines for bus in (line.from_bus, line.to_bus)] or [substation]
    )
    if substation in buses:
        check_tree(substation, lines, tables, mistakes)
    placed = [*devices, *draft.lists["shunts"], *draft.lists["levels"]]
    named = [(table, "bus") for table in placed] + [(t, "name") for t in draft.lists["buses"]]
    for table, key in [(draft.feeder, "substation"), *named]:
        bus = name_in(table, key)
        if bus and bus not in buses and not (key == "bus" and bus == substation):
            mistakes.add(
                table, key, f"unknown bus {bus!r}, on no line{mistakes.suggestion(bus, buses)}"
            )


def _profiles(
    draft: Draft, uses: list[tuple[RawTable, str, str]], mistakes: Mistakes
) -> Profiles | None:
    given = draft.heading.values.get("profiles")
    slot_minutes = HEADING.valid(draft.heading, "slot_minutes") if draft.checks_times else None
    used = dict.fromkeys(name for _, _, name in uses)
    if isinstance(given, Path) or is_table(given):
        try:
            source_table = given if isinstance(given, Path) else sheet_of(given, "profiles")
            profiles = read_profiles(source_table, used, slot_minutes, mistakes)
        except MistakeList:
            raise
        except InputError as error:
            mistakes.add(draft.heading, "profiles", str(error))
            return None
    elif isinstance(given, Profiles):
        source, profiles = draft.heading.source_of("slot_minutes"), given
        if slot_minutes is not None:
            profiles = with_checked_time(given, used, slot_minutes, source, mistakes)
    else:
        if given is not None:
            mistakes.add(draft.heading, "profiles", f"must be a CSV's path, not {shown(given)}")
        return None

    holder = str(given) if isinstance(given, Path) else "the profiles"
    for table, key, name in uses:
        if name not in profiles.columns:
            hint = mistakes.suggestion(name, profiles.columns)
            mistakes.add(table, key, f"no profile {name!r} in {holder}{hint}")
        elif key == "weights":
            weights = profiles.columns[name]
            if weights.min() < 0:
                problem = f"is negative in slot {(weights < 0).argmax()}"
                mistakes.add(table, key, f"profile {name!r} in {holder} {problem}")
            elif not weights.any():
                mistakes.add(table, key, f"profile {name!r} in {holder} is zero in every slot")
    return profiles


def _profile_uses(draft: Draft) -> Iterator[tuple[RawTable, str, str]]:
    keys = {
        name: [k for k, notes in ITEMS[name].notes.items() if PROFILE in notes] for name in KINDS
    }
    places = [(table, key) for name in KINDS for table in draft.lists[name] for key in keys[name]]
    for table, key in [*places, (draft.objective, "weights")]:
        if name := name_in(table, key):
            yield table, key, name
