"""Gives the kernels as functions, from a cache of their machine code.

Importing numba and loading its own cache takes 0.7 s, half of a central solve. Loading the same
code with llvmlite alone takes a tenth of that.

The cache has one file for each version of the kernels and of the tools that compile them. The file
holds a SHA-256 digest, and then the object code. If it is missing or damaged, `compiler.py` makes
it again. If another user could have written it, it is not run.
"""

import contextlib
import hashlib
import importlib.util
import os
import platform
import stat
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np

from feederflex.agents.compiled.exports import EXPORTS
from feederflex.scenarios.files import replacing

_DIGEST_BYTES = hashlib.sha256().digest_size


def kernel(name: str) -> Callable[..., Any]:
    """Return a kernel that `exports.py` lists. The first call loads them all."""
    return load_kernels()[name]


@cache
def load_kernels() -> dict[str, Callable[..., Any]]:
    """Load every kernel, compiling them first if they are not in the cache."""
    # LLVM is slow to import, and a launcher never needs it.
    from feederflex.agents.compiled import loader

    code = None
    with contextlib.suppress(OSError):  # without a cache every run compiles: slower, but right
        code = _read()
    if code is None:
        code = _compile()
    return loader.load(code)


def is_compiled() -> bool:
    """Tell whether the cache has a file for these kernels."""
    return os.path.exists(_cache_file())  # noqa: PTH110


def warn_if_uncached() -> None:
    """Warn, with the cause, if every run will have to compile.

    Call this once the kernels have been loaded, by this process or by another on this machine.
    """
    try:
        stored = _read()
        if stored is None:
            with tempfile.TemporaryFile(buffering=0, dir=_made_folder()) as trial:
                trial.write(b"is there room?")
    except OSError as error:
        remedy = "Mend or remove it, or set XDG_CACHE_HOME to a folder that only you can write"
        _warn(f"its cache, {_folder()}, cannot be used: {error.strerror}. {remedy}")
        return
    if stored == b"":
        remedy = "Install another version of numba"
        _warn(f"numba's machine code cannot be made to run without numba. {remedy}")


@cache  # once for each command
def _warn(cause: str) -> None:
    import logging

    text = "Warning: every run spends seconds compiling the local solver, since %s."
    logging.getLogger("feederflex").warning(text, cause)


def _compile() -> bytes | None:
    """Compile the kernels, and cache the code if that is possible."""
    from feederflex.agents.compiled import compiler

    code = compiler.object_code()
    if code is not None:
        with contextlib.suppress(OSError):
            _write(code)  # even if empty, which tells the launcher why there is none
    return code


@cache
def _key() -> str:
    """Hash all that builds or loads the code, to name the cache's file."""
    here = Path(__file__).parent
    numba: Any = importlib.util.find_spec("numba")
    files = sorted(here.glob("*.py"))
    files += [here.parent / f"{module.replace('.', '/')}.py" for module in EXPORTS]
    files.append(Path(numba.origin).with_name("_version.py"))  # read, since importing is slow
    versions = sys.version, np.__version__, llvmlite.__version__, sys.platform, platform.machine()
    build = [file.read_bytes() for file in files], versions
    return hashlib.sha256(ascii(build).encode()).hexdigest()[:16]


def _folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(home, "feederflex", "kernels")


def _cache_file() -> Path:
    return _folder() / f"{_key()}.o"


def _made_folder() -> Path:
    _folder().mkdir(0o755, parents=True, exist_ok=True)
    _check_trusted(_folder().stat())
    return _folder()


def _check_trusted(found: os.stat_result) -> None:
    """Refuse a file or folder that another user can write, since its code will be run."""
    is_shared = found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    # Windows has no such modes.
    if sys.platform != "win32" and (is_shared or found.st_uid not in (0, os.geteuid())):
        raise PermissionError(0, "another user can write to it")


def _read() -> bytes | None:
    """Return the cached code, or None if its file is missing or damaged."""
    with contextlib.suppress(FileNotFoundError):
        _check_trusted(_folder().stat())
        with _cache_file().open("rb") as file:
            _check_trusted(os.fstat(file.fileno()))
            digest, code = file.read(_DIGEST_BYTES), file.read()
        if hashlib.sha256(code).digest() == digest:
            return code
    return None


def _write(code: bytes) -> None:
    _made_folder()
    with replacing(_cache_file()) as partial:
        partial.touch(0o644)
        partial.write_bytes(hashlib.sha256(code).digest() + code)
