"""The `rerun` command: a run or an experiment again, from its folder alone."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from feederflex.coordinator import api
from feederflex.coordinator.experiments.api import carry_out
from feederflex.coordinator.experiments.manifest import MANIFEST
from feederflex.coordinator.experiments.stored import stored_study
from feederflex.coordinator.results.out_folders import out_folder
from feederflex.coordinator.results.result import Result, read_run
from feederflex.coordinator.settings.warnings import show
from feederflex.coordinator.solve.recipe import recipe_of
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.schema import as_path
from feederflex.scenarios.staging import settle

# On real processes, how many others are sent depends on the machine's speed.
_STEADY_KINDS = "setup", "iteration", "order"


@dataclass(frozen=True)
class Rerun:
    """Says in words how the new result in `folder` differs, and what the old folder lacked."""

    folder: Path
    differences: tuple[str, ...]
    missing: tuple[str, ...]

    @property
    def identical(self) -> bool:
        return not self.differences


def rerun(
    folder: str | os.PathLike[str] | Result,
    out: str | os.PathLike[str],
    *,
    run_code: bool = False,
    force: bool = False,
    progress: bool = False,
) -> Rerun:
    """Run a stored run or experiment again into `out`, and compare the set-points and counts.

    A plug-in is code, and is run only with `run_code`.
    """
    old = folder.folder if isinstance(folder, Result) else as_path(folder, "folder")
    new = out_folder(out)
    if new.resolve() == old.resolve():
        raise InputError(f"{new}: is the folder to run again; choose another")
    settle(old)
    if (old / MANIFEST).is_file():
        study, missing = stored_study(old, run_code)
        show(missing)
        names = carry_out(study, new, force=force, progress=progress).results["run_dir"]
        differences = [
            f"{name}: {found}" for name in names for found in _of_folders(old / name, new / name)
        ]
        return Rerun(new, tuple(differences), tuple(missing))
    before = read_run(old)
    recipe = recipe_of(old, run_code)
    if recipe.obstacle:
        raise InputError(f"{old}: {recipe.obstacle}")
    show(recipe.missing)
    shown = {"progress": progress} if recipe.function != "central" else {}
    same_flow = {"feeder.power_flow": before.scenario.feeder.power_flow}  # a day would use AC
    after = getattr(api, recipe.function)(
        before.scenario, set=same_flow, out=new, force=force, **recipe.options, **shown
    )
    return Rerun(
        after.folder, tuple(_differences(before, read_run(after.folder))), tuple(recipe.missing)
    )


def _of_folders(old: Path, new: Path) -> Iterator[str]:
    try:
        yield from _differences(read_run(old), read_run(new))
    except InputError:
        yield "only one of the two experiments has its result"


def _differences(old: Result, new: Result) -> Iterator[str]:
    """Yield what differs between two runs, and then what may explain it."""
    found = list(_changes(old, new))
    yield from found
    before, now = (run.summary["versions"] for run in (old, new))
    changed = [
        f"{k} {before[k]} is now {now[k]}" for k in before if now.get(k, before[k]) != before[k]
    ]
    if found and changed:
        yield f"the versions differ: {', '.join(changed)}"
    if found and _depends_on_timing(old):
        yield "on real processes, timing can decide this; only --runtime sim repeats it exactly"


def _depends_on_timing(run: Result) -> bool:
    if run.summary["runtime"] in ("sim", "central"):
        return False
    return bool(run.summary["asynchronous"] or run.summary["time_limit"] or run.events)


def _changes(old: Result, new: Result) -> Iterator[str]:
    for key in ("status", "iterations", "lost"):
        if old.summary[key] != new.summary[key]:
            yield f"{key}: was {old.summary[key]}, and is {new.summary[key]}"
    for name in ("devices", "delivered"):
        before, now = (_setpoints(getattr(run, name)) for run in (old, new))
        if before.shape != now.shape:
            yield f"{name}.csv: had {before.size:,} set-points, and has {now.size:,}"
        elif (before != now).any():
            most = np.abs(before - now).max()
            yield f"{name}.csv: set-points differ by up to {most:.3g} kW or kvar"
    if not (old.links and new.links):
        return
    for total in ("messages", "bytes"):
        was, is_now = (_counted(run, total, old.summary["runtime"] == "sim") for run in (old, new))
        if was != is_now:
            yield f"{total}: was {was:,}, and is {is_now:,}"


def _setpoints(table: dict[str, np.ndarray]) -> np.ndarray:
    return np.array([column for name, column in table.items() if name.startswith(("p_", "q_"))])


def _counted(run: Result, total: str, is_exact: bool) -> int:
    """Sum a column of links.csv: over all kinds of message if `is_exact`, or the steady ones."""
    return int(run.links[total][is_exact | np.isin(run.links["kind"], _STEADY_KINDS)].sum())
