"""A store of energy behind an inverter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf
from typing import Annotated, Self

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, UP, Array
from feederflex.scenarios.devices.kind import (
    EFFICIENCY,
    FALLBACK_HELP,
    Fallback,
    StoreKind,
    within_rating,
)
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.store import LEAST_KEPT, Dynamics
from feederflex.scenarios.inputs.schema import NOT_NEGATIVE, Range
from feederflex.scenarios.profiles import Profiles

_SHORTEST_HOURS, _LONGEST_HOURS = 0.05, 50.0
_MOST_USUAL_LEAK = 0.04
_MOST_USUAL_LIMIT = 20  # times the rating
_LEAK = Range(0, 0.99, is_share=True)


@dataclass(frozen=True)
class Battery(StoreKind):
    noun, level = "battery", ("charge", "kWh")
    heading = "Batteries", "{rating_kva:,.1f} kVA, {capacity_kwh:,.1f} kWh"
    rising = (
        ("min_kwh", "capacity_kwh"),
        ("initial_kwh", "capacity_kwh"),
        ("final_min_kwh", "final_max_kwh"),
        ("final_min_kwh", "capacity_kwh"),
        ("min_kwh", "final_max_kwh"),
    )

    rating_kva: Annotated[float, NOT_NEGATIVE, "of the inverter"]
    capacity_kwh: Annotated[float, NOT_NEGATIVE, "the highest charge"]
    min_kwh: Annotated[float, NOT_NEGATIVE, "the lowest charge"] = 0.0
    initial_kwh: Annotated[float | None, NOT_NEGATIVE, "midway if absent"] = None
    charge_efficiency: Annotated[float, EFFICIENCY, "the share that is stored"] = 1.0
    discharge_efficiency: Annotated[float, EFFICIENCY, "the share that comes out"] = 1.0
    self_discharge_per_hour: Annotated[float, _LEAK, "a share of the charge"] = 0.0
    final_min_kwh: Annotated[float | None, NOT_NEGATIVE, "after the last slot"] = None
    final_max_kwh: Annotated[float | None, NOT_NEGATIVE, "likewise"] = None
    charge_kw: Annotated[float | None, NOT_NEGATIVE, "the most drawn; the rating if absent"] = None
    discharge_kw: Annotated[float | None, NOT_NEGATIVE, "the most fed back; likewise"] = None
    max_kvar: Annotated[float | None, NOT_NEGATIVE, "either way; likewise"] = None
    fallback: Annotated[Fallback | None, FALLBACK_HELP] = None

    @property
    def _floor_kwh(self) -> float:
        """One that begins below `min_kwh` never goes lower than it began."""
        return self.min_kwh if self.initial_kwh is None else min(self.min_kwh, self.initial_kwh)

    def dynamics(self, profiles: Profiles, slot_minutes: float) -> Dynamics:
        one, slot_kwh = profiles.series(), KW_PER_MW * slot_minutes / 60
        low, high = self._floor_kwh * one, self.capacity_kwh * one
        least = -within_rating(self.charge_kw, self.rating_kva) * one
        most = within_rating(self.discharge_kw, self.rating_kva) * one
        low[-1] = max(low[-1], self.final_min_kwh or 0.0)
        high[-1] = min(high[-1], inf if self.final_max_kwh is None else self.final_max_kwh)
        midway = (self.min_kwh + self.capacity_kwh) / 2
        initial = midway if self.initial_kwh is None else self.initial_kwh
        fill, draw = slot_kwh * self.charge_efficiency, slot_kwh / self.discharge_efficiency
        keep = max((1 - self.self_discharge_per_hour) ** (slot_minutes / 60), LEAST_KEPT)
        return Dynamics(initial, low, high, least, most, fill, draw, keep)

    def limits(self, profiles: Profiles, slot_minutes: float) -> Device:
        """(6). Uncontrolled, it idles for as long as its limits allow."""
        dynamics, rating = self.dynamics(profiles, slot_minutes), self.rating_kva / KW_PER_MW
        reactive = within_rating(self.max_kvar, self.rating_kva) * profiles.series()
        lower, upper = np.stack([dynamics.least, -reactive]), np.stack([dynamics.most, reactive])
        idle = Device(
            self.id, self.bus, self.noun, lower, upper, 0 * upper, rating, dynamics.store()
        )
        return idle if self.fallback == "ignore-limits" else idle.with_fallback_in_limits()

    def mistakes(self, profiles: Profiles, slot_minutes: float) -> Iterator[tuple[str, str]]:
        if self.final_min_kwh is self.final_max_kwh is None and not self.self_discharge_per_hour:
            return  # it can always idle
        match self.dynamics(profiles, slot_minutes).unmet():
            case (side, slot, kwh) if side == UP:
                is_final = (
                    slot == profiles.slots - 1 and (self.final_min_kwh or 0) > self._floor_kwh
                )
                most = f"charging flat out, it holds at most {kwh:.12g} kWh after slot {slot}"
                yield "final_min_kwh" if is_final else "min_kwh", f"cannot be reached: {most}"
            case (_, _, kwh):
                least = f"the least that a band can be sure to end with is {kwh:.12g} kWh"
                yield "final_max_kwh", f"cannot be reached: {least}"

    def oddities(self, profiles: Profiles) -> Iterator[str]:
        if self.capacity_kwh == self._floor_kwh or not self.rating_kva:
            yield "has no rating or no usable capacity, so it adds no width"
        elif self.charge_kw == self.discharge_kw == 0:
            yield "may neither charge nor discharge, so it adds no width"
        elif (self.final_min_kwh or self._floor_kwh) in (self.final_max_kwh, self.capacity_kwh):
            yield "its final charge is fixed, so its trajectories cannot part, and it adds no width"
        elif self.capacity_kwh > _LONGEST_HOURS * self.rating_kva:
            yield f"takes over {_LONGEST_HOURS:g} hours to charge; is capacity_kwh in Wh?"
        elif self.capacity_kwh < _SHORTEST_HOURS * self.rating_kva:
            yield f"charges in under {60 * _SHORTEST_HOURS:g} minutes; is capacity_kwh in MWh?"
        elif 0 < (self.initial_kwh or 0) <= 1 and self.capacity_kwh >= 10:
            yield "initial_kwh is 1 or less; it is in kWh, not a share of the capacity"
        elif 0 < (self.final_min_kwh or self.final_max_kwh or 0) <= 1 and self.capacity_kwh >= 10:
            yield "its final charge is 1 or less; it is in kWh, not a share of the capacity"
        for key in ("charge_kw", "discharge_kw", "max_kvar"):
            if (getattr(self, key) or 0) > _MOST_USUAL_LIMIT * self.rating_kva > 0:
                yield f"{key} is far above rating_kva, so it limits nothing; is it in W or var?"
        if self.self_discharge_per_hour > _MOST_USUAL_LEAK:
            yield f"loses over {_MOST_USUAL_LEAK:.0%} an hour; is self_discharge_per_hour in %?"
        yield from self._odd_efficiencies(self.charge_efficiency, self.discharge_efficiency)

    @classmethod
    def totals(cls, devices: Sequence[Self], fallback_kw: Array) -> dict[str, float]:
        keys = "rating_kva", "capacity_kwh"
        return {key: sum((getattr(d, key) for d in devices), 0.0) for key in keys}

    @staticmethod
    def numbers(slots: int) -> int:
        return 3
