"""What a bus offers to the things that are connected to it."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from feederflex.scenarios.arrays import Array, Phasors
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.conductors import (
    EARTH,
    NEUTRAL,
    PHASES,
    Connection,
    pairs_of,
    phases_among,
)

SQRT3 = sqrt(3)


class Misfit(InputError):
    """An item whose key does not fit the rest of the feeder. The reader names the item."""

    def __init__(self, item: object, key: str | tuple[str, ...], problem: str) -> None:
        super().__init__(f"{item}: {key}: {problem}")
        self.item, self.key, self.problem = item, key, problem


@dataclass(frozen=True)
class Busbar:
    name: str
    conductors: str
    phase_kv: float  # nominal, to neutral
    is_split: bool = False
    is_floating: bool = False  # with no path to earth for a load's current, as beyond a delta

    @property
    def phases(self) -> str:
        return phases_among(self.conductors)

    @property
    def neutral(self) -> str:
        """Where a wye returns its current."""
        return NEUTRAL if NEUTRAL in self.conductors else EARTH

    @property
    def between_phases(self) -> float:
        """The nominal voltage between two phases, in per unit."""
        return 2.0 if self.is_split else SQRT3

    def nominal(self, pair: str) -> float:
        """Return the nominal voltage between two terminals, in per unit."""
        return self.between_phases if set(pair) <= set(PHASES) else 1.0

    def require(self, conductors: str, item: object, key: str) -> None:
        """Refuse an item that names a conductor which the bus lacks."""
        if lacking := "".join(name for name in conductors if name not in self.conductors + EARTH):
            problem = f"nothing feeds {lacking!r} at bus {self.name!r}, which has only"
            raise Misfit(item, key, f"{problem} {self.conductors!r}")

    def require_neutral(self, item: object, key: str, remedy: str) -> None:
        """Refuse an item that lies from phase to neutral, if its current could not return."""
        if self.is_floating:
            problem = f"bus {self.name!r} is fed by a delta, and has no neutral for a wye"
            raise Misfit(item, key, f"{problem}; {remedy}")

    def incidence(self, terminals: str) -> Array:
        """Return [terminal, conductor], in which the row of an earthed terminal is zero."""
        return incidence(terminals, self.conductors)

    def nominal_phasors(self) -> Phasors:
        """Return its conductors' ideal voltages, with phase a at no angle."""
        step = np.pi if self.is_split else 2 * np.pi / 3
        by_phase = {phase: np.exp(-1j * step * place) for place, phase in enumerate(PHASES)}
        return np.array([by_phase.get(name, 0j) for name in self.conductors])


def incidence(terminals: str, conductors: str) -> Array:
    matrix = [[terminal == name for name in conductors] for terminal in terminals]
    return np.array(matrix, float).reshape(len(terminals), len(conductors))


def in_order(conductors: str) -> str:
    """Return each once, and without earth: the phases, the neutral, and then any others."""
    named = set(conductors) - {EARTH}
    usual = PHASES + NEUTRAL
    return "".join([name for name in usual if name in named] + sorted(named - set(usual)))


def pairs_for(
    item: object, key: str, phases: str, connection: Connection | None, neutral: str
) -> list[str]:
    """Return the two terminals of each of an item's legs or windings."""
    if not phases:
        raise Misfit(item, key, "missing: its bus has none of a, b and c")
    if connection == "delta" and len(phases) not in (2, 3):
        raise Misfit(item, key, f"a delta needs two or three phases, not {phases!r}")
    if connection != "delta" and neutral in phases:
        raise Misfit(item, key, f"must not name {neutral!r}, to which a wye returns")
    return pairs_of(phases, connection, neutral)
