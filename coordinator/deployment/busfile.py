"""bus.json: one bus's share of problem (9), in its units. JSON keeps every bit.

It has no complex numbers and no infinity, so those are written as [real, imaginary] and "inf".
"""

import dataclasses
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from feederflex.coordinator.deployment.upgrades import upgrade_bus
from feederflex.scenarios.arrays import Array, Phasors
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.mistakes import RawTable
from feederflex.scenarios.inputs.schema import check_format
from feederflex.scenarios.inputs.text import read_utf8
from feederflex.scenarios.networks.phases.wiring import EARTH, Wiring
from feederflex.scenarios.problem import Bus, Goal

BUS_FILE = "bus.json"
FORMAT = 4


def write_bus(path: Path, bus: Bus, goal: Goal | None) -> None:
    data = {"format": FORMAT, "bus": bus.name} | dataclasses.asdict(bus)
    data |= {"goal": goal and dataclasses.asdict(goal)}
    del data["name"]
    if not bus.ranges:
        del data["ranges"]
    if any(device.recharges for device in bus.devices):
        data["recharge"] = True
    text = json.dumps(data, allow_nan=False, default=_as_lists)
    path.write_text(text + "\n", encoding="utf-8")


def read_bus(path: Path) -> tuple[Bus, Goal | None]:
    """Read a bus, and the goal if the bus is the substation."""
    text = read_utf8(path)
    try:
        data = msgspec.json.decode(text, type=dict[str, Any])
        data = upgrade_bus(data, check_format(RawTable(dict(data), str(path)), FORMAT))
        bus = msgspec.convert(data | {"name": data["bus"]}, Bus, dec_hook=_array)
        if msgspec.convert(data.get("recharge", False), bool):
            bus = dataclasses.replace(bus, devices=tuple(d.recharging() for d in bus.devices))
        goal = None if bus.line else msgspec.convert(data["goal"], Goal, dec_hook=_array)
        _check_shapes(bus, goal)
        if (bus.wiring is None) == (bus.power_flow == "phases"):
            raise ValueError(f"its wiring does not suit the power flow {bus.power_flow!r}")
        if bus.wiring:
            _check_wiring(bus, bus.wiring)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path}: is damaged: it has no {error}; copy it again") from None
    except (msgspec.DecodeError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: is damaged: {error}; copy it again") from None
    return bus, goal


def _as_lists(array: Array | Phasors) -> Any:
    if np.iscomplexobj(array):
        return np.stack([array.real, array.imag], axis=-1).tolist()
    return np.where(array == np.inf, "inf", array.astype(object)).tolist()


def _array(kind: Any, values: Any) -> Array | Phasors:
    numbers = np.array(values, float)
    if kind != Phasors:
        return numbers
    if numbers.shape[-1:] != (2,):
        raise ValueError("a complex number must be [real, imaginary]")
    return numbers.view(complex)[..., 0]


def _check(key: str, array: Array | Phasors, *shape: int) -> None:
    if array.shape != shape:
        raise ValueError(f"{key} has the shape {array.shape}, not {shape}")


def _check_indices(key: str, indices: Iterable[int], count: int) -> None:
    if not all(0 <= index < count for index in indices):
        raise ValueError(f"{key} must lie between 0 and {count - 1}")


def _check_wiring(bus: Bus, wiring: Wiring) -> None:
    feed, conductors = wiring.feed, len(wiring.conductors)
    terminals = len(feed.near) + conductors
    _check("admittance", feed.admittance, terminals, terminals)
    _check("ratings", feed.ratings, terminals)
    _check("shunt", wiring.shunt, conductors, conductors)
    if bus.line is None:
        _check("source", np.asarray(wiring.source), len(feed.near))
    for regulator in feed.regulators:
        _check(f"{regulator.name}: admittances", regulator.admittances, 2, terminals, terminals)
        _check(f"{regulator.name}: relay", regulator.relay, 2, conductors)
    for leg in wiring.legs:
        _check_indices(f"leg {leg.name}: ends", set(leg.ends) - {EARTH}, conductors)
    for line in bus.children:
        _check_indices(f"onward: {line.child}", wiring.onward[line.child], conductors)
    for device in bus.devices:
        attachment = wiring.attachments[device.id]
        _check_indices(f"{device.id}: legs", attachment.legs, len(wiring.legs))
        terms = attachment.shares.size // 2
        _check(f"{device.id}: shares", attachment.shares, 2, terms)
        _check(f"{device.id}: exponents", attachment.exponents, 2, terms)


def _check_shapes(bus: Bus, goal: Goal | None) -> None:
    for device in bus.devices:
        _check(f"{device.id}: lower", device.lower, 2, bus.slots)
        _check(f"{device.id}: upper", device.upper, 2, bus.slots)
        _check(f"{device.id}: fallback", device.fallback, 2, bus.slots)
        if device.store:
            _check(f"{device.id}: rooms", device.store.rooms, 2, bus.slots)
    if bus.ranges:
        for one in bus.ranges.deviations:
            if one.device not in {device.id for device in bus.devices}:
                raise ValueError(f"deviations: the bus has no device {one.device!r}")
            _check_indices(f"{one.device}: profile", [one.profile], len(bus.ranges.profiles))
            _check(f"{one.device}: controlled", one.controlled, 2, 2, bus.slots)
            _check(f"{one.device}: uncontrolled", one.uncontrolled, 2, 2, bus.slots)
    if goal:
        _check("weights", goal.weights, bus.slots)
    if goal and goal.market:
        products = goal.market.prices.size
        _check("prices", goal.market.prices, products)
        _check("cover", goal.market.cover, 2, bus.slots, products)
