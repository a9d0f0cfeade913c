"""Executes jobs in worker processes on this machine.

They are started with `subprocess`, since `multiprocessing` would rerun a user's unguarded script.
"""

import contextlib
import dataclasses
import json
import os
import queue
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path

from feederflex.coordinator.experiments.jobs import Job, Outcomes
from feederflex.coordinator.runtimes.spawner import child_environment

_POLL_S = 0.1
_GRACE_S = 3.0

Answers = queue.SimpleQueue[tuple["_Worker", str]]


def run_here(
    jobs: Sequence[Job], stopped: Callable[[], bool], workers: int | None, log: Path
) -> Outcomes:
    """Yield each job as it ends. Without a number of `workers`, a timed job runs alone."""
    waiting = deque(sorted(jobs, key=lambda job: job.is_timed))
    answers: Answers = queue.SimpleQueue()
    busy: dict[_Worker, Job] = {}
    idle: list[_Worker] = []
    try:
        while (waiting or busy) and not stopped():
            while waiting and len(busy) < (workers or _room_for(waiting[0])):
                worker = idle.pop() if idle else _Worker(answers, log)
                busy[worker] = waiting.popleft()
                worker.send(busy[worker])
            try:
                worker, line = answers.get(timeout=_POLL_S)
            except queue.Empty:
                continue
            if line:
                idle.append(worker)
                yield busy.pop(worker), json.loads(line)
            elif worker in busy:
                yield busy.pop(worker), worker.cause_of_death()
            else:
                idle.remove(worker)
                worker.cause_of_death()
    finally:
        _end([*busy, *idle])


def _room_for(job: Job) -> int:
    if job.is_timed:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Worker:
    def __init__(self, answers: Answers, log: Path) -> None:
        # -P: a user's folder may hold a numpy.py. The path is the launcher's own instead.
        with log.open("ab") as errors:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "feederflex.coordinator.experiments.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                text=True,
                env=child_environment(),
                start_new_session=True,  # Ctrl-C is for the launcher alone
            )
        threading.Thread(target=self._listen, args=(answers,), daemon=True).start()

    def send(self, job: Job) -> None:
        assert self.process.stdin
        with contextlib.suppress(OSError):  # its death arrives as an empty answer
            print(json.dumps(dataclasses.asdict(job)), file=self.process.stdin, flush=True)

    def cause_of_death(self) -> str:
        self.reap(_GRACE_S)
        code = self.process.returncode
        if code < 0:
            return f"its worker was killed by signal {-code}"
        return f"its worker exited ({code})"

    def reap(self, timeout_s: float) -> None:
        assert self.process.stdin
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(timeout_s)
        self.process.kill()
        self.process.wait()
        with contextlib.suppress(OSError):
            self.process.stdin.close()

    def _listen(self, answers: Answers) -> None:
        assert self.process.stdout
        with self.process.stdout as lines:
            for line in lines:
                answers.put((self, line))
        answers.put((self, ""))


def _end(workers: list[_Worker]) -> None:
    """End the workers, by SIGTERM first, so that a run stops its agents and is `interrupted`."""
    for worker in workers:
        worker.process.terminate()
    deadline = time.monotonic() + _GRACE_S
    for worker in workers:
        worker.reap(max(deadline - time.monotonic(), 0.0))
