"""Turns what the central solver found into a status and tables."""

from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.closed import no_width_in_words
from feederflex.coordinator.optimum.solver import Reference, why_infeasible
from feederflex.coordinator.results import offers
from feederflex.coordinator.results.figures import LOCAL_PROOF, band_figures
from feederflex.coordinator.results.summary import Summary
from feederflex.coordinator.results.tables import Table, setpoint_tables
from feederflex.coordinator.solve.valuing import add_values
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem


def conclude_central(
    scenario: Scenario, problem: Problem, reference: Reference, summary: Summary, values: bool
) -> dict[str, Table]:
    """Enter the status and its figures in `summary`, and return the tables."""
    written = {}
    if reference.setpoints is not None:
        written = offers.with_offers(
            scenario, problem, setpoint_tables(scenario, problem, reference.setpoints)
        )
        breaches = limits.breaches(problem, reference.setpoints, scenario)
        summary |= band_figures(problem, reference.setpoints)
        if reference.status == "optimal" and not breaches:
            reason = (
                "solved to optimality by Clarabel" + LOCAL_PROOF * problem.network_model.has_losses
            )
            summary |= {"status": "converged", "reason": reason}
            if problem.goal.utility == "log":
                summary["bound_kw"] = summary["device_width_kw"]
            if problem.goal.market and not problem.network_model.has_losses:
                summary["revenue_bound"] = summary["revenue"]
            if closed := list(reference.closed):
                reason = no_width_in_words(problem, reference.setpoints, closed, summary["reason"])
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
    return written
