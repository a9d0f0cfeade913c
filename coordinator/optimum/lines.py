"""What the central problem asks of the network: a convex model of it, around some set-points."""

from abc import ABC, abstractmethod
from typing import ClassVar

import cvxpy as cp

from feederflex.coordinator.optimum.fleet import Constraints, Fleet
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.problem import Problem


class Lines(ABC):
    """The feeder's limits, meter and losses, as expressions in a fleet's variables."""

    breach_shape: tuple[int, int]  # [group of limits, slot]
    last_attempts: ClassVar[tuple[dict[str, float], ...]] = ()  # Clarabel's, after the usual ones

    @abstractmethod
    def __init__(self, problem: Problem, fleet: Fleet, around: Array | None) -> None:
        """Make the model around a band's set-points, or with None, around a first guess."""

    @staticmethod
    def meter_slopes(problem: Problem, setpoints: Array) -> Array:
        """Return [connection, P or Q, ...]: the meter's gain in active power from an injection."""
        return problem.network_model.meter_slopes(problem.flow(setpoints))

    @abstractmethod
    def constraints(self, breach: cp.Expression | float = 0.0) -> Constraints:
        """Keep the feeder's limits, but for a `breach` of each group, in the model's own units."""

    def add_missed_limits(self, setpoints: Array) -> bool:
        """Add any limits that `constraints` left out, and that its answer passes.

        Return whether there were any, so that the program must be solved again.
        """
        return False

    @abstractmethod
    def meter(self, side: int) -> cp.Expression:
        """The meter's active power on one edge, by slot."""

    @abstractmethod
    def lowest(self) -> cp.Expression:
        """The meter on the lower edge, where it must reach the uncontrolled power."""

    def with_charges(
        self, objective: cp.Expression, loss_price: float, damping: float, slots: int
    ) -> cp.Expression:
        """Return an objective less each slot's charges for losses and for moving the flows."""
        return objective

    def with_damping(self, cost: cp.Expression, damping: float) -> cp.Expression:
        """Return a cost with a charge for moving the flows from where the model was made."""
        return cost


def needs_rounds(problem: Problem) -> bool:
    """Return whether the lines' model holds only near the set-points that it was made around."""
    has_impedance = len(problem.buses) > 1 or problem.substation.wiring is not None
    return has_impedance and not problem.network_model.is_convex
