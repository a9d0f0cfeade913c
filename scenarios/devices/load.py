"""A load, which may be cut to a share of its demand."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.devices.kind import PROFILE, DeviceKind, VoltageResponse
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.equipment import KILOVOLTS
from feederflex.scenarios.inputs.conductors import UNBALANCED
from feederflex.scenarios.inputs.schema import FRACTION, Range
from feederflex.scenarios.profiles import Profiles

_LARGEST_MULTIPLIER = 5.0
_EXPONENT, _SHARE = Range(-20, 20), Range(-100, 100)


@dataclass(frozen=True)
class Load(DeviceKind):
    noun = "load"
    heading = "Loads", "{flexible:,} flexible, {peak_kw:,.1f} kW at their peak"

    p_kw: Annotated[float, "consumed; negative for fixed generation"]
    q_kvar: Annotated[float, "consumed"] = 0.0
    profile: Annotated[str | None, PROFILE, "multiplies p_kw; for one in kW, set p_kw = 1"] = None
    q_profile: Annotated[str | None, PROFILE, "multiplies q_kvar; as profile if absent"] = None
    min_fraction: Annotated[float, FRACTION, "the share to which the load may be cut"] = 1.0
    p_z_share: Annotated[float | None, UNBALANCED, _SHARE, "of p_kw, at constant impedance"] = None
    p_i_share: Annotated[float | None, UNBALANCED, _SHARE, "at constant current"] = None
    p_exponent: Annotated[float | None, UNBALANCED, _EXPONENT, "of voltage, for the rest"] = None
    q_z_share: Annotated[float | None, UNBALANCED, _SHARE, "likewise, of q_kvar"] = None
    q_i_share: Annotated[float | None, UNBALANCED, _SHARE, "likewise"] = None
    q_exponent: Annotated[float | None, UNBALANCED, _EXPONENT, "likewise"] = None
    rated_kv: Annotated[float | None, UNBALANCED, KILOVOLTS, "across each leg"] = None

    @property
    def voltage_response(self) -> VoltageResponse:
        p, q = self.p_exponent or 0.0, self.q_exponent or 0.0
        p_z, p_i = self.p_z_share or 0.0, self.p_i_share or 0.0
        q_z, q_i = self.q_z_share or 0.0, self.q_i_share or 0.0
        if not (p_z or p_i or q_z or q_i):
            return VoltageResponse(exponents=((p,), (q,)), rated_kv=self.rated_kv)
        shares = (p_z, p_i, 1 - p_z - p_i), (q_z, q_i, 1 - q_z - q_i)
        return VoltageResponse(shares, ((2.0, 1.0, p), (2.0, 1.0, q)), self.rated_kv)

    def limits(self, profiles: Profiles, slot_minutes: float) -> Device:
        """(4)."""
        p_kw = self.p_kw * profiles.series(self.profile)
        q_kvar = self.q_kvar * profiles.series(self.q_profile or self.profile)
        full = np.array([p_kw, q_kvar]) / -KW_PER_MW
        cut = self.min_fraction * full
        lower, upper = np.minimum(full, cut), np.maximum(full, cut)
        return Device(self.id, self.bus, self.noun, lower, upper, full)

    def oddities(self, profiles: Profiles) -> Iterator[str]:
        for key, unit, name in (("p_kw", "kW", self.profile), ("q_kvar", "kvar", self.q_profile)):
            size = max(map(abs, profiles.ranges[name])) if name else 1
            # A scale of 1 or less is how a metered profile is meant to be used.
            if size > _LARGEST_MULTIPLIER and abs(getattr(self, key)) > 1:
                oddity = f"profile {name!r} multiplies {key}, but reaches {size:g}"
                yield f"{oddity}; if it is in {unit} set {key} = 1, and if in % divide by 100"
        if self.profile and self.p_kw > 0 and profiles.ranges[self.profile][1] <= 0:
            yield f"profile {self.profile!r} is never positive, so the load never consumes"
        if self.q_profile is None and 0 < 3 * abs(self.p_kw) < abs(self.q_kvar):
            yield "q_kvar is over three times p_kw; are they swapped?"

    @classmethod
    def totals(cls, devices: Sequence[Self], fallback_kw: Array) -> dict[str, float]:
        return {"flexible": sum(d.min_fraction < 1 for d in devices), "peak_kw": -fallback_kw.min()}

    @staticmethod
    def numbers(slots: int) -> int:
        return 2 * slots + 1
