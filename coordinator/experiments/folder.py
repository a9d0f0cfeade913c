"""The experiment folder: what it holds, and when it may be carried on or replaced."""

import contextlib
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import feederflex
from feederflex.coordinator.experiments import growth
from feederflex.coordinator.experiments.changes import change_since
from feederflex.coordinator.experiments.combinations import Study
from feederflex.coordinator.experiments.files import FOLDER_FORMAT
from feederflex.coordinator.experiments.jobs import Job
from feederflex.coordinator.results.folder import SUMMARY, files_of_run, is_unfinished, read_summary
from feederflex.coordinator.results.out_folders import locked, make_folder
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.writer import PROFILES_FILE, SCENARIO_FILE, write_scenario
from feederflex.scenarios.inputs.mistakes import RawTable
from feederflex.scenarios.inputs.schema import check_format
from feederflex.scenarios.inputs.text import read_text
from feederflex.scenarios.staging import ASIDE, commit, emptied, replacing_together, settle

MANIFEST, RESULTS, LOG, PLOTS = "experiment.json", "results.csv", "workers.log", "plots"
RUNS, CENTRAL, SCENARIOS = "runs", "central", "scenarios"
SUMMARIES = "summary.csv", "summary.md", "summary.tex"
_NUMBERS = "folders"  # in the manifest: those of the runs and scenarios, in the order of the rows
_FOLDERS = (RUNS, CENTRAL, SCENARIOS, PLOTS)
_MANIFEST_TYPES = {"fingerprint": str, RUNS: int, SCENARIOS: int, PLOTS: list}


class ExperimentFolder:
    """One that replaces another works aside until it is done. `path` is where it is now."""

    def __init__(self, path: Path, study: Study) -> None:
        self.home, self._study = path, study
        self._manifest: dict[str, Any] = {
            "format": study.design.folder_format,
            "feederflex": feederflex.__version__,
            "file": study.design.path.name,
            "text": study.design.text,
            "fingerprint": study.fingerprint,
            RUNS: len(study.runs),
            SCENARIOS: len(study.scenarios),
            PLOTS: [],
            **growth.outline(study.design),
        }
        self._numbers = study.numbers or numbers_in(self._manifest)
        self._work_in(path)

    def _work_in(self, path: Path) -> None:
        self.path, self.log = path, path / LOG
        self.central_jobs, self.run_jobs = _jobs(path, self._study, self._numbers)

    @contextlib.contextmanager
    def claimed(self, force: bool) -> Iterator[None]:
        """While inside, the folder is this study's, and no other experiment can write to it."""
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
                self._carry_on(aside if self._is_this_study(aside) else self.home)
            yield

    @contextlib.contextmanager
    def publishing(self) -> Iterator[Path]:
        """A folder for the table and the plots, which take their places together."""
        jobs = self.central_jobs + self.run_jobs
        if self.path != self.home and (left := sum(not finished_summary(job) for job in jobs)):
            raise OSError(
                None,
                f"{left:,} of the runs broke off, so the earlier experiment is kept; see "
                f"{self.log}. The same command without --force tries them again",
                str(self.home),
            )
        old = [self.path / MANIFEST, self.path / RESULTS, *_plots(self.path, self._manifest)]
        with replacing_together(self.path, RESULTS, old) as stage:
            (stage / PLOTS).mkdir()
            yield stage
            # Noted, so that --force knows our plots from the user's.
            self._manifest[PLOTS] = sorted(path.name for path in (stage / PLOTS).iterdir())
            self._manifest["tables"] = True
            self._write_manifest(stage)
        self._move_home()

    def _begin(self, path: Path) -> None:
        self._work_in(path)
        # Runs read these copies, so editing an input meanwhile cannot mix two scenarios.
        for scenario, job in zip(self._study.scenarios, self.central_jobs, strict=True):
            write_scenario(scenario, Path(job.scenario).parent)
        self._write_manifest(path)

    def _is_this_study(self, path: Path) -> bool:
        with contextlib.suppress(InputError):
            return not self._change_in(path)
        return False

    def _change_in(self, path: Path) -> str | None:
        """If there is none, each run that is there already keeps its folder."""
        earlier, study = read_manifest(path / MANIFEST), self._study
        part, old = growth.earlier_part(study, earlier), numbers_in(earlier)
        is_as_large = (len(part.runs), len(part.scenarios)) == (len(old[RUNS]), len(old[SCENARIOS]))
        jobs = _jobs(path, part, old if is_as_large else self._numbers)
        if not (change := change_since(earlier, part, *jobs)):
            self._numbers = {
                RUNS: growth.numbers(growth.run_keys(study), growth.run_keys(part), old[RUNS]),
                SCENARIOS: growth.numbers(study.digests, part.digests, old[SCENARIOS]),
            }
        self._work_in(path)
        return change

    def _carry_on(self, path: Path) -> None:
        if change := self._change_in(path):
            raise InputError(
                f"{self.path}: holds another experiment: {change}; choose another folder, or "
                "replace it with --force"
            )
        earlier = read_manifest(path / MANIFEST)
        self._manifest |= {PLOTS: earlier[PLOTS], "tables": earlier.get("tables", False)}
        if earlier[RUNS] < self._manifest[RUNS] or earlier.get("swept") != self._manifest["swept"]:
            self._refuse_to_replace(_added(path, earlier, self._manifest))
            with replacing_together(path, MANIFEST, [path / MANIFEST]) as stage:
                self._write_manifest(stage)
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
        old = [home / MANIFEST, home / RESULTS, home / LOG, *_plots(home, earlier)]
        runs = _numbered(home / RUNS, earlier[RUNS]) + _numbered(home / CENTRAL, earlier[SCENARIOS])
        for run in runs:
            settle(run)
            old += [run, *files_of_run(run)] if (run / SUMMARY).exists() else [run]
        for copy in _numbered(home / SCENARIOS, earlier[SCENARIOS]):
            old += [copy, *_scenario_files(copy)]
        return old

    def _write_manifest(self, folder: Path) -> None:
        (folder / MANIFEST).write_text(
            json.dumps(self._manifest | {_NUMBERS: self._numbers}, indent=2) + "\n"
        )


def _plots(folder: Path, manifest: dict[str, Any]) -> list[Path]:
    """And the summary tables, which older folders lack."""
    plots = [folder / PLOTS / Path(str(name)).name for name in manifest[PLOTS]]
    return plots + [folder / name for name in SUMMARIES if manifest.get("tables")]


def _jobs(path: Path, study: Study, numbers: dict[str, list[int]]) -> tuple[list[Job], list[Job]]:
    root = path.absolute()
    files = [str(p / SCENARIO_FILE) for p in numbered(root / SCENARIOS, numbers[SCENARIOS])]
    centrals = zip(files, numbered(root / CENTRAL, numbers[SCENARIOS]), strict=True)
    runs = zip(study.runs, numbered(root / RUNS, numbers[RUNS]), strict=True)
    return [Job("central", file, str(out), {}) for file, out in centrals], [
        Job(each.function, files[each.scenario], str(out), each.arguments(seed, study))
        for (each, seed), out in runs
    ]


def _added(folder: Path, earlier: dict[str, Any], manifest: dict[str, Any]) -> list[Path]:
    """The files that the one would write, and the earlier never did."""
    added = []
    for name, count in ((RUNS, RUNS), (CENTRAL, SCENARIOS), (SCENARIOS, SCENARIOS)):
        added += _numbered(folder / name, manifest[count])[earlier[count] :]
    return [place / name for place in added for name in (SUMMARY, SCENARIO_FILE, PROFILES_FILE)]


def numbers_in(manifest: dict[str, Any]) -> dict[str, list[int]]:
    in_order = {name: list(range(1, manifest[name] + 1)) for name in (RUNS, SCENARIOS)}
    stored = manifest.get(_NUMBERS, in_order)
    with contextlib.suppress(TypeError, KeyError):
        if all(sorted(stored[name]) == in_order[name] for name in in_order):
            return {name: list(map(int, stored[name])) for name in in_order}
    return in_order


def _scenario_files(folder: Path) -> list[Path]:
    return [folder / SCENARIO_FILE, folder / PROFILES_FILE]


def finished_summary(job: Job) -> dict[str, Any] | None:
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
            return int(read_manifest(folder / MANIFEST).get("format", FOLDER_FORMAT))
    return FOLDER_FORMAT


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(read_text(path))
    except (ValueError, RecursionError):
        manifest = None
    if isinstance(manifest, dict):
        check_format(RawTable(dict(manifest), str(path)), FOLDER_FORMAT)
        if all(isinstance(manifest.get(key), kind) for key, kind in _MANIFEST_TYPES.items()):
            return manifest
    raise InputError(f"{path}: is damaged, or no experiment wrote it; choose another folder")
