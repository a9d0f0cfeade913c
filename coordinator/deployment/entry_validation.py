"""Checks a journal's entries. The collector believes only sound ones about their own bus."""

import dataclasses
from collections.abc import Callable
from functools import cache
from math import isfinite, isnan
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from feederflex.agents.hosting import notices
from feederflex.agents.processes.journal import Entry, Outcome, OutOfTime, SetUp, Started
from feederflex.agents.stand_in import Descendants
from feederflex.protocol import plain
from feederflex.protocol.faults import Bandwidth, Outages, Partition, Plan
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.problem import Bus

_hints: Callable[[Any], dict[str, Any]] = cache(get_type_hints)
_LARGEST_COUNT = 2**53


def valid_entry(raw: bytes, bus: Bus, plan: Plan) -> Entry | None:
    """Unpack an entry of a bus's journal. Return None if it cannot be believed."""
    try:
        entry: Entry = plain.unpack(raw)
    except (ValueError, TypeError, KeyError, RecursionError, SyntaxError, OverflowError):
        return None
    if not _has_type(entry, Entry) or not isfinite(getattr(entry, "seconds", 0)):
        return None
    is_own = getattr(entry, "bus", bus.name) == bus.name
    return entry if is_own and _may_come_from(entry, bus, plan) else None


def _may_come_from(entry: Entry, bus: Bus, plan: Plan) -> bool:
    """Return whether an entry tells only of what this bus can know."""
    children = {line.child for line in bus.children} | {*Descendants(bus, {}).subtree(bus.name)[1:]}
    setpoints_shape = sum(device.size > 0 for device in bus.devices), 2, 2, bus.slots
    match entry:
        case notices.Advanced():
            return bus.line is None
        case notices.Checked():
            return bus.line is None and all(slot < bus.slots for slot in entry.finding.closed)
        case notices.Report():
            shapes = np.shape(entry.setpoints), np.shape(entry.voltage_multipliers)  # type: ignore[arg-type]
            limits = shapes[1][:1] if bus.wiring else ()  # a row for each, which nothing reads
            is_whole = shapes == (setpoints_shape, (*limits, 2, bus.slots))
            is_empty = entry.setpoints is None and entry.verdict == "undecided"
            is_own = children.issuperset(entry.lost) and _is_own(entry.ledger, bus, plan)
            return is_own and (is_whole or is_empty)
        case notices.Kept():
            return entry.setpoints.shape == setpoints_shape and children.issuperset(entry.lost)
        case notices.Silence():
            return entry.neighbour in (children if entry.excluded else bus.peers)
        case notices.Returned():
            return entry.neighbour in children
        case notices.Fired():
            fault = plan.faults[entry.index] if entry.index < len(plan.faults) else None
            if isinstance(fault, Outages) == (entry.drawn is None):
                return False
            fault = entry.drawn or fault
            is_here = isinstance(fault, Partition) and bus.name in fault.link
            return is_here and _is_own(entry.ledger, bus, plan)
    return isinstance(
        entry, Started | SetUp | OutOfTime | Outcome | notices.Happened | notices.Broken
    )


def _is_own(ledger: notices.Ledger, bus: Bus, plan: Plan) -> bool:
    """Return whether a ledger counts only the bus's own links, and faults that the plan has."""
    traffic = ledger.traffic
    named = {name for name, _ in (*traffic.sent, *traffic.rejected, *traffic.carried)}
    rated = {index for index, fault in enumerate(plan.faults) if isinstance(fault, Bandwidth)}
    is_known = named <= set(bus.peers) and rated >= {index for _, index in traffic.carried}
    return is_known and isfinite(ledger.compute_s + ledger.elapsed_s)


def _has_type(value: Any, kind: Any) -> bool:
    """Return whether a value has its annotated type, with no NaN and no negative count.

    Unpacking builds a record from any values at all. msgspec cannot check one: it takes an existing
    record on trust, and knows no unions of dataclasses.
    """
    origin, parts = get_origin(kind), get_args(kind)
    if kind == Array:
        return isinstance(value, np.ndarray) and value.dtype == np.float64
    if origin in (Union, UnionType):
        return any(_has_type(value, part) for part in parts)
    if origin is Literal:
        return type(value) is str and value in parts
    if kind is float:
        return type(value) in (int, float) and not isnan(value)
    if type(value) is not (origin or kind):
        return False
    if origin is list:
        return all(_has_type(item, parts[0]) for item in value)
    if origin is tuple:
        return len(value) == len(parts) and all(map(_has_type, value, parts))
    if origin is dict:
        return all(all(map(_has_type, item, parts)) for item in value.items())
    if dataclasses.is_dataclass(kind):
        return all(_has_type(getattr(value, name), hint) for name, hint in _hints(kind).items())
    return kind is not int or 0 <= value < _LARGEST_COUNT
