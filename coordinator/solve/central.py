"""The `central` command: the reference solution, left in a run folder like any other."""

import os
import time
from contextlib import ExitStack

from feederflex.coordinator.optimum.solver import solve_centrally
from feederflex.coordinator.results import offers
from feederflex.coordinator.results.events import Finished
from feederflex.coordinator.results.folder import RunFolder
from feederflex.coordinator.results.progress import Progress
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.results.summary import opening_summary
from feederflex.coordinator.runtimes.interruption import Interruption
from feederflex.coordinator.settings.warnings import warned
from feederflex.coordinator.solve.central_conclusion import conclude_central
from feederflex.coordinator.solve.recording import Recording
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import build_problem


def solve_and_record(
    scenario: Scenario,
    out: str | os.PathLike[str] | None,
    force: bool,
    began: float,
    values: bool = False,
) -> Result:
    problem = build_problem(scenario)
    summary = opening_summary(scenario, {"algorithm": "central", "runtime": "central"})
    summary["warnings"], summary["values"] = warned(scenario), values
    extras = summary["extra_files"] = offers.files_of(scenario, values)
    with ExitStack() as stack:
        with Interruption() as interruption:  # or a signal could leave a folder half made
            folder = stack.enter_context(
                RunFolder.new(out, f"{scenario.name}-central", force, extras)
            )
            recording = Recording(folder, scenario, summary, Progress(shown=False))
            recording.save_inputs()
        solving = time.monotonic()
        try:
            if interruption.requested:
                raise KeyboardInterrupt
            reference = solve_centrally(problem)
        except KeyboardInterrupt:
            reason = "stopped on request, before the solver had an answer"
            recording.tell(Finished(summary | {"status": "interrupted", "reason": reason}))
            raise
        summary["solve_s"] = round(time.monotonic() - solving, 3)
        summary |= {"solver_status": reference.status, "iterations": reference.iterations}

        written = conclude_central(scenario, problem, reference, summary, values)
        return recording.finish(problem, written, began)
