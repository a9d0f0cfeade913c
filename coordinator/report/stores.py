"""Charts of each kind of store: its power, and its level against its limits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from feederflex.coordinator.report.charts import Axis, Chart, Series, sides
from feederflex.coordinator.report.totals import of_devices
from feederflex.coordinator.results.result import Result
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.devices.kind import StoreKind
from feederflex.scenarios.model import KINDS, Scenario
from feederflex.scenarios.problem import Problem

_MOST_SHOWN = 12


@dataclass(frozen=True)
class Fleet:
    """The stores of one kind. Charts come in pairs."""

    label: str
    count: int
    together: list[Chart]
    largest: list[list[Chart]]


def stores_by_kind(scenario: Scenario) -> dict[str, Sequence[StoreKind]]:
    """By the label of each kind that the scenario has."""
    lists = ((kind, getattr(scenario, name)) for name, kind in KINDS.items())
    return {kind.heading[0]: own for kind, own in lists if own and issubclass(kind, StoreKind)}


def fleets(result: Result, problem: Problem, axis: Axis) -> Iterator[Fleet]:
    room = {device.id: device.store.room for device in problem.devices if device.store}
    for label, stores in stores_by_kind(result.scenario).items():
        yield _fleet(label, sorted(stores, key=lambda one: -room[one.id]), result, axis)


def _fleet(label: str, stores: Sequence[StoreKind], result: Result, axis: Axis) -> Fleet:
    terms = result.scenario.profiles, result.scenario.slot_minutes
    (level, unit), adds_up = stores[0].level, stores[0].adds_up
    power_kw = of_devices(result, "p_{}_kw", stores)
    # [store, upper, lower, floor or ceiling, slot]
    recharges = result.scenario.objective.recharge
    levels = np.array(
        [
            [*(one.level_range if recharges else one.levels)(kw, *terms), *one.level_limits(*terms)]
            for one, kw in zip(stores, power_kw, strict=True)
        ]
    )

    def pair(name: str, kw: Array, what: str, shown: Array) -> list[Chart]:
        limits = Series("limits", "limit edged hollow", shown[3], shown[2])
        spanned = [Series(f"range of {level}", "band", shown[0], shown[1])] if recharges else []
        return [
            Chart(f"{name}: power (kW exported)", axis, sides(kw)),
            Chart(f"{name}: {what} ({unit})", axis, [limits, *spanned, *sides(shown)]),
        ]

    def own(row: int) -> list[Chart]:
        dynamics = stores[row].dynamics(*terms)
        is_there = dynamics.least < dynamics.most
        shown = np.where(is_there | ~is_there.any(), levels[row], np.nan)
        return pair(stores[row].id, power_kw[row], level, shown)

    if len(stores) == 1:
        return Fleet(label, 1, own(0), [])
    what, shown = (level, levels.sum(axis=0)) if adds_up else (f"mean {level}", levels.mean(axis=0))
    together = pair(f"All {len(stores):,}", power_kw.sum(axis=0), what, shown)
    return Fleet(label, len(stores), together, list(map(own, range(len(stores))[:_MOST_SHOWN])))
