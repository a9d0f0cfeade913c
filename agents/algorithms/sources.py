"""Reads a plug-in, and the user's own modules that it imports, without running any of them.

These are the files that a run hashes, and that run folders and deployments get copies of. They are
found by following the import statements, even those inside functions. A module is the user's own
unless it belongs to Python, to feederflex or to an installed library.

Taking the plug-in's whole folder would be simpler, but wrong. That may be a home folder, whose
private scripts would be copied out, and an edit to any of them would stop `resume`. It would also
miss the user's modules elsewhere on the path.
"""

import ast
import contextlib
import hashlib
import importlib
import sys
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


class SourceFile(NamedTuple):
    """A Python file, as it was when it was read."""

    path: Path
    code: bytes
    changed_at: float

    @classmethod
    def read(cls, path: Path) -> "SourceFile":
        code, status = path.read_bytes(), path.stat()
        return cls(path, code, changed_at=max(status.st_mtime, status.st_ctime))

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.code).hexdigest()

    @property
    def is_package(self) -> bool:
        return self.path.name == "__init__.py"


def imported_by(file: SourceFile) -> dict[str, SourceFile]:
    """Read the user's modules that a plug-in's file imports, directly or not, by their names.

    A file beside the plug-in comes before one on the path, but may not hide a library.
    """
    search = _ModuleSearch(sys.path, beside=[str(file.path.parent)])
    return search.follow(_imported_names(file.code, package=""))


def of_module(name: str, passed_over: Collection[str]) -> dict[str, SourceFile]:
    """Read a plug-in's module, even an installed one, and the user's modules that it imports.

    The folders that are `passed_over` are on the path only for the sake of other plug-ins.
    """
    path = [entry for entry in sys.path if entry not in passed_over]
    path.append(str(Path.cwd()))
    return _ModuleSearch(path, own_package=name.partition(".")[0]).follow([name])


class _ModuleSearch:
    """Finds modules as an import would, without running their packages."""

    def __init__(
        self, path: Sequence[str], beside: Sequence[str] = (), own_package: str = ""
    ) -> None:
        self._path, self._beside, self._own_package = path, beside, own_package
        self._specs: dict[str, ModuleSpec | None] = {}

    def follow(self, names: Collection[str]) -> dict[str, SourceFile]:
        """Read those of the named modules that are the user's, and all of theirs in turn."""
        importlib.invalidate_caches()
        found: dict[str, SourceFile] = {}
        pending = list(names)
        while pending:
            name = pending.pop()
            if not name or name in found or not (spec := self._find(name)):
                continue
            pending.append(name.rpartition(".")[0])  # importing a module runs its package too
            if spec.origin and spec.origin.endswith(".py"):
                found[name] = SourceFile.read(Path(spec.origin).absolute())
                pending += _imported_names(found[name].code, package=spec.parent or "")
        return dict(sorted(found.items()))

    def _find(self, name: str) -> ModuleSpec | None:
        """Return where a module is, or None if it is not one of the user's."""
        if name not in self._specs:
            spec = self._find_in_package(name) if "." in name else self._find_top_level(name)
            if spec:
                if spec.submodule_search_locations is not None:
                    # Fix the folders of a package with no __init__.py, which follow sys.path.
                    spec.submodule_search_locations = list(spec.submodule_search_locations)
                spec.name = name
            self._specs[name] = spec
        return self._specs[name]

    def _find_in_package(self, name: str) -> ModuleSpec | None:
        package_name, _, last = name.rpartition(".")
        package = self._find(package_name)
        if package is None or not package.submodule_search_locations:
            return None
        # By its full name, a package with no __init__.py would need its parent to be imported.
        return PathFinder.find_spec(last, list(package.submodule_search_locations))

    def _find_top_level(self, name: str) -> ModuleSpec | None:
        if name in ("feederflex", "__main__") or name in sys.stdlib_module_names:
            return None
        spec = PathFinder.find_spec(name, self._path) or _find_editable(name)
        if spec and name != self._own_package and _is_library(spec):
            return None
        return PathFinder.find_spec(name, self._beside) or spec


def _find_editable(name: str) -> ModuleSpec | None:
    """Ask the finders that come after Python's own, such as `pip install -e` adds."""
    for finder in sys.meta_path[sys.meta_path.index(PathFinder) + 1 :]:
        if spec := finder.find_spec(name, None):
            return spec
    return None


def _is_library(spec: ModuleSpec) -> bool:
    places = [spec.origin] if spec.origin else spec.submodule_search_locations or []
    return any(_LIBRARY_FOLDERS.intersection(Path(place).parts) for place in places)


@lru_cache(256)
def _imported_names(code: bytes, package: str) -> tuple[str, ...]:
    """Return the full name of all that this code imports. Some may not be modules."""
    try:
        tree = ast.parse(code)
    except (SyntaxError, ValueError):  # which importing it will report
        return ()
    names = []
    for node in ast.walk(tree):
        for name in _names_in(node):
            with contextlib.suppress(ImportError):  # a relative import with too many dots
                names.append(resolve_name(name, package))
    return tuple(names)


def _names_in(node: ast.AST) -> Iterator[str]:
    """Yield what one statement or call imports, with the leading dots of a relative import."""
    match node:
        case ast.Import(names):
            yield from (alias.name for alias in names)
        case ast.ImportFrom(module, names, level):
            base = "." * level + (module or "")
            yield base
            for alias in names:
                yield f"{base}.{alias.name}" if module else base + alias.name
        case ast.Call(function, [ast.Constant(str(name)), *_]):
            if ast.unparse(function).endswith(("import_module", "__import__")):
                yield name
