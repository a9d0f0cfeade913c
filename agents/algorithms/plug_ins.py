"""Runs a user's algorithm from the very bytes that are hashed.

An ordinary import could run other code than the file now holds. Python keeps each module that it
has imported, and its bytecode cache misses some edits. So `sources.py` reads the files first. If
this process may hold an older version of any, they are all dropped from `sys.modules`. An import
hook then runs each from the bytes that were read.
"""

import contextlib
import importlib
import os
import sys
import threading
import time
from collections.abc import Mapping
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import NamedTuple

from feederflex.agents.algorithms import sources
from feederflex.agents.algorithms.sources import SourceFile


class PlugIn(NamedTuple):
    """A user's module that has been run, and the files that it was run from."""

    module: ModuleType
    file: SourceFile | None  # if it was named by its file
    modules: dict[str, SourceFile]  # the user's own, by name

    def source_of(self, algorithm: type) -> SourceFile | None:
        """Return the file that defines a class, or None if no file surely holds its code."""
        if own := self.file or self.modules.get(algorithm.__module__):
            return own
        path = getattr(sys.modules.get(algorithm.__module__), "__file__", None)
        if not path or not Path(path).is_file():
            return None
        found = SourceFile.read(Path(path))
        return found if found.changed_at < _PROCESS_BEGAN_AT else None


def load_plug_in(place: str) -> PlugIn:
    """Run FILE.py, or import a module by its name, unless that same code was the last to run."""
    with _lock:
        return _importer.load(place)


def path_without_plug_ins() -> list[str]:
    """Return `sys.path` without the folders that were added for plug-ins.

    A new process is given this, so that it does not import an earlier plug-in's modules.
    """
    return [entry for entry in sys.path if entry not in _importer.folders]


class _BytesLoader(SourceFileLoader):
    """Loads a module from bytes that were read earlier, and never from the bytecode cache.

    That cache misses an edit that keeps a file's size and comes within the same second.
    """

    def __init__(self, name: str, source: SourceFile) -> None:
        super().__init__(name, str(source.path))
        self._source = source

    def get_code(self, fullname: str) -> CodeType:
        return _compiled(self._source)


class _PlugInImporter:
    """Loads plug-ins, and is the hook on `sys.meta_path` through which their modules load."""

    def __init__(self) -> None:
        self._latest: PlugIn | None = None
        self._latest_place = ""
        self._not_yet_imported: dict[str, SourceFile] = {}  # a function may import one much later
        self.folders: list[str] = []  # that were added to sys.path

    def load(self, place: str) -> PlugIn:
        file = SourceFile.read(Path(place)) if place.endswith(".py") else None
        modules = sources.imported_by(file) if file else sources.of_module(place, self.folders)
        latest = self._latest if place == self._latest_place else None
        if latest and latest.file == file and latest.modules == modules:
            return latest
        self._latest = None

        folder = str(file.path.parent if file else Path.cwd())
        if folder not in sys.path:  # as for a script, or for `python -m`
            sys.path.append(folder)
            self.folders.append(folder)
        if not all(_is_up_to_date(name, source) for name, source in modules.items()):
            _forget_modules(modules)  # all, since each may hold parts of another
        self._not_yet_imported = {
            name: source for name, source in modules.items() if name not in sys.modules
        }
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)

        module = _run_file(file) if file else importlib.import_module(place)
        self._latest, self._latest_place = PlugIn(module, file, modules), place
        return self._latest

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        """Answer Python's import of one of the plug-in's modules, and leave it any other."""
        if source := self._not_yet_imported.pop(name, None):
            return spec_from_file_location(name, source.path, loader=_BytesLoader(name, source))
        return None


def _run_file(file: SourceFile) -> ModuleType:
    module = ModuleType(f"feederflex_plugin_{file.sha256[:12]}")
    module.__file__ = str(file.path)
    sys.modules[module.__name__] = module
    exec(_compiled(file), vars(module))
    return module


def _compiled(source: SourceFile) -> CodeType:
    return compile(source.code, source.path, "exec", dont_inherit=True)


def _is_up_to_date(name: str, source: SourceFile) -> bool:
    """Tell whether this process surely holds no other code under that module's name."""
    if source.changed_at >= _PROCESS_BEGAN_AT:
        return False
    if (module := sys.modules.get(name)) is None:
        return True
    path, loader = getattr(module, "__file__", None), getattr(module, "__loader__", None)
    if not path or Path(path).resolve() != source.path.resolve():
        return False
    return type(loader) is not SourceFileLoader or loader.get_code(name) == _compiled(source)


def _forget_modules(modules: Mapping[str, SourceFile]) -> None:
    """Drop modules from `sys.modules`, with their packages, which hold them as attributes."""
    for name in modules:
        while name:
            sys.modules.pop(name, None)
            name = name.rpartition(".")[0]


def _process_began_at() -> float:
    """Return when this process began or, where the system does not say, the time now."""
    age_s = 0.0
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
            ticks = int(after_name[19]) + 1  # `starttime` in proc(5), rounded up
            age_s = time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")
    return time.time() - age_s


_PROCESS_BEGAN_AT = _process_began_at()
_importer = _PlugInImporter()
_lock = threading.RLock()  # a Dask worker runs jobs in threads
