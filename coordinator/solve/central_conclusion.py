"""Turns what the central solver found into a status and tables."""

from feederflex.coordinator.optimum import wording
from feederflex.coordinator.optimum.assessment import Assessment, assess
from feederflex.coordinator.optimum.objective import objective_of
from feederflex.coordinator.optimum.solver import Reference, why_infeasible
from feederflex.coordinator.results import offers
from feederflex.coordinator.results.figures import band_figures, enter
from feederflex.coordinator.results.summary import Summary
from feederflex.coordinator.results.tables import Table, setpoint_tables
from feederflex.coordinator.solve.valuing import add_values
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem


def conclude_central(
    scenario: Scenario, problem: Problem, reference: Reference, summary: Summary, values: bool
) -> dict[str, Table]:
    """Enter the status and its figures in `summary`, and return the tables."""
    tables = {}
    if reference.setpoints is not None:
        tables = setpoint_tables(scenario, problem, reference.setpoints)
        tables = offers.with_offers(scenario, problem, tables)
        _conclude_band(summary, assess(scenario, problem, reference.setpoints), reference)
    elif reference.status == "infeasible":
        summary |= {"status": "infeasible", "reason": why_infeasible(problem)}
    elif reference.status == "doubtful":
        doubt = "doubtful, since Clarabel proves it only to reduced accuracy"
        summary |= {"status": "infeasible", "reason": f"{why_infeasible(problem)}; {doubt}"}
    else:
        summary |= {"status": "not-converged", "reason": "Clarabel found no solution"}
    if values:
        add_values(scenario, problem, reference.setpoints, summary, tables)
    return tables


def _conclude_band(summary: Summary, band: Assessment, reference: Reference) -> None:
    """Call the band converged if the solver calls it optimal, and it keeps every limit."""
    enter(summary, band_figures(band))
    if band.breaches or reference.status != "optimal":
        why = wording.worst_in_words(band.breaches) or "Clarabel calls it inaccurate"
        summary |= {"status": "not-converged", "reason": f"the result failed its check: {why}"}
        return
    enter(summary, objective_of(band.problem).figures_as_optimum(summary))
    phrases = band.problem.network_model.phrases
    reason = f"solved to optimality by Clarabel{phrases.of_optimum}{phrases.of_limits}"
    if closed := list(reference.closed):
        summary["closed_slots"] = closed
        reason = wording.no_width_in_words(band.problem, band.setpoints, closed, reason)
    summary |= {"status": "converged", "reason": reason}
