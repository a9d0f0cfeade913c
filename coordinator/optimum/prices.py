"""What the central optimum would gain from a little more of anything."""

import cvxpy as cp
import numpy as np

from feederflex.coordinator.optimum.connections import Connections
from feederflex.scenarios.arrays import LOW, UP, Array, P, Q
from feederflex.scenarios.problem import Bus, Problem


def whole_rating(bus: Bus) -> float:
    """Return the rating of a bus's line, in the unit by which it is nudged.

    That is MVA if the line is balanced. If not, its conductors' ratings move by one share.
    """
    if bus.wiring:
        return float(np.isfinite(bus.wiring.feed.ratings).any())
    return (bus.line.rating if bus.line else None) or 0.0


class Nudges:
    """Variables that are held fixed, so that each one's multiplier is its price.

    They are held at zero, but for `wider` [UP or LOW, slot], which moves the band's edges at the
    substation, and `limits` [bus, 3], which moves the squared v_min and v_max, and the rating.
    """

    def __init__(
        self, problem: Problem, wider: Array | None = None, limits: Array | None = None
    ) -> None:
        buses, slots = len(problem.buses), problem.substation.slots
        self.connections = Connections(problem)
        shape = len(self.connections), slots
        self.injected = {
            (power, side): cp.Variable(shape) for power in (P, Q) for side in (UP, LOW)
        }
        self.limits = cp.Variable((buses, 3))
        self.v_min, self.v_max, self.rating = (self.limits[:, [column]] for column in range(3))
        # Where the lower edge must reach the uncontrolled power: that edge, and that flow's losses.
        self.lowest, self.usual_losses = cp.Variable(slots), cp.Variable(slots)

        injected = np.zeros((2, 2, *shape))
        if wider is not None:
            injected[P, :, 0] = wider
        self.moved_limits = np.zeros((buses, 3)) if limits is None else limits
        self._injected = [x == injected[key] for key, x in self.injected.items()]
        self._limits = self.limits == self.moved_limits
        # That demand moves half as far as the edge, so that it binds before a product's room does.
        self._lowest = self.lowest == -injected[P, LOW, 0] / 2
        self._usual_losses = self.usual_losses == 0
        self.constraints = [*self._injected, self._limits, self._lowest, self._usual_losses]

    def injection_prices(self) -> Array:
        """[connection, P or Q, UP or LOW, slot]"""
        prices = np.array([held.dual_value for held in self._injected])
        return np.moveaxis(prices.reshape(2, 2, *prices.shape[1:]), 2, 0)

    def limit_prices(self) -> Array:
        """[bus, 3]"""
        return np.asarray(self._limits.dual_value)

    def lowest_prices(self) -> Array:
        return np.asarray(self._lowest.dual_value)

    def usual_loss_prices(self) -> Array:
        return np.asarray(self._usual_losses.dual_value)
