"""Where a feeder's limits apply: the rows of a flow's voltages, and of its rated currents."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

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
            _name(owner, [phase]) for owner, phase in zip(self.owners, self.phases, strict=True)
        ]

    def grouped(self, chosen: Iterable[int]) -> list[str]:
        """Name the buses or lines of some places, in order, such as "675 (phases a, c)"."""
        phases: dict[str, list[str]] = {}
        for place in chosen:
            phases.setdefault(self.owners[place], []).append(self.phases[place])
        return [_name(owner, sorted(own)) for owner, own in phases.items()]


@dataclass(frozen=True, eq=False)
class VoltagePlaces(Places):
    """Each bus of a balanced feeder, or each limited leg of an unbalanced one."""

    limits_pu: Array  # [lower or upper, place], as the user gave them
    margins_pu: Array  # what a band keeps clear of both, for the regulators' deadbands
    varying: slice  # leaves out a substation whose voltage is fixed

    def extremes(self, voltages: Array) -> tuple[Array, Array]:
        """Return the lowest and highest of [place, ...]. A fixed one counts only if it is alone."""
        counted = voltages[self.varying] if self.rows[self.varying] else voltages
        if not len(counted):
            counted = np.full((1, *voltages.shape[1:]), np.nan)
        return counted.min(axis=0), counted.max(axis=0)


@dataclass(frozen=True, eq=False)
class RatedPlaces(Places):
    """Each rated line of a balanced feeder, or each rated conductor of an unbalanced one."""

    margins: Array  # the share of the rating that a band keeps clear, for those deadbands


def _name(owner: str, phases: list[str]) -> str:
    if not any(phases):
        return owner
    return f"{owner} ({'phases' if len(phases) > 1 else 'phase'} {', '.join(phases)})"
