"""The first thing that the page says: whether the band can be offered, or how a day went."""

from dataclasses import dataclass

from feederflex.coordinator.analysis.verification import Verification
from feederflex.coordinator.report.day import day_ending
from feederflex.coordinator.report.text import stated_reason
from feederflex.coordinator.results.result import Result
from feederflex.scenarios.inputs.mistakes import listed

_NO_BAND = {
    "running": ("warn", "Still running, or its launcher was killed"),
    "interrupted": ("warn", "Interrupted"),
    "infeasible": ("bad", "Infeasible"),
    "not-converged": ("bad", "Not converged"),
    "failed": ("bad", "Failed"),
}


@dataclass(frozen=True)
class Verdict:
    style: str
    headline: str
    details: list[str]
    is_offered: bool = False


def judge(result: Result, found: Verification) -> Verdict:
    return _of_day(result, found) if result.operation else _of_band(result, found)


def _of_day(result: Result, found: Verification) -> Verdict:
    """Lead with what was missed and breached."""
    if not found.passed:
        return Verdict("bad", "Failed its checks: do not rely on this day's figures", found.faults)
    style, headline, details = day_ending(result.summary, result.operation["missed_kw"])
    if lost := result.summary["lost"]:
        details.append(f"at fallback: {listed(lost)}")
    return Verdict(style, headline[0].upper() + headline[1:], [*details, *found.ac_warnings], True)


def _of_band(result: Result, found: Verification) -> Verdict:
    if not result.deliverable:
        style, ending = _NO_BAND.get(result.status, ("bad", result.status))
        reasons = [] if result.status == "running" else [result.reason]
        return Verdict(style, f"{ending}: there is no band to offer", reasons)
    if not found.passed:
        return Verdict("bad", "Failed its checks: do not offer this band", found.faults)
    warnings = found.ac_warnings
    details = [f"{result.status}: {stated_reason(result)}", *warnings]
    headline = "Checked out"
    if result.summary.get("safe_band"):
        headline += " as a safe band, from a run that stopped early"
    if lost := result.summary["lost"]:
        headline += f", with {len(lost):,} {'buses' if len(lost) > 1 else 'bus'} left uncontrolled"
        details.append(f"at fallback: {listed(lost)}")
    if warnings:
        headline += ", but only in the linear model: the AC power flow warns against it"
    return Verdict("warn" if lost or warnings else "good", headline, details, True)
