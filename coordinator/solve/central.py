"""The `central` command: the reference solution, left in a run folder like any other."""

import os
import time
from contextlib import ExitStack

from feederflex.coordinator.optimum.solver import solve_centrally
from feederflex.coordinator.results.events import Finished
from feederflex.coordinator.results.folder import RunFolder
from feederflex.coordinator.results.progress import Progress
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.runtimes.interruption import Interruption
from feederflex.coordinator.settings.options import Settings
from feederflex.coordinator.solve.central_conclusion import conclude_central
from feederflex.coordinator.solve.recording import RunInputs, open_run
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import build_problem


def solve_and_record(
    scenario: Scenario,
    settings: Settings,
    out: str | os.PathLike[str] | None,
    force: bool,
    began: float,
) -> Result:
    """Solve a scenario centrally, and write its run folder."""
    problem = build_problem(scenario)
    inputs = RunInputs(scenario, settings, runtime="central")
    with ExitStack() as stack:
        # Signals wait only while the folder is made. After that, they stop the solver at once.
        with Interruption() as interruption:
            folder = RunFolder.new(out, f"{scenario.name}-central", force, inputs.extra_files)
            stack.enter_context(folder)
            recording = open_run(folder, inputs, Progress(shown=False))
        summary = recording.summary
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

        written = conclude_central(scenario, problem, reference, summary, settings.values)
        return recording.finish(problem, written, began)
