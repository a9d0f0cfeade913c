"""Puts breaches, gaps and limits that cannot be met into words, the same for every command."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feederflex.agents.stopping.finding import RATING_ACCURACY, VOLTAGE_ACCURACY_PU
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.assessment import Breach, BreachKind
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.inputs.mistakes import listed
from feederflex.scenarios.networks.places import Places
from feederflex.scenarios.problem import Problem

_BREACHES = {
    BreachKind.ACTIVE_RANGE: ("device {}", "kW beyond its range of active power"),
    BreachKind.REACTIVE_RANGE: ("device {}", "kvar beyond its range of reactive power"),
    BreachKind.INVERTER_RATING: ("device {}", "kVA over its rating"),
    BreachKind.LOW_LEVEL: ("device {}", "{unit} below its least {level}"),
    BreachKind.HIGH_LEVEL: ("device {}", "{unit} above its highest {level}"),
    BreachKind.ACTIVE_ORDER: ("device {}", "kW out of order"),
    BreachKind.REACTIVE_ORDER: ("device {}", "kvar out of order"),
    BreachKind.OVERVOLTAGE: ("bus {}", "pu above its voltage limit"),
    BreachKind.UNDERVOLTAGE: ("bus {}", "pu below its voltage limit"),
    BreachKind.COLLAPSE: ("bus {}", ""),
    BreachKind.OVERLOAD: ("line {}", "% over its rating"),
    BreachKind.BASELINE: ("the band", "kW short of the uncontrolled power"),
    BreachKind.CROSSED_EDGES: ("the band", "kW higher at its lower edge than at its upper"),
}
_PLURALS = {"bus": "buses", "line": "lines", "slot": "slots"}
_MOST_NAMED = 3
# A far smaller share of the largest multiplier or shortfall is a solver's leftover, and no cause.
_LEFTOVER = 0.02


class _UnmetLimit(NamedTuple):
    subject: str  # such as "the rating"
    preposition: str
    noun: str  # "bus" or "line"
    places: Places
    excess: Array  # [place, UP or LOW, slot], positive where it is to blame
    margins: Array  # by place, for the regulators' deadbands
    unit: str  # of those


def breach_in_words(breach: Breach) -> str:
    place, miss = _BREACHES[breach.kind]
    place = place.format(breach.place)
    if np.isinf(breach.amount):
        return f"the voltage collapses in slot {breach.slot}, worst at {place}"
    level, unit = breach.level or ("", "")
    miss = miss.format(level=level, unit=unit)
    narrowed = _narrowed(breach.margin, miss.partition(" ")[0])
    return f"{place} is {breach.amount:.3g} {miss} in slot {breach.slot}{narrowed}"


def worst_in_words(breaches: Sequence[Breach]) -> str:
    """Name the first few breaches, and count the rest."""
    return first_few([breach_in_words(breach) for breach in breaches])


def first_few(sentences: Sequence[str]) -> str:
    """Join the first few sentences, and count the rest."""
    shown = list(sentences[:_MOST_NAMED])
    if len(sentences) > _MOST_NAMED:
        shown.append(f"and {len(sentences) - _MOST_NAMED} more")
    return "; ".join(shown)


def gap_with_side(gap: float) -> str:
    """Return words such as "0.012% below"."""
    return f"{abs(gap):.3%} {'below' if gap >= 0 else 'above'}"


def slots_in_words(slots: Sequence[int]) -> str:
    """Return words such as "0 to 17, 20, 40 to 71"."""
    spans = []
    for _, group in itertools.groupby(enumerate(slots), lambda pair: pair[1] - pair[0]):
        span = [slot for _, slot in group]
        spans.append(f"{span[0]} to {span[-1]}" if len(span) > 1 else str(span[0]))
    return listed(spans)


def named_slots(slots: Sequence[int]) -> str:
    """Return words such as "slot 3" or "slots 0 to 17"."""
    return f"{_counted_noun('slot', len(slots))} {slots_in_words(slots)}"


def named_places(noun: str, names: list[str]) -> str:
    """Return words such as "bus 3" or "lines 1-2, 2-3"."""
    return f"{_counted_noun(noun, len(names))} {listed(names)}"


def unpromised_in_words(problem: Problem, slots: Sequence[int]) -> str:
    """Name the slots that must be left out for the others to have a firm band."""
    way_out = "the products' windows" if problem.goal.market else "weights of zero"
    return (
        f"no firm width in {named_slots(slots)}: the forecast's ranges take more than the devices "
        f"can make up for; narrow the ranges, or leave those slots out with {way_out}"
    )


def no_width_in_words(problem: Problem, setpoints: Array, closed: Sequence[int], proof: str) -> str:
    """Name the limits that leave some slots no width. `proof` says what is known of the others."""
    margins = limits.Margins(*(room[:, closed] for room in limits.margins(problem, setpoints)))
    buses, lines = problem.network().voltage_places, problem.network().rated_places
    causes = []
    for subject, noun, places, accuracies in (
        ("the upper voltage limit at", "bus", buses, margins.upper_pu / VOLTAGE_ACCURACY_PU),
        ("the lower voltage limit at", "bus", buses, margins.lower_pu / VOLTAGE_ACCURACY_PU),
        ("the rating of", "line", lines, margins.rating / RATING_ACCURACY),
    ):
        if reached := places.grouped(np.flatnonzero(accuracies.min(axis=1) <= 2)):
            causes.append(f"{subject} {named_places(noun, reached)}")
    cause = " and ".join(causes) or "the voltage limits"
    words = f"no width in {named_slots(closed)}: no room is left by {cause}"
    if problem.without_slots(closed).weights.any():
        words += f", so the geometric mean is zero; over the other slots, {proof}"
    return words


def uncontained_in_words(problem: Problem, shortfall: Array) -> str:
    """Name the slots in which no band reaches the uncontrolled power, from the least shortfall."""
    slots = np.flatnonzero(shortfall >= _LEFTOVER * shortfall.max()).tolist()
    return (
        f"no band within the limits contains the uncontrolled power in {named_slots(slots)}; "
        'objective.baseline = "chosen" lifts that demand'
        + problem.network_model.phrases.of_infeasibility
    )


def unmet_in_words(problem: Problem, pressure: Array, nearest: Array | None = None) -> str:
    """Name the feeder's limits that cannot be met.

    `pressure` is [place, UP or LOW, slot]: a voltage's multiplier or its excess, positive at the
    upper limit. `nearest` are set-points that come as near to the limits as any, and show
    overloads and collapse.
    """
    model = problem.network_model
    if nearest is None or not (model.keeps_ratings or model.can_collapse):
        words = _conflict_in_words(_unmet_voltages(problem, pressure))
        return words + model.phrases.of_infeasibility

    excess = limits.network_excess(problem, nearest)
    if excess.collapsed.any() or not pressure.any():  # with no flow, multipliers mean nothing
        pressure = excess.voltage_pu
    lines, overload = problem.network().rated_places, excess.overload - RATING_ACCURACY / 10
    unmet = [_UnmetLimit("the rating", "on", "line", lines, overload, 100 * lines.margins, "%")]
    voltages_hold = excess.worst_pu <= VOLTAGE_ACCURACY_PU / 10
    if not (voltages_hold and excess.worst_overload > 0):
        unmet += _unmet_voltages(problem, pressure)
    words = _conflict_in_words(unmet)
    if slots := np.flatnonzero(excess.collapsed.any(axis=0)).tolist():
        words = f"the voltage collapses in {named_slots(slots)}: {words}"
    return words + model.phrases.of_infeasibility


def _unmet_voltages(problem: Problem, pressure: Array) -> list[_UnmetLimit]:
    """Return the lower and the upper limit, with the one that is pressed harder first."""
    leftover = _LEFTOVER * np.abs(pressure).max(initial=0.0)
    buses = problem.network().voltage_places
    sides = {"lower": -pressure, "upper": pressure}
    return [
        _UnmetLimit(
            f"the {side} voltage limit",
            "at",
            "bus",
            buses,
            sides[side] - leftover,
            buses.margins_pu,
            "pu",
        )
        for side in sorted(sides, key=lambda side: -sides[side].clip(0).sum())
    ]


def _conflict_in_words(unmet: list[_UnmetLimit]) -> str:
    clauses: list[str] = []
    for limit in unmet:
        excess = limit.excess.max(axis=1)
        if not (excess > 0).any():
            continue
        worst_first = np.argsort(-excess.max(axis=1), kind="stable")
        blamed = [place for place in worst_first if excess[place].max() > 0]
        names = limit.places.grouped(blamed)
        slots = np.flatnonzero((excess > 0).any(axis=0)).tolist()
        # Limits of several kinds conflict together, though each alone might be met.
        verb = "holds" if clauses else "cannot be met"
        clauses.append(
            f"{limit.subject} {verb} {limit.preposition} {named_places(limit.noun, names)} "
            f"in {named_slots(slots)}{_narrowed(limit.margins[blamed].max(), limit.unit)}"
        )
    return ", while ".join(clauses) or "the voltage limits cannot all be met"


def _narrowed(margin: float, unit: str) -> str:
    if not margin:
        return ""
    return f" (with {margin:.2g} {unit} kept clear for regulators' deadbands)"


def _counted_noun(noun: str, count: int) -> str:
    return _PLURALS[noun] if count > 1 else noun
