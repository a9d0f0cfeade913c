"""What a model of power flow must give. Rows of buses are parents first, from the substation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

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


class Network(ABC):
    def __init__(self, lines: Sequence[tuple[int, int, Branch]], v_source: float) -> None:
        """Each line comes after the rows of its far and its near bus."""
        self.lines, self.v_source = lines, v_source

    @abstractmethod
    def flow(self, injected: Array) -> Flow:
        """From what each bus injects: [bus, P or Q, ...]. Every case is solved at once."""
