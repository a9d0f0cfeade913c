"""What the live page shows of an unbalanced feeder: voltages and loading by phase, and taps."""

from math import isfinite, sqrt
from typing import Any, NamedTuple

import numpy as np

from feederflex.coordinator.report.phases import phase_in_words, phase_style
from feederflex.coordinator.results.events import Delivered
from feederflex.coordinator.results.phase_rows import Supplies, in_order
from feederflex.scenarios.problem import Problem

Spans = dict[str, list[float]]  # the lowest and the highest, by name


class Readings(NamedTuple):
    """Of one bus and the line that feeds it."""

    legs: Spans  # voltages in per unit, where limits hold
    loading: Spans  # of rated conductors, as a share of the rating
    taps: Spans


def phases_on_page(problem: Problem) -> list[dict[str, str]]:
    """Return the name, label and colour of each phase that has limits or ratings."""
    network, supplies = problem.network(), Supplies(problem)
    names = in_order(
        supplies.of(row, phases)
        for places in (network.voltage_places, network.rated_places)
        for row, phases in zip(places.rows, places.phases, strict=True)
        if phases
    )
    return [{"name": n, "label": phase_in_words(n), "style": phase_style(n)} for n in names]


def as_checked(problem: Problem, row: int, told: list[Any] | None) -> Readings:
    """Name what an agent tells of its last check: a span for each leg, rated terminal and tap."""
    bus, readings = problem.buses[row], Readings({}, {}, {})
    if not (told and bus.wiring):
        return readings
    (squared, shares, taps), feed = told, bus.wiring.feed
    for leg, span in zip(bus.wiring.legs, squared, strict=True):
        if leg.is_limited:
            _widen(readings.legs, leg.name, *(sqrt(max(value, 0.0)) for value in span))
    above = problem.buses[problem.bus_index[bus.line.parent]].wiring if bus.line else bus.wiring
    assert above
    terminals = [*(above.conductors[near] for near in feed.near), *bus.wiring.conductors]
    for terminal, span in zip(np.flatnonzero(np.isfinite(feed.ratings)), shares, strict=True):
        _widen(readings.loading, terminals[terminal], *span)
    for regulator, span in zip(feed.regulators, taps, strict=True):
        _widen(readings.taps, regulator.name, *span)
    return readings


def as_delivered(problem: Problem, slot: Delivered) -> list[Readings]:
    """Return each bus's readings in a slot of a day."""
    network, buses = problem.network(), [Readings({}, {}, {}) for _ in problem.buses]
    legs, rated = network.voltage_places, network.rated_places
    for row, phases, voltage in zip(legs.rows, legs.phases, slot.voltages_pu, strict=True):
        _widen(buses[row].legs, phases, voltage)
    for row, phases, share in zip(rated.rows, rated.phases, slot.rating_shares, strict=True):
        _widen(buses[row].loading, phases, share)
    taps = iter(slot.taps)
    for bus, readings in zip(problem.buses, buses, strict=True):
        for regulator in bus.wiring.feed.regulators if bus.wiring else ():
            _widen(readings.taps, regulator.name, next(taps))
    return buses


def over_feeder(buses: list[Readings], supplies: Supplies) -> Readings:
    """Return the span of each phase over all buses, and every tap."""
    whole = Readings({}, {}, {})
    for row, readings in enumerate(buses):
        for spans, own in ((whole.legs, readings.legs), (whole.loading, readings.loading)):
            for phases, span in own.items():
                _widen(spans, supplies.of(row, phases), *span)
        whole.taps.update(readings.taps)
    return whole


def _widen(spans: Spans, name: str, *values: float) -> None:
    """Let a span cover some values. Those of a collapsed or diverged flow are left out."""
    if all(map(isfinite, values)):
        covered = [*spans.get(name, ()), *(round(float(value), 6) for value in values)]
        spans[name] = [min(covered), max(covered)]
