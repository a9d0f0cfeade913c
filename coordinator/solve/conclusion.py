"""Turns what the agents reported into a status. Their word alone never makes a run `converged`."""

from math import isfinite

import numpy as np

from feederflex.agents.hosting.notices import Report
from feederflex.agents.stopping.finding import Finding, allowed_excess
from feederflex.agents.stopping.holdup import holdup_in_words, usual_cause
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.closed import no_width_in_words, shut
from feederflex.coordinator.results.figures import band_figures, proof_in_words
from feederflex.coordinator.results.offers import revenue_allowance, revenue_bound
from feederflex.coordinator.results.summary import Summary, is_deliverable, merit_of
from feederflex.coordinator.runtimes.collector import Collector
from feederflex.coordinator.solve.anytime import offer_safe_band
from feederflex.coordinator.solve.causes import known_causes
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem

_ROUNDING_KW = 1e-6


def conclude(collector: Collector, scenario: Scenario, summary: Summary) -> Array:
    """Enter the status and its figures in `summary`, and return the set-points."""
    reports, rules = collector.answer or collector.reports, collector.rules
    tops, lost = collector.given_up, collector.lost
    problem = collector.problem.with_fallback(lost) if lost else collector.problem
    setpoints = problem.setpoints_from({bus: report.setpoints for bus, report in reports.items()})
    root = reports.get(problem.substation.name)
    findings = [f for (e, _), f in collector.history.findings.items() if root and e == root.epoch]
    last = max(findings, key=lambda finding: finding.iteration, default=None)
    closed = last.closed if last and last.verdict != "infeasible" and collector.answer else []
    setpoints = shut(setpoints, closed)
    untied = collector.history.untied  # so the agents' proof may be of another problem

    summary |= {
        "status": "failed",
        "reason": collector.reason,
        "iterations": root.iteration if root else collector.iteration,
        "reported_iteration": last.iteration if last and collector.answer else None,
        "bound_kw": None if rules.plan.distorts or untied else _bound_kw(last),
        "lost": lost,
    }
    summary |= band_figures(problem, setpoints)
    if problem.goal.market:
        summary["revenue_bound"] = None if rules.plan.distorts else revenue_bound(problem, last)
    breaches = limits.breaches(problem, setpoints, scenario)
    if collector.ending == "interrupted":
        summary["status"] = "interrupted"
        summary["reason"] = "stopped on request; the set-points are the agents' latest, unproved"
    elif collector.ending == "diverged":
        summary["status"] = "not-converged"
    elif collector.ending == "time":
        summary |= {"status": "not-converged", "timed_out": True}
    elif collector.ending == "verdict":
        assert last
        _follow_verdict(summary, problem, setpoints, last, reports, breaches)
    if (rules.plan.may_change_answer or untied) and collector.ending in ("verdict", "diverged"):
        _judge_centrally(summary, problem, setpoints, closed)
    elif summary["status"] == "not-converged" and last and (last.never_settles or last.diverging):
        _explain_unsettled_flow(summary, problem)
    if summary["status"] == "not-converged":
        summary["reason"] = "; ".join([summary["reason"], *_likely_causes(collector, last)])
    if summary["status"] == "converged" and closed:
        reason = no_width_in_words(problem, setpoints, closed, summary["reason"])
        summary |= {"closed_slots": closed, "reason": reason}
    if rules.anytime and summary["status"] in ("not-converged", "interrupted"):
        safe = offer_safe_band(
            collector, scenario, problem, summary, _why_cut_short(collector, last)
        )
        setpoints = setpoints if safe is None else safe
    if summary["status"] == "converged" and lost:
        summary["status"] = "degraded"
    if lost and is_deliverable(summary):
        count = "1 bus is" if len(lost) == 1 else f"{len(lost)} buses are"
        summary["reason"] += f"; without {', '.join(tops)}, so {count} at fallback"
    if summary["status"] in ("infeasible", "failed"):
        summary["geomean_width_kw"] = summary["device_width_kw"] = None
        summary["mean_loss_kw"] = summary["bound_kw"] = None
        if problem.goal.market:
            summary["revenue"] = summary["revenue_bound"] = None
    return setpoints


def _why_cut_short(collector: Collector, last: Finding | None) -> str:
    """Briefly, since the last iterate's troubles are not the safe band's."""
    if collector.ending == "interrupted":
        return "stopped on request"
    if collector.ending != "verdict":
        return collector.reason
    assert last
    if last.verdict != "not-converged":
        return "the agents stopped, but their last result failed its check"
    if last.never_settles or last.diverging:
        trouble = (
            "the AC flow had not settled" if last.never_settles else "the algorithm had diverged"
        )
        return f"{trouble} by iteration {last.iteration}"
    return f"the iteration limit of {collector.rules.max_iterations} was reached"


def _likely_causes(collector: Collector, last: Finding | None) -> list[str]:
    """Return none for a run that its user stopped too soon to tell."""
    is_held_up = bool(last and collector.rules.tolerance and holdup_in_words(last))
    has_gone_wrong = collector.ending == "diverged" or bool(
        last
        and (last.diverging or last.never_settles or last.verdict in ("converged", "infeasible"))
    )
    causes = known_causes(collector)
    if causes and (is_held_up or has_gone_wrong or collector.rules.plan.may_change_answer):
        return causes
    if last and last.never_settles:
        return ["devices can take the lines far past collapse: check base_kv and the impedances"]
    return [usual_cause(last)] if last and is_held_up else []


def _follow_verdict(
    summary: Summary,
    problem: Problem,
    setpoints: Array,
    last: Finding,
    reports: dict[str, Report],
    breaches: list[limits.Breach],
) -> None:
    tolerance, worst = summary["tolerance"], limits.worst_in_words(breaches)
    width, bound = summary["device_width_kw"] or 0.0, summary["bound_kw"]
    if last.closed and bound is not None and problem.goal.utility == "log":
        width = limits.width_kw(problem.without_slots(last.closed), setpoints)
        bound = KW_PER_MW * last.even_width_bound
    excess = allowed_excess(
        summary["voltage_breach_pu"] or last.breach_pu * bool(last.closed),
        tolerance,
        problem.network_model.has_losses,
    )
    is_beyond = bound is not None and width - _ROUNDING_KW > (1 + excess) * bound
    # Under the quadratic utility, even the optimum's geometric mean lies below the bound.
    gap = 1 - (width + _ROUNDING_KW) / bound if bound and problem.goal.utility == "log" else 0.0
    short = f"the width is {100 * gap:.3g}% below its bound"
    if most := summary.get("revenue_bound"):
        allowed = revenue_allowance(problem, most)
        gap = 1 - ((summary["revenue"] or 0.0) + allowed) / most
        short = f"the revenue is {100 * gap:.3g}% below its bound"
    if is_beyond:
        short = (
            f"the width is above its bound of {bound:,.6g} kW, by more than a permitted breach buys"
        )
    summary["status"] = last.verdict
    if last.verdict == "infeasible":
        pressure = limits.voltage_excess_pu(problem, setpoints)
        # A lost subtree's limits press on its parent's multipliers, which would misname them.
        if not summary["lost"]:
            pressure = np.array([reports[name].voltage_multipliers for name in problem.bus_index])
        summary["reason"] = limits.unmet_in_words(problem, pressure, setpoints)
        if problem.goal.baseline == "uncontrolled":  # the prices cannot tell which demand to blame
            from feederflex.coordinator.optimum.solver import why_infeasible

            summary["reason"] = why_infeasible(problem)
    elif last.verdict == "not-converged" and last.never_settles:
        summary["reason"] = f"the AC flow had not settled by iteration {last.iteration}"
        if breaches:
            summary["reason"] += f"; worst breaches: {worst}"
    elif last.verdict == "not-converged" and last.diverging:
        summary["reason"] = (
            f"the algorithm diverged, and was stopped at iteration {last.iteration}: its prices "
            f"had grown to {last.price:.0e} times their usual size"
        )
    elif last.verdict == "not-converged":
        parts = [f"the iteration limit of {summary['iterations']} was reached unproved"]
        if last.closed:
            parts.append(f"slots with no width: {limits.slots_in_words(last.closed)}")
        parts += [short] * (gap > 0 or (is_beyond and not breaches))
        parts.append(f"worst breaches: {worst}" if breaches else "every limit holds")
        if tolerance and (holdup := holdup_in_words(last)):
            parts.append(holdup)
        summary["reason"] = "; ".join(parts)
    elif breaches or gap > tolerance or is_beyond:
        summary["status"] = "not-converged"
        summary["reason"] = (
            f"the agents stopped, but their result failed its check: {worst or short}"
        )
    elif not problem.weights.any():
        summary["reason"] = "every limit holds, but no device offers any flexibility"
    else:
        summary["reason"] = proof_in_words(
            problem.goal.utility, tolerance, problem.network_model.has_losses
        )


def _explain_unsettled_flow(summary: Summary, problem: Problem) -> None:
    """Past the point of collapse, the agents have no flow to make a model around."""
    if not problem.network_model.has_losses:
        return
    from feederflex.coordinator.optimum.solver import solve_centrally, why_infeasible

    if solve_centrally(problem).status == "infeasible":
        reason = f"by the central solver, as the agents found no flow: {why_infeasible(problem)}"
        summary |= {"status": "infeasible", "reason": reason}


def _judge_centrally(
    summary: Summary, problem: Problem, setpoints: Array, closed: list[int]
) -> None:
    """After faults that may change the answer, the agents' own proof cannot be trusted."""
    from feederflex.coordinator.optimum.solver import solve_centrally, why_infeasible

    reference, tolerance = solve_centrally(problem), summary["tolerance"]
    is_disproved = (
        problem.network_model.has_losses and limits.network_breach(problem, setpoints) <= 1
    )
    if reference.status == "infeasible" and not is_disproved:
        summary |= {"status": "infeasible", "reason": why_infeasible(problem)}
        return
    if reference.setpoints is None:
        summary["status"] = "not-converged"
        summary["reason"] = "the result failed its check: the central solver found no optimum"
        return
    best = limits.merit(problem, reference.setpoints)
    gap = 1 - (merit_of(summary) or 0.0) / best if best else 0.0
    summary["central_width_kw"] = round(limits.width_kw(problem, reference.setpoints), 6)
    summary["gap"], what = round(gap, 9), "revenue" if problem.goal.market else "width"
    if problem.goal.market:
        summary["central_revenue"] = round(best, 6)
    if (
        summary["bound_kw"] is None
        and problem.goal.utility == "log"
        and not problem.network_model.has_losses
    ):
        summary["bound_kw"] = summary["central_width_kw"]
    if reference.closed:  # both means are zero, so the other slots decide
        rest = problem.without_slots(reference.closed)
        best = limits.width_kw(rest, reference.setpoints)
        gap = 1 - limits.width_kw(rest, setpoints) / best if best else 0.0
    is_wrong = abs(gap) > tolerance or not set(closed) <= set(reference.closed)
    error = f"the {what} is {abs(gap):.3%} {'below' if gap >= 0 else 'above'} the central optimum"
    if (
        problem.network_model.has_losses
    ):  # a band that beats a local optimum is none the worse for it
        gap = limits.score_gap(
            problem.without_slots(reference.closed), setpoints, reference.setpoints
        )
        is_wrong = gap > tolerance + limits.LOCAL_ALLOWANCE
        error = (
            f"the {what}, less its charge for losses, is {abs(gap):.3%} "
            f"{'below' if gap >= 0 else 'above'} the central optimum, which is not proved global"
        )
    if summary["status"] == "infeasible":
        summary["reason"] = "the result failed its check: the agents wrongly found it infeasible"
    elif summary["status"] == "converged" and is_wrong:
        summary["reason"] = "the agents stopped, but their result failed its check"
    elif summary["status"] == "converged":
        summary["reason"] = f"checked centrally: every limit holds, and {error}"
        return
    summary["status"] = "not-converged"
    summary["reason"] += f"; {error}"


def _bound_kw(finding: Finding | None) -> float | None:
    return round(KW_PER_MW * finding.bound, 6) if finding and isfinite(finding.bound) else None
