"""A run folder's copy of its plug-in, so that `rerun` needs nothing else."""

import contextlib
import zipfile
from collections.abc import Mapping
from pathlib import Path

from feederflex.agents.algorithms.classes import NoSource, name_of, private_folder_for
from feederflex.agents.algorithms.registry import Code, find_code
from feederflex.coordinator.results.upgrades import upgrade_plug_in
from feederflex.scenarios.errors import InputError

PLUG_IN = "plug-in.zip"
FORMAT = 2  # which the archive states in its comment
_ENTRY = "plug-in.py"  # the file that has the class; no import can name it


def files_of(code: Code, name: str) -> dict[Path, bytes]:
    """Return the files to copy for FILE.py:NAME or MODULE:NAME.

    There are none for a built-in algorithm, or for a class whose text is not known.
    """
    place, _, attribute = name.rpartition(":")
    if place == "__main__":  # only the class is copied: the script's other lines must not run again
        with contextlib.suppress(NoSource):
            own_name = name_of(code.method)
            return files_of(find_code(own_name), own_name)
    if code.file is None or place == "__main__":
        return {}
    if place.endswith(".py"):
        entry = code.file.code
    else:
        entry = f"from {place} import {attribute}\n".encode()
    return {Path(_ENTRY): entry, **code.module_files}


def save_code(files: Mapping[Path, bytes], folder: Path) -> None:
    with zipfile.ZipFile(folder / PLUG_IN, "w") as archive:
        archive.comment = f"format {FORMAT}".encode()
        for path, content in files.items():
            archive.writestr(zipfile.ZipInfo(path.as_posix()), content)  # with no date


def unpacked_code(folder: Path, attribute: str) -> str:
    """Unpack a folder's plug-in without running it, and return its FILE.py:NAME."""
    path = folder / PLUG_IN
    try:
        place = private_folder_for(path.read_bytes() + attribute.encode())
        entry = place / _ENTRY
        if not entry.exists():
            with zipfile.ZipFile(path) as archive:
                archive.extractall(place)  # which never writes outside it
                entry.write_bytes(upgrade_plug_in(archive.read(_ENTRY), attribute, archive.comment))
    except (zipfile.BadZipFile, RuntimeError, EOFError, KeyError) as error:
        raise InputError(f"{path}: is damaged: {error}") from None
    return f"{entry}:{attribute}"
