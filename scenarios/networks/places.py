"""Where a feeder's limits apply: the rows of a flow's voltages, and of its rated currents."""

from dataclasses import dataclass
from functools import cached_property

from feederflex.scenarios.arrays import Array


@dataclass(frozen=True, eq=False)
class Places:
    """Places in the order of their buses. A line counts as at its far bus."""

    rows: list[int]  # each one's bus, among the problem's
    owners: list[str]  # the name of that bus, or of a line by its two ends
    phases: list[str]  # such as "a" or "bc". Each is empty on a balanced feeder.

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def names(self) -> list[str]:
        """Such as "675", or "675 (phase a)"."""
        return [
            f"{owner} (phase {phase})" if phase else owner
            for owner, phase in zip(self.owners, self.phases, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class VoltagePlaces(Places):
    """Each bus of a balanced feeder, or each limited leg of an unbalanced one."""

    limits_pu: Array  # [lower or upper, place], as the user gave them
    margins_pu: Array  # what a band keeps clear of both, for the regulators' deadbands
    varying: slice  # leaves out a substation whose voltage is fixed


@dataclass(frozen=True, eq=False)
class RatedPlaces(Places):
    """Each rated line of a balanced feeder, or each rated conductor of an unbalanced one."""

    margins: Array  # the share of the rating that a band keeps clear, for those deadbands
