"""Tables from Python: lists of rows, columns, arrays and data frames, as a file would give them."""

import datetime
import numbers
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.tables import TIME, Sheet


def is_table(value: object) -> bool:
    return isinstance(value, np.ndarray | list | tuple) or hasattr(value, "keys")


def sheet_of(table: Any, name: str, keys: Sequence[str] = ()) -> Sheet:
    """Turn a table from Python into a sheet, whose lines count the rows from 1.

    If the rows are plain sequences, their cells take the `keys` in order.
    """
    try:
        columns = _columns(table, keys)
        (rows,) = {len(cells) for cells in columns.values()} or {0}
    except (TypeError, ValueError, IndexError):
        form = f", or rows of {', '.join(keys[:4])} and so on" if keys else ""
        raise InputError(f"{name}: its columns must be lists of one length{form}") from None
    texts = {key: list(map(_as_text, cells)) for key, cells in columns.items()}
    exact = {_as_text(c) for cells in columns.values() for c in cells if _is_number(c)}
    return Sheet(Path(name), texts, list(range(1, rows + 1)), ",", frozenset(exact - {""}))


def _columns(table: Any, keys: Sequence[str]) -> dict[str, list[Any]]:
    """Return the columns of a structured array, a frame, a dict, or a list of rows."""
    if names := getattr(getattr(table, "dtype", None), "names", None):
        return {name: list(table[name]) for name in names}
    if hasattr(table, "columns") or isinstance(table, Mapping):
        names = list(getattr(table, "columns", table))
        if any(isinstance(table[name], str) for name in names):
            raise TypeError
        index = getattr(table, "index", None)
        is_timed = index is not None and getattr(index.dtype, "kind", "") == "M"
        label = TIME if is_timed else getattr(index, "name", None)
        own = {str(label): list(table.index)} if label else {}
        return own | {str(name): list(table[name]) for name in names}
    rows = list(table)
    if all(isinstance(row, Mapping) for row in rows):
        used_keys = dict.fromkeys(key for row in rows for key in row)
        return {str(key): [row.get(key) for row in rows] for key in used_keys}
    if any(isinstance(row, str | Mapping) for row in rows):
        raise TypeError
    return {keys[place]: list(cells) for place, cells in enumerate(zip(*rows, strict=True))}


def _as_text(cell: Any) -> str:
    """Spell a cell as a file would. A missing value is empty."""
    if _is_number(cell):
        return "" if cell != cell else str(float(cell)).removesuffix(".0")
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[s]").item()
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
        return ""
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)


def _is_number(cell: object) -> bool:
    return isinstance(cell, numbers.Real) and not isinstance(cell, bool)
