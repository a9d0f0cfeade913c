"""A scenario's power and voltages before any control, and the most that control could do."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from feederflex.scenarios.arrays import KW_PER_MW, Array, P
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.format.streaming import bare_problem, squared_voltages, whole_flows
from feederflex.scenarios.inputs.bulk import without_collecting
from feederflex.scenarios.model import KINDS, Line, Scenario
from feederflex.scenarios.networks.linear import LinearNetwork
from feederflex.scenarios.networks.network import Network
from feederflex.scenarios.networks.places import VoltagePlaces
from feederflex.scenarios.problem import Problem, build_problem

# For each of Overview's extremes: the fallback, upper or lower injections, and which way is worse.
_CASES, _SIGNS = np.array([0, 0, 1, 2]), np.array([[-1.0], [1.0], [-1.0], [1.0]])
_ROUNDING_PU = 1e-9
_BUS_SLOTS_AT_ONCE = 200_000  # in one unbalanced flow


@dataclass(frozen=True)
class Extremes:
    """The worst voltage of each slot, beyond the substation."""

    pu: Array
    buses: list[str]
    limits_pu: Array  # of those buses, on that side
    phases: list[str] | None = None  # of the legs, on an unbalanced feeder


@dataclass(frozen=True)
class Loading:
    """A rated line at its busiest."""

    line: Line
    share: float  # of its rating
    slot: int
    rating: float  # in kVA, or on an unbalanced feeder in amps
    conductor: str | None = None  # the fullest, on an unbalanced feeder

    @property
    def is_over(self) -> bool:
        return self.share > 1 + 1e-9


@dataclass(frozen=True)
class Overview:
    """By the scenario's own power flow. Arrays are by slot, and NaN where the voltage collapses."""

    depth: int  # in lines, from the substation to the furthest bus
    p_baseline_kw: Array
    range_kw: Array  # of all devices together
    by_kind_kw: dict[str, Array]  # the devices' part of the baseline, by the name of each list
    loadings: list[Loading]  # with every device at its fallback, the fullest first
    is_outside: NDArray[np.bool_]  # likewise: whether any bus passes its limits
    lowest: Extremes
    highest: Extremes
    # Furthest past its own limit, with every device injecting its most; and then its least.
    # Phases pull on each other with either sign, so an unbalanced feeder has no such cases.
    lowest_at_best: Extremes | None = None
    highest_at_best: Extremes | None = None


@without_collecting()
def overview(scenario: Scenario) -> Overview:
    """Losses only lower a voltage, so the lossless best cases are bounds, and far quicker.

    Only an upper limit that they pass needs the true flow to confirm it.
    """
    if scenario.feeder.is_unbalanced:
        return _by_phase(scenario)
    bare = bare_problem(scenario)
    seen = _overview(scenario, bare, bare.network(LinearNetwork))
    best = seen.highest_at_best
    if bare.network_model.has_losses and best and (best.pu > best.limits_pu + _ROUNDING_PU).any():
        return _overview(scenario, bare, bare.network())
    return seen


def _overview(scenario: Scenario, bare: Problem, at_least: Network) -> Overview:
    slots = scenario.profiles.slots
    width = np.zeros(slots)
    by_noun = {kind.noun: np.zeros(slots) for kind in KINDS.values()}

    def injection(device: Device) -> Array:
        width[:] += device.power_range
        by_noun[device.kind] += device.fallback[P]
        return np.array([device.fallback, device.upper, device.lower]).swapaxes(0, 1)

    if bare.network_model.has_losses or any(line.rating_kva for line in scenario.feeder.lines):
        networks = bare.network(), bare.network(LinearNetwork), at_least
        voltages, loading, meter = whole_flows(scenario, bare, networks, injection)
        is_outside, extremes = _extremes(bare, enumerate(voltages))
        baseline, loadings = meter[0], list(_loadings(scenario, bare, loading[:, 0]))
    else:
        is_outside, extremes = _extremes(bare, squared_voltages(scenario, bare, 3, injection))
        baseline, loadings = np.sum(list(by_noun.values()), axis=0), []
    return Overview(
        max(bare.depths.values()),
        KW_PER_MW * baseline,
        KW_PER_MW * width,
        {name: KW_PER_MW * by_noun[kind.noun] for name, kind in KINDS.items()},
        sorted(loadings, key=lambda one: -one.share),
        is_outside,
        *extremes,
    )


def _extremes(
    bare: Problem, voltages: Iterable[tuple[int, Array]]
) -> tuple[NDArray[np.bool_], list[Extremes]]:
    limits = np.sqrt([(bus.v_min, bus.v_max) * 2 for bus in bare.buses])
    origins = (limits * (_CASES > 0))[..., None]
    worst = np.full((len(_CASES), bare.substation.slots), -np.inf)
    at, is_outside = np.zeros(worst.shape, int), np.zeros(worst.shape[1], bool)
    for index, voltage in voltages:
        if index or len(bare.buses) == 1:  # a feeder of one bus has only the substation
            pu, (low, high) = np.sqrt(np.maximum(voltage, 0)), limits[index, :2]
            signed = _SIGNS * (pu[_CASES] - origins[index])
            is_worse = np.where(index < at, signed >= worst, signed > worst)  # ties: the first bus
            worst[is_worse], at[is_worse] = signed[is_worse], index
            is_outside |= ~(np.abs(pu[0] - (low + high) / 2) <= (high - low) / 2 + _ROUNDING_PU)
    worst[np.isinf(worst)] = np.nan
    return is_outside, [
        Extremes(
            _SIGNS[n] * worst[n] + origins[rows, n, 0],
            [bare.buses[row].name for row in rows],
            limits[rows, n],
        )
        for n, rows in enumerate(at)
    ]


def _loadings(scenario: Scenario, bare: Problem, loading: Array) -> Iterator[Loading]:
    index = bare.bus_index
    for line in scenario.feeder.lines:
        if line.rating_kva:
            kva = KW_PER_MW * np.nan_to_num(loading[max(index[line.from_bus], index[line.to_bus])])
            slot = int(kva.argmax())
            yield Loading(line, float(kva[slot]) / line.rating_kva, slot, line.rating_kva)


def _by_phase(scenario: Scenario) -> Overview:
    problem, slots = build_problem(scenario), scenario.profiles.slots
    network = problem.phase_network
    fallback = np.reshape([device.fallback for device in problem.devices], (-1, 2, slots))
    step = max(_BUS_SLOTS_AT_ONCE // len(problem.buses), 1)
    flows = (network.flow(fallback[..., start : start + step]) for start in range(0, slots, step))
    parts = [(flow.voltage_pu, flow.rating_shares, flow.meter[P]) for flow in flows]
    pu, shares, meter = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    places, nouns = network.voltage_places, np.array([d.kind for d in problem.devices], str)
    low, high = places.limits_pu[..., None]
    return Overview(
        depth=max(problem.depths.values()),
        p_baseline_kw=KW_PER_MW * meter,
        range_kw=KW_PER_MW * sum((d.power_range for d in problem.devices), np.zeros(slots)),
        by_kind_kw={
            name: KW_PER_MW * fallback[nouns == kind.noun, P].sum(axis=0)
            for name, kind in KINDS.items()
        },
        loadings=_fullest_conductors(scenario, problem, np.nan_to_num(shares)),
        is_outside=~((pu >= low - _ROUNDING_PU) & (pu <= high + _ROUNDING_PU)).all(axis=0),
        lowest=_extreme_legs(places, pu, side=0),
        highest=_extreme_legs(places, pu, side=1),
    )


def _extreme_legs(places: VoltagePlaces, pu: Array, side: int) -> Extremes:
    slots = pu.shape[1]
    if not len(places):
        return Extremes(np.full(slots, np.nan), [""] * slots, np.full(slots, np.nan))
    at = pu.argmax(axis=0) if side else pu.argmin(axis=0)
    return Extremes(
        pu=pu[at, np.arange(slots)],
        buses=[places.owners[place] for place in at],
        limits_pu=places.limits_pu[side, at],
        phases=[places.phases[place] for place in at],
    )


def _fullest_conductors(scenario: Scenario, problem: Problem, shares: Array) -> list[Loading]:
    """Return one for each rated line, the fullest first."""
    index, places = problem.bus_index, problem.phase_network.rated_places
    lines = {max(index[line.from_bus], index[line.to_bus]): line for line in scenario.feeder.lines}
    fullest: dict[int, Loading] = {}
    for place in np.argsort(-shares.max(axis=1), kind="stable"):
        row, conductor, slot = places.rows[place], places.phases[place], int(shares[place].argmax())
        if row not in fullest:
            amps = _rating_a(problem, row, conductor)
            fullest[row] = Loading(lines[row], float(shares[place, slot]), slot, amps, conductor)
    return list(fullest.values())


def _rating_a(problem: Problem, row: int, conductor: str) -> float:
    """Return a conductor's rating at the far end of a bus's feed, or failing that the near one."""
    bus = problem.buses[row]
    assert bus.line
    far, near = bus.wiring, problem.buses[problem.bus_index[bus.line.parent]].wiring
    assert far
    assert near
    terminals = [(near.conductors[index], near.base_kv) for index in far.feed.near]
    terminals += [(name, far.base_kv) for name in far.conductors]
    ratings_a = [
        KW_PER_MW * float(rating) / kv
        for (name, kv), rating in zip(terminals, far.feed.ratings, strict=True)
        if name == conductor and np.isfinite(rating)
    ]
    return ratings_a[-1]
