"""What a kind of device must say of itself. Nothing outside its module asks which kind it is.

Its fields are its keys. Each is `Annotated` with its range, or as a profile, and with its help.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Annotated, ClassVar, Literal, Self, get_args, get_type_hints

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.store import Dynamics
from feederflex.scenarios.inputs.conductors import CONDUCTORS, UNBALANCED, Conductors, Connection
from feederflex.scenarios.inputs.schema import Range
from feederflex.scenarios.profiles import Profiles

PROFILE = object()  # marks a key that names a profile
OUT_OF_REACH = "cannot be reached", "cannot be kept"  # how a mistake about a level begins
EFFICIENCY = Range(0.01, 1, is_share=True)
_LEAST_USUAL_EFFICIENCY = 0.3
_TERMINAL = Conductors(are_terminals=True, most=1)

_Phases = Annotated[str | None, UNBALANCED, CONDUCTORS, 'such as "bc"; all of its bus\'s if absent']
_Connection = Annotated[Connection | None, UNBALANCED, '"wye" if absent, or "delta"']
_Neutral = Annotated[str | None, UNBALANCED, _TERMINAL, "a wye's return; n or earth if absent"]

Fallback = Literal["keep-limits", "ignore-limits"]
FALLBACK_HELP = 'uncontrolled: "keep-limits" if absent, or "ignore-limits"'


def within_rating(limit: float | None, rating_kva: float) -> float:
    """Convert an inverter's limit from kW or kvar to MW or Mvar. Its rating caps it."""
    return (rating_kva if limit is None else min(limit, rating_kva)) / KW_PER_MW


@dataclass(frozen=True)
class VoltageResponse:
    """At a voltage u, in units of the rated one, power is multiplied by Σ share·u^exponent."""

    shares: tuple[tuple[float, ...], tuple[float, ...]] = ((1.0,), (1.0,))  # [P or Q, term]
    exponents: tuple[tuple[float, ...], tuple[float, ...]] = ((0.0,), (0.0,))
    rated_kv: float | None = None  # across each leg; its nominal voltage if None


@dataclass(frozen=True)
class DeviceKind(ABC):
    """An instance is one device as the user wrote it, in the file's units."""

    noun: ClassVar[str]
    heading: ClassVar[tuple[str, str]]  # for `check`: a label, and a format for `totals`
    rising: ClassVar[tuple[tuple[str, ...], ...]] = ()  # keys whose values may not fall
    needs_voltage_limits: ClassVar[bool] = True  # across its legs, on an unbalanced feeder

    id: str
    bus: str
    phases: _Phases = field(default=None, kw_only=True)
    connection: _Connection = field(default=None, kw_only=True)
    neutral: _Neutral = field(default=None, kw_only=True)

    @property
    def voltage_response(self) -> VoltageResponse:
        """How its power varies with voltage on an unbalanced feeder: by default, not at all."""
        return VoltageResponse()

    @property
    def profile_names(self) -> list[str]:
        """The profiles that it reads."""
        names = (getattr(self, key) for key in _profile_keys(type(self)))
        return list(dict.fromkeys(filter(None, names)))

    @abstractmethod
    def limits(self, profiles: Profiles, slot_minutes: float) -> Device: ...

    def happening(self, limits: Device) -> Array:
        """Return the part of its power [P or Q, slot] that follows the day, and no set-point.

        By default that is all of its uncontrolled power, and a set-point says how far to depart.
        """
        return limits.fallback

    def mistakes(self, profiles: Profiles, slot_minutes: float) -> Iterator[tuple[str, str]]:
        """Yield each key that conflicts with the others, and why. Each is within its own range."""
        return iter(())

    @abstractmethod
    def oddities(self, profiles: Profiles) -> Iterator[str]:
        """Yield a warning for each thing that is valid, but unlikely to be what was meant."""

    @classmethod
    @abstractmethod
    def totals(cls, devices: Sequence[Self], fallback_kw: Array) -> dict[str, float]:
        """Return figures for `check`. `fallback_kw` is their uncontrolled injection, by slot."""

    @staticmethod
    @abstractmethod
    def numbers(slots: int) -> int:
        """Return how many numbers would describe one such device to a central solver."""


@cache
def _profile_keys(kind: type) -> list[str]:
    hints = get_type_hints(kind, include_extras=True)
    return [key for key, hint in hints.items() if PROFILE in get_args(hint)]


class StoreKind(DeviceKind):
    """A kind whose set-points change a level, such as a charge."""

    level: ClassVar[tuple[str, str]]  # its name and unit, which make its columns
    adds_up: ClassVar[bool] = True  # whether a sum of levels means anything

    @property
    def sign(self) -> int:
        """-1 if drawing power lowers the level, which `dynamics` then negates."""
        return 1

    @abstractmethod
    def dynamics(self, profiles: Profiles, slot_minutes: float) -> Dynamics: ...

    def happening(self, limits: Device) -> Array:
        """Return none: a store holds its set-point, and its level takes what the day brings."""
        return np.zeros_like(limits.fallback)

    def levels(self, p_kw: Array, profiles: Profiles, slot_minutes: float) -> Array:
        """Return the level after each slot of `p_kw`, whose last axis is the slots."""
        return self.sign * self.dynamics(profiles, slot_minutes).levels(p_kw / KW_PER_MW)

    def level_range(self, p_kw: Array, profiles: Profiles, slot_minutes: float) -> Array:
        """Return the two levels between which it stays if it recharges, from [UP or LOW, slot]."""
        return self.sign * self.dynamics(profiles, slot_minutes).level_range(p_kw / KW_PER_MW)

    def level_limits(self, profiles: Profiles, slot_minutes: float) -> Array:
        """Return the limits on the level: [lowest or highest, slot]."""
        dynamics = self.dynamics(profiles, slot_minutes)
        return np.sort(self.sign * np.stack([dynamics.low, dynamics.high]), axis=0)

    @staticmethod
    def _odd_efficiencies(*shares: float) -> Iterator[str]:
        if min(shares) < _LEAST_USUAL_EFFICIENCY:
            yield f"an efficiency is under {_LEAST_USUAL_EFFICIENCY:g}; is it the share lost?"

    def _without_inverter(self, dynamics: Dynamics, fallback: Array) -> Device:
        lower, upper, fallback = (
            np.outer([1, 0], p) + 0.0 for p in (dynamics.least, dynamics.most, fallback)
        )
        return Device(self.id, self.bus, self.noun, lower, upper, fallback, store=dynamics.store())
