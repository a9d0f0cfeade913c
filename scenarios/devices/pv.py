"""A generator behind an inverter, whose available power may be curtailed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, Array, P
from feederflex.scenarios.devices.kind import PROFILE, DeviceKind, within_rating
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.inputs.schema import FRACTION, NOT_NEGATIVE
from feederflex.scenarios.profiles import Profiles

_LARGEST_MULTIPLIER = 1.5


@dataclass(frozen=True)
class Pv(DeviceKind):
    noun = "pv"
    heading = "PV", "{rating_kva:,.1f} kVA, {peak_kw:,.1f} kW at their peak"

    rating_kva: Annotated[float, NOT_NEGATIVE, "of the inverter"]
    profile: Annotated[str, PROFILE, "available power is peak_kw times this, up to the rating"]
    peak_kw: Annotated[float | None, NOT_NEGATIVE, "the rating if absent"] = None
    min_fraction: Annotated[float, FRACTION, "the share of that which must be delivered"] = 0.0
    max_kvar: Annotated[float | None, NOT_NEGATIVE, "either way; the rating if absent"] = None
    min_kw: Annotated[float | None, NOT_NEGATIVE, "it is not curtailed below this"] = None

    @property
    def _peak_kw(self) -> float:
        return self.rating_kva if self.peak_kw is None else self.peak_kw

    def limits(self, profiles: Profiles, slot_minutes: float) -> Device:
        """(5)."""
        rating = self.rating_kva / KW_PER_MW
        reactive = within_rating(self.max_kvar, self.rating_kva) * profiles.series()
        available = np.clip(self._peak_kw / KW_PER_MW * profiles.series(self.profile), 0, rating)
        least = np.clip((self.min_kw or 0.0) / KW_PER_MW, self.min_fraction * available, available)
        lower = np.stack([least, -reactive])
        upper, fallback = np.stack([available, reactive]), np.outer([1, 0], available)
        device = Device(self.id, self.bus, self.noun, lower, upper, fallback, rating)
        return device if (lower < upper).any() else device.uncontrolled()

    def happening(self, limits: Device) -> Array:
        """Return the power that it must deliver. A set-point says how much to add."""
        return np.outer([1, 0], limits.lower[P])

    def oddities(self, profiles: Profiles) -> Iterator[str]:
        high, peak_kw = profiles.ranges[self.profile][1], self._peak_kw
        if high <= 0:
            yield f"profile {self.profile!r} is never positive, so there is no power to offer"
        elif high > _LARGEST_MULTIPLIER and peak_kw > 1 and high * peak_kw > self.rating_kva:
            oddity = f"profile {self.profile!r} multiplies peak_kw, but reaches {high:g}"
            yield f"{oddity}; if it is in kW set peak_kw = 1, and if in W/m² divide by 1000"
        elif high * peak_kw > 3 * self.rating_kva:
            yield "its available power is over three times rating_kva; are both in kW?"

    @classmethod
    def totals(cls, devices: Sequence[Self], fallback_kw: Array) -> dict[str, float]:
        rating_kva = sum((d.rating_kva for d in devices), 0.0)
        return {"rating_kva": rating_kva, "peak_kw": fallback_kw.max()}

    @staticmethod
    def numbers(slots: int) -> int:
        return slots + 2
