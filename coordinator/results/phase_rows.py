"""An unbalanced feeder's flow in the user's units, as the rows of its tables."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf, isclose, nan, sqrt
from typing import NamedTuple

import numpy as np

from feederflex.coordinator.optimum.limits import line_name, line_rows
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.networks.phases.network import PhaseFlow
from feederflex.scenarios.networks.phases.wiring import EARTH, Leg, Wiring
from feederflex.scenarios.problem import Problem

_PAIRS = "ab", "bc", "ca"


@dataclass(frozen=True)
class Rows:
    """A table's columns, before they are spread over its slots."""

    labels: dict[str, list[str]]
    constants: dict[str, Array]  # [row]
    readings: dict[str, Array]  # [row, ...], as the flow's cases


class Conductor(NamedTuple):
    """A conductor of a feed. A line's runs from end to end, and a transformer's has one end."""

    name: str
    base_kv: float
    terminals: list[int]  # among the feed's
    ratings: list[float]  # at each of those, in per unit


class Supplies:
    """Says which of the feeder's phases a leg or conductor belongs to.

    That is its own name, except beyond a centre tap. There "a" and "b" name the two halves of a
    winding, and both belong to the phase that feeds its primary.
    """

    def __init__(self, problem: Problem) -> None:
        self.primaries: dict[int, str] = {}  # by the row of each bus beyond a centre tap
        for row, parent, _ in problem.network().lines:
            own, above = problem.buses[row].wiring, problem.buses[parent].wiring
            if not (own and above and own.is_split):
                continue
            if parent in self.primaries:
                self.primaries[row] = self.primaries[parent]
            elif not above.is_split:
                feeding = {above.conductors[near] for near in own.feed.near}
                self.primaries[row] = "".join(phase for phase in "abc" if phase in feeding)

    def of(self, row: int, phases: str) -> str:
        """Return that of a leg or conductor at the bus in this row."""
        if not (live := "".join(phase for phase in "abc" if phase in phases)):
            return phases  # such as a neutral
        supply = self.primaries.get(row, live)
        return next((pair for pair in _PAIRS if set(pair) == set(supply)), supply)


def phase_rows(scenario: Scenario, problem: Problem, flow: PhaseFlow) -> dict[str, Rows]:
    """Return the rows of the buses, the lines and the taps."""
    wirings = [bus.wiring for bus in problem.buses if bus.wiring]
    regulators = [
        (regulator.name, bus.name)
        for bus, wiring in zip(problem.buses, wirings, strict=True)
        for regulator in wiring.feed.regulators
    ]
    labels = {"regulator": [name for name, _ in regulators], "bus": [bus for _, bus in regulators]}
    return {
        "buses": _buses(problem, wirings, flow),
        "lines": _lines(scenario, problem, wirings, flow),
        "taps": Rows(labels, {}, {"tap_pu": flow.taps}),
    }


def in_order(phases: Iterable[str]) -> list[str]:
    """Return the distinct names, with single conductors first."""
    return sorted(set(phases), key=lambda name: (len(name), name))


def conductors_of(wiring: Wiring, above: Wiring) -> list[Conductor]:
    """Return the conductors of a bus's feed. Those of the same name and voltage are one."""
    ends = [(above.conductors[near], above.base_kv) for near in wiring.feed.near]
    ends += [(name, wiring.base_kv) for name in wiring.conductors]
    found: dict[tuple[str, float], Conductor] = {}
    for terminal, (end, rating) in enumerate(zip(ends, wiring.feed.ratings.tolist(), strict=True)):
        conductor = found.setdefault(end, Conductor(*end, [], []))
        conductor.terminals.append(terminal)
        conductor.ratings.append(rating)
    return list(found.values())


def _buses(problem: Problem, wirings: list[Wiring], flow: PhaseFlow) -> Rows:
    nominals = {leg.nominal for wiring in wirings for leg in wiring.legs}
    is_three_wire = bool(nominals) and all(isclose(nominal, sqrt(3)) for nominal in nominals)
    names, phases, supplied, limits, voltages = [], [], [], [], []
    supplies = Supplies(problem)
    for row, (bus, wiring) in enumerate(zip(problem.buses, wirings, strict=True)):
        phasors = flow.phasors(row)
        for leg in wiring.legs or _usual_legs(wiring, is_three_wire):
            first, second = leg.ends
            across = phasors[first] if second == EARTH else phasors[first] - phasors[second]
            voltages.append(np.abs(across) / leg.nominal)
            names.append(bus.name)
            phases.append(leg.name)
            supplied.append(supplies.of(row, leg.name))
            limits.append((bus.v_min, bus.v_max) if leg.is_limited else (nan, nan))
    low, high = np.sqrt(np.reshape(limits, (-1, 2))).T
    return Rows(
        {"bus": names, "phases": phases, "supply": supplied},
        {"v_min_pu": low, "v_max_pu": high},
        {"v_pu": np.reshape(voltages, (len(names), *flow.is_solved.shape))},
    )


def _usual_legs(wiring: Wiring, is_three_wire: bool) -> list[Leg]:
    """Return where to read a bus that has no leg.

    Where every load lies between phases, a voltage to earth may mean nothing.
    """
    place = {name: index for index, name in enumerate(wiring.conductors)}
    pairs = [pair for pair in _PAIRS if set(pair) <= place.keys()]
    if is_three_wire and pairs:
        return [Leg(pair, (place[pair[0]], place[pair[1]]), sqrt(3), False) for pair in pairs]
    neutral = place.get("n", EARTH)
    return [Leg(phase, (place[phase], neutral), 1.0, False) for phase in "abc" if phase in place]


def _lines(scenario: Scenario, problem: Problem, wirings: list[Wiring], flow: PhaseFlow) -> Rows:
    labels: dict[str, list[str]] = {key: [] for key in ("line", "from", "to", "phases", "supply")}
    supplies = Supplies(problem)
    first_terminal, all_losses = flow.network.nodal.first_terminal, flow.losses
    parents = {row: parent for row, parent, _ in flow.network.lines}
    constants, ends, weights, losses = [], [], [], []
    for line, row in zip(scenario.feeder.lines, line_rows(scenario, problem), strict=True):
        conductors = conductors_of(wirings[row], wirings[parents[row]])
        losses += [all_losses[row] / len(conductors)] * len(conductors)
        for name, base_kv, terminals, ratings in conductors:
            is_far = terminals[-1] >= len(wirings[row].feed.near)
            supply = supplies.of(row if is_far else parents[row], name)
            texts = line_name(line), line.from_bus, line.to_bus, name, supply
            for column, text in zip(labels.values(), texts, strict=True):
                column.append(text)
            # Where the two ends' ratings differ, both currents are measured against the lower.
            least = min(ratings)
            constants.append((base_kv, least if least < inf else nan))
            ends.append([first_terminal[row] + terminals[end] for end in (0, -1)])
            weights.append([least / ratings[end] if least < inf else 1.0 for end in (0, -1)])
    kv, rating = np.reshape(constants, (-1, 2)).T
    currents = np.abs(flow.terminal_currents[np.array(ends, np.intp).reshape(-1, 2)])
    kva = KW_PER_MW * (currents.T * np.reshape(weights, (-1, 2)).T).T.max(axis=1)
    return Rows(
        labels,
        {"base_kv": kv, "rating_a": KW_PER_MW * rating / kv, "rating_kva": KW_PER_MW * rating},
        {
            "current_a": (kva.T / kv).T,
            "loading_kva": kva,
            "loss_kw": KW_PER_MW * np.reshape(losses, kva.shape),
        },
    )
