"""The exact AC power flow of an unbalanced feeder, by which the launcher judges every band."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, Array, P, Phasors
from feederflex.scenarios.networks.ac import AcNetwork, peak_above_edges
from feederflex.scenarios.networks.network import BusData, DeviceData, Flow, Network
from feederflex.scenarios.networks.phases import kinks
from feederflex.scenarios.networks.phases.wiring import Regulator, Wiring
from feederflex.scenarios.networks.places import RatedPlaces, VoltagePlaces

if TYPE_CHECKING:
    from feederflex.scenarios.networks.phases.nodal import NodalModel


class WiredBus(BusData, Protocol):
    @property
    def wiring(self) -> Wiring | None: ...


@dataclass(frozen=True, eq=False)
class PhaseFlow(Flow):
    """A flow whose powers are sums over the phases, and which also has each conductor's phasors."""

    network: "PhaseNetwork"
    node_voltages: Phasors
    terminal_currents: Phasors
    regulator_taps: Array

    def phasors(self, row: int) -> Phasors:
        """Return a bus's voltages, as [conductor, ...]."""
        return self.node_voltages[slice(*self.network.nodal.first_node[row : row + 2])]

    def currents(self, row: int) -> Phasors:
        """Return the currents into a bus's feed, as [terminal, ...]."""
        return self.terminal_currents[slice(*self.network.nodal.first_terminal[row : row + 2])]

    @property
    def taps(self) -> Array:
        return self.regulator_taps

    @property
    def loading(self) -> Array:
        """The apparent power of all of a line's phases together, at its busier end."""
        return self.apparent_power

    @cached_property
    def rating_shares(self) -> Array:
        terminals, ratings = self.network.rated_terminals
        currents = np.abs(self.terminal_currents[terminals])
        shares: Array = (currents.T / ratings.T).T.max(axis=1)
        return shares

    @property
    def rated_phasors(self) -> Phasors:
        terminals, ratings = self.network.rated_terminals
        shares: Phasors = (self.terminal_currents[terminals].T / ratings.T).T
        return shares


class PhaseNetwork(Network):
    """Loads vary with voltage, and each regulator's tap moves until its relay is content."""

    description = (
        "exact AC power flow, unbalanced phases: the band is what the substation's meter reads"
    )
    default_algorithm = "admm"
    phrases = AcNetwork.phrases
    has_losses = keeps_ratings = is_exact = can_collapse = has_phases = True
    is_convex = False
    local_allowance = AcNetwork.local_allowance
    flow_cost = 3 * AcNetwork.flow_cost
    flow_noise = 1e-6  # a switch's admittance can be a billion times a load's
    lowest_voltage_pu = AcNetwork.lowest_voltage_pu
    sweeps_per_flow = AcNetwork.sweeps_per_flow

    @staticmethod
    def cases(setpoints: Array) -> Array:
        """Add three requests between the edges, where a voltage can be higher or lower."""
        return AcNetwork.cases(setpoints)

    @staticmethod
    def voltage_peaks(edges: Array, solve: Callable[[Array], Flow]) -> tuple[Flow, Array]:
        return AcNetwork.voltage_peaks(edges, solve)

    @staticmethod
    def voltage_dips(flow: Flow) -> Array:
        """Phases pull on each other with either sign, so a voltage need not be concave."""
        return peak_above_edges(-flow.voltage)

    @staticmethod
    def meter_kw(setpoints_kw: Array, solve: Callable[[Array], Flow]) -> Array:
        return AcNetwork.meter_kw(setpoints_kw, solve)

    def __init__(self, buses: Sequence[WiredBus], devices: Sequence[DeviceData]) -> None:
        super().__init__(buses, devices)
        self.wirings = [bus.wiring for bus in buses if bus.wiring]

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out the factors of Y, which cannot be copied."""
        return type(self), (self.buses, self.devices)

    @cached_property
    def nodal(self) -> "NodalModel":
        # Imported here, since SciPy would slow the start of every balanced run.
        from feederflex.scenarios.networks.phases.nodal import NodalModel

        return NodalModel(self.buses, self.wirings, self.devices)

    @cached_property
    def regulators(self) -> list[Regulator]:
        return [regulator for wiring in self.wirings for regulator in wiring.feed.regulators]

    @cached_property
    def voltage_places(self) -> VoltagePlaces:
        legs = [
            (row, leg)
            for row, wiring in enumerate(self.wirings)
            for leg in wiring.legs
            if leg.is_limited
        ]
        rows = [row for row, _ in legs]
        return VoltagePlaces(
            rows=rows,
            owners=[self.buses[row].name for row in rows],
            phases=[leg.name for _, leg in legs],
            limits_pu=self._bus_limits_pu[:, rows],
            margins_pu=np.array([self.wirings[row].voltage_margin for row in rows]),
            varying=slice(None),
        )

    @cached_property
    def rated_places(self) -> RatedPlaces:
        rows = [row for row, _ in self._rated_conductors]
        return RatedPlaces(
            rows=rows,
            owners=[self.line_names[row] for row in rows],
            phases=[name for _, name in self._rated_conductors],
            margins=np.array([self.wirings[row].rating_margin for row in rows]),
        )

    @cached_property
    def rated_terminals(self) -> tuple[np.ndarray, Array]:
        """Each rated conductor's terminals among all, and their ratings: [place, end]."""
        first = self.nodal.first_terminal
        ends = [(row, (at[0], at[-1])) for (row, _), at in self._rated_conductors.items()]
        terminals = np.array([first[row] + at for row, at in ends], dtype=np.intp).reshape(-1, 2)
        ratings = np.concatenate([wiring.feed.ratings for wiring in self.wirings])
        return terminals, ratings[terminals]

    @cached_property
    def _rated_conductors(self) -> dict[tuple[int, str], list[int]]:
        """By a feed's row and a conductor's name, its rated terminals at one end or both."""
        found: dict[tuple[int, str], list[int]] = {}
        parents = {row: parent for row, parent, _ in self.lines}
        for row, wiring in enumerate(self.wirings):
            above = self.wirings[parents.get(row, row)].conductors
            names = [*(above[conductor] for conductor in wiring.feed.near), *wiring.conductors]
            for terminal in np.flatnonzero(np.isfinite(wiring.feed.ratings)):
                found.setdefault((row, names[terminal]), []).append(int(terminal))
        return found

    def injections(self, setpoints: Array) -> Array:
        """Return the set-points themselves: devices at one bus may lie on different legs."""
        return setpoints

    def flow(
        self, injected: Array, *, taps: Array | None = None, rest: Array | float = 0.0
    ) -> PhaseFlow:
        """Solve for set-points [device, P or Q, ...].

        `taps` holds the regulators there. Otherwise each relay comes to `rest` in its deadband,
        from -1 at the bottom to 1 at the top. Both broadcast to [regulator, ...].
        """
        cases, regulators = injected.shape[2:], self.regulators
        columns = prod(cases)

        def by_column(values: Array | float) -> Array:
            spread = np.broadcast_to(values, (len(regulators), *cases))
            return spread.reshape(len(regulators), columns).astype(float)

        def by_case(values: np.ndarray) -> np.ndarray:
            return values.reshape(*values.shape[:-1], *cases)

        if taps is None:
            start = np.array([one.tap for one in regulators])[:, None].repeat(columns, axis=1)
            targets = 1 + np.array([one.half_band for one in regulators])[:, None] * by_column(rest)
        else:
            start, targets = by_column(taps), None
        nodal = self.nodal
        solution = nodal.solve(injected.reshape(len(injected), 2, columns), start, targets)
        voltages, currents = nodal.at_terminals(solution)
        leaving, arriving = self._line_powers(voltages * currents.conj())
        limited, nominal = self._limited_legs
        return PhaseFlow(
            voltage=by_case(np.abs((nodal.across @ solution.voltages)[limited] / nominal) ** 2),
            leaving=by_case(leaving),
            arriving=by_case(arriving),
            network=self,
            node_voltages=by_case(solution.voltages),
            terminal_currents=by_case(currents),
            regulator_taps=by_case(solution.taps),
        )

    def requests_to_check(self, setpoints: Array) -> Array:
        """Add to the `cases` each request at which a tap reaches the end of its range."""
        cases = self.cases(setpoints)
        if not self.regulators:
            return cases
        ranges = np.array([(one.lowest, one.highest) for one in self.regulators])
        at_ends = kinks.requests_at_ends(
            setpoints[:, :, :2], ranges, lambda tried: self.flow(tried).regulator_taps
        )
        return np.concatenate([cases, at_ends], axis=2)

    def deadband_kw(self, setpoints: Array) -> float | None:
        """Compare flows with every relay at one end of its deadband, and at the other.

        A higher voltage saves losses but raises some loads, so regulators can pull the meter in
        opposite ways. Each one's way is found at the mean set-points, and that mix is tried too.
        """
        count = len(self.regulators)
        if not count:
            return None
        cases = setpoints.reshape(len(setpoints), 2, prod(setpoints.shape[2:]))
        typical = cases.mean(axis=2, keepdims=True).repeat(count + 1, axis=2)
        meters = self.flow(typical, rest=np.eye(count, count + 1)).meter[P]
        ways = np.where(meters[:-1] < meters[-1], -1.0, 1.0)[:, None]
        mixes = [ways] if np.ptp(ways) == 0 else [ways, np.ones_like(ways)]
        centred = self.flow(cases).meter[P]
        moves = [
            self.flow(cases, rest=end * mix).meter[P] - centred for mix in mixes for end in (-1, 1)
        ]
        return KW_PER_MW * float(np.nan_to_num(np.abs(moves)).max())

    @cached_property
    def _limited_legs(self) -> tuple[np.ndarray, Array]:
        """Their numbers among all legs, and their nominal voltages as a column."""
        legs = [leg for wiring in self.wirings for leg in wiring.legs]
        limited = np.flatnonzero([leg.is_limited for leg in legs])
        return limited, np.array([leg.nominal for leg in legs])[limited, None]

    def _line_powers(self, into_terminals: Phasors) -> tuple[Array, Array]:
        """Add up each feed's far and near terminals, for a flow's `leaving` and `arriving`."""
        near = self.nodal.first_terminal[:-1]
        far = near + [len(wiring.feed.near) for wiring in self.wirings]
        sums = np.add.reduceat(into_terminals, np.column_stack([near, far]).ravel())
        powers = np.stack([sums.real, sums.imag], axis=1)
        leaving, arriving = powers[1::2], -powers[::2]
        arriving[0] = leaving[0]  # what the source's impedance loses lies beyond the meter
        return leaving, arriving
