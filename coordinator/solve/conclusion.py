"""Turns what the agents reported into a status. Their word alone never makes a run `converged`.

`conclude` goes through these steps, and each may change the status and the reason.

1. Gather the buses' set-points into one band, and assess it. Lost buses are at their fallback.
2. Take the status from how the run ended. If the agents gave a verdict of `converged`, it stands
   only if the band keeps every limit, and is as near to their bound as they claim.
3. Where their proof cannot be trusted, ask the central solver. That is after faults that may
   change the answer, and when the AC flow never settled.
4. If the run has not converged, add the likely causes. Under --anytime, the agents' best safe band
   then takes the place of their last iterate.
5. Mark a run without some buses as `degraded`, and blank the figures of a run that has no band.
"""

from math import inf, isfinite

import numpy as np

from feederflex.agents.hosting.notices import Report
from feederflex.agents.stopping.finding import Finding
from feederflex.agents.stopping.holdup import holdup_in_words, usual_cause
from feederflex.coordinator.optimum import limits, wording
from feederflex.coordinator.optimum.assessment import Assessment, assess, passes_bound, relative_gap
from feederflex.coordinator.optimum.objective import objective_of
from feederflex.coordinator.results.figures import band_figures, enter, proof_in_words
from feederflex.coordinator.results.summary import Summary, is_deliverable, merit_of
from feederflex.coordinator.runtimes.supervisor import Supervisor
from feederflex.coordinator.solve.anytime import offer_safe_band
from feederflex.coordinator.solve.causes import known_causes
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem

_ROUNDING_KW = 1e-6
_BAND_KEYS = "geomean_width_kw", "device_width_kw", "mean_loss_kw", "bound_kw"
_MISLED_BY_A_TAP = (
    "a regulator's tap runs out between the edges, which kept the agents from finding a band; "
    "there is one, so try `central`"
)
_FAILED_ITS_CHECK = "the agents stopped, but their result failed its check"


def conclude(supervisor: Supervisor, scenario: Scenario, summary: Summary) -> Array:
    """Enter the status and its figures in `summary`, and return the set-points."""
    reports, rules, lost = (
        supervisor.answer or supervisor.reports,
        supervisor.rules,
        supervisor.lost,
    )
    problem = supervisor.problem.with_fallback(lost) if lost else supervisor.problem
    objective = objective_of(problem)
    substation = reports.get(problem.substation.name)
    last = _last_finding(supervisor, substation)
    closed = last.closed if last and last.verdict != "infeasible" and supervisor.answer else []
    setpoints = problem.setpoints_from({bus: report.setpoints for bus, report in reports.items()})
    setpoints = limits.close_slots(setpoints, closed)
    band = assess(scenario, problem, setpoints)

    untied = supervisor.history.untied  # so the agents' proof may be of another problem
    proof = None if rules.plan.distorts else last
    summary |= {
        "status": "failed",
        "reason": supervisor.reason,
        "iterations": substation.iteration if substation else supervisor.iteration,
        "reported_iteration": last.iteration if last and supervisor.answer else None,
        "bound_kw": None if untied else _bound_kw(proof),
        "lost": lost,
    }
    enter(summary, band_figures(band))
    enter(summary, objective.bound_figures(proof.even_width_bound if proof else inf))

    if supervisor.ending == "interrupted":
        summary["status"] = "interrupted"
        summary["reason"] = "stopped on request; the set-points are the agents' latest, unproved"
    elif supervisor.ending == "diverged":
        summary["status"] = "not-converged"
    elif supervisor.ending == "time":
        summary |= {"status": "not-converged", "timed_out": True}
    elif supervisor.ending == "verdict":
        assert last
        _follow_verdict(summary, band, last, reports)

    if (rules.plan.may_change_answer or untied) and supervisor.ending in ("verdict", "diverged"):
        _judge_centrally(summary, band, closed)
    elif summary["status"] == "not-converged" and last and (last.never_settles or last.diverging):
        _explain_unsettled_flow(summary, problem)

    if summary["status"] == "not-converged":
        summary["reason"] = "; ".join([summary["reason"], *_likely_causes(supervisor, last)])
    if summary["status"] == "converged" and closed:
        reason = wording.no_width_in_words(problem, setpoints, closed, summary["reason"])
        summary |= {"closed_slots": closed, "reason": reason}
    if rules.anytime and summary["status"] in ("not-converged", "interrupted"):
        cause = _why_cut_short(supervisor, last)
        safe = offer_safe_band(supervisor, scenario, problem, summary, cause)
        if safe is not None:
            setpoints = safe

    if summary["status"] == "converged" and lost:
        summary["status"] = "degraded"
    if lost and is_deliverable(summary):
        count = "1 bus is" if len(lost) == 1 else f"{len(lost)} buses are"
        summary["reason"] += f"; without {', '.join(supervisor.given_up)}, so {count} at fallback"
    if summary["status"] in ("infeasible", "failed"):
        enter(summary, dict.fromkeys([*_BAND_KEYS, *objective.own_keys]))
        if "deadband_kw" in summary:
            summary["deadband_kw"] = None
    return setpoints


def _last_finding(supervisor: Supervisor, substation: Report | None) -> Finding | None:
    """Return the last stopping check of the epoch that the substation reported from."""
    if substation is None:
        return None
    findings = supervisor.history.findings
    of_epoch = [finding for (epoch, _), finding in findings.items() if epoch == substation.epoch]
    return max(of_epoch, key=lambda finding: finding.iteration, default=None)


def _bound_kw(finding: Finding | None) -> float | None:
    return round(KW_PER_MW * finding.bound, 6) if finding and isfinite(finding.bound) else None


def _follow_verdict(
    summary: Summary, band: Assessment, last: Finding, reports: dict[str, Report]
) -> None:
    """Take the agents' verdict as the status, unless it is `converged` and the band belies it."""
    summary["status"] = last.verdict
    if last.verdict == "infeasible" and _was_misled_by_a_tap(band):
        summary |= {"status": "not-converged", "reason": _MISLED_BY_A_TAP}
        return
    if last.verdict == "infeasible":
        summary["reason"] = _why_infeasible(band, reports, has_lost_buses=bool(summary["lost"]))
        return
    gap, against_bound, is_above_bound = _compare_with_bound(summary, band, last)
    tolerance = summary["tolerance"]
    if last.verdict == "not-converged":
        shows_bound = gap > 0 or (is_above_bound and not band.breaches)
        summary["reason"] = _why_unproved(summary, band, last, against_bound if shows_bound else "")
    elif band.breaches or gap > tolerance or is_above_bound:
        summary["status"] = "not-converged"
        why = wording.worst_in_words(band.breaches) or against_bound
        summary["reason"] = f"{_FAILED_ITS_CHECK}: {why}"
    elif not band.problem.weights.any():
        summary["reason"] = "every limit holds, but no device offers any flexibility"
    else:
        summary["reason"] = proof_in_words(band.problem, tolerance)


def _compare_with_bound(
    summary: Summary, band: Assessment, last: Finding
) -> tuple[float, str, bool]:
    """Return the gap to the agents' bound, that in words, and whether the width passes its own."""
    problem, objective = band.problem, objective_of(band.problem)
    width_kw, bound_kw = summary["device_width_kw"] or 0.0, summary["bound_kw"]
    breach_pu = summary["voltage_breach_pu"] or 0.0
    if last.closed:
        breach_pu = breach_pu or last.breach_pu  # closing the slots took that breach away
        if bound_kw is not None and objective.proves_width:  # the proof is of the other slots
            width_kw = limits.width_kw(problem.without_slots(last.closed), band.setpoints)
            bound_kw = KW_PER_MW * last.even_width_bound
    gap = objective.gap_to_bound({**summary, "device_width_kw": width_kw, "bound_kw": bound_kw})
    if bound_kw is not None and passes_bound(
        problem,
        width_kw - _ROUNDING_KW,
        bound_kw,
        breach_pu=breach_pu,
        tolerance=summary["tolerance"],
    ):
        words = f"the width is above its bound of {bound_kw:,.6g} kW"
        return gap, f"{words}, by more than a permitted breach buys", True
    return gap, f"the {objective.noun} is {100 * gap:.3g}% below its bound", False


def _was_misled_by_a_tap(band: Assessment) -> bool:
    """Whether a band exists after all. A slope can change its sign where a tap runs out."""
    problem, edges = band.problem, band.setpoints
    network = problem.network()
    if network.requests_to_check(edges).shape == network.cases(edges).shape:
        return False
    from feederflex.coordinator.optimum.solver import solve_centrally

    found = solve_centrally(problem).setpoints
    return found is not None and limits.network_breach(problem, found) <= 1


def _why_infeasible(band: Assessment, reports: dict[str, Report], has_lost_buses: bool) -> str:
    problem = band.problem
    # The prices cannot tell which demand is to blame.
    if limits.required_power(problem) is not None or problem.is_firm:
        from feederflex.coordinator.optimum.solver import why_infeasible

        return why_infeasible(problem)
    # Lost buses' limits press on their parent's multipliers, and a bus's do not tell its phases.
    if has_lost_buses or problem.network_model.has_phases:
        pressure = limits.network_excess(problem, band.setpoints).voltage_pu
    else:
        pressure = np.array([reports[name].voltage_multipliers for name in problem.bus_index])
    return wording.unmet_in_words(problem, pressure, band.setpoints)


def _why_unproved(summary: Summary, band: Assessment, last: Finding, against_bound: str) -> str:
    """Say why the agents gave up, and how far they had got."""
    breaches = f"worst breaches: {wording.worst_in_words(band.breaches)}" if band.breaches else ""
    if last.never_settles:
        parts = [f"the AC flow had not settled by iteration {last.iteration}", breaches]
    elif last.diverging:
        return (
            f"the algorithm diverged, and was stopped at iteration {last.iteration}: its prices "
            f"had grown to {last.price:.0e} times their usual size"
        )
    else:
        parts = [f"the iteration limit of {summary['iterations']} was reached unproved"]
        if last.closed:
            parts.append(f"slots with no width: {wording.slots_in_words(last.closed)}")
        parts += [against_bound, breaches or "every limit holds"]
        if summary["tolerance"] and (holdup := holdup_in_words(last)):
            parts.append(holdup)
    return "; ".join(part for part in parts if part)


def _judge_centrally(summary: Summary, band: Assessment, closed: list[int]) -> None:
    """Compare the band with the central optimum, in place of the agents' own proof."""
    from feederflex.coordinator.optimum.solver import solve_centrally, why_infeasible

    problem, network = band.problem, band.problem.network_model
    objective, reference = objective_of(problem), solve_centrally(problem)
    # A convex model of the flow can be wrong, which a band within the limits would show.
    if reference.status == "infeasible" and (
        network.is_convex or not limits.network_breach(problem, band.setpoints) <= 1
    ):
        summary |= {"status": "infeasible", "reason": why_infeasible(problem)}
        return
    if reference.setpoints is None:
        summary["status"] = "not-converged"
        summary["reason"] = "the result failed its check: the central solver found no optimum"
        return

    enter(summary, objective.central_figures(reference.setpoints))
    best = objective.merit(reference.setpoints)
    summary["gap"] = round(relative_gap(merit_of(summary) or 0.0, best), 9)
    gap, tolerance = band.gap_to(reference.setpoints, reference.closed), summary["tolerance"]
    if network.is_convex:
        if summary["bound_kw"] is None and objective.proves_width:
            summary["bound_kw"] = summary["central_width_kw"]
        is_wrong = abs(gap.merit) > tolerance or not set(closed) <= set(reference.closed)
        finding = f"the {objective.noun} is {wording.gap_with_side(gap.merit)} the central optimum"
    else:  # a band that beats a local optimum is none the worse for it
        is_wrong = gap.score > tolerance + network.local_allowance
        finding = (
            f"the {objective.noun}, less its charge for losses, is "
            f"{wording.gap_with_side(gap.score)} the central optimum, which is not proved global"
        )

    if summary["status"] == "converged" and not is_wrong:
        summary["reason"] = f"checked centrally: every limit holds, and {finding}"
        return
    if summary["status"] == "infeasible":
        summary["reason"] = "the result failed its check: the agents wrongly found it infeasible"
    elif summary["status"] == "converged":
        summary["reason"] = _FAILED_ITS_CHECK
    summary["status"] = "not-converged"
    summary["reason"] += f"; {finding}"


def _explain_unsettled_flow(summary: Summary, problem: Problem) -> None:
    """Ask whether the problem is infeasible. Past collapse, the agents have no flow to model."""
    if not problem.network_model.can_collapse:
        return
    from feederflex.coordinator.optimum.solver import solve_centrally, why_infeasible

    if solve_centrally(problem).status == "infeasible":
        reason = f"by the central solver, as the agents found no flow: {why_infeasible(problem)}"
        summary |= {"status": "infeasible", "reason": reason}


def _likely_causes(supervisor: Supervisor, last: Finding | None) -> list[str]:
    """Name why the run may not have converged, unless its user stopped it too soon to tell."""
    is_held_up = bool(last and supervisor.rules.tolerance and holdup_in_words(last))
    has_gone_wrong = supervisor.ending == "diverged" or bool(
        last
        and (last.diverging or last.never_settles or last.verdict in ("converged", "infeasible"))
    )
    causes = known_causes(supervisor)
    if causes and (is_held_up or has_gone_wrong or supervisor.rules.plan.may_change_answer):
        return causes
    if last and last.never_settles:
        return ["devices can take the lines far past collapse: check base_kv and the impedances"]
    return [usual_cause(last)] if last and is_held_up else []


def _why_cut_short(supervisor: Supervisor, last: Finding | None) -> str:
    """Say briefly why the run stopped. The last iterate's troubles are not the safe band's."""
    if supervisor.ending == "interrupted":
        return "stopped on request"
    if supervisor.ending != "verdict":
        return supervisor.reason
    assert last
    if last.verdict != "not-converged":
        return "the agents stopped, but their last result failed its check"
    if last.never_settles:
        return f"the AC flow had not settled by iteration {last.iteration}"
    if last.diverging:
        return f"the algorithm had diverged by iteration {last.iteration}"
    return f"the iteration limit of {supervisor.rules.max_iterations} was reached"
