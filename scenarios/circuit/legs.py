"""Where the devices of a bus lie."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from feederflex.scenarios.circuit.busbar import Busbar, Misfit, pairs_for
from feederflex.scenarios.devices.kind import DeviceKind
from feederflex.scenarios.inputs.conductors import EARTH, NEUTRAL, PHASES, pairs_of
from feederflex.scenarios.networks.phases import wiring
from feederflex.scenarios.networks.phases.wiring import Attachment, Leg

_BETWEEN_PHASES = "ab", "bc", "ca"


def pairs_across(device: DeviceKind, bus: Busbar) -> list[str]:
    """Return the two terminals of each of a device's legs."""
    phases = device.phases or bus.phases
    if lacking := "".join(name for name in phases if name not in bus.conductors):
        problem = f"bus {bus.name!r} has no phase {lacking!r}, only {bus.conductors!r}"
        raise Misfit(device, "phases", problem)
    if device.neutral and device.connection == "delta":
        raise Misfit(device, "neutral", "a delta has none")
    if not (device.connection or device.neutral):
        bus.require_neutral(device, "connection", 'set it to "delta"')
    bus.require(device.neutral or "", device, "neutral")
    return pairs_for(device, "phases", phases, device.connection, device.neutral or bus.neutral)


def legs_at(
    bus: Busbar, devices: Sequence[DeviceKind], needs_limits: bool
) -> tuple[tuple[Leg, ...], dict[str, Attachment]]:
    """Return a bus's legs, and where each device lies. `needs_limits` even with no device."""
    legs: dict[str, Leg] = {}

    def add(pair: str, is_delta: bool, is_limited: bool) -> str:
        leg = _leg(pair, bus, is_delta)
        # A neutral's voltage to earth is not meant to be near 1 pu.
        is_limited = is_limited and set(pair) != {NEUTRAL, EARTH}
        if is_limited or leg.name not in legs:
            legs[leg.name] = replace(leg, is_limited=is_limited)
        return leg.name

    names_of = [
        [
            add(pair, device.connection == "delta", device.needs_voltage_limits)
            for pair in pairs_across(device, bus)
        ]
        for device in devices
    ]
    if needs_limits and not any(leg.is_limited for leg in legs.values()):
        is_delta = bus.is_floating and len(bus.phases) > 1
        for pair in pairs_of(bus.phases, "delta" if is_delta else "wye", bus.neutral):
            add(pair, is_delta, is_limited=True)

    order = sorted(legs, key=lambda name: (len(name), name))
    attachments = {}
    for device, names in zip(devices, names_of, strict=True):
        response, nominal = device.voltage_response, legs[names[0]].nominal
        attachments[device.id] = Attachment(
            legs=tuple(order.index(name) for name in names),
            shares=np.array(response.shares),
            exponents=np.array(response.exponents),
            rated=response.rated_kv / bus.phase_kv if response.rated_kv else nominal,
        )
    return tuple(legs[name] for name in order), attachments


def _leg(pair: str, bus: Busbar, is_delta: bool) -> Leg:
    if pair[::-1] in _BETWEEN_PHASES:
        pair = pair[::-1]
    first, second = (wiring.EARTH if name == EARTH else bus.conductors.index(name) for name in pair)
    name = pair[0] if pair[1] == bus.neutral else pair
    is_between_phases = set(pair) <= set(PHASES) or (is_delta and NEUTRAL not in pair)
    return Leg(name, (first, second), bus.between_phases if is_between_phases else 1.0)
