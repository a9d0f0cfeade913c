"""One agent's solves through a day: which slots each is for, and the plan that is in force."""

import dataclasses
from typing import Any

import numpy as np

from feederflex.agents import stand_in
from feederflex.agents.hosting.notices import Briefing, Situation
from feederflex.agents.memory import Memory
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.problem import Bus, Goal


class Session:
    """A run is a session of one solve, from slot 0. Every change is made in `memory`."""

    def __init__(self, bus: Bus, briefing: Briefing, memory: Memory) -> None:
        self._whole, self._memory = bus, memory
        self._goal = None if bus.line else briefing.goal
        self._bridges = briefing.rules.plan.on_lost == "bridge"
        self.situation: Situation = briefing.situation
        self.bus = bus.from_slot(memory.first_slot, memory.used)

    @property
    def goal(self) -> Goal | None:
        return self._goal and self._goal.from_slot(self._memory.first_slot)

    @property
    def is_wanted(self) -> bool:
        """Whether anyone waits for the band that this agent works on."""
        return self.situation.gate == self._memory.first_slot

    @property
    def is_behind(self) -> bool:
        """Whether a band for later slots is wanted."""
        return (self.situation.gate or 0) > self._memory.first_slot

    def catch_up(self) -> None:
        """As an epoch begins."""
        if not self.is_behind:
            return
        memory, old = self._memory, self.bus
        memory.first_slot = self.situation.gate or 0
        memory.used = {d.id: self.situation.used[d.id] for d in self._whole.devices if d.store}
        self.bus = self._whole.from_slot(memory.first_slot, memory.used)
        is_alike = _shape(old) == _shape(self.bus)
        memory.warm = rest_of(memory.warm, old.slots, self.bus.slots) if is_alike else None
        crop = stand_in.rest_of if self._bridges else rest_of
        for child, table in memory.fallbacks.items():
            memory.fallbacks[child] = crop(table, old.slots, self.bus.slots)

    def adopt(self, setpoints: Array) -> Array:
        """From those of its controlled devices. Returns those of all that ever are."""
        found, rows = iter(setpoints), []
        for whole, device in zip(self._whole.devices, self.bus.devices, strict=True):
            own = next(found) if device.size > 0 else device.fallback_setpoints
            rows += [own] * (whole.size > 0)
        plan = self._memory.plan = np.reshape(rows, (-1, 2, 2, self.bus.slots))
        return plan

    def planned(self, slot: int) -> Array | None:
        """[device, P or Q, UP or LOW]. A plan always ends with the day."""
        plan, left = self._memory.plan, self._whole.slots - slot
        return plan[..., -left] if plan is not None and 0 < left <= plan.shape[-1] else None


def rest_of(value: Any, slots: int, left: int) -> Any:
    """Plain data in which every array whose last axis is the `slots` keeps only those `left`."""
    if isinstance(value, np.ndarray):
        return value[..., -left:].copy() if value.shape[-1:] == (slots,) else value
    if isinstance(value, list | tuple):
        return type(value)(rest_of(part, slots, left) for part in value)
    if isinstance(value, dict):
        return {key: rest_of(part, slots, left) for key, part in value.items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(value, **rest_of(vars(value), slots, left))
    return value


def _shape(bus: Bus) -> list[tuple[bool, bool]]:
    """A car that has left changes it, and then the old state does not fit."""
    return [(device.size > 0, device.store is None) for device in bus.devices]
