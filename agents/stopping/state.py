"""What one bus remembers of the stopping check. A checkpoint saves all of it."""

from dataclasses import field

import numpy as np

from feederflex.agents.ac_line import LineTerms
from feederflex.agents.phases.model import PhaseTerms
from feederflex.agents.stopping.finding import Finding, Priced, Verdict
from feederflex.protocol.messages import Fields
from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.networks.phases.linearised import BusFlow


@record(frozen=True, eq=False)
class DayMargins:
    """What one bus keeps clear for the other days of a firm band, as `day_sweep` finds it."""

    voltage: Array | None = None  # squared: [RISE or FALL, any leg, slot]
    rating: Array | float = 0.0  # by slot, as a share of it
    error: float = 0.0  # how far the days' flows may be from settled, as their network measures it

    def narrowed(self, v_min: Array, v_max: Array) -> tuple[Array, Array]:
        """Return the limits for the edges. A wild iterate's margins must not make them cross."""
        if self.voltage is None:
            return v_min, v_max
        rise, fall = self.voltage[..., None, :]
        room = np.maximum(v_max - v_min, 0.0)
        share = room / np.maximum(rise + fall, np.maximum(room, np.finfo(float).tiny))
        return v_min + share * fall, v_max - share * rise


@record()
class CheckState:
    due: int  # the iteration to check next, or the one under check
    last: int  # the iteration after which this agent stops
    verdict: Verdict = "undecided"

    # The check that is under way.
    taken: bool = False  # whether this bus has its copy of the iterate
    stage: int = 0  # how many of the four passes it has done its part of
    iterate: tuple[Array, Array, Array | None] | None = None  # that copy, as in `Iterate`
    ratings: Array | None = None  # and its multipliers of the line's rating
    heard: dict[str, Fields] = field(default_factory=dict)  # notes for the next pass, by sender
    notes: dict[str, Fields] = field(default_factory=dict)  # notes to send, by receiver
    flows: Fields = field(default_factory=dict)  # this bus's note of pass 1
    beyond: Array | None = None  # the losses that its children reported in pass 1
    below: list[Fields] = field(default_factory=list)  # with phases, their whole notes
    own_sums: Fields = field(default_factory=dict)  # its evidence, and then its subtree's

    # From one check to the next.
    warm_starts: list[list[Array]] = field(default_factory=list)  # by set of prices, and device
    terms: LineTerms | None = None
    phase_terms: PhaseTerms | None = None
    priced: Priced | None = None
    # Under AC flow, where stores recharge: the offered edges' squared voltage and flow.
    offered_voltage: Array | None = None
    offered_leaving: Array | None = None
    # This bus's set-points in the last two safe bands, by their iteration. While a verdict is on
    # its way down, only the older is held by all.
    safe: dict[int, Array] = field(default_factory=dict)

    # For a firm band under AC flow: the trial days' flow, and what follows from it.
    days_below: list[Array] = field(default_factory=list)  # the children's reports of pass 1
    days_voltage: Array | None = None
    days_flow: BusFlow | None = None  # with phases
    margins: DayMargins = field(default_factory=DayMargins)
    days_unmetered: Array | float = 0.0  # how their losses move the firm edges, as more losses do

    # At the substation alone.
    findings: list[Finding] = field(default_factory=list)
    prices: Array | None = None  # the candidates for the width's price
    probe: Array | None = None  # see `closure`
    edges: tuple[Array | float, Array | None, Array | float] = (0.0, None, 0.0)  # `EdgeTerms`
