"""What an agent carries from one epoch to the next."""

from dataclasses import field
from typing import Any

from feederflex.agents.ac_line import LineTerms
from feederflex.agents.learning import ForecastErrors
from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import Array


@record()
class Memory:
    """All that outlasts an epoch. It is part of every checkpoint."""

    iteration: int = 0
    # The children that this bus has excluded, or the buses for which it stands in.
    lost: list[str] = field(default_factory=list)
    fallbacks: dict[str, Array] = field(default_factory=dict)  # by child, from set-up
    warm: tuple[Any, LineTerms | None] | None = None  # the last epoch's progress, to start from
    # Under "bridge": who stands in for its parent, and the last epoch heard from each ancestor.
    acting_parent: str | None = None
    ancestors_epochs: dict[str, int] = field(default_factory=dict)
    # Under `operate`: the slot from which it solves, what each store had used by then, and the
    # set-points in force for the last slots.
    first_slot: int = 0
    used: dict[str, float] = field(default_factory=dict)
    schedule: Array | None = None
    errors: dict[str, ForecastErrors] = field(default_factory=dict)  # measured by then, by device
