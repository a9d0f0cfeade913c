"""Faults on real bytes, between a link and the socket, since TCP itself hides loss."""

import random
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from feederflex.protocol.counters import Count
from feederflex.protocol.faults import (
    Bandwidth,
    Burst,
    Chance,
    Delay,
    Distortion,
    Fault,
    Line,
    LinkFault,
    Medium,
    OnLines,
    Outages,
    Packets,
    jittered_s,
    seed_of,
)
from feederflex.protocol.media import Media
from feederflex.protocol.messages import Fields

# A reordered frame lets the next one pass. If none comes, it goes on after this long.
LONGEST_HOLD_S = 0.02
# A slow link's buffer. Frames that find it full are lost.
MOST_QUEUED_FRAMES = 64
# A frame is given up after so many repeats in a row of which no packet arrives.
MOST_VAIN_REPEATS = 64

Copies = list[tuple[float, bytes]]  # each with its time of arrival


class Passage(NamedTuple):
    copies: Copies  # that set off now, of this frame or of earlier ones
    is_lost: bool
    queued_s: float = 0.0
    crossing_s: float = inf  # if it is known, any more time is spent on repeats


class Turn(NamedTuple):
    """A frame's use of a shared medium."""

    fault: int
    wait_s: float
    length_s: float
    until: float


@dataclass(slots=True)
class _Trip:
    data: bytes
    iteration: int
    count: Count
    packets: Packets | None
    missing: list[int]  # the sizes of the packets that have yet to arrive
    # Of the latest try.
    queued_s: float = 0.0
    arrival: float = 0.0
    repeat_at: float = 0.0
    copies: int = 1
    is_held: bool = False
    vain_repeats: int = 0


class Channel:
    """One direction of one line, with its own seeded stream of draws."""

    def __init__(
        self,
        faults: Sequence[Fault],
        ends: Line,
        seed: int,
        incarnation: int,
        media: Media | None = None,
    ) -> None:
        self._ends, self._seed, self._incarnation, self._media = (
            ends,
            seed,
            incarnation,
            media or Media(),
        )
        self._random = _NO_DRAWS
        self._spells: dict[int, Iterator[tuple[float, float]]] = {}
        self._outages: dict[int, tuple[float, float]] = {}  # the next of each
        self._losing: dict[int, bool] = {}
        self._queued: dict[int, list[float]] = {}  # when each frame is through
        self._last_arrival = 0.0
        self._held: Copies = []
        self._held_until = inf
        # Frames arrive in order, so those behind one that lacks packets wait with it.
        self._trips: deque[_Trip] | None = None
        self.cut_until = -1.0
        self.release_at: float | None = None
        self.free_at = 0.0  # when the last frame will have left
        self.carried: list[tuple[int, int]] = []  # a fault with a rate, and bytes; for the caller
        self.turns: list[Turn] = []  # likewise
        self.struck: dict[int, bool] = {}  # by their place, the faults that have had any effect
        self.use(dict(enumerate(faults)))

    def use(self, faults: Mapping[int, Fault]) -> None:
        """Put these faults in force, by their place in the plan, and end all others."""
        ends, seed = self._ends, self._seed
        own = {n: f for n, f in faults.items() if isinstance(f, OnLines) and f.covers(*ends)}
        self._faults = [(index, f) for index, f in own.items() if isinstance(f, LinkFault)]
        self._packets = [fault for fault in own.values() if isinstance(fault, Packets)]
        self._spells = {
            index: self._spells.get(index) or f.spells(seed, index, *ends)
            for index, f in own.items()
            if isinstance(f, Outages) and f.of == "links"
        }
        if self._faults and self._trips is None:
            self._random, self._trips = (
                random.Random(seed_of(seed, *ends, self._incarnation)),
                deque(),
            )

    @property
    def has_faults(self) -> bool:
        return bool(self._faults or self._spells)

    @property
    def is_mending(self) -> bool:
        return bool(self._trips)

    def carry(
        self, data: bytes, iteration: int, now: float, count: Count, is_mended: bool = False
    ) -> Passage:
        """Send a frame through the faults.

        Lost packets are sent again if the frame `is_mended`. If not, losing one loses the frame.
        """
        if self._trips is None:
            return Passage([], True) if self._is_cut(now) else Passage([(now, data)], False)
        packets = next((f for f in self._packets if f.is_active(iteration)), None)
        sizes = packets.sizes(len(data)) if packets else [len(data)]
        trip = _Trip(data, iteration, count, packets, sizes)
        count.extra_bytes += sum(sizes) - len(data)
        self._try(trip, now)
        if trip.missing and not (packets and is_mended):
            return Passage([], True)
        crossing_s = trip.arrival - now - trip.queued_s if trip.missing or self._trips else inf
        self._trips.append(trip)
        return Passage(self._set_off(now), False, trip.queued_s, crossing_s)

    def release(self, now: float) -> Copies:
        """Return what is due at `release_at`: repeats of packets, and a frame that was held."""
        for trip in self._trips or ():
            while trip.packets and trip.missing and trip.repeat_at <= now:
                before, report = len(trip.missing), trip.packets.header_bytes
                trip.count.extra_bytes += sum(trip.missing) + report
                self._try(trip, now, report)
                trip.vain_repeats = trip.vain_repeats + 1 if len(trip.missing) == before else 0
                if trip.vain_repeats == MOST_VAIN_REPEATS:
                    trip.missing, trip.copies, trip.is_held = [], 0, False
                    trip.count.dropped += 1
        return (self._let_go(now) if now >= self._held_until else []) + self._set_off(now)

    def _try(self, trip: _Trip, now: float, report_bytes: int = 0) -> None:
        """Send the missing packets, or the whole frame. A report of the loss comes first."""
        draw, sizes = self._random.random, trip.missing
        size = sum(sizes) + report_bytes
        is_cut = self._is_cut(now)
        lost, start, sent, delay_s = [is_cut] * len(sizes), now, now, 0.0
        trip.copies, trip.is_held = 1, False
        for index, fault in () if is_cut else self._faults:
            if not fault.is_active(trip.iteration):
                continue
            hits: list[bool] = []  # by packet, if it is a loss
            match fault:
                case Chance(kind="drop" | "corrupt") if fault.kind == "drop" or trip.packets:
                    hits = [draw() < fault.probability for _ in lost]
                case Chance():
                    if draw() >= fault.probability:
                        continue
                    trip.is_held |= fault.kind == "reorder"
                    trip.copies += fault.kind == "duplicate"
                    if fault.kind == "corrupt":
                        trip.data = self._flip_a_bit(trip.data)
                case Burst():
                    hits = [self._is_in_burst(index, fault) for _ in lost]
                case Delay():
                    delay_s += jittered_s(fault, draw())
                case Bandwidth() | Medium():
                    length_s = 8 * size / (1000 * fault.kbit_s)
                    if (begins := self._book(index, fault, now, length_s)) is None:
                        lost = [True] * len(sizes)
                        break
                    start, sent = max(start, begins), max(sent, begins + length_s)
                    self.carried.append((index, size))
            if any(hits):
                lost = [hit or before for hit, before in zip(hits, lost, strict=True)]
            if any(hits) or not hits:
                self.struck[index] = True
        trip.missing = [size for size, is_lost in zip(sizes, lost, strict=True) if is_lost]
        trip.queued_s, trip.arrival = start - now, sent + delay_s
        trip.repeat_at, self.free_at = trip.arrival + delay_s, sent
        if trip.packets:
            trip.count.packets += len(sizes)
            trip.count.packets_lost += len(trip.missing)

    def _book(
        self, index: int, fault: Bandwidth | Medium, now: float, length_s: float
    ) -> float | None:
        """Return when the frame may begin. None if the buffer is full."""
        if isinstance(fault, Medium):
            start = self._media.book(index, now, length_s)
            self.turns.append(Turn(index, start - now, length_s, start + length_s))
            return start
        queue = self._queued[index] = [end for end in self._queued.get(index, ()) if end > now]
        if len(queue) == MOST_QUEUED_FRAMES:
            return None
        start = max([now, *queue[-1:]])
        queue.append(start + length_s)
        return start

    def _set_off(self, now: float) -> Copies:
        trips = self._trips or deque()
        copies: Copies = []
        while trips and not trips[0].missing:
            trip = trips.popleft()
            # Jitter alone keeps the order, as a queue does.
            arrival = self._last_arrival = max(trip.arrival, self._last_arrival)
            own = [(arrival, trip.data)] * trip.copies
            if trip.is_held and not self._held:
                self._held, self._held_until = own, now + LONGEST_HOLD_S
            else:
                copies += own + self._let_go(arrival)
        soonest = min([self._held_until, *(trip.repeat_at for trip in trips if trip.missing)])
        self.release_at = soonest if soonest < inf else None
        return copies

    def _let_go(self, not_before: float) -> Copies:
        held, self._held, self._held_until = self._held, [], inf
        return [(max(arrival, not_before), data) for arrival, data in held]

    def _is_cut(self, now: float) -> bool:
        is_cut = now < self.cut_until
        for number, spells in self._spells.items():
            while number not in self._outages or self._outages[number][1] <= now:
                self._outages[number] = next(spells)
            is_cut |= self._outages[number][0] <= now
        return is_cut

    def _is_in_burst(self, index: int, fault: Burst) -> bool:
        draw = self._random.random()
        self._losing[index] = draw >= fault.leave if self._losing.get(index) else draw < fault.enter
        return self._losing[index]

    def _flip_a_bit(self, data: bytes) -> bytes:
        flipped = bytearray(data)
        flipped[self._random.randrange(len(data))] ^= 1 << self._random.randrange(8)
        return bytes(flipped)


def distort(fields: Fields, fault: Distortion, *stream: object) -> Fields:
    """Return the fields as a fault changes them. Noise is seeded, so a restart repeats it."""
    if fault.kind == "false-data":
        return {name: values * (1 + fault.scale) for name, values in fields.items()}
    normal = np.random.default_rng(seed_of(*stream)).standard_normal
    return {name: v * (1 + fault.scale * normal(v.shape)) for name, v in fields.items()}


_NO_DRAWS = random.Random(0)  # a generator takes 2.5 kB, which a calm link need not pay
