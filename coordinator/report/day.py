"""What a day came to, in the words that head its live page, its report and its printed result."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from feederflex.scenarios.arrays import Array

MET_WITHIN_KW = 0.1  # twice what the substation aims for
_MOST_BREACHES_NAMED = 3


class DayEnding(NamedTuple):
    style: str  # good, warn or bad
    headline: str
    details: list[str]


def day_ending(summary: Mapping[str, Any], missed_kw: Array) -> DayEnding:
    """`missed_kw` has an entry for each slot that was delivered."""
    missed_slots = int((missed_kw > MET_WITHIN_KW).sum())
    breaches = summary["device_breaches"] + summary["network_breaches"]
    requests, limits = f"met every request within {MET_WITHIN_KW:g} kW", "kept every limit"
    if missed_slots:
        slots = f"{missed_slots:,} of {_counted(len(missed_kw), 'slot')}"
        requests = f"missed {summary['missed_kwh']:,.2f} kWh in {slots}"
    if breaches:
        limits = f"breached {_counted(breaches, 'limit')}"
    headline, details = (
        f"the day {requests}, and {limits}",
        summary["breaches"][:_MOST_BREACHES_NAMED],
    )
    if breaches > _MOST_BREACHES_NAMED:
        details.append(f"and {breaches - _MOST_BREACHES_NAMED:,} more")

    is_interrupted = summary["status"] == "interrupted"
    if not is_interrupted:
        details.append(f"first plan: {summary['status']}: {summary['reason']}")
    elif len(missed_kw):
        headline = f"interrupted; so far {headline}"
        details.append(summary["reason"])
    else:
        headline = "interrupted before the first slot"
    if breaches:
        return DayEnding("bad", headline, details)
    is_flawed = missed_slots or is_interrupted or summary["lost"]
    return DayEnding("warn" if is_flawed else "good", headline, details)


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
