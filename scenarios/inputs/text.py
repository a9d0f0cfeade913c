"""Reads a text file however an editor or a spreadsheet encoded it."""

import errno
import logging
import os
import re
import unicodedata
from pathlib import Path

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.caps import MAX_FILE_BYTES, check_count

BUILT_IN_FOLDER = Path(__file__).parents[1] / "data"  # whose files are all UTF-8
ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_BLOCK_BYTES = 2**22
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08]")
_LINE_END = re.compile(r"\r{1,3}\n|\r")
_DOS_END_OF_FILE = "\x1a"

# `decoded` reports what cannot be read, so the library need not print a warning too.
logging.getLogger("bs4.dammit").addHandler(logging.NullHandler())


def read_bytes(path: Path, most: int | None = MAX_FILE_BYTES) -> bytes:
    """Read a file of at most `most` bytes. Every failure is an InputError."""
    try:
        with path.open("rb") as file:
            if most is None:
                return file.read()
            check_count(path, os.fstat(file.fileno()).st_size, most, "bytes")
            blocks, size = [], 0
            while block := file.read(_BLOCK_BYTES):  # a pipe or a device declares no size
                blocks.append(block)
                size += len(block)
                check_count(path, size, most, "bytes or more")
            return b"".join(blocks)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        cause = "is a folder, not a file" if error.errno == errno.EISDIR else error.strerror
        raise InputError(f"{path}: {cause}") from None
    except ValueError:
        raise InputError(f"{str(path)!r} cannot be a file's name") from None


def read_text(path: Path, most: int = MAX_FILE_BYTES) -> str:
    """Read a file's text, with no byte-order mark and with every line ending in "\\n"."""
    return decoded(path, read_bytes(path, most))


def read_utf8(path: Path, most: int = MAX_FILE_BYTES) -> str:
    """Read, as `read_text` does, a file that feederflex wrote and whose encoding is thus known."""
    try:
        return _with_plain_line_ends(read_bytes(path, most).decode("utf-8"))
    except UnicodeDecodeError:
        raise InputError(f"{path}: is damaged: it is not UTF-8 text") from None


def decoded(path: Path, data: bytes) -> str:
    """Turn the bytes of a file into text, as `read_text` gives it."""
    if path.is_relative_to(BUILT_IN_FOLDER):
        return _with_plain_line_ends(data.decode("utf-8"))
    if data.startswith(ZIP_SIGNATURE):
        raise InputError(f"{path}: is a workbook or an archive, not text")
    if data.startswith(_OLD_OFFICE_SIGNATURE):
        raise InputError(
            f"{path}: is an old .xls workbook, or one with a password; save it as .xlsx or CSV"
        )
    try:
        text, is_garbled = data.decode("utf-8"), False
    except UnicodeDecodeError:
        from bs4 import UnicodeDammit  # slow to import, and UTF-8 has no need of it

        reading = UnicodeDammit(data, user_encodings=["utf-8", "cp1252"])
        text, is_garbled = reading.unicode_markup or "", reading.contains_replacement_characters
    if text and (is_garbled or _CONTROL_CHARACTER.search(text)):
        raise InputError(f"{path}: is binary, or text in an unknown encoding; save it as UTF-8")
    return _with_plain_line_ends(text)


def composed(name: str) -> str:
    """Give a name its one Unicode spelling, since some programs save ü as two characters."""
    return unicodedata.normalize("NFC", name)


def _with_plain_line_ends(text: str) -> str:
    return _LINE_END.sub("\n", text.lstrip("\ufeff").rstrip(_DOS_END_OF_FILE))
