"""Devices under a forecast that may be wrong.

A device's power has a part that *happens*, such as a load's demand, and a part that is controlled,
such as what it sheds. Set-points are stated for the day that was forecast. On any other day the
controlled part is the same, and the device *deviates* from its set-point as the rest does.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from feederflex.scenarios.arrays import Array, P, Q
from feederflex.scenarios.devices.kind import DeviceKind
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.profiles import Profiles


@dataclass(frozen=True, eq=False)
class Deviation:
    """What one profile adds to one device's power, as [end of its range, P or Q, slot]."""

    device: str
    profile: int  # among those of the `Ranges`
    controlled: Array
    uncontrolled: Array  # at its fallback, where PV gives all that it truly has


@dataclass(frozen=True, eq=False)
class Ranges:
    """What one bus is told of the forecast's ranges.

    The first end of a profile's range is, in each slot, the one at which it injects less.
    """

    profiles: tuple[str, ...]  # all that are uncertain and that any device reads
    deviations: tuple[Deviation, ...]  # of this bus's devices, for the whole day

    def of(self, devices: Sequence[Device]) -> dict[str, Array]:
        """Return [profile, end, P or Q, slot] for each device that deviates, in its last slots."""
        by_id = {device.id: device for device in devices}
        found: dict[str, Array] = {}
        for one in self.deviations:
            device = by_id[one.device]
            own = one.controlled if device.size > 0 else one.uncontrolled
            own = own[..., -device.fallback.shape[-1] :]
            if own.any():
                zeros = np.zeros((len(self.profiles), *own.shape))
                found.setdefault(one.device, zeros)[one.profile] += own
        return found

    def merged(self, names: Mapping[str, str]) -> "Ranges":
        """Return the ranges once each device has become part of a fixed one, by those names."""
        fixed = (
            Deviation(names[one.device], one.profile, one.uncontrolled, one.uncontrolled)
            for one in self.deviations
        )
        return Ranges(self.profiles, tuple(fixed))


def firm_devices(
    items: Sequence[DeviceKind],
    profiles: Profiles,
    ranges: Mapping[str, Array],
    slot_minutes: float,
) -> tuple[tuple[Device, ...], Ranges]:
    """Return what each device can surely do, and the deviations of all."""
    names = tuple(name for name in ranges if any(name in item.profile_names for item in items))
    devices, deviations = [], []
    for item in items:
        usual = item.limits(profiles, slot_minutes)
        ends = dict(limits_at_ends(item, profiles, ranges, slot_minutes))
        devices.append(surely(item, usual, [one for pair in ends.values() for one in pair]))
        for name, pair in ends.items():
            controlled = np.array([item.happening(one) - item.happening(usual) for one in pair])
            uncontrolled = np.array([one.fallback - usual.fallback for one in pair])
            deviations.append(Deviation(item.id, names.index(name), controlled, uncontrolled))
    return tuple(devices), Ranges(names, _with_less_first(deviations))


def limits_at_ends(
    item: DeviceKind, profiles: Profiles, ranges: Mapping[str, Array], slot_minutes: float
) -> Iterator[tuple[str, list[Device]]]:
    """Yield each uncertain profile that a device reads, with its limits at the two ends."""
    for name in filter(ranges.__contains__, item.profile_names):
        days = (replace(profiles, columns={**profiles.columns, name: end}) for end in ranges[name])
        yield name, [item.limits(day, slot_minutes) for day in days]


def surely(item: DeviceKind, usual: Device, others: Sequence[Device]) -> Device:
    """Return a device as forecast, but with only the set-points that suit its `others` too."""
    if not others:
        return usual
    days = [usual, *others]
    shifts = np.array([item.happening(one) - item.happening(usual) for one in days])
    lower = np.max([one.lower for one in days] - shifts, axis=0)
    upper = np.maximum(np.min([one.upper for one in days] - shifts, axis=0), lower)
    if usual.rating:  # power beyond the set-point takes up the inverter too
        more = shifts[:, P].max(axis=0)
        spare = np.sqrt(np.maximum(usual.rating**2 - (upper[P] + more) ** 2, 0.0))
        spare = np.where(more > 0, spare, np.inf)
        lower[Q], upper[Q] = np.maximum(lower[Q], -spare), np.minimum(upper[Q], spare)
    if not usual.size > 0:
        return usual
    store = usual.store
    if store:
        store = replace(store, rooms=np.min([one.store.rooms for one in days if one.store], axis=0))
    return replace(usual, lower=lower, upper=upper, store=store)


def _with_less_first(deviations: Sequence[Deviation]) -> tuple[Deviation, ...]:
    """Order each profile's ends by the active power that it injects, or else by the reactive."""
    rises: dict[int, Array] = {}
    for one in deviations:
        rises[one.profile] = rises.get(one.profile, 0.0) + one.uncontrolled[1] - one.uncontrolled[0]
    is_falling = {number: np.where(r[P] != 0, r[P], r[Q]) < 0 for number, r in rises.items()}

    def ordered(one: Deviation, ends: Array) -> Array:
        return np.where(is_falling[one.profile], ends[::-1], ends)

    return tuple(
        replace(d, controlled=ordered(d, d.controlled), uncontrolled=ordered(d, d.uncontrolled))
        for d in deviations
    )
