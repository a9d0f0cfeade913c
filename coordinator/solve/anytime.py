"""Under --anytime, the agents' safe band stands in for an answer that a run did not reach."""

from math import inf, isclose, isfinite

from feederflex.agents.stopping.finding import Finding
from feederflex.coordinator.optimum import limits, wording
from feederflex.coordinator.optimum.assessment import assess, passes_bound
from feederflex.coordinator.optimum.objective import objective_of
from feederflex.coordinator.results.figures import (
    band_figures,
    enter,
    safe_gap_in_words,
    stated_gap,
)
from feederflex.coordinator.results.summary import Summary
from feederflex.coordinator.runtimes.safe_bands import WholeBand
from feederflex.coordinator.runtimes.supervisor import History, Supervisor
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem

_ROUNDING_KW = 1e-5


def offer_safe_band(
    supervisor: Supervisor, scenario: Scenario, problem: Problem, summary: Summary, cause: str
) -> Array | None:
    """Enter the band in `summary` and return its set-points, if there is one and it is sound.

    `problem` has the lost buses at their fallback, and `cause` says why the run stopped.
    """
    band = supervisor.safe_bands.best(summary["lost"])
    if band is None:
        summary["reason"] += f"; {_why_none(supervisor.history)}"
        return None
    # If the problem is not convex, later checks' bounds are of other models.
    finding = _latest_finding(band, supervisor) if problem.network_model.is_convex else band.finding
    setpoints = limits.close_slots(problem.setpoints_from(band.setpoints), finding.closed)
    assessment, objective = assess(scenario, problem, setpoints), objective_of(problem)
    if assessment.breaches:
        worst = wording.worst_in_words(assessment.breaches)
        summary["reason"] += f"; the agents' safe band failed its check: {worst}"
        return None

    enter(summary, band_figures(assessment))
    is_trusted = not (supervisor.rules.plan.distorts or supervisor.history.untied)
    gap = _agents_gap(finding, problem, summary) if is_trusted else None
    enter(summary, objective.bound_figures(inf if gap is None else finding.even_width_bound))
    if gap is not None:
        gap = objective.safe_gap(summary, gap)
    if gap is not None:
        gap = stated_gap(gap)
    proof = safe_gap_in_words(problem, gap)
    if finding.closed and gap is not None:
        summary["closed_slots"] = finding.closed
        proof = wording.no_width_in_words(problem, setpoints, finding.closed, proof)
    has_bound = gap is not None and isfinite(finding.bound)
    summary |= {
        "status": "interrupted" if summary["status"] == "interrupted" else "safe",
        "reason": f"{cause}; the band meets every limit; {proof}",
        "safe_band": True,
        "proved_gap": gap,
        "bound_kw": round(KW_PER_MW * finding.bound, 6) if has_bound else None,
        "reported_iteration": band.finding.iteration,
        # A resumed run may not yet be back where it was.
        "iterations": max(summary["iterations"], band.finding.iteration),
    }
    supervisor.history.findings.setdefault((band.epoch, finding.iteration), finding)
    summary.pop("central_width_kw", None)  # these were of the last iterate
    summary.pop("central_revenue", None)
    summary.pop("gap", None)
    return setpoints


def _why_none(history: History) -> str:
    if history.bands:
        return "the agents had no safe band yet without the buses that were lost"
    if any(finding.safe for finding in history.findings.values()):
        return "the agents' first safe band had not yet reached every bus"
    return "the agents had no safe band yet"


def _latest_finding(band: WholeBand, supervisor: Supervisor) -> Finding:
    """Return the latest check that still held this safe band, since its bound may be lower."""
    own = band.safe
    found = [
        finding
        for (epoch, _), finding in supervisor.history.findings.items()
        if epoch == band.epoch
        and finding.safe
        and (finding.safe.iteration, finding.safe.even_width) == (own.iteration, own.even_width)
    ]
    return max([band.finding, *found], key=lambda finding: finding.iteration)


def _agents_gap(finding: Finding, problem: Problem, summary: Summary) -> float | None:
    """Return the agents' gap. It is None with no bound, or if their proof is of another band."""
    assert finding.safe
    if not problem.weights.any():
        return 0.0
    width_kw, bound_kw = summary["device_width_kw"] or 0.0, KW_PER_MW * finding.bound
    claimed_kw = 0.0 if finding.closed else KW_PER_MW * finding.safe.width
    if not isclose(width_kw, claimed_kw, rel_tol=1e-6, abs_tol=_ROUNDING_KW):
        return None
    if passes_bound(problem, width_kw - _ROUNDING_KW, bound_kw, breach_pu=0.0, tolerance=0.0):
        return None
    return None if finding.safe.gap >= 1 else finding.safe.gap
