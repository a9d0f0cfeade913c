"""One stay of an electric car, or of a car park, which must leave with enough charge."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil, floor
from typing import Annotated, Self

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.devices.kind import EFFICIENCY, StoreKind
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.store import Dynamics
from feederflex.scenarios.inputs.moments import ON_THE_GRID, position, slots_in_words
from feederflex.scenarios.inputs.schema import NOT_NEGATIVE, Moment
from feederflex.scenarios.profiles import Profiles


@dataclass(frozen=True)
class Ev(StoreKind):
    noun, level = "ev", ("charge", "kWh")
    heading = "EVs", "{charge_kw:,.1f} kW, needing {needed_kwh:,.1f} kWh"
    rising = tuple((key, "capacity_kwh") for key in ("initial_kwh", "required_kwh", "min_kwh"))

    charge_kw: Annotated[float, NOT_NEGATIVE, "the most that it draws"]
    capacity_kwh: Annotated[float, NOT_NEGATIVE, "the highest charge"]
    initial_kwh: Annotated[float, NOT_NEGATIVE, "on arrival"]
    required_kwh: Annotated[float, NOT_NEGATIVE, "the least that it leaves with"]
    arrival: Annotated[Moment, NOT_NEGATIVE, 'a slot\'s number, or a time such as "08:00"']
    departure: Annotated[Moment, NOT_NEGATIVE, "likewise; as a slot, the first in which it is gone"]
    discharge_kw: Annotated[float, NOT_NEGATIVE, "the most that it feeds back"] = 0.0
    min_kwh: Annotated[float, NOT_NEGATIVE, "it is not discharged below this"] = 0.0
    charge_efficiency: Annotated[float, EFFICIENCY, "the share that is stored"] = 1.0
    discharge_efficiency: Annotated[float, EFFICIENCY, "the share that comes out"] = 1.0

    def dynamics(self, profiles: Profiles, slot_minutes: float) -> Dynamics:
        (arrival, departure), slots = self.stay(profiles, slot_minutes), np.arange(profiles.slots)
        # The share of each slot for which it is there, and so of its power that it has on average.
        plugged = (np.minimum(departure, slots + 1) - np.maximum(arrival, slots)).clip(0)
        slot_kwh, end = KW_PER_MW * slot_minutes / 60, min(ceil(departure), profiles.slots)
        least_kwh = min(self.min_kwh, self.initial_kwh)
        low = np.where(slots >= end - 1, max(self.required_kwh, least_kwh), least_kwh)
        least, most = np.outer([-self.charge_kw, self.discharge_kw], plugged) / KW_PER_MW
        fill, draw = slot_kwh * self.charge_efficiency, slot_kwh / self.discharge_efficiency
        high = self.capacity_kwh * profiles.series()
        return Dynamics(self.initial_kwh, low, high, least, most, fill, draw)

    def limits(self, profiles: Profiles, slot_minutes: float) -> Device:
        """Uncontrolled, it charges flat out until it has what it needs."""
        dynamics = self.dynamics(profiles, slot_minutes)
        drawn = np.minimum(np.cumsum(-dynamics.least), self._needed_kwh / dynamics.fill)
        charging = np.clip(-np.diff(drawn, prepend=0), dynamics.least, 0)
        return self._without_inverter(dynamics, charging)

    def mistakes(self, profiles: Profiles, slot_minutes: float) -> Iterator[tuple[str, str]]:
        key = "arrival"
        try:
            arrival = position(self.arrival, profiles, slot_minutes, 0)
            key = "departure"
            first, end = self.stay(profiles, slot_minutes)
        except ValueError as error:
            yield key, str(error)
            return
        split = "split a stay that passes the end into one to the end and one from slot 0"
        if not 0 <= arrival < profiles.slots:
            yield "arrival", f"{self.arrival} is outside {slots_in_words(self.arrival, profiles)}"
        elif floor(end) > profiles.slots:
            is_overnight = position(self.departure, profiles, slot_minutes, 0) < arrival
            when = f"before its arrival, {self.arrival}, or " if is_overnight else ""
            slots = slots_in_words(self.departure, profiles)
            yield key, f"{self.departure} is {when}after the end of {slots}; {split}"
        elif position(self.departure, profiles, slot_minutes, arrival) < arrival:
            stay = f"{self.departure} is before its arrival, {self.arrival}"
            yield key, f"{stay}; swap the two, or {split}"
        elif end <= first:
            yield key, f"{self.departure} leaves no time after its arrival, {self.arrival}"
        elif unmet := self.dynamics(profiles, slot_minutes).unmet():
            most = f"charging flat out, it leaves with at most {unmet[2]:.12g} kWh"
            yield "required_kwh", f"cannot be reached: {most}"

    def oddities(self, profiles: Profiles) -> Iterator[str]:
        if 0 < self.required_kwh <= 1 and self.capacity_kwh >= 10:
            yield "required_kwh is 1 or less; charges are in kWh, not shares of the capacity"
        elif not (self.charge_kw or self.discharge_kw):
            yield "has no power, so it adds no width"
        elif self.required_kwh == self.capacity_kwh:
            yield "it must leave full, so its trajectories cannot part, and it adds no width"
        elif self.charge_kw > 20 * self.capacity_kwh:
            yield "charges in under 3 minutes; is charge_kw in W?"
        elif self.capacity_kwh > 200 * self.charge_kw > 0:
            yield "takes over 200 hours to charge; is capacity_kwh in Wh?"
        yield from self._odd_efficiencies(self.charge_efficiency, self.discharge_efficiency)

    @classmethod
    def totals(cls, devices: Sequence[Self], fallback_kw: Array) -> dict[str, float]:
        charge_kw = sum((d.charge_kw for d in devices), 0.0)
        return {"charge_kw": charge_kw, "needed_kwh": sum((d._needed_kwh for d in devices), 0.0)}

    @staticmethod
    def numbers(slots: int) -> int:
        return 8

    @property
    def _needed_kwh(self) -> float:
        return max(self.required_kwh - self.initial_kwh, 0.0)

    def stay(self, profiles: Profiles, slot_minutes: float) -> tuple[float, float]:
        """Its arrival and departure, in slots from the start. Either may fall within a slot."""
        arrival = position(self.arrival, profiles, slot_minutes, 0)
        departure = position(self.departure, profiles, slot_minutes, arrival + ON_THE_GRID)
        return _snapped(arrival), _snapped(departure)


def _snapped(slots: float) -> float:
    return round(slots) if abs(slots - round(slots)) <= ON_THE_GRID else slots
