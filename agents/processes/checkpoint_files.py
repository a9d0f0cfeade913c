"""Checkpoints as files: plain data behind a format number and a checksum."""

import contextlib
import functools
import hashlib
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from feederflex.agents.hosting.checkpoints import Checkpoint, Save
from feederflex.agents.processes import upgrades
from feederflex.protocol import plain
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.files import replacing
from feederflex.scenarios.problem import Bus

FORMAT = 2
MEDIA = "launcher.media"  # beside the checkpoints: when each shared medium is next free
_HEADING = b"feederflex checkpoint %d\n"
_MAGIC = _HEADING % FORMAT
_HEADER_BYTES = len(_MAGIC) + 4


class FolderStore:
    """A `CheckpointStore` in a folder: a file for each bus, or for each joint checkpoint."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def save(self, bus: str, state: Checkpoint) -> None:
        save_file(self._path(bus), state)

    @contextlib.contextmanager
    def together(self, first_bus: str) -> Iterator[Save]:
        """Write one file, in which each checkpoint follows a line with its name and its length."""
        path = self._path(first_bus).with_suffix(".checkpoints")
        with replacing(path) as partial, partial.open("wb") as file:

            def save(bus: str, state: Checkpoint) -> None:
                data = plain.view(state)
                file.write(f"{file_name(bus)} {_HEADER_BYTES + len(data)}\n".encode())
                _write(file, data)

            yield save

    def load(self, bus: str) -> Checkpoint | None:
        """Return what is saved under the bus's name. None if it is missing or damaged."""
        state: Checkpoint | None = load_file(self._path(bus))
        if state is None and (place := self._shared_place(bus)):
            state = load_file(*place)
        return state

    def load_own(self, bus: Bus, token: bytes) -> Checkpoint | None:
        state = self.load(bus.name)
        return None if _why_not_own(state, bus, token, may_be_untied=True) else state

    def checked(self, bus: Bus, token: bytes, may_be_untied: bool) -> Checkpoint | None:
        """Return the bus's checkpoint. Raise InputError if it is another bus's or another run's."""
        state = self.load(bus.name)
        if state is not None and (problem := _why_not_own(state, bus, token, may_be_untied)):
            advice = "put the right file back, or remove this one to begin again"
            path = self._path(bus.name)
            if load_file(path) is None and (place := self._shared_place(bus.name)):
                path = place[0]
            raise InputError(f"{path}: {problem}; {advice}")
        return state

    def discard(self, bus: str) -> None:
        self._path(bus).unlink(missing_ok=True)
        if place := self._shared_place(bus):
            place[0].unlink()

    def _path(self, bus: str) -> Path:
        return self._folder / f"{file_name(bus)}.checkpoint"

    def _shared_place(self, bus: str) -> tuple[Path, int, int] | None:
        """Return the joint file that holds the bus's checkpoint, and its start and length."""
        name = file_name(bus).encode()
        for path in self._shared_files:
            with contextlib.suppress(FileNotFoundError):
                found = path.stat()
                if place := _places(path, found.st_ino, found.st_mtime_ns).get(name):
                    return path, *place
        return None

    @functools.cached_property
    def _shared_files(self) -> list[Path]:
        return list(self._folder.glob("*.checkpoints"))


def _why_not_own(state: Any, bus: Bus, token: bytes, may_be_untied: bool) -> str | None:
    """Return why this is not the bus's checkpoint in the run with that token. None if it is."""
    if not isinstance(state, dict) or "links" not in state:
        return "is not an agent's checkpoint"
    saved_by, saved_in = upgrades.owner_of(state, bus, token if may_be_untied else None)
    if saved_in != token:
        return "is another run's checkpoint"
    if saved_by is None:
        return f"does not fit bus {bus.name}: it is another's, or the bus has changed"
    if saved_by != bus.name:
        return f"is the checkpoint of bus {saved_by}, not of bus {bus.name}"
    return None


@functools.lru_cache(maxsize=1024)
def _places(path: Path, *_version: int) -> dict[bytes, tuple[int, int]]:
    """Return the start and length of each checkpoint in a joint file, up to any damage."""
    places, end = {}, path.stat().st_size
    with path.open("rb") as file, contextlib.suppress(ValueError):
        while True:
            name, length = file.readline(100).split()
            if not 0 <= int(length) <= end:
                break
            places[name] = file.tell(), int(length)
            file.seek(file.tell() + int(length))
    return places


def save_file(path: Path, state: Any) -> None:
    """Replace a file whole, which survives a killed process.

    It is not synced. After a power cut the neighbours notice what is missing, and start again.
    """
    data = plain.view(state)
    with replacing(path) as partial, partial.open("wb") as file:
        _write(file, data)


def _write(file: BinaryIO, data: memoryview) -> None:
    file.write(_MAGIC + zlib.crc32(data).to_bytes(4))
    file.write(data)


def load_file(path: Path, start: int = 0, length: int = -1) -> Any:
    """Return what a file holds, in today's format. None if it is missing or damaged."""
    try:
        with path.open("rb") as file:
            file.seek(start)
            stored = file.read(length)
    except FileNotFoundError:
        return None
    header, data = stored[:_HEADER_BYTES], stored[_HEADER_BYTES:]
    checksum = zlib.crc32(data).to_bytes(4)
    if header == _MAGIC + checksum:
        return plain.unpack(data)
    for version, read in upgrades.CHECKPOINT_READERS.items():
        if header == _HEADING % version + checksum:
            return read(data)
    return None


def file_name(bus: str) -> str:
    """Return a name that is safe and distinct on any file system, whatever the bus is called."""
    if bus.isascii() and bus.isdigit() and len(bus) <= 40:
        return bus
    legible = "".join(c if c.isascii() and c.isalnum() else "_" for c in bus[:40])
    return f"{legible}-{hashlib.sha256(bus.encode()).hexdigest()[:10]}"
