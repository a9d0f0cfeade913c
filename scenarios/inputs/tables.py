"""The one way in and out for tables.

`read_table` takes what people and spreadsheets save: it gives the result of a clean file or
names what is in the way, and never guesses. `write_table` and `read_written_table` are the
strict, fast pair for our own files.
"""

import contextlib
import csv
import functools
import io
import itertools
import os
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs import delimited
from feederflex.scenarios.inputs.caps import MAX_TABLE_CELLS, MAX_TABLE_ROWS, check_count
from feederflex.scenarios.inputs.delimited import Header, find_header, folded
from feederflex.scenarios.inputs.mistakes import blaming, listed, shown, suggestion
from feederflex.scenarios.inputs.numerals import values_by_mark
from feederflex.scenarios.inputs.text import ZIP_SIGNATURE, decoded, read_bytes

TIME = "time"
SUMMARY_LABEL = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|mean|average|min|max):?")
_DECIMAL_COMMA_HINT = "; a decimal comma needs quotes, or semicolons between the columns"
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')
# What "1.234" or "1,234" means when no other cell tells. A mark that is absent here could as
# well group thousands in the locales that use this delimiter.
_USUAL_MARK = {",": ".", ";": ",", "\t": ".", "|": "."}
_NAMED_SHEET = re.compile(r"(.+?\.xls[xm])#(.+)", re.IGNORECASE)
_UNIT = re.compile(r"[(\[][^\d]*[)\]]|[kM]?(W|Wh|VA|var|V)|p\.?u\.?|ohms?|Ω|[-%]", re.IGNORECASE)
_CLOCK_TIME = re.compile(r"\d:\d\d")
_WORDS = re.compile(r"[^\W\d].*\s.*[^\W\d]|^[^\W\d][^:]*:")
_STARTS_WITH_A_TIME = re.compile(r"\d|[^:]*\d:\d\d")


@dataclass(frozen=True)
class Sheet:
    """A table's cells as text, by column."""

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]  # each row's line in the file
    delimiter: str
    exact: frozenset[str] = frozenset()  # cells that a workbook stored as numbers

    def refusal(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {problem}")

    def wrong_cell(self, row: int, column: str, need: str) -> InputError:
        return self.refusal(row, f"{column}: {need}, not {shown(self.columns[column][row])}")

    def numbers(self, names: Iterable[str]) -> dict[str, list[float | str]]:
        """Read these columns as numbers. Other cells stay text, for the caller to judge.

        Ask for all numeric columns at once: together they settle the decimal mark.
        """
        marks: set[str] = set()
        unsettled: set[str] = set()

        def plain(name: str, cell: str) -> float | str:
            if cell in self.exact:
                return float(cell)
            values = values_by_mark(cell)
            if len(values) == 1:
                marks.update(values)
            elif values and values["."] != values[","]:
                unsettled.add(name)
                return cell
            return next(iter(values.values()), cell)

        def settled(name: str, line: int, cell: str) -> float | str:
            if not (values := values_by_mark(cell)):
                return cell
            if len(marks) == 1:
                return values[min(marks)]
            if not marks and _USUAL_MARK[self.delimiter] in cell:
                return values[_USUAL_MARK[self.delimiter]]
            small, large = sorted(values.values(), key=abs)
            raise InputError(
                f"{self.path}, line {line}: {name}: {cell!r} could mean {small:g} or {large:g}; "
                f"write {small:.6f} for the first or {large:g} for the second"
            )

        columns = {name: [plain(name, cell) for cell in self.columns[name]] for name in names}
        for name in filter(unsettled.__contains__, columns):
            columns[name] = [
                settled(name, line, cell) if isinstance(cell, str) else cell
                for line, cell in zip(self.lines, columns[name], strict=True)
            ]
        return columns


def read_table(
    path: Path, expected: Collection[str] = (), most_rows: int = MAX_TABLE_ROWS
) -> Sheet:
    """Read a user's CSV file, workbook, or sheet of one (book.xlsx#Sheet).

    The `expected` names tell the header from any title above it. A column whose name differs
    from an expected one only in case or spacing takes that name. If `time` is expected and
    absent, a column of clock times with no heading takes that name.
    """
    named = None if os.path.exists(path) else _NAMED_SHEET.fullmatch(str(path))  # noqa: PTH110
    data = read_bytes(Path(named[1]) if named else path)
    exact: frozenset[str] = frozenset()
    if data.startswith(ZIP_SIGNATURE):
        lines, exact = _read_sheet(path, data, named[2] if named else None, expected)
        header = find_header(path, lines, expected, "\t")
    else:
        lines = delimited.split_lines(path, decoded(path, data))
        header = find_header(path, lines, expected)
    rows = delimited.read_rows(path, lines, header, most_rows)
    if TIME in expected:
        rows = _without_legend(rows, len(header.cells))
    _refuse_units(path, rows)
    columns = _columns(path, header, rows, expected)
    if header.delimiter == ",":
        _refuse_split_numbers(path, rows, len(header.cells))
    return Sheet(path, columns, list(rows), header.delimiter, exact)


def _read_sheet(
    path: Path, data: bytes, title: str | None, expected: Collection[str]
) -> tuple[list[str], frozenset[str]]:
    from feederflex.scenarios.inputs.workbook import open_workbook

    with open_workbook(path, data) as book:
        if title is None:
            titles = book.titles()
            matches = {}
            if len(titles) > 1:
                for name in titles:
                    top, _ = book.page(name, 2 * delimited.MAX_TITLE_LINES)
                    with contextlib.suppress(InputError):
                        matches[name] = find_header(path, top, expected, "\t").matches
            titles = [name for name in matches if matches[name]] or list(matches) or titles[:1]
            if len(titles) > 1:
                raise InputError(
                    f"{path}: the table could be on sheet {listed(list(map(repr, titles)))}; "
                    f"name one, as in {path.name}#{titles[0]}"
                )
        else:
            every = book.titles(hidden=True)
            titles = [name for name in every if name.casefold() == title.casefold()]
            if not titles:
                raise InputError(f"{path}: no sheet is named {title!r}{suggestion(title, every)}")
        return book.page(titles[0])


def _columns(
    path: Path, header: Header, rows: dict[int, list[str]], expected: Collection[str]
) -> dict[str, list[str]]:
    wanted = set(expected)
    by_folded = {folded(name): name for name in expected}
    names = [cell if cell in wanted else by_folded.get(folded(cell), cell) for cell in header.cells]
    width = max(map(len, [names, *rows.values()]))
    check_count(path, width * len(rows), MAX_TABLE_CELLS, "cells")
    lacks_time = TIME in wanted and TIME not in names
    columns: dict[str, list[str]] = {}
    for position in range(width):
        name = names[position] if position < len(names) else ""
        cells = [row[position] if position < len(row) else "" for row in rows.values()]
        if lacks_time and not name and holds_times(cells):
            name, lacks_time = TIME, False
        if name in columns:
            raise InputError(
                f"{path}, line {header.lines_above + 1}: two columns are named {name!r}"
            )
        if name:
            columns[name] = cells
        elif any(cells) and not (position == 0 and counts_rows(cells)):
            line, cell = next(pair for pair in zip(rows, cells, strict=True) if pair[1])
            is_overflow = header.delimiter == "," and position >= len(names)
            raise InputError(
                f"{path}, line {line}: {cell[:60]!r} is in column {position + 1}, which has no name"
                + (_DECIMAL_COMMA_HINT if is_overflow else "")
            )
    return columns


def holds_times(cells: list[str]) -> bool:
    """Tell whether most cells are clock times. A spreadsheet may save midnight as a bare date."""
    has_colon = ":" in "".join(cells)
    return has_colon and sum(1 for cell in cells if _CLOCK_TIME.search(cell)) > len(cells) / 2


def _without_legend(rows: dict[int, list[str]], width: int) -> dict[int, list[str]]:
    """Drop the lines of prose that follow a table of slots after an empty line."""

    def is_prose(row: list[str]) -> bool:
        could_be_a_slot = sum(map(bool, row)) >= width and any(map(values_by_mark, row))
        start = row[0][:100]
        begins_with_words = _WORDS.search(start) and not _STARTS_WITH_A_TIME.match(start)
        return bool(begins_with_words) and not could_be_a_slot

    legend = list(itertools.takewhile(lambda line: is_prose(rows[line]), reversed(rows)))
    if not legend or len(legend) == len(rows) or legend[-1] - 1 in rows:
        return rows
    return {line: row for line, row in rows.items() if line < legend[-1]}


def _refuse_units(path: Path, rows: dict[int, list[str]]) -> None:
    """Refuse a row of units, since passing over it could read MW as kW."""
    line, row = next(iter(rows.items()), (0, []))
    units = sum(1 for cell in row if _UNIT.fullmatch(cell))
    if units > sum(map(bool, row)) / 2 and not re.search(r"\d", "".join(row)):
        raise InputError(
            f"{path}, line {line}: looks like a row of units, which are not converted; "
            "check that the numbers are in the units expected, and delete the row"
        )


def _refuse_split_numbers(path: Path, rows: dict[int, list[str]], width: int) -> None:
    """Refuse a row that an unquoted decimal comma has made too long.

    If its last cell is empty, only its length shows that its cells have shifted.
    """
    usual = max(width, min(map(len, rows.values()), default=0))
    for line, row in rows.items():
        if len(row) > usual and re.search(r"(^|,)[+-]?\d+,\d+,", ",".join(row)):
            problem = f"has {len(row)} cells under {width} headings{_DECIMAL_COMMA_HINT}"
            raise InputError(f"{path}, line {line}: {problem}")


def counts_rows(cells: list[str]) -> bool:
    """Tell whether a column only numbers the rows, like the index that pandas or R puts first."""
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def write_table(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[str | int | float | None]]
) -> None:
    """Write UTF-8 CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    write_cells(path, header, (map(cell_of, row) for row in rows))


def write_cells(path: Path, header: Sequence[str], rows: Iterable[Iterable[str]]) -> None:
    """Write UTF-8 CSV from cells that are spelled already, as by `cell_of`."""
    lines = map(",".join, itertools.chain([map(cell_of, header)], rows))
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines((line or '""') + "\n" for line in lines)


def cell_of(value: object) -> str:
    return _text_cell(value) if isinstance(value, str) else "" if value is None else str(value)


@functools.lru_cache(maxsize=1024)
def _text_cell(text: str) -> str:
    if delimited.FORMULA.match(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def read_written_table(path: Path) -> dict[str, list[str]]:
    """Read the columns of a file from `write_table`. Any other layout is an InputError."""
    with blaming(f"{path}: is damaged", UnicodeDecodeError, csv.Error):
        text = read_bytes(path, most=None).decode("utf-8")
        table = list(csv.reader(io.StringIO(text, newline=""), strict=True))
    if not text.endswith("\n"):
        raise InputError(f"{path}: is cut short")
    if "'" in text:
        table = [list(map(delimited.unescaped, row)) for row in table]
    header, *rows = table
    for line, row in enumerate(rows, start=2):
        if len(row) != len(header):
            raise InputError(f"{path}, line {line}: has {len(row)} cells, not {len(header)}")
    return {name: [row[position] for row in rows] for position, name in enumerate(header)}
