"""The `central` command: the reference solution, left in a run folder like any other."""

import os
import time
from contextlib import ExitStack

from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.closed import no_width_in_words
from feederflex.coordinator.optimum.solver import solve_centrally, why_infeasible
from feederflex.coordinator.results import offers
from feederflex.coordinator.results.events import Finished
from feederflex.coordinator.results.folder import RunFolder
from feederflex.coordinator.results.progress import Progress
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.results.summary import LOCAL_PROOF, band_figures, opening_summary
from feederflex.coordinator.results.tables import setpoint_tables
from feederflex.coordinator.runtimes.interruption import Interruption
from feederflex.coordinator.settings.warnings import warned
from feederflex.coordinator.solve.recording import Recording
from feederflex.coordinator.solve.valuing import add_values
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

        written = {}
        if reference.setpoints is not None:
            written = offers.with_offers(
                scenario, problem, setpoint_tables(scenario, problem, reference.setpoints)
            )
            breaches = limits.breaches(problem, reference.setpoints, scenario)
            summary |= band_figures(problem, reference.setpoints)
            if reference.status == "optimal" and not breaches:
                reason = (
                    "solved to optimality by Clarabel"
                    + LOCAL_PROOF * problem.network_model.has_losses
                )
                summary |= {"status": "converged", "reason": reason}
                if problem.goal.utility == "log":
                    summary["bound_kw"] = summary["device_width_kw"]
                if problem.goal.market and not problem.network_model.has_losses:
                    summary["revenue_bound"] = summary["revenue"]
                if closed := list(reference.closed):
                    reason = no_width_in_words(
                        problem, reference.setpoints, closed, summary["reason"]
                    )
                    summary |= {"closed_slots": closed, "reason": reason}
            else:
                why = limits.worst_in_words(breaches) or "Clarabel calls it inaccurate"
                reason = f"the result failed its check: {why}"
                summary |= {"status": "not-converged", "reason": reason}
        elif reference.status == "infeasible":
            summary |= {"status": "infeasible", "reason": why_infeasible(problem)}
        elif reference.status == "doubtful":
            doubt = "doubtful, since Clarabel proves it only to reduced accuracy"
            summary |= {"status": "infeasible", "reason": f"{why_infeasible(problem)}; {doubt}"}
        else:
            summary |= {"status": "not-converged", "reason": "Clarabel found no solution"}
        if values:
            add_values(scenario, problem, reference.setpoints, summary, written)
        return recording.finish(problem, written, began)
