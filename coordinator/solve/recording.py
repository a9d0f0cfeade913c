"""Opens and closes the record of any solve, and tells its observers what happens in between."""

import time
from collections.abc import Mapping
from typing import cast

from feederflex.coordinator.analysis.ac_check import AcCheck
from feederflex.coordinator.analysis.band import Band
from feederflex.coordinator.analysis.theory_figures import theory_figures
from feederflex.coordinator.results import offers
from feederflex.coordinator.results.events import Event, Finished, Observer, Started
from feederflex.coordinator.results.folder import FAULTS, RunFolder
from feederflex.coordinator.results.progress import Progress
from feederflex.coordinator.results.result import Result, read_events
from feederflex.coordinator.results.summary import Summary, is_deliverable, versions
from feederflex.coordinator.results.tables import Table, setpoints_kw
from feederflex.coordinator.settings.plans import write_plan
from feederflex.protocol.faults import Plan
from feederflex.scenarios.format.writer import write_scenario
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem


class Recording:
    def __init__(
        self, folder: RunFolder, scenario: Scenario, summary: Summary, progress: Progress
    ) -> None:
        self.folder, self.scenario, self.summary = folder, scenario, summary
        self.progress = progress
        if "extra_files" not in summary:
            summary["extra_files"] = offers.files_of(scenario, has_values=False)
        self.observers: list[Observer] = [folder.keep_journal, folder.keep_summary, progress.show]
        self.tell(Started(summary.copy()))

    def tell(self, event: Event) -> None:
        for observer in self.observers:
            observer(event)

    def save_inputs(self, plan: Plan | None = None) -> None:
        """Agents have a plan, and need room for their logs and checkpoints."""
        write_scenario(self.scenario, self.folder.path)
        if plan is not None:
            write_plan(plan, self.folder.path / FAULTS)
            self.folder.begin(afresh=True)
        self.folder.seal_inputs()

    def finish(self, problem: Problem, tables: Mapping[str, Table], began: float) -> Result:
        """Once `summary` holds the status."""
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
