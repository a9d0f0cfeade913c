"""The `experiment` command as a function."""

import contextlib
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from feederflex.agents.compiled.machine_code import warn_if_uncached
from feederflex.coordinator.experiments.bar import progress_bar
from feederflex.coordinator.experiments.changes import unhashed_modules
from feederflex.coordinator.experiments.combinations import Study, check_design
from feederflex.coordinator.experiments.dask_pool import run_on_dask
from feederflex.coordinator.experiments.files import read_design
from feederflex.coordinator.experiments.folder import (
    PLOTS,
    RESULTS,
    ExperimentFolder,
    finished_summary,
    format_in,
)
from feederflex.coordinator.experiments.pool import run_here
from feederflex.coordinator.experiments.rows import as_columns, gather, write_rows
from feederflex.coordinator.experiments.summary_table import write_summaries
from feederflex.coordinator.results.breaking_off import break_off
from feederflex.coordinator.results.folder import SUMMARY
from feederflex.coordinator.results.out_folders import out_folder
from feederflex.coordinator.results.progress import Progress
from feederflex.coordinator.results.tables import Table
from feederflex.coordinator.runtimes.interruption import Interruption
from feederflex.coordinator.settings.warnings import show
from feederflex.scenarios.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """A finished experiment. `results` maps the columns of results.csv to NumPy arrays."""

    folder: Path
    results: Table
    plots: list[Path]

    def __str__(self) -> str:
        statuses = Counter(self.results["status"]).most_common()
        runs = len(self.results["status"])
        counts = ", ".join(f"{count:,} {status}" for status, count in statuses)
        noun = "run" if runs == 1 else "runs"
        return f"{runs:,} {noun}: {counts}"

    def __repr__(self) -> str:
        return f"<Experiment of {self}, in {self.folder}>"


def experiment(
    file: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: bool = False,
) -> Experiment:
    """Run every combination in a file or dict, and write the tables and plots to `out`.

    Bad input raises InputError before anything starts. A run that fails is a row like any other.
    Ctrl-C and SIGTERM raise KeyboardInterrupt, and the same call then carries on.
    """
    if jobs is not None and (isinstance(jobs, bool) or not isinstance(jobs, int) or jobs < 1):
        raise InputError(f"--jobs: must be a whole number, at least 1, not {jobs!r}")
    path = out_folder(out)
    if jobs and scheduler:
        raise InputError(
            "--jobs: has no meaning with --scheduler, whose workers take a run a thread"
        )
    design = read_design(file)
    if not force:
        design = replace(design, folder_format=format_in(path))
    return carry_out(
        check_design(design), path, jobs=jobs, scheduler=scheduler, force=force, progress=progress
    )


def carry_out(
    study: Study,
    path: Path,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool,
    progress: bool,
) -> Experiment:
    """Do the runs that the folder lacks, and write the tables and plots."""
    folder = ExperimentFolder(path, study)
    with folder.claimed(force):
        show([*study.warnings, *unhashed_modules(study, folder.run_jobs)])
        errors = _finish(folder, jobs, scheduler, progress)
        if scheduler is None:  # the runs warn only in the log
            warn_if_uncached()
        rows = gather(study, folder, errors)
        from feederflex.coordinator.experiments.plots import draw_all, key_titles

        with folder.publishing() as stage:
            write_rows(rows, stage / RESULTS)
            titles = {key: key for key in study.design.swept} | key_titles(study)
            write_summaries(rows, titles, stage)
            drawn = draw_all(study, rows, folder.path, stage / PLOTS)
    plots = [folder.path / PLOTS / plot.name for plot in drawn]
    return Experiment(folder.path, as_columns(rows), plots)


def _finish(
    folder: ExperimentFolder, workers: int | None, scheduler: str | None, shown: bool
) -> dict[str, str]:
    """Execute the jobs that have no status yet. Returns why, by folder, for any still without."""
    left = [job for job in folder.central_jobs + folder.run_jobs if not finished_summary(job)]
    total, errors = len(folder.run_jobs), {}
    done = total - sum(job.function != "central" for job in left)
    if done:
        Progress(shown).say(f"{folder.path}: keeping {done:,} of {total:,} runs from before")
    interruption = Interruption()
    if scheduler is None:
        outcomes = run_here(left, lambda: interruption.requested, workers, folder.log)
    else:
        outcomes = run_on_dask(left, lambda: interruption.requested, scheduler, folder.log)
    with interruption, progress_bar(done, total, shown) as advance, contextlib.closing(outcomes):
        for job, error in outcomes:
            if error:
                errors[job.out] = error
                break_off(Path(job.out, SUMMARY), error)  # a dead worker could not
                Progress(shown).say(f"{job.out}: broke off: {error}; see {folder.log}")
            if job.function != "central":
                advance()
    if interruption.requested:
        done = sum(bool(finished_summary(job)) for job in folder.run_jobs)
        raise KeyboardInterrupt(f"{done:,} of {total:,} runs are finished and kept")
    return errors
