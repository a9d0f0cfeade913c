"""bus.json: one bus's share of problem (9), in its units. JSON keeps every bit."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from feederflex.coordinator.deployment.upgrades import upgrade_bus
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.mistakes import RawTable
from feederflex.scenarios.inputs.schema import check_format
from feederflex.scenarios.inputs.text import read_utf8
from feederflex.scenarios.problem import Bus, Goal

BUS_FILE = "bus.json"
FORMAT = 3


def write_bus(path: Path, bus: Bus, goal: Goal | None) -> None:
    data = {"format": FORMAT, "bus": bus.name} | dataclasses.asdict(bus)
    data |= {"goal": goal and dataclasses.asdict(goal)}
    del data["name"]
    text = json.dumps(data, allow_nan=False, default=lambda array: array.tolist())
    path.write_text(text + "\n", encoding="utf-8")


def read_bus(path: Path) -> tuple[Bus, Goal | None]:
    """Read a bus, and the goal if the bus is the substation."""
    text = read_utf8(path)
    try:
        data = msgspec.json.decode(text, type=dict[str, Any])
        data = upgrade_bus(data, check_format(RawTable(dict(data), str(path)), FORMAT))
        bus = msgspec.convert(data | {"name": data["bus"]}, Bus, dec_hook=_array)
        goal = None if bus.line else msgspec.convert(data["goal"], Goal, dec_hook=_array)
        _check_shapes(bus, goal)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path}: is damaged: it has no {error}; copy it again") from None
    except (msgspec.DecodeError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: is damaged: {error}; copy it again") from None
    return bus, goal


def _array(_: type, values: Any) -> Array:
    return np.array(values, float)


def _check_shapes(bus: Bus, goal: Goal | None) -> None:
    def check(key: str, array: Array, *shape: int) -> None:
        if array.shape != shape:
            raise ValueError(f"{key} has the shape {array.shape}, not {shape}")

    for device in bus.devices:
        check(f"{device.id}: lower", device.lower, 2, bus.slots)
        check(f"{device.id}: upper", device.upper, 2, bus.slots)
        check(f"{device.id}: fallback", device.fallback, 2, bus.slots)
        if device.store:
            check(f"{device.id}: rooms", device.store.rooms, 2, bus.slots)
    if goal:
        check("weights", goal.weights, bus.slots)
    if goal and goal.market:
        products = goal.market.prices.size
        check("prices", goal.market.prices, products)
        check("cover", goal.market.cover, 2, bus.slots, products)
