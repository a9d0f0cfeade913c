"""What another tool finds when it plays set-points. A case is one slot of one request."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.mistakes import listed

_MOST_NAMED = 6
OTHER_LOADS = "the file has devices that the run lacks, which are played as the file has them"
OTHER_POWERS = "the file states other powers than the run, whose own are played, for"


class Place(NamedTuple):
    """Where a voltage is judged."""

    bus: str
    phases: str  # empty in a balanced power flow


@dataclass(frozen=True, eq=False)
class Readings:
    """One power flow for each case. All of a case is NaN if the tool found none."""

    voltage_pu: Array  # [place, case]
    meter_kw: Array  # towards the transmission grid
    loading: Array  # of the fullest branch, as a share of its rating
    fullest: list[str]  # that branch

    @classmethod
    def blank(cls, places: int, cases: int) -> Self:
        voltages = np.full((places, cases), np.nan)
        return cls(voltages, np.full(cases, np.nan), np.full(cases, np.nan), [""] * cases)


@dataclass(frozen=True, eq=False)
class Replay:
    tool: str
    places: list[Place]
    held: Readings | None  # with the taps at the run's, if the file has the run's regulators
    at_work: list[Readings]  # with the file's controls, from each of several earlier taps
    warnings: list[str] = field(default_factory=list)


def remarks(named: Mapping[str, Iterable[str]]) -> list[str]:
    """Return each remark that is about anything, with the first few names."""
    found = {remark: dict.fromkeys(names) for remark, names in named.items()}
    return [f"{remark}: {listed(names, _MOST_NAMED)}" for remark, names in found.items() if names]


def refuse_mismatches(named: Mapping[str, Iterable[str]]) -> None:
    if mismatches := remarks(named):
        raise InputError(f"is not this run's feeder: {'; '.join(mismatches)}")
