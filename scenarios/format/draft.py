"""A scenario before it is checked: files laid over one another, each value with its source."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.keys import FEEDER, ITEMS, NAMED_BY, NOUNS, OBJECTIVE, SECTION_OF
from feederflex.scenarios.inputs.caps import MAX_BUSES, MAX_DEVICES
from feederflex.scenarios.inputs.frames import is_table, sheet_of
from feederflex.scenarios.inputs.mistakes import MistakeList, Mistakes, RawTable, shown
from feederflex.scenarios.inputs.schema import as_name
from feederflex.scenarios.inputs.tables import SUMMARY_LABEL, Sheet, read_table
from feederflex.scenarios.inputs.text import composed
from feederflex.scenarios.model import KINDS, Scenario

# Columns for the reader of a list. Any other unknown one may be a misspelt key.
_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_FLAGS = {"true": True, "false": False}


@dataclass
class Draft:
    heading: RawTable
    feeder: RawTable  # without its lines, which are in `lists`
    objective: RawTable
    forecast: RawTable
    lists: dict[str, list[RawTable]]
    # Sections and lists that could not be read whole. What rests on them is not checked.
    broken: set[str] = field(default_factory=set)
    checks_times: bool = True  # whether the profiles' times must step by the length of a slot
    is_actual: bool = False  # what came to pass, in which a device may well miss a limit
    version: int | None = None  # of the format, if it was read from a file

    @property
    def is_unbalanced(self) -> bool:
        return self.feeder.values.get("phases") is not None

    @classmethod
    def empty(cls, source: str) -> "Draft":
        names = "", "[feeder]", "[objective]", "[forecast]"
        heading, feeder, objective, forecast = (RawTable({}, source, name) for name in names)
        return cls(heading, feeder, objective, forecast, {kind: [] for kind in ITEMS})

    @classmethod
    def of(cls, scenario: Scenario) -> "Draft":
        draft = cls.empty(f"scenario {scenario.name!r}")
        draft.heading.values.update(
            name=scenario.name, slot_minutes=scenario.slot_minutes, profiles=scenario.profiles
        )
        draft.feeder.values.update(FEEDER.values_of(scenario.feeder))
        draft.objective.values.update(OBJECTIVE.values_of(scenario.objective))
        draft.forecast.values.update(scenario.forecast.as_written())
        for kind, schema in ITEMS.items():
            if kind in SECTION_OF:
                items = getattr(draft, SECTION_OF[kind]).values.pop(kind)
            else:
                items = getattr(scenario, kind)
            draft.lists[kind] = [
                _item(kind, schema.values_of(item), draft.heading.source, position)
                for position, item in enumerate(items, start=1)
            ]
        return draft

    def overlay(self, layer: RawTable, folder: Path, mistakes: Mistakes) -> None:
        """Lay a file's top table over the draft. Its paths are relative to `folder`."""
        heading = RawTable(dict(layer.values), layer.source)
        sections = {
            name: self._take_section(heading, name, mistakes) for name in ("feeder", "objective")
        }
        for kind, name in SECTION_OF.items():
            if kind in sections[name].values:
                self.lists[kind] = self._take_list(sections[name], kind, folder, mistakes)
        for kind in KINDS:
            if kind in heading.values:
                self._merge(kind, self._take_list(heading, kind, folder, mistakes))
        self._overlay_forecast(heading, folder, mistakes)
        profiles = heading.values.get("profiles")
        if isinstance(profiles, str | os.PathLike) and str(profiles).strip():
            heading.values["profiles"] = path_from(folder, profiles)
        self.feeder.update(sections["feeder"])
        self.objective.update(sections["objective"])
        self.heading.update(heading)

    def _overlay_forecast(self, heading: RawTable, folder: Path, mistakes: Mistakes) -> None:
        """Ranges that are given by profile add to those inherited, and "none" removes any."""
        if _is_none(heading.values.get("forecast", {})):
            del heading.values["forecast"]
            self.forecast.values.clear()
        layer = self._take_section(heading, "forecast", mistakes)
        for key, value in layer.values.items():
            if isinstance(value, Mapping):
                earlier = self.forecast.values.get(key, {})
                if not isinstance(earlier, Mapping):
                    earlier = {}
                merged = {**earlier, **value}
                layer.values[key] = {k: v for k, v in merged.items() if not _is_none(v)} or None
            elif isinstance(value, str | os.PathLike) and key != "spread" and not _is_none(value):
                layer.values[key] = path_from(folder, value) if str(value).strip() else value
        self.forecast.update(layer)
        self.forecast.values = {k: v for k, v in self.forecast.values.items() if not _is_none(v)}

    def _merge(self, kind: str, devices: list[RawTable]) -> None:
        """Lay each device over the inherited one with its id, or else add it."""
        inherited = {name_in(table, "id"): table for table in self.lists[kind]}
        inherited.pop(None, None)
        for device in devices:
            # Popped, so that an id given twice in one file is still found to be a duplicate.
            if earlier := inherited.pop(name_in(device, "id"), None):
                earlier.update(device)
            else:
                self.lists[kind].append(device)

    def _take_section(self, heading: RawTable, key: str, mistakes: Mistakes) -> RawTable:
        values = heading.values.pop(key, {})
        if not isinstance(values, Mapping):
            mistakes.add(heading, key, f"must be a table, [{key}], not {shown(values)}")
            self.broken.add(key)
            values = {}
        return RawTable(dict(values), heading.source, f"[{key}]")

    def _take_list(
        self, holder: RawTable, kind: str, folder: Path, mistakes: Mistakes
    ) -> list[RawTable]:
        """Remove a list from `holder`, and read its items from a file, a frame or itself."""
        entries = holder.values.pop(kind)
        items, problems = [], []
        is_file = isinstance(entries, str | os.PathLike) and str(entries).strip()
        if is_file or _is_frame(entries):
            most, keys = MAX_BUSES if kind in SECTION_OF else MAX_DEVICES, list(ITEMS[kind].keys)
            try:
                sheet = (
                    read_table(path_from(folder, entries), keys, most)
                    if is_file
                    else sheet_of(entries, kind, keys)
                )
                items = _items_of(kind, sheet, mistakes)
            except MistakeList:
                raise
            except InputError as error:
                problems.append(str(error))
        elif isinstance(entries, list | tuple):
            for position, entry in enumerate(entries, start=1):
                if isinstance(entry, Mapping):
                    items.append(_item(kind, dict(entry), holder.source, position))
                else:
                    problems.append(f"entry {position} must be a table, not {shown(entry)}")
        else:
            problems.append(f"must be a list of tables or a CSV's path, not {shown(entries)}")
        for problem in problems:
            mistakes.add(holder, kind, problem)
            self.broken.add(kind)
        return items


def name_in(table: RawTable, key: str) -> str | None:
    """Return the name under this key, or None if there is no valid one."""
    try:
        return composed(as_name(table.values[key]))
    except (KeyError, ValueError):
        return None


def path_from(folder: Path, written: str | os.PathLike[str]) -> Path:
    """Resolve a path that a file in `folder` gives, even one written on Windows."""
    path = os.fspath(written).replace("\\", "/")
    return folder / (os.path.expanduser(path) if path.isprintable() else path)  # noqa: PTH111


def _is_none(value: object) -> bool:
    return value is None or (isinstance(value, str) and value == "none")


def _is_frame(entries: Any) -> bool:
    """Tell whether a list is given as columns, or as rows with no keys, and not as one item."""
    if isinstance(entries, Mapping | list | tuple):
        parts = list(entries.values() if isinstance(entries, Mapping) else entries)
        return bool(parts) and all(is_table(p) and not isinstance(p, Mapping) for p in parts)
    return is_table(entries)


def _items_of(kind: str, sheet: Sheet, mistakes: Mistakes) -> list[RawTable]:
    """Make an item of each row of a table."""
    schema = ITEMS[kind]
    for name in sheet.columns:
        if name not in schema.keys and name.casefold() not in _NOTES:
            problem = f"unknown column {name!r}{mistakes.suggestion(name, schema.keys)}"
            mistakes.add(RawTable({}, str(sheet.path)), (), problem)
    columns: dict[str, Sequence[object]] = {
        **{key: cells for key, cells in sheet.columns.items() if key in schema.keys},
        **sheet.numbers(key for key in schema.numeric if key in sheet.columns),
    }
    for key in set(schema.flags) & set(columns):
        columns[key] = [_FLAGS.get(cell.casefold(), cell) for cell in sheet.columns[key]]
    # A column that is missing is one fault of the file, not one of each row.
    absent = {key: str(sheet.path) for key in schema.required if key not in columns}
    items = []
    for row, line in enumerate(sheet.lines):
        values = {key: cells[row] for key, cells in columns.items() if cells[row] != ""}
        item = _item(kind, values, f"{sheet.path}, line {line}", row + 1)
        item.later_sources.update(absent)
        # A device may be called "total", but then it has a bus.
        names = [str(cell) for key, cell in values.items() if key not in schema.numeric]
        if len(names) == 1 and SUMMARY_LABEL.fullmatch(names[0]):
            mistakes.add(item, (), f"{names[0]!r} marks a summary; delete the row")
        else:
            items.append(item)
    return items


def _item(kind: str, values: dict[str, Any], source: str, position: int) -> RawTable:
    """Make an item, with the words by which an error names it."""
    table = RawTable(values, source)
    ends = name_in(table, "from"), name_in(table, "to")
    if name := name_in(table, NAMED_BY[kind]):
        table.item = f"{NOUNS[kind]} {name!r}"
    elif kind == "lines" and all(ends):
        table.item = f"line from {ends[0]!r} to {ends[1]!r}"
    else:
        table.item = f"entry {position} of {kind}"
    return table
