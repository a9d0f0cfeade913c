"""A worker process: a job on each line of standard input, its outcome on standard output."""

import ctypes
import json
import os
import queue
import signal
import sys
import threading

from feederflex.coordinator.experiments.jobs import Job, perform

_PR_SET_PDEATHSIG = 1


def main() -> None:
    if sys.platform == "linux":  # works even while a solver holds the interpreter's lock
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    orders, answers = os.dup(0), os.fdopen(os.dup(1), "w")
    # What a plug-in reads or prints must not mix with jobs and outcomes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    jobs: queue.SimpleQueue[Job] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(orders, jobs), daemon=True).start()
    # Import it now, so that the first run's time does not include the import.
    import feederflex.coordinator.solve.launcher  # noqa: F401

    while True:
        print(json.dumps(perform(jobs.get())), file=answers, flush=True)


def _listen(orders: int, jobs: queue.SimpleQueue[Job]) -> None:
    """Queue each job that arrives, and end this process when the launcher's pipe closes."""
    try:
        for line in os.fdopen(orders):
            jobs.put(Job(**json.loads(line)))
    finally:
        os._exit(0)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        os._exit(0)
