"""Solves an unbalanced feeder's nodal equations Y·V = I, for many cases at once.

A *node* is one conductor of one bus, and a *column* is one case. Y is factored once. The legs'
currents are renewed from the last voltages until these settle.

Taps differ from column to column, so the regulators' terminals, the *ports*, stay out of that
factorisation. The rest of the feeder is reduced onto them, which leaves a small dense system for
each column. Each iteration also takes one Newton step of the taps in that system.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from feederflex.scenarios.arrays import Array, P, Phasors, Q
from feederflex.scenarios.networks.network import BusData, DeviceData
from feederflex.scenarios.networks.phases.wiring import EARTH, Wiring

Indices = NDArray[np.intp]

_SETTLED_PU = 1e-10
# Beside a switch of almost no impedance, rounding can keep changes above that. So a column is also
# settled once they are this small, and have stopped shrinking for some iterations.
_ROUNDING_PU, _STALLED_ITERATIONS = 1e-7, 3
_MAX_ITERATIONS = 200
_TAP_DAMPING = 1e-4  # makes a step of the taps unique where two relays read the same voltage
_LEAKAGE = 1e-14  # to earth, as a share of a node's own admittance


class Solution(NamedTuple):
    """A column with no solution is NaN."""

    voltages: Phasors  # [node, column]
    taps: Array  # [regulator, column]


class NodalModel:
    """Nodes are in the order of the buses, and so are legs and the terminals of feeds."""

    def __init__(
        self, buses: Sequence[BusData], wirings: Sequence[Wiring], devices: Sequence[DeviceData]
    ) -> None:
        self.wirings = wirings
        rows = {bus.name: row for row, bus in enumerate(buses)}
        self.first_node = _starts(len(wiring.conductors) for wiring in wirings)
        self.first_leg = _starts(len(wiring.legs) for wiring in wirings)
        self.first_terminal = _starts(len(wiring.feed.ratings) for wiring in wirings)
        self._count = count = int(self.first_node[-1])
        assert wirings[0].source is not None
        self._source = wirings[0].source[list(wirings[0].feed.near)]

        # The source's voltages follow those of the nodes, as if they were further nodes.
        own = [np.arange(*self.first_node[row : row + 2]) for row in range(len(buses))]
        near = [
            own[rows[bus.line.parent]][list(wiring.feed.near)]
            if bus.line
            else count + np.arange(len(self._source))
            for bus, wiring in zip(buses, wirings, strict=True)
        ]
        terminals = [np.concatenate(ends) for ends in zip(near, own, strict=True)]
        self._terminal_nodes = np.concatenate(terminals)
        size = count + len(self._source)
        numbers = np.split(np.arange(self.first_terminal[-1]), self.first_terminal[1:-1])
        feeds = [wiring.feed.admittance for wiring in wirings]
        self._feeds = _assembled(feeds, numbers, terminals, (len(self._terminal_nodes), size))
        self.across = _leg_incidence(wirings, self.first_node)
        self._nominal = np.array([leg.nominal for w in wirings for leg in w.legs])[:, None]
        self._legs = _LegPowers(wirings, self.first_leg, rows, devices, self._nominal[:, 0])
        self._regulators = _Regulators(wirings, terminals)

        blocks, nodes = feeds + [wiring.shunt for wiring in wirings], terminals + own
        whole = _assembled(blocks, nodes, nodes, (size, size))
        self._from_source = -(whole[:count, count:] @ self._source)[:, None]
        typical = self.across.T @ sparse.diags(self._legs.typical_admittance) @ self.across
        self._reduce((whole[:count, :count] + typical).tocsr())

    def _reduce(self, admittance: Any) -> None:
        """Factor Y between the nodes that are no ports, and reduce it onto the ports."""
        ports = self._regulators.ports
        self._inner = inner = np.setdiff1d(np.arange(self._count), ports)
        self._factors = _factored(admittance[inner][:, inner])
        self._ports_from_inner = admittance[ports][:, inner]
        self._inner_from_ports = -self._factors.solve(admittance[inner][:, ports].toarray())
        self._at_ports = admittance[ports][:, ports].toarray()
        self._at_ports += self._ports_from_inner @ self._inner_from_ports

    def solve(self, setpoints: Array, taps: Array, targets: Array | None) -> Solution:
        """Solve for set-points [device, P or Q, column], from taps [regulator, column].

        The taps move until the relays read their `targets`. Without any, they are held.
        """
        columns = setpoints.shape[-1]
        found = Solution(
            np.full((self._count, columns), complex(np.nan, np.nan)), np.full(taps.shape, np.nan)
        )
        pending = np.flatnonzero(np.isfinite(setpoints).all(axis=(0, 1)))
        terms, taps = self._legs.terms(setpoints[..., pending]), taps[:, pending]
        currents = np.zeros((len(self._nominal), len(pending)), complex)
        before = np.zeros_like(currents)
        least, stalled = np.full(len(pending), np.inf), np.zeros(len(pending), int)
        with np.errstate(all="ignore"):  # a collapsing case may overflow
            for _ in range(_MAX_ITERATIONS):
                if not len(pending):
                    break
                wanted = None if targets is None else targets[:, pending]
                voltages, taps, miss = self._step(currents, taps, wanted)
                across = self.across @ voltages
                moved = (np.abs(across - before) / self._nominal).max(axis=0, initial=0.0)
                change = np.maximum(moved, miss)
                stalled = np.where(change < least, 0, stalled + 1)
                least = np.minimum(least, change)
                is_rounding = (change <= _ROUNDING_PU) & (stalled >= _STALLED_ITERATIONS)
                settled = (change <= _SETTLED_PU) | is_rounding
                found.voltages[:, pending[settled]] = voltages[:, settled]
                found.taps[:, pending[settled]] = taps[:, settled]

                currents, before = self._legs.currents(terms, across), across
                goes_on = ~settled & np.isfinite(change) & np.isfinite(currents).all(axis=0)
                if not goes_on.all():
                    pending, least, stalled = pending[goes_on], least[goes_on], stalled[goes_on]
                    terms, taps = terms[:, goes_on], taps[:, goes_on]
                    currents, before = currents[:, goes_on], before[:, goes_on]
        return found

    def _step(
        self, currents: Phasors, taps: Array, targets: Array | None
    ) -> tuple[Phasors, Array, Array]:
        """Return the voltages that the legs' currents give, new taps, and the relays' miss."""
        injected = self._from_source + self.across.T @ currents
        ports = self._regulators.ports
        if not len(ports):
            return self._factors.solve(injected), taps, np.zeros(injected.shape[1])
        inner = self._factors.solve(injected[self._inner])
        reduced = injected[ports] - self._ports_from_inner @ inner
        at_ports, taps, miss = self._regulators.step(self._at_ports, reduced, taps, targets)
        voltages = np.empty_like(injected)
        voltages[ports], voltages[self._inner] = at_ports, inner + self._inner_from_ports @ at_ports
        return voltages, taps, miss

    def at_terminals(self, solution: Solution) -> tuple[Phasors, Phasors]:
        """Return each feed's voltages, and the currents into it, as [terminal, column]."""
        source = np.repeat(self._source[:, None], solution.voltages.shape[1], axis=1)
        nodes = np.concatenate([solution.voltages, source])
        voltages, currents = nodes[self._terminal_nodes], self._feeds @ nodes
        first_tap = 0
        for row in self._regulators.rows:
            feed, own = self.wirings[row].feed, slice(*self.first_terminal[row : row + 2])
            taps = solution.taps[first_tap : first_tap + len(feed.regulators)]
            currents[own] = np.einsum("cij,jc->ic", feed.admittance_at(taps.T), voltages[own])
            first_tap += len(taps)
        return voltages, currents


class _LegPowers:
    """A leg's power is a sum of terms c·|V|^exponent, whose c is linear in the set-points."""

    def __init__(
        self,
        wirings: Sequence[Wiring],
        first_leg: Indices,
        rows: dict[str, int],
        devices: Sequence[DeviceData],
        nominal: Array,
    ) -> None:
        terms: dict[tuple[int, float], int] = {}  # by leg and exponent
        values, term_rows, columns = [], [], []
        for number, device in enumerate(devices):
            row = rows[device.bus]
            at = wirings[row].attachments[device.id]
            for power, term in zip(*np.nonzero(at.shares), strict=True):
                exponent = float(at.exponents[power, term])
                share = at.shares[power, term] / len(at.legs) / at.rated**exponent
                for leg in at.legs:
                    values.append(share if power == P else 1j * share)
                    term_rows.append(terms.setdefault((first_leg[row] + leg, exponent), len(terms)))
                    columns.append(2 * number + power)
        shape = len(terms), 2 * len(devices)
        self._of_setpoints = sparse.csr_matrix((values, (term_rows, columns)), shape, complex)
        self._legs = np.array([leg for leg, _ in terms], dtype=np.intp)
        self._exponents = np.array([exponent for _, exponent in terms])[:, None]
        self._varying = np.flatnonzero(self._exponents)
        ones = np.ones(len(terms)), (self._legs, np.arange(len(terms)))
        self._sums = sparse.csr_matrix(ones, (len(nominal), len(terms)))

        # The part of a leg's current that follows its voltage as an admittance's does goes into Y.
        # That speeds the iteration, and holds a star point that only its legs connect.
        means = np.reshape([(d.fallback[P].mean(), d.fallback[Q].mean()) for d in devices], (-1, 2))
        slopes = self._exponents / 2 * nominal[self._legs, None] ** (self._exponents - 2)
        self.typical_admittance = -(self._sums @ (self.terms(means[..., None]).conj() * slopes))[
            :, 0
        ]

    def terms(self, setpoints: Array) -> Phasors:
        """Return each c as [term, column]."""
        devices, _, columns = setpoints.shape
        return np.asarray(self._of_setpoints @ setpoints.reshape(2 * devices, columns))

    def currents(self, terms: Phasors, across: Phasors) -> Phasors:
        """Return what each leg injects, beyond what its `typical_admittance` does."""
        powers, varying = terms.copy(), self._varying
        powers[varying] *= np.abs(across[self._legs[varying]]) ** self._exponents[varying]
        total = self._sums @ powers
        own = np.divide(total, across, out=np.zeros_like(across), where=total != 0).conj()
        return np.asarray(own + self.typical_admittance[:, None] * across)


class _Regulators:
    """Every regulator's admittances and relay, in terms of the voltages at the ports."""

    def __init__(self, wirings: Sequence[Wiring], terminals: Sequence[Indices]) -> None:
        self.rows = [row for row, wiring in enumerate(wirings) if wiring.feed.regulators]
        nodes = [node for row in self.rows for node in terminals[row]]
        self.ports = np.unique(np.array(nodes, dtype=np.intp))
        every = [(row, one) for row in self.rows for one in wirings[row].feed.regulators]
        self._lowest = np.array([one.lowest for _, one in every])
        self._highest = np.array([one.highest for _, one in every])
        count, ports = len(every), len(self.ports)
        # Both are [over tap or over tap², regulator whose tap that is, ...].
        self._admittances = np.zeros((2, count, ports, ports), complex)
        self._relays_by_tap = np.zeros((2, count, count, ports), complex)
        self._relays = np.zeros((count, ports), complex)
        for number, (row, regulator) in enumerate(every):
            feed, at = wirings[row].feed, np.searchsorted(self.ports, terminals[row])
            far, (of_voltage, of_current) = slice(len(feed.near), None), regulator.relay
            self._admittances[:, number, at[:, None], at] = regulator.admittances
            self._relays[number, at] = of_current @ feed.admittance[far]
            self._relays[number, at[far]] += of_voltage
            for other, (other_row, beside) in enumerate(every):
                if other_row == row:
                    self._relays_by_tap[:, other, number, at] = (
                        of_current @ beside.admittances[:, far]
                    )

    def step(
        self, fixed: Phasors, injected: Phasors, taps: Array, targets: Array | None
    ) -> tuple[Phasors, Array, Array]:
        """Solve for the ports' voltages, and take a Newton step of the taps within their ranges.

        Returns the voltages and taps after it, and by column the worst miss of a relay before it.
        """
        taps = taps.T  # here the column comes first, as NumPy's solver needs
        factors = np.stack([1 / taps, 1 / taps**2], axis=1)
        admittance = fixed + np.tensordot(factors, self._admittances, 2)
        voltages = _solved(admittance, injected.T[..., None])
        if targets is None:
            return voltages[..., 0].T, taps.T, np.zeros(len(taps))

        slopes = np.stack([-1 / taps**2, -2 / taps**3], axis=1)

        def by_tap(matrices: Phasors) -> Phasors:
            """Return [column, row, regulator]: the slope in each tap of these times V."""
            products = np.tensordot(voltages[..., 0], matrices, (1, 3))
            return np.asarray((slopes[..., None] * products).sum(axis=1).swapaxes(1, 2))

        voltage_slopes = -_solved(admittance, by_tap(self._admittances))
        relays = self._relays + np.tensordot(factors, self._relays_by_tap, 2)
        readings = relays @ voltages
        reading_slopes = relays @ voltage_slopes + by_tap(self._relays_by_tap)
        jacobian = (readings.conj() * reading_slopes).real / np.abs(readings)
        miss = targets.T - np.abs(readings[..., 0])

        direction = np.where(np.diagonal(jacobian, axis1=1, axis2=2) < 0, -1.0, 1.0)
        is_stopped = np.where(miss * direction > 0, taps >= self._highest, taps <= self._lowest)
        miss[is_stopped], jacobian[is_stopped] = 0.0, 0.0
        damping = np.where(is_stopped, 1.0, _TAP_DAMPING * direction)
        jacobian += damping[..., None] * np.eye(taps.shape[1])
        wanted = np.where(is_stopped, taps, taps + _solved(jacobian, miss[..., None])[..., 0])
        moved = wanted.clip(self._lowest, self._highest)
        voltages = voltages + voltage_slopes @ (moved - taps)[..., None]
        return voltages[..., 0].T, moved.T, np.abs(miss).max(axis=1)


def _solved(matrices: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """Solve a stack of systems. One that nothing earths has many solutions, and any will do."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        leakage = _LEAKAGE * (1 + np.abs(matrices)) * np.eye(matrices.shape[-1])
        return np.linalg.solve(matrices + leakage, right)


def _factored(admittance: Any) -> Any:
    try:
        return splu(admittance.tocsc())
    except RuntimeError:  # singular, since nothing earths some part
        leakage = _LEAKAGE * (1 + np.abs(admittance.diagonal()))
        return splu((admittance + sparse.diags(leakage)).tocsc())


def _starts(sizes: Iterable[int]) -> Indices:
    """Return where each of some groups starts, and then where the last ends."""
    return np.cumsum([0, *sizes])


def _assembled(
    blocks: Sequence[Phasors],
    rows: Sequence[Indices],
    columns: Sequence[Indices],
    shape: tuple[int, int],
) -> Any:
    """Return the sparse sum of square blocks, each at its own rows and columns."""
    values: Phasors = np.concatenate([block.ravel() for block in blocks], dtype=complex)
    at_rows = np.concatenate([own.repeat(len(own)) for own in rows])
    at_columns = np.concatenate([own[None].repeat(len(own), axis=0).ravel() for own in columns])
    matrix = sparse.csr_matrix((values, (at_rows, at_columns)), shape)
    matrix.eliminate_zeros()
    return matrix


def _leg_incidence(wirings: Sequence[Wiring], first_node: Indices) -> Any:
    """Return the sparse [leg, node] that gives the legs' voltages."""
    legs = [(first, leg) for first, w in zip(first_node, wirings, strict=False) for leg in w.legs]
    signs, rows, nodes = [], [], []
    for row, (first, leg) in enumerate(legs):
        for sign, end in zip((1.0, -1.0), leg.ends, strict=True):
            if end != EARTH:
                signs.append(sign)
                rows.append(row)
                nodes.append(first + end)
    return sparse.csr_matrix((signs, (rows, nodes)), (len(legs), first_node[-1]))
