"""bus.json, format 3: one bus's share of problem (9), in its units. JSON keeps every bit."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.devices.store import Store
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.mistakes import RawTable
from feederflex.scenarios.inputs.schema import check_format
from feederflex.scenarios.inputs.text import read_text
from feederflex.scenarios.market import Market
from feederflex.scenarios.networks.network import Branch
from feederflex.scenarios.problem import Bus, Goal

BUS_FILE = "bus.json"
FORMAT = 3
_LIMITS = ("lower", "upper", "fallback")


def write_bus(path: Path, bus: Bus, goal: Goal | None) -> None:
    data = {"format": FORMAT, "bus": bus.name} | dataclasses.asdict(bus)
    data |= {"goal": goal and dataclasses.asdict(goal)}
    del data["name"]
    text = json.dumps(data, allow_nan=False, default=lambda array: array.tolist())
    path.write_text(text + "\n", encoding="utf-8")


def read_bus(path: Path) -> tuple[Bus, Goal | None]:
    text = read_text(path)
    try:
        data = json.loads(text)
        if data.get("format") == 1:
            data = _from_format_1(data)
        if data.get("format") == 2:
            data = _from_format_2(data)
        check_format(RawTable(dict(data), str(path)), FORMAT)
        name, slots, goal = data["bus"], data["slots"], data["goal"]
        devices = tuple(_device(item, name, slots) for item in data["devices"])
        line = _branch(data["line"]) if data["line"] else None
        children = tuple(map(_branch, data["children"]))
        limits = float(data["v_min"]), float(data["v_max"])
        terms = slots, data["ordering"], data["power_flow"]
        kin = {str(child): str(parent) for child, parent in data["parent_of"].items()}
        bus = Bus(name, line, children, devices, *limits, *terms, kin, data["baseline"])
        if line:
            return bus, None
        if market := goal.get("market"):
            cover, prices = _array(market["cover"], 2, slots, -1), _array(market["prices"], -1)
            market = Market(cover, prices, bool(market["is_fixed"]))
        weights, loss_weight = _array(goal["weights"], slots), float(goal["loss_weight"])
        return bus, Goal(goal["utility"], weights, loss_weight, bus.baseline, market)
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, KeyError, RecursionError) as error:
        problem = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: is damaged: {problem}; copy it again") from None


def _from_format_1(data: dict[str, Any]) -> dict[str, Any]:
    """It knew only linear flow, and only batteries with no losses."""
    for item in data["devices"]:
        rooms = np.outer([item["discharge_room"], item["charge_room"]], np.ones(data["slots"]))
        store = {"rooms": rooms, "keep": 1, "loss": 1}
        item["store"] = store if item["kind"] == "battery" else None
    goal = data["goal"] and data["goal"] | {"loss_weight": 0}
    return data | {"format": 2, "power_flow": "linear", "goal": goal}


def _from_format_2(data: dict[str, Any]) -> dict[str, Any]:
    """Its ratings limited apparent power."""
    for line in filter(None, [data["line"], *data["children"]]):
        line["rating_basis"] = "power"
    added = {"parent_of": data.get("kin", {}), "baseline": data.get("baseline", "chosen")}
    return data | added | {"format": 3}


def _device(item: dict[str, Any], bus: str, slots: int) -> Device:
    lower, upper, fallback = (_array(item[key], 2, slots) for key in _LIMITS)
    if store := item["store"]:
        store = Store(_array(store["rooms"], 2, slots), float(store["keep"]), float(store["loss"]))
    return Device(
        item["id"], bus, item["kind"], lower, upper, fallback, float(item["rating"]), store
    )


def _branch(line: dict[str, Any]) -> Branch:
    r, x, gain = (float(line[key]) for key in ("r", "x", "gain"))
    rating = line.get("rating")
    ends = line["parent"], line["child"]
    return Branch(*ends, r, x, gain, rating and float(rating), line["rating_basis"])


def _array(values: Any, *shape: int) -> Array:
    return np.array(values, float).reshape(shape)
