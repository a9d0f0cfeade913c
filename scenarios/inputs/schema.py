"""Checks TOML tables against frozen dataclasses. Nothing here knows about feeders."""

import dataclasses
import datetime
import numbers
import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from types import NoneType, UnionType
from typing import (
    Any,
    Generic,
    Literal,
    NewType,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.conductors import Conductors
from feederflex.scenarios.inputs.mistakes import Mistakes, RawTable, shortened, shown, suggestion
from feederflex.scenarios.inputs.text import composed
from feederflex.scenarios.inputs.toml import WrittenFloat

T = TypeVar("T")
# Text that may hold a path. Unlike a name's, its accents must stay encoded as they are.
Verbatim = NewType("Verbatim", str)

Moment = int | str  # a slot's number, or a time

# Beyond any feeder in any of our units, yet products of a few such numbers stay finite.
LARGEST = 1e9

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")


@dataclass(frozen=True)
class Range:
    low: float = -LARGEST
    high: float = LARGEST
    above_low: bool = False  # `low` itself is out of range
    is_share: bool = False

    def check(self, value: object) -> float:
        """The value as a float, or a ValueError that says what it must be."""
        number: Any = value
        if isinstance(value, bool) or not isinstance(value, float | numbers.Real):
            demand = "a number"
        elif number != number or abs(number) == float("inf"):
            demand = "a finite number"
        elif number <= self.low and self.above_low:
            demand = f"above {self.low:g}"
        elif number < self.low:
            demand = f"at least {self.low:g}"
        elif number > self.high:
            demand = f"at most {self.high:g}"
        else:
            return float(number)
        raise ValueError(f"must be {demand}, not {shown(value)}{self._as_share(value)}")

    def _as_share(self, value: object) -> str:
        """A hint, if the value looks like a percentage. An efficiency of 1.05 is not one."""
        found = self.is_share and re.fullmatch(r"([0-9]+(?:\.[0-9]+)?) ?(%?)", str(value))
        if not found:
            return ""
        percent, least = float(found[1]), 0 if found[2] else 2 if self.high == 1 else self.high
        return f"; {percent:g}% is {percent / 100:g}" if least <= percent <= 100 else ""


@dataclass(frozen=True)
class OneOf:
    """The words that a key may be, in any letter case."""

    choices: Collection[str]

    def check(self, value: object) -> str:
        """Return the word in its own spelling, or raise a ValueError that lists the choices."""
        spellings = {name.casefold(): name for name in self.choices}
        if not isinstance(value, str) or value.casefold() not in spellings:
            raise ValueError(f"must be {' or '.join(map(repr, self.choices))}, not {shown(value)}")
        return spellings[value.casefold()]


ANY_NUMBER = Range()
NOT_NEGATIVE = Range(0)
POSITIVE = Range(0, above_low=True)
FRACTION = Range(0, 1)


def as_name(value: object) -> str:
    """Text, or a number read as its text. Anything else is a ValueError."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise ValueError(f"must be text in quotes, not {shown(value)}")
    name = value.spelling if isinstance(value, WrittenFloat) else str(value)
    if not name.strip():
        raise ValueError("must not be empty")
    if _UNPRINTABLE.search(name):
        raise ValueError(f"must not hold control characters, as {shortened(name)!r} does")
    return name


def as_path(value: object, name: str, forms: str = "a path") -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name}: must be {forms}, not {shown(value)}")
    return Path(value)


def check_format(table: RawTable, newest: int = 1) -> int:
    """Take the optional `format` key out of a file's top table, and return that version."""
    version = table.values.pop("format", newest)
    known = range(1, newest + 1)
    if isinstance(version, bool) or version not in known:
        is_newer = isinstance(version, int) and version > newest
        problem = (
            f"{shown(version)} is newer than this feederflex, which reads {newest}; upgrade it"
            if is_newer
            else f"must be {' or '.join(map(str, known))}, not {shown(version)}"
        )
        raise InputError(f"{table.source_of('format')}: format: {problem}")
    return int(version)


class Schema(Generic[T]):
    """The keys, types and defaults of a dataclass, as rules for a table.

    Fields may be str, Verbatim, float, int, bool, a Literal, a tuple of those, or None too. A value
    for a field of another type passes unchecked. A number's Range is in its `Annotated` type, or
    in `ranges` by key. `keys` names the fields whose key differs, and `elsewhere` the keys that
    the caller takes out and checks itself, so that they can still be suggested. `misplaced` says
    where a key that is often put here by mistake belongs.
    """

    def __init__(
        self,
        cls: type[T],
        ranges: Mapping[str, Range] | None = None,
        keys: Mapping[str, str] | None = None,
        elsewhere: Collection[str] = (),
        misplaced: Mapping[str, str] | None = None,
    ) -> None:
        self._cls, self._misplaced = cls, misplaced or {}
        self._fields: dict[str, tuple[str, Callable[[Any], object]]] = {}
        self.required: list[str] = []
        self.numeric: list[str] = []
        self.flags: list[str] = []
        self._suggestion = lru_cache(lambda key: suggestion(key, [*self.keys, *elsewhere]))
        self.notes: dict[str, tuple[Any, ...]] = {}  # what each key's type is annotated with
        hints, annotated = get_type_hints(cls), get_type_hints(cls, include_extras=True)
        for spec in dataclasses.fields(cls):  # type: ignore[arg-type]
            key = (keys or {}).get(spec.name, spec.name)
            kind = _without_none(hints[spec.name])
            self.notes[key] = notes = getattr(annotated[spec.name], "__metadata__", ())
            bounds = (ranges or {}).get(key, ANY_NUMBER)
            bounds = next((note for note in notes if isinstance(note, Range)), bounds)
            words = next((note for note in notes if isinstance(note, OneOf | Conductors)), None)
            self._fields[key] = spec.name, words.check if words else _checker(kind, bounds)
            if spec.default is spec.default_factory is dataclasses.MISSING:
                self.required.append(key)
            if kind in (int, float):
                self.numeric.append(key)
            if kind is bool:
                self.flags.append(key)

    @property
    def keys(self) -> Collection[str]:
        return self._fields.keys()

    def unknown(self, key: str) -> str:
        if key in self._misplaced:
            return f"unknown key here; it belongs {self._misplaced[key]}"
        return f"unknown key{self._suggestion(key)}"

    def build(self, table: RawTable, mistakes: Mistakes) -> T | None:
        """The table as an instance, or None once its faults are added. None values are absent."""
        arguments: dict[str, object] = {}
        problems: dict[str, str] = {}
        for key, value in table.values.items():
            if key not in self._fields:
                problems[str(key)] = self.unknown(str(key))
            elif value is not None:
                name, check = self._fields[key]
                try:
                    arguments[name] = check(value)
                except ValueError as error:
                    problems[key] = str(error)
        for key, problem in problems.items():
            mistakes.add(table, key, problem)
        missing = tuple(key for key in self.required if table.values.get(key) is None)
        if missing:
            mistakes.add(table, missing, "missing")
        return None if problems or missing else self._cls(**arguments)

    def valid(self, table: RawTable, key: str) -> Any:
        """One key's value or default, or None if that is faulty: other keys may be."""
        if table.values.get(key) is None:
            return self.default(key)
        try:
            return self._fields[key][1](table.values[key])
        except ValueError:
            return None

    def default(self, key: str) -> Any:
        return getattr(self._cls, self._fields[key][0], None)

    def values_of(self, instance: T) -> dict[str, Any]:
        """The values from which `build` would make this instance."""
        values = {key: getattr(instance, name) for key, (name, _) in self._fields.items()}
        return {key: value for key, value in values.items() if value is not None}


def _without_none(kind: Any) -> Any:
    if get_origin(kind) in (Union, UnionType):
        others = [choice for choice in get_args(kind) if choice is not NoneType]
        return others[0] if len(others) == 1 else Moment if others == [int, str] else kind
    return kind


def _checker(kind: Any, bounds: Range) -> Callable[[Any], object]:
    def whole_number(value: Any) -> int:
        if not bounds.check(value).is_integer():
            raise ValueError(f"must be a whole number, not {shown(value)}")
        return int(value)

    def boolean(value: Any) -> bool:
        if not isinstance(value, bool):
            raise ValueError(f"must be true or false, not {shown(value)}")
        return value

    def sequence(value: Any) -> tuple[object, ...]:
        kinds = get_args(kind)
        if not isinstance(value, list | tuple):
            raise ValueError(f"must be a list, not {shown(value)}")
        if kinds[-1] is not Ellipsis and len(value) != len(kinds):
            raise ValueError(f"must list {len(kinds)} values, not {len(value)}")
        return tuple(map(_checker(kinds[0], bounds), value))

    def moment(value: Any) -> int | str:
        if isinstance(value, datetime.date | datetime.time):
            return value.isoformat()
        text = (value.spelling if isinstance(value, WrittenFloat) else str(value)).strip()
        # 8.00 may be a slot or a time, and 0.25 a time or a spreadsheet's share of a day.
        if re.fullmatch(r"[0-9]*[.,]([0-9]{2,}|[1-9])|0[0-9]{3}", text):
            raise ValueError(
                f'{shortened(text)} is ambiguous: write a slot as 8, and a time as "08:00"'
            )
        if not isinstance(value, str):
            return whole_number(value)
        slot = re.fullmatch(r"(-?[0-9]{1,9})([.,]0?)?", text)
        return whole_number(int(slot[1])) if slot else as_name(text)

    checkers: dict[object, Callable[[Any], object]] = {
        str: lambda value: composed(as_name(value)),
        Verbatim: as_name,
        Moment: moment,
        float: bounds.check,
        int: whole_number,
        bool: boolean,
        Literal: OneOf(get_args(kind)).check,
        tuple: sequence,
    }
    return checkers.get(kind) or checkers.get(get_origin(kind), lambda value: value)
