"""Compares two readings of the same input, and says in words where they differ."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

# A spreadsheet keeps 15 digits of a number that it saves again.
_ROUNDING = 1e-12
_MOST_NAMED = 3


def difference(old: Any, new: Any) -> str:
    """Describe the first few differences. Empty if there are none."""
    found = list(islice(_differences(old, new, ""), _MOST_NAMED + 1))
    if len(found) > _MOST_NAMED:
        found[_MOST_NAMED] = "and more"
    return "; ".join(found)


def without_defaults(value: Any) -> Any:
    """Return a dataclass as plain data, which stays the same when it gains an optional field."""
    if isinstance(value, tuple):
        return [without_defaults(item) for item in value]
    if not dataclasses.is_dataclass(value):
        return value
    fields = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
    return {field.name: without_defaults(own) for field, own in fields if own != field.default}


def _differences(old: Any, new: Any, where: str) -> Iterator[str]:
    before, after = _parts(old), _parts(new)
    if before is not None and after is not None:
        prefix = f"{where}." if where else ""
        yield from (f"{prefix}{key} was removed" for key in before if key not in after)
        yield from (f"{prefix}{key} was added" for key in after if key not in before)
        for key in (key for key in before if key in after):
            yield from _differences(before[key], after[key], f"{prefix}{key}")
        if isinstance(old, tuple) and before.keys() == after.keys() and [*before] != [*after]:
            yield f"{where} are in another order"
    elif isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
        if old.shape != new.shape:
            yield f"{where} had {old.size} values, and now has {new.size}"
        elif (apart := ~np.isclose(old, new, _ROUNDING, 0, equal_nan=True)).any():
            at = int(apart.argmax())
            yield f"{where}[{at}] was {old.flat[at]}, and is now {new.flat[at]}"
    elif not _is_same(old, new):
        yield f"{where} was {_in_words(old)}, and is now {_in_words(new)}"


def _parts(value: Any) -> Mapping[Any, Any] | None:
    """Return a container's parts by name. Items go by their ids, as in --set, or by place."""
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, tuple | list):
        named = {getattr(item, "id", None) or at: item for at, item in enumerate(value)}
        return named if len(named) == len(value) else dict(enumerate(value))
    return value if isinstance(value, Mapping) else None


def _is_same(old: Any, new: Any) -> bool:
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=_ROUNDING)
    return not isinstance(old, np.ndarray) and not isinstance(new, np.ndarray) and old == new


def _in_words(value: Any) -> str:
    if value is None:
        return "not set"
    return repr(value) if _parts(value) is None else "set"
