"""Journals: what a deployed agent has to tell the collector, kept until it can.

A file is a heading and then entries, each behind its length and checksum. It is only appended to.
"""

import os
import struct
import zlib
from pathlib import Path

from feederflex.agents.hosting.notices import Notice
from feederflex.agents.processes.upgrades import upgrade_record
from feederflex.protocol import plain
from feederflex.protocol.plain import record

FORMAT = 2
_PREFIX = struct.Struct("<II")


@record(frozen=True)
class Started:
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
    """Raises ValueError if the file is another run's. A torn last entry is dropped."""

    def __init__(self, path: Path, token: bytes) -> None:
        self._path = path
        self.entries, length = read_journal(path, token)
        with path.open("ab") as file:
            file.truncate(length)
            file.write(b"" if length else _heading(token))

    def append(self, *entries: bytes) -> None:
        with self._path.open("ab") as file:
            for entry in entries:
                file.write(_PREFIX.pack(len(entry), zlib.crc32(entry)) + entry)
        self.entries += entries

    def sync(self) -> None:
        with self._path.open("ab") as file:
            os.fsync(file.fileno())


def read_journal(path: Path, token: bytes) -> tuple[list[bytes], int]:
    """The whole entries, and where they end."""
    data, heading = path.read_bytes() if path.exists() else b"", _heading(token)
    if heading.startswith(data):
        return [], 0
    is_earlier = data.startswith(_heading(token, 1))
    if not (is_earlier or data.startswith(heading)):
        raise ValueError("is not a journal of this deployment")
    entries, end = [], len(heading)
    while (start := end + _PREFIX.size) <= len(data):
        size, checksum = _PREFIX.unpack_from(data, end)
        entry = data[start : start + size]
        if not entry or len(entry) < size or zlib.crc32(entry) != checksum:
            break
        entries.append(plain.renamed(entry, upgrade_record) if is_earlier else entry)
        end = start + size
    return entries, end


def _heading(token: bytes, version: int = FORMAT) -> bytes:
    return f"feederflex journal {version} {token.hex()}\n".encode()
