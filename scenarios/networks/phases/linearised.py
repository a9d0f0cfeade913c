"""One bus of an unbalanced feeder to first order, around a flow: a step of Newton's method.

Once its legs' currents and its regulators' relays are linearised, a subtree is a linear network.
It answers its top bus's voltages V with the currents N·V + J, which is its Norton equivalent. So
one sweep solves the feeder, whatever its earthing. Going up, each bus turns its children's
equivalents into the one that its parent sees. Going down, it finds its voltages from its parent's.

A leg draws conj(s/V), which is linear only in the real and imaginary parts of V. So the matrices
here are real, and a phasor takes two rows. Arrays begin with any axes of cases, such as trajectory
and slot. A bus's *maps* act on its *state*: J, then the voltages at the feed's near end, then 1.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from feederflex.scenarios.arrays import Array, Mask, P, Phasors, Q
from feederflex.scenarios.networks.phases.wiring import Feed, Wiring

# A leg is linearised between these shares of its nominal voltage, so that a step past the point of
# collapse leaves every number finite.
_LOWEST_PU, _HIGHEST_PU = 0.5, 2.0
_TAP_STEP = 1e-5  # for a slope by differences


@dataclass(frozen=True, eq=False)
class BusFlow:
    """A bus's part of a flow. The last axis is the conductors, or the regulators."""

    near: Phasors  # the voltages at its feed's near end
    voltage: Phasors
    current: Phasors  # from the bus into its feed
    taps: Array
    is_held: Mask  # whether a tap is at the end of its range, and so does not follow its relay


class Maps(NamedTuple):
    """Matrices that give these quantities from a bus's state."""

    voltage: Array
    current: Array  # from the bus into its feed
    arriving: Array  # the currents from the feed into the parent
    tap_change: Array


class LinearisedBus:
    def __init__(
        self,
        wiring: Wiring,
        setpoints: Mapping[str, Array],
        around: BusFlow | None,
        children: Mapping[str, Array],
        cases: tuple[int, ...],
        rounding: float = 0.0,
    ) -> None:
        """`setpoints` has every device's [P or Q, ...], and `children` each one's `equivalent`.

        With no flow to work `around`, the legs are left open and the taps stay where they start.
        Within `rounding` of the end of its range, a tap's slopes in `maps` pass smoothly from those
        of a free tap to those of a held one. The flow itself keeps the kink.
        """
        self._rounding = rounding
        self.wiring, self._around, self.cases = wiring, around, cases
        feed, size = wiring.feed, 2 * len(wiring.conductors)
        self.size, self.near_size = size, 2 * len(feed.near)

        self._norton = np.zeros((*cases, size, size + 1))  # N, and J in the last column
        self._norton[..., :size] = real_matrix(_earthing(feed) * np.eye(size // 2) - wiring.shunt)
        if around and wiring.legs:
            self._add_legs(setpoints)
        for child, equivalent in children.items():
            rows = real_rows(wiring.onward[child])
            self._norton[..., rows[:, None], np.append(rows, size)] += equivalent

        starts = np.broadcast_to([r.tap for r in feed.regulators], (*cases, len(feed.regulators)))
        self._taps = around.taps if around else starts
        self._is_held = around.is_held if around else np.ones(starts.shape, bool)
        self.maps = self._exact = self._solve(self._is_held, np.zeros_like(self._taps))
        if around:
            self._round_kinks(self.state(around.near), self._is_held)

    @property
    def equivalent(self) -> Array:
        """The subtree as its parent sees it: N, with J as one more column."""
        arriving = self._exact.arriving
        free = times(arriving[..., : self.size], self._norton[..., -1]) + arriving[..., -1]
        return np.concatenate([arriving[..., self.size : -1], free[..., None]], axis=-1)

    @cached_property
    def leg_voltages(self) -> Phasors:
        """Those at which the legs are linearised."""
        assert self._around
        across: Phasors = self._around.voltage @ self.wiring.incidence.T
        nominal = np.array([leg.nominal for leg in self.wiring.legs])
        allowed = np.clip(np.abs(across), _LOWEST_PU * nominal, _HIGHEST_PU * nominal)
        return np.asarray(allowed * np.exp(1j * np.angle(across)))

    def unrounded(self) -> "LinearisedBus":
        """Return the same bus, whose `maps` keep the kink at the end of a tap's range."""
        return self if self.maps is self._exact else self._with_maps(self._exact)

    def with_taps_held(self) -> "LinearisedBus":
        """Return the same bus, whose `maps` are as if no tap could move."""
        if not self.wiring.feed.regulators:
            return self
        return self._with_maps(self._solve(np.ones_like(self._taps), np.zeros_like(self._taps)))

    def _with_maps(self, maps: Maps) -> "LinearisedBus":
        same = copy.copy(self)
        same.maps = maps
        return same

    def state(self, near: Phasors) -> Array:
        """Return the bus's state when these voltages stand at its feed's near end."""
        near = np.broadcast_to(near, (*self.cases, self.near_size // 2))
        parts = self._norton[..., -1], real_vector(near), np.ones((*self.cases, 1))
        return np.concatenate(parts, axis=-1)

    def per_power(self, device: str) -> Array:
        """Return [..., row, P or Q]: what a unit more of a device's set-point adds to J."""
        attachment = self.wiring.attachments[device]
        legs = list(attachment.legs)
        across = self.leg_voltages[..., legs]
        factors, _ = attachment.factors(np.abs(across))
        per_leg = np.stack([factors[P], -1j * factors[Q]], axis=-2) / across[..., None, :].conj()
        return real_vector(per_leg @ self.wiring.incidence[legs] / len(legs)).swapaxes(-1, -2)

    def flow(self, near: Phasors) -> tuple[BusFlow, Array]:
        """Return the bus's flow, and by case about how wrong its voltages may be, in per unit.

        If a tap turns out to reach the end of its range, or to leave it, `maps` is made anew.
        """
        state = self.state(near)
        taps, is_held, missed = self._taps, self._is_held, np.zeros(self.cases)
        if self.wiring.feed.regulators and self._around:
            taps, is_held, missed = self._within_ranges(state)
            if missed.any():
                self.maps = self._exact = self._solve(is_held, taps - self._taps)
                taps = np.clip(self._taps + times(self._exact.tap_change, state), *self._tap_ranges)
            self._round_kinks(state, is_held)
        elif self.wiring.feed.regulators:
            is_held = np.zeros_like(is_held)
        voltage, current = (phasors(times(m, state)) for m in self._exact[:2])
        found = BusFlow(phasors(state[..., self.size : -1]), voltage, current, taps, is_held)
        return found, missed + self._distance(found) ** 2

    def terminal_currents(self) -> Array:
        """Return the map to the currents at the feed's terminals, in the order of its ratings."""
        return np.concatenate([self.maps.arriving, self.maps.current], axis=-2)

    def export(self, state: Array) -> tuple[Array, Array]:
        """Return the active power from the bus into its feed, and its slope in the state."""
        return _product(self.maps.voltage, self.maps.current, state)

    def losses(self, state: Array) -> tuple[Array, Array]:
        """Return the power lost in the feed and the shunt, and its slope. The source loses none."""
        maps = self.maps
        drawn = real_matrix(self.wiring.shunt) @ maps.voltage
        if self.wiring.source is not None:
            return _product(maps.voltage, drawn, state)
        leaving, slope = _product(maps.voltage, maps.current + drawn, state)
        near = np.eye(state.shape[-1])[self.size : -1]
        arriving, arriving_slope = _product(near, maps.arriving, state)
        return leaving - arriving, slope - arriving_slope

    def loss_curvature(self) -> Array:
        """Return the second derivative in J of what the feed's resistance loses. It is convex."""
        if self.wiring.source is not None:
            return np.zeros((*self.cases, self.size, self.size))
        impedance = self._hybrid[..., : self.size, : self.size]
        per_current = self.maps.current[..., : self.size]
        return transposed(per_current) @ (impedance + transposed(impedance)) @ per_current

    def _add_legs(self, setpoints: Mapping[str, Array]) -> None:
        """Add the legs' currents, as I + α·dV + β·conj(dV), to the Norton equivalent."""
        across, incidence = self.leg_voltages, self.wiring.incidence
        power, slope = np.zeros((2, *across.shape), complex)  # the slope is in log |V|
        for device, own in setpoints.items():
            attachment = self.wiring.attachments[device]
            legs = list(attachment.legs)
            factors = attachment.factors(np.abs(across[..., legs]))
            for total, factor in zip((power, slope), factors, strict=True):
                shares = own[..., None] * factor / len(legs)
                total[..., legs] += shares[P] + 1j * shares[Q]
        alpha = slope.conj() / (2 * np.abs(across) ** 2)
        beta = (slope / 2 - power).conj() / across.conj() ** 2
        free = (power / across).conj() - alpha * across - beta * across.conj()
        on_bus = (incidence.T @ (term[..., None] * incidence) for term in (alpha, beta))
        self._norton[..., :-1] += real_matrix(*on_bus)
        self._norton[..., -1] += real_vector(free @ incidence)

    @cached_property
    def _hybrid(self) -> Array:
        return _hybrid(self.wiring.feed, self._taps)

    @cached_property
    def _per_tap(self) -> Array:
        """[..., row, regulator]: how each tap moves the hybrid matrix's outputs."""
        feed, around = self.wiring.feed, self._around
        slopes = np.zeros((*self.cases, self.size + self.near_size, len(feed.regulators)))
        if around and feed.regulators:
            entering = around.current + _earthing(feed) * around.voltage
            inputs = real_vector(np.concatenate([entering, around.near], axis=-1))
            for index, step in enumerate(_TAP_STEP * np.eye(len(feed.regulators))):
                change = _hybrid(feed, self._taps + step) - _hybrid(feed, self._taps - step)
                slopes[..., index] = times(change, inputs) / (2 * _TAP_STEP)
        return slopes

    def _solve(self, is_held: Mask | Array, tap_change: Array) -> Maps:
        """Solve for the voltages and the taps, when those that are held change by so much.

        A tap may be held by a share between 0 and 1, and then follows its relay by the rest.
        """
        size, hybrid, norton = self.size, self._hybrid, self._norton[..., :-1]
        states, taps = size + self.near_size + 1, is_held.shape[-1]
        earthing = _earthing(self.wiring.feed) * np.eye(size)
        left = np.zeros((*self.cases, size + taps, size + taps))
        right = np.zeros((*self.cases, size + taps, states))
        left[..., :size, :size] = np.eye(size) - hybrid[..., :size, :size] @ norton
        right[..., :size, :-1] = hybrid[..., :size, :]
        if taps:
            by_voltage, by_current = self._relay_rows() * (1.0 - is_held[..., None])
            left[..., :size, size:] = -self._per_tap[..., :size, :]
            left[..., size:, :size] = by_voltage + by_current @ (norton - earthing)
            left[..., size:, size:] = is_held[..., None] * np.eye(taps)
            right[..., size:, :size] = -by_current
            right[..., size:, -1] = is_held * tap_change + (1.0 - is_held)
        voltage, changes = np.split(np.linalg.solve(left, right), [size], axis=-2)

        entering = norton @ voltage + np.eye(size, states)
        arriving = hybrid[..., size:, :size] @ entering
        arriving[..., size:-1] += hybrid[..., size:, size:]
        if taps:
            arriving += self._per_tap[..., size:, :] @ changes
        return Maps(voltage, entering - earthing @ voltage, arriving, changes)

    def _relay_rows(self) -> Array:
        """Return [voltage or current, ..., regulator, row]: each relay's reading to first order."""
        relays = np.stack([regulator.relay for regulator in self.wiring.feed.regulators], axis=1)
        direction = np.ones(self._taps.shape, complex)
        if around := self._around:
            read = around.voltage @ relays[0].T + around.current @ relays[1].T
            direction = np.exp(1j * np.angle(read))
        return np.array([real_vector(direction[..., None] * relay.conj()) for relay in relays])

    @property
    def _tap_ranges(self) -> Array:
        return np.transpose([(r.lowest, r.highest) for r in self.wiring.feed.regulators])

    def _wanted_taps(self, state: Array, is_held: Mask) -> Array:
        """Return about where the relays would put the taps, if their ranges had no end."""
        exact, (by_voltage, by_current) = self._exact, self._relay_rows()
        reading = times(by_voltage @ exact.voltage + by_current @ exact.current, state)
        raises = np.sign((by_voltage * transposed(self._per_tap[..., : self.size, :])).sum(axis=-1))
        further: Array = is_held * raises * (1 - reading)
        return self._taps + times(exact.tap_change, state) + further

    def _round_kinks(self, state: Array, is_held: Mask) -> None:
        """Give `maps` the rounded slopes, and the exact values at this state."""
        if not (self._rounding and self.wiring.feed.regulators):
            return
        wanted, (lowest, highest) = self._wanted_taps(state, is_held), self._tap_ranges
        beyond = np.maximum(wanted - highest, lowest - wanted)
        held = np.where(lowest < highest, np.clip((1 + beyond / self._rounding) / 2, 0, 1), 1.0)
        if (held != is_held).any():
            self.maps = self._solve(held, np.zeros_like(held))
            for rounded, exact in zip(self.maps, self._exact, strict=True):
                rounded[..., -1] += times(exact - rounded, state)

    def _within_ranges(self, state: Array) -> tuple[Array, Mask, Array]:
        """Hold the taps that leave their ranges, and free those whose relays call them back.

        Return the taps, which of them are held, and by case how far the maps were from that.
        """
        wanted = self._wanted_taps(state, self._is_held)
        taps = np.clip(wanted, *self._tap_ranges)
        is_held = taps != wanted
        missed = np.abs(np.where(self._is_held, taps - self._taps, taps - wanted))
        return taps, is_held, missed.max(axis=-1)

    def _distance(self, found: BusFlow) -> Array:
        """Return by case how far a flow is from the one around which all this was linearised."""
        around, wiring = self._around, self.wiring
        if around is None:
            return np.ones(self.cases)
        moves: list[Array | Phasors] = [found.taps - around.taps]
        if wiring.legs:
            moves.append(found.voltage @ wiring.incidence.T / self.leg_voltages - 1)
        for regulator in wiring.feed.regulators:
            moves.append((found.voltage - around.voltage) @ regulator.relay[:1].T)
        distance: Array = np.abs(np.concatenate(moves, axis=-1)).max(axis=-1, initial=0.0)
        return distance


def _earthing(feed: Feed) -> float:
    """Return a conductance that is added at the feed's far end, and taken off the bus again.

    It changes no flow, but gives every feed an impedance, even one whose far side floats.
    """
    far = feed.admittance.diagonal()[len(feed.near) :]
    return min(1.0, 1e-4 * float(np.abs(far).max())) or 1.0


def _hybrid(feed: Feed, taps: Array) -> Array:
    """Return the matrix from (currents in, near voltages) to (far voltages, currents arriving).

    Unlike Y, it has no huge entries when the feed is a switch or a regulator.
    """
    y, near = feed.admittance_at(taps), len(feed.near)
    impedance = np.linalg.inv(y[..., near:, near:] + _earthing(feed) * np.eye(y.shape[-1] - near))
    voltages = np.concatenate([impedance, -impedance @ y[..., near:, :near]], axis=-1)
    arriving = -y[..., :near, near:] @ voltages
    arriving[..., -near:] -= y[..., :near, :near]
    return real_matrix(np.concatenate([voltages, arriving], axis=-2))


def _product(voltage: Array, current: Array, state: Array) -> tuple[Array, Array]:
    """Return the active power of two maps, and its slope in the state."""
    volts, amps = times(voltage, state), times(current, state)
    slope = times(transposed(voltage), amps) + times(transposed(current), volts)
    return (volts * amps).sum(axis=-1), slope


def real_vector(values: Phasors) -> Array:
    return np.ascontiguousarray(values, complex).view(float)


def phasors(values: Array) -> Phasors:
    return np.ascontiguousarray(values).view(complex)


def real_rows(conductors: tuple[int, ...]) -> NDArray[np.int_]:
    return np.array([2 * conductor + part for conductor in conductors for part in (0, 1)], int)


def real_matrix(direct: Phasors, conjugate: Phasors | complex = 0j) -> Array:
    """Return the real matrix that takes z to direct·z + conjugate·conj(z)."""
    of_real, of_imaginary = direct + conjugate, 1j * (direct - conjugate)
    *cases, rows, columns = of_real.shape
    matrix = np.empty((*cases, 2 * rows, 2 * columns))
    matrix[..., 0::2, 0::2], matrix[..., 1::2, 0::2] = of_real.real, of_real.imag
    matrix[..., 0::2, 1::2], matrix[..., 1::2, 1::2] = of_imaginary.real, of_imaginary.imag
    return matrix


def times(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)
