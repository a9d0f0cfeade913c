"""The table from which a bus of an unbalanced feeder stands in for any bus beyond it.

It does the job of the table in `stand_in.py`, with an entry for each bus of the subtree, parents
first. But a wiring has no fixed size, and a subtree no simple equivalent. So an entry is the whole
`Bus` at its fallback, as deflated plain data, and "exclude" uses it as well as "bridge". The same
goes for a firm band, whose margins depend on what each profile does beyond each line.

Messages hold only numbers. An entry is its count of bytes, and then six bytes to each number.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from feederflex.protocol import plain
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.problem import Bus

STAND_IN = "stand-in"  # the kind of a device that stands for others at their fallback
MOST_NUMBERS = 1 << 23
_BYTES_PER_NUMBER = 6  # a float64 holds any whole number of 48 bits exactly
_PLACE_VALUES = 256 ** np.arange(_BYTES_PER_NUMBER, dtype=np.int64)


class Entry(NamedTuple):
    """What a table says of one bus."""

    bus: Bus  # with all its devices at their fallback
    is_stand_in: bool  # whether it was lost already


def subtree_table(bus: Bus, children: Sequence[Array]) -> Array:
    """Return the table of a bus and all beyond it, from its children's tables."""
    # Only "bridge" asks which buses were lost. There, all but the stand-ins know their lineage.
    data = zlib.compress(plain.pack((_at_fallback(bus), not bus.parent_of)))
    digits = np.frombuffer(data + bytes(-len(data) % _BYTES_PER_NUMBER), np.uint8)
    numbers = digits.reshape(-1, _BYTES_PER_NUMBER) @ _PLACE_VALUES
    table: Array = np.concatenate([[len(data)], numbers, *children], dtype=float)
    if table.size > MOST_NUMBERS:
        raise ValueError(f"the buses beyond {bus.name} are too many to stand in for")
    return table


def entries(table: Array) -> Iterator[Entry]:
    """Yield a table's entries."""
    while table.size:
        size = int(table[0])
        numbers, table = np.split(table[1:], [ceil(size / _BYTES_PER_NUMBER)])
        digits = numbers.astype(np.int64)[:, None] // _PLACE_VALUES % 256
        packed = zlib.decompressobj().decompress(
            digits.astype(np.uint8).tobytes()[:size], 8 * MOST_NUMBERS
        )
        yield Entry(*plain.unpack(packed))


def fixed_device(name: str, bus: str, fallback: Array) -> Device:
    return Device(
        id=name, bus=bus, kind=STAND_IN, lower=fallback, upper=fallback, fallback=fallback
    )


def _at_fallback(bus: Bus) -> Bus:
    """Return the bus with one fixed device for all those that are attached alike."""
    attachments = bus.wiring.attachments if bus.wiring else {}
    alike: dict[bytes, list[Device]] = {}
    for device in bus.devices:
        alike.setdefault(plain.pack(attachments.get(device.id)), []).append(device)
    groups = {f"{STAND_IN}-{number}": group for number, group in enumerate(alike.values())}
    devices = tuple(
        fixed_device(name, bus.name, np.sum([device.fallback for device in group], axis=0))
        for name, group in groups.items()
    )
    wiring, ranges = bus.wiring, bus.ranges
    if wiring:
        wiring = replace(wiring, attachments={k: attachments[g[0].id] for k, g in groups.items()})
    if ranges:
        ranges = ranges.merged({d.id: name for name, group in groups.items() for d in group})
    return replace(bus, devices=devices, parent_of={}, wiring=wiring, ranges=ranges)
