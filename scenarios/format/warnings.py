"""Warnings about a scenario that is valid, but unlikely to be what was meant."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from feederflex.scenarios.format.overview import Extremes, Overview
from feederflex.scenarios.format.profile_table import SLOT
from feederflex.scenarios.inputs.mistakes import listed
from feederflex.scenarios.inputs.times import read_timeline
from feederflex.scenarios.model import Feeder, Line, Scenario

_USUAL_PU = (0.8, 1.25)
_HIGHEST_DISTRIBUTION_KV = 150.0
_NO_DROP_PU = 1e-4
_WRONG_UNIT = 10.0  # times its rating: no line is run like that
_NEXT_TO_NOTHING = 0.001
_LEAST_USUAL_PERCENT = 0.2  # of a transformer's impedance
_USUAL_RELAY_V = (90.0, 140.0)  # where nominal voltage reads 120
_LONGEST_DAY_HOURS = 25.001  # when the clocks go back

Oddity = tuple[str, str]  # the item, and what is odd about it


def warnings_about(scenario: Scenario, overview: Overview) -> list[str]:
    """One line for each kind of oddity, with the items that share it."""
    items: dict[str, list[str]] = defaultdict(list)
    for item, oddity in (
        *_about_time(scenario),
        *_about_horizon(scenario),
        *_about_devices(scenario, overview),
        *_about_feeder(scenario),
        *_about_equipment(scenario.feeder),
        *_about_voltages(scenario, overview),
        *_about_ratings(overview),
    ):
        items[oddity].append(item)
    return [f"{listed(names, 3)}: {oddity}" for oddity, names in items.items()]


def remarks_on_ratings(scenario: Scenario, overview: Overview) -> Iterator[str]:
    """For the scenario's author. A run does not repeat them, since it judges its own flows."""
    count = len(overview.loadings)
    if count and scenario.feeder.power_flow != "ac":
        lines = f"{count:,} lines have a rating" if count > 1 else "1 line has a rating"
        yield f'rating_kva: {lines}, which linear flow ignores; set feeder.power_flow = "ac"'
    fullest = overview.loadings[0].share if count else 1.0
    if 0 < fullest < _NEXT_TO_NOTHING:
        key, unit = (
            ("ratings", "mA or VA") if scenario.feeder.is_unbalanced else ("rating_kva", "VA")
        )
        yield f"{key}: no line carries {_NEXT_TO_NOTHING:.1%} of its own; is it in {unit}?"
    elif fullest <= _WRONG_UNIT:  # or else its unit has been doubted already
        yield from overloads(scenario, overview)


def overloads(scenario: Scenario, overview: Overview) -> Iterator[str]:
    if over := [one for one in overview.loadings if one.is_over]:
        lines, worst = listed([_line_in_words(one.line) for one in over], 3), over[0]
        rating = f"the rating of conductor {worst.conductor}" if worst.conductor else "rating_kva"
        yield (
            f"{lines}: the uncontrolled flow reaches {worst.share:.1%} of {rating} in "
            f"{slot_in_words(scenario, worst.slot)}, so the devices beyond must relieve it"
        )


def _about_horizon(scenario: Scenario) -> Iterator[Oddity]:
    hours = scenario.profiles.slots * scenario.slot_minutes / 60
    if hours > _LONGEST_DAY_HOURS and scenario.batteries:
        yield (
            "profiles",
            f"the horizon is {hours:,.4g} hours, and the batteries must last through all of it, "
            "which narrows the band; solve each day apart, or plan again as it goes with "
            "`operate --replan-every`",
        )


def _line_in_words(line: Line) -> str:
    return f"line {line.id!r}" if line.id else f"line from {line.from_bus!r} to {line.to_bus!r}"


def place_in_words(extremes: Extremes, slot: int) -> str:
    phase = f" (phase {extremes.phases[slot]})" if extremes.phases else ""
    return f"bus {extremes.buses[slot]}{phase}"


def slot_in_words(scenario: Scenario, slot: int) -> str:
    times = scenario.profiles.time
    return f"slot {slot} ({times[slot]})" if times else f"slot {slot}"


def _about_time(scenario: Scenario) -> Iterator[Oddity]:
    if scenario.slot_minutes < 1:
        yield "slot_minutes", f"{scenario.slot_minutes:g} is under a minute; is it in hours?"
    counts = scenario.profiles.columns.get(SLOT)
    if counts is not None and (steps := np.diff(counts) != 1).any():
        row = steps.argmax()
        oddity = (
            f"slot {counts[row + 1]:g} follows {counts[row]:g}, but rows are taken as they come"
        )
        yield "profiles", oddity
    if times := scenario.profiles.time:
        for oddity in read_timeline(times, scenario.slot_minutes).warnings:
            yield "profiles", oddity


def _about_devices(scenario: Scenario, overview: Overview) -> Iterator[Oddity]:
    for device in scenario.devices:
        for oddity in device.oddities(scenario.profiles):
            yield f"{device.noun} {device.id!r}", oddity
    if not overview.range_kw.any():
        yield "devices", "none can change its active power, so the band has no width"


def _about_feeder(scenario: Scenario) -> Iterator[Oddity]:
    feeder, (low, high) = scenario.feeder, _USUAL_PU
    # An unbalanced feeder's base_kv is its source's, which may stand above a transformer.
    is_stepped_down = any(level.phase_kv < _HIGHEST_DISTRIBUTION_KV for level in feeder.levels)
    if feeder.base_kv > _HIGHEST_DISTRIBUTION_KV and not is_stepped_down:
        yield "base_kv", f"{feeder.base_kv:g} kV is a transmission voltage; is it in volts?"
    if not low <= feeder.v_substation_pu <= high:
        yield "v_substation_pu", f"{feeder.v_substation_pu:g} is far from 1; is it in kV?"
    for line in feeder.lines:
        if not low <= line.ratio <= high:
            oddity = "ratio is far from 1; it is the tap in per unit, not the turns ratio"
            yield _line_in_words(line), oddity
    for bus in feeder.buses:
        if (bus.v_min_pu or 0) > high or (bus.v_max_pu or 1) < low:
            yield f"bus {bus.name!r}", "its limits are far from 1; are they in kV?"


def _about_equipment(feeder: Feeder) -> Iterator[Oddity]:
    for transformer in feeder.transformers:
        item = f"transformer {transformer.id!r}"
        if transformer.to_kv > _HIGHEST_DISTRIBUTION_KV:
            yield item, "to_kv is a transmission voltage; is it in volts?"
        if transformer.r_percent + transformer.x_percent < _LEAST_USUAL_PERCENT:
            yield item, f"its impedance is under {_LEAST_USUAL_PERCENT:g}%; is it in per unit?"
    for regulator in feeder.regulators:
        item, (low, high) = f"regulator {regulator.id!r}", _USUAL_RELAY_V
        if regulator.pt_ratio is None and not low <= regulator.set_v <= high:
            yield item, "set_v is far from 120, which nominal voltage reads; is it in pu or in kV?"
        elif regulator.live and regulator.band_v < regulator.set_v / 1000:
            yield item, "band_v is next to nothing, so no margin is kept for it; is it in pu?"


def _about_ratings(overview: Overview) -> Iterator[Oddity]:
    for one in overview.loadings:
        if one.share > _WRONG_UNIT:
            key = "rating" if one.conductor else "rating_kva"
            oddity = f"carries over {_WRONG_UNIT:g} times its {key}; is that in MVA, or in kA?"
            yield _line_in_words(one.line), oddity


def _about_voltages(scenario: Scenario, overview: Overview) -> Iterator[Oddity]:
    feeder, (low, high) = scenario.feeder, _USUAL_PU
    if not feeder.lines or not any(overview.lowest.buses):
        return
    lowest, highest = overview.lowest.pu.min(), overview.highest.pu.max()
    units = "check base_kv, and that impedances are in ohms and powers in kW"
    if feeder.is_unbalanced:
        units += ", and each transformer's kV and each device's connection"
    if np.isnan(lowest):
        first = slot_in_words(scenario, int(np.isnan(overview.lowest.pu).argmax()))
        yield "voltages", f"uncontrolled, they collapse, first in {first}; {units}"
    elif lowest < low or highest > high:
        worst, pick = (
            (overview.lowest, np.argmin) if lowest < low else (overview.highest, np.argmax)
        )
        where = f", worst at {place_in_words(worst, int(pick(worst.pu)))}" if worst.phases else ""
        yield "voltages", f"they run from {lowest:.3f} to {highest:.3f} pu{where}; {units}"
    elif highest - lowest < _NO_DROP_PU and abs(lowest - feeder.v_substation_pu) < _NO_DROP_PU:
        yield "voltages", f"none is {_NO_DROP_PU:g} pu from the substation's; {units}"

    # More injection raises every voltage, unless a reactance is negative.
    if all((line.x_ohm or 0) >= 0 for line in feeder.lines):
        yield from _unreachable(scenario, overview.lowest_at_best, "v_min_pu", -1)
        yield from _unreachable(scenario, overview.highest_at_best, "v_max_pu", 1)


def _unreachable(
    scenario: Scenario, best: Extremes | None, key: str, sign: int
) -> Iterator[Oddity]:
    if best is None:
        return
    excess_pu = np.nan_to_num(sign * (best.pu - best.limits_pu))
    slot = int(excess_pu.argmax())
    if excess_pu[slot] > _NO_DROP_PU:
        oddity = (
            f"{best.limits_pu[slot]:g} cannot be met, so a run will end infeasible: whatever the "
            f"devices do, bus {best.buses[slot]!r} is at {'least' if sign > 0 else 'most'} "
            f"{best.pu[slot]:.4f} pu in {slot_in_words(scenario, slot)}"
        )
        yield key, oddity
