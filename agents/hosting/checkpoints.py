"""When a node saves its state, and where it is kept until a restart.

Between checkpoints, neighbours keep what they have sent, and a restarted agent computes the same
iterations again. So a node can save alone, whenever its `CheckpointTimer` says.

Keeping messages is costly in a host of many nodes. While no fault can strike one of them alone,
they use `JointCheckpoints`: all save at the same iteration, or none does. None of them can then
need another's message again, so messages between them need no frames and are not kept.
"""

import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from math import inf
from typing import Any, Protocol

from feederflex.agents.hosting.notices import Briefing
from feederflex.protocol import plain
from feederflex.protocol.faults import Outages
from feederflex.protocol.link import Link
from feederflex.scenarios.problem import Bus

CHECKPOINT_EVERY = 64  # iterations
# In a large host whose nodes save alone, the messages that they keep would fill the memory. So they
# save more often, and in turns.
LARGE_HOST_BUSES, LARGE_HOST_CHECKPOINT_EVERY = 200, 16
# A run with a time limit may stop before any checkpoint, and then be given more time.
TIMED_CHECKPOINT_EVERY_S = 1.0
# Under random crashes, a bus saves after this share of its mean time up, so that it gets further.
_SHARE_OF_UP_TIME = 0.02

Checkpoint = dict[str, Any]  # `Saver._checkpoint` lists the keys
Save = Callable[[str, Checkpoint], None]


class CheckpointStore(Protocol):
    """Where the last checkpoint of each bus is kept."""

    def save(self, bus: str, state: Checkpoint) -> None: ...

    def together(self, first_bus: str) -> AbstractContextManager[Save]:
        """Open a block of saves that count only if it ends well. One by `save` counts as later."""

    def load_own(self, bus: Bus, token: bytes) -> Checkpoint | None:
        """Return the bus's checkpoint in this run. None if it is missing, damaged or another's."""


class MemoryCheckpoints:
    """A `CheckpointStore` for a simulation, which ends with it."""

    def __init__(self) -> None:
        self._saved: dict[str, bytes] = {}

    def save(self, bus: str, state: Checkpoint) -> None:
        self._saved[bus] = plain.pack(state)

    @contextmanager
    def together(self, first_bus: str) -> Iterator[Save]:
        aside = MemoryCheckpoints()
        yield aside.save
        self._saved |= aside._saved

    def load_own(self, bus: Bus, token: bytes) -> Checkpoint | None:
        return plain.unpack(self._saved[bus.name]) if bus.name in self._saved else None


class CheckpointTimer:
    """Says when a node that saves alone is due to."""

    def __init__(self, bus: str, briefing: Briefing, now: float) -> None:
        self.saved_at = now
        self._every, self._offset, self._every_s = CHECKPOINT_EVERY, 0, inf
        if len(briefing.buses) > LARGE_HOST_BUSES:
            self._every = LARGE_HOST_CHECKPOINT_EVERY
            self._offset = zlib.crc32(bus.encode()) % LARGE_HOST_CHECKPOINT_EVERY
        elif briefing.rules.time_limit:
            self._every_s = TIMED_CHECKPOINT_EVERY_S
        for fault in briefing.rules.plan.faults:
            if isinstance(fault, Outages) and fault.of == "buses" and fault.bus in (None, bus):
                self._every_s = min(self._every_s, _SHARE_OF_UP_TIME * fault.mean_up_s)

    def is_due(self, iteration: int, now: float) -> bool:
        return iteration % self._every == self._offset or now >= self.saved_at + self._every_s


def can_save_jointly(briefing: Briefing) -> bool:
    """Return whether nothing can befall one of the host's nodes alone."""
    rules = briefing.rules
    if briefing.incarnation:  # their checkpoints may be of different iterations
        return False
    is_calm = briefing.is_calm and rules.is_reliable and rules.plan.on_lost == "fail"
    return is_calm and len(briefing.buses) > 1 and not rules.operates


class JointCheckpoints:
    """Saves all the nodes of a host at the same iteration, as each reaches it."""

    _save: Save

    def __init__(self, briefing: Briefing, store: CheckpointStore, save_every: int) -> None:
        self._briefing, self._store = briefing, store
        self._save_every = self._due_iteration = save_every
        self._furthest_iteration = 0
        self._saving = ExitStack()
        # For each bus that has saved: its links, and how many messages of each its state covers.
        self._covered: dict[str, list[tuple[Link, int]]] = {}

    def is_due(self, bus: str, iteration: int) -> bool:
        """Note that the bus has ended an iteration, and return whether it must save now."""
        self._furthest_iteration = max(self._furthest_iteration, iteration)
        is_due = iteration == self._due_iteration and bus not in self._covered
        return is_due and self._briefing.checkpoints

    def save(self, bus: str, state: Checkpoint, links: list[Link]) -> None:
        """Add one node's state. With the last node's, the joint checkpoint comes into force."""
        buses = self._briefing.buses
        if not self._covered:
            self._save = self._saving.enter_context(self._store.together(buses[0].name))
        self._save(bus, state)
        self._covered[bus] = [(link, link.received) for link in links]
        if len(self._covered) < len(buses):
            return
        self._saving.close()
        for counts in self._covered.values():
            for link, count in counts:
                link.saved = count
        self._covered.clear()
        # On a deep feeder, some nodes have passed the next multiple by now.
        self._due_iteration = (self._furthest_iteration // self._save_every + 1) * self._save_every
