"""Which slots a bus solves for, and the schedule that its devices follow.

A run solves once, from slot 0. A day of operation solves again as it goes, each time for the slots
that are left, from what the stores then hold, and with forecasts that `learning` has corrected.
"""

import dataclasses
from typing import Any

import numpy as np

from feederflex.agents import stand_in
from feederflex.agents.hosting.notices import Briefing, Situation
from feederflex.agents.learning import rest_of_day
from feederflex.agents.memory import Memory
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.problem import Bus, Goal


class Horizon:
    """One bus's view of the slots that are left. It records every change in `memory`."""

    def __init__(self, bus: Bus, briefing: Briefing, memory: Memory) -> None:
        self._all_day, self._memory = bus, memory
        self._goal = None if bus.line else briefing.goal
        self._bridges = briefing.rules.plan.on_lost == "bridge"
        self.situation: Situation = briefing.situation
        self.bus = rest_of_day(bus, memory.first_slot, memory.used, memory.errors)

    @property
    def goal(self) -> Goal | None:
        return self._goal and self._goal.from_slot(self._memory.first_slot)

    @property
    def expected(self) -> dict[str, Array]:
        """The fallback of each device whose forecast has been corrected."""
        return {d.id: d.fallback for d in self.bus.devices if d.id in self._memory.errors}

    @property
    def is_wanted(self) -> bool:
        """Whether anyone waits for the band that this agent works on."""
        return self.situation.gate == self._memory.first_slot

    @property
    def is_behind(self) -> bool:
        """Whether a band for later slots is wanted."""
        return (self.situation.gate or 0) > self._memory.first_slot

    def catch_up(self) -> None:
        """Move on to the slots for which a band is wanted, as an epoch begins."""
        if not self.is_behind:
            return
        memory, old = self._memory, self.bus
        memory.first_slot = self.situation.gate or 0
        memory.used = {d.id: self.situation.used[d.id] for d in self._all_day.devices if d.store}
        errors = self.situation.errors
        memory.errors = {d.id: errors[d.id] for d in self._all_day.devices if d.id in errors}
        self.bus = rest_of_day(self._all_day, memory.first_slot, memory.used, memory.errors)
        if _kinds_of_limits(old) == _kinds_of_limits(self.bus):
            memory.warm = last_slots(memory.warm, old.slots, self.bus.slots)
        else:  # as when a car has left
            memory.warm = None
        if not old.is_simple:  # its stand-ins are cut as they are made
            return
        crop = stand_in.rest_of if self._bridges else last_slots
        for child, table in memory.fallbacks.items():
            memory.fallbacks[child] = crop(table, old.slots, self.bus.slots)

    def adopt(self, setpoints: Array) -> Array:
        """Make a band the schedule, and return that.

        The band has a row for each device that is still controlled. The schedule has one for each
        that is controlled at any time of the day.
        """
        found, rows = iter(setpoints), []
        for all_day, device in zip(self._all_day.devices, self.bus.devices, strict=True):
            own = next(found) if device.size > 0 else device.fallback_setpoints
            if all_day.size > 0:
                rows.append(own)
        schedule = self._memory.schedule = np.reshape(rows, (-1, 2, 2, self.bus.slots))
        return schedule

    def scheduled(self, slot: int) -> Array | None:
        """Return the slot's set-points as [device, P or Q, UP or LOW], if the schedule has them."""
        schedule, left = self._memory.schedule, self._all_day.slots - slot
        if schedule is None or not 0 < left <= schedule.shape[-1]:
            return None
        return schedule[..., -left]  # a schedule always ends with the day


def last_slots(value: Any, slots: int, left: int) -> Any:
    """Return plain data with each array whose last axis is the `slots` cut to the last `left`."""
    if isinstance(value, np.ndarray):
        return value[..., -left:].copy() if value.shape[-1:] == (slots,) else value
    if isinstance(value, list | tuple):
        return type(value)(last_slots(part, slots, left) for part in value)
    if isinstance(value, dict):
        return {key: last_slots(part, slots, left) for key, part in value.items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(value, **last_slots(vars(value), slots, left))
    return value


def _kinds_of_limits(bus: Bus) -> list[tuple[bool, bool]]:
    """Return, for each device, whether it is controlled and whether it lacks a store."""
    return [(device.size > 0, device.store is None) for device in bus.devices]
