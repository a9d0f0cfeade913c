"""Finds how an experiment differs from the one that a folder holds."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from feederflex.coordinator.experiments.combinations import Combination, Study
from feederflex.coordinator.experiments.jobs import Job
from feederflex.coordinator.experiments.manifest import Manifest
from feederflex.coordinator.results.folder import FAULTS, SUMMARY, is_unfinished, read_summary
from feederflex.coordinator.settings.differences import difference
from feederflex.coordinator.settings.options import Settings
from feederflex.coordinator.settings.plans import load_plan
from feederflex.coordinator.settings.snapshot import changed_settings
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.reader import load_stored
from feederflex.scenarios.format.writer import SCENARIO_FILE
from feederflex.scenarios.model import Scenario


def change_since(
    manifest: Manifest, study: Study, centrals: Sequence[Job], runs: Sequence[Job]
) -> str | None:
    """Say what has changed, or return None. Inputs are compared by meaning, and not as text."""
    if manifest.cut_short:
        return "its replacement was cut short"
    counts = {"runs": len(runs), "scenarios": len(centrals)}
    if found := difference({"runs": manifest.runs, "scenarios": manifest.scenarios}, counts):
        return f"the number of {found}"
    for scenario, central in zip(study.scenarios, centrals, strict=True):
        users = [Path(job.out) for job in (central, *runs) if job.scenario == central.scenario]
        stored = _stored_scenario([*users, Path(central.scenario).parent])
        if stored and (found := difference(stored, scenario)):
            return f"the scenario {scenario.name} has changed: {found}"
    if manifest.fingerprint == study.fingerprint:
        return None
    for (combination, seed), job in zip(study.runs, runs, strict=True):
        if found := _changed_run(Path(job.out), combination, seed):
            return f"since run {Path(job.out).name}, {found}"
    if manifest.fingerprint is None:
        return None
    return f"{study.design.path} or a file that it uses has changed"


def edited_code(summary: Mapping[str, Any], settings: Settings) -> str | None:
    """Name the part of a plug-in that has been edited since a run used it, if any has."""
    if summary["algorithm_sha256"] not in (None, settings.algorithm_sha256):
        return settings.algorithm
    old, new = summary["algorithm_modules"], settings.algorithm_modules or {}
    if old is None:  # they were not hashed
        return None
    edited = [name for name in old | new if old.get(name) != new.get(name)]
    return f"the module {edited[0]} of {settings.algorithm}" if edited else None


def unhashed_modules(study: Study, runs: Sequence[Job]) -> Iterator[str]:
    """Yield a warning for each module of a plug-in that a kept run holds no hash of."""
    names: set[str] = set()
    for (combination, _), job in zip(study.runs, runs, strict=True):
        settings = combination.settings
        if settings is None:
            continue
        modules = (settings.algorithm_modules or {}).items()
        others = {name for name, sha256 in modules if sha256 != settings.algorithm_sha256}
        if others and Path(job.out, SUMMARY).exists():
            summary = read_summary(Path(job.out))
            if summary["algorithm_modules"] is None and not is_unfinished(summary):
                names |= others
    for name in sorted(names):
        yield f"{name}: runs that are kept hold no hash of it; if it was edited since, use --force"


def _stored_scenario(folders: Sequence[Path]) -> Scenario | None:
    for folder in folders:
        with contextlib.suppress(InputError):  # a job that has not begun has none
            return load_stored(folder / SCENARIO_FILE)
    return None


def _changed_run(folder: Path, combination: Combination, seed: int) -> str:
    if not ((folder / SUMMARY).exists() and (folder / FAULTS).exists()):
        return ""
    summary, settings = read_summary(folder), combination.settings
    if settings is None:
        return ""
    if edited := edited_code(summary, settings):
        return f"{edited} has changed"
    # A plug-in's code is the same, as just checked, but it may have moved.
    stored = Settings.unchecked(summary)
    then = replace(
        stored, algorithm=_class_name(stored), algorithm_modules=settings.algorithm_modules
    )
    now = replace(settings, algorithm=_class_name(settings), seed=seed)
    if found := changed_settings(then, now):
        return found
    return difference(load_plan(folder / FAULTS, None), combination.plan)


def _class_name(settings: Settings) -> str:
    return str(settings.algorithm).rpartition(":")[2]
