"""Which agents share a process, and whether the processes will fit in memory."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

from feederflex.agents.options import MOST_SEPARATE_BUSES
from feederflex.coordinator.settings.options import Settings
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.problem import Bus, Problem

# What a process takes beyond the pages that it shares, by local solver.
_PROCESS_BYTES = {"direct": 8e6, "cvxpy": 40e6}


def default_processes(problem: Problem) -> int | None:
    """Return one for each core on a large feeder. None means one for each bus."""
    if len(problem.buses) <= MOST_SEPARATE_BUSES:
        return None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def share_out(buses: Sequence[Bus], processes: int | None) -> list[list[Bus]]:
    """Stretches of the depth-first order, so that few lines run between processes."""
    count = min(processes or len(buses), len(buses))
    cuts = [round(part * len(buses) / count) for part in range(count + 1)]
    return [list(buses[cuts[part] : cuts[part + 1]]) for part in range(count)]


def check_memory(problem: Problem, settings: Settings) -> None:
    count = len(share_out(problem.buses, settings.processes))
    needed, free = count * _PROCESS_BYTES[settings.local_solver], _free_bytes()
    if needed > free:
        raise InputError(
            f"{count:,} processes would need about {needed / 1e9:.1f} GB of memory, and "
            f"{free / 1e9:.1f} GB is free; share the agents among fewer, "
            f"as with --processes {min(os.cpu_count() or 2, count - 1) or 1}"
        )


def _free_bytes() -> float:
    known = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with contextlib.suppress(OSError, ValueError, IndexError):
        after = Path("/proc/meminfo").read_text().split("MemAvailable:")[1]
        known.append(1024 * float(after.split()[0]))
    with contextlib.suppress(OSError, ValueError):  # a container's own limit
        known.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(known)
