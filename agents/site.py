"""What an algorithm knows of its bus, once set-up is over."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from feederflex.agents.ac_line import AcLine
from feederflex.agents.objective.base import SubstationObjective
from feederflex.agents.phases.model import PhaseModel
from feederflex.agents.projection.devices import Devices
from feederflex.protocol.faults import seed_of
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.networks.network import Branch
from feederflex.scenarios.problem import Bus


class TrialDays(NamedTuple):
    """What the stopping check needs to try a firm band on other days than the forecast."""

    bus: Bus
    deviations: dict[str, Array]  # by device: [profile, end, P or Q, slot]
    total: int  # how many days there are


@dataclass(frozen=True, eq=False)
class Site:
    """One bus. Powers are in MW and Mvar, and positive when injected.

    A voltage is the squared per-unit voltage less its value at no load, so it is 0 at the
    substation, and (1c) reads v = gain·v_parent - 2(r·P + x·Q).
    """

    name: str
    line: Branch | None  # from the parent; None at the substation
    children: tuple[Branch, ...]
    slots: int
    devices: Devices  # those that can be controlled
    # What all others inject: [P or Q, 1, slot]. At the substation of a firm band each edge has its
    # own, which takes off what is `withheld`.
    fixed: Array
    v_min: Array  # [UP or LOW, slot]. Under AC flow, both move between iterations.
    v_max: Array
    v_no_load: float
    utility: SubstationObjective | None  # the whole objective, at the substation only
    best_effort: bool  # if so, a message may repeat a neighbour's older values

    # From the set-up sweep.
    size_below: tuple[float, ...]  # the summed sizes of the devices beyond each child's line
    power_scale: float  # a fifth of the summed sizes of all devices
    voltage_scale: float  # the largest sum of 2|z| on a path from the substation
    depth: int  # the most lines between the substation and any bus

    power_flow: str = "linear"
    ac: AcLine | None = None  # the line's cost and rating, if the flow has losses
    phases: PhaseModel | None = None  # on an unbalanced feeder, in place of all about lines
    # [P or Q, slot]: excluded subtrees lose this, divided by the voltage.
    excluded_losses: Array = field(default_factory=lambda: np.zeros((2, 1)))

    # For a firm band. At the substation, [UP or LOW, slot]: what each edge cannot count on.
    withheld: Array | float = 0.0
    days: TrialDays | None = None  # if the flow has losses

    digits: int = 52  # the binary digits worth sending of a number that need not be exact

    seed: int = 0  # the run's
    stale: set[str] = field(default_factory=set)  # kept by the agent's mail

    @cached_property
    def random(self) -> np.random.Generator:
        """This bus's own stream, whose state a checkpoint saves."""
        return np.random.default_rng(seed_of(self.seed, self.name))

    @property
    def has_losses(self) -> bool:
        """Whether each stopping check gives the algorithm a new model of the lines."""
        return bool(self.ac or self.phases)

    @property
    def limits_shape(self) -> tuple[int, ...]:
        """The shape of its limited values, and of their multipliers."""
        return self.phases.terms.offset.shape if self.phases else (2, self.slots)

    def is_stale(self, neighbour: str) -> bool:
        """Return whether its last message that was read was an old one, or an empty one."""
        return neighbour in self.stale

    @property
    def subtree_size(self) -> float:
        return float(self.devices.sizes.sum()) + sum(self.size_below)
