"""Makes a plug-in's file from a class that no other process could import, as in a notebook.

Agents run in other processes, and a run folder keeps a copy of its algorithm. Both need the class
as a file, so this module writes one. It is then hashed, stored and run like any other plug-in, and
nothing is pickled.

1. Find the text of the class: in its script, or in the notebook cell that Python keeps in
   `linecache`.
2. List the global names that the text reads, and look up the value of each.
3. Write something that gives each name the same value:
   - a module, or anything that a module offers, is imported;
   - another class or function with no module is copied too, by these same steps;
   - a number, a text, a path, an array, or a list, tuple or dict of those is written out;
   - anything else is refused, with `NoSource`.
4. Write the class itself, after all that it needs.

A second file says where each copied definition came from, so that an error can name the line of
the user's own script or cell.
"""

import ast
import atexit
import contextlib
import functools
import hashlib
import inspect
import json
import linecache
import shutil
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path, PurePath
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

_ORIGINS_SUFFIX = ".origins"
_Definition = ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef


class NoSource(Exception):
    """Raised for a class that cannot be written as a file. Its text says why."""


class _Origin(NamedTuple):
    """Where a definition in the written file was copied from."""

    written_line: int
    file: str
    line: int


def name_of(cls: type) -> str:
    """Return a class's name as `--algorithm` takes it, first writing a file if it needs one."""
    if _is_importable(cls):
        return f"{cls.__module__}:{cls.__name__}"
    copy = _ClassCopy()
    copy.add_definition(cls)
    path = private_folder_for(copy.text.encode()) / "class.py"
    path.write_text(copy.text, encoding="utf-8")
    path.with_suffix(_ORIGINS_SUFFIX).write_text(json.dumps(copy.origins), encoding="utf-8")
    return f"{path}:{cls.__name__}"


def private_folder_for(content: bytes) -> Path:
    """Return a private folder for this content, which lasts as long as this process."""
    folder = _temporary_folder() / hashlib.sha256(content).hexdigest()[:12]
    folder.mkdir(exist_ok=True)
    return folder


def origin_of(file: str, line: int) -> tuple[str, int]:
    """Trace a line of a written file back to the user's own. Any other is returned as it is."""
    try:
        rows = json.loads(Path(file).with_suffix(_ORIGINS_SUFFIX).read_text(encoding="utf-8"))
        origin = max(found for found in map(_Origin._make, rows) if found.written_line <= line)
    except (OSError, ValueError):
        return file, line
    return origin.file, origin.line + line - origin.written_line


@functools.cache
def _temporary_folder() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="feederflex-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


class _ClassCopy:
    """Builds the text of the file, with each name defined before the code that uses it."""

    def __init__(self) -> None:
        self.text = ""
        self.origins: list[_Origin] = []
        self._values: dict[str, object] = {}  # of the names that the file has so far

    def add_definition(self, defined: Any) -> None:
        """Copy a class or a function, after all the globals that it reads."""
        self._values[defined.__name__] = defined
        node, file = _find_definition(defined)
        scope = _visible_names(defined)
        for name in sorted(_globals_read(node, defined)):
            if name in scope:
                self._add_name(name, scope[name])

        self.text += "\n\n"
        if node.col_offset:  # keep its indent, since removing that would change multi-line strings
            self.text += "if True:\n"
        first = _first_line(node)
        self.origins.append(_Origin(written_line=self.text.count("\n") + 1, file=file, line=first))
        lines = linecache.getlines(file)[first - 1 : node.end_lineno]
        self.text += "".join(lines).rstrip() + "\n"

    def _add_name(self, name: str, value: Any) -> None:
        """Write whatever gives a global name this value."""
        if name in self._values:
            if self._values[name] is not value:
                raise NoSource(f"{name} means two things in it")
            return
        if isinstance(value, type | FunctionType) and not _is_importable(value):
            if self._values.get(value.__name__) is not value:
                self.add_definition(value)
            if name != value.__name__:
                self.text += f"{name} = {value.__name__}\n"
        elif isinstance(value, ModuleType):
            self.text += f"import {value.__name__} as {name}\n"
        elif found := _find_import(value):
            module, attribute = found
            self.text += f"from {module} import {attribute} as {name}\n"
        else:
            self.text += f"{name} = {_as_literal(value, name)}\n"
        self._values[name] = value


def _globals_read(node: _Definition, defined: Any) -> set[str]:
    """Return the names that a definition reads, less those that are only local variables."""
    codes = [function.__code__ for function in _functions_of(defined)]
    local: set[str] = set()
    outer: set[str] = set()
    while codes:
        code = codes.pop()
        local.update(code.co_varnames, code.co_cellvars)
        outer.update(code.co_names, code.co_freevars)
        codes += filter(inspect.iscode, code.co_consts)  # the functions within it
    names = (part for part in ast.walk(node) if isinstance(part, ast.Name))
    read = {name.id for name in names if isinstance(name.ctx, ast.Load)}
    return read - (local - outer)


def _functions_of(defined: Any) -> list[FunctionType]:
    """Return a class's own methods and properties, or a function itself, without decorators."""
    members = vars(defined).values() if isinstance(defined, type) else [defined]
    functions = []
    for member in members:
        function = getattr(member, "__func__", member)  # of a static method or a class method
        function = getattr(member, "fget", function)  # of a property
        if isinstance(function, FunctionType):
            functions.append(inspect.unwrap(function))
    return functions


def _visible_names(defined: Any) -> Mapping[str, Any]:
    """Return the values that a definition can see: its bases, globals and enclosing variables."""
    names = {base.__name__: base for base in getattr(defined, "__bases__", ())}
    if module := sys.modules.get(defined.__module__):
        names |= vars(module)
    for function in _functions_of(defined):
        names |= function.__globals__
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        names |= {name: cell.cell_contents for name, cell in cells}
    return names


def _find_definition(defined: Any) -> tuple[_Definition, str]:
    """Return the syntax tree of a class or a function, and the file or cell that holds it."""
    codes = (function.__code__ for function in _functions_of(defined))
    code = next((code for code in codes if linecache.getlines(code.co_filename)), None)
    if code:  # a function knows its own file and line
        files = [code.co_filename]
    elif script := getattr(sys.modules.get(defined.__module__), "__file__", None):
        files = [script]
    else:  # a notebook's class with no methods: search the cells, the latest first
        files = list(reversed(linecache.cache))
    for file in files:
        for node in reversed(_definitions_in(file)):
            if node.name != defined.__name__:
                continue
            if code is None or _first_line(node) <= code.co_firstlineno <= (node.end_lineno or 0):
                return node, file
    raise NoSource(f"the text of {defined.__name__} is not to be had")


def _definitions_in(file: str) -> list[_Definition]:
    """Parse a file or a cell, passing over lines that are not Python, such as %time."""
    lines = ("\n" if line[0] in "%!" else line for line in linecache.getlines(file))
    with contextlib.suppress(SyntaxError):
        tree = ast.parse("".join(lines))
        return [node for node in ast.walk(tree) if isinstance(node, _Definition)]
    return []


def _first_line(node: _Definition) -> int:
    return node.decorator_list[0].lineno if node.decorator_list else node.lineno


def _is_importable(defined: Any) -> bool:
    """Tell whether another process could import this very class or function by its name."""
    module = sys.modules.get(defined.__module__)
    if defined.__module__ == "__main__" or getattr(module, "__spec__", None) is None:
        return False
    return getattr(module, defined.__name__, None) is defined


def _find_import(value: Any) -> tuple[str, str] | None:
    """Return the module and the name by which a value can be imported, if there are any."""
    own_module = str(getattr(value, "__module__", None))
    if own_module.startswith("feederflex."):
        # Only by its public name, so that the stored copy does not depend on our layout.
        package = sys.modules["feederflex"]
        for name in dir(package):
            if getattr(package, name) is value:
                return "feederflex", name
        return None
    name = str(getattr(value, "__name__", getattr(value, "_name", "")))  # `_name` is typing's
    for module in (own_module, "numpy"):  # NumPy's ufuncs may name no module
        is_loaded = module in sys.modules and module != "__main__"
        if is_loaded and getattr(sys.modules[module], name, None) is value:
            return module, name
    return None


def _as_literal(value: Any, name: str) -> str:
    """Write a plain value as a Python expression. `name` is the global that holds it."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        numbers = _as_literal(value.tolist(), name)
        return f"__import__('numpy').array({numbers}, '{value.dtype}').reshape({value.shape})"
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, PurePath):
        return f"__import__('pathlib').Path({str(value)!r})"
    if type(value) is float:
        return repr(value) if np.isfinite(value) else f"float('{value}')"
    if value is None or type(value) in (bool, int, str, bytes):
        return repr(value)
    if type(value) is dict:
        return f"dict({_as_literal(list(value.items()), name)})"
    if type(value) in (list, tuple):
        items = "".join(f"{_as_literal(item, name)}, " for item in value)
        return f"[{items}]" if type(value) is list else f"({items})"
    raise NoSource(f"it uses {name}, and a {type(value).__name__} cannot be copied as text")
