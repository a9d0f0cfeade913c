"""Under --anytime, the agents' safe band stands in for an answer that a run did not reach."""

from math import isclose, isfinite

from feederflex.agents.stopping.finding import Finding, allowed_excess
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.closed import no_width_in_words, shut
from feederflex.coordinator.results.figures import band_figures, gap_in_words, stated_gap
from feederflex.coordinator.results.offers import revenue_bound
from feederflex.coordinator.results.summary import Summary
from feederflex.coordinator.runtimes.collector import Collector, History
from feederflex.coordinator.runtimes.safe_bands import WholeBand
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem

_ROUNDING_KW = 1e-5


def offer_safe_band(
    collector: Collector, scenario: Scenario, problem: Problem, summary: Summary, cause: str
) -> Array | None:
    """Enter the band in `summary` and return its set-points, if there is one and it is sound.

    `problem` has the lost buses at their fallback, and `cause` says why the run stopped.
    """
    band = collector.safe_bands.best(summary["lost"])
    if band is None:
        summary["reason"] += f"; {_why_none(collector.history)}"
        return None
    finding = band.finding if problem.network_model.has_losses else _latest_on(band, collector)
    setpoints = shut(problem.setpoints_from(band.setpoints), finding.closed)
    if breaches := limits.breaches(problem, setpoints, scenario):
        worst = limits.worst_in_words(breaches)
        summary["reason"] += f"; the agents' safe band failed its check: {worst}"
        return None

    summary |= band_figures(problem, setpoints)
    is_trusted = not (collector.rules.plan.distorts or collector.history.untied)
    gap = _proved_gap(finding, problem, summary) if is_trusted else None
    if problem.goal.market:  # from the revenue itself, which the agents only estimate under AC flow
        most = summary["revenue_bound"] = None if gap is None else revenue_bound(problem, finding)
        gap = stated_gap(max(1 - (summary["revenue"] or 0.0) / most, 0.0)) if most else None
    proof = gap_in_words(gap, problem.goal.utility, problem.network_model.has_losses)
    if finding.closed and gap is not None:
        summary["closed_slots"] = finding.closed
        proof = no_width_in_words(problem, setpoints, finding.closed, proof)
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
    collector.history.findings.setdefault((band.epoch, finding.iteration), finding)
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


def _latest_on(band: WholeBand, collector: Collector) -> Finding:
    """Later checks may have lowered the bound. Under AC flow, theirs are of other models."""
    own = band.safe
    found = [
        finding
        for (epoch, _), finding in collector.history.findings.items()
        if epoch == band.epoch
        and finding.safe
        and (finding.safe.iteration, finding.safe.even_width) == (own.iteration, own.even_width)
    ]
    return max([band.finding, *found], key=lambda finding: finding.iteration)


def _proved_gap(finding: Finding, problem: Problem, summary: Summary) -> float | None:
    """None without a bound, or if the band is not the one that the agents' proof speaks of."""
    assert finding.safe
    width_kw, gap = summary["device_width_kw"] or 0.0, finding.safe.gap
    claimed_kw = 0.0 if finding.closed else KW_PER_MW * finding.safe.width
    most_kw = (
        (1 + allowed_excess(0.0, 0.0, problem.network_model.has_losses)) * KW_PER_MW * finding.bound
    )
    is_theirs = isclose(width_kw, claimed_kw, rel_tol=1e-6, abs_tol=_ROUNDING_KW)
    if not problem.weights.any():
        return 0.0
    if gap >= 1 or not is_theirs or width_kw > most_kw + _ROUNDING_KW:
        return None
    return stated_gap(gap)
