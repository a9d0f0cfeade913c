"""A building that is heated or cooled within a range of comfort."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import exp
from typing import Annotated, Literal, Self

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, UP, Array
from feederflex.scenarios.devices.kind import FALLBACK_HELP, PROFILE, Fallback, StoreKind
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.store import LEAST_KEPT, Dynamics
from feederflex.scenarios.inputs.schema import NOT_NEGATIVE, Range
from feederflex.scenarios.profiles import Profiles

_CELSIUS = Range(-100, 200)
_ABOVE_ZERO = Range(1e-6)  # we divide by them
_HOTTEST_AIR_C = 60.0
_USUAL_LAG_HOURS = 0.25, 2000.0
_MOST_USUAL_LIFT_C = 2000.0
_MOST_USUAL_DISCOMFORT_C = 20.0


@dataclass(frozen=True)
class HeatPump(StoreKind):
    noun, level = "heat pump", ("temperature", "°C")
    adds_up = False
    heading = "Heat pumps", "{rated_kw:,.1f} kW, {peak_kw:,.1f} kW at their peak"
    rising = (("min_c", "max_c"),)

    rated_kw: Annotated[float, NOT_NEGATIVE, "the most electrical power"]
    cop: Annotated[float, Range(0.01, 30), "heat moved for each kW of that"]
    resistance_c_per_kw: Annotated[float, _ABOVE_ZERO, "of the building, to the outside"]
    capacitance_kwh_per_c: Annotated[float, _ABOVE_ZERO, "of the building"]
    min_c: Annotated[float, _CELSIUS, "the lowest temperature inside"]
    max_c: Annotated[float, _CELSIUS, "the highest"]
    ambient: Annotated[str, PROFILE, "the profile of the temperature outside, in °C"]
    mode: Annotated[Literal["heat", "cool"], '"heat" or "cool"'] = "heat"
    initial_c: Annotated[float | None, _CELSIUS, "midway if absent"] = None
    fallback: Annotated[Fallback | None, FALLBACK_HELP] = None

    @property
    def sign(self) -> int:
        return 1 if self.mode == "heat" else -1

    def dynamics(self, profiles: Profiles, slot_minutes: float) -> Dynamics:
        resistance, one, sign = self.resistance_c_per_kw, profiles.series(), self.sign
        lag = slot_minutes / 60 / (resistance * self.capacitance_kwh_per_c)
        keep = min(max(exp(-lag), LEAST_KEPT), 1 - 1e-12)
        low, high = sorted([sign * self.min_c, sign * self.max_c])
        initial = (low + high) / 2 if self.initial_c is None else sign * self.initial_c
        fill, least = (
            (1 - keep) * resistance * self.cop * KW_PER_MW,
            -self.rated_kw / KW_PER_MW * one,
        )
        drift = (1 - keep) * sign * profiles.series(self.ambient)
        dynamics = Dynamics(initial, low * one, high * one, least, 0 * one, fill, fill, keep, drift)
        return _returning_to_comfort(dynamics)

    def limits(self, profiles: Profiles, slot_minutes: float) -> Device:
        """Uncontrolled, it holds its initial temperature as nearly as its comfort allows."""
        dynamics = self.dynamics(profiles, slot_minutes)
        aims = np.full(profiles.slots, dynamics.initial)
        if self.fallback != "ignore-limits":
            aims = aims.clip(*dynamics.safe_levels)
        level, held = dynamics.initial, []
        slots = np.column_stack([aims, dynamics.drift, dynamics.least, dynamics.most])
        for aim, drift, least, most in slots.tolist():
            level = dynamics.keep * level + drift
            held.append(min(max((level - aim) / dynamics.fill, least), most))
            level -= dynamics.fill * held[-1]
        return self._without_inverter(dynamics, np.array(held))

    def mistakes(self, profiles: Profiles, slot_minutes: float) -> Iterator[tuple[str, str]]:
        dynamics = self.dynamics(profiles, slot_minutes)
        if unmet := dynamics.unmet():
            side, slot, level = unmet
            is_too_cold = (side == UP) == (self.mode == "heat")
            key, bound = ("min_c", "most") if is_too_cold else ("max_c", "least")
            how = f"{self.mode}ing flat out" if side == UP else f'off, with mode = "{self.mode}"'
            start = f"from initial_c = {self.sign * dynamics.initial:g}"
            best = f"at {bound} {self.sign * level + 0.0:.12g} °C after slot {slot}"
            hints = "".join(f"; {hint}" for hint in self._odd_units(profiles))
            yield key, f"cannot be kept: even {how}, and {start}, the building is {best}{hints}"

    def oddities(self, profiles: Profiles) -> Iterator[str]:
        yield from self._odd_units(profiles)
        if self.min_c == self.max_c or not self.rated_kw:
            yield "has no rating or no range of comfort, so it adds no width"

    def _odd_units(self, profiles: Profiles) -> Iterator[str]:
        resistance, (least, most) = self.resistance_c_per_kw, _USUAL_LAG_HOURS
        if (high := profiles.ranges[self.ambient][1]) > _HOTTEST_AIR_C:
            yield f"profile {self.ambient!r} reaches {high:g}, but it must be in °C"
        elif self.min_c > _HOTTEST_AIR_C:
            yield f"min_c is over {_HOTTEST_AIR_C:g}; is it in °F?"
        elif not least <= resistance * self.capacitance_kwh_per_c <= most:
            yield (
                f"its time constant is not from {least:g} to {most:,g} hours; are "
                "resistance_c_per_kw and capacitance_kwh_per_c in °C/kW and kWh/°C?"
            )
        elif self.rated_kw * self.cop * resistance > _MOST_USUAL_LIFT_C:
            yield f"could move its building by over {_MOST_USUAL_LIFT_C:,g} °C; is rated_kw in W?"
        elif self._initial_discomfort_c > _MOST_USUAL_DISCOMFORT_C:
            yield f"initial_c is over {_MOST_USUAL_DISCOMFORT_C:g} °C out of range; is it in °F?"

    @property
    def _initial_discomfort_c(self) -> float:
        if self.initial_c is None:
            return 0.0
        return max(self.min_c - self.initial_c, self.initial_c - self.max_c, 0.0)

    @classmethod
    def totals(cls, devices: Sequence[Self], fallback_kw: Array) -> dict[str, float]:
        return {"rated_kw": sum((d.rated_kw for d in devices), 0.0), "peak_kw": -fallback_kw.min()}

    @staticmethod
    def numbers(slots: int) -> int:
        return slots + 7


def _returning_to_comfort(dynamics: Dynamics) -> Dynamics:
    """A building that begins outside its range must be back in it as soon as it can be.

    Until then its heat pump has no choice: it runs flat out, or is off. If even that brings the
    building no nearer by the last slot, the limits stay as they are, and cannot be kept.
    """
    is_below = dynamics.initial < dynamics.low[0]
    if not is_below and dynamics.initial <= dynamics.high[0]:
        return dynamics
    power = dynamics.least if is_below else dynamics.most
    levels = dynamics.levels(power)
    if is_below:
        is_outside, ends_nearer = levels < dynamics.low, levels[-1] > dynamics.initial
    else:
        is_outside, ends_nearer = levels > dynamics.high, levels[-1] < dynamics.initial
    is_returning = np.logical_and.accumulate(is_outside)
    if is_returning.all() and not ends_nearer:
        return dynamics
    lowest, highest = np.minimum(levels, dynamics.initial), np.maximum(levels, dynamics.initial)
    return replace(
        dynamics,
        low=np.where(is_returning, np.minimum(dynamics.low, lowest), dynamics.low),
        high=np.where(is_returning, np.maximum(dynamics.high, highest), dynamics.high),
        least=np.where(is_returning, power, dynamics.least),
        most=np.where(is_returning, power, dynamics.most),
    )
