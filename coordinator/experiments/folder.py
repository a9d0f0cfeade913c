"""The experiment folder: what it holds, and when it may be carried on or replaced."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import feederflex
from feederflex.coordinator.experiments import growth
from feederflex.coordinator.experiments.changes import change_since
from feederflex.coordinator.experiments.combinations import Study
from feederflex.coordinator.experiments.files import FOLDER_FORMAT, outline
from feederflex.coordinator.experiments.jobs import Job
from feederflex.coordinator.experiments.manifest import (
    MANIFEST,
    RUNS,
    SCENARIOS,
    FolderNumbers,
    Manifest,
    numbers_in_order,
    read_manifest,
)
from feederflex.coordinator.results.folder import SUMMARY, files_of_run, is_unfinished, read_summary
from feederflex.coordinator.results.out_folders import locked, make_folder
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.writer import PROFILES_FILE, SCENARIO_FILE, write_scenario
from feederflex.scenarios.staging import ASIDE, commit, emptied, replacing_together, settle

RESULTS, LOG, PLOTS, CENTRAL = "results.csv", "workers.log", "plots", "central"
SUMMARIES = "summary.csv", "summary.md", "summary.tex"
_FOLDERS = (RUNS, CENTRAL, SCENARIOS, PLOTS)


class ExperimentFolder:
    """A study's folder. `home` is where it belongs, and `path` where it is now.

    An experiment that replaces another works aside, in a hidden subfolder, until it is done.
    """

    def __init__(self, path: Path, study: Study) -> None:
        self.home, self._study = path, study
        runs, scenarios = len(study.runs), len(study.scenarios)
        self._manifest = Manifest(
            format=study.design.folder_format,
            feederflex=feederflex.__version__,
            file=study.design.path.name,
            text=study.design.text,
            fingerprint=study.fingerprint,
            runs=runs,
            scenarios=scenarios,
            plots=[],
            folders=study.numbers or numbers_in_order(runs, scenarios),
            **outline(study.design),
        )
        self._work_in(path)

    def _work_in(self, path: Path) -> None:
        self.path, self.log = path, path / LOG
        self.central_jobs, self.run_jobs = _jobs(path, self._study, self._manifest.folders)

    @contextlib.contextmanager
    def claimed(self, force: bool) -> Iterator[None]:
        """Lock the folder, and begin, replace or resume the experiment in it."""
        make_folder(self.home)
        with locked(self.home, "another experiment is writing to this folder"):
            aside = self.home / ASIDE
            settle(aside)
            if not os.path.lexists(self.home / MANIFEST):
                self._refuse_to_replace(
                    [self.home / name for name in (RESULTS, LOG, *SUMMARIES, *_FOLDERS)]
                )
                self._begin(emptied(aside))
                self._move_home()
            elif force:
                self._earlier_files()  # which refuses now what it would refuse at the end
                self._begin(emptied(aside))
            else:
                self._resume(aside if self._is_this_study(aside) else self.home)
            yield

    @contextlib.contextmanager
    def publishing(self) -> Iterator[Path]:
        """Yield a folder for the table and the plots, which take their places together."""
        jobs = self.central_jobs + self.run_jobs
        if self.path != self.home and (left := sum(not finished_summary(job) for job in jobs)):
            raise OSError(
                None,
                f"{left:,} of the runs broke off, so the earlier experiment is kept; see "
                f"{self.log}. The same command without --force tries them again",
                str(self.home),
            )
        old = [self.path / MANIFEST, self.path / RESULTS, *_published(self.path, self._manifest)]
        with replacing_together(self.path, RESULTS, old) as stage:
            (stage / PLOTS).mkdir()
            yield stage
            self._manifest.plots = sorted(path.name for path in (stage / PLOTS).iterdir())
            self._manifest.tables = True
            self._manifest.write(stage)
        self._move_home()

    def _begin(self, path: Path) -> None:
        self._work_in(path)
        # Runs read these copies, so editing an input meanwhile cannot mix two scenarios.
        for scenario, job in zip(self._study.scenarios, self.central_jobs, strict=True):
            write_scenario(scenario, Path(job.scenario).parent)
        self._manifest.write(path)

    def _is_this_study(self, path: Path) -> bool:
        with contextlib.suppress(InputError):
            return not self._change_in(path)
        return False

    def _change_in(self, path: Path) -> str | None:
        """Say how the experiment in `path` differs. If it does not, its runs keep their folders."""
        earlier, study = read_manifest(path / MANIFEST), self._study
        part, old = growth.earlier_part(study, earlier), earlier.folders
        is_as_large = (len(part.runs), len(part.scenarios)) == (len(old[RUNS]), len(old[SCENARIOS]))
        jobs = _jobs(path, part, old if is_as_large else self._manifest.folders)
        if not (change := change_since(earlier, part, *jobs)):
            self._manifest.folders = {
                RUNS: growth.numbers(growth.run_keys(study), growth.run_keys(part), old[RUNS]),
                SCENARIOS: growth.numbers(study.digests, part.digests, old[SCENARIOS]),
            }
        self._work_in(path)
        return change

    def _resume(self, path: Path) -> None:
        if change := self._change_in(path):
            raise InputError(
                f"{self.path}: holds another experiment: {change}; choose another folder, or "
                "replace it with --force"
            )
        earlier = read_manifest(path / MANIFEST)
        self._manifest.plots, self._manifest.tables = earlier.plots, earlier.tables
        if earlier.runs < self._manifest.runs or earlier.swept != self._manifest.swept:
            self._refuse_to_replace(_added(path, earlier, self._manifest))
            with replacing_together(path, MANIFEST, [path / MANIFEST]) as stage:
                self._manifest.write(stage)
        for scenario, job in zip(self._study.scenarios, self.central_jobs, strict=True):
            copy = Path(job.scenario).parent  # which may have been edited, or removed
            copy.mkdir(parents=True, exist_ok=True)
            with replacing_together(copy, SCENARIO_FILE, _scenario_files(copy)) as stage:
                write_scenario(scenario, stage)

    def _refuse_to_replace(self, paths: list[Path]) -> None:
        if taken := next(filter(os.path.lexists, paths), None):
            name = taken.relative_to(self.home)
            raise InputError(f"{self.home}: no experiment wrote its {name}; choose another folder")

    def _move_home(self) -> None:
        if self.path != self.home:
            old = self._earlier_files() if (self.home / MANIFEST).exists() else []
            commit(self.path, self.home, RESULTS, old)
            self._work_in(self.home)

    def _earlier_files(self) -> list[Path]:
        home, earlier = self.home, read_manifest(self.home / MANIFEST)
        self._refuse_to_replace(_added(home, earlier, self._manifest))
        old = [home / MANIFEST, home / RESULTS, home / LOG, *_published(home, earlier)]
        runs = _numbered(home / RUNS, earlier.runs) + _numbered(home / CENTRAL, earlier.scenarios)
        for run in runs:
            settle(run)
            old += [run, *files_of_run(run)] if (run / SUMMARY).exists() else [run]
        for copy in _numbered(home / SCENARIOS, earlier.scenarios):
            old += [copy, *_scenario_files(copy)]
        return old


def _published(folder: Path, manifest: Manifest) -> list[Path]:
    """Return the plots and the summary tables that the manifest's experiment wrote."""
    paths = [folder / PLOTS / Path(name).name for name in manifest.plots]
    if manifest.tables:
        paths += [folder / name for name in SUMMARIES]
    return paths


def _jobs(path: Path, study: Study, numbers: FolderNumbers) -> tuple[list[Job], list[Job]]:
    """Return the central solves and the runs of a study."""
    root = path.absolute()
    files = [str(p / SCENARIO_FILE) for p in numbered(root / SCENARIOS, numbers[SCENARIOS])]
    central_jobs = [
        Job("central", file, str(out), {})
        for file, out in zip(files, numbered(root / CENTRAL, numbers[SCENARIOS]), strict=True)
    ]
    run_jobs = [
        Job(each.function, files[each.scenario], str(out), each.arguments(seed, study))
        for (each, seed), out in zip(study.runs, numbered(root / RUNS, numbers[RUNS]), strict=True)
    ]
    return central_jobs, run_jobs


def _added(folder: Path, earlier: Manifest, manifest: Manifest) -> list[Path]:
    """Return the files that an experiment would write, and the earlier one never did."""
    added = _numbered(folder / RUNS, manifest.runs)[earlier.runs :]
    for name in (CENTRAL, SCENARIOS):
        added += _numbered(folder / name, manifest.scenarios)[earlier.scenarios :]
    return [place / name for place in added for name in (SUMMARY, SCENARIO_FILE, PROFILES_FILE)]


def _scenario_files(folder: Path) -> list[Path]:
    return [folder / SCENARIO_FILE, folder / PROFILES_FILE]


def finished_summary(job: Job) -> dict[str, Any] | None:
    """Return the summary of a job that has its verdict, or else None."""
    settle(Path(job.out))
    if not Path(job.out, SUMMARY).exists():
        return None
    summary = read_summary(Path(job.out))
    return None if is_unfinished(summary) else summary


def _numbered(parent: Path, count: int) -> list[Path]:
    return numbered(parent, range(1, count + 1))


def numbered(parent: Path, numbers: Iterable[int]) -> list[Path]:
    return [parent / f"{number:04}" for number in numbers]


def format_in(home: Path) -> int:
    """Return the format of the experiment that would carry on in a folder, or else the newest."""
    for folder in (home / ASIDE, home):
        with contextlib.suppress(InputError):
            return read_manifest(folder / MANIFEST).format
    return FOLDER_FORMAT
