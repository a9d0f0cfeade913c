"""Problem (18), one bus's step of PCPM, solved by projections.

A bus's variables are the rows of one array [row, UP or LOW, slot]: the flows P and Q on its line,
its voltage, then p and q of each device. The substation has no line, and (17) is not solved here.
"""

from typing import NamedTuple, Protocol

import numpy as np

from feederflex.agents.compiled.machine_code import kernel
from feederflex.agents.site import Site
from feederflex.scenarios.arrays import KEPT, Array

FLOWS = slice(0, 2)
VOLTAGE = 2
LINE = slice(0, 3)  # the flows and the voltage
DEVICES = slice(3, None)


class Predicted(NamedTuple):
    """The multipliers (16) that (18) needs."""

    own: Array  # α̂ and γ̂ of this bus
    above: Array  # α̂ and γ̂ of the parent, and ν̂ of this bus's line
    below: Array  # Σ gain·ν̂ over the children's lines


class BusProblem(Protocol):
    """What PCPM needs of a local solver."""

    def solve(self, previous: Array, predicted: Predicted) -> tuple[Array, Array]:
        """Return the new variables, and the multipliers of the voltage limits."""


class DirectBusProblem:
    """Solves (18) part by part.

    Every variable takes a gradient step. Then the voltage is clipped and each device is projected.
    """

    def __init__(self, site: Site, steps: Array) -> None:
        self._site, self._steps = site, steps
        self._slopes = site.line.slopes if site.line else (0.0, 0.0)

    def solve(
        self, previous: Array, predicted: Predicted, kept: Array | None = None
    ) -> tuple[Array, Array]:
        """`kept` is each device's target for the width that it keeps back. It moves in place."""
        site, rows = self._site, len(previous)
        own, above, below = predicted
        per_p, per_q = self._slopes
        new = np.empty(previous.shape)
        kernel("descend")(
            new, previous, self._steps, own, above, below, rows, 2 * site.slots, per_p, per_q
        )
        wanted = new[VOLTAGE]
        allowed = np.minimum(np.maximum(wanted, site.v_min), site.v_max)
        multipliers = (wanted - allowed) / self._steps[VOLTAGE]
        new[VOLTAGE] = allowed
        if rows > DEVICES.start:
            targets = new[DEVICES].reshape(-1, 2, 2, site.slots)
            if kept is not None and site.devices.has_kept:
                nearest = site.devices.project(np.concatenate([targets, kept[:, None]], axis=1))
                targets[...], kept[...] = nearest[:, :KEPT], nearest[:, KEPT]
            else:
                targets[...] = site.devices.project(targets)
        return new, multipliers
