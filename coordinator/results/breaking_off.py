"""A final status for a run that cannot go on. It needs little memory and no room on the disk."""

import contextlib
import json
import os
import re
from pathlib import Path

from feederflex.scenarios.files import replacing

_LONGEST_REASON = 500
# As Python, the loader and the libraries that we use put it. Another process leaves only words.
_NO_MEMORY = re.compile(
    r"MemoryError|bad_alloc|out of memory|(cannot|can't|unable to|n't|not) allocate"
    r"|memory allocation|failed to map segment|cannot map zero-fill|can't start new thread",
    re.IGNORECASE,
)
_NO_ROOM = re.compile(r"No space left on device|File too large|quota exceeded")


def is_out_of_memory(words: str) -> bool:
    return bool(_NO_MEMORY.search(words))


def is_shortage(words: str) -> bool:
    """Whether an error tells of the machine's memory or disk, and so nothing of the problem."""
    return is_out_of_memory(words) or bool(_NO_ROOM.search(words))


def in_words(error: BaseException) -> str:
    """Describe an error. If a lack of memory caused it, describe that instead."""
    chain: list[BaseException] = [error]
    while (earlier := chain[-1].__cause__ or chain[-1].__context__) and earlier not in chain:
        chain.append(earlier)
    words = [f"{type(link).__name__}: {link}".removesuffix(": ") for link in chain]
    if lack := next(filter(is_out_of_memory, reversed(words)), None):
        return f"it ran out of memory ({lack.strip().splitlines()[-1]})"
    return words[0]


def break_off(summary: Path, cause: str | BaseException) -> None:
    """End a run that is still `running`: as interrupted after Ctrl-C, and otherwise as failed."""
    with contextlib.suppress(OSError, ValueError):
        stored = summary.read_bytes()
        values = json.loads(stored)
        if values["status"] != "running":
            return
        if isinstance(cause, KeyboardInterrupt):
            values |= {"status": "interrupted", "reason": "stopped on request, with no answer yet"}
        else:
            words = cause if isinstance(cause, str) else in_words(cause)
            reason = f"the run broke off: {words}"[:_LONGEST_REASON]
            values |= {"status": "failed", "reason": reason, "broke_off": True}
        with contextlib.suppress(OSError):
            with replacing(summary) as partial:
                partial.write_text(json.dumps(values, indent=2) + "\n", encoding="utf-8")
            return
        # A full disk has no room for a new file, so this one is packed into the old one's bytes.
        for length in range(len(values["reason"]), 0, -1):
            packed = json.dumps(
                values | {"reason": values["reason"][:length]}, separators=(",", ":")
            )
            if len(packed) <= len(stored):
                with summary.open("r+b", buffering=0) as file:
                    file.seek(-1, os.SEEK_END)
                    file.write(stored[-1:])  # a cap on file sizes refuses this, and tears nothing
                    file.seek(0)
                    file.write(packed.encode().ljust(len(stored)))
                return
