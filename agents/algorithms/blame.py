"""Finds where in a user's own code an error arose."""

import sysconfig
import traceback

from feederflex.agents.algorithms.classes import origin_of


def describe_error(error: BaseException) -> str:
    """Put an error in words, with the innermost line of the user's own code, if there is one."""
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    words = f"{type(error).__name__}: {error}"
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        file = frame.f_code.co_filename
        is_ours = str(frame.f_globals.get("__name__")).startswith("feederflex.")
        if not is_ours and not file.startswith((*libraries, "<frozen")):
            file, line = origin_of(file, line)
            return f"{words} ({file}, line {line})"
    return words
