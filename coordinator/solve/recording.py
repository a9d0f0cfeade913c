"""Opens and closes the record of any solve, and tells its observers what happens in between.

`run`, `operate`, `resume`, `central` and a deployment's supervisor all go the same way. They gather
their `RunInputs`, lock a `RunFolder`, and give both to `open_run`. They solve, and then call
`finish` on the `Recording` that it returned.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, cast

from feederflex.agents.algorithms.registry import with_phases
from feederflex.coordinator.analysis.ac_check import AcCheck
from feederflex.coordinator.analysis.band import Band
from feederflex.coordinator.analysis.day import FILES as DAY_FILES
from feederflex.coordinator.analysis.theory_figures import theory_figures
from feederflex.coordinator.operation.inputs import DayInputs
from feederflex.coordinator.results import offers
from feederflex.coordinator.results.certificate import CERTIFICATE
from feederflex.coordinator.results.code_copy import PLUG_IN, files_of, save_code
from feederflex.coordinator.results.events import Event, Finished, Observer, Started
from feederflex.coordinator.results.folder import FAULTS, RunFolder
from feederflex.coordinator.results.progress import Progress
from feederflex.coordinator.results.result import Result, read_events
from feederflex.coordinator.results.summary import (
    Summary,
    is_deliverable,
    opening_summary,
    versions,
)
from feederflex.coordinator.results.tables import Table, phase_files, setpoints_kw
from feederflex.coordinator.settings.options import Settings, options_of
from feederflex.coordinator.settings.plans import write_plan
from feederflex.coordinator.settings.warnings import warn_about_inputs
from feederflex.protocol.faults import Plan
from feederflex.scenarios.format.writer import write_scenario
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem


@dataclass(frozen=True)
class RunInputs:
    """All that a solve is given, checked."""

    scenario: Scenario
    settings: Settings
    runtime: str  # that of the settings, or else "central" or "deployed"
    plan: Plan | None = None  # None for a central solve, which has no agents
    is_plan_given: bool = False  # by the user, who is then warned if it is empty
    day: DayInputs | None = None

    @cached_property
    def plug_in_files(self) -> dict[Path, bytes]:
        return files_of(self.settings.code, self.settings.algorithm_source or "")

    @property
    def extra_files(self) -> list[str]:
        """The files that this run writes, and not every run does."""
        names: list[str] = []
        if self.day:
            names += DAY_FILES
        elif self.plan is not None:
            names.append(CERTIFICATE)
        if self.settings.curve:
            names.append("curve.csv")
        if self.plug_in_files:
            names.append(PLUG_IN)
        names += phase_files(self.scenario, is_day=bool(self.day))
        return [*names, *offers.files_of(self.scenario, self.settings.values)]

    def summary_keys(self) -> dict[str, Any]:
        """Return what the summary says of the options and the algorithm."""
        options = self.settings.as_json()
        if self.plan is None:
            taken = {declared.name: options[declared.name] for declared in options_of("central")}
            return {"algorithm": "central", "runtime": self.runtime} | taken
        method = self.settings.code.method
        if self.scenario.feeder.is_unbalanced:
            method = with_phases(method)
        defaults = {key: v for key, v in method.defaults.items() if key in method.parameters}
        return options | {
            "runtime": self.runtime,
            "exchanges": method.exchanges,
            "asynchronous": method.asynchronous,
            "param_defaults": defaults,
        }

    def save(self, folder: RunFolder) -> None:
        """Copy the inputs into a new run's folder, and make room there for any agents' files."""
        if self.day:
            self.day.save(folder.path)
        if self.plug_in_files:
            save_code(self.plug_in_files, folder.path)
        write_scenario(self.scenario, folder.path)
        if self.plan is not None:
            write_plan(self.plan, folder.path / FAULTS)
            folder.begin(afresh=True)
        folder.seal_inputs()


def open_run(
    folder: RunFolder, inputs: RunInputs, progress: Progress, earlier: Summary | None = None
) -> "Recording":
    """Warn about the inputs, and begin the record of a solve.

    `earlier` is the summary of a run that is resumed, whose folder has its inputs already.
    """
    summary = opening_summary(inputs.scenario, inputs.summary_keys())
    summary["warnings"] = warn_about_inputs(
        inputs.scenario, inputs.settings, inputs.plan, inputs.is_plan_given
    )
    if earlier is None:
        summary["extra_files"] = inputs.extra_files
    else:
        summary["extra_files"] = earlier["extra_files"]
        summary["started"] = earlier["started"]
        summary["wall_s"] = earlier["wall_s"]
    recording = Recording(folder, inputs.scenario, summary, progress)
    if earlier is None:
        inputs.save(folder)
    return recording


class Recording:
    """A solve under way: its folder, its summary so far, and the observers of its events."""

    def __init__(
        self, folder: RunFolder, scenario: Scenario, summary: Summary, progress: Progress
    ) -> None:
        self.folder = folder
        self.scenario = scenario
        self.summary = summary
        self.progress = progress
        self.observers: list[Observer] = [folder.keep_journal, folder.keep_summary, progress.show]
        self.tell(Started(summary.copy()))

    def tell(self, event: Event) -> None:
        """Pass an event to every observer."""
        for observer in self.observers:
            observer(event)

    def finish(self, problem: Problem, tables: Mapping[str, Table], began: float) -> Result:
        """Write the tables and the final summary, which must hold the status by now."""
        summary = self.summary
        for name, table in tables.items():
            self.folder.write_table(name, table)
        summary |= cast(Summary, theory_figures(problem, summary, tables))
        if is_deliverable(summary) and not problem.network_model.has_losses:
            self._add_true_flow(problem, tables["devices"])
        summary["versions"] = versions()
        summary["wall_s"] = round(summary["wall_s"] + time.monotonic() - began, 3)
        self.tell(Finished(summary))
        self.folder.close_up()
        path = self.folder.path
        return Result(path, self.scenario, dict(summary), **tables, events=read_events(path))

    def _add_true_flow(self, problem: Problem, devices: Table) -> None:
        """Enter what the exact AC power flow makes of a linear band. A breach is a warning too."""
        problem = problem.with_fallback(self.summary["lost"])
        check = AcCheck.of(Band(self.scenario, problem, setpoints_kw(devices, problem)))
        self.summary["ac"], self.summary["ac_breaches"] = check.figures, list(check.warnings)
        self.summary["warnings"] = [*self.summary["warnings"], *check.warnings]
