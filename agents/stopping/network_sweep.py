"""The network model's part of the stopping check.

The check's first two passes find the lossless flow (1) of an iterate. A network model may send more
fields with them, and correct the result. The paper's linear model needs neither.
"""

from typing import NamedTuple

from feederflex.agents.site import Site
from feederflex.agents.stopping.evidence import OperatingPoint
from feederflex.agents.stopping.judge import FlowEvidence
from feederflex.agents.stopping.state import CheckState
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import Array


class Corrected(NamedTuple):
    point: OperatingPoint
    note: Fields  # more for the children, in pass 2
    evidence: Fields  # more for pass 3, in which the largest of each value counts


class LosslessSweep:
    """One bus's sweep under linear flow. Other models override what differs."""

    def __init__(self, site: Site) -> None:
        self._site = site

    @staticmethod
    def shapes(slots: int) -> Shapes:
        """Return the fields that this model adds to the check's notes."""
        return {}

    def report_up(self, state: CheckState, children: list[Fields]) -> Fields:
        """Return more fields for pass 1. `state.flows` has the lossless ones."""
        return {}

    def added_multipliers(self, state: CheckState) -> Array | float:
        """Return what other limits add to the subtree's voltage multipliers."""
        return 0.0

    def losses(self, state: CheckState) -> Array | float:
        """Return the active power that the subtree loses: [UP or LOW, slot]."""
        return 0.0

    def at_substation(self, state: CheckState, point: OperatingPoint, offered: Array) -> Corrected:
        """Begin pass 2. `offered` is what the objective values of the iterate."""
        return Corrected(point, {}, {})

    def across_line(
        self, state: CheckState, point: OperatingPoint, parent: Fields, multipliers: Array
    ) -> Corrected:
        """Go on with pass 2, from the parent's note and the subtree's voltage multipliers."""
        return Corrected(point, {}, {})

    def evidence(self, sums: Fields) -> FlowEvidence:
        """Return what the whole tree's note of pass 3 says of the flow."""
        return FlowEvidence()

    def tell_algorithm(self, state: CheckState) -> None:
        """Between iterations, let the site show what the last check found."""
