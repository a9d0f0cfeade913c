"""A whole unbalanced feeder to first order, around an exact flow.

It chains the buses of `linearised`, as the agents do. A sweep up the tree and down again gives what
some moves in power do to every voltage and current. The transposed sweep gives the slopes of a few
such quantities in the power at every connection.

A *gauge* is a phasor that a limit applies to: the voltage across a limited leg in per unit, or the
current at a rated terminal as a share of its rating. The legs come first, in the order of the
network's `voltage_places`. Arrays are [..., case], or [case, ...] if they hold matrices.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from feederflex.coordinator.optimum.connections import Connection
from feederflex.scenarios.arrays import Array, Phasors
from feederflex.scenarios.networks.phases.linearised import (
    BusFlow,
    LinearisedBus,
    phasors,
    real_matrix,
    real_rows,
    real_vector,
    times,
    transposed,
)
from feederflex.scenarios.networks.phases.network import PhaseFlow
from feederflex.scenarios.networks.phases.wiring import Wiring
from feederflex.scenarios.problem import Problem

Indices = NDArray[np.intp]


class Readings(NamedTuple):
    """Some gauges' components, each in one case: Re(conj(direction)·gauge)."""

    gauges: Indices
    cases: Indices
    directions: Phasors


@dataclass(frozen=True, eq=False)
class _Bus:
    """What the sweeps need of a `LinearisedBus`. Its state here is J, then the near voltages."""

    parent: int  # -1 at the substation
    near: Indices  # the rows of the parent's voltages that its feed joins
    voltage: Array  # from the state
    passed_on: Array  # to the parent's J, from its own
    gauges: Array  # from the state
    connections: list[int]
    per_power: Array  # [case, J, connection and P or Q]
    loss_slope: Array  # in the state
    loss_curvature: Array  # in J, for a typical case


class LinearisedFeeder:
    def __init__(
        self,
        problem: Problem,
        setpoints: Array,
        connections: Sequence[Connection],
        flow: PhaseFlow | None = None,
    ) -> None:
        """`setpoints` are [device, P or Q, case]. Pass their `flow` if it is known."""
        flow = flow or problem.phase_network.flow(setpoints)
        self._cases, self._connections = setpoints.shape[-1], len(connections)
        wirings = [bus.wiring for bus in problem.buses if bus.wiring]
        powers = dict(zip((device.id for device in problem.devices), setpoints, strict=True))
        taps = np.split(flow.taps, np.cumsum([len(w.feed.regulators) for w in wirings]))
        at_bus = defaultdict(list)
        for number, connection in enumerate(connections):
            if connection.attachment:
                at_bus[connection.row].append(number)

        buses, values = [], []
        equivalents: dict[str, Array] = {}
        for row, bus in reversed(list(enumerate(problem.buses))):
            wiring, parent = wirings[row], problem.bus_index[bus.line.parent] if bus.line else -1
            above = flow.phasors(parent).T if wiring.source is None else wiring.source
            near = above[..., list(wiring.feed.near)]
            # A connection is one more attachment, whose set-point is zero.
            extra = {f"\0{n}": a for n in at_bus[row] if (a := connections[n].attachment)}
            model = LinearisedBus(
                replace(wiring, attachments=wiring.attachments | extra),
                {device.id: powers[device.id] for device in bus.devices},
                _bus_flow(wiring, flow, row, near, taps[row].T),
                {line.child: equivalents.pop(line.child) for line in bus.children},
                (self._cases,),
            )
            equivalents[bus.name] = model.equivalent
            state, gauges = model.state(near), _gauge_maps(model)
            values.append(phasors(times(gauges, state)))
            per_power = [np.zeros((self._cases, model.size, 0)), *map(model.per_power, extra)]
            buses.append(
                _Bus(
                    parent=parent,
                    near=real_rows(wiring.feed.near),
                    voltage=model.maps.voltage[..., :-1].copy(),
                    passed_on=model.maps.arriving[..., : model.size].copy(),
                    gauges=gauges[..., :-1],
                    connections=at_bus[row],
                    per_power=np.concatenate(per_power, axis=-1),
                    loss_slope=model.losses(state)[1][..., :-1],
                    loss_curvature=model.loss_curvature().mean(axis=0),
                )
            )
        self._buses = buses[::-1]
        self._meter_slope = model.export(state)[1][..., :-1]  # the substation came last

        # Each gauge's bus, and its number there.
        legs, terminals = [], []
        for row, wiring in enumerate(wirings):
            limited = len(_limited_legs(wiring))
            legs += [(row, own) for own in range(limited)]
            terminals += [(row, limited + own) for own in range(len(_rated_terminals(wiring)))]
        self.rows, self._own_numbers = np.array(legs + terminals, np.intp).reshape(-1, 2).T
        self.legs = len(legs)
        self.gauges = self._gathered(values[::-1])

    def change(self, moves: Array) -> Phasors:
        """Return the change in every gauge, for moves [connection, P or Q, case]."""
        currents = [
            times(bus.per_power, moves[bus.connections].reshape(-1, self._cases).T)
            for bus in self._buses
        ]
        for bus, own in zip(self._buses[:0:-1], currents[:0:-1], strict=True):
            currents[bus.parent][:, bus.near] += times(bus.passed_on, own)
        voltages: list[Array] = []
        changes = []
        for bus, own in zip(self._buses, currents, strict=True):
            if bus.parent < 0:
                near = np.zeros((self._cases, len(bus.near)))
            else:
                near = voltages[bus.parent][:, bus.near]
            state = np.concatenate([own, near], axis=-1)
            voltages.append(times(bus.voltage, state))
            changes.append(phasors(times(bus.gauges, state)))
        return self._gathered(changes)

    def slopes(self, readings: Readings) -> Array:
        """Return the readings' slopes as [reading, connection, P or Q]."""
        columns, used = np.zeros_like(readings.cases), np.zeros(self._cases, np.intp)
        for number, case in enumerate(readings.cases):
            columns[number] = used[case]
            used[case] += 1
        weights: dict[int, Array] = {}
        for gauge, case, direction, column in zip(*readings, columns, strict=True):
            row, first = self.rows[gauge], 2 * self._own_numbers[gauge]
            maps = self._buses[row].gauges
            if row not in weights:
                weights[row] = np.zeros((self._cases, maps.shape[-1], used.max()))
            weights[row][case, :, column] = real_vector(direction) @ maps[case, first : first + 2]
        return self._transposed_sweep(weights, used.max())[readings.cases, :, :, columns]

    def summed_slopes(self, directions: Phasors) -> Array:
        """Return [case, connection, P or Q]: the slopes of Σ Re(conj(direction)·gauge)."""
        weights: dict[int, Array] = {}
        for gauge in np.flatnonzero(directions.any(axis=1)):
            row, first = self.rows[gauge], 2 * self._own_numbers[gauge]
            maps = self._buses[row].gauges[:, first : first + 2]
            own = transposed(maps) @ real_vector(directions[gauge, :, None])[..., None]
            weights[row] = weights.get(row, 0.0) + own
        return self._transposed_sweep(weights, 1)[..., 0]

    @cached_property
    def meter_slopes(self) -> Array:
        """[case, connection, P or Q]: of the meter's active power."""
        return self._transposed_sweep({0: self._meter_slope[..., None]}, 1)[..., 0]

    @cached_property
    def loss_slopes(self) -> Array:
        """[case, connection, P or Q]"""
        weights = {row: bus.loss_slope[..., None] for row, bus in enumerate(self._buses)}
        return self._transposed_sweep(weights, 1)[..., 0]

    def loss_roots(self) -> Any:
        """Return a sparse F, such that moves add about |F·moves|² to the losses beyond their slope.

        Its columns are the connections' P and Q. It hardly differs between cases, so one will do.
        """
        beyond: dict[int, list[tuple[Indices, Array]]] = defaultdict(list)
        blocks = [sparse.csr_array((0, 2 * self._connections))]
        for row, bus in reversed(list(enumerate(self._buses))):
            own = real_rows(tuple(bus.connections)), bus.per_power.mean(axis=0)
            columns, currents = map(np.hstack, zip(own, *beyond.pop(row, []), strict=True))
            if bus.parent < 0 or not len(columns):
                continue
            in_parent = np.zeros((self._buses[bus.parent].voltage.shape[1], len(columns)))
            in_parent[bus.near] = bus.passed_on.mean(axis=0) @ currents
            beyond[bus.parent].append((columns, in_parent))
            values, vectors = np.linalg.eigh(bus.loss_curvature / 2)
            roots = (vectors * np.sqrt(values.clip(0))).T @ currents
            starts = len(columns) * np.arange(len(roots) + 1)
            entries = roots.ravel(), np.tile(columns, len(roots)), starts
            blocks.append(sparse.csr_array(entries, (len(roots), 2 * self._connections)))
        return sparse.vstack(blocks, format="csr")

    def _transposed_sweep(self, weights: dict[int, Array], count: int) -> Array:
        """Return [case, connection, P or Q, column]: the slopes of sums over the buses' states.

        `weights` has [case, state, column] for each bus that has a part in them.
        """
        by_voltage: dict[int, Array] = {}
        by_current: dict[int, Array] = {}
        for row, bus in reversed(list(enumerate(self._buses))):
            by_state = weights.get(row)
            if row in by_voltage:
                through = transposed(bus.voltage) @ by_voltage.pop(row)
                by_state = through if by_state is None else by_state + through
            if by_state is None:
                continue
            by_current[row], by_near = np.split(by_state, [bus.voltage.shape[1]], axis=1)
            if bus.parent >= 0:
                shape = self._cases, self._buses[bus.parent].voltage.shape[1], count
                by_voltage.setdefault(bus.parent, np.zeros(shape))[:, bus.near] += by_near

        slopes = np.zeros((self._cases, self._connections, 2, count))
        for row in self._supplying_rows if by_current else ():
            bus = self._buses[row]
            if bus.parent >= 0:
                passed = transposed(bus.passed_on) @ by_current[bus.parent][:, bus.near]
                by_current[row] = by_current.get(row, 0.0) + passed
            if bus.connections:
                own = transposed(bus.per_power) @ by_current[row]
                slopes[:, bus.connections] = own.reshape(self._cases, -1, 2, count)
        return slopes

    @cached_property
    def _supplying_rows(self) -> list[int]:
        """The buses with a connection at or beyond them, parents first."""
        rows = set()
        for row, bus in reversed(list(enumerate(self._buses))):
            if bus.connections or row in rows:
                rows |= {row, max(bus.parent, 0)}
        return sorted(rows)

    def _gathered(self, by_bus: list[Phasors]) -> Phasors:
        """Return [gauge, case], from each bus's [case, own gauge]."""
        firsts = np.cumsum([0, *(own.shape[1] for own in by_bus)])
        return np.asarray(np.hstack(by_bus).T[firsts[self.rows] + self._own_numbers])


def gauge_sizes(problem: Problem, flow: PhaseFlow) -> Array:
    """Return every gauge's magnitude in an exact flow, as [gauge, ...]."""
    ratings = np.concatenate([bus.wiring.feed.ratings for bus in problem.buses if bus.wiring])
    is_rated = np.isfinite(ratings)
    shares = (np.abs(flow.terminal_currents[is_rated]).T / ratings[is_rated]).T
    return np.concatenate([flow.voltage_pu, shares])


def by_case(setpoints: Array) -> Array:
    """Turn [device, P or Q, ..., slot] into [device, P or Q, case]."""
    return setpoints.reshape(*setpoints.shape[:2], np.prod(setpoints.shape[2:]))


def _bus_flow(wiring: Wiring, flow: PhaseFlow, row: int, near: Phasors, taps: Array) -> BusFlow:
    lowest, highest = np.reshape(
        [(regulator.lowest, regulator.highest) for regulator in wiring.feed.regulators], (-1, 2)
    ).T
    voltage = flow.phasors(row).T
    return BusFlow(
        near=np.broadcast_to(near, (len(voltage), len(wiring.feed.near))),
        voltage=voltage,
        current=flow.currents(row)[len(wiring.feed.near) :].T,
        taps=taps,
        is_held=(taps <= lowest) | (taps >= highest),
    )


def _gauge_maps(model: LinearisedBus) -> Array:
    """Return the map from a bus's state to its gauges."""
    wiring = model.wiring
    legs, terminals = _limited_legs(wiring), _rated_terminals(wiring)
    nominal = np.array([wiring.legs[leg].nominal for leg in legs])
    voltages = real_matrix(wiring.incidence[legs] / nominal[:, None] + 0j) @ model.maps.voltage
    currents = model.terminal_currents()[:, real_rows(terminals)]
    ratings = wiring.feed.ratings[list(terminals)].repeat(2)[:, None]
    return np.concatenate([voltages, currents / ratings], axis=1)


def _limited_legs(wiring: Wiring) -> list[int]:
    return [number for number, leg in enumerate(wiring.legs) if leg.is_limited]


def _rated_terminals(wiring: Wiring) -> tuple[int, ...]:
    return tuple(np.flatnonzero(np.isfinite(wiring.feed.ratings)))
