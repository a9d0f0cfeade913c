"""A source of reactive power: fixed, or on an unbalanced feeder a fixed impedance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.devices.kind import PROFILE, DeviceKind, VoltageResponse
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.equipment import KILOVOLTS
from feederflex.scenarios.inputs.conductors import UNBALANCED
from feederflex.scenarios.profiles import Profiles

REACTOR = "reactor"  # in the id of a capacitor whose negative q_kvar is meant


@dataclass(frozen=True)
class Capacitor(DeviceKind):
    noun = "capacitor"
    heading = "Capacitors", "{q_kvar:,.1f} kvar"
    needs_voltage_limits = False

    q_kvar: Annotated[float, 'supplied in every slot, as in { id = "a", bus = "7", q_kvar = 150 },']
    profile: Annotated[str | None, UNBALANCED, PROFILE, "1 for on, and 0 for off"] = None
    rated_kv: Annotated[float | None, UNBALANCED, KILOVOLTS, "across each leg"] = None

    @property
    def voltage_response(self) -> VoltageResponse:
        return VoltageResponse(exponents=((2.0,), (2.0,)), rated_kv=self.rated_kv)

    def limits(self, profiles: Profiles, slot_minutes: float) -> Device:
        fixed = np.outer([0, self.q_kvar / KW_PER_MW], profiles.series(self.profile))
        return Device(self.id, self.bus, self.noun, fixed, fixed, fixed)

    def oddities(self, profiles: Profiles) -> Iterator[str]:
        if self.q_kvar < 0 and REACTOR not in self.id.casefold():
            yield "q_kvar is negative, which makes it a reactor; if it is one, say so in its id"

    @classmethod
    def totals(cls, devices: Sequence[Self], fallback_kw: Array) -> dict[str, float]:
        return {"q_kvar": sum((d.q_kvar for d in devices), 0.0)}

    @staticmethod
    def numbers(slots: int) -> int:
        return 1
