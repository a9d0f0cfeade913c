"""A fault plan as data. `channel` applies the faults of links; a host applies those of agents."""

import hashlib
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from feederflex.protocol.plain import record

Line = tuple[str, str]


@dataclass(frozen=True, kw_only=True)
class OnLines:
    """The lines that a fault covers: all, unless one of the first three keys narrows that."""

    link: Line | None = None
    links: tuple[Line, ...] | None = None
    bus: str | None = None
    one_way: bool = False

    @property
    def lines(self) -> tuple[Line, ...]:
        return (self.link,) if self.link else self.links or ()

    def covers(self, sender: str, receiver: str) -> bool:
        if not (lines := self.lines):
            return self.bus in (None, sender, receiver)
        return (sender, receiver) in lines or (not self.one_way and (receiver, sender) in lines)


@dataclass(frozen=True, kw_only=True)
class InSlots:
    """Under `operate`: from which slot it is in force, and for how many."""

    at_slot: int | None = None
    slots: int | None = None

    @property
    def counts_slots(self) -> bool:
        return not (self.at_slot is self.slots is None)


@dataclass(frozen=True, kw_only=True)
class Window(InSlots):
    from_iteration: int = 0  # of the sender; set-up is iteration 0
    to_iteration: int | None = None

    def is_active(self, iteration: int) -> bool:
        ended = self.to_iteration is not None and iteration > self.to_iteration
        return self.from_iteration <= iteration and not ended


@dataclass(frozen=True, kw_only=True)
class LinkFault(Window, OnLines):
    seconds: float | None = None  # the longest that it lasts, from the first frame that meets it


@dataclass(frozen=True, kw_only=True)
class Scripted(InSlots):
    """When a fault strikes, once: at one of these, or as soon as it is in force."""

    at_iteration: int | None = None
    at_s: float | None = None

    def is_due(self, iteration: int, now: float) -> bool:
        return iteration >= (self.at_iteration or 0) and now >= (self.at_s or 0.0)


@record(frozen=True, kw_only=True)
class Chance(LinkFault):
    kind: Literal["drop", "duplicate", "reorder", "corrupt"]
    probability: float


@record(frozen=True, kw_only=True)
class Burst(LinkFault):
    """Gilbert-Elliott loss: the chances per frame of entering and leaving the losing state."""

    kind: Literal["burst"]
    enter: float
    leave: float


@record(frozen=True, kw_only=True)
class Delay(LinkFault):
    kind: Literal["delay"]
    ms: float
    jitter_ms: float = 0.0


@record(frozen=True, kw_only=True)
class Bandwidth(LinkFault):
    kind: Literal["bandwidth"]
    kbit_s: float


@record(frozen=True, kw_only=True)
class Medium(LinkFault):
    kind: Literal["medium"]
    kbit_s: float


@record(frozen=True, kw_only=True)
class Packets(LinkFault):
    kind: Literal["packets"]
    mtu_bytes: int  # with the header
    header_bytes: int

    def sizes(self, frame_bytes: int) -> list[int]:
        whole, rest = divmod(frame_bytes, self.mtu_bytes - self.header_bytes)
        sizes = [self.mtu_bytes] * whole
        if rest:
            sizes.append(rest + self.header_bytes)
        return sizes


@record(frozen=True, kw_only=True)
class Partition(Scripted):
    kind: Literal["partition"]
    link: Line
    seconds: float | None = None
    one_way: bool = False

    def covers(self, sender: str, receiver: str) -> bool:
        return OnLines(link=self.link, one_way=self.one_way).covers(sender, receiver)


@record(frozen=True, kw_only=True)
class Crash(Scripted):
    kind: Literal["crash"]
    bus: str
    restart_after_s: float | None = None


@record(frozen=True, kw_only=True)
class Pause(Scripted):
    kind: Literal["pause"]
    bus: str
    seconds: float | None = None


@record(frozen=True, kw_only=True)
class Outages(InSlots, OnLines):
    kind: Literal["outages"]
    of: Literal["buses", "links"]
    mean_up_s: float
    mean_down_s: float

    def spells(self, seed: int, index: int, *place: str) -> Iterator[tuple[float, float]]:
        """Yield when a bus or a line is down. Both ends draw the same, after a restart too."""
        draw, end = random.Random(seed_of(seed, index, *sorted(place))).expovariate, 0.0
        while True:
            start = end + draw(1 / self.mean_up_s)
            end = start + draw(1 / self.mean_down_s)
            yield start, end


@record(frozen=True, kw_only=True)
class Compute(Window):
    kind: Literal["compute"]
    ms: float
    jitter_ms: float = 0.0
    bus: str | None = None


@record(frozen=True, kw_only=True)
class Distortion(Window):
    kind: Literal["noise", "false-data"]
    bus: str | None = None
    scale: float


Outage = Partition | Crash | Pause
Fault = (
    Chance | Burst | Delay | Bandwidth | Medium | Packets | Outage | Outages | Compute | Distortion
)


@record(frozen=True)
class Plan:
    delivery: Literal["reliable", "best-effort"] = "reliable"
    deadline_ms: float = 100.0
    on_lost: Literal["fail", "exclude", "bridge"] = "fail"
    lost_after_s: float = 10.0
    faults: tuple[Fault, ...] = ()
    rejoin: bool = False

    @property
    def distorts(self) -> bool:
        return any(isinstance(fault, Distortion) for fault in self.faults)

    @property
    def may_change_answer(self) -> bool:
        return self.delivery == "best-effort" or self.distorts

    @property
    def crashes_at_random(self) -> bool:
        return any(isinstance(fault, Outages) and fault.of == "buses" for fault in self.faults)


def length_s(outage: Outage) -> float | None:
    """Return how many seconds an outage lasts. None if no clock ends it."""
    return outage.restart_after_s if isinstance(outage, Crash) else outage.seconds


def jittered_s(fault: Delay | Compute, draw: float) -> float:
    return max(0.0, fault.ms + (2 * draw - 1) * fault.jitter_ms) / 1000


def seed_of(*parts: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:16])
