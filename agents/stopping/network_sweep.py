"""The network model's part of the stopping check.

The check's first two passes find the flow of an iterate, and what the feeder's limits add to each
bus's prices. How they do so depends on the model. Here is the paper's lossless flow (1).
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from feederflex.agents.site import Site
from feederflex.agents.stopping import notes
from feederflex.agents.stopping.evidence import OperatingPoint
from feederflex.agents.stopping.judge import FlowEvidence
from feederflex.agents.stopping.state import CheckState
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import Array


class Corrected(NamedTuple):
    point: OperatingPoint
    note: Fields  # for the children, in pass 2
    evidence: Fields  # more for pass 3, in which the largest of each value counts


class NetworkSweep(ABC):
    """One bus's sweep."""

    def __init__(self, site: Site) -> None:
        self._site = site
        # What the last check found, for the live page. The last two need phases.
        self.voltage: Array | None = None  # squared
        self.loading: Array | None = None  # as a share of each rating
        self.taps: Array | None = None

    @staticmethod
    def shapes(slots: int) -> Shapes:
        """Return the fields that this model adds to those of `notes`."""
        return {}

    @abstractmethod
    def report_up(self, state: CheckState, children: list[Fields]) -> Fields:
        """Return its fields for pass 1. `state.flows` has the subtree's injection."""

    def losses(self, state: CheckState) -> Array | float:
        """At the substation, return by how much the set-points exceed the meter."""
        return 0.0

    @abstractmethod
    def at_substation(self, state: CheckState, congestion: Array, offered: Array) -> Corrected:
        """Begin pass 2, from the edges' prices and what the objective values of the iterate."""

    @abstractmethod
    def across_line(self, state: CheckState, parent: Fields) -> Corrected:
        """Go on with pass 2, from the parent's note."""

    def evidence(self, sums: Fields) -> FlowEvidence:
        """Return what the whole tree's note of pass 3 says of the flow."""
        return FlowEvidence()

    def tell_algorithm(self, state: CheckState) -> None:  # noqa: B027
        """Between iterations, let the site show what the last check found."""


class LosslessSweep(NetworkSweep):
    def report_up(self, state: CheckState, children: list[Fields]) -> Fields:
        assert state.iterate
        own, lines = state.iterate[1], self._site.children
        multipliers = notes.add_through_taps(own, notes.MULTIPLIERS, lines, children)
        return notes.unless_zero(notes.MULTIPLIERS, multipliers)

    def at_substation(self, state: CheckState, congestion: Array, offered: Array) -> Corrected:
        point = self._point(state, np.zeros((2, self._site.slots)), congestion)
        return self._passed_on(point, Corrected(point, {}, {}))

    def across_line(self, state: CheckState, parent: Fields) -> Corrected:
        point = self._beyond(state, parent, self._multipliers(state))
        return self._passed_on(point, Corrected(point, {}, {}))

    def _multipliers(self, state: CheckState) -> Array:
        """Return the sum of the subtree's voltage multipliers."""
        return state.flows.get(notes.MULTIPLIERS, np.zeros((2, self._site.slots)))

    def _beyond(self, state: CheckState, parent: Fields, multipliers: Array) -> OperatingPoint:
        line = self._site.line
        assert line
        voltage = line.far_voltage(parent[notes.VOLTAGE], state.flows[notes.INJECTION])
        above = parent.get(notes.CONGESTION, 0.0)
        return self._point(state, voltage, above - np.multiply.outer(line.slopes, multipliers))

    def _point(self, state: CheckState, voltage: Array, congestion: Array) -> OperatingPoint:
        assert state.iterate
        site, multipliers = self._site, state.iterate[1]
        return OperatingPoint(voltage, site.v_min, site.v_max, multipliers, site.fixed, congestion)

    def _passed_on(self, lossless: OperatingPoint, corrected: Corrected) -> Corrected:
        """Add the lossless voltage and the true congestion to the children's note."""
        self.voltage = corrected.point.voltage + self._site.v_no_load
        note = {notes.VOLTAGE: lossless.voltage} | corrected.note
        congestion = notes.unless_zero(notes.CONGESTION, corrected.point.congestion)
        return corrected._replace(note=note | congestion)
