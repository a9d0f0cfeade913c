"""The exact AC power flow of a balanced radial feeder: what (1) approximates (footnote 1)."""

import numpy as np
from numpy.typing import NDArray

from feederflex.scenarios.arrays import Array, P, Q
from feederflex.scenarios.networks.network import Branch, Flow, Network

Phasors = NDArray[np.complex128]

_SETTLED_PU = 1e-11
# A sweep shrinks the error by about the voltage's drop over what is left of it, so this many
# settle any feeder that stays above 0.6 pu.
_MAX_SWEEPS = 100
COLLAPSE_PU = 0.6  # so under AC flow, no bus's lower limit is below this
LEAST_VOLTAGE = 0.25  # squared, to divide by


def current(line: Branch, leaving: Array, voltage: Array) -> tuple[Array, Array]:
    """ℓ = (P² + Q²)/v from the far bus's export and squared voltage, and its slopes in P and Q.

    Past the point of collapse v is taken to be higher than it is, which keeps ℓ finite.
    """
    squared = leaving[P] ** 2 + leaving[Q] ** 2
    voltage = np.maximum(voltage, np.sqrt(squared * (line.r**2 + line.x**2)).clip(LEAST_VOLTAGE))
    return squared / voltage, 2 * leaving / voltage


def lost_power(line: Branch, current: Array) -> Array:
    """[P or Q, ...]"""
    return np.multiply.outer([line.r, line.x], current)


def rated_loss(line: Branch, current: Array) -> Array:
    """Return what is lost between the ends at which a rating applies: [P or Q, ...].

    A limit on power applies at both ends. One current flows through both, so the far end will do.
    """
    lost = lost_power(line, current)
    return lost if line.rating_basis == "power" else np.zeros_like(lost)


def loading(line: Branch, leaving: Array, current: Array, voltage: Array) -> Array:
    """Return what the line's rating limits, from the far bus's export and squared voltage."""
    busier = np.maximum(np.hypot(*leaving), np.hypot(*(leaving - rated_loss(line, current))))
    found: Array = busier / line.power_per_rating(voltage)
    return found


def sag(line: Branch, current: Array) -> Array:
    """By how much the far voltage falls short of (1c) for the same export."""
    return (line.r**2 + line.x**2) * current


def with_middle(values: Array) -> Array:
    """From [..., UP or LOW, slot], with a third trajectory midway between the two."""
    return np.concatenate([values, values.mean(axis=-2, keepdims=True)], axis=-2)


def hump(voltage: Array) -> Array:
    """How far a request between the edges can take a voltage above both of theirs, by slot.

    Losses are convex, so the voltage is concave: nearly the parabola through `with_middle`'s three.
    """
    up, low, _ = np.moveaxis(voltage, -2, 0)
    bent = bend(voltage)
    height: Array = np.maximum(bent - np.abs(up - low), 0.0) ** 2 / (4 * bent)
    return height


def bend(voltage: Array) -> Array:
    """At a share θ of the way between the edges, that parabola is bend·θ(1 - θ) above its chord."""
    up, low, middle = np.moveaxis(voltage, -2, 0)
    bent: Array = np.maximum(4 * middle - 2 * (up + low), np.finfo(float).tiny)
    return bent


class AcNetwork(Network):
    """Devices hold their power at any voltage, and a tap is ideal, at its line's near end."""

    def flow(self, injected: Array) -> Flow:
        """By backward and forward sweeps."""
        power: Phasors = (injected[:, P] + 1j * injected[:, Q]).reshape(len(injected), -1)
        lines = [(far, near, b.gain**0.5, complex(b.r, b.x)) for far, near, b in self.lines]
        voltage = np.full_like(power, self.v_source**0.5)
        for row, parent, tap, _ in lines:
            voltage[row] = tap * voltage[parent]
        with np.errstate(all="ignore"):  # a collapsing case may overflow
            for _ in range(_MAX_SWEEPS):
                before = voltage.copy()
                current = (power / voltage).conj()
                for row, parent, tap, _impedance in reversed(lines):
                    current[parent] += tap * current[row]
                for row, parent, tap, impedance in lines:
                    voltage[row] = tap * voltage[parent] + impedance * current[row]
                change = np.abs(voltage / before - 1).max(axis=0)
                if not (change > _SETTLED_PU).any():
                    break
        unsettled = ~(change <= _SETTLED_PU)
        voltage[:, unsettled] = current[:, unsettled] = complex(np.nan, np.nan)

        leaving = voltage * current.conj()
        impedances = np.array([0, *(impedance for *_, impedance in lines)])
        arriving = leaving - impedances[:, None] * np.abs(current) ** 2
        far, near = (
            np.stack([s.real, s.imag], 1).reshape(injected.shape) for s in (leaving, arriving)
        )
        return Flow((np.abs(voltage) ** 2).reshape(injected[:, P].shape), far, near, self.lines)
