"""What a model of power flow must give.

Solvers never ask which model they have. They ask it for flows, for a line's losses, and for the
cases in which the limits must hold. A band's two *edges* are what it offers, and its *cases* are
what is checked. Rows of buses are parents first, from the substation. Limits apply at *places*: at
buses and lines, or on an unbalanced feeder at legs and conductors.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from feederflex.scenarios.arrays import Array, P, Phasors, Q
from feederflex.scenarios.networks.places import RatedPlaces, VoltagePlaces

# What a rating limits: the current, stated as the apparent power that it carries at nominal
# voltage, or the apparent power itself.
RatingBasis = Literal["current", "power"]
_LEAST_RATED_VOLTAGE = 0.01  # squared, to divide by


@dataclass(frozen=True)
class Branch:
    """A line from the substation's side, and (1c): the affine map that agents work with."""

    parent: str
    child: str
    r: float
    x: float
    gain: float = 1.0  # the square of its tap
    rating: float | None = None  # under AC flow alone
    rating_basis: RatingBasis = "power"

    @cached_property
    def slopes(self) -> tuple[float, float]:
        """How the far voltage rises with the active and reactive power injected beyond."""
        return 2 * self.r, 2 * self.x

    def rise(self, injected: Array) -> Array:
        rise: Array = self.slopes[P] * injected[P] + self.slopes[Q] * injected[Q]
        return rise

    def far_voltage(self, near: Array, injected: Array) -> Array:
        return self.gain * near + self.rise(injected)

    def power_per_rating(self, far_voltage: Array) -> Array:
        """Return the apparent power that each unit of rating allows, at a squared voltage.

        A tap above 1 makes the current at the near end the larger one.
        """
        if self.rating_basis == "power":
            return np.ones_like(far_voltage)
        return np.sqrt(np.maximum(far_voltage, _LEAST_RATED_VOLTAGE) / max(self.gain, 1.0))


class BusData(Protocol):
    """What a network reads of a problem's bus."""

    @property
    def name(self) -> str: ...
    @property
    def line(self) -> Branch | None: ...
    @property
    def v_min(self) -> float: ...
    @property
    def v_max(self) -> float: ...


class DeviceData(Protocol):
    """What a network reads of a device."""

    @property
    def id(self) -> str: ...
    @property
    def bus(self) -> str: ...
    @property
    def fallback(self) -> Array: ...


class RegulatorData(Protocol):
    """What any reader of a flow may ask of a regulator."""

    @property
    def name(self) -> str: ...
    @property
    def lowest(self) -> float: ...
    @property
    def highest(self) -> float: ...


@dataclass(frozen=True, eq=False)
class Flow:
    """Voltages are by the network's `voltage_places`. A case with no solution is NaN.

    Powers are [bus, P or Q, ...], and positive towards the transmission grid. A bus's row is also
    its line's.
    """

    voltage: Array  # squared
    leaving: Array  # the bus, into its line
    arriving: Array  # at the line's other end; for the substation, the same as `leaving`
    network: "Network"

    @cached_property
    def voltage_pu(self) -> Array:
        return np.sqrt(np.maximum(self.voltage, 0.0))

    @property
    def is_solved(self) -> NDArray[np.bool_]:
        """By case."""
        solved: NDArray[np.bool_] = ~np.isnan(self.meter[P])
        return solved

    @property
    def meter(self) -> Array:
        """At the substation."""
        power: Array = self.leaving[0]
        return power

    @property
    def losses(self) -> Array:
        """In each line."""
        losses: Array = self.leaving[:, P] - self.arriving[:, P]
        return losses

    @property
    def apparent_power(self) -> Array:
        """In each line, at its busier end."""
        far, near = (np.hypot(end[:, P], end[:, Q]) for end in (self.leaving, self.arriving))
        busier: Array = np.maximum(far, near)
        return busier

    @property
    def loading(self) -> Array:
        """What each line's rating limits, at its busier end."""
        loading = self.apparent_power
        for row, _, line in self.network.lines:
            if line.rating_basis == "current":
                far = np.hypot(*self.leaving[row])
                loading[row] = far / line.power_per_rating(self.voltage[row])
        return loading

    @cached_property
    def rating_shares(self) -> Array:
        """By the network's `rated_places`, the share of the rating that is used."""
        rated = [(row, line.rating) for row, _, line in self.network.lines if line.rating]
        if not rated:
            return self.voltage[:0]
        rows, ratings = zip(*rated, strict=True)
        shares: Array = (self.loading[list(rows)].T / np.array(ratings)).T
        return shares

    @property
    def rated_phasors(self) -> Phasors:
        """[rated place, end, ...]: the power or current that a rating limits, in units of it."""
        found = []
        for row, _, line in self.network.lines:
            if line.rating:
                near = self.arriving if line.rating_basis == "power" else self.leaving
                ends = np.stack([self.leaving[row], near[row]], axis=1)
                allowed = line.rating * line.power_per_rating(self.voltage[row])
                found.append((ends[P] + 1j * ends[Q]) / allowed)
        return np.reshape(found, (-1, 2, *self.voltage.shape[1:]))

    @property
    def taps(self) -> Array:
        """By the network's `regulators`."""
        return self.voltage[:0]


class LineLoss(NamedTuple):
    """What a line's current adds to the lossless equations (1)."""

    squared_current: Array  # ℓ
    slopes: Array  # of ℓ, in the far bus's export: [P or Q, ...]
    power: Array  # lost in the line: [P or Q, ...]
    voltage_drop: Array  # by which the far squared voltage falls short of (1c)


@dataclass(frozen=True)
class FlowPhrases:
    """The parts of a result's sentences that depend on the model. Most may be empty."""

    method: str  # after "every limit holds, "
    where_met: str = ""  # after "requests are met"
    of_losses: str = ""  # after the losses that the exact AC power flow finds
    of_optimum: str = ""  # after "within 0.1% of the optimum"
    of_limits: str = ""  # after that, if the run has converged
    of_infeasibility: str = ""  # after the limits that cannot be met


class Network(ABC):
    """A model of power flow. Its class says what the model is like, and an instance solves it."""

    description: ClassVar[str]  # for a run's summary
    default_algorithm: ClassVar[str]
    phrases: ClassVar[FlowPhrases]
    has_losses: ClassVar[bool]  # so that the meter reads less than the devices inject
    # A problem that is not convex is solved in a convex model around the last flow, and optimality
    # is proved only there. Each solver then ends at a local optimum of its own, and one may fall
    # short of another by the share `local_allowance`.
    is_convex: ClassVar[bool]
    local_allowance: ClassVar[float]
    is_exact: ClassVar[bool]  # if not, its bands are also checked by the exact AC power flow
    can_collapse: ClassVar[bool]  # so that some injections have no flow
    flow_cost: ClassVar[int]  # the work of a flow, against that of a linear one
    # By how much rounding can move a flow's voltages and powers, in per unit, if that matters.
    flow_noise: ClassVar[float] = 0.0
    keeps_ratings: ClassVar[bool]
    has_phases: ClassVar[bool] = False  # so that its places are legs and conductors
    lowest_voltage_pu: ClassVar[float]  # whatever a bus's own limit allows
    # The backward and forward sweeps that the agents need for one flow.
    sweeps_per_flow: ClassVar[int]

    @staticmethod
    @abstractmethod
    def cases(setpoints: Array) -> Array:
        """Return the trajectories on which the limits must be checked for a whole band to hold.

        Set-points are [device, P or Q, trajectory, slot]. The band's two edges come first, and
        they stay first.
        """

    @staticmethod
    @abstractmethod
    def voltage_peaks(edges: Array, solve: Callable[[Array], Flow]) -> tuple[Flow, Array]:
        """Return a flow whose first two trajectories are the edges, and a margin for voltages.

        The margin is [place, ..., slot]: how far a squared voltage can rise above both edges'
        between them. `solve` gives the flow of set-points [device, P or Q, ..., trajectory, slot].
        """

    @staticmethod
    def voltage_dips(flow: Flow) -> Array:
        """Return likewise how far one can fall below both edges', from that flow."""
        return np.zeros_like(flow.voltage[..., 0, :])

    @staticmethod
    @abstractmethod
    def meter_kw(setpoints_kw: Array, solve: Callable[[Array], Flow]) -> Array:
        """Return the substation's active power, from [device, P or Q, ...]. NaN with no flow."""

    @staticmethod
    def meter_slopes(flow: Flow) -> Array:
        """Return [bus, P or Q, ...]: the meter's gain in active power from an injection."""
        raise TypeError("only a balanced feeder has one slope for each bus")

    @staticmethod
    def slopes(flow: Flow, of_power: Array, of_voltage: Array, of_current: Array) -> Array:
        """Return [bus, P or Q, ...]: what an injection adds to a weighted sum over the buses.

        The weights are of each one's export, its squared voltage, and its line's squared current.
        """
        raise TypeError("only a balanced feeder has one slope for each bus")

    @staticmethod
    def line_loss(line: Branch, leaving: Array, voltage: Array) -> LineLoss:
        """Return one line's losses, from its far bus's export and squared voltage."""
        raise TypeError("only a balanced line's losses follow from its total power")

    def __init__(self, buses: Sequence[BusData], devices: Sequence[DeviceData]) -> None:
        self.buses, self.devices = buses, devices
        self._rows = rows = {bus.name: row for row, bus in enumerate(buses)}
        # Each line comes after the rows of its far and its near bus.
        self.lines = [
            (rows[bus.name], rows[bus.line.parent], bus.line) for bus in buses if bus.line
        ]

    @property
    def v_source(self) -> float:
        """The squared voltage of a balanced feeder's substation."""
        return self.buses[0].v_min

    @cached_property
    def line_names(self) -> list[str]:
        """By row, the two ends of the line that feeds the bus."""
        return [f"{bus.line.parent}-{bus.name}" if bus.line else "" for bus in self.buses]

    @cached_property
    def voltage_places(self) -> VoltagePlaces:
        count = len(self.buses)
        return VoltagePlaces(
            rows=list(range(count)),
            owners=list(self._rows),
            phases=[""] * count,
            limits_pu=self._bus_limits_pu,
            margins_pu=np.zeros(count),
            varying=slice(1, None),
        )

    @cached_property
    def rated_places(self) -> RatedPlaces:
        rows = [row for row, _, line in self.lines if line.rating]
        return RatedPlaces(
            rows=rows,
            owners=[self.line_names[row] for row in rows],
            phases=[""] * len(rows),
            margins=np.zeros(len(rows)),
        )

    @cached_property
    def regulators(self) -> Sequence[RegulatorData]:
        """Those whose taps move, in the order of their buses."""
        return []

    @property
    def _bus_limits_pu(self) -> Array:
        return np.sqrt([(bus.v_min, bus.v_max) for bus in self.buses]).T

    def requests_to_check(self, setpoints: Array) -> Array:
        """Return the `cases`, and any more that this very feeder needs."""
        return self.cases(setpoints)

    def injections(self, setpoints: Array) -> Array:
        """Return what `flow` takes, from [device, P or Q, ...]: here, each bus's total."""
        injected = np.zeros((len(self.buses), *setpoints.shape[1:]))
        for device, own in zip(self.devices, setpoints, strict=True):
            injected[self._rows[device.bus]] += own
        return injected

    @abstractmethod
    def flow(self, injected: Array) -> Flow:
        """From `injections`. Every case is solved at once."""

    def deadband_kw(self, setpoints: Array) -> float | None:
        """Return how far the regulators' deadbands can move the meter, or None without any."""
        return None
