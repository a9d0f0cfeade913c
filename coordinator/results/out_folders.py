"""Making and locking the folders that commands write to."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.schema import as_path


def out_folder(out: str | os.PathLike[str]) -> Path:
    if out == "":  # an unset shell variable, more likely than a wish to fill this folder
        raise InputError("--out: is empty; name a folder")
    return as_path(out, "--out")


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise InputError(f"{path}: is a file, not a folder") from None
    except OSError as error:
        raise InputError(f"{path}: cannot make the folder: {error.strerror}") from None
    if not os.access(path, os.R_OK | os.W_OK | os.X_OK):
        raise InputError(f"{path}: cannot write to the folder")


@contextlib.contextmanager
def locked(folder: Path, refusal: str) -> Iterator[None]:
    """Lock a folder against other writers. The system frees the lock when its holder dies."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{folder}: {refusal}") from None
            except OSError:
                pass  # some network file systems cannot lock a folder
        yield
