"""What a model of power flow must give.

Solvers never ask which model they have. They ask it for flows, for a line's losses, and for the
cases in which the limits must hold. A band's two *edges* are what it offers, and its *cases* are
what is checked. Rows of buses are parents first, from the substation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from feederflex.scenarios.arrays import Array, P, Q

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


@dataclass(frozen=True, eq=False)
class Flow:
    """Arrays are [bus, ...], and a bus's row is also its line's. A case with no solution is NaN.

    Powers are [bus, P or Q, ...], and positive towards the transmission grid.
    """

    voltage: Array  # squared
    leaving: Array  # the bus, into its line
    arriving: Array  # at the line's other end; for the substation, the same as `leaving`
    lines: Sequence[tuple[int, int, Branch]]

    @cached_property
    def voltage_pu(self) -> Array:
        return np.sqrt(np.maximum(self.voltage, 0.0))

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
    def loading(self) -> Array:
        """What each line's rating limits, at its busier end."""
        far, near = (np.hypot(end[:, P], end[:, Q]) for end in (self.leaving, self.arriving))
        loading = np.maximum(far, near)
        for row, _, line in self.lines:
            if line.rating_basis == "current":
                loading[row] = far[row] / line.power_per_rating(self.voltage[row])
        return loading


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
    keeps_ratings: ClassVar[bool]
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

        The margin is [bus, ..., slot]: how far a squared voltage can rise above that of both edges
        between them. `solve` gives the flow of set-points [device, P or Q, ..., trajectory, slot].
        """

    @staticmethod
    @abstractmethod
    def meter_kw(setpoints_kw: Array, solve: Callable[[Array], Flow]) -> Array:
        """Return the substation's active power, from [device, P or Q, ...]. NaN with no flow."""

    @staticmethod
    @abstractmethod
    def meter_slopes(flow: Flow) -> Array:
        """Return [bus, P or Q, ...]: the meter's gain in active power from an injection."""

    @staticmethod
    @abstractmethod
    def line_loss(line: Branch, leaving: Array, voltage: Array) -> LineLoss:
        """Return one line's losses, from its far bus's export and squared voltage."""

    def __init__(self, lines: Sequence[tuple[int, int, Branch]], v_source: float) -> None:
        """Each line comes after the rows of its far and its near bus."""
        self.lines, self.v_source = lines, v_source

    @abstractmethod
    def flow(self, injected: Array) -> Flow:
        """From what each bus injects: [bus, P or Q, ...]. Every case is solved at once."""
