"""What is around the agents, and the seam for whatever changes that while they run."""

from collections.abc import Iterable
from dataclasses import replace
from math import inf
from typing import Literal, Protocol

from feederflex.agents.delivery import Reading
from feederflex.agents.hosting.notices import Situation
from feederflex.protocol.faults import Fault, Plan
from feederflex.scenarios.problem import Bus

Stoppage = Literal["dead", "paused", "starting"]


class Runtime(Protocol):
    """What a director may do."""

    top_epoch: int  # as of the last announcement

    @property
    def is_settled(self) -> bool:
        """Whether every agent that is running, or due back now, has met the last announcement."""

    def clock(self) -> float: ...

    def announce(self, only_to: str | None = None) -> None:
        """Tell hosts the world's situation."""

    def read(self, bus: str, reading: Reading) -> None: ...

    def show(self) -> None:
        """Ask for a glimpse of each agent."""

    def down(self) -> dict[str, bool]:
        """Each bus whose agent is dead or paused, and whether a clock will bring it back."""

    def stoppages(self) -> dict[str, Stoppage]:
        """Each bus whose agent is not running, and why. After the end, those that were not."""

    def process_mates(self, bus: str) -> list[str]:
        """The buses that a crash or a pause of this one takes, itself among them."""

    def revive(self, bus: str) -> None: ...


class Director(Protocol):
    def attend(self, runtime: Runtime) -> float:
        """Called whenever anything has happened. Returns by when, on the run's clock, at latest."""


class World:
    """With no director it never changes."""

    def __init__(self, plan: Plan) -> None:
        self.directors: list[Director] = []
        self.faults: dict[int, Fault] = {
            index: fault for index, fault in enumerate(plan.faults) if fault.at_slot is None
        }
        self.by_hand: set[int] = set()  # the faults that were added while it ran
        self.struck_in: dict[int, int] = {}  # the slot in which each outage began
        self.situation = Situation()
        self.slot: int | None = None  # the one under way or next, once the day has begun

    def situation_of(self, buses: Iterable[Bus]) -> Situation:
        """A host learns the state of its own stores alone."""
        if not self.directors:
            return self.situation
        used = self.situation.used
        own = {d.id: used[d.id] for bus in buses for d in bus.devices if d.id in used}
        return replace(self.situation, faults=dict(self.faults), used=own)

    def attend(self, runtime: Runtime) -> float:
        return min([director.attend(runtime) for director in self.directors], default=inf)
