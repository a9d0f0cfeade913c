"""Under a cap on memory, a command runs in a child, and its parent reports what the child cannot.

Clarabel, OpenBLAS, LLVM and ZeroMQ end the process when they are refused memory.
"""

import contextlib
import mmap
import os
import signal
import sys
from pathlib import Path
from typing import NoReturn

from feederflex.coordinator.results.breaking_off import break_off, in_words, is_out_of_memory

_FAILED = 5
_PR_SET_PDEATHSIG = 1
_PASSED_ON = (signal.SIGINT, signal.SIGTERM)
# Shared with the parent: a byte that is set on an orderly ending, then the path of a summary.
_notes: mmap.mmap | None = None


def watch_if_capped() -> None:
    """Fork if memory is capped. The child returns to do the work, and the parent watches it."""
    global _notes
    if sys.platform != "linux" or not (cap := _cap_bytes()):
        return
    for name in ("OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS", "MALLOC_ARENA_MAX"):
        os.environ.setdefault(name, "1")  # each thread reserves tens of megabytes
    _notes, parent = mmap.mmap(-1, 1 << 14), os.getpid()
    signal.pthread_sigmask(signal.SIG_BLOCK, _PASSED_ON)
    if child := os.fork():
        _watch(child, _notes, cap)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _PASSED_ON)
    import ctypes

    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(_FAILED)


def note_run(summary: Path) -> None:
    """Tell the parent which summary to mark as failed if this process dies."""
    if _notes is not None:
        path = os.fsencode(summary.absolute()) + b"\0"
        _notes[1 : 1 + len(path)] = path


def note_orderly_ending() -> None:
    if _notes is not None:
        _notes[0] = 1


def is_due_to_the_cap(error: BaseException) -> bool:
    """Return whether the cap is the likely cause. Compiled code often fails to say so itself."""
    if _notes is None:
        return False
    return isinstance(error, MemoryError | SystemError) or is_out_of_memory(in_words(error))


def _cap_bytes() -> int | None:
    import resource

    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((cap for cap in caps if cap != resource.RLIM_INFINITY), default=None)


def _watch(child: int, notes: mmap.mmap, cap: int) -> NoReturn:
    for number in _PASSED_ON:
        signal.signal(number, lambda number, _: os.kill(child, number))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _PASSED_ON)
    os.waitid(os.P_PID, child, os.WEXITED | os.WNOWAIT)  # unreaped, its number is not reused
    signal.pthread_sigmask(signal.SIG_BLOCK, _PASSED_ON)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if notes[0] and code >= 0:
        os._exit(code)
    what = "it ran out of memory"
    if code < 0 and -code != signal.SIGABRT:
        what = f"it ended by signal {-code}, most likely out of memory"
    cause = f"{what}, under a cap of {cap / 2**20:,.0f} MiB; raise the cap (ulimit -v or -d)"
    if summary := notes[1:].partition(b"\0")[0]:
        with contextlib.suppress(MemoryError):
            break_off(Path(os.fsdecode(summary)), cause)
    with contextlib.suppress(OSError):
        os.write(2, f"Error: {cause}\n".encode())
    os._exit(_FAILED)
