"""Whole commands, measured side by side: in turn, several times, and compared by their medians."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

import feederflex

_RSS_PER_MB = 1e6 if sys.platform == "darwin" else 1e6 / 1024


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    at_most: float | None = None
    at_least: float | None = None
    detail: str = ""

    @property
    def is_met(self) -> bool:
        below = self.at_most is None or self.value <= self.at_most
        return below and (self.at_least is None or self.value >= self.at_least)


def print_table(figures: Iterable[Figure]) -> int:
    """Print each figure as it is measured, and return 1 if any misses its target."""
    missed = 0
    print("| | measured | target | |\n|---|---|---|---|")
    for figure in figures:
        limits = (("≤", figure.at_most), ("≥", figure.at_least))
        target = " ".join(f"{sign} {limit:,g}" for sign, limit in limits if limit is not None)
        value = f"{figure.value:,.0f}" if figure.value >= 1000 else f"{figure.value:.4g}"
        verdict = "" if figure.is_met else " **missed**"
        print(f"| {figure.name} | {value}{verdict} | {target} | {figure.detail} |", flush=True)
        missed += not figure.is_met
    return 1 if missed else 0


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_mb: float  # the proportional set size of all its processes, if that was watched
    result: feederflex.Result

    @property
    def summary(self) -> dict[str, Any]:
        return self.result.summary

    def sent(self, column: str, kind: str) -> int:
        links = self.result.links
        return int(links[column][links["kind"] == kind].sum())


def run_watched(
    *arguments: object, memory: bool = False, module: str = "feederflex"
) -> tuple[float, float]:
    """A command's seconds and peak MB. Watching its memory slows it, so that is optional."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as output:
        began, peak = time.perf_counter(), 0.0
        with subprocess.Popen(command, stdout=output, stderr=output) as process:
            while memory and process.poll() is None:
                peak = max(peak, _pss_mb(process.pid))
                time.sleep(max(0.05, (time.perf_counter() - began) / 200))
        seconds = time.perf_counter() - began
        if process.returncode not in (0, 4):
            output.seek(0)
            raise RuntimeError(f"{command} exited {process.returncode}:\n{output.read()}")
    return seconds, peak


def cpu_cost(*arguments: object) -> tuple[float, float]:
    """A command's CPU seconds and peak resident MB, which other work disturbs least."""
    command = [sys.executable, "-m", "feederflex", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if code := os.waitstatus_to_exitcode(status):
        raise subprocess.CalledProcessError(code, command)
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / _RSS_PER_MB


def measure(
    *arguments: object, memory: bool = False, module: str = "feederflex", out: Path | None = None
) -> Measured:
    """The same for a command that leaves a run folder, which is kept only if it is `out`."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = out or scratch
        cost = run_watched(*arguments, "--out", folder, memory=memory, module=module)
        return Measured(*cost, feederflex.read_run(folder))


def converged(*arguments: object, memory: bool = False) -> Measured:
    measured = measure(*arguments, memory=memory)
    if measured.result.status != "converged":
        raise RuntimeError(f"{arguments}: {measured.result.reason}")
    return measured


def side_by_side(commands: Sequence[Sequence[object]], repeats: int = 5) -> list[float]:
    """The median seconds of each command."""
    rounds = [[converged(*command).seconds for command in commands] for _ in range(repeats)]
    return [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]


def ratio(name: str, ours: float, base: float, unit: str, **target: float) -> Figure:
    return Figure(name, ours / base, detail=f"{ours:,.3g} / {base:,.3g} {unit}", **target)


def plan_file(folder: str, **fault: object) -> Path:
    path = Path(folder, f"{fault['kind']}.toml")
    path.write_text("[[faults]]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in fault.items()))
    return path


def _pss_mb(pid: int) -> float:
    total = 0
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(pid)
        for member in (process, *process.children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                total += member.memory_full_info().pss
    return total / 1e6
