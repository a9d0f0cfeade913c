"""Journals: what a deployed agent has to tell the collector, kept until it can.

A file is a heading and then entries, each behind its length and checksum. It is only appended to.
"""

import os
import struct
import zlib
from pathlib import Path

from feederflex.agents.hosting.notices import Notice
from feederflex.agents.processes.upgrades import JOURNAL_UPGRADES
from feederflex.protocol.plain import record

FORMAT = 2
_PREFIX = struct.Struct("<II")


@record(frozen=True)
class Started:
    """The bus's agent has started, for the first time or again."""

    bus: str
    pid: int
    address: str
    unix_s: float
    seconds: float


@record(frozen=True)
class SetUp:
    """Set-up ends everywhere at nearly one instant, which lines up the agents' clocks."""

    bus: str
    seconds: float


@record(frozen=True)
class OutOfTime:
    """By its own clock, the bus reached the time limit."""

    bus: str


@record(frozen=True)
class Outcome:
    """How one bus's agent ended. Only the collector checks the result as a whole."""

    bus: str
    status: str
    reason: str


Entry = Notice | Started | SetUp | OutOfTime | Outcome


class Journal:
    """A journal. Opening it drops a torn last entry, and refuses another run's (ValueError)."""

    def __init__(self, path: Path, token: bytes) -> None:
        self._path = path
        self.entries, length = read_journal(path, token)
        with path.open("ab") as file:
            file.truncate(length)
            if not length:
                file.write(_heading(token))

    def append(self, *entries: bytes) -> None:
        with self._path.open("ab") as file:
            for entry in entries:
                file.write(_PREFIX.pack(len(entry), zlib.crc32(entry)) + entry)
        self.entries += entries

    def sync(self) -> None:
        with self._path.open("ab") as file:
            os.fsync(file.fileno())


def read_journal(path: Path, token: bytes) -> tuple[list[bytes], int]:
    """Return the whole entries, in today's format, and where they end in the file."""
    data, heading = path.read_bytes() if path.exists() else b"", _heading(token)
    if heading.startswith(data):
        return [], 0
    for version in (FORMAT, *JOURNAL_UPGRADES):
        if data.startswith(_heading(token, version)):
            break
    else:
        raise ValueError("is not a journal of this deployment")
    entries, end = [], len(heading)
    while (start := end + _PREFIX.size) <= len(data):
        size, checksum = _PREFIX.unpack_from(data, end)
        entry = data[start : start + size]
        if not entry or len(entry) < size or zlib.crc32(entry) != checksum:
            break
        entries.append(entry if version == FORMAT else JOURNAL_UPGRADES[version](entry))
        end = start + size
    return entries, end


def _heading(token: bytes, version: int = FORMAT) -> bytes:
    return f"feederflex journal {version} {token.hex()}\n".encode()
