"""Adds PV and batteries to a feeder and makes loads flexible, by seed or from a table."""

import os
import random
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from feederflex.scenarios.devices.battery import Battery
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.keys import ITEMS, NOUNS
from feederflex.scenarios.importers.grid import SUN, Grid
from feederflex.scenarios.importers.radial import find_bus
from feederflex.scenarios.inputs import caps
from feederflex.scenarios.inputs.mistakes import Mistakes, RawTable, suggestion
from feederflex.scenarios.inputs.schema import FRACTION
from feederflex.scenarios.inputs.tables import read_table
from feederflex.scenarios.model import Scenario

Placement = int | str | os.PathLike[str]

# Sizes follow the load at the bus, so that they suit a house and a substation alike.
PV_PER_LOAD, BATTERY_PER_LOAD, BATTERY_HOURS = 2.0, 1.0, 2.0
MIN_FRACTION = 0.8
_REMARKS = re.compile(r"(note|comment|remark|description)s?", re.IGNORECASE)


class Placer:
    def __init__(self, scenario: Scenario, grid: Grid, seed: int) -> None:
        self._scenario, self._grid, self._seed = scenario, grid, seed
        feeder = scenario.feeder
        self._buses = dict.fromkeys([feeder.substation, *(line.to_bus for line in feeder.lines)])
        self._ids = {device.id for device in scenario.devices}
        self._copies: dict[str, int] = defaultdict(int)
        self._demand = {load.id for load in grid.loads if load.p_kw > 0}
        self._loads_at: dict[str, list[Load]] = defaultdict(list)
        for load in scenario.loads:
            if load.id in self._demand:
                self._loads_at[load.bus].append(load)

    def place(self, pv: Placement, batteries: Placement, flexible_loads: Placement) -> Scenario:
        scenario, fractions = self._scenario, self._fractions(flexible_loads)
        loads = tuple(
            replace(load, min_fraction=fractions[load.bus])
            if load.id in self._demand
            and load.id not in self._grid.ranged
            and load.bus in fractions
            else load
            for load in scenario.loads
        )
        return replace(
            scenario,
            loads=loads,
            pv=(*scenario.pv, *self._pv(pv)),
            batteries=(*scenario.batteries, *self._batteries(batteries)),
        )

    def _pv(self, placement: Placement) -> list[Pv]:
        if (buses := self._drawn("--pv", placement)) is None:
            return self._listed("pv", placement, {"profile": SUN})
        sizes = {bus: self._size(bus, PV_PER_LOAD) for bus in buses}
        return [
            Pv(self._new_id("pv", bus), bus, kva, SUN, **self._connection_at(bus))
            for bus, kva in sizes.items()
        ]

    def _batteries(self, placement: Placement) -> list[Battery]:
        if (buses := self._drawn("--batteries", placement)) is None:
            return self._listed("batteries", placement, {})
        sizes = {bus: self._size(bus, BATTERY_PER_LOAD) for bus in buses}
        return [
            Battery(
                self._new_id("batteries", bus),
                bus,
                kva,
                BATTERY_HOURS * kva,
                **self._connection_at(bus),
            )
            for bus, kva in sizes.items()
        ]

    def _fractions(self, placement: Placement) -> dict[str, float]:
        if (buses := self._drawn("--flexible-loads", placement)) is not None:
            return dict.fromkeys(buses, MIN_FRACTION)
        fractions: dict[str, float] = {}
        with Mistakes() as mistakes:
            for row in self._rows(placement, ["bus", "min_fraction"], ["min_fraction"], mistakes):
                bus = row.values["bus"]
                if bus not in self._loads_at or bus in fractions:
                    problem = "is listed twice" if bus in fractions else "has no load"
                    mistakes.add(row, "bus", f"{bus!r} {problem}")
                try:
                    fractions[bus] = FRACTION.check(row.values.get("min_fraction", MIN_FRACTION))
                except ValueError as error:
                    mistakes.add(row, "min_fraction", str(error))
        return fractions

    def _drawn(self, option: str, placement: Placement) -> list[str] | None:
        """The buses for a count or a share, or None if the placement is a table's path."""
        text, total = str(placement).strip(), len(self._loads_at)
        if isinstance(placement, os.PathLike):
            return None
        if share := re.fullmatch(r"([0-9]{1,3}(?:\.[0-9]+)?) ?%", text):
            percent = float(share[1])
            count = max(round(total * percent / 100), percent > 0) if percent <= 100 else -1
        elif re.fullmatch(r"[0-9]{1,18}", text):
            count = int(text)
        elif os.path.exists(text):  # noqa: PTH110
            return None
        else:
            raise InputError(
                f"{option}: must be a count, a share such as 30% or a table's path, "
                f"and there is no file {text!r}"
            )
        if not 0 <= count <= total:
            raise InputError(f"{option}: {text} is more than the {total} buses that have a load")
        # Each kind has its own stream, and a larger count keeps the buses of a smaller one.
        draw = random.Random(f"{option} {self._seed}").random
        chosen = set(sorted(sorted(self._loads_at), key=lambda _: draw())[:count])
        return [bus for bus in self._loads_at if bus in chosen]

    def _connection_at(self, bus: str) -> dict[str, Any]:
        return _connection(max(self._loads_at[bus], key=lambda load: load.p_kw))

    def _size(self, bus: str, per_load: float) -> float:
        """On an unbalanced feeder, only the loads that are connected as the device is count."""
        like = self._connection_at(bus)
        load_kw = sum(load.p_kw for load in self._loads_at[bus] if _connection(load) == like)
        return float(f"{per_load * load_kw:.3g}")

    def _listed(self, kind: str, placement: Placement, defaults: dict[str, str]) -> list[Any]:
        schema, devices = ITEMS[kind], []
        with Mistakes() as mistakes:
            for row in self._rows(placement, list(schema.keys), schema.numeric, mistakes):
                row.values = defaults | row.values
                if "id" not in row.values:
                    row.values["id"] = self._new_id(kind, row.values["bus"])
                devices.append(schema.build(row, mistakes))
        return devices

    def _rows(
        self, placement: Placement, keys: list[str], numeric: list[str], mistakes: Mistakes
    ) -> Iterator[RawTable]:
        """A table's rows whose bus is on the feeder, under the name that it has there."""
        sheet = read_table(Path(str(placement)), keys, caps.MAX_DEVICES)
        for name in sheet.columns:
            if name not in keys and not _REMARKS.fullmatch(name):
                raise InputError(f"{sheet.path}: unknown column {name!r}{suggestion(name, keys)}")
        if "bus" not in sheet.columns:
            raise InputError(f"{sheet.path}: needs a column named 'bus'")
        if not sheet.lines:
            raise InputError(f"{sheet.path}: has no rows under its header")
        columns: dict[str, Any] = {key: sheet.columns[key] for key in keys if key in sheet.columns}
        columns |= sheet.numbers(key for key in numeric if key in columns)
        for index, line in enumerate(sheet.lines):
            values = {key: cells[index] for key, cells in columns.items() if cells[index] != ""}
            row, name = RawTable(values, f"{sheet.path}, line {line}"), columns["bus"][index]
            if (bus := find_bus(self._grid, name)) in self._buses:
                values["bus"] = bus
                yield row
            else:
                mistakes.add(row, "bus", f"no bus {name!r}{mistakes.suggestion(name, self._buses)}")

    def _new_id(self, kind: str, bus: str) -> str:
        name = stem = f"{NOUNS[kind]}-{bus}"
        while name in self._ids:
            self._copies[stem] += 1
            name = f"{stem}-{self._copies[stem] + 1}"
        self._ids.add(name)
        return name


def _connection(load: Load) -> dict[str, Any]:
    return {"phases": load.phases, "connection": load.connection, "neutral": load.neutral}
