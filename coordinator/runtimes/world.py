"""What is around the agents, and the seam for whatever changes that while they run.

A *director*, such as a day of operation or the live page, changes the `World`. It then has the
`Driver` announce that to the hosts. So a director works alike on every runtime.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import inf
from typing import Literal, Protocol

from feederflex.agents.delivery import Reading
from feederflex.agents.hosting.notices import Situation
from feederflex.protocol.faults import Fault, Plan
from feederflex.scenarios.problem import Bus

Stoppage = Literal["dead", "paused", "starting"]


class Driver(Protocol):
    """What a director may ask of whatever drives the hosts."""

    top_epoch: int  # as of the last announcement

    @property
    def is_settled(self) -> bool:
        """Whether every agent that runs, or is due back, has answered the last announcement."""

    def clock(self) -> float: ...

    def announce(self, only_to: str | None = None) -> None:
        """Tell hosts the world's situation."""

    def read_meter(self, bus: str, reading: Reading) -> None: ...

    def ask_statuses(self) -> None:
        """Ask each host for a `Statuses` notice."""

    def down(self) -> dict[str, bool]:
        """Return each bus that is dead or paused, and whether a timer will bring it back."""

    def stoppages(self) -> dict[str, Stoppage]:
        """Return each bus whose agent is not running, or at the end was not, and why."""

    def process_mates(self, bus: str) -> list[str]:
        """Return the buses that a crash or a pause of this one takes, itself among them."""

    def revive(self, bus: str) -> None: ...


class Director(Protocol):
    def attend(self, driver: Driver) -> float:
        """Act on whatever has happened. Return when to be called again at the latest."""


class World:
    """The faults in force and the agents' situation. With no director, it never changes."""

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
        """Return the situation for a host, which learns only what its own devices measure."""
        if not self.directors:
            return self.situation
        whole, own = self.situation, [device.id for bus in buses for device in bus.devices]
        return replace(
            whole,
            faults=dict(self.faults),
            used={name: whole.used[name] for name in own if name in whole.used},
            errors={name: whole.errors[name] for name in own if name in whole.errors},
        )

    def attend(self, driver: Driver) -> float:
        return min([director.attend(driver) for director in self.directors], default=inf)
