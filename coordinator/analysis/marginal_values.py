"""Marginal values: what one more unit of each key adds to the optimum's width or revenue.

By the envelope theorem, a key is worth what its device would earn more at its bus's own prices.
That is worked out at the prices of a few neighbouring problems. Where they disagree, the problem
is solved again with the key raised, and if that would take too long, the value is left empty.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feederflex.coordinator.analysis.values import NEW_BATTERY, earning
from feederflex.coordinator.optimum import limits, sensitivity
from feederflex.coordinator.optimum.connections import Connections
from feederflex.coordinator.optimum.lines import needs_rounds
from feederflex.coordinator.optimum.objective import objective_of
from feederflex.coordinator.optimum.prices import whole_rating
from feederflex.coordinator.optimum.sensitivity import TILT, Slopes
from feederflex.coordinator.optimum.solver import meter_slopes, refined
from feederflex.coordinator.results.tables import Table, rounded
from feederflex.scenarios.arrays import KW_PER_MW, LOW, Array, P
from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.kind import DeviceKind
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.model import KINDS, BusLimits, Scenario
from feederflex.scenarios.problem import SIZES_PER_SCALE, Problem, build_problem

_UNITS = "_kwh", "_kva", "_kw", "_kvar", "_c"
_RATINGS = (  # a list of the feeder's, what it holds, and a key that rates that
    ("lines", "line", "rating_kva"),
    ("lines", "line", "rating_a"),
    ("transformers", "transformer", "rating_kva"),
    ("elements", "element", "ratings_a"),
)
_STEP = 2e-3  # of a key's size
_PU_SIZE, _DEGREES_SIZE = 0.02, 4.0
_HOURS = 2  # of a new battery
_AGREEMENT = 0.04  # between the estimates of one value
_STEADINESS = 0.1  # of a value, as the limits tighten
_UNSEEN = 1e-4  # a key whose whole size is worth a smaller share of the merit has a value of zero
_ROUNDS = 3  # of AC flow, in a solve from a band that is near the optimum
_MOST_WORK = 150_000  # for solving again: the buses and devices, times the slots, of all solves


@dataclass(frozen=True, eq=False)
class Key(ABC):
    """A row of values.csv."""

    item: str
    name: str
    kind: str
    bus: str
    size: float  # in the key's own unit

    @property
    def step(self) -> float:
        return _STEP * self.size

    @property
    def can_rise(self) -> bool:
        return True

    @property
    def has_own_price(self) -> bool:
        """If not, its `worth` is that of several keys, and shows only whether any binds."""
        return True

    @abstractmethod
    def worth(self, problem: Problem, slopes: Slopes) -> float:
        """Return the objective's gain for one unit more, at these prices."""

    @abstractmethod
    def raised(self, scenario: Scenario) -> Scenario:
        """Return the scenario with one step more."""


@dataclass(frozen=True, eq=False)
class _DeviceKey(Key):
    before: Device | None  # None for a new device
    after: Device | None  # None if the key cannot rise alone
    changed: DeviceKind
    connection: int  # at whose prices it earns

    @property
    def can_rise(self) -> bool:
        return self.after is not None

    def worth(self, problem: Problem, slopes: Slopes) -> float:
        if self.after is None:
            return np.nan
        gain = _device_worth(self.after, self.connection, problem, slopes)
        if self.before:
            gain -= _device_worth(self.before, self.connection, problem, slopes)
        return KW_PER_MW * gain / self.step

    def raised(self, scenario: Scenario) -> Scenario:
        (name,) = (name for name, kind in KINDS.items() if isinstance(self.changed, kind))
        others = [item for item in getattr(scenario, name) if item.id != self.changed.id]
        lists: dict[str, Any] = {name: (*others, self.changed)}
        return dataclasses.replace(scenario, **lists)


@dataclass(frozen=True, eq=False)
class _RatingKey(Key):
    listed_in: str  # the feeder's lines, transformers or elements
    number: int  # in that list
    is_alone: bool  # whether nothing else rates the same two buses

    @property
    def has_own_price(self) -> bool:
        return self.is_alone

    def worth(self, problem: Problem, slopes: Slopes) -> float:
        row = problem.bus_index[self.bus]
        of_whole = slopes.limits[row, 2] * whole_rating(problem.buses[row])
        return float(KW_PER_MW * of_whole / self.size)

    def raised(self, scenario: Scenario) -> Scenario:
        items = list(getattr(scenario.feeder, self.listed_in))
        old = getattr(items[self.number], self.name)
        new = tuple((1 + _STEP) * np.array(old)) if isinstance(old, tuple) else old + self.step
        items[self.number] = dataclasses.replace(items[self.number], **{self.name: new})
        changes: dict[str, Any] = {self.listed_in: tuple(items)}
        return dataclasses.replace(scenario, feeder=dataclasses.replace(scenario.feeder, **changes))


@dataclass(frozen=True, eq=False)
class _VoltageKey(Key):
    limit_pu: float

    def worth(self, problem: Problem, slopes: Slopes) -> float:
        price = slopes.limits[problem.bus_index[self.bus], int(self.name == "v_max_pu")]
        return float(KW_PER_MW * price * 2 * self.limit_pu)

    def raised(self, scenario: Scenario) -> Scenario:
        own = {bus.name: bus for bus in scenario.feeder.buses}
        limit: dict[str, Any] = {self.name: self.limit_pu + self.step}
        own[self.bus] = dataclasses.replace(own.get(self.bus, BusLimits(self.bus)), **limit)
        feeder = dataclasses.replace(scenario.feeder, buses=tuple(own.values()))
        return dataclasses.replace(scenario, feeder=feeder)


def value_table(
    scenario: Scenario, closed: Sequence[int], band: Array
) -> tuple[Table, Slopes] | None:
    """Return values.csv and the prices at the optimum, or None if the central solver finds none.

    `band` is at or near the optimum, and has no width in the `closed` slots.
    """
    problem = build_problem(scenario).without_slots(closed)
    optimum = refined(problem, band, _ROUNDS)
    slopes = None if optimum is None else sensitivity.slopes_at(problem, optimum)
    if optimum is None or slopes is None:
        return None
    keys = [
        *_device_keys(scenario, problem, slopes.connections),
        *_rating_keys(scenario, problem),
        *_bus_keys(scenario, problem, slopes.connections),
    ]
    sizes = np.array([key.size for key in keys])
    unseen = _UNSEEN * _typical_merit(problem, optimum) / sizes
    values, is_sure = _estimates(keys, problem, optimum, slopes, unseen)

    doubtful = [n for n in np.flatnonzero(~is_sure) if keys[n].can_rise]
    doubtful.sort(key=lambda n: -np.nan_to_num(abs(values[n]) * sizes[n]))
    values[~is_sure] = np.nan
    chosen = doubtful[: _affordable_solves(problem)]
    values[chosen] = _finite_differences([keys[n] for n in chosen], scenario, closed, optimum)
    values[np.abs(values) < unseen] = 0.0
    table: Table = {
        "item": np.array([key.item for key in keys], object),
        "key": np.array([key.name for key in keys], object),
        "value": rounded(values, 9),
        "kind": np.array([key.kind for key in keys], object),
        "bus": np.array([key.bus for key in keys], object),
    }
    return table, slopes


def _estimates(
    keys: list[Key], problem: Problem, optimum: Array, slopes: Slopes, unseen: Array
) -> tuple[Array, NDArray[np.bool_]]:
    """Return each key's value by prices, and whether all the prices tried agree on it."""

    def worths(at: Slopes | None) -> Array:
        return np.array([key.worth(problem, at) if at else np.nan for key in keys])

    def agree(estimates: list[Array], within: Array) -> NDArray[np.bool_]:
        is_nothing = np.abs(estimates).max(axis=0) < unseen
        return np.asarray(is_nothing | (np.ptp(estimates, axis=0) <= np.abs(within)))

    metered = meter_slopes(problem, optimum)
    of_objective, of_merit = [worths(slopes)], []
    for loosening, tilt in zip(
        sensitivity.loosenings(problem, optimum), (TILT, -TILT), strict=True
    ):
        loosened = sensitivity.slopes_at(problem, optimum, loosening)
        of_objective.append(worths(loosened))
        if loosened is None or sensitivity.is_merit_maximised(problem):
            of_merit.append(of_objective[-1])
        else:
            merit = objective_of(problem).merit_slopes(optimum, loosened.edges, metered)
            tilted = sensitivity.slopes_at(problem, optimum, loosening, tilt * merit)
            of_merit.append((worths(tilted) - of_objective[-1]) / tilt)
    values = np.mean(of_merit, axis=0)
    # The untilted solves also show how far each value moves, though not what it is.
    offset = values - np.mean(of_objective[1:], axis=0)
    is_sure = agree([*of_merit, of_objective[0] + offset], _AGREEMENT * values)
    if tightened := sensitivity.slopes_at(
        problem, optimum, sensitivity.tightening(problem, optimum)
    ):
        is_sure &= agree([values, worths(tightened) + offset], _STEADINESS * values)
    is_sure &= np.array([key.has_own_price for key in keys], bool) | (np.abs(values) < unseen)
    return values, is_sure


def _finite_differences(
    keys: list[Key], scenario: Scenario, closed: Sequence[int], optimum: Array
) -> list[float]:
    """Value each key by solving again from the optimum. NaN where there is no answer."""
    if not keys:
        return []
    known = dict(zip((item.id for item in scenario.devices), optimum, strict=True))
    # A lower edge that only just reaches the uncontrolled power takes on that flow's losses. Rounds
    # keep the losses that they begin with there, so they begin at that flow, as `central` does.
    original = build_problem(scenario)
    is_pinned = np.zeros(scenario.profiles.slots, bool)
    if limits.required_power(original) is not None:
        lowest_kw = limits.metered_kw(original, KW_PER_MW * optimum)[LOW]
        is_pinned = lowest_kw >= KW_PER_MW * original.uncontrolled - limits.DEVICE_ACCURACY

    def merit_of(changed: Scenario) -> float:
        problem = build_problem(changed).without_slots(closed)
        start = np.array([known.get(d.id, d.fallback_setpoints) for d in problem.devices])
        start[:, :, LOW, is_pinned] = problem.setpoints_from({})[:, :, LOW, is_pinned]
        found = refined(problem, start, _ROUNDS)
        return np.nan if found is None else objective_of(problem).merit(found)

    merit = merit_of(scenario)
    return [(merit_of(key.raised(scenario)) - merit) / key.step for key in keys]


def _affordable_solves(problem: Problem) -> int:
    work = (len(problem.buses) + len(problem.devices)) * problem.substation.slots
    return _MOST_WORK // (work * (_ROUNDS if needs_rounds(problem) else 1))


def _typical_merit(problem: Problem, optimum: Array) -> float:
    """Return the merit, or where that is next to nothing, that of a narrow band."""
    objective, narrow_kw = objective_of(problem), 0.01 * KW_PER_MW * problem.power_scale
    return max(objective.merit(optimum), objective.merit_per_kw * narrow_kw)


def _device_keys(scenario: Scenario, problem: Problem, connections: Connections) -> Iterator[Key]:
    for item, device in zip(scenario.devices, problem.devices, strict=True):
        for name, value in vars(item).items():
            if not name.endswith(_UNITS) or "_per_" in name or value is None:
                continue
            size = _size_of(name, item, problem)
            changed = dataclasses.replace(item, **{name: value + _STEP * size})
            after = None
            if _is_sound(changed, scenario):
                after = changed.limits(scenario.profiles, scenario.slot_minutes)
            at = connections.of_device[item.id]
            yield _DeviceKey(item.id, name, item.noun, item.bus, size, device, after, changed, at)


def _size_of(name: str, item: DeviceKind, problem: Problem) -> float:
    """Return the device's largest key of the same sort: an energy, or else a power."""
    if name.endswith("_c"):
        return _DEGREES_SIZE
    units = ("_kwh",) if name.endswith("_kwh") else ("_kva", "_kw", "_kvar")
    if name == "peak_kw":  # it may scale a profile in any unit, so the rating says nothing of it
        units = ("_kw",)
    alike = [v for k, v in vars(item).items() if k.endswith(units) and "_per_" not in k and v]
    return float(max(map(abs, alike), default=KW_PER_MW * problem.power_scale))


def _rating_keys(scenario: Scenario, problem: Problem) -> Iterator[Key]:
    """Of an element's ratings, the largest counts, and the others rise in proportion."""
    if not problem.network_model.keeps_ratings:
        return
    found = []
    for listed_in, kind, name in _RATINGS:
        for number, item in enumerate(getattr(scenario.feeder, listed_in)):
            if size := float(np.max(getattr(item, name) or 0.0)):
                far_end = max(item.from_bus, item.to_bus, key=problem.bus_index.__getitem__)
                label = limits.line_name(item)
                found.append(_RatingKey(label, name, kind, far_end, size, listed_in, number, True))
    counts = Counter(key.bus for key in found)
    yield from (dataclasses.replace(key, is_alone=counts[key.bus] == 1) for key in found)


def _bus_keys(scenario: Scenario, problem: Problem, connections: Connections) -> Iterator[Key]:
    places = problem.network().voltage_places
    limited, size_kwh = set(places.rows[places.varying]), KW_PER_MW * problem.power_scale
    items = {item.id: item for item in scenario.devices}
    for row, bus in enumerate(problem.buses):
        if row in limited:
            for name, squared in (("v_min_pu", bus.v_min), ("v_max_pu", bus.v_max)):
                yield _VoltageKey(bus.name, name, "bus", bus.name, _PU_SIZE, squared**0.5)
        kwh, at = _STEP * size_kwh, row
        battery = Battery("", bus.name, rating_kva=kwh / _HOURS, capacity_kwh=kwh)
        if bus.wiring:  # it is connected like the first of the bus's devices that has most legs
            hosts = [items[d.id] for d in bus.devices if items[d.id].needs_voltage_limits]
            if not hosts:
                continue
            legs = [len(bus.wiring.attachments[host.id].legs) for host in hosts]
            host = hosts[np.argmax(legs)]
            battery = dataclasses.replace(
                battery, phases=host.phases, connection=host.connection, neutral=host.neutral
            )
            at = connections.like_device[host.id]
        new = battery.limits(scenario.profiles, scenario.slot_minutes)
        yield _DeviceKey(bus.name, NEW_BATTERY, "bus", bus.name, size_kwh, None, new, battery, at)


def _device_worth(device: Device, connection: int, problem: Problem, slopes: Slopes) -> float:
    """Return what a device earns, and adds through the baseline and the objective's own scales."""
    prices = slopes.injected[connection]
    if problem.goal.recharge and (device := device.recharging()).recharges:
        prices = np.concatenate([prices, slopes.injected[0, P, None]])  # KEPT has the substation's
    return (
        earning(device, prices, problem.substation.ordering == "all")
        + float(np.sum(slopes.fallback[connection] * device.fallback))
        + slopes.power_scale * device.size / SIZES_PER_SCALE
        + slopes.largest_width * float(device.power_range.max())
    )


def _is_sound(item: DeviceKind, scenario: Scenario) -> bool:
    for keys in item.rising:
        pairs = pairwise(value for key in keys if (value := getattr(item, key)) is not None)
        if any(low > high for low, high in pairs):
            return False
    return next(item.mistakes(scenario.profiles, scenario.slot_minutes), None) is None
