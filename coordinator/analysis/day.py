"""What a day of operation came to, and whether its files agree with each other."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from feederflex.coordinator.optimum.assessment import DEVICE_LIMITS, ORDER_LIMITS, assess
from feederflex.coordinator.optimum.wording import breach_in_words
from feederflex.coordinator.results import tables
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.results.summary import DayFigures
from feederflex.coordinator.results.tables import Table
from feederflex.scenarios.arrays import KW_PER_MW, Array, P, Q
from feederflex.scenarios.forecast import Forecast
from feederflex.scenarios.format.reader import load_actual
from feederflex.scenarios.model import Objective, Scenario
from feederflex.scenarios.problem import Bus, Problem, build_problem

REQUESTS, ACTUAL, ACTUAL_PROFILES = "day-requests.csv", "day-actual.toml", "day-actual.csv"
FILES = REQUESTS, ACTUAL, ACTUAL_PROFILES, "operation.csv", "delivered.csv", "plans.csv"
_MOST_NAMED = 20
_ROUNDING = 1e-3  # kW or kWh, of sums over many rounded set-points


def in_ac(scenario: Scenario) -> Problem:
    """Return the real feeder's problem: under the exact AC power flow, and with no objective.

    Its limits are the true ones. A margin for deadbands is a plan's, and to enter it is no breach.
    """
    feeder = replace(scenario.feeder, power_flow="ac")
    problem = build_problem(
        replace(scenario, feeder=feeder, objective=Objective(), forecast=Forecast())
    )
    return replace(problem, buses=tuple(map(_without_margins, problem.buses)))


def _without_margins(bus: Bus) -> Bus:
    if bus.wiring is None:
        return bus
    return replace(bus, wiring=replace(bus.wiring, voltage_margin=0.0, rating_margin=0.0))


def stored_actual(folder: Path, scenario: Scenario) -> Scenario:
    return load_actual(scenario, folder / ACTUAL, is_stored=True)


def day_tables(actual: Scenario, rows: Array, powers: Array) -> dict[str, Table]:
    """Return operation.csv and delivered.csv.

    Each of `rows` has a slot's edges, request, meter, voltages and traffic. `powers` are
    [device, P or Q, slot].
    """
    up, low, request, metered = tables.rounded(rows.T[:4])
    lowest, highest = rows.T[4:6].round(9)
    operation = {
        "p_up_kw": up,
        "p_low_kw": low,
        "request_kw": request,
        "metered_kw": metered,
        "missed_kw": missed_kw(request, metered),
        "v_lowest_pu": lowest,
        "v_highest_pu": highest,
        "messages": rows.T[6].astype(int),
        "bytes": rows.T[7].astype(int),
    }
    return {
        "operation": tables.by_slot(actual, {}, operation),
        "delivered": tables.dispatched_table(actual, tables.rounded(KW_PER_MW * powers)),
    }


def phase_tables(actual: Scenario, delivered: Table, slots: int) -> dict[str, Table]:
    """Return an unbalanced feeder's voltages, currents and taps, from delivered.csv alone."""
    if not actual.feeder.is_unbalanced:
        return {}
    powers = _powers(delivered, slots).reshape(len(actual.devices), 2, slots)  # even with no slot
    return tables.delivered_phase_tables(actual, in_ac(actual), powers)


def day_figures(actual: Scenario, operation: Table, delivered: Table) -> DayFigures:
    """Work out a day's totals and breaches from its tables alone."""
    # What was delivered is assessed as a band with no width.
    powers = _powers(delivered, len(operation["slot"]))[:, :, None].repeat(2, axis=2)
    found = assess(actual, in_ac(actual), powers).breaches if powers.shape[-1] else []
    of_devices = sum(breach.kind in DEVICE_LIMITS + ORDER_LIMITS for breach in found)
    return {
        "missed_kwh": round(float(operation["missed_kw"].sum()) * actual.slot_minutes / 60, 6),
        "breaches": [breach_in_words(breach) for breach in found[:_MOST_NAMED]],
        "device_breaches": of_devices,
        "network_breaches": len(found) - of_devices,
    }


def day_mismatches(result: Result) -> Iterator[str]:
    """Yield each reading, level or total that does not follow from the delivered set-points."""
    operation, delivered, summary = result.operation, result.delivered, result.summary
    if missing := [n for n in ("operation", "delivered", "plans") if not getattr(result, n)]:
        yield from (f"{name}.csv is missing" for name in missing)
        return
    actual, slots = stored_actual(result.folder, result.scenario), len(operation["slot"])
    if len(delivered["slot"]) != slots * len(actual.devices):
        yield f"delivered.csv must have a row for each device in each of {slots} slots"
        return
    if not slots:
        return
    powers = _powers(delivered, slots)
    flow = in_ac(actual).flow(powers)
    lowest, highest = flow.network.voltage_places.extremes(flow.voltage_pu)
    expected = {
        "slot": np.arange(slots),
        "metered_kw": KW_PER_MW * flow.meter[P],
        "missed_kw": missed_kw(operation["request_kw"], operation["metered_kw"]),
        "v_lowest_pu": lowest,
        "v_highest_pu": highest,
    }
    yield from _differences("operation", operation, expected, flow.network.flow_noise)
    yield from _differences(
        "delivered", delivered, tables.dispatched_table(actual, KW_PER_MW * powers)
    )
    for name, table in phase_tables(actual, delivered, slots).items():
        written = getattr(result, name)
        if len(written.get("slot", ())) == len(table["slot"]):
            yield from _differences(name, written, table, flow.network.flow_noise)
        else:
            yield f"{name}.csv is missing, or does not have {len(table['slot']):,} rows"
    first = min([slots, *result.plans["slot"][result.plans["outcome"] == "adopted"][1:]])
    offered = {edge: result.envelope[edge][:first] for edge in ("p_up_kw", "p_low_kw")}
    yield from _differences("operation", {k: operation[k][:first] for k in offered}, offered)
    figures: Mapping[str, Any] = day_figures(actual, operation, delivered)
    for key, value in figures.items():
        if summary.get(key) != value:
            yield f"summary.json: {key} is {summary.get(key)}, but the tables give {value}"
    for total in ("messages", "bytes"):
        if operation[total].sum() > summary[total] and not summary.get("counts_note"):
            yield f"operation.csv: {total} adds up to more than the whole run's"


def missed_kw(request: Array, metered: Array) -> Array:
    """Return how far the meter is from the request. A collapsed feeder delivers nothing."""
    return tables.rounded(np.abs(request - np.nan_to_num(metered)))


def _powers(delivered: Table, slots: int) -> Array:
    kw = [delivered[name].reshape(-1, slots or 1)[:, :slots] for name in ("p_kw", "q_kvar")]
    return np.stack([kw[P] / KW_PER_MW, kw[Q] / KW_PER_MW], axis=1)


def _differences(name: str, written: Table, expected: Table, noise: float = 0.0) -> Iterator[str]:
    for column, values in expected.items():
        found = written.get(column, np.full(len(values), np.nan))
        wrong = found != values
        if values.dtype.kind == "f":
            within = 1e-7 + noise if column.endswith("_pu") else _ROUNDING + KW_PER_MW * noise
            wrong = ~np.isclose(found, values, 1e-9, within, equal_nan=True)
        if wrong.any():
            row = int(wrong.argmax())
            yield f"{name}.csv, line {row + 2}: {column} is {found[row]}, not {values[row]}"
