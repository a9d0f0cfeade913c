"""An unbalanced feeder as numbers: each bus's conductors, the branch that feeds it, and its legs.

In currents and voltages, lines and transformers are exactly linear, so a branch is an admittance
matrix. All that is not linear is local to a bus: the power of its legs, and its regulators' taps.

A voltage is a phasor from a conductor to earth, in per unit of its bus's nominal voltage to
neutral. A power is in MVA, so V·conj(I) is a leg's power with no factor of 3.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from feederflex.scenarios.arrays import Array, Phasors

EARTH = -1  # in place of a conductor's index


@dataclass(frozen=True)
class Leg:
    """A pair of terminals that a load or a device lies across."""

    name: str  # its phases: "a" to neutral or earth, or "ab" between two
    ends: tuple[int, int]  # among the bus's conductors. The second may be EARTH.
    nominal: float  # 1 to neutral, √3 between two phases, and 2 across a split phase
    is_limited: bool = True  # whether the bus's voltage limits hold across it


@dataclass(frozen=True, eq=False)
class Attachment:
    """Where a device lies, and how its power varies with the voltage there.

    Its legs share its set-point equally. At a voltage u across a leg, in units of `rated`, that
    leg's share is multiplied by Σ share·u^exponent. Both arrays are [P or Q, term].
    """

    legs: tuple[int, ...]  # among the bus's
    shares: Array = field(default_factory=lambda: np.ones((2, 1)))
    exponents: Array = field(default_factory=lambda: np.zeros((2, 1)))
    rated: float = 1.0

    def factors(self, magnitudes: Array) -> tuple[Array, Array]:
        """Return that multiplier, and its slope in log u, as [P or Q, ...] for voltages [...]."""
        axes = (..., *[None] * magnitudes.ndim)
        terms = self.shares[axes] * (magnitudes / self.rated) ** self.exponents[axes]
        return terms.sum(axis=1), (terms * self.exponents[axes]).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Regulator:
    """A tap in a branch, which moves smoothly within its range until its relay reads 1.

    The relay reads |relay[0]·V + relay[1]·I|. V is the far bus's voltages, and I the currents that
    flow from that bus into the branch. A real one rests anywhere within `half_band` of 1.
    """

    name: str
    admittances: Phasors  # [2, terminal, terminal]: the branch gains these over tap and over tap²
    relay: Phasors  # [2, far conductor]
    tap: float  # where a search for it starts
    lowest: float
    highest: float
    half_band: float


@dataclass(frozen=True, eq=False)
class Feed:
    """All elements between a bus and its parent, or at the substation the source's impedance.

    Its terminals are the parent's conductors that `near` lists, and then all of the far bus's.
    With the currents I that flow into it at those, I = Y·V.
    """

    near: tuple[int, ...]
    admittance: Phasors  # Y, but for the terms that vary with a regulator's tap
    ratings: Array  # the most current at each terminal, or infinity
    regulators: tuple[Regulator, ...] = ()

    def admittance_at(self, taps: Array) -> Phasors:
        """Return Y as [..., terminal, terminal], for taps [..., regulator]."""
        total = self.admittance
        for index, regulator in enumerate(self.regulators):
            inverse = 1 / taps[..., index, None, None]
            total = total + inverse * (
                regulator.admittances[0] + inverse * regulator.admittances[1]
            )
        return total


@dataclass(frozen=True, eq=False)
class Wiring:
    """What a bus of an unbalanced feeder is told, besides its devices' limits."""

    conductors: tuple[str, ...]  # such as "a", "b", "c" and "n"
    base_kv: float  # its nominal voltage to neutral
    feed: Feed
    shunt: Phasors  # [conductor, conductor]: fixed admittances, such as a neutral's earthing
    legs: tuple[Leg, ...]
    attachments: dict[str, Attachment]  # by the id of each of its devices
    onward: dict[str, tuple[int, ...]]  # by child, the `near` of that child's feed
    # At the substation alone: the source's voltages, which stand at the feed's near terminals.
    source: Phasors | None = None
    # What is kept clear because regulators rest anywhere in their deadbands: of each voltage
    # limit in per unit, and of the feed's ratings as a share.
    voltage_margin: float = 0.0
    rating_margin: float = 0.0
    is_split: bool = False  # so that "a" and "b" are the two halves of one phase's winding

    @cached_property
    def incidence(self) -> Array:
        """[leg, conductor]: this times the conductors' voltages gives the legs'."""
        matrix = np.zeros((len(self.legs), len(self.conductors) + 1))
        for row, leg in zip(matrix, self.legs, strict=True):
            row[list(leg.ends)] = 1, -1
        return matrix[:, :EARTH]
