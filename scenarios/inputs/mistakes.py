"""What is wrong with a user's input: gathered, blamed on its source, and put into words."""

import contextlib
import difflib
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from feederflex.scenarios.errors import InputError

# More than this is rarely read, and each suggestion costs a search through all names.
MAX_MISTAKES = 20
# `check` lists more, up to here.
MAX_MISTAKES_KEPT = 10_000
_LONGEST_NAME_MATCHED = 100


@dataclass
class RawTable:
    """Unchecked values, each with the file or option that it came from."""

    values: dict[str, Any]
    source: str
    item: str = ""  # what messages call it: "load 'pump'", "[feeder]"
    later_sources: dict[str, str] = field(default_factory=dict)

    def source_of(self, key: str) -> str:
        return self.later_sources.get(key, self.source)

    def update(self, other: "RawTable") -> None:
        self.values.update(other.values)
        self.later_sources.update({key: other.source_of(key) for key in other.values})


class MistakeList(InputError):
    """The message gives the first few, and `mistakes` all that were found."""

    def __init__(self, mistakes: list[str]) -> None:
        rest = len(mistakes) - MAX_MISTAKES
        more = [f"... and {rest:,} more; `feederflex check` lists all of a scenario's faults"]
        super().__init__("\n".join(mistakes[:MAX_MISTAKES] + (more if rest > 0 else [])))
        self.mistakes = mistakes

    def __reduce__(self) -> tuple[type[Self], tuple[list[str]]]:
        return type(self), (self.mistakes,)


class Mistakes:
    """Gathers mistakes in a `with` block, and raises them as one MistakeList when it ends."""

    def __init__(self) -> None:
        self._items: dict[tuple[str, str, str], list[str]] = {}
        self._hints: dict[tuple[str, int], str] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None and self._items:
            raise MistakeList(self._lines())

    def __len__(self) -> int:
        return len(self._items)

    def add(self, table: RawTable, keys: str | tuple[str, ...], problem: str) -> None:
        """Blame one key, several that disagree, or with `()` the table as a whole."""
        keys = (keys,) if isinstance(keys, str) else keys
        known = (key for key in keys if key in table.values or key in table.later_sources)
        source = " and ".join(dict.fromkeys(map(table.source_of, known))) or table.source
        self._items.setdefault((source, ", ".join(keys), problem), []).append(table.item)
        if len(self._items) == MAX_MISTAKES_KEPT:
            raise MistakeList([*self._lines(), f"Stopped after {MAX_MISTAKES_KEPT:,} faults."])

    def suggestion(self, name: str, known: Collection[str]) -> str:
        """As `suggestion`, but only for the first few names, so that the cost stays linear."""
        key = name, id(known)
        if key not in self._hints and len(self._hints) < MAX_MISTAKES:
            self._hints[key] = suggestion(name, known)
        return self._hints.get(key, "")

    def _lines(self) -> list[str]:
        return [
            ": ".join(filter(None, (source, listed(dict.fromkeys(items), 3), keys, problem)))
            for (source, keys, problem), items in self._items.items()
        ]


@contextlib.contextmanager
def blaming(source: object, *errors: type[Exception]) -> Iterator[None]:
    """Raises any of these errors again as an InputError that names `source` first."""
    try:
        yield
    except errors as error:
        raise InputError(f"{source}: {error}") from None


def listed(names: Collection[str], most: int = 12) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(list(names)[:most]) + rest


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else the choices."""
    by_folded = {choice.casefold(): choice for choice in known}
    folded = name.casefold()
    # A key typed without its unit is too short for difflib to match.
    longer = [choice for choice in by_folded if choice.startswith(f"{folded}_")]
    if near := longer or difflib.get_close_matches(folded[:_LONGEST_NAME_MATCHED], by_folded, n=1):
        return f"; did you mean {by_folded[near[0]]!r}?"
    return f"; choose from {listed(by_folded.values())}" if by_folded else ""


def shown(value: object) -> str:
    """A value as a message quotes it."""
    match value:
        case bool():
            return str(value).lower()
        case str():
            return f"the text {shortened(value)!r}" if value else "empty"
        case Mapping():
            return "a table"
        case list() | tuple():
            return "a list"
        case int() if value.bit_length() > 128:
            return "a number of that length"
        case float():
            return f"{value:.12g}"
    return shortened(str(value))


def shortened(text: str, length: int = 60) -> str:
    return text if len(text) <= length else f"{text[:length]}..."
