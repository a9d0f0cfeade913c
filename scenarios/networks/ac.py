"""The exact AC power flow of a balanced radial feeder: what (1) approximates (footnote 1)."""

from collections.abc import Callable

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, LOW, UP, Array, P, Phasors, Q
from feederflex.scenarios.networks.network import Branch, Flow, FlowPhrases, LineLoss, Network

_SETTLED_PU = 1e-11
# A sweep shrinks the error by about the voltage's drop over what is left of it, so this many
# settle any feeder that stays above 0.6 pu.
_MAX_SWEEPS = 100
_ADJOINT_SWEEPS = 8
COLLAPSE_PU = 0.6  # so under AC flow, no bus's lower limit is below this
LEAST_VOLTAGE = 0.25  # squared, to divide by
_BETWEEN = np.array([[0.25], [0.5], [0.75]])  # shares of the way from the lower edge to the upper


def voltage_drop(line: Branch, squared_current: Array) -> Array:
    """Return by how much a current lowers the far squared voltage, beyond (1c)."""
    return (line.r**2 + line.x**2) * squared_current


def rated_loss(line: Branch, lost: Array) -> Array:
    """Return how much of a line's losses lies between the ends at which its rating applies.

    A limit on power applies at both ends. One current flows through both, so the far end will do.
    """
    return lost if line.rating_basis == "power" else np.zeros_like(lost)


def loading(line: Branch, leaving: Array, lost: Array, voltage: Array) -> Array:
    """Return what the line's rating limits, from the far bus's export and squared voltage."""
    busier = np.maximum(np.hypot(*leaving), np.hypot(*(leaving - rated_loss(line, lost))))
    found: Array = busier / line.power_per_rating(voltage)
    return found


def with_middle(values: Array) -> Array:
    """Add to [..., UP or LOW, slot] a third trajectory, midway between the two."""
    return np.concatenate([values, values.mean(axis=-2, keepdims=True)], axis=-2)


def concavity(voltage: Array) -> Array:
    """Return c, such that the voltage is c·θ(1 - θ) above its chord at a share θ between the edges.

    Losses are convex, so the voltage is concave. It is nearly the parabola through the three
    trajectories of `with_middle`.
    """
    up, low, middle = np.moveaxis(voltage, -2, 0)
    found: Array = np.maximum(4 * middle - 2 * (up + low), np.finfo(float).tiny)
    return found


def peak_above_edges(voltage: Array) -> Array:
    """Return by slot how far that parabola rises above both edges' voltages."""
    up, low, _ = np.moveaxis(voltage, -2, 0)
    curved = concavity(voltage)
    height: Array = np.maximum(curved - np.abs(up - low), 0.0) ** 2 / (4 * curved)
    return height


class AcNetwork(Network):
    """Devices hold their power at any voltage, and a tap is ideal, at its line's near end."""

    description = (
        "exact AC power flow, balanced phases: the band is what the substation's meter reads"
    )
    default_algorithm = "admm"  # PCPM takes thousands of iterations to follow the losses
    phrases = FlowPhrases(
        method="by the exact AC power flow",
        where_met=" at the meter,",
        of_optimum=" for the convex model around this point, not globally",
        of_limits="; every limit holds in exact AC",
        of_infeasibility="; that is shown for the convex model of AC flow, and is no global proof",
    )
    has_losses = keeps_ratings = is_exact = can_collapse = True
    is_convex = False
    local_allowance = 2e-3
    flow_cost = 10
    lowest_voltage_pu = COLLAPSE_PU
    sweeps_per_flow = 8  # each shrinks the error in the losses by about the voltage's drop

    @staticmethod
    def cases(setpoints: Array) -> Array:
        """Add three requests between the edges, where a voltage can be higher than on either."""
        up, low = setpoints[:, :, UP, None], setpoints[:, :, LOW, None]
        return np.concatenate([setpoints, low + _BETWEEN * (up - low)], axis=2)

    @staticmethod
    def voltage_peaks(edges: Array, solve: Callable[[Array], Flow]) -> tuple[Flow, Array]:
        flow = solve(with_middle(edges))
        return flow, peak_above_edges(flow.voltage)

    @staticmethod
    def meter_kw(setpoints_kw: Array, solve: Callable[[Array], Flow]) -> Array:
        return np.asarray(KW_PER_MW * solve(setpoints_kw / KW_PER_MW).meter[P])

    @staticmethod
    def meter_slopes(flow: Flow) -> Array:
        of_power, none = np.zeros_like(flow.leaving), np.zeros_like(flow.voltage)
        of_power[0, P] = 1
        return AcNetwork.slopes(flow, of_power, none, none)

    @staticmethod
    def slopes(flow: Flow, of_power: Array, of_voltage: Array, of_current: Array) -> Array:
        """Sweep the adjoint of the branch-flow equations."""
        by_power, by_current = of_power.copy(), np.zeros_like(flow.voltage)
        current = np.square(flow.leaving).sum(axis=1) / flow.voltage
        for _ in range(_ADJOINT_SWEEPS):
            by_voltage = of_voltage - by_current * current / flow.voltage
            for row, parent, line in reversed(flow.network.lines):
                by_voltage[parent] += line.gain * by_voltage[row]
            for row, parent, line in flow.network.lines:
                of_losses = line.r * by_power[parent, P] + line.x * by_power[parent, Q]
                by_current[row] = of_current[row] - of_losses - voltage_drop(line, by_voltage[row])
                by_power[row] = (
                    of_power[row]
                    + by_power[parent]
                    + np.multiply.outer(line.slopes, by_voltage[row])
                    + by_current[row] * 2 * flow.leaving[row] / flow.voltage[row]
                )
        return by_power

    @staticmethod
    def line_loss(line: Branch, leaving: Array, voltage: Array) -> LineLoss:
        """ℓ = (P² + Q²)/v. Past the point of collapse v is raised, which keeps ℓ finite."""
        squared = leaving[P] ** 2 + leaving[Q] ** 2
        at_collapse = np.sqrt(squared * (line.r**2 + line.x**2))
        voltage = np.maximum(voltage, at_collapse.clip(LEAST_VOLTAGE))
        squared_current = squared / voltage
        return LineLoss(
            squared_current=squared_current,
            slopes=2 * leaving / voltage,
            power=np.multiply.outer([line.r, line.x], squared_current),
            voltage_drop=voltage_drop(line, squared_current),
        )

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
        return Flow((np.abs(voltage) ** 2).reshape(injected[:, P].shape), far, near, self)
