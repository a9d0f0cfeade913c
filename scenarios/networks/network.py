"""What a model of power flow must give.

Solvers never ask which model they have. They ask it for flows, for a line's losses, and for the
cases in which the limits must hold. Rows of buses are parents first, from the substation.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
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


class Network(ABC):
    """A model of power flow. Its class says what the model is like, and an instance solves it."""

    description: ClassVar[str]  # for a run's summary
    default_algorithm: ClassVar[str]
    # With losses, the meter reads less than the devices inject. The problem is then not convex:
    # it is solved in a convex model around the last flow, and optimality is proved only there.
    has_losses: ClassVar[bool]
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
    def line_loss(line: Branch, leaving: Array, voltage: Array) -> LineLoss:
        """Return one line's losses, from its far bus's export and squared voltage."""

    def __init__(self, lines: Sequence[tuple[int, int, Branch]], v_source: float) -> None:
        """Each line comes after the rows of its far and its near bus."""
        self.lines, self.v_source = lines, v_source

    @abstractmethod
    def flow(self, injected: Array) -> Flow:
        """From what each bus injects: [bus, P or Q, ...]. Every case is solved at once."""
