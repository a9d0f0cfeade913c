"""Reads an operator's request: the power wanted at the substation in some or all slots."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from feederflex.coordinator.analysis import activations
from feederflex.coordinator.analysis.activations import ACTIVATION, PRODUCT, is_activation
from feederflex.coordinator.optimum.wording import named_slots
from feederflex.coordinator.results.offers import activated_kw
from feederflex.coordinator.results.tables import Table
from feederflex.coordinator.settings.warnings import show
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.frames import sheet_of
from feederflex.scenarios.inputs.matching import rows_by_slot
from feederflex.scenarios.inputs.mistakes import listed
from feederflex.scenarios.inputs.tables import TIME, Sheet, read_table
from feederflex.scenarios.inputs.time_columns import find_times
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem
from feederflex.scenarios.utilities.registry import RESERVE

SLOT, POWER, SHARE = "slot", "p_kw", "share"
_RANGES = {SHARE: (0.0, 1.0), ACTIVATION: (-1.0, 1.0)}
_REACTIVE = re.compile(r"(?i)^q$|(?<![a-z])q?[km]var(?![a-z])|^q[ _(\[]+var|reactive")
Requests = dict[str, Array]  # by column, in one of their forms


def read_requests(path: Path, scenario: Scenario, forms: Sequence[str]) -> Requests:
    """Read requests by slot from 0. The file's rows may be in any order, but may skip no slot."""
    requests = read_requests_with_gaps(path, scenario, forms)
    if skipped := skipped_in_words(requests, scenario):
        raise InputError(f"{path}: {skipped}; a day's requests start at slot 0 and skip none")
    return requests


def read_requests_with_gaps(path: Path, scenario: Scenario, forms: Sequence[str]) -> Requests:
    """Read requests from slot 0 to the last that has a row. A slot with no row is NaN."""
    own = [activations.column_of(product.id) for product in scenario.objective.products]
    known = SLOT, TIME, *forms, ACTIVATION, PRODUCT, *own
    return _in_order(read_table(path, known), scenario, forms)


def skipped_in_words(requests: Requests, scenario: Scenario) -> str:
    """Name the slots that have no row, if there are any."""
    skipped = np.flatnonzero(np.isnan(next(iter(requests.values())))).tolist()
    if not skipped:
        return ""
    words = f"has no row for {named_slots(skipped)}"
    times = scenario.profiles.time
    return f"{words} (from {times[skipped[0]]})" if times else words


def requested_kw(request: Mapping[str, Any], up_kw: Any, low_kw: Any) -> Any:
    """Return the power that is asked in one slot or many, given the band's edges there."""
    return low_kw + request[SHARE] * (up_kw - low_kw) if SHARE in request else request[POWER]


def in_kw(
    requests: Requests, scenario: Scenario, problem: Problem, tables: Mapping[str, Table]
) -> Requests:
    """Turn any activations into the power that they ask for, by the offers in `tables`."""
    if not any(map(is_activation, requests)):
        return requests
    wanted = np.nan_to_num(activations.as_array(requests, scenario))
    return {POWER: activated_kw(problem, tables["offers"], tables["envelope"], wanted)}


def given_request(request: Any, scenario: Scenario) -> Requests:
    """Read a request from a dict or DataFrame with the file's columns, or from the kW alone."""
    if hasattr(request, "keys") and not hasattr(request, "dtype"):
        return _in_order(sheet_of(request, "request"), scenario, [POWER])
    kw = powers(request, "request")
    # Whether a Series' index names slots or only rows, we cannot tell.
    if hasattr(request, "keys") and list(request.keys()) != list(range(len(kw))):
        raise InputError(
            "request: its index does not count 0, 1, 2..., so its slots are unclear; pass a table "
            f"of {SLOT} or {TIME}, and {POWER}, or its .to_numpy() for the first slots"
        )
    return {POWER: kw}


def powers(values: object, name: str) -> Array:
    with contextlib.suppress(TypeError, ValueError):
        array = np.asarray(values)
        if array.dtype.kind in "iufO" and array.ndim == 1 and len(array):
            kw = array.astype(float)
            if np.isfinite(kw).all() and not np.ma.is_masked(values):
                return kw
    raise InputError(f"{name}: must be one finite number of kW for each slot")


def _in_order(sheet: Sheet, scenario: Scenario, forms: Sequence[str]) -> Requests:
    path = sheet.path
    if name := next(filter(_REACTIVE.search, sheet.columns), None):
        raise InputError(f"{path}: {name}: reactive power cannot be requested; delete the column")
    given = [form for form in forms if form in sheet.columns]
    activated = [name for name in sheet.columns if is_activation(name)]
    if scenario.objective.utility == RESERVE:
        given, forms = given + activated[:1], [*forms, ACTIVATION]
    if activated and (given == activated[:1] or not given):
        activations.check_columns(sheet, activated, scenario)
    clock = find_times(sheet.columns, (SLOT, *forms), scenario.slot_minutes)
    if not given or not (clock or SLOT in sheet.columns):
        raise InputError(
            f"{path}: needs the columns {' or '.join(forms)} and either {SLOT} or {TIME}, "
            f"but has {listed(list(sheet.columns))}"
        )
    if len(given) > 1:
        raise InputError(f"{path}: has both {given[0]} and {given[1]}; keep one of the two")
    if not sheet.lines:
        raise InputError(f"{path}: has no rows under its header; it needs one for each slot")
    if given == [ACTIVATION] and PRODUCT in sheet.columns:
        found = _of_each_product(sheet, scenario)
    else:
        slots, values = _read_rows(sheet, activated if is_activation(given[0]) else given, scenario)
        found = {name: np.full(max(slots) + 1, np.nan) for name in values}
        for name, column in values.items():
            found[name][slots] = column
    show(activations.warnings_about(found, scenario))
    return found


def _of_each_product(sheet: Sheet, scenario: Scenario) -> Requests:
    """Read activations for every slot. A product is not activated where it has no row."""
    found = {}
    for name, own in activations.by_product(sheet, scenario).items():
        slots, values = _read_rows(own, [ACTIVATION], scenario)
        found[name] = np.zeros(scenario.profiles.slots)
        found[name][slots] = values[ACTIVATION]
    return found


def _read_rows(sheet: Sheet, names: list[str], scenario: Scenario) -> tuple[list[int], Requests]:
    values = sheet.numbers(name for name in (SLOT, *names) if name in sheet.columns)
    for name in names:
        low, high = _RANGES.get(name.partition(".")[0], (-np.inf, np.inf))
        for row, value in enumerate(values[name]):
            if isinstance(value, str) or not np.isfinite(value):
                raise sheet.wrong_cell(row, name, "must be a number")
            if not low <= value <= high:
                raise sheet.wrong_cell(row, name, f"must be from {low:g} to {high:g}")
    clock = find_times(sheet.columns, (SLOT, *names), scenario.slot_minutes)
    slots = rows_by_slot(sheet, values.get(SLOT), clock, scenario.profiles, scenario.slot_minutes)
    return slots, {name: np.array(values[name], float) for name in names}
