"""Problem (9) as numbers: each bus with its line, limits and devices.

`build_problem` turns a `Scenario`, which is in the user's units, into a `Problem` in per unit. Each
agent is given only its own `Bus`, and the substation's agent the `Goal` too. The central solver and
the checks see the whole.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, Array, P
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.ranges import Ranges, firm_devices
from feederflex.scenarios.devices.recharging import uncrossed
from feederflex.scenarios.market import Market
from feederflex.scenarios.model import (
    Baseline,
    Feeder,
    Line,
    Ordering,
    Scenario,
)
from feederflex.scenarios.networks import days
from feederflex.scenarios.networks.network import Branch, Flow, Network
from feederflex.scenarios.networks.phases.network import PhaseNetwork
from feederflex.scenarios.networks.phases.wiring import Wiring
from feederflex.scenarios.networks.registry import NETWORKS
from feederflex.scenarios.utilities.log import LogUtility
from feederflex.scenarios.utilities.registry import RESERVE, UTILITIES
from feederflex.scenarios.utilities.utility import Utility

SIZES_PER_SCALE = 5  # the feeder's power scale is its devices' total size over this


@dataclass(frozen=True, eq=False)
class Bus:
    """All that one agent is told. Voltage limits are squared.

    At the substation, `line` is None. On a balanced feeder, both limits there are its voltage.
    """

    name: str
    line: Branch | None
    children: tuple[Branch, ...]
    devices: tuple[Device, ...]
    v_min: float
    v_max: float
    slots: int
    ordering: Ordering
    power_flow: str = "linear"
    # Only where lost buses are bridged: the parent of each bus above or beyond it, parents first.
    parent_of: dict[str, str] = field(default_factory=dict)
    baseline: Baseline = "chosen"
    wiring: Wiring | None = None  # on an unbalanced feeder, whose `line` only says how buses join
    ranges: Ranges | None = field(default=None, metadata={"optional": True})  # for a firm band

    @cached_property
    def deviations(self) -> dict[str, Array]:
        """By device, what each profile's range can add to its power: [profile, end, P or Q]."""
        return self.ranges.of(self.devices) if self.ranges else {}

    @property
    def is_simple(self) -> bool:
        """Whether a few numbers for each slot describe it to a bus that must go on without it."""
        return self.wiring is None and self.ranges is None

    @property
    def network_model(self) -> type[Network]:
        return NETWORKS[self.power_flow]

    @property
    def peers(self) -> list[str]:
        """Every bus that it may talk to: its neighbours, and then any that it may bridge to."""
        names = dict.fromkeys([*self.neighbours, *self.parent_of.values(), *self.parent_of])
        return [name for name in names if name != self.name]

    @property
    def neighbours(self) -> list[str]:
        """The buses one line away, with the parent first."""
        return [*([self.line.parent] if self.line else []), *(b.child for b in self.children)]

    def from_slot(self, first: int, used: Mapping[str, float]) -> "Bus":
        """Return the bus from one slot on. `used` says by id what each store has used."""
        if not first:
            return self
        devices = tuple(d.from_slot(first, used.get(d.id, 0.0)) for d in self.devices)
        return replace(self, devices=devices, slots=self.slots - first)


@dataclass(frozen=True, eq=False)
class Goal:
    """The objective (9a), which only the substation's agent is told."""

    utility: str
    weights: Array
    loss_weight: float = 0.0
    baseline: Baseline = "chosen"
    market: Market | None = None  # under the reserve utility
    recharge: bool = False

    def width_utility(self, scale: float, largest_width: float) -> Utility:
        """Return the utility (7). A band that sells reserve is described by its geometric mean."""
        kind = LogUtility if self.market else UTILITIES[self.utility]
        return kind(scale, largest_width)

    def from_slot(self, first: int) -> "Goal":
        market = self.market and self.market.from_slot(first)
        return replace(self, weights=self.weights[first:], market=market)


@dataclass(frozen=True, eq=False)
class Problem:
    buses: tuple[Bus, ...]  # depth first from the substation, so parents come before children
    devices: tuple[Device, ...]  # in the scenario's order
    goal: Goal

    @property
    def substation(self) -> Bus:
        return self.buses[0]

    @property
    def network_model(self) -> type[Network]:
        return self.substation.network_model

    @cached_property
    def utility(self) -> Utility:
        return self.goal.width_utility(self.power_scale, self.largest_width)

    @cached_property
    def loss_price(self) -> float:
        """What one MW of mean losses takes from the logarithm of the width."""
        return self.goal.loss_weight / self.power_scale

    @cached_property
    def power_scale(self) -> float:
        return sum(device.size for device in self.devices) / SIZES_PER_SCALE or 1.0

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return {bus.name: index for index, bus in enumerate(self.buses)}

    @cached_property
    def depths(self) -> dict[str, int]:
        """How many lines lie between each bus and the substation."""
        depths: dict[str, int] = {}
        for bus in self.buses:
            depths[bus.name] = depths[bus.line.parent] + 1 if bus.line else 0
        return depths

    @cached_property
    def weights(self) -> Array:
        """The goal's weights, zero in slots where no device has any flexibility."""
        return np.where(self.reach > 0, self.goal.weights, 0.0)

    @cached_property
    def reach(self) -> Array:
        """By slot, a width that the devices cannot pass. It is not zero where any is withheld."""
        return sum((device.reach for device in self.devices), self.withheld.sum(axis=0))

    @property
    def is_firm(self) -> bool:
        """Whether the band must hold on every day within the forecast's ranges."""
        return self.substation.ranges is not None

    @cached_property
    def deviations(self) -> dict[str, Array]:
        return {name: own for bus in self.buses for name, own in bus.deviations.items()}

    @cached_property
    def withheld(self) -> Array:
        """[UP or LOW, slot]: how far the devices' sum can fall below the forecast's, and rise."""
        if not self.deviations:
            return np.zeros((2, self.substation.slots))
        total = np.sum([own[:, :, P] for own in self.deviations.values()], axis=0)
        return days.rise_and_fall(days.on_trial_days(total))[::-1]

    @cached_property
    def largest_width(self) -> float:
        """w_max of (7): the sum of each device's largest range of power."""
        return sum(float(device.power_range.max()) for device in self.devices)

    @cached_property
    def uncontrolled(self) -> Array:
        """By slot, the meter's power with every device at its fallback. NaN if that collapses."""
        meter: Array = self.uncontrolled_flow.meter[P]
        return meter

    @cached_property
    def uncontrolled_flow(self) -> Flow:
        shape = -1, 2, self.substation.slots
        return self.flow(np.reshape([device.fallback for device in self.devices], shape))

    def flow(self, setpoints: Array, model: type[Network] | None = None) -> Flow:
        """Solve the power flow for [device, P or Q, ...], by default with its own model."""
        network = self.network(model)
        return network.flow(network.injections(setpoints))

    @property
    def must_order_edges(self) -> bool:
        """Whether stores that recharge could make the band's edges cross, where they may not.

        Those of a band that withholds anything may, in the slots in which it promises nothing.
        """
        return self.goal.recharge and not self.deviations

    def extremes(self, setpoints: Array) -> Array:
        """Return the highest and the lowest set-points that delivering a band can lead to.

        They are its two trajectories, unless a store's have crossed to recharge.
        """
        rows = [row for row, device in enumerate(self.devices) if device.recharges]
        if not rows:
            return setpoints
        extremes = setpoints.copy()
        extremes[rows, :, :2] = uncrossed(setpoints[rows, :, :2])
        return extremes

    def cases(self, setpoints: Array) -> Array:
        """Return the trajectories on which a band must keep the feeder's limits."""
        extremes = self.extremes(setpoints)
        cases = self.network().requests_to_check(extremes)
        if extremes is setpoints:
            return cases
        # A line may carry most when a store's level holds it back from the other devices' edge.
        return np.concatenate([cases, setpoints[:, :, :2]], axis=2)

    def network(self, model: type[Network] | None = None) -> Network:
        model = model or self.network_model
        if model not in self._networks:
            self._networks[model] = model(self.buses, self.devices)
        return self._networks[model]

    @property
    def phase_network(self) -> PhaseNetwork:
        """The network of an unbalanced feeder, whose flows have phasors and can hold the taps."""
        network = self.network()
        assert isinstance(network, PhaseNetwork)
        return network

    @cached_property
    def _networks(self) -> dict[type[Network], Network]:
        return {}

    def subtree(self, tops: Iterable[str]) -> list[str]:
        """Return these buses and all beyond them, parents first."""
        names = set(tops)
        for bus in self.buses:
            if bus.line and bus.line.parent in names:
                names.add(bus.name)
        return [bus.name for bus in self.buses if bus.name in names]

    def with_lineage(self) -> "Problem":
        """Return the problem in which each bus knows the buses above it and beyond it by name."""
        known: dict[str, dict[str, str]] = {}
        for bus in self.buses:
            known[bus.name] = (
                known[bus.line.parent] | {bus.name: bus.line.parent} if bus.line else {}
            )
        ancestors = {name: list(parents.values()) for name, parents in known.items()}
        for name, path in ancestors.items():
            for above in path:
                known[above][name] = path[-1]
        return replace(
            self, buses=tuple(replace(bus, parent_of=known[bus.name]) for bus in self.buses)
        )

    def without_slots(self, slots: Iterable[int]) -> "Problem":
        """Return the problem in which these slots' widths do not count. Their limits still hold."""
        weights = self.goal.weights.copy()
        weights[list(slots)] = 0
        return replace(self, goal=replace(self.goal, weights=weights))

    def setpoints_from(self, shares: Mapping[str, Array | None]) -> Array:
        """Return every device's set-points, from those of each bus's controlled devices.

        A device whose bus gave none is at its fallback.
        """
        chosen: dict[str, Array] = {}
        for bus in self.buses:
            share, controlled = shares.get(bus.name), [d for d in bus.devices if d.size > 0]
            if controlled and share is not None:
                pairs = zip(controlled, share, strict=True)
                chosen |= {device.id: own for device, own in pairs if np.isfinite(own).all()}
        rows = [chosen.get(d.id, d.fallback_setpoints) for d in self.devices]
        return np.reshape(rows, (-1, 2, 2, self.substation.slots))

    def with_fallback(self, buses: Collection[str]) -> "Problem":
        """Return the problem that remains when these buses' devices are not controlled."""
        lost = set(buses)
        devices = {d.id: d.uncontrolled() if d.bus in lost else d for d in self.devices}
        return Problem(
            tuple(replace(b, devices=tuple(devices[d.id] for d in b.devices)) for b in self.buses),
            tuple(devices.values()),
            self.goal,
        )


def negligible_width(reach: Array) -> Array:
    """Return the width below which a slot is closed: 0.01 kW, or less for very small devices."""
    return np.minimum(1e-5 * reach, 1e-5)


def build_problem(scenario: Scenario) -> Problem:
    feeder, objective, slots = scenario.feeder, scenario.objective, scenario.profiles.slots
    devices, ranges = _devices(scenario)
    if objective.recharge:
        devices = tuple(device.recharging() for device in devices)
    devices_at = defaultdict(list)
    for device in devices:
        devices_at[device.bus].append(device)
    lines_at = defaultdict(list)
    for line in feeder.lines:
        lines_at[line.from_bus].append(line)
        lines_at[line.to_bus].append(line)

    own_limits, network = {bus.name: bus for bus in feeder.buses}, NETWORKS[feeder.power_flow]

    def limits_pu(name: str) -> tuple[float, float]:
        if name == feeder.substation and not feeder.is_unbalanced:
            return feeder.v_substation_pu, feeder.v_substation_pu
        own = own_limits.get(name, feeder)
        low = feeder.v_min_pu if own.v_min_pu is None else own.v_min_pu
        return max(low, network.lowest_voltage_pu), own.v_max_pu or feeder.v_max_pu

    buses = []
    pending: list[tuple[str, Branch | None]] = [(feeder.substation, None)]
    while pending:
        name, feed = pending.pop()
        onward = (_branch(line, name, feeder) for line in lines_at[name])
        # Sorted, so that sums over children do not depend on the order of the file's lines.
        children = sorted(
            (branch for branch in onward if feed is None or branch.child != feed.parent),
            key=lambda branch: branch.child,
        )
        low, high = limits_pu(name)
        buses.append(
            Bus(
                name=name,
                line=feed,
                children=tuple(children),
                devices=tuple(devices_at[name]),
                v_min=low**2,
                v_max=high**2,
                slots=slots,
                ordering=objective.ordering,
                power_flow=feeder.power_flow,
                baseline=objective.baseline_in_force,
            )
        )
        pending.extend((branch.child, branch) for branch in reversed(children))
    if ranges:
        buses = _with_ranges(buses, ranges)
    if feeder.is_unbalanced:
        buses = _wired(buses, scenario)
    weights = scenario.profiles.series(objective.weights)
    goal = Goal(
        objective.utility,
        weights,
        objective.loss_weight if network.has_losses else 0.0,
        objective.baseline_in_force,
        _market(scenario),
        bool(objective.recharge),
    )
    problem = Problem(tuple(buses), devices, goal)
    has_taps = any(regulator.live for regulator in feeder.regulators)
    return _with_measured_margins(problem) if has_taps and devices else problem


def _devices(scenario: Scenario) -> tuple[tuple[Device, ...], Ranges | None]:
    """Return what each device can surely do, with the ranges if any device reads one."""
    profiles, minutes = scenario.profiles, scenario.slot_minutes
    if not scenario.forecast:
        return tuple(item.limits(profiles, minutes) for item in scenario.devices), None
    ends = scenario.forecast.ranges(profiles)
    devices, ranges = firm_devices(scenario.devices, profiles, ends, minutes)
    return devices, ranges if ranges.profiles else None


def _with_ranges(buses: list[Bus], ranges: Ranges) -> list[Bus]:
    """Return the buses, each with its own devices' deviations."""
    homes, own = {d.id: bus.name for bus in buses for d in bus.devices}, defaultdict(list)
    for deviation in ranges.deviations:
        own[homes[deviation.device]].append(deviation)
    return [replace(bus, ranges=Ranges(ranges.profiles, tuple(own[bus.name]))) for bus in buses]


def _with_measured_margins(problem: Problem) -> Problem:
    from feederflex.scenarios.networks.phases.margins import with_measured_margins

    fallback = np.array([device.fallback for device in problem.devices])
    wirings = with_measured_margins(problem.phase_network, fallback)
    buses = (replace(bus, wiring=own) for bus, own in zip(problem.buses, wirings, strict=True))
    return replace(problem, buses=tuple(buses))


def _wired(buses: list[Bus], scenario: Scenario) -> list[Bus]:
    """Return an unbalanced feeder's buses, each with its wiring."""
    from feederflex.scenarios.circuit.circuit import Circuit

    circuit = Circuit(scenario.feeder)
    devices_at = defaultdict(list)
    for device in scenario.devices:
        devices_at[device.bus].append(device)
    branches = {}
    for line in (bus.line for bus in buses if bus.line):
        impedance = circuit.rough_impedance(line.child)
        branches[line.child] = Branch(line.parent, line.child, impedance.real, impedance.imag)
    return [
        replace(
            bus,
            line=branches.get(bus.name),
            children=tuple(branches[line.child] for line in bus.children),
            power_flow="phases",
            wiring=circuit.wiring(bus.name, devices_at[bus.name], bus.v_max**0.5),
        )
        for bus in buses
    ]


def _market(scenario: Scenario) -> Market | None:
    objective, profiles, minutes = scenario.objective, scenario.profiles, scenario.slot_minutes
    if objective.utility != RESERVE:
        return None
    cover = np.zeros((2, profiles.slots, len(objective.products)))
    for column, product in enumerate(objective.products):
        sides = [[product.direction != "down"], [product.direction != "up"]]
        cover[:, product.window(profiles, minutes), column] = sides
    prices = np.array([product.price * minutes / 60 for product in objective.products])
    return Market(cover, prices, objective.baseline_in_force == "uncontrolled")


def _branch(line: Line, parent: str, feeder: Feeder) -> Branch:
    forward, base_ohm = line.from_bus == parent, feeder.base_kv**2
    child, ratio = (line.to_bus, line.ratio) if forward else (line.from_bus, 1 / line.ratio)
    rating = None
    if line.rating_kva and NETWORKS[feeder.power_flow].keeps_ratings:
        rating = line.rating_kva / KW_PER_MW
    r, x = (line.r_ohm or 0.0) / base_ohm, (line.x_ohm or 0.0) / base_ohm
    return Branch(parent, child, r, x, ratio**2, rating, feeder.rating_basis)
