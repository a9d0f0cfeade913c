"""An experiment's runs as Dask tasks. Files travel with them, so no shared disk is needed."""

import dataclasses
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from feederflex.coordinator.experiments.jobs import Job, Outcomes
from feederflex.coordinator.experiments.pool import run_here
from feederflex.coordinator.results.folder import SUMMARY, RunFolder
from feederflex.coordinator.runtimes.dask_client import check_workers, connected

Files = dict[str, bytes]

_POLL_S = 0.1
# Finished runs wait in the workers' memory, so only this many are out at once for each thread.
_AHEAD = 2


def run_on_dask(
    jobs: Sequence[Job], stopped: Callable[[], bool], address: str, log: Path
) -> Outcomes:
    """Yield each job as it ends. Dask starts a run again if its worker dies."""
    waiting = list(reversed(jobs))
    running: dict[Any, Job] = {}
    with connected(address, stopped) as client:  # closing it cancels what is left
        checked = set(client.nthreads())
        while (waiting or running) and not stopped():
            room = _AHEAD * max(sum(client.nthreads().values()), 1)
            while waiting and len(running) < room:
                job = waiting.pop()
                inputs = _read(Path(job.scenario).parent)
                running[client.submit(_perform, job, inputs, pure=False)] = job
            time.sleep(_POLL_S)
            done = [future for future in running if future.done()]
            newcomers = client.nthreads().keys() - checked
            check_workers(client, address, newcomers)
            checked |= newcomers
            for future in done:
                job = running.pop(future)
                yield job, _receive(job, future, log)


def _receive(job: Job, future: Any, log: Path) -> str | None:
    try:
        files, printed, error = future.result()
    except Exception as failure:
        return f"{type(failure).__name__}: {failure}"
    with log.open("ab") as file:
        file.write(printed)
    with RunFolder.new(job.out, "", force=True) as folder:
        _write(files, folder.path)
        if SUMMARY in files:
            folder.move_home()
    return str(error) if error else None


def _perform(job: Job, inputs: Files) -> tuple[Files, bytes, str | None]:
    """Do a job on a Dask worker, in a process of its own, so that it can be stopped."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write(inputs, folder / "in")
        scenario, out = folder / "in" / Path(job.scenario).name, folder / "out"
        here = dataclasses.replace(job, scenario=str(scenario), out=str(out))
        outcomes = list(run_here([here], lambda: task.state == "cancelled", 1, folder / "log"))
        error = outcomes[0][1] if outcomes else "cancelled"
        return _read(out), (folder / "log").read_bytes() if outcomes else b"", error


def _read(folder: Path) -> Files:
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def _write(files: Files, folder: Path) -> None:
    """Write the files. The summary goes last, since it vouches for the rest."""
    for name in sorted(files, key=lambda name: name == SUMMARY):
        path = folder / name
        if not path.resolve().is_relative_to(folder.resolve()):
            raise ValueError(f"a worker sent the file {name!r}, which is outside its run folder")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(files[name])
