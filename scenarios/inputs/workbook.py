"""Turns the sheets of an .xlsx workbook into lines of tab-separated text."""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs import caps

# Cells merged down one column. Only the top one holds the value that all of them show.
_MERGED_DOWN = re.compile(rb'mergeCell\s+ref="([A-Z]{1,3})(\d{1,7}):\1(\d{1,7})"')


@contextlib.contextmanager
def open_workbook(path: Path, data: bytes) -> Iterator["Workbook"]:
    """Turns any damage that openpyxl meets inside the block into an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            yield Workbook(path, data)
    except (InputError, ImportError):
        raise
    except Exception as error:  # openpyxl has none of its own: damage raises a dozen built-in ones
        raise InputError(
            f"{path}: is an archive, but not a readable .xlsx workbook "
            f"({type(error).__name__}); save it as .xlsx or CSV"
        ) from None


class Workbook:
    def __init__(self, path: Path, data: bytes) -> None:
        self._path, self._data = path, data
        self._books: dict[bool, Any] = {}

    def titles(self, hidden: bool = False) -> list[str]:
        sheets = self._book().worksheets
        return [sheet.title for sheet in sheets if hidden or sheet.sheet_state == "visible"]

    def page(self, title: str, rows: int | None = None) -> tuple[list[str], frozenset[str]]:
        """Return a line for each row, or for the first `rows`, and the cells stored as numbers.

        In those, a point is a decimal point.
        """
        from openpyxl.cell.read_only import EMPTY_CELL

        lines, exact, blanks = [], set(), set()
        merged = {} if rows else self._merged(title)
        shown_below: dict[int, tuple[int, str]] = {}
        for number, row in self._rows(title, rows):
            texts = [_text(cell.value) for cell in row]
            for column, cell in enumerate(row):
                if isinstance(cell.value, float):
                    exact.add(texts[column])
                elif cell.value is None and cell is not EMPTY_CELL and cell.data_type == "n":
                    blanks.add((number, column))
                if (number, column) in merged:
                    shown_below[column] = merged[number, column], texts[column]
            shown_below = {key: span for key, span in shown_below.items() if span[0] >= number}
            if any(texts):
                for column, (_, text) in shown_below.items():
                    texts += [""] * (column + 1 - len(texts))
                    texts[column] = text
            quoted = ('"' + text.replace('"', '""') + '"' if text else "" for text in texts)
            lines.append("\t".join(quoted).rstrip("\t"))
        if blanks and not rows:
            self._refuse_bare_formulas(title, blanks)
        return lines, frozenset(exact)

    def _book(self, formulas: bool = False) -> Any:
        import openpyxl

        if formulas not in self._books:
            with zipfile.ZipFile(io.BytesIO(self._data)) as archive:
                size = sum(member.file_size for member in archive.infolist())
            caps.check_count(self._path, size, caps.MAX_FILE_BYTES, "bytes once unpacked")
            self._books[formulas] = openpyxl.load_workbook(
                io.BytesIO(self._data), read_only=True, data_only=not formulas, keep_links=False
            )
        return self._books[formulas]

    def _rows(
        self, title: str, most: int | None = None, formulas: bool = False
    ) -> Iterator[tuple[int, Any]]:
        sheet = self._book(formulas)[title]
        sheet.reset_dimensions()  # the size that a sheet declares is often wrong
        cells = 0
        for number, row in enumerate(sheet.iter_rows(max_row=most), start=1):
            cells += len(row)
            caps.check_count(self._path, number, caps.MAX_TABLE_ROWS, "rows or more")
            caps.check_count(self._path, cells, caps.MAX_TABLE_CELLS, "cells or more")
            yield number, row

    def _merged(self, title: str) -> dict[tuple[int, int], int]:
        """Find the last row of each merge, by its top cell. openpyxl's streaming omits merges."""
        from openpyxl.utils import column_index_from_string

        with self._book()[title]._get_source() as source:
            return {
                (int(top), column_index_from_string(column.decode()) - 1): int(bottom)
                for column, top, bottom in _MERGED_DOWN.findall(source.read())
            }

    def _refuse_bare_formulas(self, title: str, blanks: set[tuple[int, int]]) -> None:
        """Refuse a formula that was saved with no result, since it would read as an empty cell."""
        for number, row in self._rows(title, formulas=True):
            for column, cell in enumerate(row):
                if cell.data_type == "f" and (number, column) in blanks:
                    raise InputError(
                        f"{self._path}: cell {cell.coordinate} holds a formula but not its result; "
                        "open the workbook in a spreadsheet and save it"
                    )


def _text(value: object) -> str:
    match value:
        case None:
            return ""
        case float() if value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        case datetime() if value.year <= 1900:  # a time of day that ran past midnight
            return value.time().isoformat()
        case timedelta():
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return re.sub(r"[\x00-\x1f]+", " ", str(value))
