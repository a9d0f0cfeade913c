"""ADMM's part for a line under AC flow.

The line's convex cost joins the network equations. Its rating is a limit like a voltage's, with a
penalty and a target of its own.
"""

import numpy as np

from feederflex.agents.ac_line import AcLine
from feederflex.agents.algorithms.admm import penalties
from feederflex.agents.algorithms.admm.penalties import running_mean
from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import Array


@record()
class LineState:
    natural_rho: float  # zero if the line has no rating
    rho: Array  # [UP or LOW, slot]
    target: Array  # [P or Q, UP or LOW, slot]
    mean_multipliers: Array
    curvature: Array  # the one that H holds

    @classmethod
    def new(cls, slots: int, natural_rho: float) -> "LineState":
        none = np.zeros((2, 2, slots))
        rho = none[0] + penalties.SOFTEST * natural_rho
        return cls(natural_rho, rho, target=none, mean_multipliers=none, curvature=none[0])

    def update_curvature(self, ac: AcLine, step_scale: Array) -> bool:
        """Take on the latest curvature. Return whether H must be worked out again."""
        old, self.curvature = self.curvature, step_scale * ac.curvature + self.rho
        return not np.array_equal(old, self.curvature)

    def with_own_cost(self, ac: AcLine, step_scale: Array, parent_y: Array) -> Array:
        """Return the parent's y, with the slope of the line's cost at no flow added."""
        y = parent_y.copy()
        y[:2] += step_scale * ac.slope - self.rho * self.target
        return y

    def move_target(
        self,
        ac: AcLine,
        flow: Array,
        *,
        relaxation: float,
        count: int,
        turn: int,
        step_scale: Array,
        next_step_scale: Array,
    ) -> None:
        """Project the reflected flow onto the rating, and adapt the penalty, as for a voltage."""
        reflected = 2 * flow - self.target
        allowed = ac.within_rating(reflected)
        excess, old_rho = reflected - allowed, self.rho
        multipliers = old_rho / step_scale * excess
        self.mean_multipliers = running_mean(self.mean_multipliers, multipliers, count)
        self.rho = penalties.limit_penalty(
            turn, old_rho, np.hypot(*excess), self.natural_rho, penalties.STIFFEST_UNDER_AC
        )
        # The target also moves so that the new penalty leaves the multipliers as they are.
        kept = old_rho / self.rho * next_step_scale / step_scale
        self.target = self.target + relaxation * (allowed - flow) + excess * (1 - kept)
