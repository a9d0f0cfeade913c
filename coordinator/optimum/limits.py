"""Rechecks set-points against every limit of problem (9), and says in words where they fail."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from feederflex.agents.stopping.finding import RATING_ACCURACY, VOLTAGE_ACCURACY_PU
from feederflex.scenarios.arrays import KW_PER_MW, LOW, SIDES, UP, Array, P, Q, geomean
from feederflex.scenarios.devices.kind import DeviceKind, StoreKind
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.inputs.mistakes import listed
from feederflex.scenarios.model import Line, Scenario
from feederflex.scenarios.networks.linear import LinearNetwork
from feederflex.scenarios.problem import Bus, Problem

Mask = NDArray[np.bool_]

DEVICE_ACCURACY = 0.01  # kW, kvar, kWh or °C
BAND = "the band"
SIDE_NAMES = ("upper", "lower")
# Under AC flow, each solver ends at a local optimum of its own. A score may fall short of the
# central one by this share, on top of the run's tolerance.
LOCAL_ALLOWANCE = 2e-3
NO_GLOBAL_PROOF = "; that is shown for the convex model of AC flow, and is no global proof"


@dataclass(frozen=True)
class Breach:
    """The worst by which one bus or device misses one limit."""

    where: str
    limit: str
    slot: int
    amount: float
    unit: str

    def __str__(self) -> str:
        if np.isinf(self.amount):
            return f"the voltage collapses in slot {self.slot}, worst at {self.where}"
        return f"{self.where} is {self.amount:.3g} {self.unit} {self.limit} in slot {self.slot}"


def width_kw(problem: Problem, setpoints: Array) -> float:
    """The devices' width: its weighted geometric mean."""
    return mean_width_kw(problem, KW_PER_MW * widths(setpoints))


def widths(setpoints: Array) -> Array:
    active = setpoints[:, P].sum(axis=0)
    by_slot: Array = active[UP] - active[LOW]
    return by_slot


def mean_width_kw(problem: Problem, by_slot_kw: Array) -> float:
    is_open = problem.utility.without_slivers(by_slot_kw / KW_PER_MW) != 0
    return geomean(by_slot_kw * is_open, problem.weights)


def metered_kw(problem: Problem, kw: Array) -> Array:
    """The substation's active power, from [device, P or Q, ...]. NaN if the voltage collapses."""
    if problem.network_model.has_losses:
        return np.asarray(KW_PER_MW * problem.flow(kw / KW_PER_MW).meter[P])
    return np.asarray(kw[:, P].sum(axis=0))


def capacities_kw(problem: Problem, edges_kw: Array) -> Array:
    """Of each product, from the meter's [UP or LOW, slot]."""
    market = problem.goal.market
    assert market
    uncontrolled_kw = KW_PER_MW * problem.uncontrolled if market.is_fixed else None
    return market.capacities(market.rooms(edges_kw, uncontrolled_kw))


def merit(problem: Problem, setpoints: Array) -> float:
    """What gaps refer to: the revenue under the reserve utility, and else `width_kw`."""
    if market := problem.goal.market:
        return float(
            market.values @ capacities_kw(problem, metered_kw(problem, KW_PER_MW * setpoints))
        )
    return width_kw(problem, setpoints)


def shortfall_kw(problem: Problem, setpoints: Array) -> Array:
    """By slot, how far the band leaves out an uncontrolled power that it must contain."""
    if problem.goal.baseline == "chosen":
        return np.zeros(setpoints.shape[-1])
    edges_kw = metered_kw(problem, KW_PER_MW * setpoints[:, :, :2])
    short = (SIDES * (KW_PER_MW * problem.uncontrolled - edges_kw)).max(axis=0).clip(0)
    return np.where(np.isnan(short), np.inf, short)


def uncontained_in_words(problem: Problem, weights: Array) -> str:
    """`weights` is large in the slots that are at fault."""
    slots = np.flatnonzero(weights >= 0.02 * weights.max()).tolist()
    return (
        f"no band within the limits contains the uncontrolled power in "
        f"slot{'s' * (len(slots) > 1)} {slots_in_words(slots)}; "
        'objective.baseline = "chosen" lifts that demand'
    ) + NO_GLOBAL_PROOF * problem.network_model.has_losses


def score_kw(problem: Problem, setpoints: Array) -> float:
    """What a run maximises: the width that has the same utility in every slot, less its losses."""
    even = problem.utility.even_width(widths(setpoints), problem.weights)
    if market := problem.goal.market:  # the mean capacity, by value
        even = merit(problem, setpoints) / market.values.sum() / KW_PER_MW
    charge = (
        problem.loss_price * mean_losses(problem, setpoints)
        if problem.network_model.has_losses
        else 0.0
    )
    return float(KW_PER_MW * even * np.exp(-charge))


def score_gap(problem: Problem, setpoints: Array, best: Array) -> float:
    """The share by which the first score falls short of the second."""
    reached, most = score_kw(problem, setpoints), score_kw(problem, best)
    return 1 - reached / most if most > DEVICE_ACCURACY else 0.0


def mean_losses(problem: Problem, setpoints: Array) -> float:
    """Over both trajectories and all slots. Infinite if the feeder collapses."""
    return float(np.nan_to_num(problem.flow(setpoints).losses.sum(axis=0).mean(), nan=np.inf))


def voltage_excess_pu(problem: Problem, setpoints: Array) -> Array:
    """[bus, UP or LOW, slot]: positive above the upper limit, and negative below the lower."""
    return network_excesses(problem, setpoints)[0]


def margins(problem: Problem, setpoints: Array) -> tuple[Array, Array, Array]:
    """[bus, slot]: the room to the upper and the lower voltage limit, and to the line's rating.

    The last is a share of the rating. All are infinite where there is no such limit.
    """
    flow, (low, high) = problem.flow(problem.network_model.cases(setpoints)), limits_pu(problem)
    above, below = high - flow.voltage_pu, flow.voltage_pu - low
    above[0] = below[0] = np.inf
    ratings = _ratings(problem)
    spare = np.where(np.isinf(ratings), np.inf, 1 - flow.loading / ratings)
    return above.min(axis=1), below.min(axis=1), spare.min(axis=1)


def limits_pu(problem: Problem) -> Array:
    """[lower or upper, bus, 1, 1]"""
    return np.sqrt([(bus.v_min, bus.v_max) for bus in problem.buses]).T[..., None, None]


def network_breach(problem: Problem, setpoints: Array) -> float:
    """The worst breach of a voltage limit or a line's rating, as a multiple of the accuracy."""
    excess_pu, overload, _ = network_excesses(problem, problem.network_model.cases(setpoints))
    return float(
        max(np.abs(excess_pu).max() / VOLTAGE_ACCURACY_PU, overload.max() / RATING_ACCURACY)
    )


def breaches(problem: Problem, setpoints: Array, scenario: Scenario) -> list[Breach]:
    """All that lie outside the stated accuracy: devices first, and the worst first."""
    of_devices = [
        Breach(f"device {device.id}", limit, _slot_of_worst(excess), KW_PER_MW * excess.max(), unit)
        for item, device, own in zip(scenario.devices, problem.devices, setpoints, strict=True)
        for limit, excess, unit in _device_excesses(item, device, own, scenario)
        if not KW_PER_MW * excess.max() <= DEVICE_ACCURACY
    ]
    excess_pu, overload, collapsed = network_excesses(
        problem, problem.network_model.cases(setpoints)
    )
    weakest = problem.buses[(excess_pu * collapsed).min(axis=(1, 2)).argmin()].name
    collapse = Breach(f"bus {weakest}", "collapsed", _slot_of_worst(collapsed), np.inf, "pu")
    excess_pu[:, collapsed] = 0
    of_buses = [collapse] * bool(collapsed.any()) + [
        Breach(f"bus {bus.name}", limit, _slot_of_worst(excess), excess.max(), "pu")
        for bus, own in zip(problem.buses, excess_pu, strict=True)
        for limit, excess in (("above its voltage limit", own), ("below its voltage limit", -own))
        if not excess.max() <= VOLTAGE_ACCURACY_PU
    ]
    of_lines = [
        Breach(f"line {ends_of(bus)}", "over its rating", _slot_of_worst(own), 100 * own.max(), "%")
        for bus, own in zip(problem.buses, overload, strict=True)
        if own.max() > RATING_ACCURACY
    ]
    short = shortfall_kw(problem, setpoints)
    of_band = [
        Breach(BAND, "short of the uncontrolled power", _slot_of_worst(short), short.max(), "kW")
    ]
    groups = of_devices, of_buses, of_lines, of_band * bool(short.max() > DEVICE_ACCURACY)
    return [breach for group in groups for breach in sorted(group, key=lambda b: -b.amount)]


def worst_in_words(found: Sequence[Breach], most: int = 3) -> str:
    rest = f"; and {len(found) - most} more" if len(found) > most else ""
    return "; ".join(map(str, found[:most])) + rest


def unmet_in_words(problem: Problem, pressure: Array, setpoints: Array | None = None) -> str:
    """Where limits cannot be met, from [bus, UP or LOW, slot] with the sign of the excess.

    Under AC flow, `setpoints` that come as near as any can also show overloads and collapse.
    """
    if problem.network_model.has_losses and setpoints is not None:
        # Where there is no flow, a model's multipliers mean nothing.
        excess_pu, overload, collapsed = network_excesses(problem, setpoints)
        pressure = excess_pu if collapsed.any() or not pressure.any() else pressure
    # Far smaller pressures are a method's leftovers, and no part of the proof.
    least, names = 0.02 * np.abs(pressure).max(), list(problem.bus_index)
    sides = sorted([("lower", -pressure), ("upper", pressure)], key=lambda s: -s[1].clip(0).sum())
    found = [
        (f"the {n} voltage limit", "at bus", "es", names, signed - least) for n, signed in sides
    ]
    collapse = ""
    if problem.network_model.has_losses and setpoints is not None:
        lines = list(map(ends_of, problem.buses))
        rating = "the rating", "on line", "s", lines, overload - RATING_ACCURACY / 10
        is_only_cause = overload.max() > 0 and np.abs(excess_pu).max() <= VOLTAGE_ACCURACY_PU / 10
        found = [rating] if is_only_cause else [rating, *found]
        if slots := np.flatnonzero(collapsed.any(axis=0)).tolist():
            collapse = (
                f"the voltage collapses in slot{'s' * (len(slots) > 1)} {slots_in_words(slots)}: "
            )
    parts: list[str] = []
    for limit, place, plural, labels, excess in found:
        strongest = excess.max(axis=1)
        if (strongest > 0).any():
            order = np.argsort(-strongest.max(axis=1), kind="stable")
            where = [labels[row] for row in order if strongest[row].max() > 0]
            slots = np.flatnonzero((strongest > 0).any(axis=0)).tolist()
            # Limits of several kinds conflict together, though each alone might be met.
            verb = "holds" if parts else "cannot be met"
            parts.append(
                f"{limit} {verb} {place}{plural * (len(where) > 1)} "
                f"{listed(where)} in slot{'s' * (len(slots) > 1)} {slots_in_words(slots)}"
            )
    words = collapse + (", while ".join(parts) or "the voltage limits cannot all be met")
    return words + NO_GLOBAL_PROOF * problem.network_model.has_losses


def line_name(line: Line) -> str:
    return line.id or f"{line.from_bus}-{line.to_bus}"


def line_rows(scenario: Scenario, problem: Problem) -> list[int]:
    """In a flow, a line has the row of its far bus, which comes after its near one."""
    index = problem.bus_index
    return [max(index[line.from_bus], index[line.to_bus]) for line in scenario.feeder.lines]


def ends_of(bus: Bus) -> str:
    """Of the line that feeds it."""
    return f"{bus.line.parent}-{bus.name}" if bus.line else ""


def slots_in_words(slots: Sequence[int]) -> str:
    """Such as "0 to 17, 20, 40 to 71"."""
    runs = [
        [slot for _, slot in run]
        for _, run in itertools.groupby(enumerate(slots), lambda pair: pair[1] - pair[0])
    ]
    return listed([f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs])


def network_excesses(problem: Problem, setpoints: Array) -> tuple[Array, Array, Mask]:
    """Of each bus's voltage in pu, and of its line's loading as a share of the rating.

    And the cases that collapse. In those, the bus that gives way first is taken to be at zero.
    """
    flow, (low, high) = problem.flow(setpoints), limits_pu(problem)
    voltages, collapsed = (
        flow.voltage_pu,
        np.isnan(flow.voltage[0]) & problem.network_model.has_losses,
    )
    if collapsed.any():
        voltages = np.where(collapsed, low * (1 - _strain(problem, setpoints) ** 2), voltages)
    overload = np.zeros_like(voltages)
    if problem.network_model.has_losses:
        overload = np.nan_to_num(flow.loading / _ratings(problem) - 1).clip(0)
    return voltages - voltages.clip(low, high), overload, collapsed


def _strain(problem: Problem, setpoints: Array) -> Array:
    """Impedance times lossless flow along the path to each bus, as a share of the greatest."""
    leaving = problem.flow(setpoints, LinearNetwork).leaving
    loading = np.hypot(leaving[:, P], leaving[:, Q])
    strain = np.zeros_like(loading)
    for row, bus in enumerate(problem.buses):
        if line := bus.line:
            above = strain[problem.bus_index[line.parent]]
            strain[row] = above + np.hypot(line.r, line.x) * loading[row]
    shares: Array = strain / strain.max(axis=0).clip(np.finfo(float).tiny)
    return shares


def _ratings(problem: Problem) -> Array:
    rated = [(bus.line.rating if bus.line else None) or np.inf for bus in problem.buses]
    return np.reshape(rated, (-1, 1, 1))


def _device_excesses(
    item: DeviceKind, device: Device, setpoints: Array, scenario: Scenario
) -> Iterator[tuple[str, Array, str]]:
    slots = setpoints.shape[-1]  # the first
    beyond = np.maximum(
        setpoints - device.upper[:, None, :slots], device.lower[:, None, :slots] - setpoints
    )
    yield "beyond its range of active power", beyond[P], "kW"
    yield "beyond its range of reactive power", beyond[Q], "kvar"
    yield "out of order", setpoints[P, LOW] - setpoints[P, UP], "kW"
    if scenario.objective.ordering == "all":
        yield "out of order", setpoints[Q, LOW] - setpoints[Q, UP], "kvar"
    if device.rating:
        yield "over its rating", np.hypot(*setpoints) - device.rating, "kVA"
    if device.store and isinstance(item, StoreKind):  # by the true dynamics
        (name, unit), dynamics = item.level, item.dynamics(scenario.profiles, scenario.slot_minutes)
        levels = dynamics.levels(setpoints[P])
        floor, ceiling = (f"below its least {name}", f"above its highest {name}")[:: item.sign]
        yield floor, (dynamics.low[:slots] - levels) / KW_PER_MW, unit
        yield ceiling, (levels - dynamics.high[:slots]) / KW_PER_MW, unit


def _slot_of_worst(excess: Array | Mask) -> int:
    return int(excess.argmax() % excess.shape[-1])
