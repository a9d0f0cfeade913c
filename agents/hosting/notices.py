"""What passes between a host and the supervisor. None of it is on the agents' own wire.

A host is given a `Briefing` as it starts, and a `Situation` whenever that changes. All else here is
a notice, which it sends. A deployed agent stores its notices in its journal.
"""

from dataclasses import field
from functools import cached_property
from typing import Any

from feederflex.agents.hosting.stopwatch import Timed
from feederflex.agents.learning import ForecastErrors
from feederflex.agents.rules import Rules
from feederflex.agents.stopping.finding import Finding, Priced, Verdict
from feederflex.protocol.counters import Traffic
from feederflex.protocol.faults import Fault, Outage, Plan
from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.problem import Bus, Goal


@record(frozen=True)
class Situation:
    """What may change around the agents while they run: by the slot, or by hand."""

    faults: dict[int, Fault] | None = None  # those in force, by their place; None for the plan's
    gate: int | None = 0  # the slot from which a band is wanted; None while none is
    used: dict[str, float] = field(default_factory=dict)  # by each of the host's stores, by then
    errors: dict[str, ForecastErrors] = field(default_factory=dict)  # of its devices, likewise
    epoch: int = 0  # in which to find that band, once every bus has measured
    is_watched: bool = False  # on the live page, from which any fault may yet come
    is_frozen: bool = False  # whether the run's clock is stopped
    step: int | None = None  # if it is a number, each new one allows an iteration or a slot


@record(frozen=True, eq=False)
class Briefing:
    """All that a host is told of the run: its own buses, and no others."""

    buses: tuple[Bus, ...]
    goal: Goal | None  # only if it hosts the substation
    rules: Rules
    token: bytes  # random, and the same throughout one run
    trace: bool  # whether it tells of every frame
    checkpoints: bool  # whether its nodes save any
    incarnation: int = 0  # how often the host has been started before
    fired: dict[int, float] = field(default_factory=dict)  # when, by the fault's place in the plan
    timed: bool = False  # whether agents keep stopwatches
    situation: Situation = field(default_factory=Situation)

    @cached_property
    def is_calm(self) -> bool:
        """Whether nothing can come between two agents of one host."""
        plan = self.rules.plan
        may_fail = plan.faults or self.situation.is_watched
        return not (may_fail or plan.on_lost == "bridge" or self.rules.method.asynchronous)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(bus.name for bus in self.buses)


@record()
class Ledger:
    """What an agent has spent."""

    traffic: Traffic = field(default_factory=Traffic)
    # The messages, bytes and seconds spent at the end of each iteration that was checked.
    marks: dict[int, tuple[int, int, float]] = field(default_factory=dict)
    compute_s: float = 0.0
    elapsed_s: float = 0.0


@record(frozen=True, eq=False)
class Report:
    """A bus's result: the iterate that the verdict names, or without one the latest, if any."""

    bus: str
    epoch: int
    verdict: Verdict
    iteration: int
    setpoints: Array | None
    voltage_multipliers: Array | None
    lost: list[str]
    ledger: Ledger
    seconds: float
    priced: Priced | None = None  # under `values`
    # With `voltage_multipliers`, these are the certificate of the last check.
    rating_multipliers: Array | None = None  # of a balanced line
    trial_prices: Array | None = None  # for width, at the substation


@record(frozen=True, eq=False)
class Kept:
    """Under `anytime`, a bus's share of a new safe band."""

    bus: str
    epoch: int
    iteration: int
    setpoints: Array
    lost: list[str]


@record(frozen=True)
class Advanced:
    """The substation has ended this iteration."""

    iteration: int


@record(frozen=True)
class Checked:
    """The substation has concluded a stopping check."""

    epoch: int
    finding: Finding


@record(frozen=True)
class Fired:
    """A planned outage has begun at this bus."""

    index: int  # in the plan
    bus: str
    iteration: int
    seconds: float
    ledger: Ledger
    drawn: Outage | None = None  # one of the plan's random outages

    def outage(self, plan: Plan) -> Outage:
        fault = self.drawn or plan.faults[self.index]
        assert isinstance(fault, Outage)
        return fault


@record(frozen=True)
class Happened:
    """An event for events.jsonl that needs no details: "rejoin", "start-again" or "wake"."""

    event: str
    bus: str
    iteration: int
    seconds: float


@record(frozen=True)
class Silence:
    """`bus` has waited too long for `neighbour`. Unless it excluded it, it will say so again."""

    bus: str
    neighbour: str
    excluded: bool
    silent_s: float
    iteration: int
    seconds: float


@record(frozen=True)
class Returned:
    """`bus` has taken back a `neighbour` that it had given up."""

    bus: str
    neighbour: str
    iteration: int
    seconds: float


@record(frozen=True)
class Jammed:
    """A frame would take so long on a shared medium that no silence could be told from a loss."""

    bus: str
    index: int  # in the plan
    wait_s: float
    length_s: float
    iteration: int
    seconds: float


@record(frozen=True, eq=False)
class Recorded:
    """Under `record`, a bus's chosen values after an iteration."""

    bus: str
    iteration: int
    values: dict[str, Array]


@record(frozen=True)
class Broken:
    """An agent cannot go on, and would fail in the same way if it were restarted."""

    bus: str
    diverged: bool
    reason: str
    details: str
    iteration: int
    seconds: float


@record(frozen=True)
class Traced:
    """Under `trace`, a frame or a message has been sent."""

    sender: str
    receiver: str
    kind: str
    iteration: int
    fields: list[str]
    bytes: int
    seconds: float
    # These tell a frame from all others between the same two. A direct message has neither.
    epoch: int | None = None
    serial: int | None = None


@record(frozen=True, eq=False)
class Adopted:
    """A bus has loaded its devices with their set-points for the last slots."""

    bus: str
    setpoints: Array
    spent: tuple[int, int]  # messages and bytes so far
    expected: dict[str, Array] = field(default_factory=dict)  # each fallback that it has corrected


@record(frozen=True, eq=False)
class Acted:
    """A bus has followed an order. Without a schedule, it can only pass it on."""

    bus: str
    slot: int
    turn: int
    setpoints: Array | None  # [device, P or Q]
    spent: tuple[int, int]


@record(frozen=True)
class Settled:
    """The substation makes no correction to that reading."""

    slot: int
    turn: int


@record(frozen=True)
class Stepped:
    """The substation has done the one iteration that it was allowed."""


@record(frozen=True)
class Statuses:
    """For the live page, by bus: its iteration, its state, its readings, and what it has sent."""

    buses: dict[str, list[Any]]


@record(frozen=True, eq=False)
class Iterated:
    """Under `curve`, a bus's set-points after an iteration, and what it has spent so far."""

    bus: str
    iteration: int
    seconds: float
    setpoints: Array
    spent: tuple[int, int]
    hops: int


@record(frozen=True, eq=False)
class Said:
    """Under `trace_values`, a message's arrays, as its receiver will read them."""

    sender: str
    receiver: str
    kind: str
    iteration: int
    exchange: int
    seconds: float
    fields: dict[str, Array]


Delivering = Adopted | Acted | Settled
Notice = (
    (Delivering | Stepped | Statuses)
    | (Report | Kept | Advanced | Checked | Recorded)
    | (Fired | Happened | Silence | Returned | Jammed | Broken)
    | (Traced | Said | Iterated | Timed)
)
