"""Newton's AC power flow on a case's own tables, meshed or not, which an import is held against.

It follows the network model of the MATPOWER User's Manual, and shares no code with the conversion.
It also gives the reactive power of each generator that holds a voltage, which the scenario needs.

PYPOWER's `newtonpf` does not converge where a branch has almost no impedance, as in MATPOWER's own
case16am: it stops on the mismatch of power, which rounding in the admittance matrix then keeps
large. Here currents are summed branch by branch, and the iteration stops on the size of its step.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from feederflex.scenarios.arrays import Array

Table = Mapping[str, Array]
Mask = NDArray[np.bool_]
Phasors = NDArray[np.complex128]

_ISOLATED = 4
_SETTLED_PU = 1e-10
_MAX_STEPS = 30
_LEAST_IMPEDANCE = 1e-10  # as a share of the largest, so that no admittance is infinite


class CaseSolution(NamedTuple):
    voltages_pu: Array  # zero where there is no supply
    control_mvar: Array  # what it takes to hold a bus's voltage


def power_flow(
    base_mva: float, bus: Table, branch: Table, gen: Table, held_pu: Array, is_source: Mask
) -> CaseSolution | None:
    """Solve a case, or return None. `held_pu` is each bus's set voltage, or NaN if it has none."""
    is_held = ~np.isnan(held_pu)
    at = _bus_rows(bus, gen["GEN_BUS"])
    generated = (gen["PG"] + 1j * gen["QG"] * ~is_held[at]) * (gen["GEN_STATUS"] > 0)
    wanted = -np.asarray(bus["PD"] + 1j * bus["QD"], np.complex128)
    np.add.at(wanted, at, generated)
    sources = np.where(is_source, held_pu * np.exp(1j * np.radians(bus["VA"])), 0)
    with np.errstate(all="ignore"):
        network = _CaseNetwork(base_mva, bus, branch)
        try:
            voltage = network.solve(wanted / base_mva, held_pu, sources)
        except RuntimeError:  # a singular matrix
            return None
    if voltage is None:
        return None
    return CaseSolution(np.abs(voltage), (base_mva * network.power(voltage) - wanted).imag)


def _bus_rows(bus: Table, numbers: Array) -> NDArray[np.intp]:
    """Return the rows of the bus table that have these bus numbers."""
    order = np.argsort(bus["BUS_I"])
    return order[np.searchsorted(bus["BUS_I"], numbers, sorter=order)]


def _diagonal(values: NDArray[Any]) -> Any:
    return sparse.diags_array(values, format="csr")


class _CaseNetwork:
    """The branches in service and the shunts, in per unit."""

    def __init__(self, base_mva: float, bus: Table, branch: Table) -> None:
        ends = np.stack([_bus_rows(bus, branch["F_BUS"]), _bus_rows(bus, branch["T_BUS"])])
        is_live = (branch["BR_STATUS"] != 0) & (bus["BUS_TYPE"][ends] != _ISOLATED).all(axis=0)
        start, end = ends[:, is_live]
        live = {key: branch[key][is_live] for key in branch}
        tap = np.where(live["TAP"] == 0, 1, live["TAP"]) * np.exp(1j * np.radians(live["SHIFT"]))
        impedance = live["BR_R"] + 1j * live["BR_X"]
        least = _LEAST_IMPEDANCE * (abs(impedance).max(initial=0) or 1)
        self._series = live["BR_STATUS"] / np.where(abs(impedance) < least, least, impedance)
        identity = _diagonal(np.ones(len(bus["BUS_I"])))
        near, far = _diagonal(1 / tap) @ identity[start], identity[end]
        self._across = near - far  # from the buses' voltages to that across each impedance
        self._to_buses = self._across.conj().T
        charging = (abs(near).power(2) + far).T @ (0.5j * live["BR_B"] * live["BR_STATUS"])
        self._shunts = (bus["GS"] + 1j * bus["BS"]) / base_mva + charging
        self._islands = connected_components(abs(near).T @ far, directed=False)[1]

    def power(self, voltage: Phasors) -> Phasors:
        """Return the complex power that each bus injects at these voltages."""
        current = (
            self._to_buses @ (self._series * (self._across @ voltage)) + self._shunts * voltage
        )
        return np.asarray(voltage * current.conj())

    def solve(self, wanted: Phasors, held_pu: Array, sources: Phasors) -> Phasors | None:
        """Return the voltages at which the buses inject the `wanted` power, or None."""
        is_fed = np.isin(self._islands, self._islands[sources != 0])
        free = np.flatnonzero(is_fed & (sources == 0))  # whose angle is unknown
        pq = free[np.isnan(held_pu[free])]  # whose magnitude is unknown too
        if not len(free):
            return sources
        series = (self._to_buses @ _diagonal(self._series) @ self._across).tocsr()
        admittance = series + _diagonal(self._shunts)
        # Starting from no load puts each bus beyond its taps and phase shifts.
        voltage = sources.copy()
        voltage[free] = splu(series[free][:, free].tocsc()).solve(-(series @ sources)[free])
        magnitude = np.where(np.isnan(held_pu), abs(voltage), held_pu) * is_fed
        angle = np.angle(voltage)
        change = np.inf
        for _ in range(_MAX_STEPS):
            voltage = magnitude * np.exp(1j * angle)
            if change <= _SETTLED_PU:
                return np.asarray(voltage)
            if np.isnan(change):
                return None
            power = self.power(voltage)
            mutual = _diagonal(voltage) @ (admittance @ _diagonal(voltage)).conj()
            by_angle, by_magnitude = 1j * (_diagonal(power) - mutual), _diagonal(power) + mutual
            slopes = sparse.hstack([by_angle[:, free], by_magnitude[:, pq]], format="csr")
            jacobian = sparse.vstack([slopes[free].real, slopes[pq].imag], format="csc")
            mismatch = wanted - power
            step = splu(jacobian).solve(np.r_[mismatch[free].real, mismatch[pq].imag])
            angle[free] += step[: len(free)]
            magnitude[pq] *= 1 + step[len(free) :]
            change = abs(step).max()
        return None
