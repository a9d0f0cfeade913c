"""Why a run has no verdict yet, in words."""

from feederflex.agents.stopping.finding import VOLTAGE_ACCURACY_PU, Finding

# Most runs are over by then.
LONG_RUN = 1000


def holdup_in_words(finding: Finding) -> str:
    """Return what a long run's check is waiting for. It is empty for a short run."""
    if finding.iteration < LONG_RUN:
        return ""
    if _is_held_by_breach(finding):
        effect = "remains" if finding.breach_pu > VOLTAGE_ACCURACY_PU else "still buys width"
        return f"held up by a breach that {effect}"
    if finding.gap_share > 1:
        return "held up by the gap to the bound"
    return "held up by a width that passes its bound"


def usual_cause(finding: Finding) -> str:
    """Return what in a scenario causes such a holdup, for a run that nothing else disturbs."""
    if _is_held_by_breach(finding):
        return (
            "a limit can only just be met, or only just not, or the devices barely move it; "
            "`central` tells which"
        )
    return (
        "it closes slowly if the limits or the products leave little room, or if r/x, sizes or "
        "weights are extreme; try `central` or another algorithm"
    )


def _is_held_by_breach(finding: Finding) -> bool:
    return finding.breach_share > max(finding.gap_share, 1)
