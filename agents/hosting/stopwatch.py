"""When an agent worked, what woke it, and when its frames left. None of it goes on the wire."""

from array import array
from math import inf
from typing import NamedTuple

import numpy as np

from feederflex.protocol.frames import Frame
from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import Array

# In place of a frame's serial: woken by its own pace or start, by a deadline, or by a loss.
OWN_PACE, DEADLINE, LOSS = -1, -2, -3
# A frame is known by its first four columns, in which a bus is its place in `names`.
WAKES = "sender receiver epoch serial idle_since woke_at"
SENDS = "sender receiver epoch serial wakes_before first_sent_at sent_at queued_s crossing_s"
ARRIVALS = "sender receiver epoch serial arrived_at"


class Cause(NamedTuple):
    """What gave a node work, if no frame did. A stopwatch notes these three fields of either."""

    sender: str
    serial: int  # OWN_PACE, DEADLINE or LOSS
    epoch: int = 0


@record(frozen=True, eq=False)
class Timed:
    """A stopwatch's rows since it was last read."""

    bus: str
    names: list[str]
    wakes: Array
    sends: Array
    arrivals: Array  # of a traced run only
    idle_since: float  # infinite if it is at work


class _Numbers(dict[str, int]):
    """Numbers the buses as they are first named."""

    def __missing__(self, name: str) -> int:
        self[name] = len(self)
        return self[name]


class Stopwatch:
    """Times one node, or all the nodes of a calm host, between which nothing takes any time."""

    def __init__(self, bus: str, now: float) -> None:
        self._bus, self._numbers = bus, _Numbers({bus: 0})
        self._wakes, self._sends, self._arrivals = array("d"), array("d"), array("d")
        self._count = 0
        self.idle_since = now

    def note_waking(self, sender: str, receiver: str, epoch: int, serial: int, now: float) -> None:
        numbers = self._numbers
        idle_since, self.idle_since = min(self.idle_since, now), inf
        self._wakes.extend((numbers[sender], numbers[receiver], epoch, serial, idle_since, now))
        self._count += 1

    def note_sending(
        self, frame: Frame, first_sent_at: float, sent_at: float, queued_s: float, crossing_s: float
    ) -> None:
        times_s = first_sent_at, sent_at, queued_s, crossing_s
        ends = self._numbers[frame.sender], self._numbers[frame.receiver]
        self._sends.extend((*ends, frame.epoch, frame.serial, self._count, *times_s))

    def note_arrival(self, frame: Frame, now: float) -> None:
        ends = self._numbers[frame.sender], self._numbers[frame.receiver]
        self._arrivals.extend((*ends, frame.epoch, frame.serial, now))

    def read(self) -> Timed:
        """Return the rows so far, and forget them."""
        wakes = np.reshape(self._wakes, (-1, len(WAKES.split())))
        sends = np.reshape(self._sends, (-1, len(SENDS.split())))
        arrivals = np.reshape(self._arrivals, (-1, len(ARRIVALS.split())))
        self._wakes, self._sends, self._arrivals = array("d"), array("d"), array("d")
        self._count = 0
        return Timed(self._bus, list(self._numbers), wakes, sends, arrivals, self.idle_since)
