"""Offers and marginal values, for the page and for the printed summary."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from feederflex.coordinator.analysis.values import NEW_BATTERY
from feederflex.coordinator.optimum.wording import slots_in_words
from feederflex.coordinator.results.offers import left_out
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.results.summary import merit_of

_MOST_RANKED, _MOST_MARKED, _MOST_PRINTED = 6, 3, 12
_UNSEEN = 1e-3  # of the largest value in the same unit, or of the objective for a whole pu
_ALIKE = 0.02  # sites for a battery
_OFFER = "{id}: {capacity_kw:,.2f} kW {direction} in slots {slots}, for {revenue:,.2f}"
_UNITS = {"kwh": "kWh", "kva": "kVA", "kw": "kW", "kvar": "kvar", "pu": "pu", "c": "°C"}


class Value(NamedTuple):
    item: str
    key: str
    value: float
    bus: str


def rankings(result: Result) -> dict[str, list[Value]]:
    """Rank the largest values under a heading for each unit, since only those can be compared."""
    if not result.values:
        return {}
    groups: dict[str, list[Value]] = {}
    columns = [result.values[name] for name in ("kind", "item", "key", "value", "bus")]
    for kind, item, key, value, bus in zip(*columns, strict=True):
        unit = _UNITS.get(key.rpartition("_")[2], "unit")
        heading = "A kWh of a new battery" if key == NEW_BATTERY else f"One more {unit}"
        negligible = _UNSEEN * (merit_of(result.summary) or 0.0) if unit == "pu" else 0.0
        if abs(value) > negligible:
            groups.setdefault(heading, []).append(Value(f"{kind} {item}", key, value, bus))
    for values in groups.values():
        values.sort(key=lambda one: -abs(one.value) * (1 + _UNSEEN * (one.value > 0)))
        values[:] = [
            v for v in values[:_MOST_RANKED] if abs(v.value) >= _UNSEEN * abs(values[0].value)
        ]
    return groups


def sites_are_alike(result: Result) -> bool:
    sites = result.values["value"][result.values["key"] == NEW_BATTERY]
    return bool(np.ptp(sites) <= _ALIKE * sites.max())


def marks(result: Result) -> dict[str, str]:
    """Say by bus what is among the most valuable there."""
    found: dict[str, list[str]] = {}
    for values in rankings(result).values():
        if values[0].key == NEW_BATTERY and sites_are_alike(result):
            continue
        for rank, one in enumerate(values[:_MOST_MARKED], start=1):
            found.setdefault(one.bus, []).append(f"no. {rank}: {one.key} of {one.item}")
    return {bus: "; ".join(words) for bus, words in found.items()}


def offers_of(result: Result) -> list[dict[str, Any]]:
    scenario, offers = result.scenario, result.offers
    return [
        vars(product)
        | {"slots": slots_in_words(product.window(scenario.profiles, scenario.slot_minutes))}
        | {"capacity_kw": capacity_kw, "revenue": revenue}
        for product, capacity_kw, revenue in zip(
            scenario.objective.products,
            offers.get("capacity_kw", ()),
            offers.get("revenue", ()),
            strict=False,
        )
    ]


def baseline_in_words(result: Result) -> str:
    """Say where the band leaves out the uncontrolled power, if it does."""
    slots, most_kw = left_out(result.envelope)
    advice = '; objective.baseline = "uncontrolled" keeps it in'
    words = f"the band leaves out the uncontrolled power in {len(slots):,}"
    words += f" of {len(result.width_kw):,} slots"
    return f"{words}, by up to {most_kw:,.2f} kW{advice}" if slots else ""


def market_in_words(result: Result) -> Iterator[str]:
    summary, offers = result.summary, offers_of(result)
    if offers:
        bound = summary.get("revenue_bound")
        most = "" if bound is None else f"; no offers earn over {bound:,.2f}"
        yield f"Revenue    {summary['revenue']:,.2f}{most}"
    for offer in offers[:_MOST_PRINTED]:
        yield " " * 11 + _OFFER.format(**offer)
    if rest := len(offers[_MOST_PRINTED:]):
        yield f"           and {rest:,} more in offers.csv"
    if words := baseline_in_words(result):
        yield f"Baseline   {words}"
    unit = "of revenue" if offers else "kW of width"
    for number, (heading, (best, *_)) in enumerate(rankings(result).items()):
        where = best.item if best.key == NEW_BATTERY else f"{best.key} of {best.item}"
        what = f"{'' if number else 'Values':<11}{heading[0].lower()}{heading[1:]}"
        if best.key == NEW_BATTERY and sites_are_alike(result):
            yield f"{what} is worth about {best.value:.4g} {unit} at any bus"
        else:
            yield f"{what} matters most at {where}: {best.value:+.4g} {unit}"
    if hint := summary.get("values_note"):
        yield f"{'' if result.values else 'Values':<11}{hint}"
